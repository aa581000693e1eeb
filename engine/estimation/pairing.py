"""Places readings at terminals, and finds the two that make up a phasor or a complex power."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from ecsim.engine.estimation.device_coverage import DeviceCoverage
from ecsim.engine.estimation.even_splits import EvenSplits
from ecsim.engine.mna.meters import Totals, taken_apart
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import DeviceCard
from ecsim.netlist.readings import QUANTITIES, VOLTAGE_KEYS

ABSOLUTE_KEYS = ("vr", "vi", "va", "ir", "ii", "ia")  # these depend on where the angles are counted from
VOLTAGE_PAIRS = (("vr", "vi"), ("vm", "va"))
CURRENT_PAIRS = (("ir", "ii"), ("im", "ia"))
POWER_PAIRS = (("im", "phi"), ("im", "pf"), ("p", "q"), ("g", "b"))
_PAIRS = (*VOLTAGE_PAIRS, *POWER_PAIRS, *CURRENT_PAIRS)


class Pairing:
    """A reading's partner is on its own card if possible, else the first at its terminal; -1 if there is none.

    Only `present` readings serve as partners, and a total only on its own card.
    A reading that is taken `apart`, of one device among several, counts as `summed` too. Unless it `assumes`, no power
    factor stands in for a missing Q.
    """

    def __init__(self, network: Network, terminal: Ints, present: Mask, assumes: bool = True) -> None:
        self.network, self.terminal, self.present, self.assumes = network, terminal, present, assumes
        self.readings = readings = network.circuit.readings
        self._all = {key: np.flatnonzero(readings.quantity == code) for code, key in enumerate(QUANTITIES)}
        self.index = {key: found[present[found]] for key, found in self._all.items()}
        self.partner = np.full(len(readings), -1)
        card = np.cumsum(np.diff(readings.order, prepend=0) != 0)
        self.totals, self.apart = Totals.of(network), taken_apart(network)
        self.summed = self.apart.copy()
        self.summed[self.totals.readings] = True
        for place in (card, np.where(self.summed, len(network.terminal_bus) + card, terminal)):
            for first, second in _PAIRS:
                for key, wanted in ((first, second), (second, first)):
                    single = self._all[key][self.partner[self._all[key]] < 0]
                    self.partner[single] = self._find(single, wanted, place)
        self._card = card

    def on(self, network: Network) -> Pairing:
        """The same on another network of the same circuit."""
        moved = copy(self)
        moved.network = network
        return moved

    def _find(self, seekers: Ints, key: str, place: Ints) -> Ints:
        offered = self.index[key][::-1]
        if not len(offered) or not len(seekers):
            return np.full(len(seekers), -1)
        first = np.full(place.max() + 1, -1)
        first[place[offered]] = offered
        return first[place[seekers]]

    def pairs(self, first: str, second: str) -> tuple[Ints, Ints]:
        """Of one terminal each."""
        a, b = (self.index[key][~self.summed[self.index[key]]] for key in (first, second))
        a = a[self.partner_is(a, second)]
        b = b[self.partner_is(b, first)]
        b = b[self.partner[self.partner[b]] != b]
        return np.concatenate([a, self.partner[b]]), np.concatenate([self.partner[a], b])

    def partner_is(self, found: Ints, *keys: str) -> Mask:
        partner = self.partner[found]
        return (partner >= 0) & np.isin(list(QUANTITIES), keys)[self.readings.quantity[partner]]

    def voltage_reading(self, found: Ints) -> Ints:
        """The `vm` reading that each of these goes with: its own card's, else its bus's first."""
        own = self._find(found, "vm", self._card)
        return np.where(own >= 0, own, self._find(found, "vm", self.readings.bus))

    def usual_vm(self, values: Floats) -> float:
        return float(np.median(values[self.index["vm"]])) if len(self.index["vm"]) else 1.0

    def buses_with(self, *keys: str) -> Ints:
        return self.readings.bus[np.concatenate([self.index[key] for key in keys])]

    @cached_property
    def phasor_buses(self) -> Ints:
        """The buses with a complete voltage phasor."""
        return self.readings.bus[np.concatenate([self.pairs(*keys)[0] for keys in VOLTAGE_PAIRS])]

    @cached_property
    def complete_terminals(self) -> Mask:
        """Where the complex current follows from the readings and the bus's voltage."""
        complete = np.zeros(len(self.network.terminal_bus), bool)
        complete[self.terminal[self._single & (self.partner >= 0) & ~self.readings.of(*VOLTAGE_KEYS)]] = True
        return complete

    @cached_property
    def _single(self) -> Mask:
        return self.present & ~self.summed

    @cached_property
    def read_twice(self) -> Ints:
        """The readings of an injection's P of which there are several."""
        p = self.index["p"]
        p = p[(self.terminal[p] < self.network.buses) & ~self.summed[p]]
        return p[np.bincount(self.terminal[p])[self.terminal[p]] > 1]

    @cached_property
    def splits(self) -> EvenSplits:
        settled = self.complete_terminals[: self.network.buses] | self.network.circuit.zero_injection
        p = self.index["p"][(self.summed & ~self.apart)[self.index["p"]]]
        p = p[(self.partner[p] >= 0) | (self.assumes and self.network.device_unknowns.common_pf >= 0)]
        p = p[np.argsort(self.partner[p] < 0, kind="stable")]
        devices = self.network.devices if len(p) else None
        sizes = devices.at_nodes(np.nan_to_num(devices.stated[0])) if devices else np.zeros(self.network.buses)
        return EvenSplits(self.totals, p, self.partner[p], settled, sizes)

    @cached_property
    def devices(self) -> DeviceCoverage:
        return DeviceCoverage(self.network, self.present, self._injections_read, self.metered, self.assumes)

    @cached_property
    def _injections_read(self) -> Mask:
        """By bus, P and then Q."""
        read = np.tile(np.append(self.complete_terminals, False), (2, 1))
        read[0, self.splits.legs] = read[1, self.splits.legs[self.splits.q >= 0]] = True
        for row, keys in zip(read, (("p", "g"), ("q", "b"))):
            row[self.terminal[self._single & self.readings.of(*keys)]] = True
        return read[:, : self.network.buses]

    @cached_property
    def known_injections(self) -> Mask:
        """The buses whose injection is zero, read, or assumed."""
        known = self.complete_terminals[: self.network.buses] | self.network.circuit.zero_injection
        if self.devices.any or len(self.splits.p):
            known |= (self._injections_read | self.devices.known).all(axis=0)
        return known

    @cached_property
    def beside_power(self) -> Mask:
        """The readings at a terminal where P, Q or a part of the current is read."""
        return np.isin(self.terminal, self.terminal[self._single & self.readings.of("p", "q", "g", "b", "ir", "ii")])

    @cached_property
    def metered(self) -> Mask:
        """The buses whose island has a reading."""
        return self.network.in_island_with(self.readings.bus[self.present])

    @cached_property
    def sourceless(self) -> Mask:
        """The buses whose island has nothing that holds a voltage, and no reading of one, in a grid with a source."""
        network, circuit = self.network, self.network.circuit
        voltages = self.buses_with(*VOLTAGE_KEYS)
        found = ~network.in_island_with(voltages) & ~circuit.buses.off & (len(circuit.tables["V"]) > 0)
        return found & ~network.in_island_with(network.devices.node[network.devices.holds]) if found.any() else found

    @cached_property
    def references(self) -> tuple[Ints, Floats]:
        """A bus and its angle in radians for each metered island that has no absolute angle reading: the first V
        card's, else zero at the first bus, passing over any that no reading or zero injection involves."""
        network, circuit = self.network, self.network.circuit
        floating = self.metered & ~network.in_island_with(self.buses_with(*ABSOLUTE_KEYS))
        if not floating.any():
            return np.zeros(0, int), np.zeros(0)
        buses, angles = [], []
        for card, table in circuit.cards(DeviceCard):
            angle = np.broadcast_to(card.stamp(table.values).va, len(table))
            holds = circuit.live(table) & ~np.isnan(angle)
            buses.append(table.nodes[holds, 0])
            angles.append(np.radians(angle[holds]))
        flows = self.terminal[self.present & ~self.readings.of("vm")]
        balanced = np.append(circuit.zero_injection, False)
        balanced[flows[flows < network.buses]] = True
        injected = balanced[network.ends].any(axis=1) & network.live
        injected[(flows[flows >= network.buses] - network.buses) % max(len(network.live), 1)] = True
        involved = np.zeros(network.buses + 1, bool)
        involved[circuit.branches.nodes[injected]] = True
        buses += [np.flatnonzero(involved[:-1]), self.readings.bus[self.present]]
        bus = np.concatenate(buses)
        angle = np.concatenate([*angles, np.zeros(len(bus))])[: len(bus)]
        if network.coupling:  # a source's own angle, or else the one that a wire has with no load
            angle = np.angle(network.level[bus])
            bus, angle = bus[~network.neutral[bus]], angle[~network.neutral[bus]]
        needs = np.flatnonzero(floating[bus])
        chosen = needs[network.first_of_each_island(bus[needs])]
        return bus[chosen], angle[chosen]
