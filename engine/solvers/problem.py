"""A constrained least-squares problem, and what a solver returns for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ecsim.models.arrays import Expr, Floats, Ints, Mask, Sparse

Data = Sequence[Sequence[Floats]]
_VIOLATION = 1e-7  # in its row's unit, the most by which a constraint that holds may miss


class Function(Protocol):
    """`gradient` is taken where the rows were last evaluated."""

    def evaluate(self, state: Floats, data: Data) -> Floats: ...
    def gradient(self, weighted_residuals: Floats) -> Floats: ...


class Rows(Function, Protocol):
    """So is `jacobian`. A `laid_out` one always has the same sorted pattern, zeros and all."""

    def bundled(self, count: int) -> Function: ...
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

    A *bundle* is several problems with the same constraints.
    Its `target` and `sd`, and the columns of any part of its `data`, have a row for each `member`.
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
        return np.flatnonzero(np.atleast_2d(self.sd)[0] == 0)

    @property
    def is_bundle(self) -> bool:
        return self.sd.ndim > 1

    def member(self, k: int) -> Problem:
        data = [tuple(column[k].copy() for column in part) if part and part[0].ndim > 1 else part for part in self.data]
        return replace(self, data=data, target=self.target[k], sd=self.sd[k])

    @property
    def typical(self) -> Problem:
        """Itself, or a bundle's middle member."""
        return self.member(len(self.sd) // 2) if self.is_bundle else self

    @cached_property
    def weights(self) -> Floats:
        """Zero for a constraint."""
        return np.divide(1, self.sd * self.sd, out=np.zeros(self.sd.shape), where=self.sd > 0)

    def residuals(self, state: Floats) -> Floats:
        return self.equations.evaluate(state, self.data) - self.target

    def objective(self, residuals: Floats, tol: float = 0.0) -> tuple[Any, Ints]:
        """The sum of squares, and the constraints that do not hold as well as a solver with this `tol` makes them."""
        exact = self.exact
        broken = np.abs(residuals[..., exact]) > max(_VIOLATION, 100 * tol) * self.units[exact]
        return np.sum(self.weights * residuals**2, axis=-1).tolist(), exact[np.atleast_2d(broken).any(axis=0)]


@dataclass(frozen=True, eq=False)
class Regularisation:
    """The unknowns that need a Tikhonov term: the rows leave the `free` ones open, and may determine the `weak` ones,
    which include those, only barely."""

    free: Mask
    weak: Mask


@dataclass(frozen=True, eq=False)
class Fit:
    """`conflicts` are the constraint rows that cannot all hold. A bundle's has an `objective` for each member."""

    state: Floats
    multipliers: Floats
    iterations: int
    converged: bool
    objective: Any
    conflicts: Ints
    residuals: Floats | None = None

    def member(self, k: int) -> Fit:
        assert self.residuals is not None
        own = self.state[k], self.multipliers[k], self.iterations, self.converged, self.objective[k]
        return Fit(*own, self.conflicts, self.residuals[k])
