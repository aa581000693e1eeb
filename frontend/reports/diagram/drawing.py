"""Turns cells into busbars, the routes of branches, and symbols in their places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.reports.diagram.layout import layout

_BAY, _STUB, _OVERHANG = 0.19, 0.33, 0.1
_SHORTEST, _LONGEST = 0.22, 8.0  # of half a busbar
_UP, _DOWN = -1, 1
_DEVICES = {"V": ("slack source", _UP), "G": ("generator", _UP), "D": ("load", _DOWN), "Y": ("shunt", _DOWN)}
_METERS = {"R": ("RTU", 0.085), "P": ("PMU", 0.175)}  # how far each stands from its busbar


@dataclass(frozen=True, eq=False)
class Placed:
    """Every use of one symbol. `turn` is a unit phasor, and `owner` counts the buses and then the branches."""

    symbol: str
    at: Complexes
    turn: Complexes
    owner: Ints
    live: Mask


@dataclass(frozen=True, eq=False)
class Drawing:
    """`bars` has each bus's two ends. `routes` has four points for each branch: it leaves both busbars upright."""

    bars: Complexes
    routes: Complexes
    symbols: list[Placed]

    @property
    def centres(self) -> Complexes:
        """Of the buses and then the branches."""
        return np.concatenate([self.bars.mean(axis=1), self.routes[:, 1:3].mean(axis=1)])


def drawing(circuit: Circuit, p_from: Floats | None = None) -> Drawing:
    cells = layout(circuit)
    size, nodes = len(cells), circuit.branches.nodes
    grounded = nodes.min(axis=1) < 0
    ends = np.where(nodes < 0, nodes[:, ::-1], nodes)
    devices = [(*_DEVICES[letter], *_attached(circuit, letter)) for letter in _DEVICES]

    # Every branch end and every device takes a bay on one side of its busbar.
    towards = cells[ends[:, ::-1]] - cells[ends]
    sides = np.where((towards.imag > 0) | grounded[:, None], _DOWN, _UP)
    bus = np.concatenate([ends.ravel(), *(buses for _, _, buses, _ in devices)])
    side = np.concatenate([sides.ravel(), *(np.full(len(buses), side) for _, side, buses, _ in devices)])
    slant = np.zeros(len(bus))
    slant[: ends.size] = (towards.real / np.maximum(np.abs(towards.imag) - 2 * _STUB, 0.01)).ravel()
    mapped = np.isfinite([circuit.buses.x, circuit.buses.lon]).any()  # a long busbar would belie its coordinates
    room = _room(cells, ends, 0.0 if mapped else _LONGEST)
    bays = _bays(cells, ends, room, bus, side, slant) + 1j * cells.imag[bus]

    left, right = cells.real - _SHORTEST, cells.real + _SHORTEST
    np.minimum.at(left, bus, bays.real - _OVERHANG)
    np.maximum.at(right, bus, bays.real + _OVERHANG)
    bars = np.column_stack([left, right]) + 1j * cells.imag[:, None]
    feet, *device_bays = np.split(bays, np.cumsum([ends.size, *(len(buses) for _, _, buses, _ in devices)])[:-1])
    routes = _routes(feet.reshape(-1, 2), sides, grounded)

    symbols = [
        Placed(name, at, np.full(len(at), 1j * side), buses, live)
        for (name, side, buses, live), at in zip(devices, device_bays)
    ]
    stubs = np.flatnonzero(grounded)
    symbols.append(
        Placed("shunt", routes[stubs, 1], np.full(len(stubs), 1j), size + stubs, circuit.branches.live[stubs])
    )
    symbols += _on_branches(circuit, routes, p_from) + _meters(circuit, bars, routes, sides)
    return Drawing(bars, routes, [placed for placed in symbols if len(placed.at)])


def _attached(circuit: Circuit, letter: str) -> tuple[Ints, Mask]:
    """The buses that have such a card, and whether any of them there is on. They share one symbol."""
    table = circuit.tables[letter]
    buses = np.unique(table.nodes[:, 0])
    return buses, np.isin(buses, table.nodes[circuit.live(table), 0])


def _bays(cells: Complexes, ends: Ints, room: tuple[Floats, Floats], bus: Ints, side: Ints, slant: Floats) -> Floats:
    """How far across each bay is. The busier bus stretches towards the other, so that most branches run upright."""
    low, high = (limit[bus] for limit in room)
    order = np.lexsort((slant, side, bus))
    row = np.unique(2 * bus + (side > 0), return_inverse=True)[1]
    gap = np.minimum(_BAY, (high - low) / np.maximum(np.bincount(row)[row] - 1, 1))
    across, rows = np.diff(cells[ends]).ravel(), row[: ends.size].reshape(-1, 2)
    busy = np.bincount(rows[across.imag != 0].ravel(), minlength=len(row))[rows]
    calmer = np.where(busy[:, 0] == busy[:, 1], across.imag > 0, busy[:, 1] < busy[:, 0]).astype(int)
    upright, bays = np.flatnonzero(across.imag), cells.real[bus]
    towards = np.sign(across.real) * np.maximum(np.abs(across.real) / 6, _SHORTEST) * (across.imag == 0)
    bays[: ends.size] += np.outer(towards, [1, -1]).ravel()
    for leader in (calmer, calmer, *[1 - calmer, calmer] * 4):  # the ends follow each other, and the rest give way
        bays[2 * upright + 1 - leader[upright]] = bays[2 * upright + leader[upright]]
        bays[order] = _spaced(*(column[order] for column in (bays, row, gap, low, high)))
    return bays


