"""Readings of energy, as the mean power of their interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import Spread

HOUR = 3600.0  # seconds
NEEDS_INTERVAL = "give the option interval, as in interval=15min"


def as_powers(circuit: Circuit, seconds: Floats | float | None) -> Circuit:
    """With each energy divided by its interval, which is one for all readings or one for each. Its scale then does
    the same to the raw values of a series. A counter has no value, since one state of it is no energy."""
    readings = circuit.readings
    if not readings.energies.any():
        return circuit
    hours = np.broadcast_to(np.nan if seconds is None else seconds, len(readings)) / HOUR
    for k in np.flatnonzero(readings.energies & np.isnan(hours))[:1].tolist():
        message = f"{readings.names[k]} is in {readings.units[k]}, and an energy needs its interval"
        at = circuit.position(readings.tables[readings.table[k]], readings.row[k])
        raise InputError.of(message, at, f"{NEEDS_INTERVAL}, or a series with its times")
    tables = dict(circuit.tables)
    for key in "pq":
        if not (chosen := readings.energies & readings.of(key)).any():
            continue
        table, factor = tables["R"], np.ones(len(tables["R"]))
        factor[readings.row[chosen]] = 1 / hours[chosen]
        units = table.note(f"{key}.unit").copy()
        units[readings.row[chosen]] = [unit.removesuffix("h") for unit in units[readings.row[chosen]]]
        values, spreads = np.where(table.note(f"{key}.register") != "", np.nan, table.values[key] * factor), {}
        if spread := table.spreads.get(key):
            spreads[key] = Spread(spread.sd * factor, spread.relative, spread.low * factor, spread.high * factor)
        notes = {**table.notes, f"{key}.unit": units, f"{key}.scale": table.note(f"{key}.scale") * factor}
        if f"{key}.offset" in notes:
            notes[f"{key}.offset"] = notes[f"{key}.offset"] * factor
        tables["R"] = replace(
            table, values={**table.values, key: values}, spreads={**table.spreads, **spreads}, notes=notes
        )
    return replace(circuit, tables=tables)
