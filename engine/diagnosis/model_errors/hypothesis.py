"""One way to account for a snapshot's readings: some changes, the fit that follows, and what it all costs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis.model_errors.changes import Change, written
from ecsim.engine.diagnosis.model_errors.linearised import LinearisedFit
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, VarianceInflation
from ecsim.engine.diagnosis.model_errors.screening import switchable
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.diagnosis.statistics import passes_residual_test
from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.estimation.robust import huber
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.parameters import uncertain_parameters
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit

_ORDINARY = 0.5, 1.5  # p.u.; a fit with voltages outside these is no place to linearise at
_USUAL = 0.9, 1.1
_CHANCE = 0.5  # a normalised residual that is no more than this past the limit is most likely noise
_IDLE = 0.01  # the deviation of a meter on an open branch, as a share of the flows beside it


@dataclass(eq=False)
class Hypothesis:
    """`snapshot` has the `changes` made, and `stated` has none. `alternatives` would do about as well as a change."""

    stated: ResidualAnalysis
    snapshot: ResidualAnalysis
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
        return self.of(self.stated, changes)

    def without(self, *unwanted: Change) -> Hypothesis:
        kept = tuple(change for change in self.changes if change not in unwanted)
        return self if kept == self.changes else self.having(kept)

    def of(self, stated: ResidualAnalysis, changes: tuple[Change, ...]) -> Hypothesis:
        """Another account, perhaps of another snapshot, which shares whatever it can with this one."""
        circuit, values, fitter = self.circuit, stated.measured.given, self.snapshot.fitter
        for change in changes:
            values = change.read(circuit.readings, values)
        if not _model_changes(changes):
            fitter = stated.fitter
        elif _model_changes(changes) != self.model_changes:
            for change in changes:
                circuit = change.mend(circuit)
            fitter = Fitter(Network(circuit, uncertain_parameters(circuit)), stated.fitter.options)
        inflation = max((each.factor for each in changes if isinstance(each, VarianceInflation)), default=1.0)
        persistent = stated.persistent if changes == _model_changes(changes) else None
        snapshot = ResidualAnalysis(fitter, values, persistent, inflation) if changes else stated
        snapshot.hurried = bool(changes)
        return Hypothesis(stated, snapshot, changes, dict(self.alternatives))

    @cached_property
    def objective(self) -> float:
        fit = self.snapshot.first.fit
        return fit.objective if fit.converged else np.inf

    @cached_property
    def cost(self) -> float:
        """Twice the negative log of its likelihood, but for a constant."""
        penalties = self.objective + sum(change.penalty(self.stated.threshold) for change in self.changes)
        inflation = sum(
            2 * self._spare * np.log(each.factor) for each in self.changes if isinstance(each, VarianceInflation)
        )
        return float(penalties + inflation + self.ignored[1].sum())

    @property
    def _spare(self) -> int:
        """The degrees of freedom, counted and so at no cost."""
        estimate = self.snapshot.first
        return max(1, len(estimate.problem.sd) - int(np.sum(~estimate.structure.observable.free)))

    @cached_property
    def ignored(self) -> tuple[Ints, Floats]:
        """The open branches whose meters show a flow, a meter at a time, and the price of calling each one bad."""
        snapshot, fitter = self.snapshot, self.snapshot.fitter
        readings, values, threshold = snapshot.circuit.readings, snapshot.measured.given, self.stated.threshold
        idle = np.flatnonzero(~fitter.usable & ~np.isnan(values))
        if not len(idle):
            return idle, np.zeros(0)
        idle = idle[(readings.branch[idle] >= 0) & np.isfinite(readings.sd[idle] + readings.relative[idle])]
        idle = idle[switchable(fitter.network)[readings.branch[idle]]]
        least = np.maximum(_IDLE * fitter.weighting.nearby(snapshot.measured), snapshot.measured.resolution)
        squares = (values / np.maximum(readings.deviations(values), least))[idle] ** 2 * fitter.weighting.flows[idle]
        _, first, meter, counts = np.unique(readings.order[idle], True, True, True)
        shows = np.bincount(meter, squares, len(first)) > threshold**2
        penalties = [BadMeter((0,) * count).penalty(threshold) for count in counts[shows].tolist()]
        branches, phasing = readings.branch[idle[first[shows]]], snapshot.circuit.phasing
        return phasing.element[branches] if phasing else branches, np.array(penalties)

    @cached_property
    def plausible(self) -> bool:
        """Whether the fit has converged, to voltages that a grid can have."""
        if self.objective == np.inf:
            return False
        estimate, network = self.snapshot.first, self.snapshot.fitter.network
        judged = estimate.structure.observable.buses & ~network.neutral
        vm = np.abs(network.voltages(estimate.fit.state)[judged] / network.level[judged])
        return bool(np.all((vm > _ORDINARY[0]) & (vm < _ORDINARY[1])))

    @property
    def passes_chi_squared(self) -> bool:
        """A lenient chi-squared test, so that chance seldom starts a search."""
        level = self.stated.fitter.options.alpha**2
        return self.objective < np.inf and bool(self.objective <= chdtri(self._spare, level))

    @cached_property
    def explains_all(self) -> bool:
        """Whether nothing is left that an error of the model could explain."""
        if not self.passes_chi_squared or len(self.ignored[0]):
            return False
        snapshot = self.snapshot
        return snapshot.passes_residual_test or passes_residual_test(
            snapshot.fitter, snapshot.first, snapshot.threshold + _CHANCE
        )

    def linearised(self) -> LinearisedFit | None:
        """At the fit, or if gross errors have made that absurd, at a plausible state."""
        snapshot, plausible = self.snapshot, self.plausible
        fitter, estimate = snapshot.fitter, snapshot.first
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
        snapshot, network, first = self.snapshot, self.snapshot.fitter.network, self.snapshot.first
        if not first.fit.converged:
            return huber(snapshot.fitter, first.structure, snapshot.measured, snapshot.threshold)[0]
        state = first.fit.state.copy()
        vm = np.abs(network.voltages(state) / network.frame(network.flat_state()))
        network.voltages(state)[~network.neutral] *= (vm.clip(*_USUAL) / vm.clip(min=1e-9))[~network.neutral]
        return state


def _model_changes(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    return tuple(change for change in changes if not isinstance(change, BadMeter))
