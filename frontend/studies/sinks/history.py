"""Gathers a `History`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.results.history import OF_BRANCHES, OF_BUSES, OF_READINGS, FrameTime, History

_VALUES = 2_000_000  # of all frames together
_FEWEST_FRAMES, _MOST_FRAMES, _MOST_READINGS = 8, 1400, 50_000


class Frames:
    """When they are all used, each two become one."""

    def __init__(self, circuit: Circuit) -> None:
        sizes = dict.fromkeys(OF_BUSES, len(circuit.buses)) | dict.fromkeys(OF_BRANCHES, len(circuit.branches))
        if len(circuit.readings) <= _MOST_READINGS:
            sizes |= dict.fromkeys(OF_READINGS, len(circuit.readings))
        self._most = 2 * int(np.clip(_VALUES // sum(sizes.values()), _FEWEST_FRAMES, _MOST_FRAMES) // 2)
        self._low, self._high = ({key: np.empty((self._most, n), np.float32) for key, n in sizes.items()} for _ in "lh")
        self._times: list[FrameTime] = []
        self._stretch, self._count = 1, 0

    def add(self, times: Sequence[FrameTime], low: Mapping[str, Floats], high: Mapping[str, Floats]) -> None:
        """Some snapshots, with a row for each."""
        while self._count + len(times) > self._most * self._stretch:
            self._halve()
        frames = (self._count + np.arange(len(times))) // self._stretch
        starts, is_begun = np.flatnonzero(np.diff(frames, prepend=-1)), self._count % self._stretch > 0
        for kept, new, function in ((self._low, low, np.fmin), (self._high, high, np.fmax)):
            for key, column in kept.items():
                rows = new[key]
                if self._stretch > 1:
                    rows = np.array([function.reduce(part) for part in np.split(rows, starts[1:])])
                    rows[0] = function(rows[0], column[frames[0]]) if is_begun else rows[0]
                column[frames[starts]] = rows
        for frame, time in zip(frames.tolist(), times):
            self._times.append(_merged(self._times.pop(), time) if frame < len(self._times) else time)
        self._count += len(times)

    def _halve(self) -> None:
        pairs, odd = divmod(len(self._times), 2)
        for kept, function in ((self._low, np.fmin), (self._high, np.fmax)):
            for column in kept.values():
                column[:pairs] = function(column[: 2 * pairs : 2], column[1 : 2 * pairs : 2])
                column[pairs : pairs + odd] = column[2 * pairs : 2 * pairs + odd]
        self._times = [*map(_merged, self._times[::2], self._times[1::2]), *self._times[2 * pairs :]]
        self._stretch *= 2

    def history(self) -> History:
        low, high = ({key: each[: len(self._times)] for key, each in part.items()} for part in (self._low, self._high))
        return History(list(self._times), self._stretch, low, high)


def _merged(one: FrameTime, other: FrameTime) -> FrameTime:
    if not (other.suspects or other.errors):
        return one
    return replace(one, suspects=one.suspects | other.suspects, errors=one.errors | other.errors)
