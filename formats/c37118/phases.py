"""Finds the three-phase sets among a station's phasors, and takes their positive sequence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ecsim.formats.c37118.configuration import PHASE_A, Phasor
from ecsim.formats.c37118.data import FrameLayout
from ecsim.models.arrays import Floats

_LETTERS = ("abc", "rst", "ryb", "uvw", "123")
_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))
_UNBALANCE = 0.5  # the most that a phase may differ from the positive sequence, as a share of it, to show a set


class PhaseSets:
    """`columns` has the magnitudes of phases A, B and C in each row.

    Names only suggest a set, since IA, IB and IC may be three lines. It is `confirmed` by CFG-3, or by the first frame
    in which its phasors stand about 120° apart.
    """

    def __init__(self, layout: FrameLayout) -> None:
        sets, first = list[list[int]](), 0
        for station in layout.configuration.stations:
            sets += ([first + k for k in found] for found in _sets(station.phasors))
            first += len(station.phasors)
        self.columns = layout.magnitudes[np.array(sets, int).reshape(-1, 3)]
        stated = ([layout.phasors[k].component for k in found] == [PHASE_A, PHASE_A + 1, PHASE_A + 2] for found in sets)
        self.confirmed = np.fromiter(stated, bool)

    def balanced(self, values: Floats) -> Floats:
        """With the positive sequence in place of each phase. It is missing if any of them is."""
        if not len(self.columns):
            return values
        magnitudes, angles = values[self.columns], values[self.columns + 1]
        phases = magnitudes * np.exp(1j * np.radians(angles)) * _TURNS
        positive = phases.mean(axis=1, keepdims=True)
        self.confirmed |= (np.abs(phases - positive) < _UNBALANCE * np.abs(positive)).all(axis=1)
        size = np.where(np.isnan(positive), magnitudes.mean(axis=1, keepdims=True), np.abs(positive))  # with no clock
        values, chosen = values.copy(), self.columns[self.confirmed]
        values[chosen], values[chosen + 1] = size[self.confirmed], np.angle(positive[self.confirmed], deg=True)
        return values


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
