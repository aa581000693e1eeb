"""Turns the phasors of single phases into those of a balanced grid: the positive sequence, or else phase A's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ecsim.formats.c37118.configuration import PHASE_A, Phasor
from ecsim.formats.c37118.data import FrameLayout
from ecsim.models.arrays import Complexes, Floats, Ints

_LETTERS = ("abc", "rst", "ryb", "uvw", "123")
_LAG = 120.0 * np.arange(3)  # degrees, of each phase behind the first
# The most that a phase may differ from the positive sequence, as a share of it.
_EVEN_VOLTAGE, _EVEN_CURRENT = 0.1, 0.5
_LOST_CURRENT = 0.02  # of the largest of its set


class PhaseSets:
    """Of the sets that have one of the `used` columns. `columns` has the magnitudes of phases A, B and C in each row.

    Names only suggest a set, since IA, IB and IC may be three lines. It is known from CFG-3, or from the first frame in
    which its phasors stand about 120° apart. After `balanced`, the sets that were `whole` in that frame are marked, and
    those that were `broken`. `lone` are the magnitudes that CFG-3 calls phase B or C, and that are in no set.
    """

    def __init__(self, layout: FrameLayout, used: Ints) -> None:
        sets, first = list[list[int]](), 0
        for station in layout.configuration.stations:
            sets += ([first + k for k in found] for found in _sets(station.phasors))
            first += len(station.phasors)
        wanted = np.isin(layout.magnitudes, used) | np.isin(layout.magnitudes + 1, used)
        members = np.array(sets, int).reshape(-1, 3)
        members = members[wanted[members].any(axis=1)]
        phase = np.array([(phasor.component or 0) - PHASE_A for phasor in layout.phasors], int)
        lone = wanted & np.isin(phase, (1, 2)) & ~np.isin(np.arange(len(phase)), members)
        self.columns, self.lone = layout.magnitudes[members], layout.magnitudes[lone]
        self._lone_lags = _LAG[phase[lone]]
        self._stations = layout.station[self.columns[:, 0]], layout.station[self.lone]
        self._is_current = np.array([layout.phasors[k].is_current for k in members[:, 0]], bool)
        self._known = (phase[members] == np.arange(3)).all(axis=1)
        self.backwards = np.zeros(len(members), bool)  # whether it last turned A, C, B
        self.whole = self.broken = np.zeros(len(members), bool)

    def balanced(self, values: Floats) -> Floats:
        """With the positive sequence in place of each phase of a set that is whole. Any other phase that is known for
        one stands by itself, turned to phase A."""
        if not (len(self.columns) or len(self.lone)):
            return values
        magnitudes, angles = values[self.columns], values[self.columns + 1]
        limit = np.where(self._is_current, _EVEN_CURRENT, _EVEN_VOLTAGE)
        forwards, backwards = (_spread(magnitudes * np.exp(1j * np.radians(angles + turn))) for turn in (_LAG, -_LAG))
        even = np.fmin(forwards, backwards) < limit
        self._known |= even
        self.backwards = np.where(even, backwards < forwards, self.backwards)
        angles = angles + np.where(self.backwards[:, None], -_LAG, _LAG)
        untimed = np.isnan(angles).all(axis=1)
        phases = magnitudes * np.exp(1j * np.radians(np.where(untimed[:, None], 0.0, angles)))
        # Loads may well be uneven, so a set of currents is whole unless one is lost, or they turn the other way.
        flowing = (magnitudes.min(axis=1) >= _LOST_CURRENT * magnitudes.max(axis=1)) & ~(_spread(phases) > 2)
        self.whole = self._known & np.where(
            self._is_current, flowing & np.isfinite(phases).all(axis=1), _spread(phases) < limit
        )
        self.broken = self._known & ~self.whole & (magnitudes > 0).any(axis=1)
        positive, values = phases.mean(axis=1, keepdims=True), values.copy()
        values[self.columns[self._known] + 1] = angles[self._known]
        values[self.columns[self.whole]] = np.abs(positive[self.whole])
        values[self.columns[self.whole & ~untimed] + 1] = np.angle(positive[self.whole & ~untimed], deg=True)
        of_sets, of_lone = self._stations
        values[self.lone + 1] += np.where(np.isin(of_lone, of_sets[self.backwards]), -1, 1) * self._lone_lags
        turned = np.append(self.columns[self.broken], self.lone) + 1
        values[turned] = (values[turned] + 180) % 360 - 180
        return values


def _spread(phases: Complexes) -> Floats:
    """How far the furthest of each three is from their mean, as a share of that."""
    mean = phases.mean(axis=1, keepdims=True)
    return np.abs(phases - mean).max(axis=1) / (np.abs(mean[:, 0]) + 1e-150) + (mean[:, 0] == 0)


def _sets(phasors: Sequence[Phasor]) -> list[list[int]]:
    """Currents are taken to be lettered as the voltages are, or else A, B and C."""
    voltages = {letters: list(_lettered(phasors, letters, False)) for letters in _LETTERS}
    found = [three for sets in voltages.values() for three in sets]
    for letters in (letters for letters in _LETTERS if voltages[letters] or letters == _LETTERS[0]):
        found += _lettered(phasors, letters, True)
    for k in range(len(phasors) - 2):
        if [phasor.component for phasor in phasors[k : k + 3]] == [PHASE_A, PHASE_A + 1, PHASE_A + 2]:
            found += [[k, k + 1, k + 2]] * (len({phasor.is_current for phasor in phasors[k : k + 3]}) == 1)
    sets, taken = [], set[int]()
    for three in found:
        if taken.isdisjoint(three):
            sets.append(three)
            taken.update(three)
    return sets


def _lettered(phasors: Sequence[Phasor], letters: str, currents: bool) -> Iterator[list[int]]:
    """The phasors whose names differ only in these letters, at one place."""
    places = {phasor.name.lower(): k for k, phasor in enumerate(phasors) if phasor.is_current == currents}
    for name in places:
        for at in (at for at in reversed(range(len(name))) if name[at] == letters[0]):
            three = [name[:at] + letter + name[at + 1 :] for letter in letters]
            if all(each in places for each in three):
                yield [places[each] for each in three]
