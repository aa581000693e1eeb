"""From a circuit to a flat netlist that reads back as the same circuit."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from ecsim.models.arrays import Floats, Mask
from ecsim.models.card import Bases, Card, Dimension, Param
from ecsim.models.errors import EcsimError
from ecsim.netlist.circuit import BUS_KEYS, Circuit
from ecsim.netlist.derived import Scaling, per_length, scalings
from ecsim.netlist.syntax.source import printable
from ecsim.netlist.syntax.units import IMPLAUSIBLE, per_unit, with_suffix
from ecsim.netlist.table import Spread, Table, blank_note, leg_factors, voltage_base

_ROUNDING = 1e-15
_NEVER_BARE = {Dimension.LENGTH: "km", Dimension.CAPACITANCE: "nF", Dimension.FRACTION: "%", Dimension.ENERGY: "MWh"}
_CONNECTIONS = ("ph", "across", "ph2", "across2")  # these come first, beside the nodes
_CARD_LIKE = re.compile(r"(?i)([DV]\S* \S+|S\S* \S+ \S+)( off)?|X\S* .*")  # as the first line of an included file


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(value + 0.0).removesuffix(".0")


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def write_netlist(circuit: Circuit) -> str:
    circuit = circuit.phasing.circuit if circuit.phasing else circuit
    if circuit.sweep:
        raise EcsimError("a flat netlist cannot hold .step; write one point, circuit.sweep.circuit(index)")
    title = circuit.title if circuit.title.isprintable() else one_line(circuit.title)
    lines = [f".title {title}" if title[:1] == "." or "=" in title or _CARD_LIKE.fullmatch(title) else title]
    lines += [f"* {one_line(comment)}".rstrip() for comment in circuit.comments]
    lines.append(f".base mva={number(circuit.base_mva)}" + (f" hz={number(circuit.hz)}" if circuit.hz else ""))
    lines += [".phases 3"] * (circuit.phases == 3)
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


def _bus_values(key: str, values: Floats) -> list[str]:
    texts = _pairs(key, values)
    if key in ("vm", "vmin", "vmax"):
        for row in np.flatnonzero(values >= IMPLAUSIBLE[Dimension.VOLTAGE][0]).tolist():
            texts[row] += "pu"
    return texts


def _bus_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    comments = [f" ; {one_line(buses.comments[k])}" if k in buses.comments else "" for k in range(len(buses))]
    columns = [_bus_values(key, getattr(buses, key)) for key in BUS_KEYS if not np.isnan(getattr(buses, key)).all()]
    columns += [_flags("zero", buses.zero), _flags("off", buses.off), comments]
    return [".bus " + "".join(parts) for parts in zip(buses.names, *columns)]


def _truth_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    rows = zip(buses.names, _pairs("vm", buses.true_vm), _pairs("va", buses.true_va))
    return [f".truth {name}{vm}{va}" for name, vm, va in rows if vm]


def _card_lines(circuit: Circuit) -> list[str]:
    tables = [table for _, table in circuit.cards(Card)]
    lines: list[str] = []
    models: list[str] = []
    for table in tables:
        keys = card_keys(circuit, table)
        if "per" in keys:
            keys, models = _with_line_models(table, keys)
        labels = [f" ; {one_line(label)}" if label else "" for label in table.note("label").tolist()]
        lines += map("".join, zip(card_starts(circuit, table), *keys.values(), labels))
    order = np.concatenate([np.zeros(0, int), *(table.order for table in tables)])
    return models + [lines[k] for k in np.argsort(order, kind="stable").tolist()]


def _with_line_models(table: Table, keys: dict[str, list[str]]) -> tuple[dict[str, list[str]], list[str]]:
    """Matrices per length go into `.model` lines, under the names that they were read with where those still fit."""
    shared = [key for key in keys if key == "per" or key.endswith("matrix")]
    texts = ["".join(parts) if parts[0] else "" for parts in zip(*(keys[key] for key in shared))]
    names: dict[str, str] = {}
    taken: set[str] = set()
    for text, known in zip(texts, table.note("model").tolist()):
        if text and text not in names:
            stem = known if re.fullmatch(r"\w[\w.-]*", known) else "code"
            options = chain([stem], (f"{stem}_{k}" for k in count(max(len(names), 2))))
            names[text] = next(name for name in options if name.lower() not in taken)
            taken.add(names[text].lower())
    own = {key: [cell * (not text) for cell, text in zip(keys[key], texts)] for key in shared}
    own["per"] = [f" model={names[text]}" if text else "" for text in texts]
    return keys | own, [f".model {name} line{text}" for text, name in names.items()]


def card_starts(circuit: Circuit, table: Table) -> list[str]:
    """Each card's name and nodes."""
    buses = [*circuit.buses.names, "0"]
    return list(map(" ".join, zip(table.names, *([buses[node] for node in end] for end in table.nodes.T.tolist()))))


