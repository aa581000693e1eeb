"""Readings that are right but for their sign or their unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import written
from ecsim.engine.diagnosis.model_errors.linearised import LinearisedFit
from ecsim.engine.diagnosis.model_errors.meter_changes import Rescaled
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.estimation.weights import in_radians
from ecsim.engine.mna.meters import Totals, read_meters
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.circuit import Circuit

DIRECTED = ("p", "q", "g", "b", "ir", "ii", "pf", "phi", "ia")  # the readings that change when a meter is turned round
_POWERS, _CURRENTS, _VOLTAGES = ("p", "q"), ("im", "ir", "ii"), ("vm", "vr", "vi")
_CLOSE = 0.1  # a reading this near to what the others predict, as a share of that, is worth a fit


def group_members(circuit: Circuit) -> dict[str, Mask]:
    """The sets of readings that one convention governs."""
    readings = circuit.readings
    directed, injection = readings.of(*DIRECTED), readings.branch < 0
    generating = np.zeros(len(circuit.buses), bool)
    for table in (circuit.tables[letter] for letter in "GV"):
        generating[table.nodes[circuit.live(table), 0]] = True
    at_to_end = np.append(circuit.branches.nodes[:, 1], -1)[readings.branch] == readings.bus
    return {
        "injections": directed & injection,
        "generators": directed & injection & generating[readings.bus],
        "loads": directed & injection & ~generating[readings.bus],
        "flows": directed & ~injection,
        "to_ends": directed & at_to_end,
        "reactive": readings.of("q", "b"),
        "all": directed,
        "powers": readings.of(*_POWERS),
    }


def of_groups(analysis: ResidualAnalysis, units: bool) -> Iterator[Rescaled]:
    """The other sign conventions that are in use, and with `units` the usual slips in the unit of power."""
    circuit, seen = written(analysis.circuit), set()
    for group, chosen in group_members(circuit).items():
        members, several = tuple(np.flatnonzero(chosen).tolist()), circuit.readings.order[chosen & analysis.present]
        for factor in _unit_multipliers(circuit) * units if group == "powers" else [-1.0]:
            if len(several) and several[0] != several[-1] and (members, factor) not in seen:
                seen.add((members, factor))
                yield Rescaled(members, factor, group)


def expected_objective(change: Rescaled, analysis: ResidualAnalysis, linear: LinearisedFit) -> float:
    """The objective after a change of sign, which leaves the weights as they are."""
    readings, estimate = analysis.circuit.readings, linear.estimate
    leads = readings.lead.copy()
    leads[list(change.readings)] ^= True
    values = np.where(analysis.present, change.read(readings, analysis.measured.given), np.nan)
    value = in_radians(readings, values, 1.0, leads)[0]
    problem = estimate.structure.rows.load(replace(analysis.measured, value=value))
    return float(np.sum(linear.response(linear.root * problem.residuals(estimate.fit.state))[1] ** 2))


def of_meter(analysis: ResidualAnalysis, worst: int, state: Floats) -> Iterator[Rescaled]:
    """What would make the meter of the reading `worst` agree with a state that was fitted without that reading."""
    circuit, fitter, readings = analysis.circuit, analysis.fitter, analysis.circuit.readings
    network, value, sd = fitter.network, analysis.measured.value, analysis.measured.sd
    phasors = network.voltages(state), network.currents(state)
    predicted = read_meters(readings, fitter.terminal, *phasors, Totals.of(network))
    expected = fitter.weighting.measure(*predicted).value
    meter = readings.order == readings.order[worst]

    def agrees(chosen: Mask, factor: float) -> bool:
        chosen = chosen & analysis.present
        angles = chosen & readings.of("pf", "phi", "ia")
        if angles.any():
            return bool(np.all(np.cos(value[angles] - expected[angles]) < _CLOSE - 1))
        miss, size = (np.linalg.norm(part[chosen]) for part in (factor * value - expected, expected))
        # A reading that the factor would leave within its own deviation of zero says nothing for it.
        scaled = sd * np.where(readings.relative > 0, abs(factor), max(1.0, abs(factor)))
        if size < 3 * np.linalg.norm(scaled[chosen]):
            return False
        return bool(miss < min(_CLOSE * size + 3 * min(1, abs(factor)) * np.linalg.norm(sd[chosen]), size / 2))

    alone, kv = np.arange(len(readings)) == worst, circuit.buses.kv[readings.bus[worst]]
    tries = [(readings.of(*DIRECTED), [-1.0])]
    tries += [(chosen & readings.of(*_POWERS), _unit_multipliers(circuit)) for chosen in (meter, alone)]
    tries += [(readings.of(*_CURRENTS), _both_ways(1e3)), (readings.of(*_VOLTAGES), _both_ways(1e3, math.sqrt(3), kv))]
    if np.sum(meter & readings.of(*_POWERS)) > 1:  # one phase for all three; by itself any bad reading could be that
        tries.append((readings.of(*_POWERS), _both_ways(3.0)))
    for chosen, factors in tries:
        for factor in factors:
            if (chosen[worst] or factor < 0) and (chosen & meter).any() and agrees(chosen & meter, factor):
                yield Rescaled(tuple(np.flatnonzero(chosen & meter).tolist()), factor)


def _unit_multipliers(circuit: Circuit) -> list[float]:
    return _both_ways(1e3, 1e6, circuit.base_mva)


def _both_ways(*factors: float) -> list[float]:
    """Only factors that no ordinary error would give."""
    distinct = dict.fromkeys(float(factor) for factor in factors if abs(math.log(factor)) > 0.5)
    return [way for factor in distinct for way in (factor, 1 / factor)]
