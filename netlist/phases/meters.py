"""Where each reading of a three-phase circuit is taken: at one terminal, or for a total at several."""

from __future__ import annotations

import numpy as np

from ecsim.models.arrays import Ints, Mask
from ecsim.models.phases.wires import WIRES
from ecsim.netlist.phases.conductors import Conductors
from ecsim.netlist.phases.devices import LEGS, Legs
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.table import INJECTION

_WIRES = slice(0, len(WIRES))  # among the legs, those to ground


def place_readings(legs: Legs, conductors: Conductors, feed: Ints) -> tuple[Ints, Ints]:
    """The nodes at which each reading is taken, up to four and then -1, and the conductor at each, or -1.

    `feed` is, for each node, the conductor through which it feeds its bus's legs and source, or -1.
    """
    readings, exists = legs.circuit.readings, legs.nodes.exists
    bus, read, voltage = readings.bus, legs.read.copy(), readings.of(*VOLTAGE_KEYS)
    whole, flow = ~read.any(axis=1), (readings.branch >= 0) & ~voltage
    by_leg = whole & ~voltage & ~flow & ~np.isin(bus, np.flatnonzero(legs.sourced) // len(WIRES))
    read[whole, _WIRES] = exists[bus[whole]]
    read[whole & voltage & exists[bus, :-1].any(axis=1), WIRES.index("n")] = False
    read[by_leg] = legs.draws[bus[by_leg]]
    by_leg |= legs.across & ~voltage & ~flow
    node = legs.node[bus]
    node[~by_leg, _WIRES] = bus[~by_leg, None] * len(WIRES) + np.arange(len(WIRES))
    conductor = np.where((voltage | by_leg)[:, None], INJECTION, feed[node])
    if flow.any():
        conductor[flow] = _of_branches(conductors, readings.branch[flow], node[flow])
    read[flow] &= conductor[flow] >= 0

    def refuse(wrong: Mask, message: str, key: str, hint: str = "") -> None:
        for number, table in enumerate(readings.tables):
            legs.nodes.refuse(table, np.unique(readings.row[wrong & (readings.table == number)]), message, key, hint)

    across = legs.read[:, len(WIRES) :].any(axis=1)
    refuse(flow & across, "reads a flow across two wires", "across", "a branch is read by ph=, or in total")
    refuse(~read.any(axis=1) & ~across, "reads a phase that its branch does not have", "ph")
    refuse(read.sum(axis=1) > len(WIRES), "reads a total of more than four legs", "", "read each phase with ph=")
    first = np.argsort(~read, axis=1, kind="stable")[:, _WIRES]
    node, conductor = (np.take_along_axis(np.where(read, part, -1), first, axis=1) for part in (node, conductor))
    return node, conductor


def _of_branches(conductors: Conductors, branches: Ints, nodes: Ints) -> Ints:
    conductor, end = np.nonzero(~conductors.idle & np.isin(conductors.element, branches)[:, None])
    places = zip(conductors.element[conductor].tolist(), conductors.nodes[conductor, end].tolist())
    found = dict(zip(places, conductor.tolist()))
    wanted = zip(branches.repeat(len(LEGS)).tolist(), nodes.ravel().tolist())
    return np.array([found.get(place, INJECTION) if place[1] >= 0 else INJECTION for place in wanted]).reshape(
        nodes.shape
    )
