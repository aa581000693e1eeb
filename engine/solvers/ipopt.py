"""CasADi's NLP interface to IPOPT, and the weighted problem posed for it."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ecsim.engine.mna.equations import symbolic
from ecsim.engine.solvers.gauss_newton import Fit
from ecsim.engine.solvers.problem import Problem
from ecsim.models.arrays import Expr, Floats, Mask

SUCCESSES = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


def solver(nlp: dict[str, Expr], max_iter: int, **settings: Any) -> ca.Function:
    quiet = {"print_level": 0, "sb": "yes", "max_iter": max_iter}
    outer = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    return ca.nlpsol("estimate", "ipopt", nlp, outer | {"inputs_check": False, "ipopt": quiet | settings})


def outcome(function: ca.Function) -> tuple[str, int]:
    """IPOPT's status and its number of iterations."""
    stats = function.stats()
    if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt  # this is how CasADi passes on Ctrl-C
    return stats["return_status"], max(0, int(stats.get("iter_count", 0)))


def solve_weighted(problem: Problem, start: Floats, free: Mask, max_iter: int) -> Fit:
    """Each row's error in deviations is an unknown of its own, which keeps the weights out of the Hessian."""
    network, soft = problem.equations.network, np.flatnonzero(problem.sd > 0)
    state, errors = ca.MX.sym("state", network.size), ca.MX.sym("errors", len(soft))
    rows = symbolic(network, problem.equations.blocks, state, problem.data) - problem.target
    constraints = [rows[problem.exact.tolist(), 0], rows[soft.tolist(), 0] - problem.sd[soft] * errors]
    held = 1e-4 * ca.sumsqr((state - start) * free.astype(float))
    nlp = {"x": ca.vertcat(state, errors), "f": ca.sumsqr(errors) + held, "g": ca.vertcat(*constraints)}
    function = solver(nlp, max_iter, tol=1e-9, constr_viol_tol=1e-9, acceptable_tol=1e-7, acceptable_iter=3)
    found = function(x0=np.concatenate([start, np.zeros(len(soft))]), lbg=0, ubg=0)
    status, iterations = outcome(function)
    solution = found["x"].full().ravel()[: network.size].copy()
    residuals = problem.residuals(solution)
    broken = problem.exact[np.abs(residuals[problem.exact]) > 1e-7]
    conflicts = broken if status == "Infeasible_Problem_Detected" else broken[:0]
    objective = float(np.sum(problem.weights * residuals**2))
    converged = status in SUCCESSES and not len(broken)
    return Fit(solution, np.zeros(len(problem.exact)), iterations, converged, objective, conflicts)
