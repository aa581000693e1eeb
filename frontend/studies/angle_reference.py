"""The angle reference of a stream. Off its nominal frequency, a grid's phasors all turn together. Each snapshot is
solved with its mean angle at zero, where the last state and its factorisation still serve, and then turned back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.estimator import StateEstimator
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Complexes, Floats


def solve_at_rest(estimator: StateEstimator, values: Floats, diagnosed: bool) -> Solution:
    """The same solution as the estimator's own. A stream's readings are polar, so the turn changes no deviation."""
    estimator = estimator.in_rotation_of(values)
    network, readings = estimator.network, estimator.circuit.readings
    angles = np.flatnonzero(readings.of("va", "ia") & estimator.fitter.usable & ~np.isnan(values))
    voltages = angles[readings.of("va")[angles]]
    leading = voltages if len(voltages) else angles
    nominal = np.angle(network.level[readings.bus[leading]])
    turn = float(np.angle(np.exp(1j * (np.radians(values[leading]) - nominal)).sum()))
    at_rest = values.copy()
    at_rest[angles] = (values[angles] - np.degrees(turn) + 180) % 360 - 180
    steady = estimator.solve(at_rest, diagnosed)

    # An island with no angle reading has a reference of its own, which does not turn.
    read = readings.bus[angles if steady.used is None or not steady.exact else angles[steady.used[angles]]]
    rotor = np.where(steady.network.in_island_with(read), np.exp(1j * turn), 1.0)
    state = None if steady.state is None else steady.state.copy()
    if state is not None:
        state[: steady.network.first_parameter].view(complex)[:] *= rotor[steady.network.phasor_buses]
    diagnosis: Any = _TurnedDiagnosis(steady, rotor)
    used = np.array(steady.values)  # with the meters' corrections
    used[angles] = values[angles] + (used[angles] - at_rest[angles])
    return replace(steady, state=state, values=used, diagnosis=diagnosis)


class _TurnedDiagnosis:
    """The statistics stay with the solution that they were worked out for, since a turn changes none of them."""

    def __init__(self, steady: Solution, rotor: Complexes) -> None:
        self._steady = steady
        self._rotor = rotor

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._steady.diagnosis, name)

    def weighted_voltage(self) -> Complexes:
        assert self._steady.diagnosis
        return self._steady.diagnosis.weighted_voltage() * self._rotor

    def deviations(self, _: Solution) -> Any:
        return self._steady.deviations

    def deviation_of(self, _: Solution, *arguments: Any) -> Floats:
        return self._steady.deviation_of(*arguments)
