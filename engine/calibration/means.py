"""Any number of snapshots, summed into the means of a few groups of like ones.

The mean of several states is no state, since losses go with squares. So a group's mean is the state nearest to its mean
estimate, read exactly, plus its mean residuals.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import kmeans2

from ecsim.engine.calibration.fits import Grid, Residuals, as_given, difference, fit, is_plausible, would_read
from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.estimation.weights import FLOW_KEYS
from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections
from ecsim.netlist.switching import Topology

States = tuple[tuple[int, float], ...]
_NO_ASSUMPTIONS = 100.0  # the factor on their deviations


@dataclass(frozen=True, eq=False)
class Mean:
    """The `values` as the meters would give them, and their deviations in radians. Each is of `count` new ones."""

    topology: Topology
    values: Floats
    sd: Floats
    count: Floats


def _at_rest(found: Residuals, corrections: Corrections) -> Residuals:
    """Off its nominal frequency a grid's phasors all turn, and their mean over time would be nothing."""
    if not found.turn:
        return found
    readings, partner = corrections.readings, corrections.partner
    turn = np.where(readings.of("vr", "vi", "ir", "ii") & (partner >= 0), found.turn, 0.0)
    residual, estimated = (corrections.turned(each, -np.degrees(turn)) for each in (found.residual, found.estimated))
    sd = np.where(turn != 0, np.hypot(found.sd * np.cos(turn), found.sd[partner] * np.sin(turn)), found.sd)
    counted = found.counted & (found.counted[partner] | (turn == 0))
    estimated -= found.turn * readings.of("va", "ia")
    return replace(found, residual=residual * counted, estimated=estimated, sd=sd, counted=counted, turn=0.0)


class _Sums:
    def __init__(self, circuit: Circuit, states: States) -> None:
        self._circuit, self._states = circuit, states
        self._first = np.full(len(circuit.readings), np.nan)
        self._estimates, self._estimated, self._residual, self._variance, self._count = np.zeros((5, len(self._first)))
        self._taps: dict[int, list[float]] = {}

    def add(self, found: Residuals) -> None:
        """One with other switch states than the group's adds its residuals alone."""
        self._residual += found.residual
        self._variance += np.where(found.counted, found.sd**2, 0.0)
        self._count += found.counted
        if found.topology.states != self._states:
            return
        self._first = np.where(np.isnan(self._first), found.estimated, self._first)
        self._estimated += np.nan_to_num(difference(self._circuit, found.estimated, self._first))
        self._estimates += ~np.isnan(found.estimated)
        for branch, position in found.topology.taps:
            total, count = self._taps.get(branch, (0.0, 0.0))
            self._taps[branch] = [total + position, count + 1]

    def mean(self, grid: Grid) -> Mean | None:
        taps = tuple((branch, total / count) for branch, (total, count) in sorted(self._taps.items()))
        topology, read = Topology(self._states, taps), (self._count > 0) | grid.constant
        fitter = grid.model(topology).exact
        estimated = self._first + self._estimated / np.maximum(self._estimates, 1)
        if not (present := fitter.usable & read & ~np.isnan(estimated)).any():
            return None
        measured = fitter.weighting.measure(np.where(present, as_given(self._circuit, estimated), np.nan))
        weighted = fit(fitter, replace(measured, allowance=Allowance(pseudo=_NO_ASSUMPTIONS)), present)
        if not is_plausible(weighted):
            return None
        count = np.maximum(self._count, 1)
        values = as_given(self._circuit, would_read(fitter, weighted) + self._residual / count)
        values = np.where(grid.constant, self._circuit.readings.values, grid.corrections.distorted(values))
        sd = np.where(self._count > 0, np.sqrt(self._variance) / count, measured.sd)
        return Mean(topology, np.where(present, values, np.nan), sd, self._count)


class Groups:
    """At most `most` of them. The commonest states of the switches have several, by k-means on the flows that a
    `sample` of fits estimates; those are independent of the residuals. The next commonest states have one each."""

    def __init__(self, grid: Grid, sample: Sequence[Residuals], states: Counter[States], most: int) -> None:
        usual, *others = (each for each, _ in states.most_common(1 + most // 3))
        self._grid, circuit, flows = grid, grid.circuit, grid.circuit.readings.of(*FLOW_KEYS)
        sample = [_at_rest(each, grid.corrections) for each in sample]
        with warnings.catch_warnings():  # of a reading that is never there, and of a group that comes out empty
            warnings.simplefilter("ignore")
            sd = np.nanmean([each.sd for each in sample], axis=0)
            self._weights = np.where((flows | ~flows.any()) & (sd > 0), 1 / sd, 0.0)
            points = np.array([self._point(each) for each in sample])
            count = min(most - len(others), len(np.unique(points, axis=0)))
            self._centres = kmeans2(points, count, minit="++", seed=0)[0]
        self._usual = [_Sums(circuit, usual) for _ in self._centres]
        self._others = {each: _Sums(circuit, each) for each in others}

    def _point(self, found: Residuals) -> Floats:
        return np.nan_to_num(found.estimated) * self._weights

    def add(self, found: Residuals) -> None:
        found = _at_rest(found, self._grid.corrections)
        nearest = np.argmin(np.sum((self._centres - self._point(found)) ** 2, axis=1))
        self._others.get(found.topology.states, self._usual[nearest]).add(found)

    def means(self) -> list[Mean]:
        return [mean for sums in (*self._usual, *self._others.values()) if (mean := sums.mean(self._grid))]
