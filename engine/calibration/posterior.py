"""The unknowns' normal distribution, given the means and a prior variance for each.

Eliminating every mean's state would leave a dense matrix. So the states stay, and one sparse factorisation serves all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from ecsim.engine.calibration.derivatives import row_derivatives
from ecsim.engine.calibration.fits import Grid, fit, is_plausible, would_read
from ecsim.engine.calibration.means import Mean
from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.engine.estimation.fitting import Model, WeightedFit
from ecsim.engine.solvers.gain import scale_rows
from ecsim.engine.solvers.inversion import SelectedInversion
from ecsim.models.arrays import Floats, Sparse
from ecsim.models.errors import SolveError

_RIDGE = 1e-12  # of a state's diagonal entry, so that rounding leaves no pivot negative


def weighted_derivatives(unknowns: Unknowns, model: Model, weighted: WeightedFit) -> Sparse:
    """Of a fit's rows, in deviations. It leaves the gain factorised at that fit."""
    fitter, state = model.exact, weighted.fit.state
    read = would_read(fitter, weighted)
    weighted.problem.residuals(state)
    fitter.gain.factor(weighted.problem, weighted.structure.observable.held)
    found = row_derivatives(unknowns, model.network, weighted.structure.rows, state, read)
    return scale_rows(found, np.sqrt(fitter.gain.weights))


class Posterior:
    """Linearised at the unknowns' `values`, which `grid` has. `noise` is a factor on each reading's deviations.

    After `solve`, each unknown has a `mean`, a `variance` and its `prior` one.
    """

    def __init__(self, unknowns: Unknowns, values: Floats, grid: Grid, means: Sequence[Mean], noise: Floats) -> None:
        of_states, of_unknowns, residuals, damping = [], [], [], []
        persistent = np.sqrt(len(means))  # the error of a constant or an assumption is the same in every mean
        for mean in means:
            model = grid.model(mean.topology)
            measured, present = grid.measure(model.exact, mean.values, persistent)
            sd = mean.sd * np.where(mean.count > 0, noise, persistent)
            weighted = fit(model.exact, replace(measured, sd=sd), present)
            if not is_plausible(weighted):
                continue
            of_unknowns.append(weighted_derivatives(unknowns, model, weighted))
            gain, exact = model.exact.gain, weighted.problem.exact
            used = np.unique(gain.rows.indices)
            of_states.append(gain.rows[:, used])
            damping.append(gain.damping[used])
            residuals.append(np.sqrt(gain.weights) * weighted.problem.residuals(weighted.fit.state))
            residuals[-1][exact] = weighted.fit.multipliers / np.sqrt(gain.weights[exact])
        if not residuals:
            raise SolveError("the calibration found no plausible state for the means of the snapshots")
        self.at, self._first = values, sum(part.shape[1] for part in of_states)
        self._rows = sparse.hstack([sparse.block_diag(of_states), sparse.vstack(of_unknowns)], format="csr")
        self._gradient = self._rows.T @ np.concatenate(residuals)
        self._matrix = sparse.csc_matrix(sparse.triu(self._rows.T @ self._rows + sparse.eye_array(len(self._gradient))))
        self._matrix.sort_indices()
        self._diagonal = np.asarray(self._rows.multiply(self._rows).sum(axis=0)).ravel()
        self._diagonal[: self._first] = (1 + _RIDGE) * self._diagonal[: self._first] + np.concatenate(damping)
        self._ldl: Any = None
        self._inversion: SelectedInversion | None = None

    def solve(self, prior: Floats) -> None:
        self.prior = prior.copy()
        self._changes: list[tuple[float, Floats]] = []
        self._matrix.data[self._matrix.indptr[1:] - 1] = self._diagonal + self._padded(1 / prior)
        if self._ldl is None:
            self._ldl = qdldl.Solver(self._matrix, upper=True)
        else:
            self._ldl.update(self._matrix, upper=True)
        self.mean = self.at - self._solved(self._gradient + self._padded(self.at / prior))
        lower, pivots, order = self._ldl.factors()
        self._inversion = self._inversion or SelectedInversion(lower, order, sparse.eye_array(len(order), format="csr"))
        self.variance = np.clip(self._inversion(lower.data, pivots).data[self._first :], 1e-12 * prior, prior)

    def change(self, unknown: int, prior: float) -> None:
        """Gives one unknown another prior variance, by a change of rank one (Sherman and Morrison). It alters no
        array in place, so a shallow copy can try a change out."""
        column = self._solved(self._padded(np.eye(1, len(self.prior), unknown)[0]))
        for factor, earlier in self._changes:
            column -= factor * earlier[unknown] * earlier
        precision = 1 / prior - 1 / self.prior[unknown]
        factor = precision / (1 + precision * column[unknown])
        self.prior = np.where(np.arange(len(column)) == unknown, prior, self.prior)
        self.mean = self.mean - factor * self.mean[unknown] * column
        self.variance = np.clip(self.variance - factor * column**2, 1e-12 * self.prior, self.prior)
        self._changes = [*self._changes, (factor, column)]

    def draws(self, count: int) -> Floats:
        """Random errors of the `mean`, a row for each. No `change` may have followed `solve`."""
        random, found = np.random.default_rng(0), []
        for _ in range(count):
            of_rows, of_prior = (random.standard_normal(size) for size in (self._rows.shape[0], len(self.prior)))
            found.append(self._solved(self._rows.T @ of_rows + self._padded(of_prior / np.sqrt(self.prior))))
        return np.array(found)

    def _padded(self, of_unknowns: Floats) -> Floats:
        return np.append(np.zeros(self._first), of_unknowns)

    def _solved(self, right: Floats) -> Floats:
        return np.array(self._ldl.solve(right)[self._first :])
