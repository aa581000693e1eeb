"""The tables of a result's loads and generators, and of the levels that were allocated to them."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.devices import BASES
from ecsim.engine.solution import Solution
from ecsim.netlist.phases.nodes import LEGS
from ecsim.netlist.phases.services import BETWEEN_PHASES, centre_tapped
from ecsim.results.base import Columns
from ecsim.results.phases import as_written

_KINDS = {"D": "load", "G": "generator", "V": "source"}


def device_table(solution: Solution) -> Columns:
    """Power has the sign of the card: a load's is what it draws, and any other's what it supplies. The voltage is that
    of the leg furthest from nominal."""
    devices, circuit, powers = solution.network.devices, solution.circuit, solution.device_powers
    first, count, phasing = devices.first, len(devices.names), circuit.phasing
    bus = phasing.bus[devices.node[first]] if phasing else devices.node[first]
    mva = np.where(devices.letter[first] == "D", 1, -1) * circuit.base_mva
    vm = np.abs(solution.voltage)[devices.node]
    nominal = np.ones(len(vm))
    if phasing:  # the two halves of a centre-tapped service are opposite, and not 120° apart
        between = np.isin(phasing.wire[devices.node], np.array(LEGS)[BETWEEN_PHASES])
        nominal[between & centre_tapped(phasing.circuit)[phasing.bus[devices.node]]] = 2 / np.sqrt(3)
    order = np.lexsort((np.abs(vm / nominal - 1), devices.card))
    worst = order[np.cumsum(devices.legs) - 1]
    return {
        "name": devices.names,
        "kind": [_KINDS[letter] for letter in devices.letter[first].tolist()],
        "bus": np.array(as_written(circuit).buses.names, object)[bus].tolist(),
        "p_mw": mva * np.bincount(devices.card, powers.real, count) + 0.0,
        "q_mvar": mva * np.bincount(devices.card, powers.imag, count) + 0.0,
        "vm": (vm / nominal)[worst],
        "vm_kv": vm[worst] * circuit.buses.kv[devices.node[worst]],
    }


def level_table(solution: Solution) -> Columns:
    """A row for each class in each metered section, which goes by its first bus."""
    network, circuit = solution.network, as_written(solution.circuit)
    devices, unknowns, phasing = network.devices, network.device_unknowns, solution.circuit.phasing
    rows = np.flatnonzero(unknowns.parent >= 0)
    member, legs = unknowns.member[rows], np.flatnonzero(unknowns.level >= 0)
    node = np.unique(unknowns.section, return_index=True)[1][unknowns.section[devices.node[member]]]
    state = np.full(network.size, np.nan) if solution.state is None else solution.state
    power = np.bincount(unknowns.level[legs], solution.device_powers.real[legs], len(unknowns.parent))[rows]
    cards = legs[legs == devices.first[devices.card[legs]]]
    return {
        "section": [circuit.buses.names[k] for k in (phasing.bus[node] if phasing else node).tolist()],
        "kind": [_KINDS[letter] for letter in devices.letter[member].tolist()],
        "class": [label or None for label in devices.label[member].tolist()],
        "of": [BASES[basis] for basis in devices.basis[member].tolist()],
        "devices": np.bincount(unknowns.level[cards], minlength=len(unknowns.parent))[rows],
        "level": np.where(np.isnan(power), np.nan, network.device_values(state).real[rows]),
        "level_sd": np.where(np.isnan(power), np.nan, (solution.deviations.levels + 0.0 * unknowns.parent)[rows]),
        "p_mw": np.where(devices.letter[member] == "D", 1, -1) * circuit.base_mva * power,
    }
