"""The order in which the phases follow each other. Only angles can show it, so without them it is that stated."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Floats
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.editing.cards import change

_CLEAR = 0.5  # phasors' worth of agreement; two phases that turn the other way give 1, and three give 3


def contrary_sources(network: Network, values: Floats) -> tuple[str, ...]:
    """The three-phase sources of the islands whose voltage phasors turn the other way.

    With nothing drawn, the other rotation gives the conjugate voltages. Each bus votes for the one that its phasors
    line up with, whatever angle they have in common.
    """
    circuit = network.circuit
    phasing, readings, sources = circuit.phasing, circuit.readings, circuit.tables["V"]
    if not phasing or not len(sources) or not readings.of("va", "vr").any():
        return ()
    parts = np.full((3, network.buses), np.nan)
    for part, key in zip(parts, ("va", "vr", "vi")):
        read = readings.of(key) & ~np.isnan(values)
        part[readings.bus[read]] = values[read]
    angle = np.where(np.isnan(parts[0]), np.arctan2(parts[2], parts[1]), np.radians(parts[0]))
    nodes = np.flatnonzero(~np.isnan(angle) & ~network.neutral[: network.buses])
    _, first, bus = np.unique(phasing.bus[nodes], return_index=True, return_inverse=True)
    sums = np.zeros((len(first), 2), complex)
    np.add.at(sums, bus, np.exp(1j * (angle[nodes, None] + np.angle(network.level[nodes, None]) * [-1, 1])))
    votes = np.bincount(network.island[nodes[first]], np.abs(sums) @ [-1, 1], network.buses)
    contrary = votes[network.island[sources.nodes[:, 0]]] > _CLEAR
    whole = (len(ph or PHASES) == len(PHASES) for ph in sources.note("ph"))
    return tuple(name for name, turned, three in zip(sources.names, contrary, whole) if turned and three)


def with_other_rotation(circuit: Circuit, sources: tuple[str, ...]) -> Circuit:
    """Of a circuit as it was written."""
    table = circuit.tables["V"]
    for name, ph in zip(table.names, table.note("ph")):
        if name in sources:
            order = ph.lower() or PHASES
            circuit = change(circuit, name, {"ph": order[0] + order[2] + order[1]})
    return circuit
