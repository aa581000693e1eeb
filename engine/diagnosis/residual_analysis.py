"""One snapshot's weighted fit on one model, and its bad data if that model is right."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.bad_data.elimination import Elimination, stuck_readings
from ecsim.engine.diagnosis.bad_data.identification import BadData, BadDataIdentification
from ecsim.engine.diagnosis.statistics import (
    passes_chi_squared,
    passes_residual_test,
    residual_threshold,
    typical_square,
)
from ecsim.engine.estimation.fitting import FEW_ITERATIONS, Model, WeightedFit
from ecsim.engine.estimation.levels import with_levels
from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.estimation.warm_start import WarmStart
from ecsim.models.arrays import Floats

_ABSURD = 10.0  # the largest reading of a voltage over the least
_PLAUSIBLE = 0.5, 1.5  # p.u.; a fit with voltages outside these is no place to linearise at
METERS_AT_MOST = 1.5  # times their deviations: what the fixed errors of meters within their class can add


class ResidualAnalysis:
    """Each part is worked out on first use. `inflation` is a factor on the floors of the deviations, and a `trial` of a
    hypothesis gets few iterations. With a tolerance, the fit starts from that of the `exact` model."""

    def __init__(
        self,
        model: Model,
        values: Floats,
        allowance: Allowance,
        inflation: float = 1.0,
        trial: bool = False,
        exact: ResidualAnalysis | None = None,
    ) -> None:
        self.model = model
        self.allowance = allowance
        self.fitter = fitter = model.tolerant if allowance.tolerance else model.exact
        self.circuit = fitter.network.circuit
        self.present = fitter.usable & ~np.isnan(values)
        measured = fitter.weighting.measure(np.where(self.present, values, np.nan))
        if inflation > 1:
            measured = measured.at_least(inflation * measured.floor)
        self.robust = fitter.options.method == "robust"
        self.tests_readings = self.robust or fitter.options.baddata != "off"
        self._inflation = inflation
        self._trial = trial
        self._warm: WeightedFit | None = None
        self._exact = None
        if allowance.tolerance:
            self._exact = exact or ResidualAnalysis(model, values, replace(allowance, tolerance=None), inflation, trial)
            measured = replace(measured, held=model.tolerant.extended(self._exact.operating_point()))
        measured = replace(measured, given=values, allowance=allowance)
        self.measured = measured if allowance.tolerance else with_levels(fitter, measured, self.present)

    @property
    def exact(self) -> ResidualAnalysis:
        """The same with no tolerance."""
        return self._exact or self

    def allowing(self, allowance: Allowance) -> ResidualAnalysis:
        """The same with another allowance."""
        if allowance == self.allowance:
            return self
        if allowance == self.exact.allowance:
            return self.exact
        exact = self.exact if allowance.pseudo == self.allowance.pseudo else None
        return ResidualAnalysis(self.model, self.measured.given, allowance, self._inflation, self._trial, exact)

    def start_from(self, warm_start: WarmStart) -> None:
        """Makes the `first` fit now, from the last snapshot's if it can, and leaves it as the next one's start."""
        self._warm = warm_start.fit(self.measured, self.present)
        warm_start.keep(self.first)

    @property
    def cold(self) -> ResidualAnalysis:
        """The same snapshot with no warm start. Every search begins here, since rounding can decide a tie in it."""
        return self._cold if self.exact._warm else self

    @cached_property
    def _cold(self) -> ResidualAnalysis:
        return ResidualAnalysis(self.model, self.measured.given, self.allowance)

    @cached_property
    def first(self) -> WeightedFit:
        """The fit of every reading. With a voltage in the wrong unit it would wander on for thousands of steps."""
        if self._warm:
            return self._warm
        vm = self.measured.value[self.fitter.structure(self.present).pairing.index["vm"]]
        in_doubt = self._trial or (len(vm) and vm.max() > _ABSURD * vm.min())
        weighted = self.fitter.fit(self.measured, self.present, most=FEW_ITERATIONS if in_doubt else None)
        return replace(weighted, tied=self._exact.first.tied) if self._exact else weighted

    def operating_point(self) -> Floats:
        """The fit's state, or if there is none, the linear circuit's."""
        if self.first.fit.converged:
            return self.first.fit.state
        return self.fitter.linear_start(self.first.structure, self.measured)

    @cached_property
    def plausible(self) -> bool:
        """Whether the fit has converged, to voltages that a grid can have."""
        network = self.fitter.network
        judged = self.first.structure.observable.buses & ~network.neutral
        vm = np.abs(network.voltages(self.first.fit.state)[judged] / network.level[judged])
        return self.first.fit.converged and bool(np.all((vm > _PLAUSIBLE[0]) & (vm < _PLAUSIBLE[1])))

    @cached_property
    def passes_chi_squared(self) -> bool:
        """A lenient test, so that chance seldom starts a search."""
        return bool(passes_chi_squared(self.first, self.fitter.options.alpha**2))

    @cached_property
    def noise(self) -> float:
        """The residuals' usual size. Where the model has a tolerance, the meters have fixed errors too."""
        if not self.allowance.tolerance or not self.plausible or self.passes_chi_squared:
            return 1.0
        typical = np.sqrt(typical_square(self.fitter.sensitivity(self.first)))
        return float(np.clip(np.floor(10 * typical) / 10, 1.0, METERS_AT_MOST))  # alike for all hypotheses, as a rule

    @cached_property
    def threshold(self) -> float:
        """The normalised residual past which a reading is suspect."""
        return self.noise * residual_threshold(int(self.present.sum()), self.fitter.options.alpha)

    @cached_property
    def passes_residual_test(self) -> bool:
        return passes_residual_test(self.fitter, self.first, self.threshold)

    @cached_property
    def elimination(self) -> Elimination:
        """The bad data of a converged fit, as far as the linear problem tells."""
        stuck = stuck_readings(self.fitter, self.measured.value, self.measured.sd)
        return Elimination(self.fitter, self.first, self.threshold, stuck)

    @cached_property
    def bad_data(self) -> BadData:
        """The suspect readings, and the fit without them."""
        if not self.tests_readings or len(self.first.fit.conflicts) or (not self.robust and self.passes_residual_test):
            return BadData.none(self.first, len(self.present))
        if self.exact._warm and not self.robust:
            return self.cold.bad_data
        identification = BadDataIdentification(self.fitter, self.measured, self.present, self.threshold)
        return identification.run(self.first, None if self.robust or not self.plausible else self.elimination)
