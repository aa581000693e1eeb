"""A series with a row for each value: its time, its tag, and perhaps its quality and unit."""

from __future__ import annotations

from functools import partial

import numpy as np

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import split_heading, text_of
from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.events import NOTHING, Events
from ecsim.formats.tables.layout import SheetLayout
from ecsim.formats.tables.quality import Quality
from ecsim.formats.tables.sheet import Sheet
from ecsim.models.arrays import Ints, Mask
from ecsim.models.errors import Diagnostic, InputError
from ecsim.netlist import limits
from ecsim.netlist.syntax.units import BadValue

MOST_TAGS = 2_000_000


class Long:
    def __init__(self, sheet: Sheet, layout: SheetLayout, validator: ChannelValidator) -> None:
        self._sheet, self._roles, self._time, self._validator = sheet, layout.roles, layout.times[0], validator
        self._unit = split_heading(sheet.headings[layout.roles["value"]])[1]
        self._channels: dict[object, int] = {}
        self._errors: list[Diagnostic] = []

    def gather(self, events: Events) -> None:
        sheet, roles, validator = self._sheet, self._roles, self._validator
        small = not (self._unit or "unit" in roles or any(validator.circuit.readings.tags))
        comma = sheet.has_decimal_comma([roles["value"]], small)
        quality = Quality(sheet, [roles["quality"]] if "quality" in roles else [])
        validator.remarks += [quality.note] if quality.note else []
        for block in sheet.blocks():
            channels = self._find(block)
            if block.widths is not None:
                least = 1 + max(self._time.place, roles["tag"], roles["value"])
                broken = (channels >= 0) & ((block.widths < least) | (block.widths > len(sheet.headings)))
                validator.lose(channels[broken], "in a row that cannot be read")
                channels[broken] = -1
            if len(block := block.only(channels >= 0)) and not self._errors:
                channels = channels[channels >= 0]
                good: Mask = quality.good(block.columns[roles["quality"]]) if "quality" in roles else True
                codes = events.timeline.codes(self._time.texts(block), sheet, block.lines, self._time.place)
                values, lost = validator.admit(channels, block.columns[roles["value"]], comma, good, codes)
                events.add(codes, np.where(np.isnan(values) & ~lost, NOTHING, channels), values)
        if self._errors:
            raise InputError(self._errors)

    def _find(self, block: Block) -> Ints:
        """Each row's channel, or -1."""
        roles, known = self._roles, self._channels
        tags = block.columns[roles["tag"]]
        keys = tags.tolist() if tags.dtype == object else block.texts(roles["tag"])
        if "unit" in roles:
            keys = list(zip(keys, block.texts(roles["unit"])))
        if not known.keys() >= set(keys):
            for key, line in zip(keys, block.lines.tolist()):
                if key not in known:
                    known[key] = self._open(line, *(key if "unit" in roles else (key, "")))
            if len(known) > MOST_TAGS:
                raise self._sheet.refusal(line, roles["tag"], f"there are more tags than the limit of {MOST_TAGS:,}")
        return np.fromiter(map(known.__getitem__, keys), np.int32, len(keys))

    def _open(self, line: int, cell: object, unit: str) -> int:
        validator, fault = self._validator, partial(self._sheet.fault, line, self._roles["tag"])
        tag = text_of(cell)
        name, own = split_heading(tag) if validator.tag_map.knows(split_heading(tag)[0]) else (tag, "")
        if validator.tag_map.knows(tag):
            name, own = tag, ""
        try:
            return validator.channel(name, own or unit or self._unit, fault) if name else -1
        except BadValue as error:
            if len(self._errors) < limits.ERRORS:
                self._errors.append(fault(f"{name}: {error.message}", error.hint))
            return -1
