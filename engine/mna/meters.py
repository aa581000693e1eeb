"""Where in the network each reading is taken, and what a perfect meter reads there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ecsim.engine.mna.kernels import Block, Kernel, measure
from ecsim.engine.mna.network import Network
from ecsim.models import rtu
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask
from ecsim.models.phasor import Phasor
from ecsim.netlist.readings import QUANTITIES, VOLTAGE_KEYS, Readings

MOST_PARTS = 4  # the terminals in a total: three phases and a neutral


def terminals(network: Network) -> Ints:
    """Where each reading is taken, or the first part of a total. A voltage belongs to the bus, whichever channel
    carries it."""
    readings = network.circuit.readings
    return _terminals(network, readings.bus, np.where(readings.of(*VOLTAGE_KEYS), -1, readings.branch))


def _terminals(network: Network, bus: Ints, branch: Ints) -> Ints:
    terminal, flows = bus.copy(), branch >= 0
    at_to_end = network.circuit.branches.nodes[branch[flows], 1] == bus[flows]
    terminal[flows] = network.buses + branch[flows] + at_to_end * len(network.live)
    return terminal


@dataclass(frozen=True, eq=False)
class Totals:
    """The `readings` that add up several `terminals` at `nodes`, padded with -1. A voltage is their mean. A flow
    that is read across two wires has one terminal twice, with the second wire's voltage taken off."""

    readings: Ints
    nodes: Ints
    terminals: Ints
    weights: Floats

    @classmethod
    def of(cls, network: Network) -> Totals:
        if not (phasing := network.circuit.phasing):
            none = np.zeros((0, MOST_PARTS), int)
            return cls(none[:, 0], none, none, 1.0 * none)
        found = np.flatnonzero((phasing.read_nodes[:, 1] >= 0) & ~taken_apart(network))
        nodes, conductors = phasing.read_nodes[found], phasing.read_conductors[found]
        parts = _terminals(network, nodes, conductors)
        count = np.where(network.circuit.readings.of("vm")[found], (parts >= 0).sum(axis=1), 1)
        weights = (parts >= 0) / count[:, None]
        across = (conductors[:, 0] >= 0) & (conductors[:, 0] == conductors[:, 1])
        parts[across, 1], weights[across, 1] = parts[across, 0], -1.0
        return cls(found, nodes, parts, weights)


def taken_apart(network: Network) -> Mask:
    """The readings of the power of one device among several at a node. Most grids are spared listing theirs."""
    readings = network.circuit.readings
    return network.devices.read_apart if readings.has_devices else np.zeros(len(readings), bool)


def summed(network: Network, function: Callable[..., Expr], nodes: Ints, parts: Ints) -> Block:
    """Weighted sums of `function(v, i)` at the nodes and terminals in each row. The weights are its data."""
    nodes, parts = (np.where(parts < 0, each[:, :1], each) for each in (nodes, parts))
    pairs = [(network.voltage_probes(node), network.current_probes(part)) for node, part in zip(nodes.T, parts.T)]
    return Block(_sum_kernel(function), np.vstack([probes for pair in pairs for probes in pair]))


@cache
def _sum_kernel(function: Callable[..., Expr]) -> Kernel:
    def total(*columns: Expr) -> Expr:
        phasors, weights = columns[:-MOST_PARTS], columns[-MOST_PARTS:]
        return sum(weight * function(v, i) for v, i, weight in zip(phasors[::2], phasors[1::2], weights))

    return Kernel(total, 2 * MOST_PARTS, MOST_PARTS, 4 * MOST_PARTS)


def usable(network: Network, terminal: Ints) -> Mask:
    """The readings that are not of a branch or a device that is off, and not marked `+-inf`."""
    live = np.concatenate([np.ones(network.buses, bool), network.live, network.live])
    readings = network.circuit.readings
    found = live[terminal] & np.isfinite(readings.sd + readings.relative)
    if readings.has_devices:
        found &= (network.devices.read >= 0) | (np.array(readings.devices, object) == "") | readings.of(*VOLTAGE_KEYS)
    return found


def read_devices(network: Network, powers: Complexes) -> Floats:
    """What each reading of a device's P or Q would be, if the devices' legs drew these powers."""
    (reading, leg), readings = network.devices.read_legs, network.circuit.readings
    return np.bincount(reading, np.where(readings.of("q")[reading], powers.imag[leg], powers.real[leg]), len(readings))


def read_meters(
    readings: Readings, terminal: Ints, voltage: Complexes, current: Complexes, totals: Totals | None = None
) -> tuple[Floats, Mask]:
    """What perfect meters would read, in the netlist's units, and which power factors are leading."""

    def read(function: Callable[[Phasor, Phasor], Expr], found: Ints) -> Floats:
        return measure(function, voltage[..., readings.bus[found]], current[..., terminal[found]])

    values = np.empty((*voltage.shape[:-1], len(readings)))
    for code, param in enumerate(QUANTITIES.values()):
        found = np.flatnonzero(readings.quantity == code)
        assert param.measure
        values[..., found] = read(param.measure, found)
        if totals and (chosen := readings.quantity[totals.readings] == code).any():
            nodes, parts = (part[chosen].clip(min=0).ravel() for part in (totals.nodes, totals.terminals))
            each = measure(param.measure, voltage[nodes], current[parts]).reshape(-1, MOST_PARTS)
            values[totals.readings[chosen]] = np.sum(each * totals.weights[chosen], axis=1)
    values[..., readings.angles] *= 180 / np.pi
    leads = np.zeros(values.shape, bool)
    leads[..., readings.power_factors] = read(rtu.q, readings.power_factors) < 0
    return values, leads
