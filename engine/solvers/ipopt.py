"""CasADi's NLP interface to IPOPT, and a least-squares problem posed for it."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ecsim.engine.solvers.problem import Fit, Problem
from ecsim.models.arrays import Expr, Floats, Mask

# Of IPOPT's ApplicationReturnStatus. The last is its success on a problem with no freedom left.
_SUCCESSES = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_STATIONARY = 1e-4  # a step that became too small is a success only with the dual infeasibility below this
_FREE_WEIGHT = 1e-4  # holds a free unknown at its start


@contextmanager
def interruptible() -> Iterator[None]:
    """CasADi swallows a KeyboardInterrupt, or turns it into another error. This raises it again afterwards."""
    caught: list[BaseException] = []
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def remember(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            caught.append(error)
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            raise caught[0] from None


@dataclass(frozen=True, eq=False)
class NlpOptimum:
    x: Floats
    violation: float
    status: str
    optimal: bool
    iterations: int


class Ipopt:
    def __init__(self, nlp: dict[str, Expr], max_iter: int, **settings: Any) -> None:
        # With no name for it, IPOPT would obey an ipopt.opt in the working folder, which can make it write files.
        fixed = {"print_level": 0, "sb": "yes", "max_iter": max_iter, "option_file_name": ""}
        outer = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        with interruptible():
            self._solve = ca.nlpsol("fit", "ipopt", nlp, outer | {"inputs_check": False, "ipopt": fixed | settings})

    def __call__(self, **arguments: Any) -> NlpOptimum:
        """With every constraint equal to zero."""
        with interruptible():
            found, stats = self._solve(lbg=0, ubg=0, **arguments), self._solve.stats()
        status = stats["return_status"]
        if status == "Insufficient_Memory":
            raise MemoryError
        # iter_count is left unset when IPOPT stops before its first iteration, so the log is counted instead.
        log = stats.get("iterations", {}).get("inf_du", [])
        stationary = status == "Search_Direction_Becomes_Too_Small" and bool(log) and log[-1] < _STATIONARY
        violation = float(np.abs(found["g"].full()).max(initial=0.0))
        return NlpOptimum(
            found["x"].full().ravel(), violation, status, status in _SUCCESSES or stationary, len(log[1:])
        )


def least_squares(problem: Problem, start: Floats, free: Mask, tol: float, max_iter: int) -> Fit:
    """Each row's error in deviations is an unknown of its own, which keeps the weights out of the Hessian."""
    soft, units = np.flatnonzero(problem.sd > 0), problem.space.units
    scaled, errors = ca.MX.sym("state", len(start)), ca.MX.sym("errors", len(soft))
    rows = (problem.equations.symbolic(scaled * units, problem.data) - problem.target) / problem.units
    constraints = [
        rows[problem.exact.tolist(), 0],
        rows[soft.tolist(), 0] - (problem.sd / problem.units)[soft] * errors,
    ]
    held = _FREE_WEIGHT * ca.sumsqr((scaled - start / units) * free.astype(float))
    nlp = {"x": ca.vertcat(scaled, errors), "f": ca.sumsqr(errors) + held, "g": ca.vertcat(*constraints)}
    solver = Ipopt(nlp, max_iter, tol=tol, constr_viol_tol=1e-9, acceptable_tol=100 * tol, acceptable_iter=3)
    optimum = solver(x0=np.concatenate([start / units, np.zeros(len(soft))]))
    state = optimum.x[: len(start)] * units
    objective, broken = problem.objective(problem.residuals(state), tol)
    converged = optimum.optimal and not len(broken)
    return Fit(state, np.zeros(len(problem.exact)), optimum.iterations, converged, objective, broken[:0])
