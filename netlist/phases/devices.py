"""Connects the sources, loads, generators, shunts and meters of a three-phase circuit.

A leg between two wires gets a node of its own, behind an ideal transformer. Its voltage is that across the leg, and
its injection the leg's current, so what sits there is an ordinary device or meter.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import DeviceCard, Dimension, MeterCard
from ecsim.models.phases import devices, line, wires
from ecsim.models.phases.wires import EARTH, PHASES, WIRES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.phases.conductors import Conductors, End
from ecsim.netlist.phases.grounding import Grounding
from ecsim.netlist.phases.nodes import LEGS, TOUCHES, Nodes, alike
from ecsim.netlist.phases.services import BETWEEN_PHASES, TO_NEUTRAL, as_metered, centre_tapped
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.switching import FORECAST
from ecsim.netlist.table import GROUND, INJECTION, Spread, Table

_FIRM = 5.0  # times the power of the loads to ground: the shunts that hold a section as a ground would
_TOTALS = (Dimension.ACTIVE, Dimension.REACTIVE, Dimension.CONDUCTANCE, Dimension.SUSCEPTANCE)
_SIZES = (Dimension.APPARENT, Dimension.ENERGY)


def _number(leg: str) -> int:
    return LEGS.index(leg if leg in LEGS else leg[::-1])


def connect_sources(circuit: Circuit, nodes: Nodes, conductors: Conductors, grounding: Grounding) -> Table:
    """Each becomes a slack at an inner node, which feeds every phase through the source's impedance."""
    table = circuit.tables["V"].take(np.flatnonzero(circuit.live(circuit.tables["V"])))
    inner = nodes.add(table.names, "emf", table.nodes[:, 0])
    for (ph,), rows in alike(table.note("ph")).items():
        part, named = table.take(rows), ph.lower() or PHASES
        if not set(named) <= set(PHASES):
            nodes.refuse(table, rows, "feeds only phases, and its star point is grounded", "ph")
            continue
        turns = devices.phase_voltages(part.values)[:, None, : len(named)].conj() * np.eye(len(named))
        start = End(named, inner[rows, None].repeat(len(named), axis=1), turns)
        end = End.straight(named, partial(nodes.at, part.nodes[:, 0]))
        own = {key: np.nan_to_num(part.values[key]) for key in "rx"}
        r, x = (line.from_sequences(0 * own[key], part.values[f"{key}0"] - own[key], len(named)) for key in "rx")
        impedances = Table.build(line.CARD, part.names, part.nodes.repeat(2), part.order, own)
        conductors.add(impedances, np.ones(len(rows), bool), (start, end), share=1 / len(PHASES), series=r + 1j * x)
        grounding.earth(end.nodes)
    return replace(table, nodes=inner[:, None])


def beside_sources(circuit: Circuit, nodes: Nodes) -> Table:
    """The generators, of which those at the bus of a source with no impedance leave its voltage to that."""
    table, sources = circuit.tables["G"], circuit.tables["V"]
    ideal = circuit.live(sources) & ~(np.abs(sources.values["r"]) > 0) & ~(np.abs(sources.values["x"]) > 0)
    held = np.full(len(circuit.buses), np.nan)
    held[sources.nodes[ideal, 0]] = sources.values["vm"][ideal]
    apart = np.abs(table.values["vm"] - held[table.nodes[:, 0]])
    clash = np.flatnonzero((apart > 1e-9) & circuit.live(table))
    nodes.refuse(table, clash, "and a source hold one bus at different voltages", "vm")
    own = {key: np.where(np.isnan(apart), table.values[key], value) for key, value in (("vm", np.nan), ("q", 0.0))}
    return replace(table, values={**table.values, **own})


def legs_of(circuit: Circuit, table: Table, nodes: Nodes) -> Mask:
    """The legs of each live card. With neither `ph` nor `across`, a meter has none and a device its bus's phases."""
    found, live = np.zeros((len(table), len(LEGS)), bool), circuit.live(table)
    for (on, ph, across), rows in alike(live, table.note("ph"), table.note("across")).items():
        if not on or not (ph or across or table.card is devices.SHUNT):
            found[rows, : len(PHASES)] = nodes.exists[table.nodes[rows, 0], : len(PHASES)] & on
            found[rows] &= not isinstance(table.card, MeterCard)
        elif EARTH in ph.lower() or (isinstance(table.card, DeviceCard) and {"ng", "gn"} & {*wires.legs(ph, across)}):
            nodes.refuse(table, rows, "has a leg with no phase", "(ph|across)", "to the neutral, write across=an")
        else:
            legs = wires.legs(ph, across)
            nodes.require(table, rows, "".join(legs))
            found[np.ix_(rows, np.array([_number(leg) for leg in legs]))] = True
            if table.card is devices.PMU and legs[0] not in LEGS:
                hint = f"write across={legs[0][::-1]}, and turn its phasors by 180°"
                nodes.refuse(table, rows, "reads its pair of wires the other way round", "across", hint)
    return found


