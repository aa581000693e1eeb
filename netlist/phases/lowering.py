"""Lowers a three-phase circuit to one with a bus for each node and a branch for each conductor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Ints, Mask
from ecsim.models.errors import InputError, Position
from ecsim.models.phases.wires import PHASES, WIRES
from ecsim.netlist.circuit import Buses, Circuit, Phasing, Printed
from ecsim.netlist.phases.branches import STARS, check_phases, connect_transformers, connect_wires, cut_off
from ecsim.netlist.phases.conductors import Conductors
from ecsim.netlist.phases.devices import Legs, beside_sources, connect_sources
from ecsim.netlist.phases.grounding import Grounding
from ecsim.netlist.phases.meters import place_readings
from ecsim.netlist.phases.nodes import Nodes
from ecsim.netlist.table import GROUND, INJECTION


def lowered(circuit: Circuit) -> Circuit:
    """The circuit that the engine solves. A balanced one is its own. The readings keep their order and values."""
    if circuit.phases == 1 or circuit.phasing:
        return circuit
    if "_lowered" not in vars(circuit):  # kept as a cached property is: a changed copy starts without it
        vars(circuit)["_lowered"] = _lower(circuit)
    return vars(circuit)["_lowered"]


def require_balanced(circuit: Circuit, what: str, hint: str = "") -> None:
    if circuit.phases != 1:
        at = Position(circuit.sources[0].name) if circuit.sources else None
        raise InputError.of(f"{what} needs a balanced grid, and this one has .phases 3", at, hint)


def _lower(circuit: Circuit) -> Circuit:
    nodes, conductors, grounding, tables = Nodes(circuit), Conductors(), Grounding(), circuit.tables
    for letter in (letter for letter in "LST" if len(tables[letter])):
        connect = connect_transformers if letter == "T" else connect_wires
        connect(circuit, tables[letter], nodes, conductors, grounding)
    sources = connect_sources(circuit, nodes, conductors, grounding)
    nodes.exists.flat[conductors.nodes[(conductors.nodes != GROUND) & (conductors.nodes < nodes.outer)]] = True
    nodes.exists[~nodes.exists.any(axis=1), : len(PHASES)] = True
    nodes.raise_faults()
    check_phases(circuit, nodes, conductors, sources.nodes[:, 0])
    legs = Legs(circuit, nodes, conductors)
    dead = cut_off(nodes, conductors, sources.nodes[:, 0])
    apart = grounding.sections(len(nodes.bus))
    legs.join_phases(grounding)
    section = grounding.sections(len(nodes.bus))
    ungrounded = legs.ungrounded(np.where(dead, -1, section)[: nodes.outer])
    one_ports = {"Y": legs.shunts(grounding), "V": sources, "D": legs.devices(tables["D"])}
    grounding.earth(np.flatnonzero(legs.draws[:, : len(WIRES)].ravel() & ~dead[: nodes.outer]))
    one_ports["G"] = legs.devices(beside_sources(circuit, nodes))
    first_wire = np.arange(0, nodes.outer, len(WIRES)) + nodes.exists.argmax(axis=1)
    for letter in "PR":
        table = tables[letter]
        one_ports[letter] = replace(table, nodes=first_wire[table.nodes], branch=np.full(len(table), INJECTION))

    # The first of a node's terminals towards its bus's legs and source carries the current of them all.
    inner, feed = conductors.element < 0, np.full(len(nodes.bus) + 1, INJECTION)
    feeding = np.flatnonzero(inner & ~conductors.idle[:, 1])[::-1]
    feed[conductors.nodes[feeding, 1]] = feeding
    terminal = np.where(inner, feed[conductors.nodes[:, 1]], np.arange(len(conductors)))
    read_nodes, read_conductors = place_readings(legs, conductors, feed)
    nodes.raise_faults()

    kept = np.flatnonzero(np.append(nodes.exists, np.ones(len(nodes.inner_names), bool)))
    number = np.full(len(nodes.bus) + 1, GROUND)  # the last entry keeps -1 as it is
    number[kept] = np.arange(len(kept))
    order = np.argsort(np.where(inner, len(circuit.branches), conductors.element), kind="stable")
    place = np.append(np.argsort(order), INJECTION)
    free = np.zeros(len(nodes.bus), bool)
    free[legs.node[legs.draws & ~circuit.buses.zero[:, None]]] = free[sources.nodes] = True
    wire, ends = np.array(nodes.wire, object)[kept], number[conductors.nodes[order]].T.ravel()

    connection, shunt = conductors.matrix("connection", place, terminal), conductors.matrix("shunt", place)
    used = np.flatnonzero((ends != GROUND) & np.tile(conductors.live[order], 2))
    at_nodes = sparse.csr_array((np.ones(len(used)), (ends[used], used)), (len(kept), len(ends))) @ connection
    shunts, outer = grounding.shunts(number, len(kept)), kept < nodes.outer
    wires = outer | np.isin(wire, STARS)
    phasing = Phasing(
        circuit,
        nodes.bus[kept],
        wire,
        outer,
        dead[kept],
        place[feed[kept]],
        conductors.element[order],
        np.array(conductors.wires, object)[order],
        np.cumsum(np.diff(conductors.card[order], prepend=-1) != 0) - 1,
        connection,
        conductors.matrix("series", place),
        shunt,
        shunts,
        grounding.anchors(number, nodes.bus[kept], wires, shunts + at_nodes @ shunt @ at_nodes.conj().T),
        number[read_nodes],
        place[read_conductors],
        ungrounded,
        bool(ungrounded) or len(np.unique(section)) < len(np.unique(apart)),
    )
    made = conductors.tables(place, number) | {
        letter: replace(table, nodes=number[table.nodes]) for letter, table in one_ports.items()
    }
    found = replace(
        circuit, buses=_buses(nodes, kept, ~free[kept], legs.limited()[kept]), tables=made, phasing=phasing, sweep=None
    )
    return replace(found, prints=tuple(each for item in circuit.prints for each in _printed(found, phasing, item)))


def _buses(nodes: Nodes, kept: Ints, zero: Mask, limited: Mask) -> Buses:
    buses, bus, outer = nodes.circuit.buses, nodes.bus[kept], kept[kept < nodes.outer]
    names = [f"{buses.names[k // len(WIRES)]}.{WIRES[k % len(WIRES)]}" for k in outer.tolist()] + nodes.inner_names
    columns = {key: np.where(limited, getattr(buses, key)[bus], np.nan) for key in ("vmin", "vmax")}
    columns |= {key: getattr(buses, key)[bus] for key in ("x", "y", "lon", "lat")}
    return Buses.named(names, kv=nodes.kv[kept], zero=zero, off=nodes.off[kept], **columns)


def _printed(circuit: Circuit, phasing: Phasing, item: Printed) -> list[Printed]:
    """A bus or a branch stands for each of its wires."""
    if item.kind == "reading":
        return [item]
    of_bus = item.kind == "bus"
    parts = np.flatnonzero((phasing.bus == item.index) & phasing.outer if of_bus else phasing.element == item.index)
    names = circuit.buses.names if of_bus else circuit.branches.names
    return [replace(item, label=f"{item.label.partition('(')[0]}({names[k]})", index=k) for k in parts.tolist()]
