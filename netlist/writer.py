"""From a circuit to a flat netlist that reads back as the same circuit."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ecsim.models.arrays import Floats, Mask
from ecsim.models.card import Card, Dimension, Param
from ecsim.models.errors import EcsimError
from ecsim.netlist.circuit import BUS_KEYS, Circuit
from ecsim.netlist.syntax.source import printable
from ecsim.netlist.syntax.units import IMPLAUSIBLE, per_unit, with_suffix
from ecsim.netlist.table import Spread, Table, blank_note, voltage_base


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(value + 0.0).removesuffix(".0")


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def write_netlist(circuit: Circuit) -> str:
    if circuit.sweep:
        raise EcsimError("a flat netlist cannot hold .step; write one point, circuit.sweep.circuit(index)")
    title = circuit.title if circuit.title.isprintable() else one_line(circuit.title)
    lines = [f".title {title}" if title[:1] == "." or "=" in title else title]
    lines += [f"* {one_line(comment)}".rstrip() for comment in circuit.comments]
    lines.append(f".base mva={number(circuit.base_mva)}")
    options = {key: value for key, value in vars(circuit.options).items() if key in circuit.options.stated}
    if options:
        lines.append(".options" + _settings(options))
    lines += ["", *_bus_lines(circuit), "", *_card_lines(circuit), "", *_truth_lines(circuit)]
    lines += [f'.readings "{file.path.absolute().as_posix()}"' for file in circuit.readings_files]
    lines += [f".print {item.analysis} {item.label}".replace("  ", " ") for item in circuit.prints]
    lines += [f".{analysis.kind}{_settings(analysis.settings)}" for analysis in circuit.analyses]
    return "\n".join([*lines, ".end", ""])


def _settings(settings: Mapping[str, object]) -> str:
    return "".join(f" {key}={str(value).lower()}" for key, value in settings.items())


def _pairs(key: str, values: Floats, shown: Mask | None = None) -> list[str]:
    shown = ~np.isnan(values) if shown is None else shown
    texts = np.full(len(values), "", object)
    texts[shown] = [f" {key}={number(value)}" for value in values[shown].tolist()]
    return texts.tolist()


def _flags(flag: str, rows: Mask) -> list[str]:
    return [f" {flag}" if on else "" for on in rows.tolist()]


def _bus_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    comments = [f" ; {one_line(buses.comments[k])}" if k in buses.comments else "" for k in range(len(buses))]
    columns = [_pairs(key, getattr(buses, key)) for key in BUS_KEYS if not np.isnan(getattr(buses, key)).all()]
    columns += [_flags("zero", buses.zero), _flags("off", buses.off), comments]
    return [".bus " + "".join(parts) for parts in zip(buses.names, *columns)]


def _truth_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    rows = zip(buses.names, _pairs("vm", buses.true_vm), _pairs("va", buses.true_va))
    return [f".truth {name}{vm}{va}" for name, vm, va in rows if vm]


def _card_lines(circuit: Circuit) -> list[str]:
    tables = [table for _, table in circuit.cards(Card)]
    buses = [f" {name}" for name in (*circuit.buses.names, "0")]
    branches = [*(f" branch={name}" for name in circuit.branches.names), ""]
    lines: list[str] = []
    for table in tables:
        columns = [[buses[node] for node in nodes] for nodes in table.nodes.T.tolist()]
        columns.append([branches[branch] for branch in table.branch.tolist()])
        columns += card_keys(circuit, table).values()
        if "label" in table.notes:
            columns.append([f" ; {one_line(label)}" if label else "" for label in table.notes["label"].tolist()])
        lines += map("".join, zip(table.names, *columns))
    order = np.concatenate([np.zeros(0, int), *(table.order for table in tables)])
    return [lines[k] for k in np.argsort(order, kind="stable").tolist()]


def card_keys(circuit: Circuit, table: Table) -> dict[str, list[str]]:
    """For each key and flag that some row shows, its text on every row."""
    kv = np.append(circuit.buses.kv, np.nan)[table.nodes]
    columns = {}
    for key, param in table.card.numbers.items():
        shown = _shown(table, param)
        if param.dimension is Dimension.BUS:
            buses = table.values[key].tolist()
            columns[key] = ["" if math.isnan(bus) else f" {key}={circuit.buses.names[int(bus)]}" for bus in buses]
        elif shown.any():
            columns[key] = _values(table, param, shown, circuit.base_mva, voltage_base(table.card, param, kv))
        for note in (f"{key}.tag", f"{key}.scale"):
            if note in table.notes:
                columns[note] = [_note(note, value) for value in table.notes[note].tolist()]
    return columns | {flag: _flags(flag, rows) for flag, rows in table.flags.items()}


def _note(key: str, value: str | float) -> str:
    if value == blank_note(key):
        return ""
    return f" {key}={quoted(value) if isinstance(value, str) else number(float(value))}"


def quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w.]+", text) else '"' + printable(text).replace('"', '""') + '"'


def _shown(table: Table, param: Param) -> Mask:
    shown = table.has(param.key)
    # People expect some keys even at their defaults, and a card may need one of them.
    if not (param.key in ("r", "x", "vm", "va") or len(table.card.params) <= 2):
        shown &= table.values[param.key] != param.default
    return shown | table.spreads[param.key].given if param.key in table.spreads else shown


def _values(table: Table, param: Param, shown: Mask, mva: float, kv: Floats) -> list[str]:
    values, units = table.values[param.key], table.note(f"{param.key}.unit")
    spread = table.spreads.get(param.key) or Spread.blank(len(table))
    if param.dimension in IMPLAUSIBLE and math.isnan(param.default):
        units = np.where((units == "") & (np.abs(values) >= IMPLAUSIBLE[param.dimension][0]), "pu", units)
    plain = (units == "") & ~spread.given
    texts = _pairs(param.key, values, shown & plain)
    rows = np.flatnonzero(shown & ~plain)
    cells = (column[rows].tolist() for column in (units, kv, values, *vars(spread).values()))
    for row, unit, base, *numbers in zip(rows.tolist(), *cells):
        texts[row] = f" {param.key}={_cell(partial(_in_unit, unit, param.dimension, mva, base), *numbers)}"
    return texts


def _cell(text: Callable[[float], str], value: float, sd: float, relative: float, low: float, high: float) -> str:
    if not math.isnan(low):
        return f"[{text(low)},{text(high)}]"
    if not math.isnan(sd):
        deviation = number(sd) if math.isinf(sd) or text(1.0).endswith(("%", "pu")) else text(sd)
        return f"{text(value)}+-{deviation}"
    return text(value) + ("" if math.isnan(relative) else f"+-{_inverse(lambda x: x / 100, relative)}%")


def _in_unit(unit: str, dimension: Dimension, mva: float, kv: float, value: float) -> str:
    if math.isnan(value):
        return "?" + unit
    if unit in ("", "pu"):
        return number(value) + unit
    return _inverse(lambda x: per_unit(with_suffix(x, unit), dimension, mva, kv), value) + unit


def _inverse(scaled: Callable[[float], float], value: float) -> str:
    """The shortest number that scaling turns into `value`, or failing that the nearest."""
    guess = value / scaled(1.0)
    candidates = (float(f"{guess:.14g}"), *(guess + k * math.ulp(guess) for k in (0, 1, -1, 2, -2, 3, -3)))
    return number(next((candidate for candidate in candidates if scaled(candidate) == value), guess))
