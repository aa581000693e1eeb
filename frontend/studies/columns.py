"""Matches the columns of a series file to a circuit's readings."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecsim.models.arrays import Floats, Ints
from ecsim.models.errors import Diagnostic, InputError, Position, did_you_mean
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.syntax.source import tidy
from ecsim.netlist.syntax.units import Amount, BadValue, per_unit, with_suffix

_HEADING = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))?", re.DOTALL)


def split_heading(cell: str) -> tuple[str, str]:
    """`RTU2.p [MW]` as its name and its unit."""
    match = _HEADING.fullmatch(tidy(cell).strip())
    assert match
    return match[1], (match[2] or match[3] or "").strip()


def _one(unit: str) -> Amount:
    amount = with_suffix(1.0, unit.replace(".", "").replace("-", ""))
    if not amount.unit and amount.value != 1:
        raise BadValue(f"'{unit}' is not a unit")
    return amount


def is_unit(text: str) -> bool:
    try:
        return bool(_one(text).unit)
    except BadValue:
        return False


@dataclass(frozen=True, eq=False)
class Header:
    """The cell at `places[k]` of a row, times `factors[k]`, is the reading `readings[k]`."""

    cells: list[str]
    time: int
    places: Ints
    readings: Ints
    factors: Floats


def match_header(circuit: Circuit, cells: list[str], locate: Callable[[int], Position]) -> Header:
    readings = circuit.readings
    index = {name.lower(): k for k, name in enumerate(readings.names)}
    named = [(place, *split_heading(cell)) for place, cell in enumerate(cells) if tidy(cell).strip()]
    others = [entry for entry in named if "." not in entry[1]]
    if named and named[0][1].lower() not in index:
        time = named.pop(0)[0]
    elif named and named[0][0] > 0:
        time = named[0][0] - 1
    elif len(others) == 1 and re.search("time|date", others[0][1].lower()):
        time = named.pop(named.index(others[0]))[0]
    else:
        raise InputError.of("the first column must be the time", locate(0), "add a column before the readings")
    errors: list[Diagnostic] = []
    found: dict[int, tuple[int, float]] = {}
    for place, name, unit in named:
        try:
            if (reading := index.get(name.lower())) is None:
                hint = did_you_mean(name, readings.names) or f"a column is named like {readings.names[0]}"
                raise BadValue(f"the netlist has no reading '{name}'", hint)
            if reading in found:
                raise BadValue(f"{name} already has a column")
            dimension, kv = QUANTITIES[readings.quantities[reading]].dimension, circuit.buses.kv[readings.bus[reading]]
            found[reading] = place, per_unit(_one(unit), dimension, circuit.base_mva, kv)
        except BadValue as fault:
            errors.append(Diagnostic(fault.message, locate(place), fault.hint))
            if len(errors) == 20:
                break
    if errors or not found:
        raise InputError(
            errors or [Diagnostic("no column names a reading", locate(0), f"name one like {readings.names[0]}")]
        )
    places, factors = zip(*found.values())
    return Header(cells, time, np.array(places), np.array(list(found)), np.array(factors))
