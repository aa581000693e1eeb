"""One way to account for a snapshot's readings: some changes, the fit that follows, and what it all costs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis.assessment import Assessment
from ecsim.engine.diagnosis.changes import Change, written
from ecsim.engine.diagnosis.linearised import Linearised
from ecsim.engine.diagnosis.meter_changes import BadMeter, Widened
from ecsim.engine.diagnosis.sites import switchable
from ecsim.engine.diagnosis.verdict import is_quiet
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
class Account:
    """`snapshot` has the `changes` made, and `stated` has none. `rivals` would do about as well as a change."""

    stated: Assessment
    snapshot: Assessment
    changes: tuple[Change, ...] = ()
    rivals: dict[Change, list[Change]] = field(default_factory=dict)

    @property
    def circuit(self) -> Circuit:
        """As the user wrote it."""
        return written(self.stated.circuit)

    @property
    def mends(self) -> tuple[Change, ...]:
        """The changes that are errors of the model."""
        return _mends(self.changes)

    def having(self, changes: tuple[Change, ...]) -> Account:
        return self.of(self.stated, changes)

    def without(self, *unwanted: Change) -> Account:
        kept = tuple(change for change in self.changes if change not in unwanted)
        return self if kept == self.changes else self.having(kept)

    def of(self, stated: Assessment, changes: tuple[Change, ...]) -> Account:
        """Another account, perhaps of another snapshot, which shares whatever it can with this one."""
        circuit, values, fitter = self.circuit, stated.measured.given, self.snapshot.fitter
        for change in changes:
            values = change.read(circuit.readings, values)
        if not _mends(changes):
            fitter = stated.fitter
        elif _mends(changes) != self.mends:
            for change in changes:
                circuit = change.mend(circuit)
            fitter = Fitter(Network(circuit, uncertain_parameters(circuit)), stated.fitter.options)
        widening = max((each.factor for each in changes if isinstance(each, Widened)), default=1.0)
        standing = stated.standing if changes == _mends(changes) else None
        snapshot = Assessment(fitter, values, standing, widening) if changes else stated
        snapshot.hurried = bool(changes)
        return Account(stated, snapshot, changes, dict(self.rivals))

    @cached_property
    def objective(self) -> float:
        fit = self.snapshot.first.fit
        return fit.objective if fit.converged else np.inf

    @cached_property
    def cost(self) -> float:
        """Twice the negative log of its likelihood, but for a constant."""
        prices = self.objective + sum(change.price(self.stated.limit) for change in self.changes)
        widening = sum(2 * self._spare * np.log(each.factor) for each in self.changes if isinstance(each, Widened))
        return float(prices + widening + self.ignored[1].sum())

    @property
    def _spare(self) -> int:
        """The degrees of freedom, counted and so at no cost."""
        estimate = self.snapshot.first
        return max(1, len(estimate.problem.sd) - int(np.sum(~estimate.structure.seen.free)))

    @cached_property
    def ignored(self) -> tuple[Ints, Floats]:
        """The open branches whose meters show a flow, a meter at a time, and the price of calling each one bad."""
        snapshot, fitter = self.snapshot, self.snapshot.fitter
        readings, values, limit = snapshot.circuit.readings, snapshot.measured.given, self.stated.limit
        idle = np.flatnonzero(~fitter.usable & ~np.isnan(values))
        if not len(idle):
            return idle, np.zeros(0)
        idle = idle[(readings.branch[idle] >= 0) & np.isfinite(readings.sd[idle] + readings.relative[idle])]
        idle = idle[switchable(fitter.network)[readings.branch[idle]]]
        least = np.maximum(_IDLE * fitter.weighting.nearby(snapshot.measured), snapshot.measured.resolution)
        squares = (values / np.maximum(readings.deviations(values), least))[idle] ** 2 * fitter.weighting.flows[idle]
        _, first, meter, counts = np.unique(readings.order[idle], True, True, True)
        shows = np.bincount(meter, squares, len(first)) > limit**2
        prices = [BadMeter((0,) * count).price(limit) for count in counts[shows].tolist()]
        branches, phasing = readings.branch[idle[first[shows]]], snapshot.circuit.phasing
        return phasing.element[branches] if phasing else branches, np.array(prices)

    @cached_property
    def ordinary(self) -> bool:
        """Whether the fit has converged, to voltages that a grid can have."""
        if self.objective == np.inf:
            return False
        estimate, network = self.snapshot.first, self.snapshot.fitter.network
        judged = estimate.structure.seen.buses & ~network.neutral
        vm = np.abs(network.voltages(estimate.fit.state)[judged] / network.level[judged])
        return bool(np.all((vm > _ORDINARY[0]) & (vm < _ORDINARY[1])))

    @property
    def passes(self) -> bool:
        """A lenient chi-squared test, so that chance seldom starts a search."""
        level = self.stated.fitter.options.alpha**2
        return self.objective < np.inf and bool(self.objective <= chdtri(self._spare, level))

    @cached_property
    def settled(self) -> bool:
        """Whether nothing is left that an error of the model could explain."""
        if not self.passes or len(self.ignored[0]):
            return False
        snapshot = self.snapshot
        return snapshot.quiet or is_quiet(snapshot.fitter, snapshot.first, snapshot.limit + _CHANCE)

    def linearised(self) -> Linearised | None:
        """At the fit, or if gross errors have made that absurd, at a plausible state."""
        snapshot, ordinary = self.snapshot, self.ordinary
        fitter, estimate = snapshot.fitter, snapshot.first
        try:
            if not ordinary:
                state = self._plausible_state()
                none = np.zeros(len(estimate.problem.exact))
                estimate = replace(estimate, fit=replace(estimate.fit, state=state, multipliers=none, converged=False))
            linear = Linearised(fitter, estimate, self.stated.limit)
        except FloatingPointError:
            return None
        return linear if np.isfinite(linear.objective) else None

    def _plausible_state(self) -> Floats:
        """The fit's angles with ordinary magnitudes, or Huber's estimate, which is slow, if there is no fit."""
        snapshot, network, first = self.snapshot, self.snapshot.fitter.network, self.snapshot.first
        if not first.fit.converged:
            return huber(snapshot.fitter, first.structure, snapshot.measured, snapshot.limit)[0]
        state = first.fit.state.copy()
        vm = np.abs(network.voltages(state) / network.frame(network.flat_state()))
        network.voltages(state)[~network.neutral] *= (vm.clip(*_USUAL) / vm.clip(min=1e-9))[~network.neutral]
        return state


def _mends(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    return tuple(change for change in changes if not isinstance(change, BadMeter))
