"""One snapshot's weighted fit, and how far it can be trusted. Each part is worked out on first use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis import deviations
from ecsim.engine.diagnosis.baddata import Screen, Verdict, threshold
from ecsim.engine.diagnosis.remedies import remedies
from ecsim.engine.estimation.fitting import Estimate, Fitter, drift
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import ChiSquared, Deviations, Findings, Solution
from ecsim.models.arrays import Expr, Floats, Ints, Mask


class Assessment:
    """It is the `Snapshot` that a method solves, and the `Diagnosis` of the solution."""

    def __init__(self, fitter: Fitter, values: Floats) -> None:
        self.fitter, self.circuit, options = fitter, fitter.network.circuit, fitter.options
        self.present = fitter.usable & ~np.isnan(values)
        self.measured = replace(fitter.weighting.measure(np.where(self.present, values, np.nan)), given=values)
        self._robust = options.method == "robust"
        self._removes = self._robust or options.baddata == "remove"
        self._looks = self._removes or options.baddata != "off"

    @cached_property
    def first(self) -> Estimate:
        """The fit of every reading."""
        return self.fitter.fit(self.measured, self.present)

    @cached_property
    def limit(self) -> float:
        return threshold(int(self.present.sum()), self.fitter.options.alpha)

    @cached_property
    def quiet(self) -> bool:
        """Whether the fit has converged with no normalised residual past the limit."""
        if not self.first.fit.converged or self._plainly_clean():
            return self.first.fit.converged
        sensitivity = self.fitter.sensitivity(self.first)
        self.fitter.redundancies = self.first.problem, sensitivity.redundancy
        return not np.any(np.abs(sensitivity.normalized) > self.limit)

    @cached_property
    def screened(self) -> Verdict:
        """On the readings, if the model is right."""
        if not self._looks or len(self.first.fit.conflicts) or (not self._robust and self.quiet):
            return Verdict(self.first, *np.zeros((2, len(self.present)), bool))
        return Screen(self.fitter, self.measured, self.present).run(self.first, self._robust)

    @cached_property
    def verdict(self) -> Verdict:
        return self.screened

    def _plainly_clean(self) -> bool:
        """Judges by an earlier snapshot's redundancies. When no deviation has changed by more than a factor, no
        normalised residual is off by more than its square."""
        problem, fit, kept = self.first.problem, self.first.fit, self.fitter.redundancies
        if fit.residuals is None or not (fit.converged and kept and kept[0].equations is problem.equations):
            return False
        squares = problem.weights * fit.residuals**2
        allowed = kept[1] * (self.limit / (1.05 * drift(kept[0], problem) ** 2)) ** 2
        return bool(np.all((squares < allowed) | (squares < 1e-12)))

    @property
    def removed(self) -> Mask:
        return self.verdict.removed if self._removes else np.zeros(len(self.present), bool)

    @property
    def weighted(self) -> Estimate:
        return self.verdict.cleaned if self._removes else self.first

    def suspects(self) -> Mask:
        return self.verdict.bad if self._looks else self.removed

    def ambiguous(self) -> tuple[Mask, Mask]:
        return self.weighted.structure.through_losses, self.weighted.tied

    def weighted_voltage(self) -> Floats:
        estimate = self.weighted
        known = estimate.structure.seen.buses & estimate.fit.converged
        return np.where(known, self.fitter.network.voltages(estimate.fit.state), np.nan)

    def doubts(self) -> tuple[Note, ...]:
        """What the readings say against the model."""
        if not self._looks:
            return ()
        verdict, names, network = self.verdict, self.circuit.buses.names, self.fitter.network
        rest, rows = verdict.cleaned.structure.rows.circuitry, np.array(verdict.doubted, int)
        stated = rows[rows < rest.parameters.stop] - rest.parameters.start
        return (
            about("unexplained", names, verdict.unexplained, self._robust)
            + about("injection", names, rest.zero_buses(rows))
            + about("parameter", [parameter.name for parameter in network.parameters], stated)
        )

    def remedies(self) -> tuple[Note, ...]:
        structure = self.fitter.structure(self.present & ~self.removed)
        return () if np.all(structure.seen.buses | self.circuit.buses.off) else remedies(structure)

    def findings(self) -> Findings:
        blank = Findings.none(len(self.present))
        if not self._looks:
            return blank
        verdict, final, test = self.verdict, self.weighted, None
        normalized, redundancy = blank.normalized, blank.redundancy
        if final.fit.converged:
            sensitivity, reading = self.fitter.sensitivity(final), final.structure.rows.reading
            soft = final.problem.sd[: len(reading)] > 0
            normalized[reading[soft]] = np.abs(sensitivity.normalized[: len(reading)][soft])
            redundancy[reading[soft]] = sensitivity.redundancy[: len(reading)][soft]
            freedom = sensitivity.degrees_of_freedom
            limit = float(chdtri(freedom, self.fitter.options.alpha)) if freedom else np.nan
            test = ChiSquared(final.fit.objective, freedom, limit)
        for suspect, score in verdict.scores.items():
            if verdict.bad[suspect] and np.isnan(normalized[suspect]):
                normalized[suspect] = score
        redundancy[verdict.bad & (redundancy == 0)] = np.nan  # only the linearisation found nothing to check it
        return Findings(normalized, redundancy, verdict.bad, self.removed, self.limit, test, verdict.rivals)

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
