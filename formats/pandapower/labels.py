"""The names and origins of a converted net, by which its tables and indices are found again. Needs no pandapower."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.origins import PANDAPOWER, Origin, Origins, origins

# For each side of an element: which of its branches, and which end of that.
SIDES = {
    "line": {"from": (0, 0), "to": (0, 1)},
    "trafo": {"hv": (0, 0), "lv": (0, 1)},
    "trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}


def bus_name(index: int) -> str:
    """pandapower counts from 0, and node 0 is ground."""
    return f"b{index}"


def bus_indices(net: Any, circuit: Circuit) -> Ints:
    """Of the circuit's buses in the net; -1 for those that pandapower adds."""
    known = {bus_name(index): index for index in net.bus.index.tolist()}
    return np.array([known.get(name, -1) for name in circuit.buses.names])


def label(table: str, index: Any, name: str = "") -> str:
    """Such as `line 7: North`."""
    return Origin(PANDAPOWER, table, index, name=name).label


def origins_in(table: Any, index: Any, **more: Any) -> Origins:
    """Of the rows with these indices."""
    return origins(len(index), format=PANDAPOWER, table=table, identifier=np.asarray(index).tolist(), **more)


def terminals(circuit: Circuit) -> dict[tuple[str, int, str], tuple[int, int]]:
    """For each table, index and side that a measurement can name, the circuit's bus and branch."""
    found = {}
    for branch, origin in enumerate(circuit.branch_origins):
        for side, (_, end) in SIDES.get(origin.table, {}).items() if origin.format == PANDAPOWER else ():
            if origin.side in ("", side):
                found[origin.table, int(origin.identifier), side] = int(circuit.branches.nodes[branch, end]), branch
    return found
