"""What the devices ask of a power flow, gathered by bus."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ecsim.engine.mna.kernels import Kernel, differentiate
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Expr, Floats, Ints, Mask
from ecsim.models.card import DeviceCard, Schedule
from ecsim.models.demand import LoadCard
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import first_of_each
from ecsim.netlist.graph import components


@dataclass(frozen=True, eq=False)
class Plants:
    """The devices that hold a voltage, taken together where they share a bus or closed switches join them.

    A plant at `bus` holds `target` at `vm` by drawing reactive power between `q_low` and `q_high`. Plants with one
    target draw in proportion to their `share`. A plant that is `cut_off` from its remote bus holds its own.
    """

    bus: Ints
    target: Ints
    vm: Floats
    q_low: Floats
    q_high: Floats
    share: Floats
    cut_off: Mask


@dataclass(frozen=True, eq=False)
class Loads:
    """The rows of one card whose power depends on the voltage."""

    card: LoadCard
    bus: Ints
    columns: list[Floats]

    def excess(self, vm: Floats) -> tuple[Floats, Floats]:
        """What the buses draw beyond their schedule, all P and then all Q, and its slope in ln vm."""
        here, n = vm[self.bus], len(vm)
        parts = [differentiate(_excess_kernel(self.card, part), [here, *self.columns]) for part in (0, 1)]
        return (
            np.concatenate([np.bincount(self.bus, value, n) for value, _ in parts]),
            np.concatenate([np.bincount(self.bus, slope[0] * here, n) for _, slope in parts]),
        )


@cache
def _excess_kernel(card: LoadCard, part: int) -> Kernel:
    def excess(vm: Expr, *columns: Expr) -> Expr:
        values = dict(zip(card.by_key, columns))
        return card.drawn(vm, **values)[part] - values["pq"[part]]

    return Kernel(excess, phasors=0, scalars=1 + len(card.params), unknowns=1)


@dataclass(frozen=True, eq=False)
class Demands:
    """`p` and `q` are what each bus draws at 1 p.u., and `va` the angle that it is held at, in radians, or NaN.
    `regulating` and `sources` mark the buses with a device whose reactive or active power is free.

    `side` is -1 for a plant that is fixed at `q_low`, 1 for one at `q_high`, and 0 for one that holds its voltage.
    """

    p: Floats
    q: Floats
    va: Floats
    loads: list[Loads]
    plants: Plants
    side: Ints
    regulating: Mask
    sources: Mask

    @cached_property
    def vm(self) -> Floats:
        """By bus; NaN where it is not held."""
        held, free = np.full(len(self.p), np.nan), self.side == 0
        held[self.plants.target[free]] = self.plants.vm[free]
        return held

    @cached_property
    def leader(self) -> Ints:
        """For each plant, the first that holds its target now, or -1."""
        first, free = np.full(len(self.p), -1), np.flatnonzero(self.side == 0)[::-1]
        first[self.plants.target[free]] = free
        return first[self.plants.target]

    @property
    def q_at_limits(self) -> Floats:
        """By bus, what the plants that are fixed draw."""
        fixed = np.select([self.side < 0, self.side > 0], [self.plants.q_low, self.plants.q_high])
        return np.bincount(self.plants.bus, fixed, len(self.p))


def gather_demands(network: Network) -> Demands:
    circuit, n = network.circuit, network.buses
    asked, fed = _schedules(circuit), ~network.dead
    asked["p"], asked["q"] = (asked[key] * fed[asked["bus"].astype(int)] for key in "pq")
    bus = asked["bus"].astype(int)
    if np.isnan(asked["va"]).all():
        at = Position(circuit.sources[0].name) if circuit.sources else None
        if not n:
            raise InputError.of("this file has definitions but no cards", at, ".include it in a netlist")
        raise InputError.of("a power flow needs a slack source", at, "add one, such as: V1 1 vm=1 va=0")
    holders = np.flatnonzero(~np.isnan(asked["vm"]))
    holders = holders[np.argsort(np.isnan(asked["va"][holders]), kind="stable")]  # a slack leads its plant
    plants, va = _plants(network, {key: column[holders] for key, column in asked.items()}, holders)
    loads = [
        Loads(card, table.nodes[rows, 0], [np.nan_to_num(table.values[key][rows]) for key in card.by_key])
        for card, table in circuit.cards(LoadCard)
        if (rows := card.varies(table.values) & circuit.live(table) & fed[table.nodes[:, 0]]).any()
    ]
    p, q = (np.bincount(bus, asked[key], n) for key in "pq")
    regulating, sources = (np.bincount(bus[~np.isnan(asked[key])], minlength=n) > 0 for key in ("vm", "va"))
    return Demands(p, q, va, loads, plants, np.zeros(len(plants.bus), int), regulating, sources)


def _schedules(circuit: Circuit) -> dict[str, Floats]:
    """The bus and the fields of the schedule of every live device, table after table."""
    keys = ("bus", *vars(Schedule()))
    errors, parts = [], [np.zeros((len(keys), 0))]
    for card, table in circuit.cards(DeviceCard):
        live = circuit.live(table)
        for fault in card.incomplete(table.values):
            errors += [
                Diagnostic(f"for a power flow, {table.names[row]} {fault.message}", circuit.position(table, row))
                for row in np.flatnonzero(fault.rows & live)[:20].tolist()
            ]
        columns = np.broadcast_arrays(table.nodes[:, 0], *vars(card.stamp(table.values)).values())
        parts.append(np.array(columns)[:, live])
    if errors:
        raise InputError(errors)
    return dict(zip(keys, np.hstack(parts)))


def _plants(network: Network, asked: dict[str, Floats], devices: Ints) -> tuple[Plants, Floats]:
    """Also the angle at which each bus is held."""
    bus, vm, va = asked["bus"].astype(int), asked["vm"], asked["va"]
    wanted = np.where(np.isnan(asked["remote"]), bus, asked["remote"]).astype(int)
    cut_off = network.island[wanted] != network.island[bus]
    target = np.where(cut_off, bus, wanted)
    group = components(network.buses, network.ends[network.ideal])
    mate, rival = first_of_each(group[bus]), first_of_each(group[target])
    for clash, other, message in (
        (group[target] != group[target[mate]], mate, "stand on one bus, but hold the voltages of different ones"),
        (
            (np.abs(vm - vm[rival]) > 1e-9) | (np.abs(va - va[rival]) > 1e-9),
            rival,
            "hold one bus at different voltages",
        ),
    ):
        if clash.any():
            raise _clash(network.circuit, devices[clash], devices[other[clash]], message)
    leads, plant = np.unique(mate, return_inverse=True)
    q_low, q_high, share = (np.bincount(plant, asked[key]) for key in ("q_low", "q_high", "share"))
    angles = np.full(network.buses, np.nan)
    angles[bus[leads]] = np.radians(va[leads])
    return Plants(bus[leads], target[rival[leads]], vm[leads], q_low, q_high, share, cut_off[leads]), angles


def _clash(circuit: Circuit, these: Ints, those: Ints, message: str) -> InputError:
    cards = [(table, row) for _, table in circuit.cards(DeviceCard) for row in np.flatnonzero(circuit.live(table))]
    pairs = [(cards[one], cards[other]) for one, other in zip(these[:20], those)]
    return InputError(
        [
            Diagnostic(f"{table.names[row]} and {first.names[first_row]} {message}", circuit.position(table, row))
            for (table, row), (first, first_row) in pairs
        ]
    )
