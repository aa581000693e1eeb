"""What each node draws in a solved case. Powers by node have P and then Q, and NaN where they are not known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Complexes, Floats, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import with_cards
from ecsim.netlist.graph import components


def in_three_phases(solution: Solution) -> Floats:
    """Where the readings tell only a bus's total on each wire, any split among its legs gives the same voltages."""
    network, phasing = solution.network, solution.circuit.phasing
    assert phasing
    written, (voltage, current), nodes = phasing.circuit, solution.phasors, network.buses
    unknown = np.bincount(phasing.bus, phasing.outer & ~solution.known & ~phasing.dead, len(written.buses)) > 0
    settled = ~(_beside(written, unknown) | unknown | written.attached_by("V"))[phasing.bus]
    power = voltage * current[:nodes].conj()
    known = [(solution.known & part[:nodes]) | settled for part in (solution.known_p, solution.known_q)]
    return np.where(known, [power.real, power.imag], np.nan)


def balanced(grid: Circuit, solution: Solution) -> tuple[Floats, Complexes]:
    """What the `grid` draws at the estimate's voltages, and the voltages at which its power flow should start.

    A bus at the edge of what is observable also feeds whatever the stated loads beyond it take.
    """
    known, voltage = solution.known & ~grid.buses.off, solution.voltage.copy()
    network = Network(replace(grid, buses=replace(grid.buses, off=~known)))
    state = network.flat_state(np.where(known, voltage, 1.0))
    for end in (0, 1):
        terminals = network.end_terminals(end)[network.explicit]
        state.view(complex)[network.current_unknowns(end)] = solution.phasors[1][terminals]
    power = np.where(known, voltage * network.currents(state)[: network.buses].conj(), np.nan)
    edge = known & _beside(grid, ~known)
    if edge.any():
        beyond = _beyond(grid, known, edge, voltage)
        power[edge] += np.nan if beyond is None else (voltage * beyond.phasors[1][: len(edge)].conj())[edge]
        voltage = voltage if beyond is None else np.where(known, voltage, beyond.voltage)
    return np.where(np.isnan(power), np.nan, [power.real, power.imag]), voltage


def _beside(circuit: Circuit, buses: Mask) -> Mask:
    ends = circuit.branches.nodes[circuit.branches.live]
    return np.isin(np.arange(len(buses)), ends[np.append(buses, False)[ends].any(axis=1)])


def _beyond(grid: Circuit, known: Mask, edge: Mask, voltage: Complexes) -> Solution | None:
    """The power flow of what is not observable, fed at the estimate's voltages. None if it has a slack of its own,
    whose share nothing states, or no solution."""
    island = components(len(known), grid.branches.nodes[grid.branches.live])
    if np.isin(island[grid.attached_by("V") & ~known], island[known]).any():
        return None
    inside = np.append(known, True)
    tables = {
        letter: replace(table, flags={**table.flags, "off": table.flags["off"] | inside[table.nodes].all(axis=1)})
        for letter, table in grid.tables.items()
    }
    start = replace(grid.buses, vm=np.full(len(known), np.nan), va=np.full(len(known), np.nan))
    held = {"vm": np.abs(voltage[edge]), "va": np.angle(voltage[edge], deg=True)}
    outer = with_cards(replace(grid, tables=tables, buses=start), "V", np.flatnonzero(edge), held)
    flow = power_flow(outer, grid.options)
    return None if flow.state is None else flow