def _room(cells: Complexes, ends: Ints, longest: float) -> tuple[Floats, Floats]:
    """How far each busbar may reach to the left and the right, short of the next one in its row.

    Where branches pass through the row on their way to another, it keeps to the length that its bays need.
    """
    order = np.lexsort((cells.real, cells.imag))
    step = np.diff(cells[order])
    reach = np.where(step.imag == 0, step.real / 2 - 1.6 * _OVERHANG, np.inf)
    left, right = np.empty((2, len(cells)))
    left[order], right[order] = np.append(np.inf, reach), np.append(reach, np.inf)
    rows = cells.imag.astype(int)
    top, bottom = np.sort(rows[ends], axis=1).T
    passing = np.zeros(rows.max() + 2, int)
    np.add.at(passing, top + 1, 1)
    np.add.at(passing, np.maximum(bottom, top + 1), -1)
    needed = _BAY * (1 + np.bincount(ends.ravel(), minlength=len(cells))) / 2.5
    most = np.where(passing.cumsum()[rows] > 0, needed, np.maximum(needed, longest))
    return cells.real - np.minimum(left, most), cells.real + np.minimum(right, most)


def _spaced(wanted: Floats, row: Ints, gap: Floats, low: Floats, high: Floats) -> Floats:
    """Near what is `wanted`, in the order given, `gap` apart within each `row` and between `low` and `high`."""
    place = np.arange(len(row)) - np.searchsorted(row, row)
    apart = 10 * row - gap * place - low  # each row gets a range of its own, so that one pass serves all
    slack = high - low - gap * (np.bincount(row)[row] - 1)
    free = np.clip(wanted, low, high) + apart
    free = (np.maximum.accumulate(free) + np.minimum.accumulate(free[::-1])[::-1]) / 2
    return np.clip(free, 10 * row, 10 * row + slack) - apart


def _routes(feet: Complexes, sides: Ints, grounded: Mask) -> Complexes:
    # Between buses of one row, a longer branch arches over a shorter.
    arch = np.where(feet[:, 0].imag == feet[:, 1].imag, 0.3 * np.tanh(np.abs(feet[:, 0] - feet[:, 1]) / 5), 0.0)
    knees = feet + 1j * sides * np.where(grounded, 0.0, _STUB + arch)[:, None]
    routes = np.column_stack([feet[:, 0], knees, feet[:, 1]])
    return np.where(grounded[:, None], feet[:, :1], routes)


def _on_branches(circuit: Circuit, routes: Complexes, p_from: Floats | None) -> list[Placed]:
    branches = circuit.branches
    middle, along = routes[:, 1:3].mean(axis=1), np.exp(1j * np.angle(routes[:, 2] - routes[:, 1]))
    spans = (branches.nodes >= 0).all(axis=1)
    transformer, switch = (np.isin(np.arange(len(branches)), branches.rows.get(letter, ())) for letter in "TS")

    def placed(symbol: str, chosen: Mask, at: Complexes = middle, turn: Complexes = along) -> Placed:
        rows = np.flatnonzero(chosen & spans)
        return Placed(symbol, at[rows], turn[rows], len(circuit.buses) + rows, branches.live[rows])

    found = [placed("transformer", transformer)]
    found += [placed("closed switch", switch & branches.live), placed("open switch", switch & ~branches.live)]
    if p_from is not None:
        forward, taken = p_from > 0, transformer | switch
        # Where a symbol has the middle, the arrow goes on the stub by which the power arrives.
        knee, foot = np.where(forward[:, None], routes[:, 2:], routes[:, 1::-1]).T
        at = np.where(taken, knee + 0.25 * (foot - knee), middle)
        turn = np.where(taken, np.exp(1j * np.angle(foot - knee)), np.where(forward, along, -along))
        flowing = np.abs(p_from) > 1e-6 * np.fmax.reduce(np.abs(p_from), initial=1e-6)
        found.append(placed("flow of P", flowing, at, turn))
    return found


def _meters(circuit: Circuit, bars: Complexes, routes: Complexes, sides: Ints) -> list[Placed]:
    """A branch's meter stands in its bay, and a bus's at an end of the busbar."""
    found = []
    for bar_end, (letter, (symbol, distance)) in enumerate(_METERS.items()):
        table = circuit.tables[letter]
        bus, branch = np.unique(np.column_stack([table.nodes[:, 0], table.branch])[circuit.live(table)], axis=0).T
        at, owner, flow = bars[bus, bar_end], bus.copy(), branch >= 0
        end = (circuit.branches.nodes[branch[flow], 0] != bus[flow]).astype(int)
        at[flow] = routes[branch[flow], 3 * end] + 1j * distance * sides[branch[flow], end]
        owner[flow] = len(bars) + branch[flow]
        found.append(Placed(symbol, at, np.ones(len(at), complex), owner, np.ones(len(at), bool)))
    return found
