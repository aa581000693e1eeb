"""A recorded series as blocks of snapshots, whatever its files and their layout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ecsim.formats.tables.cells import split_heading, text_of
from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.events import Events, Snapshots
from ecsim.formats.tables.layout import SheetLayout, find_layout, is_heading
from ecsim.formats.tables.long import Long
from ecsim.formats.tables.opening import open_sheet
from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.wide import Wide
from ecsim.models.arrays import Floats
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.energies import HOUR
from ecsim.netlist.options import Options

MOST_ROWS = 50_000_000


class Recording:
    """The columns of the snapshots fill `slots` (see `TagMap`). There are about `size` snapshots.

    One wide sheet is streamed, in its own order, unless it is to be aligned or has energies. Anything else is
    sorted in memory, in `events`.
    """

    def __init__(self, circuit: Circuit, sources: Sequence[Any], options: Options) -> None:
        self.validator = validator = ChannelValidator(circuit, options.interval)
        self.events: Events | None = None
        self.sheets = [open_sheet(source, partial(is_heading, validator.tag_map), MOST_ROWS) for source in sources]
        layouts = [self._layout(sheet) for sheet in self.sheets]
        (sheet, *more), (self._time, *own_times) = self.sheets, layouts[0].times
        self.time_name = text_of(sheet.headings[self._time.place]) if self._time.clock is None else ""
        self._has_own_times = not more and not own_times and self._time.clock is None
        self.indexed_by_time = self._has_own_times and self._time.place < sheet.index_columns
        plain = not (more or own_times or layouts[0].roles or options.every or options.max_age)
        wide = Wide(sheet, layouts[0], validator) if plain else None
        if wide and not any(target.is_pending for target in validator.targets):
            self.slots, self.size, blocks = validator.slots[wide.channels], sheet.size, wide.snapshots()
        else:
            self.events = events = Events(validator, options)
            for sheet, layout in zip(self.sheets, layouts):
                before = len(events)
                (wide or (Long if layout.roles else Wide)(sheet, layout, validator)).gather(events)
                if len(events) == before:
                    raise self._nothing_known(sheet, layout.roles.get("tag", 0), "tag")
            events.align()
            validator.remarks += events.timeline.remarks
            self.slots, self.size, blocks = events.slots, len(events.grid), events.snapshots()
        if not options.forecasts and (self.slots >= validator.tag_map.first_forecast).any():
            validator.remarks.append("The columns of loads and generators count only with the option forecasts.")
        # Reading the first block now finds a wrong unit before anything is written.
        if (first := next(blocks, None)) is None:
            raise sheet.refusal(sheet.line, 0, "the series has no rows")
        self._blocks = chain([first], blocks)

    def _layout(self, sheet: Sheet) -> SheetLayout:
        layout = find_layout(sheet, self.validator.tag_map)
        others = [split_heading(sheet.headings[place])[0] for place in layout.others]
        if layout.roles:
            self.validator.remarks += [f"Columns that are not read: {name_some(others)}."] if others else []
        else:
            self.validator.unknown |= dict.fromkeys(others)
            if not layout.names:
                raise self._nothing_known(sheet, next(iter(layout.others), 0), "column")
        return layout

    def _nothing_known(self, sheet: Sheet, place: int, what: str) -> InputError:
        found = f": {name_some(self.validator.unknown, 4)}" if self.validator.unknown else ""
        usual = f"name one like {self.validator.tag_map.example}, or give the tags in a table of readings"
        return sheet.refusal(
            sheet.line, place, f"no {what} names a reading{found}", " ".join(self.validator.hints()) or usual
        )

    @property
    def warnings(self) -> list[Diagnostic]:
        return [*(warning for sheet in self.sheets for warning in sheet.warnings), *self.validator.warnings]

    @property
    def intervals(self) -> Floats:
        """The seconds of each reading's energy: its own in the series, or else the usual one. NaN if there is none."""
        tag_map, own = self.validator.tag_map, {} if self.events is None else self.events.intervals
        found = np.full(tag_map.size, tag_map.interval or (np.median(list(own.values())) if own else np.nan))
        found[list(own)] = list(own.values())
        as_powers = self.slots[self.slots < tag_map.first_control]  # with a percentage for a deviation, any will do
        as_powers = as_powers[np.isnan(found[as_powers]) & (tag_map.circuit.readings.sd[as_powers] == 0)]
        found[as_powers] = HOUR
        return found[: tag_map.first_control]

    def blocks(self) -> Iterator[Snapshots]:
        """Can be gone through once. A state or a tap position that is not given stays as it last was."""
        controls = np.flatnonzero(self.validator.tag_map.is_control(self.slots))
        last = np.full(len(controls), np.nan)
        for block in self._blocks:
            given = np.vstack([last, block.values[:, controls]])
            rows = np.maximum.accumulate(np.where(np.isnan(given), 0, np.arange(len(given))[:, None]))
            block.values[:, controls] = held = np.take_along_axis(given, rows, axis=0)[1:]
            last = held[-1]
            yield block

    def typed(self, times: list[str]) -> Any:
        """The snapshots' times in the type that their Parquet file or DataFrame has."""
        return self.sheets[0].originals(self._time.place, times) if self._has_own_times else times
