"""One snapshot's weighted fit on one model, and its bad data if that model is right."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import BadData, BadDataIdentification
from ecsim.engine.diagnosis.statistics import passes_residual_test, residual_threshold
from ecsim.engine.estimation.fitting import FEW_ITERATIONS, Fitter, WeightedFit
from ecsim.engine.estimation.warm_start import WarmStart
from ecsim.models.arrays import Floats

_ABSURD = 10.0  # the largest reading of a voltage over the least


class ResidualAnalysis:
    """Each part is worked out on first use. `inflation` is a factor on the floors of the deviations, and a `trial` of a
    hypothesis gets few iterations."""

    def __init__(self, fitter: Fitter, values: Floats, inflation: float = 1.0, trial: bool = False) -> None:
        self.fitter = fitter
        self.circuit = fitter.network.circuit
        self.present = fitter.usable & ~np.isnan(values)
        self.measured = replace(fitter.weighting.measure(np.where(self.present, values, np.nan)), given=values)
        if inflation > 1:
            self.measured = self.measured.at_least(inflation * self.measured.floor)
        self.robust = fitter.options.method == "robust"
        self.tests_readings = self.robust or fitter.options.baddata != "off"
        self._trial = trial
        self._warm: WeightedFit | None = None

    def start_from(self, warm_start: WarmStart) -> None:
        """Makes the `first` fit now, from the last snapshot's if it can, and leaves it as the next one's start."""
        self._warm = warm_start.fit(self.measured, self.present)
        warm_start.keep(self.first)

    @property
    def cold(self) -> ResidualAnalysis:
        """The same snapshot with no warm start. Every search begins here, since rounding can decide a tie in it."""
        return self._cold if self._warm else self

    @cached_property
    def _cold(self) -> ResidualAnalysis:
        return ResidualAnalysis(self.fitter, self.measured.given)

    @cached_property
    def first(self) -> WeightedFit:
        """The fit of every reading. With a voltage in the wrong unit it would wander on for thousands of steps."""
        if self._warm:
            return self._warm
        vm = self.measured.value[self.fitter.structure(self.present).pairing.index["vm"]]
        in_doubt = self._trial or (len(vm) and vm.max() > _ABSURD * vm.min())
        return self.fitter.fit(self.measured, self.present, most=FEW_ITERATIONS if in_doubt else None)

    @cached_property
    def threshold(self) -> float:
        """The normalised residual past which a reading is suspect."""
        return residual_threshold(int(self.present.sum()), self.fitter.options.alpha)

    @cached_property
    def passes_residual_test(self) -> bool:
        return passes_residual_test(self.fitter, self.first, self.threshold)

    @cached_property
    def bad_data(self) -> BadData:
        """The suspect readings, and the fit without them."""
        if not self.tests_readings or len(self.first.fit.conflicts) or (not self.robust and self.passes_residual_test):
            return BadData.none(self.first, len(self.present))
        if self._warm and not self.robust:
            return self.cold.bad_data
        return BadDataIdentification(self.fitter, self.measured, self.present).run(self.first, self.robust)
