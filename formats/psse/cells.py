"""Reads and changes single fields of a RAW file's records, by name."""

from __future__ import annotations

import math

from ecsim.formats.patching import Edit, digits, patched
from ecsim.formats.psse.layout import record_layouts
from ecsim.formats.psse.raw import CELL, Original
from ecsim.formats.psse.records import numbers
from ecsim.models.errors import InputError
from ecsim.netlist.syntax.source import line_starts

_SAME = 1e-11  # the share by which a new value must differ to be written
_DEFAULTS = {"qt": 9999.0, "qb": -9999.0, "shmx": 9999.0, "ang1": 0.0, "ang2": 0.0, "ang3": 0.0}
_DEFAULTS |= {"maxq1": 9999.0, "maxq2": 9999.0, "minq1": -9999.0, "minq2": -9999.0}


class _Line:
    """`spans` are the places of its cells in the text, and `new` has what some of them become."""

    def __init__(self, text: str, start: int) -> None:
        end = text.find("\n", start)
        line = text[start : end if end >= 0 else None].rstrip()
        cells = [match for match in CELL.finditer(line) if not match[1].startswith("/")]
        self.cells = [match[1] for match in cells]
        self.spans = [(start + match.start(1), start + match.end(1)) for match in cells]
        self.new: dict[int, str] = {}

    def edits(self) -> list[Edit]:
        """A field past the end of the line comes after blank ones, which keep their defaults."""
        count, end = len(self.cells), self.spans[-1][1]
        found = [(*self.spans[place], text) for place, text in self.new.items() if place < count]
        further = "".join("," + self.new.get(place, "") for place in range(count, max(self.new, default=0) + 1))
        return found + [(end, end, further)] * bool(further)


class Record:
    def __init__(self, lines: list[_Line], places: dict[str, tuple[int, int]]) -> None:
        self._lines, self._places = lines, places

    def get(self, key: str, default: float = 0.0) -> float:
        line, place = self._places.get(key, (0, -1))
        own = self._lines[line]
        cell = own.new.get(place) or (own.cells[place] if 0 <= place < len(own.cells) else "")
        return float(numbers([cell])[0]) if cell else default

    def set(self, **fields: float) -> None:
        for key, value in fields.items():
            if not math.isclose(value, self.get(key, _DEFAULTS.get(key, math.nan)), rel_tol=_SAME):
                line, place = self._places[key]
                self._lines[line].new[place] = digits(value)


class Cells:
    """`cells[kind, row]` is a record."""

    def __init__(self, original: Original) -> None:
        self.original, self._layouts = original, record_layouts(original.revision)
        self._places = {
            kind: {key: (line, place) for line, keys in enumerate(lines) for place, key in enumerate(keys)}
            for kind, lines in self._layouts.items()
        }
        self._starts = line_starts(original.text)
        self._lines: dict[int, _Line] = {}
        self._loads: list[str] = []

    def __getitem__(self, place: tuple[str, int]) -> Record:
        numbers = self.original.lines[place[0]][place[1]]
        for number in numbers:
            if number not in self._lines:
                self._lines[number] = _Line(self.original.text, self._starts[number - 1])
        return Record([self._lines[number] for number in numbers], self._places[place[0]])

    def add_load(self, bus: int, name: str, powers: dict[str, float]) -> None:
        """In the area, the zone and the ownership of its bus."""
        own = self["bus", bus]
        fields = {"ibus": own.get("ibus"), "stat": 1, "scale": 1} | powers
        fields |= {key: own.get(key, 1) for key in ("area", "zone", "owner")}
        keys = self._layouts["load"][0][: 12 if self.original.revision < 32 else 13]
        self._loads.append(", ".join(f"'{name}'" if key == "loadid" else digits(fields[key]) for key in keys) + "\n")

    def data(self) -> bytes:
        edits = [edit for line in self._lines.values() for edit in line.edits()]
        if self._loads:
            if not self.original.after_loads:
                raise InputError.of("the RAW file has no section for the loads that the circuit adds")
            at = self._starts[self.original.after_loads - 1]
            edits.append((at, at, "".join(self._loads)))
        return patched(self.original.data, self.original.text, edits)
