"""What an analysis returns, as columns. NaN marks a value that is not known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ecsim.engine.mna.meters import read_meters, terminals
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.circuit import Circuit


@dataclass(frozen=True)
class ChiSquared:
    value: float
    degrees_of_freedom: int
    limit: float

    @property
    def passed(self) -> bool:
        return not self.degrees_of_freedom or self.value <= self.limit


@dataclass(frozen=True, eq=False)
class Findings:
    """The bad-data analysis, by reading. `rivals` maps a suspect to those that it cannot be told from.

    `redundancy` is the share of a reading's error that shows in its residual. `ambiguous` lists the buses at which
    another voltage may fit as well.
    """

    normalized: Floats
    redundancy: Floats
    bad: Mask
    removed: Mask
    threshold: float = np.nan
    chi_squared: ChiSquared | None = None
    rivals: dict[int, list[int]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    ambiguous: tuple[str, ...] = ()

    @classmethod
    def none(cls, count: int) -> Findings:
        return cls(*np.full((2, count), np.nan), *np.zeros((2, count), bool))

    @property
    def critical(self) -> Mask:
        return self.redundancy == 0


@dataclass(frozen=True, eq=False)
class Deviations:
    vm: Floats
    va: Floats
    parameters: Floats
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """`state` is None when nothing was solved. `known` marks the buses, and `known_p` and `known_q` the terminals,
    that it determines. `pmu_sources` is the voltage of each bus's PMU source under `ecf`.

    The costly statistics are functions, called on first use.
    """

    analysis: str
    method: str
    status: str
    network: Network
    state: Floats | None
    known: Mask
    known_p: Mask
    known_q: Mask
    iterations: int = 0
    objective: float = np.nan
    reason: str = ""
    notes: tuple[str, ...] = ()
    values: Floats | None = None
    used: Mask | None = None
    timings: dict[str, float] = field(default_factory=dict)
    label_islands: Callable[[], Ints] | None = None
    pmu_sources: Complexes | None = None
    accuse: Callable[[], Mask] | None = None
    examine: Callable[[], Findings] | None = None
    propagate: Callable[[], Deviations] | None = None

    @property
    def circuit(self) -> Circuit:
        return self.network.circuit

    @property
    def unobservable(self) -> Mask:
        return ~self.known & ~self.circuit.buses.off

    @cached_property
    def _phasors(self) -> tuple[Complexes, Complexes]:
        state = np.full(self.network.size, np.nan) if self.state is None else self.state
        return self.network.voltages(state)[: self.network.buses], self.network.currents(state)

    @cached_property
    def voltage(self) -> Complexes:
        if self.state is None:
            return np.full(self.network.buses, complex(np.nan, np.nan))
        return np.where(self.known, self.network.voltages(self.state)[: self.network.buses], complex(np.nan, np.nan))

    @cached_property
    def flows(self) -> dict[str, Floats]:
        """Power into each branch at each end. One that is off carries nothing."""
        network = self.network
        voltage, current = self._phasors
        power = np.append(voltage, 0)[network.terminal_bus] * current.conj()
        found = {}
        for end, side in enumerate(("from", "to")):
            at = network.end_terminals(end)
            for key, part, known in (("p", power.real, self.known_p), ("q", power.imag, self.known_q)):
                found[f"{key}_{side}"] = np.where(network.live, np.where(known[at], part[at], np.nan), 0.0)
        return found

    @cached_property
    def estimated(self) -> Floats:
        """What each meter would read in this state."""
        readings = self.circuit.readings
        if self.state is None or self.values is None or self.used is None:
            return np.full(len(readings), np.nan)
        terminal = terminals(self.network)
        voltage, current = self._phasors
        found = read_meters(readings, terminal, voltage, current)[0]
        angles = readings.angles
        measured = np.nan_to_num(self.values[angles])
        found[angles] = measured + (found[angles] - measured + 180) % 360 - 180
        flow_known = self.known_p[terminal] & self.known_q[terminal]
        known = self.used | (self.known[readings.bus] & (flow_known | readings.of("vm", "va", "vr", "vi")))
        no_direction = readings.of("pf", "phi", "ia") & (np.abs(current[terminal]) < 1e-9)
        return np.where(known & ~no_direction, found, np.nan)

    @property
    def parameters(self) -> Floats:
        count = len(self.network.parameters)
        return np.full(count, np.nan) if self.state is None else self.state[self.network.first_parameter :]

    @cached_property
    def suspects(self) -> Mask:
        """The same as `findings.bad`, but quick for a clean snapshot that follows a similar one."""
        return self.accuse() if self.accuse else np.zeros(len(self.circuit.readings), bool)

    @cached_property
    def findings(self) -> Findings:
        return self.examine() if self.examine else Findings.none(len(self.circuit.readings))

    @cached_property
    def deviations(self) -> Deviations:
        unknown = np.full(self.network.buses, np.nan)
        return self.propagate() if self.propagate else Deviations(unknown, unknown, self.parameters * np.nan)

    @cached_property
    def indices(self) -> dict[str, float] | None:
        """The paper's three, over the buses that have both a true and a solved voltage."""
        truth, readings = self.circuit.buses.truth, self.circuit.readings
        if np.isnan(truth).all():
            return None
        errors = (self.voltage - truth).view(float)
        errors = errors[~np.isnan(errors)]
        if not len(errors):
            return dict.fromkeys(("sum_sq", "xi", "max_abs"), np.nan)
        xi = np.nan
        if self.values is not None:
            true, estimated = (_voltage_readings(self.circuit, voltage) for voltage in (truth, self.voltage))
            scored = ~np.isnan(true + estimated + self.values) & readings.of("vm", "vr", "vi")
            noise = np.sum((self.values - true)[scored] ** 2)
            xi = np.sum((estimated - true)[scored] ** 2) / noise if noise > 1e-24 else np.nan
        return {"sum_sq": float(np.sum(errors**2)), "xi": float(xi), "max_abs": float(np.abs(errors).max())}


def _voltage_readings(circuit: Circuit, voltage: Complexes) -> Floats:
    at = voltage[circuit.readings.bus]
    return np.select([circuit.readings.of("vr"), circuit.readings.of("vi")], [at.real, at.imag], np.abs(at))


def status_of(known: Mask, circuit: Circuit) -> str:
    return "solved" if np.all(known | circuit.buses.off) else "partial"
