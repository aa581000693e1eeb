"""Values that come one at a time and in any order, sorted and aligned into snapshots."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.energies import Energies
from ecsim.formats.tables.timeline import Timeline, unfold
from ecsim.formats.tables.times import DAY, SECOND, Form, Stamp, write_time
from ecsim.models.arrays import Floats, Ints
from ecsim.models.errors import InputError
from ecsim.netlist.options import Options

MOST_SNAPSHOTS = 10_000_000  # that `every` may make
NOTHING = -1  # the channel of an event that only marks a time
_UNIX_TIME = 1e8 * SECOND  # plain numbers above this are no count of rows
_PIECE = 2**19  # events, or cells of snapshots, that are worked on at once


class Snapshots(NamedTuple):
    """A row of `values` for each time. `faults` says why a row could not be read, if it could not."""

    times: list[str]
    values: Floats
    faults: list[str]


class Events:
    """A snapshot takes each reading's latest value, unless that is too old. States and tap positions do not age.

    An event takes 16 bytes while they are gathered, and about 45 while they are sorted.
    """

    def __init__(self, validator: ChannelValidator, options: Options) -> None:
        self.timeline = Timeline(keeps_texts=options.every is None)
        self._validator, self._options = validator, options
        self._gathered: tuple[array[Any], ...] = array("i"), array("i"), array("d")

    def add(self, codes: Ints, channels: Ints, values: Floats) -> None:
        """A value of NaN ends the use of the one before."""
        for store, column in zip(self._gathered, (codes, channels, values)):
            store.frombytes(column.astype(store.typecode).tobytes())

    def __len__(self) -> int:
        return len(self._gathered[0])

    def align(self) -> None:
        """Sets `slots`, which the columns of the snapshots fill, and `grid`, which holds their times. Energies become
        powers, and `intervals` has their seconds by slot."""
        validator, options = self._validator, self._options
        self._codes, self._channels, self._values = (np.frombuffer(store, store.typecode) for store in self._gathered)
        self._gathered = array("i"), array("i"), array("d")
        timed = self.timeline.settle(options.dates, options.every is not None or bool(options.max_age))[self._codes]
        if not timed.all():
            validator.lose(self._channels[~timed & (self._channels >= 0)], "in a row whose time cannot be read")
            self._codes, self._channels, self._values = self._codes[timed], self._channels[timed], self._values[timed]
        if not len(self._codes):
            raise InputError.of("no row of the series has a time")
        self._times = self.timeline.instant[self._codes]
        for start in unfold(self._times, self._channels, self._values) if self.timeline.form is Form.DATE else ():
            hour = write_time(Stamp(Form.DATE, start))
            validator.remarks.append(f"The hour from {hour} comes twice, which is taken for the end of summer time.")
        order = np.argsort(self._times, kind="stable")
        for name in ("_times", "_codes", "_channels", "_values"):
            setattr(self, name, getattr(self, name)[order])
        del order
        self.slots, columns = np.unique(validator.slots, return_inverse=True)
        self._column_of = np.append(columns, NOTHING)
        energies = Energies(validator, self._times, self._channels, self._values)
        if any(target.is_pending for target in validator.targets):
            energies.convert(self._labels, self.timeline.form is not Form.NUMBER or self._times[0] > _UNIX_TIME)
        self.intervals = energies.intervals
        self._reconcile()
        self._ages = np.where(validator.tag_map.is_control(self.slots), np.iinfo(np.int64).max, self._oldest())
        self.grid = self._grid()
        self._latest, self._passed = np.full(len(self.slots) + 1, -1), 0

    def _oldest(self) -> int:
        every, max_age = self._options.every, self._options.max_age
        return round(max_age * SECOND) if max_age is not None else round(every * SECOND) - 1 if every else 0

    def _reconcile(self) -> None:
        """Two values for one reading at one time count once if they agree, and not at all if they differ."""
        cuts = np.unique(np.searchsorted(self._times, self._times[::_PIECE]))
        for start, stop in pairwise([*cuts.tolist(), len(self._times)]):
            times, columns = self._times[start:stop], self._column_of[self._channels[start:stop]]
            keys = np.cumsum(np.diff(times, prepend=0) != 0) * (len(self.slots) + 1) + columns
            order = np.argsort(keys, kind="stable")
            firsts = np.flatnonzero(np.diff(keys[order], prepend=-2))
            if len(firsts) < len(order):
                order += start
                low, high = (extreme.reduceat(self._values[order], firsts) for extreme in (np.fmin, np.fmax))
                self._values[order] = np.where(low < high, np.nan, low).repeat(np.diff(firsts, append=len(order)))
                self._validator.lose(self._channels[order[firsts[low < high]]], "given twice at one time, differently")
        is_control = np.append(self._validator.tag_map.is_control(self._validator.slots), False)
        self._channels[is_control[self._channels] & np.isnan(self._values)] = NOTHING

    def _grid(self) -> Ints:
        times, every = self._times, self._options.every
        if every is None:
            grid = times[np.append(True, times[1:] != times[:-1])]
            if not self._options.max_age and 2 * len(times) < len(grid) * len(self.slots):
                self._validator.remarks.append(
                    "Most times have only a few of the values. If values come at their own times, "
                    "the options every and max_age align them."
                )
            return grid
        if self.timeline.form is Form.NUMBER:
            unix = "Unix time, or " if times[0] > _UNIX_TIME else ""
            self._validator.remarks.append(f"The times are plain numbers, which are taken as {unix}seconds.")
        step, first, last = round(every * SECOND), int(times[0]), int(times[-1])
        midnight = 0 if self.timeline.form is Form.NUMBER else first - int(self.timeline.wall[self._codes[0]]) % DAY
        start, stop = (time + (midnight - time) % step for time in (first, last))
        if stop - last > self._oldest() and stop > start:
            stop -= step
        if (count := (stop - start) // step + 1) > MOST_SNAPSHOTS:
            span = " to ".join(self._labels(times[[0, -1]]))
            message = f"every={every:g}s makes {count:,} snapshots from {span}; the limit is {MOST_SNAPSHOTS:,}"
            raise InputError.of(message)
        return start + step * np.arange(count)

    def _labels(self, grid: Ints) -> list[str]:
        if self._options.every is None:
            return [self.timeline.texts[code] for code in self._codes[np.searchsorted(self._times, grid)].tolist()]
        latest = np.searchsorted(self._times, grid, "right") - 1
        offsets = self.timeline.wall[self._codes[latest]] - self._times[latest]
        return list(map(self.timeline.written, grid.tolist(), offsets.tolist()))

    def at(self, instant: int) -> Floats:
        """The snapshot at any one time. It is quick when the times that are asked for go forward."""
        end = int(np.searchsorted(self._times, instant, "right"))
        if end < self._passed:
            self._latest[:], self._passed = -1, 0
        events, self._passed = np.arange(self._passed, end), end
        np.maximum.at(self._latest, self._column_of[self._channels[events]], events)
        return self._fresh(self._latest[:-1], instant)

    def _fresh(self, events: Ints, now: Ints | int) -> Floats:
        return np.where((events >= 0) & (now - self._times[events] <= self._ages), self._values[events], np.nan)

    def snapshots(self) -> Iterator[Snapshots]:
        width, done = len(self.slots), 0
        latest, rows = np.full((1, width + 1), -1), 1 + _PIECE // (width + 100)
        for first in range(0, len(self.grid), rows):
            grid = self.grid[first : first + rows]
            latest = np.vstack([latest[-1], np.full((len(grid) - 1, width + 1), -1)])  # the last column is NOTHING's
            end = int(np.searchsorted(self._times, grid[-1], "right"))
            for start in range(done, end, _PIECE):
                events = np.arange(start, min(start + _PIECE, end))
                at = np.searchsorted(grid, self._times[events]), self._column_of[self._channels[events]]
                np.maximum.at(latest, at, events)
            latest, done = np.maximum.accumulate(latest), end
            yield Snapshots(self._labels(grid), self._fresh(latest[:, :width], grid[:, None]), [""] * len(grid))
