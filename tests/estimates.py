"""Estimates that differ from their circuits' stated power flows."""

from dataclasses import replace

import numpy as np

import ecsim
from ecsim.engine.simulation.metering import Recipe, add_meters


def with_other_loads(circuit, seed=0):
    """Every load and generator is a little off its stated power, and every set point."""
    random, tables = np.random.default_rng(seed), dict(circuit.tables)
    shift = random.uniform(-0.002, 0.002)
    for letter in "DGV":
        table = tables[letter]
        factors = {key: random.uniform(0.97, 1.02, len(table)) for key in "pq" if key in table.values}
        values = {key: table.values[key] * factor for key, factor in factors.items()}
        values |= {"vm": table.values["vm"] + shift} if "vm" in table.values else {}
        tables[letter] = replace(table, values={**table.values, **values})
    return replace(circuit, tables=tables)


def metered(circuit, truth=None, seed=0, noise="gaussian", measure=None):
    """The circuit with the noisy readings of another, which has the same branches."""
    measure = measure or ("scada" if circuit.phases == 1 else "feeder")
    keys = {"vm_share": 1.0} if measure == "feeder" else {}
    read = add_meters(truth or with_other_loads(circuit, seed), Recipe(measure, noise=noise, seed=seed, **keys))
    tables = {**circuit.tables, "P": read.tables["P"], "R": read.tables["R"]}
    buses = replace(circuit.buses, zero=read.buses.zero)
    return replace(circuit, tables=tables, buses=buses, analyses=read.analyses, options=read.options)


def estimated(circuit, seed=0, **options):
    result = ecsim.estimate(metered(circuit, seed=seed), "wls", **options)
    assert result.status == "solved"
    return result


def distance(result, voltage):
    return np.abs(np.nan_to_num(result.voltage) - np.nan_to_num(voltage)).max()
