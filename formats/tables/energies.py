"""Turns a series' energies into powers: those of intervals, counters, and pairs of import and export."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.times import SECOND
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import InputError
from ecsim.netlist.energies import HOUR, NEEDS_INTERVAL

_GAP = 1.5  # spacings between two states of a counter, past which their difference is not one interval's
_NEAR_THE_TOP, _LARGEST_STEP = 0.9, 5.0  # a roll-over comes from this share of a power of ten, by so many usual steps
_MOST_WARNINGS = 5


def spacing(times: Ints) -> float:
    """The usual seconds between these sorted times, whatever gaps they have, or NaN if there is only one."""
    steps = np.diff(np.unique(times))
    return float(np.median(steps[steps <= _GAP * np.quantile(steps, 0.1)])) / SECOND if len(steps) else np.nan


class Energies:
    """Works on events that are sorted by time, in place. `intervals` then has the seconds of each slot's energies."""

    def __init__(self, validator: ChannelValidator, times: Ints, channels: Ints, values: Floats) -> None:
        self._validator, self._times, self._channels, self._values = validator, times, channels, values
        self.intervals: dict[int, float] = {}
        self._warned = 0

    def convert(self, labels: Callable[[Ints], list[str]], timed: bool) -> None:
        """`labels` gives times as they were written, and `timed` says whether their differences are seconds."""
        targets = self._validator.targets
        chosen = [channel for channel, target in enumerate(targets) if target.is_pending]
        events = np.flatnonzero(np.isin(self._channels, chosen))
        events = events[np.argsort(self._channels[events], kind="stable")]
        own = dict(zip(chosen, np.split(events, np.searchsorted(self._channels[events], chosen[1:]))))
        for channel, events in own.items():
            if not targets[channel].is_energy:
                continue
            if timed and np.isnan(step := spacing(self._times[events])):
                step = spacing(self._times)
            seconds = self._validator.tag_map.interval or (step if timed else np.nan)
            if np.isnan(seconds):
                message = (
                    f"{self._validator.names[channel]} is an energy, and the series' times do not give its interval"
                )
                raise InputError([self._validator.faults[channel](message, NEEDS_INTERVAL, "error")])
            self.intervals[targets[channel].slot] = seconds
            if targets[channel].register:
                self._count(channel, events, seconds if timed else np.nan, labels)
            self._values[events] *= HOUR / seconds
        exports = {targets[channel].slot: events for channel, events in own.items() if targets[channel].part < 0}
        for channel in (channel for channel in own if targets[channel].part > 0):
            self._net(channel, own[channel], exports.get(targets[channel].slot, own[channel][:0]))
        self._channels[np.concatenate([np.zeros(0, int), *exports.values()])] = -1

    def _count(self, channel: int, events: Ints, seconds: float, labels: Callable[[Ints], list[str]]) -> None:
        """Makes a counter's states the energies of so many seconds. After a gap or a step back there is none."""
        factor = self._validator.targets[channel].factor
        read = events[~np.isnan(self._values[events])]
        times, first, which = np.unique(self._times[read], return_index=True, return_inverse=True)
        states = self._values[read[first]] / factor
        steps, backwards = _steps(states)
        spans = np.diff(times) / SECOND / seconds if seconds > 0 else np.ones(len(steps))
        gaps = spans > _GAP
        self._values[read] = np.append(np.nan, np.where(gaps, np.nan, factor * steps / spans))[which]
        self._validator.lose(np.full(gaps.sum(), channel), "a counter's first state after a gap")
        self._validator.lose(np.full(np.count_nonzero(np.isnan(steps) & ~gaps), channel), "where a counter steps back")
        if backwards.any() and self._warned < _MOST_WARNINGS:
            self._warned, at = self._warned + 1, int(np.argmax(backwards))
            message = f"the counter {self._validator.names[channel]} runs backwards at {labels(times[[at + 1]])[0]}, "
            message += f"from {states[at]:.10g} to {states[at + 1]:.10g}, so that interval has no value"
            hint = "a reset needs no mend; a meter that counts both ways needs a row each for import and export"
            self._validator.warnings.append(self._validator.faults[channel](message, hint, "warning"))

    def _net(self, channel: int, imports: Ints, exports: Ints) -> None:
        """The export, whose factor is negative, is added to the import of the same time. Either alone is no value."""
        found = np.append(exports, -1)[np.searchsorted(self._times[exports], self._times[imports])]
        other = np.where((found >= 0) & (self._times[found] == self._times[imports]), self._values[found], np.nan)
        alone = np.isnan(other) & ~np.isnan(self._values[imports])
        self._validator.lose(np.full(alone.sum(), channel), "an import with no export at its time")
        self._values[imports] += other


def _steps(states: Floats) -> tuple[Floats, Mask]:
    """A counter's differences, with roll-overs undone, and which of them go backwards. Those are NaN, and so is the
    other step to or from a single stray state."""
    steps = np.diff(states)
    top = 10 ** np.ceil(np.log10(np.maximum(states[:-1], 1.0) * (1 + 1e-12)))
    usual = np.quantile(steps[steps >= 0], 0.95) if (steps >= 0).any() else 0.0
    rolled = (steps < 0) & (states[:-1] > _NEAR_THE_TOP * top) & (steps + top <= _LARGEST_STEP * usual)
    steps = np.where(rolled, steps + top, steps)
    backwards = steps < 0
    stray = (backwards[:-1] | backwards[1:]) & (steps[:-1] + steps[1:] >= 0)
    lost = backwards.copy()
    lost[:-1] |= stray
    lost[1:] |= stray
    return np.where(lost, np.nan, steps), backwards
