"""Puts a solved circuit together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.mna.devices import Devices
from ecsim.engine.notes import Note, about
from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.solution import Solution
from ecsim.engine.solved_case import injections, parameters, phases, set_points, shares
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import with_cards
from ecsim.netlist.graph import components
from ecsim.netlist.options import Analysis
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.table import SOLVED_Q

AGREEMENT = 1e-6  # p.u., between a solved case's power flow and its estimate
_NOTHING = 1e-10  # of what a unit voltage drives through a typical branch: a power that only rounding gives


def solved_circuit(solution: Solution) -> tuple[Circuit, tuple[Note, ...]]:
    """The circuit whose power flow is this solution, and notes on where it is not. The solution must have a state."""
    phasing, names = solution.circuit.phasing, solution.circuit.buses.names
    stated = parameters.as_certain(phasing.circuit if phasing else solution.circuit)
    grid = parameters.with_estimated_parameters(replace(stated, analyses=(Analysis("pf"),)), solution)
    hidden = solution.unobservable & (phasing.outer & ~phasing.dead if phasing else True)
    notes = about("kept_as_stated", names, hidden)
    grid, more = _in_three_phases(grid, solution) if phasing else _balanced(grid, solution)
    if phasing or hidden.any():
        more += _checked(grid, solution)
    return grid, notes + more


def _balanced(grid: Circuit, solution: Solution) -> tuple[Circuit, tuple[Note, ...]]:
    network, known = solution.network, solution.known & ~grid.buses.off
    if len(network.branch_errors):
        grid = parameters.with_tolerances_taken_up(grid, solution)
    completed, blank = _completed(grid, ~known)
    drawn, voltage = injections.balanced(completed, solution)
    grid, notes = set_points.with_slacks(completed, known, drawn[0])
    joined = components(network.buses, grid.branches.nodes[network.ideal])
    devices = Devices(grid)
    powers, factors, set_legs, left = _shared(devices, solution, drawn, joined)
    tables = dict(grid.tables)
    for letter, sign in (("D", 1), ("G", -1)):
        table, legs, rows = tables[letter], devices.letter == letter, shares.rows_of(devices, letter)
        p, q = np.full((2, len(table)), np.nan)
        p[rows], q[rows] = np.where(set_legs, sign * powers / factors, np.nan)[:, legs]
        holds = ~np.isnan(table.values.get("vm", p * np.nan))
        table = table.updated({"p": p, "q": np.where(holds, np.nan, q)})
        pf = np.where(np.isnan(q), table.values["pf"], np.nan)
        tables[letter] = replace(table, values={**table.values, "pf": pf})
    tables["G"] = replace(tables["G"], notes={**tables["G"].notes, SOLVED_Q: q.astype(object)})
    buses = np.flatnonzero(left.any(axis=0))
    grid = with_cards(replace(grid, tables=tables), "D", buses, dict(zip("pq", left[:, buses])))
    grid, held = set_points.with_set_points(grid, np.where(known, voltage, np.nan), joined)
    start = {"vm": np.abs(voltage), "va": np.angle(voltage, deg=True)}
    start = {key: np.where(np.isnan(column), getattr(grid.buses, key), column) for key, column in start.items()}
    return replace(grid, buses=replace(grid.buses, vm=start["vm"], va=start["va"])), blank + notes + held


def _in_three_phases(grid: Circuit, solution: Solution) -> tuple[Circuit, tuple[Note, ...]]:
    network, phasing = solution.network, solution.circuit.phasing
    assert phasing
    devices, drawn = network.devices, injections.in_three_phases(solution)
    powers, factors, set_legs, left = _shared(devices, solution, drawn, np.arange(network.buses))
    for letter, sign in (("D", 1), ("G", -1)):
        grid = phases.with_leg_powers(grid, devices, letter, sign * powers / factors, set_legs)
    nodes = np.flatnonzero(left.any(axis=0) & ~network.neutral)
    values = dict(zip("pq", left[:, nodes])) | phases.on_legs(phasing.wire[nodes])
    grid, blank = _completed(with_cards(grid, "D", phasing.bus[nodes], values), ~grid.buses.off)
    return phases.with_sources(grid, solution), blank


def _shared(devices: Devices, solution: Solution, drawn: Floats, joined: Ints) -> tuple[Floats, Floats, Mask, Floats]:
    """By leg: its P and Q, the factors by which its voltage moves those, and whether the estimate tells them. By node:
    what is drawn where there is no device. Nodes that are `joined` pool whatever the readings do not tell apart."""
    count, voltage = (
        len(joined),
        np.where(solution.known, solution.voltage, solution.phasors[0] if solution.circuit.phasing else np.nan),
    )
    apart = np.array([solution.known_p[:count], solution.known_q[:count]]) & (
        devices.at_nodes(np.ones(len(devices))) > 0
    )
    pools = np.where(apart, np.arange(count), count + joined)
    totals = np.array([np.bincount(pool, part, 2 * count) for pool, part in zip(pools, drawn)])
    factors, metered = shares.voltage_factors(devices, np.abs(voltage)), np.full((2, len(devices)), np.nan)
    factors[np.abs(factors) < 1e-6] = 1.0
    if solution.allocation and solution.state is not None:
        given, own = solution.allocation(solution.state), solution.network.devices
        metered[:, np.isin(devices.names, own.names)[devices.card]] = given.real, given.imag
    powers = shares.shared(devices, devices.stated * factors, metered, pools, totals)
    left = np.zeros((2, count))
    for part, pool, total in zip(left, pools, totals):
        bare = np.setdiff1d(np.unique(pool, return_index=True)[1], np.flatnonzero(np.isin(pool, pool[devices.node])))
        part[bare] = np.nan_to_num(total[pool[bare]])
    for part in (left, powers):
        part *= np.abs(part) > _NOTHING * solution.network.typical_strength
    told = ~np.isnan([total[pool[devices.node]] for pool, total in zip(pools, totals)]) | ~np.isnan(metered)
    return powers, factors, told.any(axis=0), left


def _completed(circuit: Circuit, buses: Mask) -> tuple[Circuit, tuple[Note, ...]]:
    """At these buses, a load or a generator that states too little for a power flow has its size, or else nothing."""
    tables, notes, devices = dict(circuit.tables), list[Note](), Devices(lowered(circuit))
    for letter, sign in (("D", 1), ("G", -1)):
        table = tables[letter]
        faults = [fault.rows for fault in table.card.incomplete(table.values)]  # type: ignore[attr-defined]
        lacking = np.any(faults, axis=0) & buses[table.nodes[:, 0]] & circuit.live(table)
        if lacking.any():
            sizes = [
                dict(zip(devices.names, np.bincount(devices.card, np.nan_to_num(part)))) for part in devices.stated
            ]
            p, q = (np.where(lacking, [sign * size.get(name, 0.0) for name in table.names], np.nan) for size in sizes)
            q[~np.isnan(table.values.get("vm", p * np.nan)) | ~np.isnan(table.values["pf"])] = np.nan
            tables[letter] = table.updated({"p": p, "q": q})
            notes += about("no_power", table.names, lacking)
    return replace(circuit, tables=tables), tuple(notes)


def _checked(circuit: Circuit, solution: Solution) -> tuple[Note, ...]:
    flow = power_flow(circuit, circuit.options)
    if flow.state is None:
        return (Note("case_unsolved"),)
    phasing, places = solution.circuit.phasing, {name: k for k, name in enumerate(flow.circuit.buses.names)}
    names = solution.circuit.buses.names[: phasing.outer.sum() if phasing else None]
    found, wanted = flow.voltage[[places[name] for name in names]], solution.voltage[: len(names)]
    both = ~np.isnan(found + wanted)
    turn = np.exp(1j * np.angle(np.vdot(found[both], wanted[both])))  # the slack need not be the estimate's reference
    distance = np.nan_to_num(np.abs(found * turn - wanted))
    far = int(np.argmax(distance))
    return (Note("case_differs", [names[far]], (distance[far],)),) if distance[far] > AGREEMENT else ()
