"""Off its nominal frequency, a grid's phasors all turn together. Each solve is made with that turn taken out, where
the last state and its factorisation still serve, and its solution is turned back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.solution import Solution
from ecsim.models.arrays import Complexes, Floats
from ecsim.netlist.readings import Readings


def wrapped(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180


class Turning:
    """A stream's readings are polar, so the turn changes no deviation."""

    def __init__(self, readings: Readings) -> None:
        self._voltages, self._angles = np.flatnonzero(readings.of("va")), np.flatnonzero(readings.of("va", "ia"))
        self._at_rest = np.full(len(readings), np.nan)

    def solve(self, solve: Callable[[Floats], Solution], values: Floats) -> Solution:
        """`values` start with the readings'."""
        turn, steady = self._turn(values), values.copy()
        steady[self._angles] = wrapped(values[self._angles] - turn)
        known = self._angles[~np.isnan(steady[self._angles])]
        self._at_rest[known] = steady[known]
        return _turned(solve(steady), values[: len(self._at_rest)], np.exp(1j * np.radians(turn)))

    def _turn(self, values: Floats) -> float:
        """The median of what the angles have turned by, so that a wrong one does not move the rest."""
        for angles in (self._voltages, self._angles):
            turns = values[angles] - self._at_rest[angles]
            if len(turns := turns[~np.isnan(turns)]):
                middle = np.angle(np.exp(1j * np.radians(turns)).sum(), deg=True)
                return float(middle + np.median(wrapped(turns - middle)))
        return float(next((angle for angle in values[self._voltages] if not np.isnan(angle)), 0.0))


class _TurnedDiagnosis:
    """The statistics stay with the solution that they were worked out for, since a turn changes none of them."""

    def __init__(self, steady: Solution, rotor: complex) -> None:
        self._steady, self._rotor = steady, rotor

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


def _turned(steady: Solution, values: Floats, rotor: complex) -> Solution:
    state = None if steady.state is None else steady.state.copy()
    if state is not None:
        state[: steady.network.first_parameter].view(complex)[:] *= rotor
    sources = None if steady.pmu_sources is None else steady.pmu_sources * rotor
    diagnosis: Any = _TurnedDiagnosis(steady, rotor)
    return replace(steady, state=state, values=values, pmu_sources=sources, diagnosis=diagnosis)
