"""Warns of units that were probably forgotten or mistyped, at the place where they were typed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ecsim.models.arrays import Mask
from ecsim.models.card import BranchCard, Card, Dimension, Param
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.derived import per_length
from ecsim.netlist.elaboration.tabulate import Rows
from ecsim.netlist.syntax.units import IMPLAUSIBLE, with_suffix
from ecsim.netlist.syntax.values import with_unit
from ecsim.netlist.table import Table, voltage_base

_MOST = 20  # warnings for one key
_FEW = 4
_USUAL = {dimension: unit for dimension, (_, unit) in IMPLAUSIBLE.items()} | {
    Dimension.IMPEDANCE: "ohm",
    Dimension.CONDUCTANCE: "S",
    Dimension.SUSCEPTANCE: "S",
    Dimension.FRACTION: "%",
}
# Where most values of one of these have a unit, a bare one stands out. Voltages are often in per unit all the same.
_COUNTED = (Dimension.IMPEDANCE, Dimension.ACTIVE, Dimension.REACTIVE, Dimension.CURRENT)
_HIGHEST_KV = 1500.0
_NEAR_BASE = 0.7, 1.4  # per unit: where the voltage of a live bus, or of a winding on it, can be
_LINE_TO_NEUTRAL = 0.9 / math.sqrt(3), 1.1 / math.sqrt(3)


def check_units(circuit: Circuit, made: Sequence[Rows]) -> None:
    """Of the cards just `made`, among all of the circuit's."""
    for rows in made:
        table, card = rows.table, rows.table.card
        family = BranchCard if isinstance(card, BranchCard) else Card
        alike = [other for kind, other in circuit.cards(family) if kind is card or family is BranchCard]
        unmarked = {param.dimension for key, param in card.numbers.items() if _bare(table, key).any()}
        stands_out = {dimension for dimension in unmarked if dimension in _COUNTED and _stand_out(alike, dimension)}
        physical, typed = _in_physical_units(table), ~table.flags.get("leg", np.zeros(len(table), bool))
        for key, param in card.numbers.items():
            if key == "kv":
                _check_voltage_bases(rows)
            elif param.dimension in _USUAL:
                bare = _bare(table, key) & typed
                odd = param.dimension in stands_out or physical & (param.dimension is not Dimension.VOLTAGE)
                _check_bare(circuit, rows, param, bare, bare & odd)
                if param.dimension is Dimension.VOLTAGE and param.positive:
                    _check_voltages(rows, param, _marked(table, key) & typed)
        if "len" in table.values:
            _check_totals(rows)


def _marked(table: Table, key: str, families: Iterable[str] = ()) -> Mask:
    """The rows whose value has a physical unit, or one of these families."""
    if f"{key}.unit" not in table.notes:
        return np.zeros(len(table), bool)
    units = table.notes[f"{key}.unit"].tolist()
    family = {unit: with_suffix(1.0, unit).unit.removesuffix("/km") for unit in set(units)}
    wanted = set(families) or set(family.values()) - {"", "pu", "%"}
    return np.array([family[unit] in wanted for unit in units], bool)


def _in_physical_units(table: Table) -> Mask:
    """The branches that are given in ohms or siemens, or by a nameplate."""
    found = np.zeros(len(table), bool)
    if isinstance(table.card, BranchCard) or "uk12" in table.values:
        for key in table.values:
            found |= table.has(key) if key.startswith("uk") else _marked(table, key, ("ohm", "S", "nF"))
    return found


def _stand_out(tables: Iterable[Table], dimension: Dimension) -> bool:
    """Whether bare values are few among those with a unit. Many of them are a habit, not a slip."""
    keys = [(table, key) for table in tables for key, p in table.card.by_key.items() if p.dimension is dimension]
    if not any(f"{key}.unit" in table.notes or "uk.unit" in table.notes for table, key in keys):
        return False
    marked = sum(int((_marked(table, key) | _from_nameplate(table, key)).sum()) for table, key in keys)
    bare = sum(int((_bare(table, key) & ~_from_nameplate(table, key)).sum()) for table, key in keys)
    return bare <= max(min(marked, _FEW), marked / _FEW)


