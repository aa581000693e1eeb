"""Where each reading of a three-phase circuit is taken: at one terminal, or for a total at several."""

from __future__ import annotations

import numpy as np

from ecsim.models.arrays import Ints, Mask
from ecsim.models.phases.wires import WIRES
from ecsim.netlist.phases.conductors import Conductors
from ecsim.netlist.phases.devices import Legs
from ecsim.netlist.phases.nodes import LEGS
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
    across = flow & read[:, len(WIRES) :].any(axis=1)  # the current of the pair's first wire, with the pair's voltage
    pairs = np.array([[WIRES.index(wire) for wire in readings.legs[k].lower()] for k in np.flatnonzero(across)], int)
    pairs = pairs.reshape(-1, 2)
    read[across] = np.arange(len(LEGS)) == pairs[:, :1]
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

    powers, to_neutral = readings.of("p", "q"), np.zeros(len(bus), bool)
    to_neutral[across] = pairs[:, 1] == WIRES.index("n")
    hint = "of a flow, only p and q are read across a pair, and a current to the neutral"
    refuse(across & ~powers & ~(to_neutral & readings.of("im")), "reads a flow across two wires", "across", hint)
    refuse(~read.any(axis=1), "reads a phase that its branch does not have", "ph")
    refuse(read.sum(axis=1) > len(WIRES), "reads a total of more than four legs", "", "read each phase with ph=")
    first = np.argsort(~read, axis=1, kind="stable")[:, _WIRES]
    node, conductor = (np.take_along_axis(np.where(read, part, -1), first, axis=1) for part in (node, conductor))
    node[across & powers, 1] = (bus[across] * len(WIRES) + pairs[:, 1])[powers[across]]
    conductor[across & powers, 1] = conductor[across & powers, 0]
    return node, conductor


def _of_branches(conductors: Conductors, branches: Ints, nodes: Ints) -> Ints:
    conductor, end = np.nonzero(~conductors.idle & np.isin(conductors.element, branches)[:, None])
    places = zip(conductors.element[conductor].tolist(), conductors.nodes[conductor, end].tolist())
    found = dict(zip(places, conductor.tolist()))
    wanted = zip(branches.repeat(len(LEGS)).tolist(), nodes.ravel().tolist())
    return np.array([found.get(place, INJECTION) if place[1] >= 0 else INJECTION for place in wanted]).reshape(
        nodes.shape
    )
