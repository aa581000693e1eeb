"""Which elements of the paper's circuit the readings become, with their bounds, or why they cannot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecsim.engine.estimation.pairing import CURRENT_PAIRS, POWER_PAIRS, VOLTAGE_PAIRS, Pairing
from ecsim.engine.notes import Note, about
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError
from ecsim.models.interval import Interval
from ecsim.netlist.options import Options

Box = tuple[Interval, Interval]


@dataclass(frozen=True, eq=False)
class Sources:
    """Bounded complex unknowns. Each array has a row for the real parts and one for the imaginary parts."""

    place: Ints
    low: Floats
    high: Floats
    middle: Floats

    @classmethod
    def join(cls, parts: list[tuple[Ints, Box, Box]]) -> Sources:
        """From places, bounds and central values. Several at one place narrow each other's bounds."""
        place, slot = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
        low, high = (np.hstack([[getattr(side, end) for side in part[1]] for part in parts]) for end in ("low", "high"))
        middle = np.hstack([[side.low for side in part[2]] for part in parts])
        joined = cls(
            place, np.full((2, len(place)), -np.inf), np.full((2, len(place)), np.inf), np.zeros((2, len(place)))
        )
        for k in (0, 1):
            np.maximum.at(joined.low[k], slot, low[k])
            np.minimum.at(joined.high[k], slot, high[k])
            weight = 1 / ((high[k] - low[k]) ** 2 + 1e-30)
            joined.middle[k] = np.bincount(slot, weight * middle[k], len(place)) / np.bincount(slot, weight, len(place))
        return joined

    def part(self, chosen: Mask | Ints) -> tuple[Ints, Box, Box]:
        low, high, middle = (column[:, chosen] for column in (self.low, self.high, self.middle))
        bounds = Interval(low[0], high[0]), Interval(low[1], high[1])
        return self.place[chosen], bounds, (Interval(middle[0], middle[0]), Interval(middle[1], middle[1]))


