"""One snapshot's weighted fit, and how far it can be trusted. Each part is worked out on first use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis import deviations
from ecsim.engine.diagnosis.bad_data.identification import BadDataIdentification
from ecsim.engine.diagnosis.bad_data.persistent import PersistentBadData
from ecsim.engine.diagnosis.remedies import remedies
from ecsim.engine.diagnosis.statistics import BadData, passes_residual_test, residual_threshold
from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import ChiSquared, Deviations, Findings, Solution
from ecsim.models.arrays import Expr, Floats, Ints, Mask

_ITERATIONS = 40  # of a fit that is in doubt: one that is right converges in far fewer
_ABSURD = 10.0  # the largest reading of a voltage over the least


class ResidualAnalysis:
    """It is the `Snapshot` that a method solves, and the `Diagnosis` of the solution. `inflation` is a factor on the
    floors of the deviations. One that only tries a hypothesis is `hurried`."""

    hurried = False

    def __init__(
        self, fitter: Fitter, values: Floats, persistent: PersistentBadData | None = None, inflation: float = 1.0
    ) -> None:
        self.fitter, self.circuit, options = fitter, fitter.network.circuit, fitter.options
        self.present, self.persistent = fitter.usable & ~np.isnan(values), persistent
        self.measured = replace(fitter.weighting.measure(np.where(self.present, values, np.nan)), given=values)
        if inflation > 1:
            self.measured = self.measured.at_least(inflation * self.measured.floor)
        self._robust = options.method == "robust"
        self._removes = self._robust or options.baddata == "remove"
        self._looks = self._removes or options.baddata != "off"

    @cached_property
    def first(self) -> WeightedFit:
        """The fit of every reading. With a voltage in the wrong unit it would wander on for thousands of steps."""
        fitter, options = self.fitter, self.fitter.options
        vm = self.measured.value[fitter.structure(self.present).pairing.index["vm"]]
        if self.hurried or (len(vm) and vm.max() > _ABSURD * vm.min()):
            fitter.options = replace(options, max_iter=min(options.max_iter, _ITERATIONS))
        try:
            return fitter.fit(self.measured, self.present)
        finally:
            fitter.options = options

    @cached_property
    def threshold(self) -> float:
        return residual_threshold(int(self.present.sum()), self.fitter.options.alpha)

    @cached_property
    def passes_residual_test(self) -> bool:
        return passes_residual_test(self.fitter, self.first, self.threshold)

    @cached_property
    def as_before(self) -> BadData | None:
        """The last snapshot's bad meters, if they are still bad and nothing else is."""
        return (
            self.persistent.recheck(self.fitter, self.measured, self.present, self.threshold)
            if self.persistent
            else None
        )

    @cached_property
    def own_bad_data(self) -> BadData:
        """On the readings, if the model is right."""
        if self.as_before:
            return self.as_before
        if not self._looks or len(self.first.fit.conflicts) or (not self._robust and self.passes_residual_test):
            return BadData(self.first, *np.zeros((2, len(self.present)), bool))
        bad_data = BadDataIdentification(self.fitter, self.measured, self.present).run(self.first, self._robust)
        if self.persistent and not self._robust:
            self.persistent.keep(self.fitter, bad_data)
        return bad_data

    @cached_property
    def bad_data(self) -> BadData:
        return self.own_bad_data

    @property
    def removed(self) -> Mask:
        return self.bad_data.removed if self._removes else np.zeros(len(self.present), bool)

    @property
    def weighted(self) -> WeightedFit:
        return self.bad_data.cleaned if self._removes else self.first

    def suspects(self) -> Mask:
        return self.bad_data.bad if self._looks else self.removed

    def ambiguous(self) -> tuple[Mask, Mask]:
        return self.weighted.structure.through_losses, self.weighted.tied

    def weighted_voltage(self) -> Floats:
        estimate = self.weighted
        known = estimate.structure.observable.buses & estimate.fit.converged
        return np.where(known, self.fitter.network.voltages(estimate.fit.state), np.nan)

    def warnings(self) -> tuple[Note, ...]:
        """What the readings say against the model."""
        if not self._looks:
            return ()
        bad_data, names, network = self.bad_data, self.circuit.buses.names, self.fitter.network
        rows, doubted = bad_data.cleaned.structure.rows, np.array(bad_data.doubted, int)
        return (
            about("unexplained", names, bad_data.unexplained, self._robust)
            + about("injection", names, rows.zero_buses_among(doubted))
            + about("parameter", [parameter.name for parameter in network.parameters], rows.parameters_among(doubted))
        )

    def remedies(self) -> tuple[Note, ...]:
        structure = self.fitter.structure(self.present & ~self.removed)
        return () if np.all(structure.observable.buses | self.circuit.buses.off) else remedies(structure)

    def findings(self) -> Findings:
        blank = Findings.none(len(self.present))
        if not self._looks:
            return blank
        bad_data, final, test = self.bad_data, self.weighted, None
        normalized, redundancy = blank.normalized, blank.redundancy
        if final.fit.converged:
            sensitivity, reading = self.fitter.sensitivity(final), final.structure.rows.reading_of
            soft = (reading >= 0) & (final.problem.sd > 0)
            normalized[reading[soft]] = np.abs(sensitivity.normalized[soft])
            redundancy[reading[soft]] = sensitivity.redundancy[soft]
            freedom = sensitivity.degrees_of_freedom
            threshold = float(chdtri(freedom, self.fitter.options.alpha)) if freedom else np.nan
            test = ChiSquared(final.fit.objective, freedom, threshold)
        for suspect, score in bad_data.scores.items():
            if bad_data.bad[suspect] and np.isnan(normalized[suspect]):
                normalized[suspect] = score
        redundancy[bad_data.bad & (redundancy == 0)] = np.nan  # only the linearisation found nothing to check it
        return Findings(normalized, redundancy, bad_data.bad, self.removed, self.threshold, test, bad_data.alternatives)

    def deviations(self, solution: Solution) -> Deviations | None:
        if not self.weighted.fit.converged:
            return None
        return deviations.deviations(solution, self.weighted, self.fitter.sensitivity(self.weighted))

    def deviation_of(self, solution: Solution, function: Callable[..., Expr], terminals: Ints) -> Floats:
        if not self.weighted.fit.converged:
            return np.full(len(terminals), np.nan)
        return deviations.propagate(
            solution, self.weighted, self.fitter.sensitivity(self.weighted), function, terminals
        )
