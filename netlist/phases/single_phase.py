"""The parts of a three-phase circuit that hang on one phase, and could as well be on another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.arrays import Ints, Mask, Texts
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.phases.services import centre_tapped
from ecsim.netlist.table import Table

Cards = tuple[tuple[str, int], ...]  # letters, and rows of their tables


@dataclass(frozen=True, eq=False)
class Part:
    """A customer with its service line, or a lateral, on the `phase` of a `bus` that has `others` too.

    Its `cards` name that phase, and its `readings` are taken in it. It is called after its load, if it has just one.
    """

    name: str
    bus: int
    phase: str
    others: str
    cards: Cards
    readings: Ints


def single_phase_parts(circuit: Circuit) -> list[Part]:
    """Those that have a meter."""
    phasing = lowered(circuit).phasing
    assert phasing
    phases = [""] * len(circuit.buses)
    for bus, wire in zip(phasing.bus[phasing.outer].tolist(), phasing.wire[phasing.outer]):
        phases[bus] += wire if wire in PHASES else ""
    minor = np.array([len(each) == 1 for each in phases]) | centre_tapped(circuit)
    parts = [*_beyond_branches(circuit, minor, phases), *_at_buses(circuit, minor, phases)]
    return [part for part in parts if len(part.readings) and part.others]


def moved(circuit: Circuit, phases: Mapping[Part, str]) -> Circuit:
    """With each of these parts on another phase. A transformer's second side keeps the names of its wires."""
    words = {
        letter: {key: table.note(key).copy() for key in ("ph", "across", "ph2") if key in table.values}
        for letter, table in circuit.tables.items()
    }
    tables = dict(circuit.tables)
    for part, phase in phases.items():
        for letter, row in part.cards:
            own, table = words[letter], tables[letter]
            second = own["ph2"][row] + table.note("across2")[row] + table.note("group")[row] if letter == "T" else "."
            if not second and own["ph"][row]:
                own["ph2"][row] = own["ph"][row]
                table = replace(table, values={**table.values, "ph2": np.where(own["ph2"] != "", _count(own), np.nan)})
            for key in own.keys() - ({"ph2"} if letter == "T" else set()):
                own[key][row] = own[key][row].lower().replace(part.phase, phase)
            used = {key: column for key, column in own.items() if column[row]}
            tables[letter] = replace(table, notes={**table.notes, **used})
    return replace(circuit, tables=tables)


def _count(words: Mapping[str, Texts]) -> Ints:
    return np.array([len(word) for word in words["ph2"]])


def _phase_of(table: Table) -> Texts:
    """The one phase that each card names, or nothing."""
    named = (set(text.lower()) & set(PHASES) for text in table.note("ph") + table.note("across"))
    return np.array([each.pop() if len(each) == 1 else "" for each in named], object)


def _beyond_branches(circuit: Circuit, minor: Mask, phases: list[str]) -> Iterator[Part]:
    """Each group of single-phase buses that one branch feeds."""
    branches, readings, count = circuit.branches, circuit.readings, len(circuit.buses)
    is_transformer = np.isin(np.arange(len(branches)), branches.rows.get("T", ()))
    inside, real = np.append(minor, True)[branches.nodes], (branches.nodes >= 0).all(axis=1)
    group = components(count, branches.nodes[inside.all(axis=1)])
    zone = components(count, branches.nodes[inside.all(axis=1) & ~is_transformer])
    roots = np.flatnonzero(real & (inside.sum(axis=1) == 1) & branches.live)
    near, far = (branches.nodes[roots, pick(inside[roots], axis=1)] for pick in (np.argmin, np.argmax))
    fed_once = np.bincount(group[far], minlength=count) == 1
    fed_once[group[circuit.tables["V"].nodes[:, 0]]] = False
    cards: dict[int, list[tuple[str, int]]] = defaultdict(list)
    loads: dict[int, list[str]] = defaultdict(list)
    for letter, table in circuit.tables.items():
        for row, bus in enumerate(table.nodes[:, 0].tolist()):
            cards[zone[bus]].append((letter, row))
            loads[group[bus]] += [table.names[row]] * (letter == "D")
    of_branches = {
        int(branch): (letter, row) for letter, rows in branches.rows.items() for row, branch in enumerate(rows)
    }
    phase_of = {letter: _phase_of(circuit.tables[letter]) for letter in branches.rows}
    for root, bus, first in zip(roots.tolist(), near.tolist(), far.tolist()):
        letter, row = of_branches[root]
        phase = phase_of[letter][row]
        straight = branches.nodes[root, 0] == bus if letter == "T" else phases[first] == phase
        if not (phase and phase in phases[bus] and straight and fed_once[group[first]]):
            continue
        on_root = [(key, k) for key in "RP" for k in np.flatnonzero(circuit.tables[key].branch == root).tolist()]
        on_root = [(key, k) for key, k in on_root if circuit.tables[key].nodes[k, 0] == bus]
        own = {(letter, row), *on_root, *(cards[zone[first]] if letter != "T" else ())}
        name = loads[group[first]][0] if len(loads[group[first]]) == 1 else branches.names[root]
        taken = np.flatnonzero((group[readings.bus] == group[first]) | (readings.branch == root))
        yield Part(name, bus, phase, phases[bus].replace(phase, ""), tuple(sorted(own)), taken)


def _at_buses(circuit: Circuit, minor: Mask, phases: list[str]) -> Iterator[Part]:
    """A device with the meters that name it, or all the devices of one phase with the meters of that."""
    devices: dict[tuple[int, str], list[tuple[str, int]]] = defaultdict(list)
    meters: dict[tuple[int, str], list[tuple[str, int]]] = defaultdict(list)
    for letter in "DGRP":
        table = circuit.tables[letter]
        places = zip(table.nodes[:, 0].tolist(), _phase_of(table), table.note("device"))
        for row, (bus, phase, device) in enumerate(places):
            if letter in "DG":
                devices[bus, phase].append((letter, row))
            elif table.branch[row] < 0:
                meters[bus, device or phase].append((letter, row))
    sourced, order = circuit.tables["V"].nodes[:, 0], circuit.readings.order
    for (bus, phase), found in devices.items():
        if not phase or minor[bus] or bus in sourced or (bus, "") in devices:
            continue
        others = "".join(other for other in phases[bus] if other != phase and (bus, other) not in meters)
        names = [circuit.tables[letter].names[row] for letter, row in found]
        of_devices = [meters.get((bus, name), []) for name in names]
        groups = [(name, [device], own) for name, device, own in zip(names, found, of_devices)]
        if (bus, phase) in meters:
            others = "".join(other for other in others if (bus, other) not in devices)
            groups = [(names[0], found, sum(of_devices, meters[bus, phase]))]
        for name, cards, own in groups:
            taken = np.flatnonzero(np.isin(order, [circuit.tables[letter].order[row] for letter, row in own]))
            yield Part(name, bus, phase, others, (*cards, *own), taken)
