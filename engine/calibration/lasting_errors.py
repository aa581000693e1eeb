"""Errors that last through a series but are no matter of degree: a wrong status, a missing load, a sign or a unit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ecsim.engine.calibration.findings import Finding
from ecsim.engine.diagnosis.model_errors.changes import Change, MissingInjection, StatusError
from ecsim.engine.diagnosis.model_errors.meter_changes import Rescaled
from ecsim.engine.diagnosis.model_errors.sizes import ModelError
from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections


def lasting(circuit: Circuit, diagnoses: Iterable[Sequence[ModelError]]) -> list[ModelError]:
    """Those that every one of some snapshots shows. It reads no further than it has to."""
    common: dict[Change, ModelError] | None = None
    for errors in diagnoses:
        found = {each.change: each for each in errors if _can_be_written(circuit, each.change)}
        common = {change: each for change, each in found.items() if common is None or change in common}
        if not common:
            break
    return list((common or {}).values())


def _can_be_written(circuit: Circuit, change: Change) -> bool:
    if isinstance(change, Rescaled):
        return change.factor > 0 or not circuit.readings.of("pf", "im", "vm")[list(change.readings)].any()
    return isinstance(change, StatusError | MissingInjection)


def mended(circuit: Circuit, errors: Sequence[ModelError], hours: Floats) -> tuple[Circuit, list[Finding]]:
    """A sign or a unit becomes a correction. `hours` is the interval of each energy."""
    findings = []
    for error in errors:
        change, others = error.change, tuple(each.element(circuit) for each in error.alternatives)
        element, figures = change.element(circuit), (np.nan, "", np.inf, others)
        if isinstance(change, Rescaled):
            known, chosen = Corrections.of(circuit, hours), np.isin(np.arange(len(circuit.readings)), change.readings)
            is_angle = circuit.readings.of("va", "ia", "phi")
            gain = np.where(chosen & ~is_angle, known.gain / change.factor, known.gain)
            circuit = replace(known, gain=gain, angle=known.angle + 180 * (chosen & is_angle)).written_on(
                circuit, hours
            )
            findings.append(Finding("gain", element, change.group or "gain", 1.0, 1 / change.factor, *figures))
        elif isinstance(change, StatusError):
            circuit, (stated, true) = change.mend(circuit), ("open", "closed") if change.closed else ("closed", "open")
            findings.append(Finding("status", element, "state", stated, true, *figures))
        else:
            circuit = change.mend(circuit)
            findings.append(Finding("injection", element, "load", "empty", "loaded", *figures))
    return circuit, findings
