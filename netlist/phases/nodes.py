"""The nodes of a three-phase circuit while it is being connected, and the faults that are found on the way."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError
from ecsim.models.phases.wires import EARTH, ROOT_3, WIRES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import GROUND, Table

LEGS = (*(wire + EARTH for wire in WIRES), "ab", "bc", "ca", "an", "bn", "cn")
TOUCHES = np.array([[wire in leg for wire in WIRES] for leg in LEGS])
_MOST_FAULTS = 20


def alike(*columns: Iterable[Any]) -> dict[tuple[Any, ...], Ints]:
    """The rows that have each combination of values."""
    found = defaultdict(list)
    for row, values in enumerate(zip(*columns)):
        found[values].append(row)
    return {values: np.array(rows) for values, rows in found.items()}


class Nodes:
    """Every bus has a place for each wire, and `exists` says which are used. Inner nodes follow those.

    `kv` is each node's voltage base: to ground for a wire, and across it for a leg.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, count = circuit, len(circuit.buses)
        self.outer = count * len(WIRES)
        self.bus: Ints = np.arange(count).repeat(len(WIRES))
        self.wire = list(WIRES) * count
        self.kv: Floats = circuit.buses.kv[self.bus] / ROOT_3
        self.off: Mask = circuit.buses.off[self.bus]
        self.exists: Mask = np.zeros((count, len(WIRES)), bool)
        self.inner_names: list[str] = []
        self._faults: list[Diagnostic] = []

    def at(self, buses: Ints, wire: str) -> Ints:
        if wire == EARTH:
            return np.full(len(buses), GROUND)
        return np.where(buses == GROUND, GROUND, buses * len(WIRES) + WIRES.index(wire))

    def add(self, stems: list[str], label: str, buses: Ints, off: Mask | bool = False, span: float = 1.0) -> Ints:
        first = len(self.bus)
        self.inner_names += [f"{stem}.{label}" for stem in stems]
        self.wire += [label] * len(buses)
        self.bus = np.append(self.bus, buses)
        self.kv = np.append(self.kv, self.circuit.buses.kv[buses] * span / ROOT_3)
        self.off = np.append(self.off, self.circuit.buses.off[buses] | off)
        return first + np.arange(len(buses))

    def require(self, table: Table, rows: Ints, wires: Iterable[str]) -> None:
        """That the bus of each of these cards has these wires."""
        for wire in sorted(set(wires) - {EARTH}):
            buses = table.nodes[rows, 0]
            lacking = ~self.exists[buses, WIRES.index(wire)]
            for row, bus in zip(rows[lacking][:_MOST_FAULTS], buses[lacking]):
                self.lacks(table, row, bus, wire, self.exists[bus])

    def lacks(self, table: Table, row: int, bus: int, wire: str, has: Mask) -> None:
        name, others = self.circuit.buses.names[bus], ", ".join(w for w, there in zip(WIRES, has) if there)
        side = "2" if table.nodes[row, 0] != bus else ""
        message = f"is on {'the neutral' if wire == 'n' else 'phase ' + wire}, which bus {name} does not have"
        self.refuse(table, [row], message, f"(ph|across){side}", f"bus {name} has {others}; say which with ph=")

    def refuse(self, table: Table, rows: Iterable[int], message: str, key: str = "", hint: str = "") -> None:
        """`key` is a pattern for the key to point at."""
        for row in list(rows)[:_MOST_FAULTS]:
            at = self.circuit.position(table, row)
            if at and key and (found := re.search(rf"(?i)\b{key}\s*=\s*", at.text)):
                at = replace(at, column=found.end() + 1)
            self._faults.append(Diagnostic(f"{table.names[row]} {message}", at, hint))

    def raise_faults(self) -> None:
        if self._faults:
            by_place = sorted(self._faults, key=lambda fault: fault.position.line if fault.position else 0)
            raise InputError(by_place[:_MOST_FAULTS])
