"""Which powers of loads and generators are read, and which are taken from a forecast or a power factor instead."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ecsim.engine.mna.devices import lacks_reactive
from ecsim.engine.mna.meters import Totals
from ecsim.engine.mna.network import Network
from ecsim.models import sizing
from ecsim.models.arrays import Floats, Ints, Mask


class DeviceCoverage:
    """Masks with two rows have P and then Q.

    By node: `summed` marks the powers that are the sum of its devices', `node_assumed` a Q that follows from P.
    By leg: `leg_read` marks the powers that are read apart, `leg_forecast` those that are forecast, and `leg_assumed`
    a Q that follows from a P that is read apart.
    """

    def __init__(self, network: Network, present: Mask, node_read: Mask, metered: Mask, assumes: bool) -> None:
        """`node_read` marks the powers that are read at each node. Unless it `assumes`, no power factor is assumed."""
        self._network, self._present = network, present
        unknowns, circuit = network.device_unknowns, network.circuit
        self.any = bool(unknowns.count or unknowns.share)
        self.summed, self.node_assumed = np.zeros((2, network.buses), bool), np.zeros(network.buses, bool)
        self.leg_read, self.leg_forecast = np.zeros((2, 2, len(unknowns.own)), bool)
        self.leg_assumed = np.zeros(len(unknowns.own), bool)
        if not self.any:
            return
        devices, own = network.devices, unknowns.own >= 0
        self.leg_read = self.leg_reading >= 0
        if assumes and unknowns.common_pf >= 0:
            lacking = np.append(lacks_reactive(devices, bool(unknowns.share)), False)
            self.leg_assumed = lacking[self.leg_reading[0]] & ~self.leg_read[1] & ~devices.holds
            self.node_assumed = lacking[self.node_reading[0]] & ~node_read[1] & (devices.at_nodes(devices.holds) == 0)
            self.node_assumed &= devices.at_nodes(self.leg_read[1] | self.leg_assumed) == 0
        settled = self.leg_read | [self.leg_assumed & False, self.leg_assumed]
        offered = ~np.isnan(devices.stated) & bool(unknowns.share and devices.size.any()) & ~settled
        read = node_read | [self.node_assumed & False, self.node_assumed]
        drawing = (devices.at_nodes(np.ones(len(devices))) > 0) & metered & ~circuit.zero_injection
        for part in (0, 1):
            complete = drawing & (devices.at_nodes(~(settled | offered)[part]) == 0)
            self.summed[part] = complete & (~read[part] | (devices.at_nodes(~own) == 0))
            self.leg_forecast[part] = offered[part] & (own | self.summed[part][devices.node])

    @property
    def assumes_anything(self) -> bool:
        uneven = self.any and (self.leg_parts > 1).any()
        return bool(self.leg_forecast.any() or self.node_assumed.any() or self.leg_assumed.any() or uneven)

    @property
    def known(self) -> Mask:
        """The powers at each node that these rows give."""
        return self.summed | [self.node_assumed & False, self.node_assumed]

    @cached_property
    def leg_reading(self) -> Ints:
        """A reading of each power of each leg, if that is read apart, or -1."""
        devices, readings = self._network.devices, self._network.circuit.readings
        found, (reading, leg) = np.full((2, len(devices)), -1), devices.read_legs
        widest_first = np.argsort(-np.bincount(reading)[reading], kind="stable")
        for row, key in zip(found, "pq"):
            chosen = widest_first[(self._present & devices.read_apart & readings.of(key))[reading[widest_first]]]
            row[leg[chosen]] = reading[chosen]
        return found

    @cached_property
    def leg_parts(self) -> Ints:
        """Of how many legs each `leg_reading` is the total."""
        readings = len(self._network.circuit.readings)
        return np.append(np.bincount(self._network.devices.read_legs[0], minlength=readings), 1)[self.leg_reading]

    @cached_property
    def node_reading(self) -> Ints:
        """A reading of each power that a node draws, alone or in a total, or -1."""
        network, readings, totals = self._network, self._network.circuit.readings, Totals.of(self._network)
        found = np.full((2, network.buses + 1), -1)
        for row, key in zip(found, "pq"):
            chosen = self._present & readings.of(key) & (readings.branch < 0) & ~network.devices.read_apart
            parts = chosen[totals.readings]
            row[totals.nodes[parts]] = totals.readings[parts, None]
            chosen[totals.readings] = False
            row[readings.bus[chosen]] = np.flatnonzero(chosen)
        return found[:, :-1]

    @cached_property
    def node_tangent(self) -> Floats:
        """The mean of its devices', by their sizes. A node with none has an ordinary load's."""
        devices = self._network.devices
        weight = np.where(devices.holds, 0.0, devices.size + 1e-12)
        top, bottom = devices.at_nodes(weight * np.nan_to_num(devices.tangent)), devices.at_nodes(weight)
        return np.divide(top, bottom, out=np.full(len(top), sizing.tangent(sizing.ORDINARY_PF)), where=bottom > 0)
