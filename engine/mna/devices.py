"""A circuit's loads, generators and sources as columns, and the unknowns that an estimate has for them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecsim.models import sizing
from ecsim.models.arrays import Floats, Ints, Mask, Texts
from ecsim.models.card import DeviceCard, given
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.switching import FORECAST
from ecsim.netlist.table import Table

BASES = (*sizing.SIZES, "forecast")  # what a level multiplies
_MEDIUM_VOLTAGE_KV = 36.0
_COLUMNS = {"order": int, "node": int, "letter": object, "name": object, "label": object, "basis": int}
_COLUMNS |= {"p": float, "q": float, "tangent": float, "has_pf": bool, "holds": bool}


class Devices:
    """The live ones, by leg; in a balanced grid each has one. `card` is a leg's place among the `names`.

    `stated` is the P and Q that it draws at a level of 1: NaN where it has no size, or `holds` a voltage instead.
    `tangent` is Q over P, `label` its class, and `basis` the place in `BASES` of what its size comes from.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        parts = [_legs(table.take(np.flatnonzero(circuit.live(table)))) for _, table in circuit.cards(DeviceCard)]
        found = {key: np.concatenate([np.zeros(0, kind), *(p[key] for p in parts)]) for key, kind in _COLUMNS.items()}
        by_order = np.argsort(found["order"], kind="stable")
        found = {key: column[by_order] for key, column in found.items()}
        _, self.first, self.card = np.unique(found["order"], return_index=True, return_inverse=True)
        self.names: list[str] = found["name"][self.first].tolist()
        self.node: Ints = found["node"]
        self.letter: Texts = found["letter"]
        self.label: Texts = found["label"]
        self.basis: Ints = found["basis"]
        self.stated: Floats = np.array([found["p"], found["q"]])
        self.tangent: Floats = found["tangent"]
        self.has_pf: Mask = found["has_pf"]
        self.holds: Mask = found["holds"]

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def legs(self) -> Ints:
        """How many each card has."""
        return np.bincount(self.card, minlength=len(self.names))

    @cached_property
    def size(self) -> Floats:
        """The apparent power at a level of 1, or 0."""
        return np.hypot(*np.nan_to_num(self.stated))

    @cached_property
    def classes(self) -> Ints:
        """A number for each class. Loads and generators never share one, nor do sizes of different kinds."""
        keys = zip(self.letter.tolist(), map(str.lower, self.label.tolist()), self.basis.tolist())
        numbers: dict[tuple[str, str, int], int] = {}
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)

    def at_nodes(self, values: Floats | Mask) -> Floats:
        """The sum over the legs at each node."""
        return np.bincount(self.node, values, len(self.circuit.buses))

    @cached_property
    def shared(self) -> Mask:
        """The cards of which some leg is at one node with another card's."""
        beside = self.at_nodes(np.ones(len(self)))[self.node] > 1
        return np.bincount(self.card, beside, len(self.names)) > 0

    @cached_property
    def read(self) -> Ints:
        """For each reading, the card that it names with `device=`, or -1."""
        if not self.circuit.readings.has_devices:
            return np.full(len(self.circuit.readings), -1)
        places = {name.lower(): k for k, name in enumerate(self.names)}
        return np.array([places.get(name.lower(), -1) for name in self.circuit.readings.devices], int)

    @cached_property
    def read_among_others(self) -> Mask:
        """The readings of one device among several at a node."""
        return np.append(self.shared, False)[self.read]

    @cached_property
    def read_apart(self) -> Mask:
        """Those of them that are of its power."""
        return self.read_among_others & self.circuit.readings.of("p", "q")

    @cached_property
    def read_legs(self) -> tuple[Ints, Ints]:
        """Pairs of a reading that names a device, and a leg of it that it reads."""
        phasing, found = self.circuit.phasing, np.flatnonzero(self.read >= 0)
        row, leg = np.nonzero(np.arange(self.legs.max(initial=0)) < self.legs[self.read[found], None])
        reading, leg = found[row], self.first[self.read[found[row]]] + leg
        chosen = (phasing.read_nodes[reading] == self.node[leg, None]).any(axis=1) if phasing else leg >= 0
        return reading[chosen], leg[chosen]


