"""All that is known of one snapshot beside its state: suspects, model errors, deviations and warnings."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis import deviations
from ecsim.engine.diagnosis.bad_data.identification import BadData
from ecsim.engine.diagnosis.model_errors.hypothesis import MendedModels
from ecsim.engine.diagnosis.model_errors.identification import ModelErrorIdentification
from ecsim.engine.diagnosis.remedies import remedies
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.diagnosis.statistics import deviations_within
from ecsim.engine.estimation.fitting import WeightedFit
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import ChiSquared, Deviations, Findings, Solution
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask


class SnapshotDiagnosis:
    """The `Screened` readings that a method solves, and the `Diagnosis` of its solution. Each part is worked out on
    first use, from this snapshot alone.

    With no `models` to try, the model is not questioned; `mends` are then the notes on how it came about.
    """

    def __init__(self, analysis: ResidualAnalysis, models: MendedModels | None, mends: tuple[Note, ...] = ()) -> None:
        self._analysis = analysis
        self._models = models
        self._mends = mends
        self.fitter = analysis.fitter
        self.measured = analysis.measured
        self.present = analysis.present
        self._removes = analysis.robust or self.fitter.options.baddata == "remove"

    @cached_property
    def _identification(self) -> ModelErrorIdentification | None:
        return ModelErrorIdentification(self._analysis, self._models) if self._models else None

    def mended(self) -> SnapshotDiagnosis:
        """The same readings on the model with its errors mended."""
        found = self._identification
        if not found or not found.errors:
            return self
        return SnapshotDiagnosis(found.hypothesis.analysis, None, found.notes())

    @cached_property
    def _bad_data(self) -> BadData:
        return self._identification.bad_data(self._removes) if self._identification else self._analysis.bad_data

    @property
    def removed(self) -> Mask:
        """The readings that the estimate leaves out."""
        return self._bad_data.removed if self._removes else np.zeros(len(self.present), bool)

    @property
    def weighted(self) -> WeightedFit:
        """The least-squares fit of the others."""
        return self._bad_data.cleaned if self._removes else self._analysis.first

    def suspects(self) -> Mask:
        return self._bad_data.bad if self._analysis.tests_readings else self.removed

    def ambiguous(self) -> tuple[Mask, Mask]:
        return self.weighted.structure.through_losses, self.weighted.tied

    def weighted_voltage(self) -> Complexes:
        weighted = self.weighted
        known = weighted.structure.observable.buses & weighted.fit.converged
        return np.where(known, self.fitter.network.voltages(weighted.fit.state), np.nan)

    def warnings(self) -> tuple[Note, ...]:
        """What the readings say against the model."""
        notes = self._identification.notes() if self._identification else self._mends
        if not self._analysis.tests_readings:
            return notes
        bad_data, network = self._bad_data, self.fitter.network
        rows, doubted = bad_data.cleaned.structure.rows, np.array(bad_data.doubted, int)
        notes += about("unexplained", network.circuit.buses.names, bad_data.unexplained, self._analysis.robust)
        if len(doubted):
            notes += about("injection", network.circuit.buses.names, rows.zero_buses_among(doubted))
            notes += about("parameter", [each.name for each in network.parameters], rows.parameters_among(doubted))
        return notes

    def remedies(self) -> tuple[Note, ...]:
        """The meters that would make every bus observable."""
        structure = self.fitter.structure(self.present & ~self.removed)
        complete = np.all(structure.observable.buses | self.fitter.network.circuit.buses.off)
        return () if complete else remedies(structure)

    def findings(self) -> Findings:
        """Each reading's normalised residual and redundancy, with the suspects and the chi-squared test."""
        blank = Findings.none(len(self.present))
        if not self._analysis.tests_readings:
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
            threshold=self._analysis.threshold,
            chi_squared=test,
            alternatives=bad_data.alternatives,
        )

    def may_be_vague(self, distance: float) -> bool:
        """False only if no bus is too weakly determined, in an answer that is `distance` from the weighted one."""
        weighted = self.weighted
        return weighted.fit.converged and not deviations_within(self.fitter, weighted, deviations.VAGUE - 2 * distance)

    def deviations(self, solution: Solution) -> Deviations | None:
        if not self.weighted.fit.converged:
            return None
        return deviations.deviations(solution, self.weighted, self.fitter.sensitivity(self.weighted))

    def deviation_of(self, solution: Solution, function: Callable[..., Expr], terminals: Ints) -> Floats:
        if not self.weighted.fit.converged:
            return np.full(len(terminals), np.nan)
        sensitivity = self.fitter.sensitivity(self.weighted)
        return deviations.propagate(solution, self.weighted, sensitivity, function, terminals)
