"""Starts a snapshot's fit from the last one's, where that changes nothing but the time."""

from __future__ import annotations

from functools import cached_property

from ecsim.engine.estimation.fitting import FEW_ITERATIONS, POOR_FIT, Fitter, WeightedFit, log_fit
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.solvers.gain import Gain
from ecsim.engine.solvers.gauss_newton import GaussNewton
from ecsim.engine.solvers.problem import Fit, Problem
from ecsim.models.arrays import Mask

_WEIGHT_DRIFT = 1.7  # with far heavier weights, an old factorisation gives short steps that look like convergence


class WarmStart:
    """The only thing that an estimator carries from one snapshot to the next.

    It has a factorisation of its own, so that reading a result's statistics does not change the next fit by a bit.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._last: Fit | None = None
        self._factored: Problem | None = None

    @cached_property
    def _gain(self) -> Gain:
        return Gain(self._fitter.gain.pattern)

    def forget(self) -> None:
        """Makes the next fit a cold one."""
        self._last = self._factored = None

    def keep(self, weighted: WeightedFit) -> None:
        """Takes this fit as the next one's start, unless gross errors may have drawn it far from the grid's state."""
        self._last = weighted.fit if _is_sound(weighted.fit, weighted.problem) else None

    def fit(self, measured: Measured, present: Mask) -> WeightedFit | None:
        """The fit of these readings, or None if a cold start might end elsewhere: where they can have several minima,
        where they disagree grossly, or where `max_iter` could stop it short."""
        fitter, options = self._fitter, self._fitter.options
        structure = fitter.structure(present)
        has_start = measured.held is not None
        if has_start or not self._last or not structure.one_minimum or options.max_iter < FEW_ITERATIONS:
            return None
        problem, earlier = structure.rows.load(measured), self._factored
        same_factor = bool(
            earlier and earlier.equations is problem.equations and drift(earlier, problem) < _WEIGHT_DRIFT
        )
        solver = GaussNewton(problem, self._gain, structure.observable.held, options.tol)
        count = self._gain.factorisations
        fit = solver.resume(self._last, FEW_ITERATIONS, same_factor)
        if not _is_sound(fit, problem):
            self.forget()
            return None
        if self._gain.factorisations > count:
            self._factored = problem
        fit.state[:] = fitter.network.completed(fit.state)
        weighted = WeightedFit(structure, problem, fit)
        log_fit(weighted, "warm fit")
        return weighted


def _is_sound(fit: Fit, problem: Problem) -> bool:
    return fit.converged and fit.objective < POOR_FIT * len(problem.sd)


def drift(first: Problem, second: Problem) -> float:
    """The largest factor by which a row's deviation differs between two snapshots."""
    ratio = (first.sd + 1e-300) / (second.sd + 1e-300)
    return float(max(ratio.max(initial=1.0), 1 / ratio.min(initial=1.0)))
