"""Reads a table of readings, a row to a reading, and reports every row that cannot be placed."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.tables import unit_checks
from ecsim.formats.tables.cells import NO_VALUE, Percentage, read_number, read_unit, split_heading, text_of, word_of
from ecsim.formats.tables.opening import open_sheet
from ecsim.formats.tables.phases import Phases
from ecsim.formats.tables.places import BadCell, Places
from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.tag_map import CONTROLS, STATE_WORDS, size_of, takes_position
from ecsim.models.arrays import Floats, Ints, Texts
from ecsim.models.errors import Diagnostic, InputError, did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.switching import can_take, tap_steps
from ecsim.netlist.syntax.units import BadValue

MOST_ROWS = 1_000_000
_MOST_WARNINGS = 20
_COLUMNS = ("type", "bus", "from", "to", "branch", "circuit", "side", "value", "sigma", "unit", "tag", "scale", "phase")
_HEADINGS = {name: name for name in (*_COLUMNS, "element", "elementtype")}
_HEADINGS |= {"sd": "sigma", "stddev": "sigma", "measurementtype": "type", "units": "unit"}
_HEADINGS |= {"frombus": "from", "tobus": "to", "ckt": "circuit"}
_REMARKS = re.compile(r"|unnamed:\d+|index|id|no|nr|name|(comment|note|remark|description)s?")
_TYPES = {key: key for key in (*QUANTITIES, *CONTROLS)} | {"v": "vm", "u": "vm", "i": "im"}
_PANDAPOWER_UNITS = {"vm": "pu", "p": "MW", "q": "MVAr", "im": "kA"}
_WITH_UNIT = re.compile(r"(.*[0-9.])\s?([A-Za-z%°][A-Za-z.]{0,8})", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Rows:
    """A column each. `values` are scaled already, and like `sd` they are in `units`. NaN marks what is not given."""

    name: str
    path: Path | None
    warnings: tuple[Diagnostic, ...]
    lines: Ints
    keys: Texts
    bus: Ints
    branch: Ints
    values: Floats
    sd: Floats
    relative: Floats
    units: Texts
    tags: Texts
    scales: Floats
    legs: Texts


def read_rows(circuit: Circuit, source: Any) -> Rows:
    sheet = open_sheet(source, lambda cell: word_of(cell) in _HEADINGS, MOST_ROWS)
    sheet.take_units_row(_find_columns(sheet)[0]["type"])
    return _Reader(circuit, sheet).read()


def _find_columns(sheet: Sheet) -> tuple[dict[str, int], list[Diagnostic]]:
    words = list(map(word_of, sheet.headings))
    columns: dict[str, int] = {}
    said = []
    for place, word in enumerate(words):
        if word in _HEADINGS and columns.setdefault(name := _HEADINGS[word], place) != place:
            said.append(sheet.fault(sheet.line, place, f"there is already a column for `{name}`"))
    if "element" in columns and "elementtype" not in columns:  # only pandapower's table has both
        columns.setdefault("branch", columns.pop("element"))
    if "elementtype" in columns and "name" in words:  # its names serve as tags, if they can
        names = [name.lower() for block in sheet.blocks() for name in block.texts(words.index("name")) if name]
        if len(set(names)) == len(names):
            columns.setdefault("tag", words.index("name"))
    others = [place for place, word in enumerate(words) if word not in _HEADINGS and not _REMARKS.fullmatch(word)]
    absent = [word for word, name in _HEADINGS.items() if name not in columns]
    for place in others[:_MOST_WARNINGS]:
        # Passing over a misspelt `branch` would turn every flow into an injection.
        heading, close = text_of(sheet.headings[place]), difflib.get_close_matches(words[place][:40], absent, 1, 0.75)
        if close:
            hint = f"did you mean '{_HEADINGS[close[0]]}'? If not, give it a name less like that"
            said.append(sheet.fault(sheet.line, place, f"a table has no column '{heading}'", hint))
        else:
            hint = f"those that are read: {', '.join(_COLUMNS)}"
            said.append(sheet.fault(sheet.line, place, f"the column '{heading}' is not read", hint, "warning"))
    if "type" not in columns or not columns.keys() & {"bus", "from", "branch", "element"}:
        hint = "the header row is like type,bus,branch,value,sigma,unit; values by time go to --series"
        said = [entry for entry in said if entry.severity == "error"]
        said.append(
            sheet.fault(sheet.line, 0, f"the table has no column `{'bus' if 'type' in columns else 'type'}`", hint)
        )
    if any(entry.severity == "error" for entry in said):
        raise InputError(said)
    return columns, said


class _Reader:
    """The methods that read a row raise BadCell."""

    def __init__(self, circuit: Circuit, sheet: Sheet) -> None:
        self.circuit, self.sheet, self.places = circuit, sheet, Places(circuit)
        self.columns, self.said = _find_columns(sheet)
        self.stated = {name: split_heading(sheet.headings[place])[1] for name, place in self.columns.items()}
        numbers = [self.columns[name] for name in ("value", "sigma", "scale") if name in self.columns]
        self.comma = sheet.has_decimal_comma(numbers, "unit" not in self.columns and not self.stated.get("value"))
        self.tagged = dict.fromkeys(map(str.lower, circuit.readings.tags), "the circuit")
        self.controlled: dict[tuple[str, int], int] = {}
        self.line, self.phases = 0, Phases(circuit)

    def read(self) -> Rows:
        sheet, rows, errors = self.sheet, [], []
        for block in sheet.blocks():
            widths = [0] * len(block) if block.widths is None else block.widths.tolist()
            cells = zip(*(block.columns[place].tolist() for place in self.columns.values()))
            for self.line, width, found in zip(block.lines.tolist(), widths, cells):
                raw = dict(zip(self.columns, found))
                row = dict.fromkeys(_HEADINGS.values(), "") | {name: text_of(cell) for name, cell in raw.items()}
                if not any(row.values()) or next(iter(map(text_of, found))).startswith(("# ", "##")):
                    continue
                try:
                    if width > len(sheet.headings):
                        hint = "a number with a decimal comma needs quotes, or semicolons between the cells"
                        raise BadCell("value", "the row has more cells than the header", hint)
                    rows.append((self.line, *self._row(row, raw)))
                except BadCell as fault:
                    errors.append(self._said(fault, "error"))
                if len(errors) == limits.ERRORS:
                    raise InputError([*errors, Diagnostic(f"stopped after {limits.ERRORS} errors")])
        if errors or not rows:
            raise InputError([*sheet.warnings, *(errors or [sheet.fault(sheet.line, 0, "the table has no rows")])])
        kinds = int, object, int, int, float, float, float, object, object, float, object
        return Rows(sheet.name, sheet.path, (*sheet.warnings, *self.said), *map(np.array, zip(*rows), kinds))

    def _said(self, fault: BadCell, severity: str) -> Diagnostic:
        column = next(name for name in (fault.column, "element", "from", "type") if name in self.columns)
        heading = split_heading(self.sheet.headings[self.columns[column]])[0]
        message = f"column {heading}: {fault.message}" if column in (fault.column, "element") else fault.message
        return self.sheet.fault(self.line, self.columns[column], message, fault.hint, severity)

    def _warn(self, column: str, message: str, hint: str = "") -> None:
        if len(self.said) < _MOST_WARNINGS:
            self.said.append(self._said(BadCell(column, message, hint), "warning"))

    def _row(self, row: dict[str, str], raw: dict[str, Any]) -> tuple[Any, ...]:
        if not (key := _TYPES.get(row["type"].lower())):
            hint = did_you_mean(row["type"], _TYPES) or "the types are vm, va, p, q, im, ia, pf, state and pos"
            message = f"'{row['type']}' is not a type of reading" if row["type"] else "the row has no type"
            raise BadCell("type", message, hint)
        if row["elementtype"] and key not in CONTROLS:
            bus, branch = self.places.of_element(row["elementtype"], row["element"], row["side"])
        else:
            cells = (row[name] for name in ("bus", "from", "to", "branch", "circuit", "side"))
            bus, branch = self.places.find(key in CONTROLS, *cells)
        leg = self.phases.find(row["phase"], key, bus, branch)
        scale = self._number(raw.get("scale", ""), "scale")[0]
        if scale == 0 or math.isinf(scale) or (key == "state" and abs(scale - 1) > 0):
            raise BadCell("scale", "a state takes no scale" if key == "state" else "a scale is a number other than 0")
        scale = 1.0 if math.isnan(scale) else scale
        if key in CONTROLS:
            read = self._control(key, branch, raw.get("value", ""), scale), math.nan, math.nan, ""
        else:
            read = self._reading(key, bus, branch, leg, row, raw, scale)
        if tag := row["tag"]:
            if (user := self.tagged.get(tag.lower())) is not None:
                raise BadCell("tag", f"the tag '{tag}' is already used by {user}")
            self.tagged[tag.lower()] = f"row {self.line}"
        elif math.isnan(read[0]) and "value" in self.columns:
            self._warn("value", "the row has no value, and no tag by which a series could give one")
        return key, bus, branch, *read, tag, scale, leg

    def _number(self, cell: Any, column: str, units: bool = False) -> tuple[float, str]:
        """The number, and the unit that follows it in the same cell."""
        if isinstance(cell, Percentage) and units:
            return cell * 100, "%"
        if (number := read_number(cell, self.comma)) is not None:
            return number, ""
        if (text := text_of(cell).removeprefix("±").strip()).lower() in NO_VALUE:
            return math.nan, ""
        figures, unit = match.groups() if units and (match := _WITH_UNIT.fullmatch(text[:60])) else (text, "")
        if (number := read_number(figures, self.comma)) is None:
            raise BadCell(column, f"'{text[:40]}' is not a number with a decimal {'comma' if self.comma else 'point'}")
        return number, _at(column, read_unit, unit)

    def _control(self, key: str, branch: int, cell: Any, scale: float) -> float:
        name = self.circuit.branches.names[branch]
        if (earlier := self.controlled.setdefault((key, branch), self.line)) != self.line:
            raise BadCell("type", f"row {earlier} already gives the {key} of {name}")
        if key == "pos":
            _at("type", takes_position, self.circuit, branch)
            position = self._number(cell, "value")[0] * scale
            if not (math.isnan(position) or can_take(tap_steps(self.circuit)[branch], np.array(position))):
                raise BadCell("value", f"{name} has no tap position {position:g}")
            return position
        word = text_of(cell).lower()
        state = STATE_WORDS.get(word, math.nan if word in NO_VALUE else read_number(cell, self.comma))
        if state is None or not (state in (0, 1) or math.isnan(state)):
            raise BadCell("value", f"'{text_of(cell)}' is not a state", "write closed or 1, or open or 0")
        return state

    def _reading(
        self, key: str, bus: int, branch: int, leg: str, row: dict[str, str], raw: dict[str, Any], scale: float
    ) -> tuple[float, float, float, str]:
        """The value, the absolute and the relative deviation, and the unit."""
        circuit, param = self.circuit, QUANTITIES[key]
        value, own = self._number(raw.get("value", ""), "value", units=True)
        unit = _at("unit", read_unit, row["unit"])
        if own and unit and own != unit:
            raise BadCell("value", f"the value is in {own}, but its unit is given as {unit}")
        column, unit = "unit" if unit else "value", own or unit or self._heading_unit("value", key)
        if not unit and "elementtype" in self.columns:
            unit = _PANDAPOWER_UNITS.get(key, "")
        size, value = _at(column, size_of, circuit, key, bus, unit, leg), value * scale
        if abs(value * size) >= 1e100 or not param.admits(np.array(value * size)):
            hint = "leave it empty if there is no reading"
            raise BadCell(
                "value", f"{key} must be {(abs(value) < 1e50 and param.limits) or 'finite'}, not {value:g}", hint
            )
        if wrong_unit := unit_checks.suspect(circuit, key, bus, value, unit, leg=leg):
            hint = f"give the unit {wrong_unit.unit} if that is meant" + ("" if unit else ", or pu to confirm")
            if wrong_unit.certain and not unit:
                raise BadCell("value", wrong_unit.message, hint)
            self._warn("value", wrong_unit.message, hint)
        if circuit.buses.off[bus] or (branch >= 0 and not circuit.branches.live[branch] and not row["tag"]):
            off = f"bus {circuit.buses.names[bus]}" if circuit.buses.off[bus] else circuit.branches.names[branch]
            self._warn("bus", f"{off} is off in the grid, and its readings are not used while it is")
        sd, own = self._number(raw.get("sigma", ""), "sigma", units=True)
        if sd < 0:
            raise BadCell("sigma", "a deviation cannot be negative")
        if (own := own or self._heading_unit("sigma", key)) == "%" and unit != "%":
            return value, math.nan, sd / 100, unit
        return value, sd * (_at("sigma", size_of, circuit, key, bus, own, leg) / size if own else 1.0), math.nan, unit

    def _heading_unit(self, column: str, key: str) -> str:
        """A heading such as `value [MW]` or `value [MW/MVAr]` serves both powers."""
        if not (stated := self.stated.get(column)):
            return ""
        unit = _at(column, read_unit, re.split("[/,]", stated)[0])
        return unit[:-1] + "VAr" if key == "q" and unit in ("MW", "kW", "W") else unit


def _at(column: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except BadValue as fault:
        raise BadCell(column, fault.message, fault.hint) from None