class Coverage:
    """PMU voltages by bus, PMU currents by terminal, and RTU elements by bus."""

    def __init__(self, pairing: Pairing) -> None:
        self.pairing, self.network, self.readings = pairing, pairing.network, pairing.readings
        self._voltages = [pairing.pairs(*keys) for keys in VOLTAGE_PAIRS]
        self._currents = [pairing.pairs(*keys) for keys in CURRENT_PAIRS]
        self._powers = [pairing.pairs(*keys) for keys in POWER_PAIRS]
        self._vm = [pairing.voltage_reading(first) for first, _ in self._powers]
        network, n = self.network, self.network.buses

        def count(pairs: list[tuple[Ints, Ints]]) -> Ints:
            found = np.concatenate([first for first, _ in pairs])
            return np.bincount(pairing.terminal[found], minlength=len(network.terminal_bus))

        self._counts = count(self._voltages), count(self._currents), count(self._powers)
        self.has_voltage, self.has_current = self._counts[0][:n] > 0, self._counts[1] > 0
        self._has_injection = self._counts[2][:n] > 0
        self._flows = np.bincount(network.terminal_bus[n:][self._counts[2][n:] > 0], minlength=n)
        self.zero = network.circuit.zero_injection
        self.has_rtu = self._has_injection | (self._flows > 0)

    def _about(self, reading: int, message: str) -> Diagnostic:
        table, row = self.readings.tables[self.readings.table[reading]], int(self.readings.row[reading])
        return Diagnostic(f"{self.readings.names[reading]} {message}", self.network.circuit.position(table, row))

    def gaps(self) -> Iterator[Diagnostic]:
        """Why the paper's circuit cannot be built; nothing if it can."""
        network, readings, pairing = self.network, self.readings, self.pairing
        names, on = network.circuit.buses.names, ~network.circuit.buses.off
        if not self.has_voltage.any():
            yield Diagnostic("no PMU reads a voltage phasor")
            return
        for reading in np.flatnonzero(pairing.present & pairing.summed)[:3]:
            parts = "one of several devices" if pairing.apart[reading] else "several phases"
            yield self._about(reading, f"is of {parts}, which need a G and B each")
        for bus in np.flatnonzero(self._flows)[:3] if network.coupling else ():
            yield Diagnostic(f"an RTU at {names[bus]} reads a flow or a delta's line, and not each leg's own load")
        for parameter in network.parameters[:3]:
            yield Diagnostic(f"{parameter.name} is to be estimated")
        sourceless = np.flatnonzero(on & ~network.in_island_with(self.has_voltage))
        for bus in sourceless[network.first_of_each_island(sourceless)][:3]:
            yield Diagnostic(f"the island of bus {names[bus]} has no PMU voltage")
        for reading in np.flatnonzero(pairing.present & (pairing.partner < 0) & ~readings.of("vm"))[:3]:
            yield self._about(reading, "stands alone; it needs the other half of its phasor or power")
        for first, _ in self._currents:
            for reading in first[~self.has_voltage[readings.bus[first]]][:3]:
                yield self._about(reading, "has no PMU voltage at its bus")
        for (first, _), vm in zip(self._powers[:3], self._vm):
            for reading in first[(vm < 0) & ~self.has_voltage[readings.bus[first]]][:3]:
                yield self._about(reading, "has no vm reading at its bus to turn it into G and B")
        for bus in np.flatnonzero((self._flows > 0) & (self._flows < network.degree))[:3]:
            yield Diagnostic(
                f"bus {names[bus]} has RTU readings on {self._flows[bus]} of its {network.degree[bus]} branches"
            )
        if network.coupling:  # a source's inner voltage is free, as a PMU's injection is
            on[network.circuit.tables["V"].nodes] = False
        for bus in np.flatnonzero(on & ~(self.has_voltage | self.has_rtu | self.zero))[:3]:
            yield Diagnostic(f"bus {names[bus]} has an injection that no meter reads")

    @cached_property
    def departure(self) -> tuple[Note, ...]:
        """A place where the circuit can be built, but merges readings or leaves one unused."""
        readings, names, n = self.readings, self.network.circuit.buses.names, self.network.buses
        models = np.sum([self._has_injection, self._flows > 0, self.has_current[:n], self.zero], axis=0)
        twice = (models > 1) | (self.has_rtu & self.has_voltage)
        twice[self.network.terminal_bus[np.any([count > 1 for count in self._counts], axis=0)]] = True
        used = self.pairing.partner >= 0
        for vm in self._vm[:3]:
            used[vm[vm >= 0]] |= ~readings.exact[vm[vm >= 0]]
        if twice.any():
            return about("metered_twice", names, np.flatnonzero(twice)[:1])
        unused = np.flatnonzero(self.pairing.present & ~used)[:1]
        return about("vm_unused", readings.names, unused) if len(unused) else ()

    @cached_property
    def obstacle(self) -> Note | None:
        """Why `auto` does not try this circuit."""
        cause = gap.message if (gap := next(self.gaps(), None)) else next(iter(self.departure), None)
        return Note("ecf_gap", figures=(cause,)) if cause else None

    def require(self) -> None:
        hint = "method=wls takes any set of readings"
        if gaps := [replace(gap, message=f"method=ecf cannot run: {gap.message}", hint=hint) for gap in self.gaps()]:
            raise InputError(gaps)

    def sources(self, values: Floats, options: Options) -> tuple[Sources, Sources, Sources]:
        """The PMU voltage sources, the PMU current sources, and the RTUs' G and B."""
        readings, terminal = self.readings, self.pairing.terminal
        floor = np.full(len(values), options.sd_floor)
        floor[readings.angles] *= 180 / np.pi
        sd = np.where(readings.relative > 0, np.maximum(readings.deviations(values), floor), readings.sd)
        half = np.where(np.isnan(readings.half_width), options.sigmas * sd, readings.half_width)
        wide, point = self._natural(values, half), self._natural(values, 0 * half)

        def phasors(pairs: list[tuple[Ints, Ints]]) -> Sources:
            (re, im), (size, angle) = pairs
            bounds, middle = (pmu.rectangular(given[size], given[angle]) for given in (wide, point))
            return Sources.join(
                [(terminal[re], (wide[re], wide[im]), (point[re], point[im])), (terminal[size], bounds, middle)]
            )

        voltages = phasors(self._voltages)
        at_buses = _magnitudes(voltages, self.network.buses)
        parts = []
        for (key, _), (first, second), own in zip(POWER_PAIRS, self._powers, self._vm):
            boxes = []
            for given, phasor in zip((wide, point), at_buses):
                ends = zip((given.low, given.high), (phasor.low, phasor.high))
                vm = Interval(*(np.where(own >= 0, mine[own], other[readings.bus[first]]) for mine, other in ends))
                if key != "g" and (vm.low <= 0).any():
                    raise InputError(
                        [self._about(first[np.argmax(vm.low <= 0)], "has a voltage whose bounds reach zero")]
                    )
                convert = {"im": rtu.admittance_of_current, "p": rtu.admittance_of_power}.get(key)
                boxes.append(convert(vm, given[first], given[second]) if convert else (given[first], given[second]))
            parts.append((terminal[first], boxes[0], boxes[1]))
        return voltages, phasors(self._currents), self._by_bus(Sources.join(parts))

    def _natural(self, values: Floats, half: Floats) -> Interval:
        """The readings' intervals, with angles in radians and power factors as angles."""
        readings = self.readings
        low, high = values - half, values + half
        magnitudes, factors = readings.of("im", "vm"), readings.power_factors
        low[magnitudes] = low[magnitudes].clip(min=0.0)
        for end in (low, high):
            end[readings.angles] *= np.pi / 180
        lag, lead = Interval(low[factors], high[factors]).acos(), readings.lead[factors]
        low[factors], high[factors] = np.where(lead, -lag.high, lag.low), np.where(lead, -lag.low, lag.high)
        return Interval(low, high)

    def _by_bus(self, elements: Sources) -> Sources:
        """A bus's injection is what neither its branches nor its shunt take."""
        network, n = self.network, self.network.buses
        flows, buses = elements.place >= n, np.flatnonzero(self._flows)
        shunt = np.array([network.shunt.real, -network.shunt.imag])
        at = network.terminal_bus[elements.place[flows]]
        high, low, middle = (
            -shunt - np.array([np.bincount(at, part[flows], n) for part in column])
            for column in (elements.low, elements.high, elements.middle)
        )
        return Sources.join([elements.part(~flows), Sources(np.arange(n), low, high, middle).part(buses)])


def _magnitudes(voltages: Sources, buses: int) -> Box:
    """The bounds and the central value of |V| at each bus with a PMU."""
    nearest = np.clip(0.0, voltages.low, np.maximum(voltages.low, voltages.high))
    ends = np.ones((3, buses))
    farthest = np.maximum(np.abs(voltages.low), np.abs(voltages.high))
    ends[:, voltages.place] = [np.hypot(*corner) for corner in (nearest, farthest, voltages.middle)]
    return Interval(ends[0], ends[1]), Interval(ends[2], ends[2])
