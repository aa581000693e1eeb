"""DC lines and FACTS devices, as what they draw from the AC grid on schedule. DC quantities are in kV, kA and ohms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ecsim.formats.psse.grid import Control, Grid, Suppliers
from ecsim.formats.psse.machines import reactive_ratio
from ecsim.formats.psse.records import Records
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.graph import components

_BLOCKED, _POWER, _CURRENT = 0, 1, 2  # values of MDC
_IDEAL_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's DC voltage over its AC line voltage
_ROUNDS = 50  # of the fixed-point iterations, each of which gains the ratio of a line's drop to its voltage
_UNSOLVED = "taken as fixed injections, at stored voltages and taps that are not a solution"


@dataclass(frozen=True, eq=False)
class _Bridges:
    """Line-commutated converters, after Kimbark's Direct Current Transmission. A rectifier's current is positive."""

    bus: Ints
    count: Floats
    least_angle: Floats
    r: Floats
    x: Floats
    ac: Floats

    @classmethod
    def read(cls, grid: Grid, records: Records, keys: list[str], on: Mask) -> _Bridges:
        bus = grid.buses_at(records, keys[0])
        count, base, ratio, tap = (records.positive(*field, on) for field in zip(keys[1:5], (None, None, 1.0, 1.0)))
        angle, r, x = (records.number(key) for key in keys[5:])
        return cls(bus, count, np.radians(angle), r, x, np.abs(grid.voltage[bus]) * base * ratio / tap)

    def _drop(self, current: Floats) -> Floats:
        return 3 / math.pi * self.x * np.abs(current) + 2 * self.r * current

    def highest_voltage(self, current: Floats) -> Floats:
        return self.count * (_IDEAL_BRIDGE * self.ac * np.cos(self.least_angle) - self._drop(current))

    def drawn(self, voltage: Floats, current: Floats) -> Complexes:
        cosine = (voltage / self.count + self._drop(current)) / (_IDEAL_BRIDGE * self.ac)
        start = np.arccos(np.minimum(cosine, np.cos(self.least_angle)))
        end = np.arccos(np.cos(start) - math.sqrt(2) * np.abs(current) * self.x / self.ac)
        overlapped = (2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)) / (np.cos(2 * start) - np.cos(2 * end))
        p = voltage * current + 2 * self.count * self.r * current**2
        return p + 1j * np.abs(p) * np.where(end - start > 1e-6, overlapped, np.tan(start))


def _add_terminals(grid: Grid, records: Records, bus: Ints, drawn: Complexes, on: Mask, stem: str) -> None:
    records.refuse(on & ~(np.abs(drawn) < 1e15), "cannot carry its schedule")
    drawn = np.where(np.abs(drawn) < 1e15, drawn, 0) / grid.mva
    grid.add_one_ports("D", bus, {"p": drawn.real, "q": drawn.imag, "origin": records.origins()}, on, stem)


def _current(power: Floats, voltage: Floats, resistance: Floats) -> Floats:
    """That at which a source of `voltage` and a `resistance` in series take in `power`."""
    return 2 * power / (voltage + np.sqrt(voltage**2 + 4 * resistance * power))


def add_dc_lines(grid: Grid) -> None:
    line = grid["twotermdc"]
    mode = line.code("mdc", _BLOCKED, (_BLOCKED, _POWER, _CURRENT))
    on = (mode != _BLOCKED) & ~grid.buses.off[[grid.buses_at(line, "ipr"), grid.buses_at(line, "ipi")]].any(axis=0)
    fields = ("ip", "nb", "ebas", "tr", "tap", "anmn", "rc", "xc")
    rectifier, inverter = (_Bridges.read(grid, line, [key + end for key in fields], on) for end in "ri")
    order, scheduled, r = line.number("setvl"), line.positive("vschd", None, on), line.number("rdc")
    voltage = scheduled
    for _ in range(_ROUNDS):  # a negative order is the power that arrives; VSCHD is held RCOMP from the inverter
        current = np.where(mode == _CURRENT, np.abs(order) / 1000, _current(np.abs(order), voltage, r * (order > 0)))
        voltage = scheduled - line.number("rcomp") * current
        if grid.once_solved:  # its taps are then final, and may not reach the schedule
            voltage = np.where(line.number("xcapi") == 0, voltage.clip(max=inverter.highest_voltage(-current)), voltage)
    for end, bridges, dc, fed in (("r", rectifier, voltage + r * current, current), ("i", inverter, voltage, -current)):
        capacitors = _IDEAL_BRIDGE**2 * current**2 * line.number(f"xcap{end}") * bridges.count  # 3 I² X in each
        _add_terminals(grid, line, bridges.bus, bridges.drawn(dc, fed) - 1j * capacitors, on, "dc")
    grid.controls.append(Control(line, on, _UNSOLVED))


def add_multi_terminal_lines(grid: Grid) -> None:
    lines, converter, node, link = (grid["ntermdc" + part] for part in ("", "conv", "bus", "link"))
    mode = lines.code("mdc", _BLOCKED, (_BLOCKED, _POWER, _CURRENT))
    line = converter.rows_in(lines, name="name")
    on, at = mode[line] != _BLOCKED, converter.rows_in(node, name="name", ib="ib")
    bridges = _Bridges.read(grid, converter, ["ib", "nbrdg", "ebas", "tr", "tap", "angmn", "rc", "xc"], on)
    ends = np.column_stack([link.rows_in(node, name="name", idc=key) for key in ("idc", "jdc")])
    holds = on & (converter.number("ib") == [lines.number("vconv")[line], lines.number("vconvn")[line]]).any(axis=0)
    pole, order = components(len(node), ends), converter.number("setvl")
    working = on & np.isin(pole[at], pole[at[holds]])
    grid.note(converter, on & ~working, "converters that no link joins to the one that holds the voltage are left out")
    voltage, current = np.zeros((2, len(converter)))
    for number in np.unique(pole[at[working]]):  # a pole has a few dozen buses at most
        nodes, rows, own = np.flatnonzero(pole == number), working & (pole[at] == number), pole[ends[:, 0]] == number
        incidence = (ends[own, :1] == nodes) * 1.0 - (ends[own, 1:] == nodes)
        conductance = incidence.T / np.maximum(link.number("rdc")[own], 1e-6) @ incidence
        feeds, held = (at[rows, None] == nodes) * 1.0, np.isin(nodes, at[holds])
        dc = np.full(len(nodes), np.abs(order[rows & holds][0]))
        for _ in range(_ROUNDS):
            fed = np.where(mode[line[rows]] == _CURRENT, order[rows] / 1000, order[rows] / (feeds @ dc))
            dc[~held] += np.linalg.solve(conductance[~held][:, ~held], (fed @ feeds - conductance @ dc)[~held])
        voltage[rows], current[rows] = feeds @ dc, feeds @ conductance @ dc
    _add_terminals(grid, converter, bridges.bus, bridges.drawn(voltage, current), working, "dc")
    grid.controls.append(Control(lines, mode != _BLOCKED, _UNSOLVED))


def vsc_suppliers(grid: Grid) -> list[Suppliers]:
    """One converter feeds DCSET megawatts to the AC grid. The other holds the DC voltage, and covers the losses."""
    line = grid["vscdc"]

    def both(key: str, default: float = 0.0) -> Floats:
        return np.array([line.number(key + end, default) for end in "12"])

    bus, kind, order = np.array([grid.buses_at(line, "ibus" + end) for end in "12"]), both("type"), both("dcset")
    on = (line.code("mdc", 1, (0, 1)) == 1) & (kind != 0).all(axis=0) & ~grid.buses.off[bus].any(axis=0)
    line.refuse(on & (np.sort(kind, axis=0).T != (1, 2)).any(axis=1), "needs one converter of TYPE 1 and one of TYPE 2")
    holds = kind == 1
    voltage, fed, loss = np.abs((order * holds).sum(axis=0)), (order * ~holds).sum(axis=0), np.zeros(bus.shape)
    for _ in range(_ROUNDS if len(line) else 0):
        current = _current(-fed - (loss * ~holds).sum(axis=0), voltage, line.number("rdc"))
        loss = np.maximum(both("aloss") + both("bloss") * 1000 * np.abs(current), both("minloss")) / 1000
    p = np.where(holds, voltage * current - loss, fed) if len(line) else loss
    regulates, setting = both("mode", 1) == 1, both("acset", 1.0)
    q = np.where(regulates, 0.0, p * reactive_ratio(setting))
    line.refuse(on & ~(np.abs(p + q) < 1e15).all(axis=0), "cannot carry its schedule")
    line.refuse(on & (regulates & (setting <= 0)).any(axis=0), "needs ACSET to be above 0")
    by_current = math.sqrt(3) * np.abs(grid.voltage[bus]) * grid.buses.kv[bus] * both("imax") / 1000
    most = np.fmin(*(np.where(limit > 0, limit, np.inf) for limit in (both("smax"), by_current)))
    grid.note(line, on & (np.hypot(p, q) > most).any(axis=0), "kept to its schedule, which is past its rating")
    room = np.sqrt(np.maximum(most**2 - p**2, 0))
    qmin, qmax = both("minq", -9999).clip(-room, room), both("maxq", 9999).clip(-room, room)
    columns = [np.where(np.abs(column) < 1e15, column, 0) / grid.mva for column in (p, q)]
    columns += [np.where(regulates & (setting > 0), setting, np.nan), qmin / grid.mva, qmax / grid.mva]
    return [
        Suppliers(
            line,
            [f"Gvsc{row + 1}{'ab'[end]}" for row in range(len(line))],
            on,
            bus[end],
            grid.buses_at(line, f"vsreg{end + 1}", bus[end]),
            *(column[end] for column in (*columns, both("rmpct", 100))),
            side=str(end + 1),
        )
        for end in (0, 1)
    ]


def add_facts(grid: Grid) -> Suppliers:
    """Adds the series elements, and returns the shunt ones, which hold VSET within their current limit."""
    device = grid["facts"]
    start, end, mode = (
        grid.buses_at(device, "ibus"),
        grid.buses_at(device, "jbus", -1),
        device.code("mode", 1, range(9)),
    )
    device.refuse(start == end, "has both ends on one bus")
    on = (mode != 0) & ~grid.buses.off[start]
    series = on & (end >= 0) & ~grid.buses.off[end]
    scheduled, bypassed, impedance = series & np.isin(mode, (1, 5, 6)), series & (mode == 2), series & (mode == 3)
    grid.note(device, series & np.isin(mode, (4, 7, 8)), "a series element at a fixed voltage is left out")
    grid.note(device, series & np.isin(mode, (5, 6)), "taken as a controller of its own P and Q, without its partner")
    grid.controls.append(
        Control(device, on, "taken as injections, with its limits at stored voltages that are not a solution")
    )
    rows = bypassed | impedance
    values = {key: (device.number(field) * impedance)[rows] for key, field in (("r", "set1"), ("x", "set2"))}
    values["origin"] = device.origins()[rows]
    grid.add_branches(np.where(bypassed, "S", "L")[rows], np.column_stack([start, end])[rows], values, on[rows])
    arriving = device.number("pdes") + 1j * device.number("qdes")
    passing = np.where(scheduled, arriving * grid.voltage[start] / grid.voltage[end], arriving)
    leaving, bridged = arriving.real + 1j * passing.imag, (passing - arriving).real  # the shunt element makes it up
    for bus, drawn in ((start, leaving / grid.mva), (end, -arriving / grid.mva)):
        values = {"p": drawn.real[scheduled], "q": drawn.imag[scheduled], "origin": device.origins()[scheduled]}
        grid.add_one_ports("D", bus[scheduled], values, on[scheduled], "facts")
    most = (
        np.sqrt(np.maximum(np.abs(device.number("shmx", 9999) * grid.voltage[start]) ** 2 - bridged**2, 0)) / grid.mva
    )
    vm, nothing = (
        np.where(on & (most > 0), device.positive("vset", 1.0, on & (most > 0)), np.nan),
        np.zeros(len(device)),
    )
    names, target = [f"Gfacts{row + 1}" for row in range(len(device))], grid.buses_at(device, "fcreg", start)
    return Suppliers(device, names, on, start, target, nothing, nothing, vm, -most, most, device.number("rmpct", 100))
