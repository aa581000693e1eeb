"""What an analysis returns, as columns. NaN marks a value that is not known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ecsim.engine.mna.device_powers import by_schedule, with_remainders
from ecsim.engine.mna.kernels import measure
from ecsim.engine.mna.meters import Totals, read_devices, read_meters, taken_apart, terminals
from ecsim.engine.mna.network import Network
from ecsim.engine.notes import Note, about
from ecsim.engine.tolerance import Tolerance
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask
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
    """The bad-data analysis, by reading. `alternatives` maps a suspect to those that it cannot be told from.

    `redundancy` is the share of a reading's error that shows in its residual.
    """

    normalized: Floats
    redundancy: Floats
    bad: Mask
    removed: Mask
    threshold: float = np.nan
    chi_squared: ChiSquared | None = None
    alternatives: dict[int, list[int]] = field(default_factory=dict)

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
    determined: Mask
    notes: tuple[Note, ...] = ()
    levels: Floats | float = np.nan


class Diagnosis(Protocol):
    """The costly statistics of an estimate. `ambiguous` gives the buses seen only through losses, and then those at
    which a second solution was found."""

    @property
    def inflation(self) -> float: ...
    def reading_deviations(self) -> Floats: ...
    def suspects(self) -> Mask: ...
    def residuals(self) -> tuple[Floats, Floats]: ...
    def findings(self) -> Findings: ...
    def ambiguous(self) -> tuple[Mask, Mask]: ...
    def warnings(self) -> tuple[Note, ...]: ...
    def remedies(self) -> tuple[Note, ...]: ...
    def may_be_vague(self, distance: float) -> bool: ...
    def tolerance(self) -> Tolerance | None: ...
    def weighted_voltage(self) -> Complexes: ...
    def deviations(self, solution: Solution) -> Deviations | None: ...
    def deviation_of(self, solution: Solution, function: Callable[..., Expr], terminals: Ints) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """`state` is None when nothing was solved. `known` marks the buses, and `known_p` and `known_q` the terminals,
    that it determines. `pmu_sources` is the voltage of each bus's PMU source under `ecf`. From the state,
    `allocation` gives the power of each leg of the devices, where forecasts or their own meters tell them apart.
    No source feeds the `dead` buses of an estimate.

    A solution that is not `exact` is another method's than the weighted estimate, and should lie within `limit` of it.
    The `state` of a bundle has a row for each snapshot, and so do its phasors, flows and estimated readings.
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
    objective: Any = np.nan
    reason: Note | None = None
    notes: tuple[Note, ...] = ()
    values: Floats | None = None
    used: Mask | None = None
    timings: dict[str, float] = field(default_factory=dict)
    label_islands: Callable[[], Ints] | None = None
    allocation: Callable[[Floats], Complexes] | None = None
    dead: Mask = False
    pmu_sources: Complexes | None = None
    diagnosis: Diagnosis | None = None
    exact: bool = True
    limit: float = np.inf

    @property
    def circuit(self) -> Circuit:
        return self.network.circuit

    @property
    def unobservable(self) -> Mask:
        return ~self.known & ~self.circuit.buses.off

    @cached_property
    def phasors(self) -> tuple[Complexes, Complexes]:
        """Every bus's voltage and every terminal's current, whether or not the readings determine them."""
        state = np.full(self.network.size, np.nan) if self.state is None else self.state
        return self.network.voltages(state)[..., : self.network.buses], self.network.currents(state)

    def measure(self, function: Callable[..., Expr], terminals: Ints) -> Floats:
        """`function(v, i)` at these terminals."""
        voltage, current = self.phasors
        return measure(function, np.append(voltage, 0)[self.network.terminal_bus[terminals]], current[terminals])

    @cached_property
    def voltage(self) -> Complexes:
        if self.state is None:
            return np.full(self.network.buses, complex(np.nan, np.nan))
        return np.where(
            self.known, self.network.voltages(self.state)[..., : self.network.buses], complex(np.nan, np.nan)
        )

    @cached_property
    def flows(self) -> dict[str, Floats]:
        """Power into each branch at each end. One that is off carries nothing."""
        network = self.network
        voltage, current = self.phasors
        found = {}
        for end, side in enumerate(("from", "to")):
            first, buses = network.buses + end * len(network.live), network.circuit.branches.nodes[:, end]
            at = slice(first, first + len(buses))
            power = voltage.take(buses, axis=-1) * current[..., at].conj()
            for key, part, known in (("p", power.real, self.known_p[at]), ("q", power.imag, self.known_q[at])):
                found[f"{key}_{side}"] = flow = part.copy()
                flow[..., (buses < 0) | ~network.live] = 0.0
                flow[..., network.live & ~known] = np.nan
        return found

    @cached_property
    def estimated(self) -> Floats:
        """What each meter would read in this state."""
        readings = self.circuit.readings
        if self.state is None or self.values is None or self.used is None:
            return np.full(len(readings), np.nan)
        terminal = terminals(self.network)
        voltage, current = self.phasors
        totals = Totals.of(self.network)
        found = read_meters(readings, terminal, voltage, current, totals)[0]
        if (apart := np.flatnonzero(taken_apart(self.network))).size:
            found[apart] = read_devices(self.network, self.device_powers)[apart]
        angles = readings.angles
        measured = np.nan_to_num(self.values[..., angles])
        found[..., angles] = measured + (found[..., angles] - measured + 180) % 360 - 180
        flow_known = self.known_p[terminal] & self.known_q[terminal]
        known = self.known[readings.bus] & (flow_known | readings.of("vm", "va", "vr", "vi"))
        parts = (self.known_p & self.known_q & np.append(self.known, True)[self.network.terminal_bus])[totals.terminals]
        known[totals.readings] = (parts | (totals.terminals < 0)).all(axis=1)
        known |= self.used
        no_direction = readings.of("pf", "phi", "ia") & (
            np.abs(current[..., terminal]) < 1e-10 * self.network.typical_strength
        )
        return np.where(known & ~no_direction, found, np.nan)

    @property
    def reading_deviations(self) -> Floats:
        """Those by which the readings are weighted, in their own per unit or degrees; NaN for one that is not used."""
        return self.diagnosis.reading_deviations() if self.diagnosis else np.full(len(self.circuit.readings), np.nan)

    @cached_property
    def device_powers(self) -> Complexes:
        """What each leg of the `network`'s devices draws."""
        at = np.arange(self.network.buses)
        voltage, current = self.phasors
        power = voltage * current[at].conj()
        drawn = np.where([self.known_p[at], self.known_q[at]], [power.real, power.imag], np.nan)
        if self.analysis == "pf":
            return by_schedule(self.network.devices, np.abs(voltage), drawn)
        given = self.allocation(self.state) if self.allocation and self.state is not None else None
        return with_remainders(self.network.devices, given, drawn)

    @property
    def parameters(self) -> Floats:
        count = len(self.network.parameters)
        return np.full(count, np.nan) if self.state is None else self.state[self.network.first_parameter :]

    @cached_property
    def suspects(self) -> Mask:
        """The readings that look wrong: `findings.bad`, without the cost of the rest."""
        return self.diagnosis.suspects() if self.diagnosis else np.zeros(len(self.circuit.readings), bool)

    @property
    def tolerance(self) -> Tolerance | None:
        return self.diagnosis.tolerance() if self.diagnosis else None

    @cached_property
    def findings(self) -> Findings:
        return self.diagnosis.findings() if self.diagnosis else Findings.none(len(self.circuit.readings))

    @property
    def _assessed(self) -> Diagnosis | None:
        return None if self.state is None else self.diagnosis

    @cached_property
    def deviations(self) -> Deviations:
        unknown, parameters = np.full(self.network.buses, np.nan), self.parameters * np.nan
        found = self._assessed and self._assessed.deviations(self)
        return found or Deviations(unknown, unknown, parameters, parameters > 0)

    def deviation_of(self, function: Callable[..., Expr], terminals: Ints) -> Floats:
        """The standard deviation of `function(v, i)` at these ends of branches."""
        found = self._assessed.deviation_of(self, function, terminals) if self._assessed else np.nan
        return np.where(self.known_p[terminals] & self.known_q[terminals], found, np.nan)

    @cached_property
    def distance(self) -> tuple[float, int]:
        """How far the voltages are from the weighted estimate at most, and at which bus."""
        if self.exact or not self._assessed:
            return 0.0 if self._assessed else np.nan, 0
        apart = np.abs(self.voltage - self._assessed.weighted_voltage())
        return (np.nan, 0) if np.isnan(apart).all() else (float(np.nanmax(apart)), int(np.nanargmax(apart)))

    @cached_property
    def _ambiguity(self) -> tuple[Mask, Mask]:
        losses, second = self._assessed.ambiguous() if self._assessed else (False, False)
        return self.known & losses, self.known & second

    @property
    def ambiguous(self) -> Mask:
        """The buses at which another voltage may fit the readings as well."""
        return self._ambiguity[0] | self._ambiguity[1]

    @cached_property
    def remarks(self) -> tuple[Note, ...]:
        """The notes that need no deviations."""
        names, (losses, second), (distance, bus) = self.circuit.buses.names, self._ambiguity, self.distance
        notes = about("through_losses", names, losses) + about("second_solution", names, second & ~losses)
        if self._assessed and self.known.any() and not distance <= self.limit:
            notes += (Note("far", [names[bus]], (distance, self.limit)) if distance > 0 else Note("unchecked"),)
        return (self.diagnosis.warnings() if self.diagnosis else ()) + notes + self.notes

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        """Those of `all_notes` that warn, without the cost of the deviations where no bus can be vague."""
        in_doubt = self._assessed and self._assessed.may_be_vague(self.distance[0])
        notes = (self.deviations.notes if in_doubt else ()) + self.remarks
        return tuple(note for note in notes if note.warns)

    @cached_property
    def all_notes(self) -> tuple[Note, ...]:
        remedies = self.diagnosis.remedies() if self.diagnosis and self.status == "partial" else ()
        remedies = remedies if (self.unobservable & ~np.asarray(self.dead)).any() else ()
        return remedies + self.deviations.notes + self.remarks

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
            scored[Totals.of(self.network).readings] = False
            noise = np.sum((self.values - true)[scored] ** 2)
            xi = np.sum((estimated - true)[scored] ** 2) / noise if noise > 1e-24 else np.nan
        return {"sum_sq": float(np.sum(errors**2)), "xi": float(xi), "max_abs": float(np.abs(errors).max())}


def _voltage_readings(circuit: Circuit, voltage: Complexes) -> Floats:
    at = voltage[circuit.readings.bus]
    return np.select([circuit.readings.of("vr"), circuit.readings.of("vi")], [at.real, at.imag], np.abs(at))


def status_of(known: Mask, circuit: Circuit) -> str:
    return "solved" if np.all(known | circuit.buses.off) else "partial"