def _legs(table: Table) -> dict[str, np.ndarray]:
    card, values, count = table.card, table.values, len(table)
    assert isinstance(card, DeviceCard)
    asked, none = card.stamp(values), np.full(count, np.nan)
    holds = ~np.isnan(asked.vm + np.zeros(count))
    found = {"order": table.order, "node": table.nodes[:, 0], "name": np.array(table.names, object), "holds": holds}
    found |= {"letter": np.full(count, card.letter, object), "label": table.note("class")}
    if "energy" not in values:
        return found | {"p": none, "q": none, "tangent": none, "basis": np.zeros(count, int), "has_pf": none > 0}
    is_load = card.letter == "D"
    p, tangent, basis = sizing.size(values, sizing.ORDINARY_PF if is_load else 1.0)
    by_power = (basis == 0) & given(values, "p", "q")
    p = np.where(by_power, asked.p, p if is_load else -p)
    q = np.where(holds, np.nan, np.where(given(values, "q") & by_power, asked.q, p * tangent))
    basis = np.where(table.note(FORECAST) != "", BASES.index("forecast"), basis)
    return found | {"p": p, "q": q, "tangent": tangent, "basis": basis, "has_pf": given(values, "pf")}


@dataclass(frozen=True, eq=False)
class DeviceUnknowns:
    """Complex unknowns beside the voltages: a level for each class, one for each class in each metered section, the
    power of each leg whose meter reads it apart from others at its node, and an error common to assumed power factors.

    A level's real part scales its devices' stated power, and its imaginary part turns that. `share` is the option
    `forecasts`. By leg, `level` and `own` are the places of its unknowns, or -1. `parent` is the place of each level's
    class, or -1 for a class itself, and `member` one of its legs. `section` labels the nodes.
    """

    share: float
    level: Ints
    own: Ints
    parent: Ints
    member: Ints
    section: Ints
    common_pf: int
    count: int

    @property
    def has_levels(self) -> bool:
        return len(self.parent) > 0

    @classmethod
    def none(cls) -> DeviceUnknowns:
        nothing = np.zeros(0, int)
        return cls(0.0, nothing, nothing, nothing, nothing, nothing, -1, 0)

    @classmethod
    def of(cls, devices: Devices, share: float) -> DeviceUnknowns:
        """Those of an estimate with this option `forecasts`."""
        level, own = np.full((2, len(devices)), -1)
        parent = member = section = np.zeros(0, int)
        if share:
            section, metered = _sections(devices)
            legs = np.flatnonzero(metered[devices.node] & (devices.size > 0))
            _, of_classes, parent = np.unique(devices.classes[legs], return_index=True, return_inverse=True)
            pairs = section[devices.node[legs]].astype(np.int64) * len(of_classes) + parent
            _, of_levels, level[legs] = np.unique(pairs, return_index=True, return_inverse=True)
            level[legs] += len(of_classes)
            parent = np.append(np.full(len(of_classes), -1), parent[of_levels])
            member = legs[np.append(of_classes, of_levels)]
        apart = np.isin(devices.card, devices.read[devices.read_apart])
        own[apart] = len(parent) + np.arange(apart.sum())
        count = len(parent) + int(apart.sum())
        assumes = lacks_reactive(devices, bool(share)).any()
        return cls(share, level, own, parent, member, section, count if assumes else -1, count + bool(assumes))


def lacks_reactive(devices: Devices, anywhere: bool) -> Mask:
    """The readings of an injection's P for which no meter gives a Q, where a power factor can be assumed: `anywhere`,
    or else in a distribution grid, or where the netlist speaks of a device or its power factor."""
    circuit, readings = devices.circuit, devices.circuit.readings
    injected, count = readings.branch < 0, len(circuit.buses)
    others = injected & ~readings.of("p", *VOLTAGE_KEYS) & np.isfinite(readings.sd)
    found = injected & readings.of("p") & (np.bincount(readings.bus[others], minlength=count) == 0)[readings.bus]
    named = readings.of("p") & (devices.read >= 0)

    ordinary = (circuit.buses.kv <= _MEDIUM_VOLTAGE_KV) | bool(circuit.phasing) | (devices.at_nodes(devices.has_pf) > 0)
    found &= ((ordinary | anywhere) & (devices.at_nodes(devices.holds) == 0))[readings.bus]
    return np.where(named, ~np.isin(devices.read, devices.read[others]), found)


def _sections(devices: Devices) -> tuple[Ints, Mask]:
    """A label for the nodes that no flow meter parts, and whether any meter in a node's island reads a flow or a
    source's power. In three phases, a bus's wires are in one section."""
    circuit, phasing = devices.circuit, devices.circuit.phasing
    written = phasing.circuit if phasing else circuit
    branches, readings, count = written.branches, written.readings, len(written.buses)
    flows = ~readings.of(*VOLTAGE_KEYS) & np.isfinite(readings.sd)
    cut = np.isin(np.arange(len(branches)), readings.branch[flows])
    sources = written.tables["V"].nodes[written.live(written.tables["V"]), 0]
    heads = flows & (np.append(branches.live, False)[readings.branch] | np.isin(readings.bus, sources))
    island = components(count, branches.nodes[branches.live])
    section = components(count, branches.nodes[branches.live & ~cut])
    bus = phasing.bus if phasing else np.arange(count)
    return section[bus], np.isin(island, island[readings.bus[heads]])[bus]
