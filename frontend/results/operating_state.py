"""What the summary of a series needs of each snapshot, by the buses and branches as they were written."""

from __future__ import annotations

import numpy as np

from ecsim.engine.operation import ROUNDING, Operation
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Phasing


def operating_state(solution: Solution, residuals: tuple[Floats, Floats], detailed: bool) -> dict[str, Floats]:
    """By bus `vm`, and in three phases `vm_low` and `vm_high`; `undervoltage` and `overvoltage`, if any bus has that.
    By branch `loading`, `loss_mw`, `p_mw` and `live`. By reading `estimated`, and the `residual` in deviations.

    A `detailed` one has `vm_sd`, `loading_sd` and each reading's `redundancy` too, which cost as much as the estimate.
    """
    operation, circuit = Operation(solution), solution.circuit
    vm, phasing = np.abs(solution.voltage), circuit.phasing
    buses = {"vm": vm}
    for kind, broken in (
        ("undervoltage", vm < circuit.buses.vmin - ROUNDING),
        ("overvoltage", vm > circuit.buses.vmax + ROUNDING),
    ):
        if broken.any():
            buses[kind] = np.where(broken, vm, np.nan)
    branches = {"loading": operation.loading, "loss_mw": operation.loss, "live": solution.network.live}
    branches["p_mw"] = (circuit.base_mva * solution.flows["p_from"]).astype(np.float32)
    errors, scaled = residuals
    readings = {"estimated": _estimated(solution, errors).astype(np.float32), "residual": scaled.astype(np.float32)}
    if detailed or solution.tolerance:
        buses["vm_sd"], branches["loading_sd"] = solution.deviations.vm, operation.loading_sd
        readings["redundancy"] = solution.findings.redundancy
    return (_folded(phasing, buses, branches) if phasing else buses | branches) | readings


def _estimated(solution: Solution, errors: Floats) -> Floats:
    """From the fit's own rows, where those are the readings themselves."""
    readings = solution.circuit.readings
    if len(readings.angles) or len(readings.power_factors) or not solution.exact or np.isnan(errors).any():
        return solution.estimated
    return np.asarray(solution.values - errors)


def _folded(phasing: Phasing, by_node: dict[str, Floats], by_conductor: dict[str, Floats]) -> dict[str, Floats]:
    buses, branches = len(phasing.circuit.buses), len(phasing.circuit.branches)
    phase = np.where(phasing.outer & (phasing.wire != "n") & ~phasing.dead, phasing.bus, -1)

    def reduced(function: np.ufunc, values: Floats, owner: Ints, count: int) -> Floats:
        found = np.full(count + 1, 0.0 if function is np.add else np.nan)
        function.at(found, owner, values)
        return found[:-1]

    vm = by_node["vm"]
    found = {"vm_low": reduced(np.fmin, vm, phase, buses), "vm_high": reduced(np.fmax, vm, phase, buses)}
    with np.errstate(invalid="ignore"):
        found["vm"] = reduced(np.add, vm, phase, buses) / reduced(np.add, np.ones(len(vm)), phase, buses)
    for key in by_node.keys() - {"vm"}:
        function = np.fmin if key == "undervoltage" else np.fmax
        found[key] = reduced(function, by_node[key], phase if key == "vm_sd" else phasing.bus, buses)
    for key, values in by_conductor.items():
        found[key] = reduced(np.add if key.endswith("_mw") else np.fmax, 1.0 * values, phasing.element, branches)
    return dict(sorted(found.items()))
