"""Bounded least squares under constraints that are linear but for a few products.

Such a problem is nearly a quadratic program, so CasADi's SQP method needs two or three of those, and PIQP solves each
far sooner than IPOPT's linear solver takes its steps. Only the products are differentiated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ecsim.engine.solvers.ipopt import NlpOptimum, interruptible
from ecsim.models.arrays import Expr, Floats, Sparse

_MOST_PROGRAMS = 5
_DUAL_TOL, _PRIMAL_TOL = 1e-4, 1e-7  # the step that meets these has an error near their product
_PIQP = {"eps_abs": 1e-8, "eps_rel": 1e-9, "max_iter": 50}


def constant(matrix: Sparse) -> ca.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise |squares·x|² + Σ weights·(x − p)² subject to linear·x = products(x), which gives the first rows."""

    squares: Sparse
    weights: Floats
    linear: Sparse
    products: Callable[[Expr], Expr]

    def nlp(self, scale: float) -> dict[str, Expr]:
        x, p = (ca.MX.sym(name, len(self.weights)) for name in "xp")
        objective = ca.sumsqr(ca.mtimes(constant(self.squares), x)) + ca.dot(ca.DM(self.weights), (x - p) ** 2)
        return {
            "x": x,
            "p": p,
            "f": scale * objective,
            "g": ca.densify(ca.mtimes(constant(self.linear), x) - self.padded(x)),
        }

    def padded(self, x: Expr) -> Expr:
        products = self.products(x)
        return ca.vertcat(products, ca.MX(self.linear.shape[0] - products.shape[0], 1))


class Sqp:
    def __init__(self, program: Program, scale: float) -> None:
        nlp = program.nlp(scale)
        x, p, on_f, on_g = nlp["x"], nlp["p"], ca.MX.sym("on_f"), ca.MX.sym("on_g", program.linear.shape[0])
        with interruptible():
            products, pull = program.padded(x), 2 * scale * program.weights
            curvature = constant(2 * scale * program.squares.T @ program.squares + sparse.diags_array(pull))
            slopes = ca.jacobian(products, x)
            outputs = [nlp["f"], ca.mtimes(curvature, x) - pull * p, nlp["g"], constant(program.linear) - slopes]
            hessian = on_f * curvature - ca.jacobian(ca.mtimes(slopes.T, on_g), x)
            options: dict[str, Any] = dict.fromkeys(("print_time", "print_header", "print_iteration"), False)
            options |= dict.fromkeys(("print_status", "show_eval_warnings", "calc_lam_p", "inputs_check"), False)
            options |= {"no_nlp_grad": True, "max_iter": _MOST_PROGRAMS, "max_iter_ls": 0, "error_on_fail": False}
            options |= {"tol_du": _DUAL_TOL, "tol_pr": _PRIMAL_TOL, "qpsol": "piqp"}
            options["qpsol_options"] = {"error_on_fail": False, "piqp": _PIQP}
            options["jac_fg"] = ca.Function("nlp_jac_fg", [x, p], outputs)
            options["hess_lag"] = ca.Function("nlp_hess_l", [x, p, on_f, on_g], [hessian])
            self._solve = ca.nlpsol("fit", "sqpmethod", nlp, options)

    @staticmethod
    def available() -> bool:
        return bool(ca.has_conic("piqp"))

    def __call__(self, **arguments: Any) -> NlpOptimum | None:
        """Nothing if it fails, which says nothing of the problem."""
        with interruptible():
            try:
                found, stats = self._solve(lbg=0, ubg=0, **arguments), self._solve.stats()
            except RuntimeError:
                return None
        violation = float(np.abs(found["g"].full()).max(initial=0.0))
        optimum = NlpOptimum(found["x"].full().ravel(), violation, stats["return_status"], True, stats["iter_count"])
        return optimum if stats["success"] else None