def _bare(table: Table, key: str) -> Mask:
    bare = np.isfinite(table.values[key]) & (table.values[key] != 0)
    return bare & (table.notes[f"{key}.unit"] == "") if f"{key}.unit" in table.notes else bare


def _from_nameplate(table: Table, key: str) -> Mask:
    return table.has("uk") if key in ("r", "x") and "uk" in table.values else np.zeros(len(table), bool)


def _check_bare(circuit: Circuit, rows: Rows, param: Param, bare: Mask, odd: Mask) -> None:
    table, key = rows.table, param.key
    limit = IMPLAUSIBLE.get(param.dimension, (math.inf,))[0] if key not in ("qmin", "qmax") else math.inf
    large = bare & (np.abs(table.values[key]) >= limit)
    if not (large | odd).any():
        return
    shown, kv = 0, voltage_base(table.card, param, circuit.bases(table).kv)
    for row in np.flatnonzero(large | odd).tolist():
        text = rows.text(row, key)
        if not text or text.startswith("0+-") or text.endswith("M"):  # derived from other keys, or warned of already
            continue
        unit = "kW" if key.startswith(("p0", "pk")) else _USUAL[param.dimension]
        if unit in ("ohm", "S") and "len" in table.values and table.has("len")[row]:
            unit += "/km"
        hint = f"write {key}={with_unit(text, unit)} if that is meant, or {key}={with_unit(text, 'pu')} to confirm"
        if math.isnan(kv[row]) and unit.removesuffix("/km") in ("kV", "A", "ohm", "S"):
            if not large[row]:
                continue
            hint += f"; {unit} needs .bus {circuit.buses.names[table.nodes[row, param.end or 0]]} kv=..."
        why = "which is very large" if large[row] else "among values that have units"
        rows.warn(row, f"{key}={text} is in per unit, {why}", key, hint)
        if (shown := shown + 1) == _MOST:
            break


def _check_voltages(rows: Rows, param: Param, marked: Mask) -> None:
    """A reading far below its base may be that of a dead bus, so it needs a better reason than that."""
    values, key, (low, high) = rows.table.values[param.key], param.key, _NEAR_BASE
    thousandfold = (low / 1000 < values) & (values < high / 1000)
    one_phase = (_LINE_TO_NEUTRAL[0] < values) & (values < _LINE_TO_NEUTRAL[1])
    far = (values > high) | ((values < low) & (thousandfold | one_phase | (param.measure is None)))
    for row in np.flatnonzero(marked & far)[:_MOST].tolist():
        text, unit = rows.text(row, key), rows.table.notes[f"{key}.unit"][row]
        meant = ""
        if thousandfold[row] and unit[0] == "V":
            meant = f"k{unit}"
        elif low < values[row] / 1000 < high and unit[0] == "k":
            meant = unit[1:]
        elif one_phase[row] and not unit.endswith("ln"):
            meant = f"{unit}ln"
        hint = "check it against the kv= of its bus" + (", and the order of the nodes" if param.end is not None else "")
        if meant:
            hint = f"write {key}={with_unit(text, meant, replacing=True)} if that is meant, or {hint}"
        rows.warn(row, f"{key}={text} is {values[row]:.3g} times its bus's voltage base", key, hint)


def _check_voltage_bases(rows: Rows) -> None:
    for row in np.flatnonzero(rows.table.values["kv"] > _HIGHEST_KV)[:_MOST].tolist():
        text = rows.text(row, "kv")
        hint = f"write kv={with_unit(text, 'V', replacing=True)} if that is meant"
        rows.warn(row, f"kv={text} is in kilovolts, which is higher than any grid", "kv", hint)


def _check_totals(rows: Rows) -> None:
    table = rows.table
    for key in ("r", "x", "b", "g", "c"):
        total = table.has("len") & _marked(table, key) & ~per_length(table, key)
        others = np.any([per_length(table, other) for other in "rxbgc"], axis=0) if total.any() else False
        for row in np.flatnonzero(total & others)[:_MOST].tolist():
            text, unit = rows.text(row, key), table.notes[f"{key}.unit"][row]
            hint = f"write {key}={with_unit(text, f'{unit}/km', replacing=True)} if that is meant"
            rows.warn(row, f"{key}={text} is for the whole line, among values per length", key, hint)
