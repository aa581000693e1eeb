"""True states and readings from PYPOWER, so that no survey rests on ecsim's own power flow."""

from dataclasses import replace
from functools import cache

import numpy as np
from peers import branch_columns
from pypower import idx_brch, idx_bus, idx_gen
from pypower.api import makeYbus, ppoption, runpf

import ecsim
from ecsim.engine.simulation.noise import draw, true_readings, with_values


def pypower_case(circuit):
    """Of a converted MATPOWER case, with its buses numbered from 0."""
    n, mva, tables = len(circuit.buses), circuit.base_mva, circuit.tables

    def total(letter, key):
        live = circuit.live(tables[letter])
        return mva * np.bincount(tables[letter].nodes[live, 0], np.nan_to_num(tables[letter].values[key][live]), n)

    bus = np.zeros((n, 13))
    bus[:, idx_bus.BUS_I], bus[:, idx_bus.BUS_TYPE] = np.arange(n), idx_bus.PQ
    bus[:, idx_bus.VM], bus[:, idx_bus.VA] = np.nan_to_num(circuit.buses.vm, nan=1.0), np.nan_to_num(circuit.buses.va)
    bus[:, idx_bus.GS], bus[:, idx_bus.BS] = total("Y", "g"), total("Y", "b")
    bus[:, idx_bus.PD], bus[:, idx_bus.QD] = total("D", "p") - total("G", "p"), total("D", "q") - total("G", "q")
    held = np.full(n, np.nan)
    for letter, kind in (("G", idx_bus.PV), ("V", idx_bus.REF)):
        table = tables[letter]
        rows = circuit.live(table) & ~np.isnan(table.values["vm"])
        held[table.nodes[rows, 0]] = table.values["vm"][rows]
        bus[table.nodes[rows, 0], idx_bus.BUS_TYPE] = kind
    bus[tables["V"].nodes[:, 0], idx_bus.VA] = tables["V"].values["va"]
    plants = np.flatnonzero(~np.isnan(held))
    gen = np.zeros((len(plants), 21))
    gen[:, idx_gen.GEN_BUS], gen[:, idx_gen.VG], gen[:, idx_gen.GEN_STATUS] = plants, held[plants], 1
    gen[:, idx_gen.QMAX], gen[:, idx_gen.QMIN] = 1e9, -1e9
    branch, columns = np.zeros((len(circuit.branches), 13)), branch_columns(circuit)
    branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] = circuit.branches.nodes
    places = idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT
    branch[:, places] = np.transpose([columns[key] for key in ("r", "x", "b", "tap", "shift")])
    branch[:, idx_brch.BR_STATUS] = circuit.branches.live
    return {"version": "2", "baseMVA": mva, "bus": bus, "gen": gen, "branch": branch}


def power_flow(circuit):
    """The voltages, and the currents that leave each bus for its loads and enter each branch at either end; or None."""
    case = pypower_case(circuit)
    with np.errstate(all="ignore"):
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20))
    if not converged:
        return None
    voltage = solved["bus"][:, idx_bus.VM] * np.exp(1j * np.radians(solved["bus"][:, idx_bus.VA]))
    nodal, at_from, at_to = makeYbus(case["baseMVA"], case["bus"], case["branch"])
    return voltage, np.concatenate([-(nodal @ voltage), at_from @ voltage, at_to @ voltage])


def at_state(circuit, voltage, current):
    """The circuit with exact readings of this state, which is also its `.truth`."""
    circuit = with_values(*true_readings(circuit, voltage, current))
    buses = replace(circuit.buses, true_vm=np.abs(voltage), true_va=np.degrees(np.angle(voltage)))
    return replace(circuit, buses=buses)


@cache
def metered(case, measure, **placement):
    """A case with the meters of `--measure`, which read PYPOWER's power flow exactly."""
    circuit = ecsim.convert(case, measure, noise="none", **placement)
    voltage, current = power_flow(circuit)
    current[np.abs(current) < 1e-8] = 0.0  # the mismatch that its tolerance leaves
    return at_state(circuit, voltage, current)


def noisy(circuit, count):
    """Draws of Gaussian noise about a `metered` circuit's readings."""
    return (draw(circuit, circuit.readings.values, "gaussian", np.random.default_rng([1, k])) for k in range(count))
