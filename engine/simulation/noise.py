"""Readings drawn about a true state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.weights import floors, resolution
from ecsim.engine.mna.device_powers import by_schedule
from ecsim.engine.mna.meters import Totals, read_devices, read_meters, taken_apart, terminals
from ecsim.engine.mna.network import Network
from ecsim.engine.notes import Unsolved
from ecsim.engine.powerflow.newton import power_flow
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options

_NO_CURRENT = 1e-8  # MVA: what rounding leaves of a current that is zero


def true_readings(circuit: Circuit, voltage: Complexes, current: Complexes) -> tuple[Circuit, Floats]:
    """What the meters read with no noise, and the circuit with its `lead` flags set to match."""
    network = Network(circuit)
    readings = network.circuit.readings
    current = np.where(np.abs(current) < _NO_CURRENT / circuit.base_mva, 0.0, current)
    values, leads = read_meters(readings, terminals(network), voltage, current, Totals.of(network))
    if (apart := taken_apart(network)).any():
        drawn = voltage[: network.buses] * current[: network.buses].conj()
        powers = by_schedule(network.devices, np.abs(voltage), np.array([drawn.real, drawn.imag]))
        values[apart] = read_devices(network, powers)[apart]
    tables = dict(circuit.tables)
    for number, table in enumerate(readings.tables):
        if "lead" in table.flags:
            factors = readings.power_factors[readings.table[readings.power_factors] == number]
            table = tables[table.card.letter]
            lead = table.flags["lead"].copy()
            lead[readings.row[factors]] = leads[factors]
            tables[table.card.letter] = replace(table, flags={**table.flags, "lead": lead})
    return replace(circuit, tables=tables), values


def at_true_state(circuit: Circuit, options: Options) -> tuple[Circuit, Floats]:
    """The same, for the state in `.truth` or else for the power flow under `options`, which becomes the truth."""
    network = Network(circuit)
    circuit, buses = network.circuit, network.circuit.buses
    truth, stated = buses.truth, ~np.isnan(buses.truth)
    if stated.any() and (lacking := np.flatnonzero(~stated & ~buses.off)).size:
        raise InputError.of(
            f".mc needs a .truth for every bus or for none; it lacks {name_some(buses.names[k] for k in lacking)}"
        )
    state = network.flat_state(np.nan_to_num(truth))
    if not stated.any() or network.explicit.any():  # voltages do not give the current in a switch
        flow = power_flow(circuit, options)
        if flow.state is None or flow.status != "solved":
            raise Unsolved(".mc takes its true state from the power flow, which is incomplete.", flow.notes)
        if np.any(np.abs(flow.voltage - truth) > 1e-5):
            raise InputError.of(
                "with switches, .mc needs the .truth to agree with the power flow, which gives their currents"
            )
        state, truth = flow.state, flow.voltage
    buses = replace(buses, true_vm=np.abs(truth), true_va=np.degrees(np.angle(truth)))
    return true_readings(replace(circuit, buses=buses), network.voltages(state), network.currents(state))


def draw(circuit: Circuit, true: Floats, noise: str, random: np.random.Generator, sd: Floats | None = None) -> Floats:
    """`uniform` is the paper's recipe: evenly within one deviation. `gaussian` is what `wls` assumes, floor and all."""
    readings = circuit.readings
    sd = readings.deviations(true) if sd is None else sd
    sd = np.where(np.isfinite(sd), sd, 0.0)
    if noise == "uniform":
        values = true + sd * random.uniform(-1.0, 1.0, len(true))
    elif noise == "gaussian":
        floor = np.where(readings.relative > 0, floors(readings, circuit.options, resolution(circuit, true)), 0.0)
        values = true + np.maximum(sd, floor) * random.standard_normal(len(true))
    else:
        values = true.copy()
    magnitudes = readings.of("im", "vm")
    values[magnitudes] = np.abs(values[magnitudes])
    values[readings.power_factors] = values[readings.power_factors].clip(-1.0, 1.0)
    return values


def with_values(circuit: Circuit, values: Floats) -> Circuit:
    """The circuit with new values for its readings, none of which may be written as an interval."""
    readings, tables = circuit.readings, dict(circuit.tables)
    for number, table in enumerate(readings.tables):
        columns = {key: column.copy() for key, column in table.values.items()}
        for key, column in columns.items():
            found = readings.of(key) & (readings.table == number)
            column[readings.row[found]] = values[found]
        tables[table.card.letter] = replace(table, values=columns)
    return replace(circuit, tables=tables)