def card_keys(circuit: Circuit, table: Table) -> dict[str, list[str]]:
    """For each key and flag that some row shows, its text on every row."""
    bases, as_written = circuit.bases(table), Scaling(np.ones(len(table)), np.full(len(table), np.nan))
    scaled, columns = scalings(table, bases), {}
    if (table.branch >= 0).any():
        branches = circuit.branches.names
        columns["branch"] = [f" branch={branches[k]}" if k >= 0 else "" for k in table.branch.tolist()]
    for key, param in sorted(table.card.numbers.items(), key=lambda item: item[0] not in _CONNECTIONS):
        scaling = scaled.get(key, as_written)
        shown = _shown(table, param, scaling)
        if param.dimension is Dimension.BUS:
            buses = table.values[key].tolist()
            columns[key] = ["" if math.isnan(bus) else f" {key}={circuit.buses.names[int(bus)]}" for bus in buses]
        elif param.dimension is Dimension.WORD:
            columns[key] = [_word(key, word) for word in table.note(key).tolist()]
        elif shown.any():
            columns[key] = _values(table, param, shown, scaling, bases)
    for key in (key for key in table.card.series_keys if key in table.notes):
        columns[key] = [_note(key, value) for value in table.notes[key].tolist()]
    return columns | {flag: _flags(flag, rows) for flag, rows in table.flags.items()}


def _word(key: str, word: str) -> str:
    return f' {key.removesuffix("matrix")}="{word}"' if word and key.endswith("matrix") else _note(key, word)


def _note(key: str, value: str | float) -> str:
    if value == blank_note(key):
        return ""
    return f" {key}={quoted(value) if isinstance(value, str) else number(float(value))}"


def quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w.]+", text) else '"' + printable(text).replace('"', '""') + '"'


def _shown(table: Table, param: Param, scaling: Scaling) -> Mask:
    # People expect some keys even at their defaults, and a card may need one of them.
    expected = np.isnan(scaling.offset) & (param.key in ("r", "x", "vm", "va") or len(table.card.params) <= 2)
    if f"{param.key}matrix" in table.values:
        expected &= ~table.has(f"{param.key}matrix")
    shown = table.has(param.key)
    if not math.isnan(param.default):
        shown &= expected | ~np.isclose(table.values[param.key], scaling(param.default), rtol=_ROUNDING, atol=0)
        shown |= per_length(table, param.key)  # `len` needs one
    return shown | table.spreads[param.key].given if param.key in table.spreads else shown


def _values(table: Table, param: Param, shown: Mask, scaling: Scaling, bases: Bases) -> list[str]:
    values, units = table.values[param.key], table.note(f"{param.key}.unit")
    spread = table.spreads.get(param.key) or Spread.blank(len(table))
    if param.dimension in IMPLAUSIBLE and math.isnan(param.default):
        units = np.where((units == "") & (np.abs(values) >= IMPLAUSIBLE[param.dimension][0]), "pu", units)
    if param.dimension in _NEVER_BARE:
        units = np.where(units == "", _NEVER_BARE[param.dimension], units)
    plain = (units == "") & ~spread.given & (scaling.factor == 1) & np.isnan(scaling.offset)
    texts = _pairs(param.key, values, shown & plain)
    rows = np.flatnonzero(shown & ~plain)
    kv = voltage_base(table.card, param, bases.kv) * leg_factors(table.card, param, table.notes, units)
    forms = units, kv, scaling.factor, np.nan_to_num(scaling.offset)
    cells = zip(*(column[rows].tolist() for column in (values, *vars(spread).values())))
    for row, form, cell in zip(rows.tolist(), zip(*(column[rows].tolist() for column in forms)), cells):
        texts[row] = f" {param.key}={_cell(_Form(param.dimension, bases.mva, *form), *cell)}"
    return texts


class _Form(NamedTuple):
    """How a number is written, and so how it will be read."""

    dimension: Dimension
    mva: float
    unit: str
    kv: float = math.nan
    factor: float = 1.0
    offset: float = 0.0

    def _scaled(self, written: float) -> float:
        return per_unit(with_suffix(written, self.unit), self.dimension, self.mva, self.kv) * self.factor

    def text(self, value: float) -> str:
        """The shortest that reads back as `value`, or failing that the nearest."""
        if math.isnan(value):
            return "?" + self.unit
        if self.unit in ("", "pu") and self.factor == 1 and not self.offset:
            return number(value) + self.unit
        guess = (value - self.offset) / self._scaled(1.0)
        nearby = (guess + k * math.ulp(guess) for k in (0, 1, -1, 2, -2, 3, -3))
        exact = (x for x in chain([float(f"{guess:.14g}")], nearby) if self._scaled(x) + self.offset == value)
        return number(next(exact, guess)) + self.unit


def _cell(form: _Form, value: float, sd: float, relative: float, low: float, high: float) -> str:
    if not math.isnan(low):
        return f"[{form.text(low)},{form.text(high)}]"
    if math.isinf(sd):
        return f"{form.text(value)}+-inf"
    if not math.isnan(sd):
        unit = "" if form.unit in ("%", "pu") else form.unit  # a deviation in % would be a relative one
        return f"{form.text(value)}+-{form._replace(unit=unit, offset=0.0).text(sd)}"
    return form.text(value) + ("" if math.isnan(relative) else f"+-{_PERCENT.text(relative)}")


_PERCENT = _Form(Dimension.FRACTION, math.nan, "%")
