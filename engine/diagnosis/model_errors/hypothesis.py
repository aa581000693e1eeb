"""A hypothesis on a snapshot's readings: some changes, the fit that follows, and its cost."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import Change, ParameterError, written
from ecsim.engine.diagnosis.model_errors.linearised import LinearisedFit
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, VarianceInflation
from ecsim.engine.diagnosis.model_errors.screening import switchable
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.diagnosis.statistics import passes_chi_squared, passes_residual_test, spare_rows
from ecsim.engine.estimation.fitting import Fitter, Model
from ecsim.engine.estimation.robust import huber
from ecsim.engine.estimation.weights import Measured
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit

_USUAL = 0.9, 1.1
_CHANCE = 0.5  # a normalised residual that is no more than this past the threshold is most likely noise
_MODELS_KEPT = 4
_IDLE = 0.01  # the deviation of a meter on an open branch, as a share of the flows beside it


class MendedModels:
    """The mended models that were last tried. Keeping them spares a standing error their set-up."""

    def __init__(self, stated: Model) -> None:
        self._stated = stated
        self._kept: dict[tuple[Change, ...], Model] = {}

    def having(self, changes: tuple[Change, ...]) -> Model:
        """The stated model with these changes."""
        if not changes:
            return self._stated
        model = self._kept.pop(changes, None)
        if not model:
            circuit = written(self._stated.network.circuit)
            for change in changes:
                circuit = change.mend(circuit)
            model = Model(circuit, self._stated.exact.options)
        if not any(isinstance(change, ParameterError) for change in changes):  # its start is one snapshot's
            self._kept[changes] = model
            if len(self._kept) > _MODELS_KEPT:
                del self._kept[next(iter(self._kept))]
        return model


@dataclass(eq=False)
class Hypothesis:
    """Some `changes`, and the `analysis` of the snapshot with them made; `stated` is that with none.

    `alternatives` lists, for a change, the others that would do about as well.
    """

    models: MendedModels
    stated: ResidualAnalysis
    analysis: ResidualAnalysis
    changes: tuple[Change, ...] = ()
    alternatives: dict[Change, list[Change]] = field(default_factory=dict)

    @property
    def circuit(self) -> Circuit:
        """As the user wrote it."""
        return written(self.stated.circuit)

    @property
    def model_changes(self) -> tuple[Change, ...]:
        """The changes that are errors of the model."""
        return _model_changes(self.changes)

    def having(self, changes: tuple[Change, ...]) -> Hypothesis:
        """The hypothesis of these changes instead."""
        analysis = self.stated
        if changes:
            values = self.stated.measured.given
            for change in changes:
                values = change.read(self.circuit.readings, values)
            same_model = _model_changes(changes) == self.model_changes
            model = self.analysis.model if same_model else self.models.having(_model_changes(changes))
            inflation = max((each.factor for each in changes if isinstance(each, VarianceInflation)), default=1.0)
            analysis = ResidualAnalysis(model, values, self.stated.allowance, inflation, trial=True)
        return Hypothesis(self.models, self.stated, analysis, changes, dict(self.alternatives))

    def __str__(self) -> str:
        return ", ".join(f"{change.kind} {change.element(self.circuit)}" for change in self.changes) or "none"

    def bad_readings_beside(self, change: Change) -> Ints:
        """Those that are left at its buses."""
        if not self.plausible or self.explains_all:
            return np.zeros(0, int)
        bad = self.analysis.elimination.readings
        return bad[np.isin(self.circuit.readings.bus[bad], change.buses(self.circuit))]

    def without(self, *unwanted: Change) -> Hypothesis:
        kept = tuple(change for change in self.changes if change not in unwanted)
        return self if kept == self.changes else self.having(kept)

    def without_bad_meters(self) -> Hypothesis:
        return self.without(*(change for change in self.changes if isinstance(change, BadMeter)))

    @cached_property
    def objective(self) -> float:
        fit = self.analysis.first.fit
        return fit.objective if fit.converged else np.inf

    @cached_property
    def cost(self) -> float:
        """The `fit_cost`, with the bad meters that are left taken out at their penalty."""
        if not self.plausible or self.explains_all:
            return self.fit_cost
        left = self.analysis.elimination
        return self.fit_cost - self.objective + left.objective + left.penalty(self.stated.threshold)

    @cached_property
    def fit_cost(self) -> float:
        """Twice the negative log of its likelihood with every reading, but for a constant."""
        penalties = self.objective + sum(change.penalty(self.stated.threshold) for change in self.changes)
        inflation = sum(
            2 * spare_rows(self.analysis.first) * np.log(each.factor)
            for each in self.changes
            if isinstance(each, VarianceInflation)
        )
        return float(penalties + inflation + self.ignored[1].sum())

    @cached_property
    def ignored(self) -> tuple[Ints, Floats]:
        return flows_when_open(self.analysis.fitter, self.analysis.measured, self.stated.threshold)

    @property
    def plausible(self) -> bool:
        return self.analysis.plausible

    @cached_property
    def explains_all(self) -> bool:
        """Whether nothing is left that an error of the model could explain."""
        analysis = self.analysis
        if len(self.ignored[0]) or not analysis.first.fit.converged:
            return False
        if not analysis.passes_chi_squared and not passes_chi_squared(analysis.first, 0.5, analysis.noise):
            return False
        if not analysis.tests_readings or analysis.passes_residual_test:
            return True
        return passes_residual_test(analysis.fitter, analysis.first, analysis.threshold + _CHANCE)

    def linearised(self) -> LinearisedFit | None:
        """At the fit, or if gross errors have made that absurd, at a plausible state."""
        analysis, plausible = self.analysis, self.plausible
        fitter, estimate = analysis.fitter, analysis.first
        try:
            if not plausible:
                state = self._plausible_state()
                none = np.zeros(len(estimate.problem.exact))
                estimate = replace(estimate, fit=replace(estimate.fit, state=state, multipliers=none, converged=False))
            linear = LinearisedFit(fitter, estimate, self.stated.threshold)
        except FloatingPointError:
            return None
        return linear if np.isfinite(linear.objective) else None

    def _plausible_state(self) -> Floats:
        """The fit's angles with ordinary magnitudes, or Huber's estimate, which is slow, if there is no fit."""
        analysis, network, first = self.analysis, self.analysis.fitter.network, self.analysis.first
        if not first.fit.converged:
            return huber(analysis.fitter, first.structure, analysis.measured, analysis.threshold)[0]
        state = first.fit.state.copy()
        vm = np.abs(network.voltages(state) / network.frame(network.flat_state()))
        network.voltages(state)[~network.neutral] *= (vm.clip(*_USUAL) / vm.clip(min=1e-9))[~network.neutral]
        return state


def flows_when_open(fitter: Fitter, measured: Measured, threshold: float) -> tuple[Ints, Floats]:
    """The open branches whose meters show a flow, a meter at a time, and the penalty of calling each one bad."""
    readings, values = fitter.network.circuit.readings, measured.given
    idle = np.flatnonzero(~fitter.usable & ~np.isnan(values))
    if not len(idle):
        return idle, np.zeros(0)
    idle = idle[(readings.branch[idle] >= 0) & np.isfinite(readings.sd[idle] + readings.relative[idle])]
    idle = idle[switchable(fitter.network)[readings.branch[idle]]]
    least = np.maximum(_IDLE * fitter.weighting.nearby(measured), measured.resolution)
    squares = (values / np.maximum(readings.deviations(values), least))[idle] ** 2 * fitter.weighting.flows[idle]
    _, first, meter, counts = np.unique(readings.order[idle], True, True, True)
    shows = np.bincount(meter, squares, len(first)) > threshold**2
    penalties = [BadMeter((0,) * count).penalty(threshold) for count in counts[shows].tolist()]
    branches, phasing = readings.branch[idle[first[shows]]], fitter.network.circuit.phasing
    return phasing.element[branches] if phasing else branches, np.array(penalties)


def _model_changes(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    return tuple(change for change in changes if not isinstance(change, BadMeter))
