"""The tables of a power flow or an estimate. Released columns keep their places, so new ones go at the end."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from ecsim.engine.operation import Operation
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Floats
from ecsim.results import phases
from ecsim.results.base import Columns, LazyTables, pick
from ecsim.results.devices import device_table, level_table


def engine_tables(solution: Solution, operation: Operation) -> LazyTables:
    """Of the circuit that was solved, whose buses and branches are nodes and conductors in a three-phase grid."""
    return LazyTables(_makers(solution, operation))


def steady_tables(solution: Solution, operation: Operation) -> LazyTables:
    if not (phasing := solution.circuit.phasing):
        return engine_tables(solution, operation)
    parts, makers = engine_tables(solution, operation), _makers(solution, operation)
    folded = {
        "nodes": lambda: phases.node_table(phasing, parts["buses"]),
        "buses": lambda: phases.bus_table(phasing, parts["buses"]),
        "branches": lambda: phases.branch_table(phasing, parts["branches"]),
        "conductors": lambda: phases.conductor_table(phasing, parts["branches"]),
    }
    return LazyTables(folded | {name: make for name, make in makers.items() if name not in folded})


def _makers(solution: Solution, operation: Operation) -> dict[str, Callable[[], Columns]]:
    makers = {"buses": partial(_buses, solution, operation), "branches": partial(_branches, solution, operation)}
    if solution.analysis == "se":
        makers |= {"readings": partial(_readings, solution), "parameters": partial(_parameters, solution)}
    makers |= {"violations": partial(_violations, operation), "devices": partial(device_table, solution)}
    return makers | ({"levels": partial(level_table, solution)} if len(solution.network.device_unknowns.parent) else {})


def _buses(solution: Solution, operation: Operation) -> Columns:
    buses, voltage = solution.circuit.buses, solution.voltage
    columns: Columns = {"name": buses.names, "vm": np.abs(voltage), "va": np.degrees(np.angle(voltage))}
    columns |= {"vr": voltage.real, "vi": voltage.imag}
    columns |= {"vm_sd": solution.deviations.vm, "va_sd": solution.deviations.va, **operation.buses}
    if buses.comments:
        columns["label"] = [buses.comments.get(k, "") for k in range(len(buses))]
    return columns


def _branches(solution: Solution, operation: Operation) -> Columns:
    branches = solution.circuit.branches
    start, end = np.array([*solution.circuit.buses.names, "0"], object)[branches.nodes.T].tolist()
    columns = {"name": branches.names, **solution.flows, "from": start, "to": end}
    columns |= operation.branches | {"loading_sd": operation.loading_sd}
    labels = [] if solution.circuit.phasing else solution.circuit.branch_labels
    return columns | ({"label": labels} if any(labels) else {})


def _readings(solution: Solution) -> Columns:
    readings, findings, factors = solution.circuit.readings, solution.findings, solution.circuit.reading_factors
    sd = solution.reading_deviations
    return {
        "element": readings.elements,
        "quantity": readings.quantities,
        "measured": solution.values,
        "estimated": solution.estimated,
        "normalized_residual": findings.normalized,
        "bad": findings.bad,
        "removed": findings.removed,
        "critical": findings.critical,
        "tag": [tag or None for tag in readings.tags],
        "unit": readings.units,
        "measured_in_unit": _as_typed(factors * solution.values),
        "estimated_in_unit": factors * solution.estimated,
        "sd": sd,
        "sd_in_unit": np.abs(factors) * sd,
    }


def _as_typed(values: Floats) -> Floats:
    """To 13 digits, since 146 A comes back from per unit as 145.99999999999997."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(12 - np.floor(np.log10(np.abs(values))), 0, 22)
    return np.round(values * scale) / scale


def _parameters(solution: Solution) -> Columns:
    stated, sd = solution.network.parameters, solution.deviations.parameters
    return {
        "element": [parameter.element for parameter in stated],
        "quantity": [parameter.key for parameter in stated],
        "estimated": solution.parameters,
        "sd": sd,
        "stated": [float(parameter.value) for parameter in stated],
        "determined": solution.deviations.determined.tolist(),
    }


def _violations(operation: Operation) -> Columns:
    """Overloads and then voltages, each with the worst first. `probability` is that the limit is really broken."""
    circuit, loads, voltages = operation.circuit, operation.overloads(), operation.voltage_violations()
    value, sd, limit = (np.append(getattr(loads, key), getattr(voltages, key)) for key in ("value", "sd", "limit"))
    overload = np.arange(len(value)) < len(loads.index)
    kv = np.append(np.full(len(loads.index), np.nan), circuit.buses.kv[voltages.index])
    with np.errstate(divide="ignore"):
        probability = ndtr(np.abs(value - limit) / sd)
    columns = {
        "kind": np.select([overload, value < limit], ["overload", "undervoltage"], "overvoltage").tolist(),
        "element": [circuit.branches.names[k] for k in loads.index] + [circuit.buses.names[k] for k in voltages.index],
        "value": value,
        "sd": sd,
        "limit": limit,
        "unit": np.where(overload, "%", "pu").tolist(),
        "value_kv": value * kv,
        "limit_kv": limit * kv,
        "probability": probability,
    }
    written, branch, bus = circuit, loads.index, voltages.index
    if phasing := circuit.phasing:
        written, branch, bus = phasing.circuit, phasing.element[branch], phasing.bus[bus]
        columns["element"] = [written.branches.names[k] for k in branch] + [written.buses.names[k] for k in bus]
        columns["phase"] = [*phasing.wires[loads.index], *phasing.wire[voltages.index]]
    if any(labels := written.branch_labels) or written.buses.comments:
        columns["label"] = [labels[k] for k in branch] + [written.buses.comments.get(k, "") for k in bus]
    return pick(columns, np.lexsort((-np.abs(value - limit), ~overload)))
