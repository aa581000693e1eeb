"""A constrained least-squares problem, and what a solver returns for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ecsim.models.arrays import Expr, Floats, Ints, Mask, Sparse

Data = Sequence[Sequence[Floats]]
_VIOLATION = 1e-7  # in its row's unit, the most by which a constraint that holds may miss


class Rows(Protocol):
    """`gradient` and `jacobian` are taken where the rows were last evaluated. A `laid_out` Jacobian always has the same
    sorted pattern, zeros and all."""

    def evaluate(self, state: Floats, data: Data) -> Floats: ...
    def gradient(self, weighted_residuals: Floats) -> Floats: ...
    def jacobian(self, laid_out: bool = False) -> Sparse: ...
    def symbolic(self, state: Expr, data: Data) -> Expr: ...


class Space(Protocol):
    """The unknowns. `units` are their ordinary sizes, and `step_scale` turns a step into the length that is tested.

    `reach` is a step's size relative to the state, and `turn` takes it, along a curve if that suits the unknowns.
    """

    units: Floats
    step_scale: Floats

    def reach(self, state: Floats, step: Floats) -> float: ...
    def turn(self, state: Floats, step: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of ((row − target) / sd)², with the rows whose `sd` is 0 as constraints.

    `units` are the rows' ordinary sizes. `curvature` gives, from the weights and the residuals, rows whose squares
    are a part of the Hessian that Gauss-Newton must not leave out.
    """

    space: Space
    equations: Rows
    data: Data
    target: Floats
    sd: Floats
    units: Floats
    curvature: Callable[[Floats, Floats], Sparse] | None = None

    @cached_property
    def exact(self) -> Ints:
        return np.flatnonzero(self.sd == 0)

    @cached_property
    def weights(self) -> Floats:
        """Zero for a constraint."""
        return np.divide(1, self.sd * self.sd, out=np.zeros(len(self.sd)), where=self.sd > 0)

    def residuals(self, state: Floats) -> Floats:
        return self.equations.evaluate(state, self.data) - self.target

    def objective(self, residuals: Floats, tol: float = 0.0) -> tuple[float, Ints]:
        """The sum of squares, and the constraints that do not hold as well as a solver with this `tol` makes them."""
        exact = self.exact
        broken = np.abs(residuals[exact]) > max(_VIOLATION, 100 * tol) * self.units[exact]
        return float(np.sum(self.weights * residuals**2)), exact[broken]


@dataclass(frozen=True, eq=False)
class Regularisation:
    """The unknowns that need a Tikhonov term: the rows leave the `free` ones open, and may determine the `weak` ones,
    which include those, only barely."""

    free: Mask
    weak: Mask


@dataclass(frozen=True, eq=False)
class Fit:
    """`conflicts` are the constraint rows that cannot all hold."""

    state: Floats
    multipliers: Floats
    iterations: int
    converged: bool
    objective: float
    conflicts: Ints
    residuals: Floats | None = None
