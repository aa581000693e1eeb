"""Reads a table of readings, a row to a reading, and reports every row that cannot be placed."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.tables import unit_checks
from ecsim.formats.tables.cells import (
    NO_VALUE,
    SUMMARY,
    Formula,
    Percentage,
    read_number,
    read_unit,
    split_heading,
    text_of,
    word_of,
)
from ecsim.formats.tables.columns import HEADINGS, find_columns
from ecsim.formats.tables.opening import open_sheet
from ecsim.formats.tables.phases import Phases
from ecsim.formats.tables.places import BadCell, Places
from ecsim.formats.tables.quality import Quality
from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.tag_map import CONTROLS, STATE_WORDS, size_of, takes_position
from ecsim.models import CARDS
from ecsim.models.arrays import Floats, Ints, Texts
from ecsim.models.errors import Diagnostic, InputError, did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.switching import can_take, tap_steps
from ecsim.netlist.syntax.units import BadValue, is_energy
from ecsim.netlist.syntax.values import read_yes
from ecsim.netlist.table import INJECTION

MOST_ROWS = 1_000_000
_MOST_WARNINGS = 20
_TYPES = {key: key for key in (*QUANTITIES, *CONTROLS)} | {"v": "vm", "u": "vm", "i": "im"}
_PANDAPOWER_UNITS = {"vm": "pu", "p": "MW", "q": "MVAr", "im": "kA"}
_SHEET_ERROR = re.compile(r"#[\w/ÄÖÜ]+[!?]?|Err:[0-9]{3}")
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
    devices: Texts
    registers: Texts
    exports: Texts


def read_rows(circuit: Circuit, source: Any) -> Rows:
    sheet = open_sheet(source, lambda cell: word_of(cell) in HEADINGS, MOST_ROWS)
    sheet.take_units_row(find_columns(sheet)[0]["type"])
    return _Reader(circuit, sheet).read()


class _Reader:
    """The methods that read a row raise BadCell."""

    def __init__(self, circuit: Circuit, sheet: Sheet) -> None:
        self.circuit, self.sheet, self.places = circuit, sheet, Places(circuit)
        self.columns, self.said = find_columns(sheet)
        self.stated = {name: split_heading(sheet.headings[place])[1] for name, place in self.columns.items()}
        numbers = [self.columns[name] for name in ("value", "sigma", "scale") if name in self.columns]
        self.comma = sheet.has_decimal_comma(numbers, "unit" not in self.columns and not self.stated.get("value"))
        self.tagged = dict.fromkeys(map(str.lower, circuit.readings.tags), "the circuit")
        self.controlled: dict[tuple[str, int], int] = {}
        self.warned = 0
        self.line, self.phases = 0, Phases(circuit)
        self.quality = Quality(sheet, [self.columns["quality"]] if "quality" in self.columns else [])
        if self.quality.note:
            self.said.append(sheet.fault(sheet.line, self.columns["quality"], self.quality.note, "", "warning"))

    def read(self) -> Rows:
        sheet, rows, errors = self.sheet, [], []
        for block in sheet.blocks():
            widths = [0] * len(block) if block.widths is None else block.widths.tolist()
            cells = zip(*(block.columns[place].tolist() for place in self.columns.values()))
            for self.line, width, found in zip(block.lines.tolist(), widths, cells):
                raw = dict(zip(self.columns, found))
                row = dict.fromkeys(HEADINGS.values(), "") | {name: text_of(cell) for name, cell in raw.items()}
                try:
                    if not self._is_reading(row, raw):
                        continue
                    if width > len(sheet.headings):
                        hint = "a number with a decimal comma needs quotes, or semicolons between the cells"
                        raise BadCell("value", "the row has more cells than the header", hint)
                    rows.append((self.line, *self._row(row, raw)))
                except BadCell as fault:
                    errors.append(self._said(fault, "error"))
                while self.places.doubts:
                    doubt = self.places.doubts.pop()
                    self._warn(doubt.column, doubt.message, doubt.hint)
                if len(errors) == limits.ERRORS:
                    raise InputError([*errors, Diagnostic(f"stopped after {limits.ERRORS} errors")])
        if errors or not rows:
            raise InputError([*sheet.warnings, *(errors or [sheet.fault(sheet.line, 0, "the table has no rows")])])
        if (more := self.warned - _MOST_WARNINGS) > 0:
            self.said.append(sheet.fault(sheet.line, 0, f"{more:,} more warnings are not shown", "", "warning"))
        kinds = int, object, int, int, float, float, float, object, object, float, object, object, object, object
        return Rows(sheet.name, sheet.path, (*sheet.warnings, *self.said), *map(np.array, zip(*rows), kinds))

    def _is_reading(self, row: dict[str, str], raw: dict[str, Any]) -> bool:
        """False of comments, rules, titles and totals, and of a row whose deviation or scale a spreadsheet has lost."""
        filled = [text for name in raw if re.search(r"\w", text := row[name])]
        if not filled or text_of(next(iter(raw.values()))).startswith(("# ", "##")):
            return False
        if row["type"].lower() not in _TYPES and (len(filled) == 1 or SUMMARY.match(filled[0])):
            self._warn("type", f"the row '{filled[0][:40]}' is no reading, and is passed over")
            return False
        for name, cell in raw.items():
            if isinstance(cell, Formula):
                hint = "open the workbook in a spreadsheet program, and save it again"
                raise BadCell(name, f"the formula {cell[:60]} has no stored result", hint)
            if name in ("sigma", "scale") and _SHEET_ERROR.fullmatch(row[name]) and row[name].lower() not in NO_VALUE:
                self._warn(name, f"it is {row[name]}, so the row is left out")
                return False
        return True

    def _value(self, key: str, row: dict[str, str], cell: Any) -> Any:
        """The cell, or nothing where a series would have a missing value."""
        text, is_state = row["value"], key == "state" and not row["value"].startswith("#")
        if text.lower() in NO_VALUE:
            return ""
        if not self.quality.good(np.array([row["quality"]], object))[0]:
            why = f"its quality is '{row['quality'][:40]}'"
        elif _SHEET_ERROR.fullmatch(text) or not (is_state or re.search(r"\d", text)):
            why = f"'{text[:40]}' is no number"
        elif key == "vm" and row["phase"].lower() not in ("n", "4") and read_number(cell, self.comma) == 0:
            why = "a voltage of 0 is a dead meter's"
        else:
            return cell
        self._warn("value", f"{why}, so the reading is taken as missing")
        return ""

    def _said(self, fault: BadCell, severity: str) -> Diagnostic:
        column = next(name for name in (fault.column, "element", "from", "type") if name in self.columns)
        heading = split_heading(self.sheet.headings[self.columns[column]])[0]
        message = f"column {heading}: {fault.message}" if column in (fault.column, "element") else fault.message
        return self.sheet.fault(self.line, self.columns[column], message, fault.hint, severity)

    def _warn(self, column: str, message: str, hint: str = "") -> None:
        self.warned += 1
        if self.warned <= _MOST_WARNINGS:
            self.said.append(self._said(BadCell(column, message, hint), "warning"))

    def _row(self, row: dict[str, str], raw: dict[str, Any]) -> tuple[Any, ...]:
        if not (key := _TYPES.get(row["type"].lower())):
            hint = did_you_mean(row["type"], _TYPES) or "the types are vm, va, p, q, im, ia, pf, state and pos"
            message = f"'{row['type']}' is not a type of reading" if row["type"] else "the row has no type"
            raise BadCell("type", message, hint)
        device = self.places.device(row["device"], row["bus"] or row["from"]) if row["device"] else None
        if device and (key in CONTROLS or row["branch"] or row["to"] or row["element"]):
            raise BadCell("device", "the row names both a device and a branch", "a meter reads one of them")
        if device and key not in (*CARDS["R"].by_key, "va"):
            raise BadCell("device", f"{key} is a PMU's, which reads a bus or a branch", "leave the device out")
        if device:
            bus, branch = device.bus, INJECTION
        elif row["elementtype"] and key not in CONTROLS:
            bus, branch = self.places.of_element(row["elementtype"], row["element"], row["side"])
        else:
            cells = (row[name] for name in ("bus", "from", "to", "branch", "circuit", "side"))
            bus, branch = self.places.find(key in CONTROLS, *cells)
        leg = self.phases.find(row["phase"] or (device.leg if device else ""), key, bus, branch)
        scale = self._number(raw.get("scale", ""), "scale")[0]
        if scale == 0 or math.isinf(scale) or (key == "state" and abs(scale - 1) > 0):
            raise BadCell("scale", "a state takes no scale" if key == "state" else "a scale is a number other than 0")
        scale = 1.0 if math.isnan(scale) else scale
        raw["value"] = self._value(key, row, raw.get("value", ""))
        if key in CONTROLS:
            read = self._control(key, branch, raw["value"], scale), math.nan, math.nan, ""
        else:
            read = self._reading(key, bus, branch, leg, row, raw, scale)
        if tag := row["tag"]:
            if (user := self.tagged.get(tag.lower())) is not None:
                raise BadCell("tag", f"the tag '{tag}' is already used by {user}")
            self.tagged[tag.lower()] = f"row {self.line}"
        elif math.isnan(read[0]) and "value" in self.columns and row["value"].lower() in NO_VALUE:
            self._warn("value", "the row has no value, and no tag by which a series could give one")
        if (register := _at("register", read_yes, row["register"])) and not is_energy(read[3]):
            raise BadCell("register", "only an energy has a counter", "give the row a unit such as kWh")
        if register and not math.isnan(read[0]):
            self._warn("value", "one state of a counter is no energy, so the reading awaits a series")
            read = math.nan, *read[1:]
        return key, bus, branch, *read, tag, scale, leg, device.name if device else "", "yes" * register, ""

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
        value, own = self._number(raw["value"], "value", units=True)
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
        if own and is_energy(own) != is_energy(unit):
            raise BadCell("sigma", f"the deviation is in {own}, but the value in {unit or 'per unit'}")
        return value, sd * (_at("sigma", size_of, circuit, key, bus, own, leg) / size if own else 1.0), math.nan, unit

    def _heading_unit(self, column: str, key: str) -> str:
        """A heading such as `value [MW]` or `value [MW/MVAr]` serves both powers."""
        if not (stated := self.stated.get(column)):
            return ""
        unit = _at(column, read_unit, re.split("[/,]", stated)[0])
        return unit.replace("W", "VAr") if key == "q" and unit.removesuffix("h") in ("MW", "kW", "W") else unit


def _at(column: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except BadValue as fault:
        raise BadCell(column, fault.message, fault.hint) from None
