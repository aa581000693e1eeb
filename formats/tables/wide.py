"""A series with a row for each time and a column for each reading."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import SUMMARY, read_numbers, split_heading, text_of
from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.events import NOTHING, Events, Snapshots
from ecsim.formats.tables.layout import SheetLayout
from ecsim.formats.tables.quality import Quality
from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.times import read_time
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist import limits
from ecsim.netlist.syntax.units import BadValue


class Wide:
    def __init__(self, sheet: Sheet, layout: SheetLayout, validator: ChannelValidator) -> None:
        self._sheet, self._layout, self._validator = sheet, layout, validator
        self._places = np.array(list(layout.names), int)
        self.channels = self._open_channels()
        self._comma = sheet.has_decimal_comma(list(layout.names), small=not validator.has_units)
        flags = sorted(set(layout.quality.values()))
        self._quality = Quality(sheet, flags)
        if flags:
            columns = name_some(dict.fromkeys(text_of(sheet.headings[place]) for place in flags), 3)
            validator.remarks.append(f"Quality flags are read from {columns}. {self._quality.note}".strip())
        assert sheet.first
        labels = layout.times[0].texts(sheet.first)[:50]
        self._timed = bool(read_time(labels[0]).form) or 2 * sum(read_time(t).form > 0 for t in labels) > len(labels)
        self._numbered = bool(re.search("[0-9]", labels[0]))
        self._footers: list[str] = []

    def _open_channels(self) -> Ints:
        sheet, validator, channels = self._sheet, self._validator, []
        errors: list[Diagnostic] = []
        for place, name in self._layout.names.items():
            heading, fault = text_of(sheet.headings[place]), partial(sheet.fault, sheet.line, place)
            try:
                channels.append(validator.channel(name, "" if heading == name else split_heading(heading)[1], fault))
            except BadValue as error:
                if len(errors) < limits.ERRORS:
                    errors.append(fault(f"{name}: {error.message}", error.hint))
        if errors:
            raise InputError(errors)
        slots = 2 * validator.slots[channels] + [validator.targets[channel].part < 0 for channel in channels]
        for k in np.setdiff1d(np.arange(len(slots)), np.unique(slots, return_index=True)[1]).tolist():
            place = int(self._places[k])
            raise sheet.refusal(sheet.line, place, f"{self._layout.names[place]} already has a column")
        return np.array(channels)

    def _data(self, block: Block) -> Block:
        """Without the averages, totals and remarks that a report has below its rows."""
        labels = self._layout.times[0].texts(block)
        kept = np.array([read_time(label).form > 0 for label in labels])
        if kept.all():
            return block
        values, _ = read_numbers(block.only(~kept).take(self._places), self._comma)
        for row, blank in zip(np.flatnonzero(~kept).tolist(), map(np.all, np.isnan(values))):
            if not (label := labels[row]):
                kept[row] = not blank
            elif self._timed:
                kept[row] = not (blank or SUMMARY.match(label)) and bool(re.search("[0-9]", label))
            else:  # the rows have names, which may well be `min` and `max`
                kept[row] = not (self._numbered and label.isalpha() and SUMMARY.match(label))
            if label and not kept[row]:
                self._footers.append(f"{label[:40]} (row {block.lines[row]})")
        return block.only(kept)

    def _faults(self, block: Block, labels: list[str]) -> list[str]:
        """A row with too few cells may end inside a number, and in one with too many the cells have moved."""
        layout, width = self._layout, len(self._sheet.headings)
        faults = ["" if label or len(layout.times) > 1 else "the row has no time" for label in labels]
        if block.widths is not None:
            least = 1 + max(*layout.names, layout.times[0].place) if len(layout.times) == 1 else 0
            for row in np.flatnonzero((block.widths < least) | (block.widths > width)).tolist():
                faults[row] = f"the row has {block.widths[row]} cells, not {width}"
        return [fault and f"line {line}: {fault}" for line, fault in zip(block.lines.tolist(), faults)]

    def _admit(self, block: Block) -> tuple[Floats, Mask]:
        good: Mask = True
        if owners := self._layout.quality:
            flags, which = np.unique([owners.get(place, -1) for place in self._layout.names], return_inverse=True)
            good = (self._quality.good(block.take(flags)) | (flags < 0))[:, which]
        return self._validator.admit(self.channels, block.values(self._places, self._comma), self._comma, good)

    def _read(self) -> Iterator[tuple[Block, Snapshots, Mask]]:
        for block in filter(len, map(self._data, self._sheet.blocks())):
            labels = self._layout.times[0].texts(block)
            faults = self._faults(block, labels)
            whole = np.array(faults, object) == ""
            values, lost = self._admit(block.only(whole))
            if not whole.all():
                rows = np.where(whole, np.cumsum(whole) - 1, -1)
                values = np.vstack([values, np.full(len(self._places), np.nan)])[rows]
                lost = np.vstack([lost, np.ones(len(self._places), bool)])[rows]
            yield block, Snapshots(labels, values, faults), lost
        if self._footers:
            self._validator.remarks.append(f"Not snapshots, since they have no time: {name_some(self._footers, 5)}.")

    def snapshots(self) -> Iterator[Snapshots]:
        """In the order of the file."""
        return (snapshots for _, snapshots, _ in self._read())

    def gather(self, events: Events) -> None:
        times = self._layout.times
        owner = (np.searchsorted([column.place for column in times], self._places) - 1).clip(0)
        for block, (_, values, faults), lost in self._read():
            broken = np.array(faults, object) != ""
            self._validator.lose(np.tile(self.channels, broken.sum()), "in a row that cannot be read")
            for k, column in enumerate(times):
                codes = events.timeline.codes(column.texts(block), self._sheet, block.lines, column.place)
                rows, places = np.nonzero((lost | ~np.isnan(values)) & (owner == k) & ~broken[:, None])
                events.add(codes[rows], self.channels[places], values[rows, places])
                events.add(codes, np.full(len(codes), NOTHING), np.full(len(codes), np.nan))
