"""A netlist's meters as the stations and channels of a stream, with what each would read, and their table."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.estimation.weights import floors, in_radians, resolution
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.mna.meters import Totals, read_meters, terminals, usable
from ecsim.engine.mna.network import Network
from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.solution import Solution
from ecsim.formats.c37118.configuration import (
    NAME_BYTES,
    PHASE_A,
    POSITIVE,
    STEP,
    Analog,
    Configuration,
    Form,
    Phasor,
    Station,
    write_station,
)
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.card import DeviceCard
from ecsim.models.errors import InputError, SolveError, did_you_mean
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.energies import as_powers
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.switching import switched
from ecsim.reports.data import csv_line

TIME_BASE = 1_000_000
NO_BASE_KV = 100.0  # a bus with no voltage base is played at this one, and its rows get the scale back to per unit
_FRAME_ROOM = 65_000  # bytes for the stations of one configuration, which then fits in a datagram too
_INTEGER_SPAN = 20_000  # what a channel's largest true value is sent as, of 32,767
_MOST_ANGLE_SD = 1.0  # degrees; a current near zero or a power factor near 1 would ask for far more
_COMPONENTS = {"": POSITIVE, "a": PHASE_A, "b": PHASE_A + 1, "c": PHASE_A + 2}
_PLAIN = re.compile(rf"\w{{1,{NAME_BYTES}}}", re.ASCII)


@dataclass(frozen=True)
class _Row:
    """Of the table. `true` holds the raw values before and after the branch opens, and `noise` and `rounding` are raw
    deviations. `scale` turns a raw value into `unit`."""

    type: str
    reading: int
    tag: str
    true: Floats
    noise: float
    unit: str
    scale: float = 1.0
    rounding: float = 0.0


class Stations:
    """A bus with meters is a station. `true` has two rows, for before and after the branch `opens`; its columns, like
    `noise` and the masks, follow `tags`."""

    def __init__(self, circuit: Circuit, opens: str | None, scada: bool, form: Form, hz: int) -> None:
        self._circuit, self._form, readings = circuit, form, circuit.readings
        network = Network(circuit)
        self._terminal, self._solved = terminals(network), network.circuit  # in three phases, that has the nodes
        used = usable(network, self._terminal)
        of_pmu = np.array([table.card.letter == "P" for table in readings.tables], bool)[readings.table]
        if not (used & of_pmu).any():
            hint = "add P cards, or make some with `ecsim convert CASE --measure paper`"
            raise InputError.of("this netlist has no PMUs to play", hint=hint)
        states = _true_states(circuit, opens)
        self._voltages, self._currents = map(np.array, zip(*states))
        meters = [read_meters(self._solved.readings, self._terminal, *state, Totals.of(network)) for state in states]
        floor = floors(readings, circuit.options, resolution(self._solved, meters[0][0]))
        self._values = np.array([in_radians(readings, values, floor, leads)[0] for values, leads in meters])
        self._sd = np.maximum(in_radians(readings, meters[0][0], floor)[1], floor)

        phasors: dict[int, dict[tuple[int, bool], list[int]]] = defaultdict(lambda: defaultdict(list))
        analogs: dict[int, list[int]] = defaultdict(list)
        for k in np.flatnonzero(used & of_pmu).tolist():
            phasors[readings.bus[k]][readings.order[k], readings.quantities[k] not in VOLTAGE_KEYS].append(k)
        for k in np.flatnonzero(used & ~of_pmu & ~readings.exact & scada).tolist():
            analogs[readings.bus[k]].append(k)
        self._rows: list[_Row] = []
        self._stations, taken = list[Station](), set[str]()
        for number, bus in enumerate(sorted({*phasors, *analogs}), 1):
            stem, channels = "PMU" if bus in phasors else "RTU", set[str]()
            name = _fitting(stem + circuit.buses.names[bus], f"{stem}-{number}", taken)
            own = tuple(self._phasor(name, members, channels) for members in phasors[bus].values())
            others = tuple(self._analog(name, k, channels) for k in analogs[bus])
            self._stations.append(Station(name, number % 0xFFFF, form, hz, own, others))
        self.tags = [row.tag for row in self._rows]
        self.true, self.noise = np.transpose([r.true for r in self._rows]), np.array([r.noise for r in self._rows])
        types = [row.type for row in self._rows]
        self.angles, self.magnitudes = np.isin(types, ("va", "ia")), np.isin(types, ("vm", "im"))

    def _branch(self, reading: int) -> str:
        readings = self._circuit.readings
        at_bus = readings.branch[reading] < 0 or readings.quantities[reading] in VOLTAGE_KEYS
        return "" if at_bus else self._circuit.branches.names[readings.branch[reading]]

    def _channel(self, stem: str, reading: int, taken: set[str]) -> str:
        parts = stem + self._circuit.readings.legs[reading].upper(), self._branch(reading)
        return _fitting("_".join(filter(None, parts)), f"{stem}-{len(taken) + 1}", taken)

    def _phasor(self, station: str, members: list[int], taken: set[str]) -> Phasor:
        """Rectangular readings become polar ones that are as uncertain in every direction as the worse of them."""
        circuit, first, leg = self._solved, members[0], self._circuit.readings.legs[members[0]]
        if len(leg) > 1:
            raise InputError.of(f"{circuit.readings.elements[first]} reads across two wires, which no stream can send")
        bus, quantities = circuit.readings.bus[first], [circuit.readings.quantities[k] for k in members]
        is_current, has_base = quantities[0] not in VOLTAGE_KEYS, circuit.buses.kv[bus] > 0
        shared_by = 1 if circuit.phasing else 3  # a node has its own volts to ground, and the whole power base
        volts = 1e3 * (circuit.buses.kv[bus] if has_base else NO_BASE_KV) / np.sqrt(shared_by)
        base = 1e6 * circuit.base_mva / shared_by / volts if is_current else volts
        true = base * (self._currents[:, self._terminal[first]] if is_current else self._voltages[:, bus])
        size = max(abs(true[0]), 1e-30)
        along = [base * self._sd[k] for k, key in zip(members, quantities) if key not in ("va", "ia")]
        turns = [self._sd[k] for k, key in zip(members, quantities) if key in ("va", "ia")]
        sd = max(along or [max(size * turns[0], base * circuit.options.sd_floor)])
        turn_sd = min(max(turns or [sd / size, circuit.options.sd_floor]), np.radians(_MOST_ANGLE_SD))
        step = STEP * np.ceil((np.abs(true).max() + 5 * sd) / _INTEGER_SPAN / STEP)
        rounding = 0.0 if Form.FLOAT_PHASORS in self._form else 1 / np.sqrt(12)
        turn_step = 1e-4 if Form.POLAR in self._form else min(step / size, np.pi)
        name = self._channel("VI"[is_current], first, taken)
        unit, scale = (("Vln", "A")[is_current], 1.0) if has_base else ("pu", 1 / base)
        kind, tag = "vi"[is_current], f"{station}.{name}"
        angles, turn_sd, turn_step = np.angle(true, deg=True), np.degrees(turn_sd), np.degrees(turn_step)
        self._rows.append(_Row(f"{kind}m", first, f"{tag}.mag", np.abs(true), sd, unit, scale, rounding * step))
        self._rows.append(_Row(f"{kind}a", first, f"{tag}.ang", angles, turn_sd, "deg", 1.0, rounding * turn_step))
        return Phasor(name, is_current, step, component=_COMPONENTS.get(leg.lower(), 0))

    def _analog(self, station: str, reading: int, taken: set[str]) -> Analog:
        """Per unit. A power factor goes as its angle, which has a sign."""
        quantity = self._circuit.readings.quantities[reading].replace("pf", "phi")
        name = self._channel(quantity.upper(), reading, taken)
        unit, factor = ("deg", np.degrees(1)) if quantity == "phi" else ("pu", 1.0)
        true, noise = factor * self._values[:, reading], factor * self._sd[reading]
        noise = min(noise, _MOST_ANGLE_SD) if quantity == "phi" else noise
        self._rows.append(_Row(quantity, reading, f"{station}.{name}", true, noise, unit))
        return Analog(name)

    def configurations(self, rate: int) -> list[Configuration]:
        """A frame has at most 65,535 bytes, so a large grid takes several streams. Their IDCODEs count from 1."""
        groups: list[list[Station]] = []
        room = 0
        for station in self._stations:
            if (size := max(len(write_station(station, third)) for third in (False, True))) > _FRAME_ROOM:
                raise InputError.of(f"{station.name} has more channels than fit in a frame")
            if size > room:
                groups.append([])
                room = _FRAME_ROOM
            groups[-1].append(station)
            room -= size
        return [Configuration(k, TIME_BASE, rate, tuple(group)) for k, group in enumerate(groups, 1)]

    def table(self) -> str:
        """The table of readings, as CSV."""
        circuit, readings = self._circuit, self._circuit.readings
        lines = [["type", "bus", "branch", "sigma", "unit", "scale", "tag", "phase"]]
        for row in self._rows:
            # A little more, so that rounding cannot bring it under the floor.
            sigma = f"{1.001 * row.scale * np.hypot(row.noise, row.rounding):.4g}"
            bus, scale = circuit.buses.names[readings.bus[row.reading]], "" if row.scale == 1 else f"{row.scale:.10g}"
            branch, leg = self._branch(row.reading), readings.legs[row.reading]
            lines.append([row.type, bus, branch, sigma, row.unit, scale, row.tag, leg])
        return "".join(csv_line(cells if circuit.phases > 1 else cells[:-1]) for cells in lines)


def _fitting(name: str, otherwise: str, taken: set[str]) -> str:
    name = name if _PLAIN.fullmatch(name) and name.lower() not in taken else otherwise
    taken.add(name.lower())
    return name


def _true_states(circuit: Circuit, opens: str | None) -> list[tuple[Complexes, Complexes]]:
    """The voltages and the terminals' currents, before and after the branch opens."""
    if opens is None:
        return [_true_state(circuit)] * 2
    names = [name.lower() for name in circuit.branches.names]
    if opens.lower() not in names:
        raise InputError.of(f"there is no branch '{opens}' to open", hint=did_you_mean(opens, circuit.branches.names))
    if not circuit.branches.live[branch := names.index(opens.lower())]:
        raise InputError.of(f"{opens} is open already")
    if not any(len(table) for _, table in circuit.cards(DeviceCard)):
        raise InputError.of("opening a branch needs a power flow, and this netlist has no sources or loads")
    opened = switched(circuit, np.array([branch]), np.zeros(1), np.full(1, np.nan))
    cases = (circuit, "the power flow has no solution"), (opened, f"with {opens} open, the power flow has no solution")
    return [_phasors(power_flow(case, circuit.options), failure) for case, failure in cases]


def _true_state(circuit: Circuit) -> tuple[Complexes, Complexes]:
    """That in `.truth`, else the power flow, else what the netlist's own readings say."""
    network = Network(circuit)
    truth, off = network.circuit.buses.truth, network.circuit.buses.off
    if not (np.isnan(truth[~off]).any() or network.explicit.any()):
        return np.nan_to_num(truth), network.currents(network.flat_state(np.nan_to_num(truth)))
    if any(len(table) for _, table in circuit.cards(DeviceCard)):
        return _phasors(power_flow(circuit, circuit.options), "the power flow has no solution")
    circuit = as_powers(circuit, circuit.options.interval)
    estimate = StateEstimator(circuit, replace(circuit.options, method="wls")).solve(circuit.readings.values)
    if estimate.status != "solved":
        raise InputError.of("there is no state to play", hint="give the netlist sources and loads, or a .truth")
    return _phasors(estimate, "")


def _phasors(solution: Solution, failure: str) -> tuple[Complexes, Complexes]:
    if solution.state is None:
        raise SolveError(f"{failure}, so there is nothing to play")
    return np.nan_to_num(solution.voltage), np.nan_to_num(solution.network.currents(solution.state))
