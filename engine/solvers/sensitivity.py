"""The statistics of a fit: the variance of anything computed from the state, and each row's redundancy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ecsim.engine.solvers.gain import FEW_ROWS, Gain
from ecsim.engine.solvers.problem import Fit, Problem, Regularisation
from ecsim.models.arrays import Floats, Ints, Sparse

_CRITICAL = 1e-11  # a redundancy below this is rounding
_ACCURACY = 0.05  # the relative error up to which the normal equations serve
_TRIALS = 6
_NOTABLE, _MOST_SOLVED = 3.0, 20  # a normalised residual past which a sampled redundancy gets a solve, and how many do
_SAMPLES = 300  # random errors that stand in for the inverse when a large gain matrix is ill-conditioned
_CHUNK, _COLUMNS = 20_000, 50  # rows and right-hand sides that are worked on at once


def redundancies(gain: Gain, rows: Ints) -> Floats:
    """Of a few rows, by a solve for each."""
    errors = np.zeros((len(gain.weights), len(rows)))
    errors[rows, np.arange(len(rows))] = 1.0
    left = gain.response(errors)[1] if len(rows) else errors
    return np.einsum("rk,rk->k", left, left)


class Sensitivity:
    """`residuals` are in deviations. `redundancy` is the share of a row's own error that shows in its residual: 0
    for a critical row, 1 for one that the others make superfluous.
    """

    def __init__(self, problem: Problem, fit: Fit, gain: Gain, held: Regularisation) -> None:
        self.problem, self.free = problem, held.free
        self._gain, self._held, self._state = gain, held, fit.state
        residuals = self._factor()
        root, exact = np.sqrt(gain.weights), problem.exact
        weighted_residuals = problem.weights * residuals
        weighted_residuals[exact] = fit.multipliers
        step, change = gain.solve(problem.equations.gradient(weighted_residuals), residuals[exact])
        self.residuals = root * residuals + gain.rows @ step
        self.residuals[exact] = (fit.multipliers + change) / root[exact]
        factors = gain.factors()
        self._inverse = gain.inverse(factors) if factors else None
        self._augmented = gain.augmented
        self.sampled = gain.augmented and len(root) > FEW_ROWS

    def _factor(self) -> Floats:
        residuals = self.problem.residuals(self._state)
        self._gain.factor(self.problem, self._held, accuracy=_ACCURACY)
        self._factorisation = self._gain.factorisations
        return residuals

    @property
    def gain(self) -> Gain:
        """Factorised at this fit; again, if another has used it since."""
        if self._gain.factorisations != self._factorisation:
            self._factor()
            self._gain.factors()
        return self._gain

    def response(self, errors: Floats, refine: bool = True) -> tuple[Floats, Floats]:
        """As the gain's own, but a constraint can be in error too."""
        gain, exact = self.gain, self.problem.exact
        if not gain.augmented:
            return gain.response(errors, refine)
        soft, root = errors.copy(), np.sqrt(gain.weights[exact])
        soft[exact] = 0.0
        step, change = gain.solve(gain.transposed @ soft, errors[exact] / root)
        left = errors + gain.rows @ step
        left[exact] = change / root
        return -step, left

    @cached_property
    def _responses(self) -> tuple[Floats, Floats]:
        """Without an inverse: the state's response to each row's error, or to random ones, and the redundancy."""
        count, random = len(self.residuals), np.random.default_rng(0)
        columns = _SAMPLES if self.sampled else count
        states, redundancy = np.empty((len(self.free), columns)), np.zeros(count)
        for start in range(0, columns, _COLUMNS):
            shape = count, min(_COLUMNS, columns - start)
            errors = random.choice([-1.0, 1.0], shape) / np.sqrt(_SAMPLES) if self.sampled else np.eye(*shape, -start)
            states[:, start : start + _COLUMNS], left = self.gain.response(errors)
            redundancy += np.sum(left * left, axis=1)
        return states, redundancy

    def variances(self, rows: Sparse) -> Floats:
        """Of each row times the state. A row may only join unknowns that a meter or a branch joins."""
        starts = range(0, rows.shape[0], _CHUNK)
        chunks = [rows] if len(starts) == 1 else [rows[k : k + _CHUNK] for k in starts]
        if self._inverse is None:
            parts = [np.square(chunk @ self._responses[0]).sum(axis=1) for chunk in chunks]
        else:
            parts = [(chunk @ self._inverse).multiply(chunk).sum(axis=1) for chunk in chunks]
        return np.concatenate([np.zeros(0), *parts])

    def own_variances(self) -> Floats:
        """Of each unknown."""
        return np.square(self._responses[0]).sum(axis=1) if self._inverse is None else self._inverse.diagonal()

    @cached_property
    def redundancy(self) -> Floats:
        if self._inverse is None:
            found = self._responses[1].copy()
            found[self.problem.exact] = 0.0
            return np.where(found < _CRITICAL, 0.0, found.clip(max=1.0))
        rows = self.gain.rows
        leverages = self.gain.leverages(self._inverse)
        found = 1 - (self.variances(rows) if leverages is None else leverages)
        # That difference cancels for a heavy row. The residuals of a few random errors do not, and are exactly
        # zero in a critical row, so they decide wherever rounding could matter.
        rounding = 1e-15 * (abs(rows) @ np.sqrt(np.abs(self._inverse.diagonal()))) ** 2 + 1e-7
        random, sampled = np.random.default_rng(0), np.zeros(len(found))
        for count in (1, _TRIALS - 1):
            left = self.gain.response(random.standard_normal((count, len(found))).T)[1]
            sampled += np.einsum("rk,rk->r", left, left) / _TRIALS
            if np.all((found > 3 * rounding) & (sampled > _CRITICAL)):
                break
        rough = ~(found > 3 * rounding)
        found[rough] = np.minimum(4 * sampled, 4 * rounding)[rough]
        # So few samples can be far too low, which would make a good reading look bad.
        squares = np.where(rough & (sampled >= _CRITICAL), self.residuals**2 / (found + 1e-300), 0.0)
        large = np.flatnonzero(squares > _NOTABLE**2)
        large = large[np.argsort(-squares[large], kind="stable")[:_MOST_SOLVED]]
        found[large] = redundancies(self.gain, large)
        return np.where(sampled < _CRITICAL, 0.0, found.clip(max=1.0))

    @cached_property
    def normalized(self) -> Floats:
        """Residuals over their own deviations; NaN in a critical row."""
        return self.residuals / np.sqrt(np.where(self.redundancy > 0, self.redundancy, np.nan))

    @property
    def degrees_of_freedom(self) -> int:
        redundancy, exact = self.redundancy, self.problem.exact
        repeated = redundancy[exact][redundancy[exact] > 0.2].sum()  # constraints that follow from others
        counted = not (self.free.any() or (self._augmented and len(exact)))
        total = len(redundancy) - len(self.free) if counted else round(redundancy.sum())
        return max(0, int(total - round(repeated)))
