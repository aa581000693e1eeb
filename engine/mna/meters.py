"""Where in the network each reading is taken, and what a perfect meter reads there."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.kernels import measure
from ecsim.engine.mna.network import Network
from ecsim.models import rtu
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.readings import QUANTITIES, Readings

VOLTAGE_KEYS = ("vr", "vi", "vm", "va")


def terminals(network: Network) -> Ints:
    """Where each reading is taken. A voltage belongs to the bus, whichever channel carries it."""
    readings = network.circuit.readings
    terminal = readings.bus.copy()
    flows = np.flatnonzero((readings.branch >= 0) & ~readings.of(*VOLTAGE_KEYS))
    branch = readings.branch[flows]
    at_to_end = network.circuit.branches.nodes[branch, 1] == readings.bus[flows]
    terminal[flows] = network.buses + branch + at_to_end * len(network.live)
    return terminal


def usable(network: Network, terminal: Ints) -> Mask:
    """The readings that are not on a dead branch, and not marked `+-inf`."""
    live = np.concatenate([np.ones(network.buses, bool), network.live, network.live])
    return live[terminal] & np.isfinite(network.circuit.readings.sd + network.circuit.readings.relative)


def read_meters(readings: Readings, terminal: Ints, voltage: Complexes, current: Complexes) -> tuple[Floats, Mask]:
    """What perfect meters would read, in the netlist's units, and whether each reading's current leads."""
    v, i = voltage[readings.bus], current[terminal]
    values = np.empty(len(readings))
    for code, param in enumerate(QUANTITIES.values()):
        found = np.flatnonzero(readings.quantity == code)
        assert param.measure
        values[found] = measure(param.measure, v[found], i[found])
    values[readings.angles] *= 180 / np.pi
    return values, measure(rtu.q, v, i) < 0
