"""Starts a snapshot's fit from the last one's, where that changes nothing but the time."""

from __future__ import annotations

from functools import cached_property

from ecsim.engine.estimation.fitting import FEW_ITERATIONS, POOR_FIT, Fitter, WeightedFit, log_fit
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.solvers.chord import WEIGHT_DRIFT, Chord, drift
from ecsim.engine.solvers.gain import Gain
from ecsim.models.arrays import Mask


class WarmStart:
    """The only thing that an estimator carries from one snapshot to the next.

    It has a factorisation of its own, so that reading a result's statistics does not change the next fit by a bit.
    """

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._last: WeightedFit | None = None

    @cached_property
    def _chord(self) -> Chord:
        return Chord(Gain(self._fitter.gain.pattern, lasting=True), self._fitter.options.tol)

    def forget(self) -> None:
        """Makes the next fit a cold one."""
        if self._last:
            self._chord.forget()
        self._last = None

    def keep(self, weighted: WeightedFit) -> None:
        """Takes this fit as the next one's start, unless gross errors may have drawn it far from the grid's state."""
        if _is_sound(weighted):
            self._last = weighted
        else:
            self.forget()

    def fit(self, measured: Measured, present: Mask) -> WeightedFit | None:
        """The fit of these readings, or None if a cold start might end elsewhere: where they can have several minima,
        where they disagree grossly, or where `max_iter` could stop it short.

        The members of a bundle need much the same weights, and are returned whether or not their readings agree.
        """
        fitter, options, last = self._fitter, self._fitter.options, self._last
        structure = fitter.structure(present)
        has_start = measured.held is not None
        if has_start or not last or not structure.one_minimum or options.max_iter < FEW_ITERATIONS:
            return None
        problem = structure.rows.load(measured)
        if problem.is_bundle and drift(problem.typical, problem) > WEIGHT_DRIFT:
            return None
        fit = self._chord.solve(problem, structure.observable.held, last.problem, last.fit, FEW_ITERATIONS)
        if not fit:
            self._chord.forget()
            return None
        fit.state[:] = fitter.network.completed(fit.state)
        weighted = WeightedFit(structure, problem, fit, warm=True)
        if problem.is_bundle:
            return weighted
        if not _is_sound(weighted):
            self._chord.forget()
            return None
        log_fit(weighted)
        return weighted


def _is_sound(weighted: WeightedFit) -> bool:
    return weighted.fit.converged and weighted.fit.objective < POOR_FIT * len(weighted.problem.sd)
