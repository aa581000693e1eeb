"""All that is known of one snapshot beside its state: suspects, model errors, deviations and warnings."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis import deviations
from ecsim.engine.diagnosis.bad_data.identification import BadData
from ecsim.engine.diagnosis.explanation import explain, firmest_allowance
from ecsim.engine.diagnosis.model_errors.hypothesis import MendedModels
from ecsim.engine.diagnosis.model_errors.identification import ModelErrorIdentification
from ecsim.engine.diagnosis.model_errors.meter_changes import VarianceInflation
from ecsim.engine.diagnosis.remedies import remedies
from ecsim.engine.diagnosis.residual_analysis import METERS_AT_MOST, ResidualAnalysis
from ecsim.engine.diagnosis.statistics import deviations_within
from ecsim.engine.estimation.fitting import Fitter, Model, WeightedFit
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import ChiSquared, Deviations, Findings, Solution
from ecsim.engine.tolerance import Tolerance
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask


class SnapshotDiagnosis:
    """The `Screened` readings that a method solves, and the `Diagnosis` of its solution. Each part is worked out on
    first use, from this snapshot alone."""

    def __init__(self, stated: ResidualAnalysis, models: MendedModels) -> None:
        self._stated = stated
        self._models = models
        self._options = stated.fitter.options
        self._removes = stated.robust or self._options.baddata == "remove"

    @cached_property
    def _explanation(self) -> ModelErrorIdentification:
        return explain(self._stated, self._models)

    @cached_property
    def analysis(self) -> ResidualAnalysis:
        """That of the estimate itself: with the allowance that the readings need, and under `fix` the mended model."""
        fixes = self._options.model_errors == "fix"
        if not fixes and self._stated.passes_chi_squared:
            return self._stated
        found = self._explanation
        analysis = found.hypothesis.analysis if fixes and found.hypothesis.changes else found.stated
        return analysis.allowing(firmest_allowance(found))

    @property
    def model(self) -> Model:
        """That on which the methods run."""
        return self.analysis.model if self._options.model_errors == "fix" else self._stated.model

    @property
    def measured(self) -> Measured:
        return (self.analysis if self._options.model_errors == "fix" else self._stated).exact.measured

    @property
    def present(self) -> Mask:
        return (self.analysis if self._options.model_errors == "fix" else self._stated).present

    @property
    def fitter(self) -> Fitter:
        return self.analysis.fitter

    @property
    def allowed(self) -> Measured:
        return self.analysis.measured

    @cached_property
    def _bad_data(self) -> BadData:
        return self._explanation.bad_data(self.analysis, self._removes)

    @property
    def removed(self) -> Mask:
        """The readings that the estimate leaves out."""
        return self._bad_data.removed if self._removes else np.zeros(len(self.present), bool)

    @property
    def weighted(self) -> WeightedFit:
        """The least-squares fit of the others."""
        return self._bad_data.cleaned if self._removes else self.analysis.first

    def tolerance(self) -> Tolerance | None:
        return self.analysis.allowance.tolerance

    @cached_property
    def inflation(self) -> float:
        """The factor on every deviation of the estimate, for the misfit that nothing explains."""
        if self.analysis.passes_chi_squared and not self.tolerance():
            return 1.0
        objective, freedom = self._bad_data.misfit
        factor = float(np.sqrt(objective / freedom)) if freedom > 0 and objective > freedom else 1.0
        if not self.tolerance() and objective <= chdtri(max(freedom, 1), self._options.alpha**2):
            factor = 1.0
        changes = self._explanation.hypothesis.changes if self._options.model_errors != "fix" else ()
        return factor * max((each.factor for each in changes if isinstance(each, VarianceInflation)), default=1.0)

    def suspects(self) -> Mask:
        return self._bad_data.bad if self.analysis.tests_readings else self.removed

    def residuals(self) -> tuple[Floats, Floats]:
        return self.weighted.reading_residuals()

    def reading_deviations(self) -> Floats:
        readings, measured = self.fitter.network.circuit.readings, self.measured
        sd, factors = measured.sd.copy(), readings.power_factors
        sd[readings.angles] *= 180 / np.pi
        sd[factors] = readings.deviations(measured.given)[factors]
        return np.where(self.present, sd, np.nan)

    def ambiguous(self) -> tuple[Mask, Mask]:
        return self.weighted.structure.through_losses, self.weighted.tied

    def weighted_voltage(self) -> Complexes:
        weighted = self.weighted
        known = weighted.structure.observable.buses & weighted.fit.converged
        return np.where(known, self.fitter.network.voltages(weighted.fit.state), np.nan)

    def warnings(self) -> tuple[Note, ...]:
        """What the readings say against the model."""
        notes, allowance = self._explanation.notes(), self.analysis.allowance
        if allowance.pseudo > 1:
            notes += (Note("loosened", figures=(allowance.pseudo,)),)
        if not self._stated.tests_readings:
            return notes + self._of_misfit()
        bad_data, network = self._bad_data, self.fitter.network
        rows, doubted = bad_data.cleaned.structure.rows, np.array(bad_data.doubted, int)
        names = network.circuit.buses.names
        notes += (
            about("unexplained", names, bad_data.unexplained, self._stated.robust, self.inflation) or self._of_misfit()
        )
        if len(doubted):
            notes += about("injection", names, rows.zero_buses_among(doubted))
            notes += about("parameter", [each.name for each in network.parameters], rows.parameters_among(doubted))
        return notes

    def _of_misfit(self) -> tuple[Note, ...]:
        if any(isinstance(each, VarianceInflation) for each in self._explanation.hypothesis.changes):
            return ()
        unexplained = self.inflation > (METERS_AT_MOST if self.tolerance() else 1.0)
        return (Note("misfit", figures=(self.inflation,)),) if unexplained else ()

    def remedies(self) -> tuple[Note, ...]:
        """The meters that would make every bus observable."""
        structure = self.fitter.structure(self.present & ~self.removed)
        complete = np.all(structure.observable.buses | self.fitter.network.circuit.buses.off)
        return () if complete else remedies(structure)

    def findings(self) -> Findings:
        """Each reading's normalised residual and redundancy, with the suspects and the chi-squared test."""
        blank = Findings.none(len(self.present))
        if not self.analysis.tests_readings:
            return blank
        bad_data, final, test = self._bad_data, self.weighted, None
        normalized, redundancy = blank.normalized, blank.redundancy
        if final.fit.converged:
            sensitivity, reading = self.fitter.sensitivity(final), final.structure.rows.reading_of
            soft = (reading >= 0) & (final.problem.sd > 0)
            normalized[reading[soft]] = np.abs(sensitivity.normalized[soft])
            redundancy[reading[soft]] = sensitivity.redundancy[soft]
            freedom = sensitivity.degrees_of_freedom
            limit = float(chdtri(freedom, self.fitter.options.alpha)) if freedom else np.nan
            test = ChiSquared(final.fit.objective, freedom, limit)
        for suspect, score in bad_data.scores.items():
            if bad_data.bad[suspect] and np.isnan(normalized[suspect]):
                normalized[suspect] = score
        redundancy[bad_data.bad & (redundancy == 0)] = np.nan  # only the linearisation found nothing to check it
        return Findings(
            normalized=normalized,
            redundancy=redundancy,
            bad=bad_data.bad,
            removed=self.removed,
            threshold=self._explanation.hypothesis.analysis.threshold,
            chi_squared=test,
            alternatives=bad_data.alternatives,
        )

    def may_be_vague(self, distance: float) -> bool:
        """False only if no bus is too weakly determined, in an answer that is `distance` from the weighted one."""
        weighted = self.weighted
        limit = (deviations.VAGUE - 2 * distance) / self.inflation / max(self._options.widen_vm, self._options.widen_va)
        return weighted.fit.converged and not deviations_within(self.fitter, weighted, limit)

    def deviations(self, solution: Solution) -> Deviations | None:
        if not self.weighted.fit.converged:
            return None
        return deviations.deviations(
            solution, self.weighted, self.fitter.sensitivity(self.weighted), self.inflation, self._options
        )

    def deviation_of(self, solution: Solution, function: Callable[..., Expr], terminals: Ints) -> Floats:
        if not self.weighted.fit.converged:
            return np.full(len(terminals), np.nan)
        sensitivity = self.fitter.sensitivity(self.weighted)
        factor = self.inflation * self._options.widen_flows
        return deviations.propagate(solution, self.weighted, sensitivity, function, terminals, factor)