class Legs:
    """By bus and leg: whether something `draws` current there, and the `node` that stands for it.

    By reading: the leg that it has `read`, if it is not a total, and whether that is named by `across`.
    """

    def __init__(self, circuit: Circuit, nodes: Nodes, conductors: Conductors) -> None:
        self.circuit, self.nodes, count = circuit, nodes, len(circuit.buses)
        self.of = {letter: legs_of(circuit, circuit.tables[letter], nodes) for letter in "YGDPR"}
        nodes.raise_faults()
        readings = circuit.readings
        self.read = np.zeros((len(readings), len(LEGS)), bool)
        self.across = np.zeros(len(readings), bool)
        for number, table in enumerate(readings.tables):
            own, rows = readings.table == number, readings.row[readings.table == number]
            self.read[own], self.across[own] = self.of[table.card.letter][rows], table.has("across")[rows]
        self.read, self.across = as_metered(circuit, nodes, self.read, self.across, self.of)
        self.sourced = np.zeros(nodes.outer, bool)
        self.sourced[conductors.nodes[conductors.element < 0, 1]] = True
        self.draws = self._drawing()
        inner = self.draws | self._at_buses(readings.bus, self.read)
        to_ground = slice(0, len(WIRES))
        inner[:, to_ground] = False
        # Where a source or a leg shares a wire with loads to ground, those join it: one terminal feeds them all.
        inner[:, to_ground] = self.draws[:, to_ground] & (inner @ TOUCHES | self.sourced.reshape(count, -1))
        self.node = np.full((count, len(LEGS)), GROUND)
        self.node[:, to_ground] = np.arange(nodes.outer).reshape(count, -1)
        for number in np.flatnonzero(inner.any(axis=0)).tolist():
            leg, buses = LEGS[number], np.flatnonzero(inner[:, number])
            stems = [circuit.buses.names[bus] for bus in buses]
            own = self.node[buses, number] = nodes.add(stems, leg, buses, span=wires.span(leg))
            ends = End([leg], own[:, None], np.eye(1)), End.across((leg,), partial(nodes.at, buses))
            ties = Table.build(line.SWITCH, [f"{stem}.{leg}" for stem in stems], buses.repeat(2), buses, {})
            conductors.add(ties, np.ones(len(buses), bool), ends)

    def _at_buses(self, buses: Ints, legs: Mask) -> Mask:
        found = np.zeros((len(self.circuit.buses), len(LEGS)), bool)
        rows, leg = np.nonzero(legs)
        found[buses[rows], leg] = True
        return found

    def _drawing(self) -> Mask:
        """Where a device sits or a meter reads the injection. In a netlist that declares no loads, a bus with any
        meter is taken to draw something, as in a balanced grid."""
        circuit, readings, phases = self.circuit, self.circuit.readings, slice(0, len(PHASES))
        draws = self._at_buses(circuit.tables["G"].nodes[:, 0], self.of["G"])
        draws |= self._at_buses(circuit.tables["D"].nodes[:, 0], self.of["D"])
        injections = (readings.branch == INJECTION) & ~readings.of(*VOLTAGE_KEYS)
        metered, sourced = (
            self._at_buses(readings.bus[injections], self.read[injections]),
            self.sourced.reshape(len(draws), -1),
        )
        draws |= self._at_buses(readings.bus[injections & self.across], self.read[injections & self.across])
        draws[:, : len(WIRES)] |= metered[:, : len(WIRES)] & ~(draws @ TOUCHES | sourced)
        read = np.isin(np.arange(len(draws)), readings.bus[injections] if len(circuit.tables["D"]) else readings.bus)
        bare = read & ~draws.any(axis=1) & ~sourced.any(axis=1)
        draws[bare, phases] = self.nodes.exists[bare, phases]
        return draws

    def limited(self) -> Mask:
        """The nodes to which their bus's voltage limits apply: the legs that loads see, and any other phase."""
        loads = self._at_buses(self.circuit.tables["D"].nodes[:, 0], self.of["D"])
        floating = loads & (TO_NEUTRAL | (BETWEEN_PHASES & ~centre_tapped(self.circuit)[:, None]))
        wires = ~(floating @ TOUCHES) | loads[:, : len(WIRES)]
        found = np.zeros(len(self.nodes.bus), bool)
        found[: self.nodes.outer] = (wires & (np.arange(len(WIRES)) < len(PHASES))).ravel()
        found[self.node[floating]] = True
        return found

    def devices(self, table: Table) -> Table:
        """A row for each leg, with its share of the card's totals."""
        legs = self.of[table.card.letter]
        rows, leg = np.nonzero(legs)
        part = _shared(table, rows, 1 / legs.sum(axis=1)[rows])
        for (text,), chosen in alike(part.note("zip")).items():
            for key, share in (devices.read_zip(text) if text else {}).items():
                part.values[key][chosen] = share
        notes = {key: part.notes[key] for key in ("class", FORECAST) if key in part.notes}
        return replace(part, nodes=self.node[part.nodes[:, 0], leg][:, None], notes=notes)

    def ungrounded(self, section: Ints) -> tuple[str, ...]:
        """The loads and generators that lie to ground in a `section` of wires with no ground of its own, unless shunts
        there are much larger than they."""
        by_bus, sizes, found = section.reshape(-1, len(WIRES)), {}, {}
        for letter, keys in (("D", "pq"), ("G", "pq"), ("Y", "gb")):
            table = self.circuit.tables[letter]
            rows, wire = np.nonzero(self.of[letter][:, : len(WIRES)] & (by_bus[table.nodes[:, 0]] >= 0))
            size = (
                np.hypot(*(np.nan_to_num(table.values[key][rows]) for key in keys)) / self.of[letter].sum(axis=1)[rows]
            )
            found[letter] = rows, by_bus[table.nodes[rows, 0], wire]
            sizes[letter] = np.bincount(found[letter][1], size, section.max(initial=0) + 1)
        loose = sizes["Y"] <= _FIRM * (sizes["D"] + sizes["G"])
        chosen = ((self.circuit.tables[letter].names, *found[letter]) for letter in "DG")
        return tuple(names[row] for names, rows, own in chosen for row in np.unique(rows[loose[own]]).tolist())

    def join_phases(self, grounding: Grounding) -> None:
        """A load between two phases feeds one that is open from the other."""
        for number, leg in enumerate(LEGS):
            if wires.span(leg) > 1:
                grounding.join(*(self.nodes.at(np.flatnonzero(self.draws[:, number]), wire) for wire in leg))

    def shunts(self, grounding: Grounding) -> Table:
        """The legs to ground. Those between wires go to `grounding`."""
        table, nodes = self.circuit.tables["Y"], self.nodes
        rows, leg = np.nonzero(self.of["Y"])
        part = _shared(table, rows, 1 / (self.of["Y"].sum(axis=1) * table.values["v"] ** 2)[rows])
        for number in np.unique(leg[leg >= len(WIRES)]):
            chosen = np.flatnonzero(leg == number)
            plus, minus = (nodes.at(part.nodes[chosen, 0], wire) for wire in LEGS[number])
            admittance = (part.values["g"] + 1j * part.values["b"])[chosen] / wires.span(LEGS[number]) ** 2
            grounding.shunt(plus, minus, admittance)
            uncertain = {rows[k] for spread in part.spreads.values() for k in chosen[spread.given[chosen]]}
            nodes.refuse(table, uncertain, "sits between wires, where it cannot be estimated")
        names = [f"{name}.{LEGS[k][0]}" for name, k in zip(part.names, leg)]
        part = replace(part, names=names, nodes=part.nodes * len(WIRES) + leg[:, None], notes={})
        part = part.take(np.flatnonzero(leg < len(WIRES)))
        grounding.earth(part.nodes)
        return part


def _shared(table: Table, rows: Ints, shares: Floats) -> Table:
    part = table.take(rows)
    totals = [key for key, param in table.card.numbers.items() if param.dimension in _TOTALS + _SIZES]
    spreads = {
        key: Spread(spread.sd * shares, spread.relative, spread.low * shares, spread.high * shares)
        for key, spread in part.spreads.items()
    }
    return replace(part, values={**part.values, **{key: part.values[key] * shares for key in totals}}, spreads=spreads)
