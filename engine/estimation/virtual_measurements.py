"""The rows that come from the circuit, not from its meters."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.network import Network
from ecsim.models import pmu
from ecsim.models.arrays import Floats, Ints, Mask

VOLTAGE_ALONG = Kernel(pmu.voltage_along, 3)
CURRENT_ALONG = Kernel(pmu.current_along, 3)
_STRONGEST_TIE = 30.0  # times a typical branch's admittance, so that a switch's current is tied too


class VirtualMeasurements:
    """The rows that every estimate has after those of its readings: the reference angles, the parameters'
    stated values, the zero injections and the explicit branches' laws."""

    def __init__(self, network: Network, first_row: int, references: tuple[Ints, Floats], metered: Mask) -> None:
        buses, angles = references
        self.zero = np.flatnonzero(network.circuit.zero_injection & metered & (network.degree > 0) & ~network.idle)
        stated = network.parameter_probes[None, :]
        groups = [
            [Block(VOLTAGE_ALONG, network.meter_probes(buses))],
            [Block(_ITSELF, stated)],
            [Block(Kernel(part), network.meter_probes(self.zero)) for part in (pmu.ir, pmu.ii)],
            network.laws(0),
            network.laws(1),
        ]
        self.blocks = [block for group in groups for block in group]
        ends = first_row + np.cumsum([sum(map(len, group)) for group in groups])
        self.parameters, self.zero_rows = slice(*ends[:2].tolist()), slice(*ends[1:3].tolist())
        sizes = [1.0, 1.0, network.typical_strength, network.typical_strength, 1.0]
        self.units = np.repeat(sizes, np.diff(ends, prepend=first_row))
        self.data = [(-np.sin(angles), np.cos(angles))]  # no component across the reference direction
        self.target, self.sd = np.zeros((2, ends[-1] - first_row))
        own = slice(len(buses), len(buses) + len(network.parameters))
        self.target[own] = [parameter.value for parameter in network.parameters]
        self.sd[own] = [parameter.sd for parameter in network.parameters]
        self.units[own] = network.units[network.first_parameter :]

    def zero_buses(self, rows: Ints) -> Ints:
        """The buses whose zero injections are among these rows."""
        rows = rows[(rows >= self.zero_rows.start) & (rows < self.zero_rows.stop)]
        return np.unique(np.tile(self.zero, 2)[rows - self.zero_rows.start])


_ITSELF = Kernel(lambda value: value, 0, 1, 1)


def tie_deviations(network: Network, branches: Ints, spread: float) -> Floats:
    """The deviation of each branch's current if the voltage across it is only known to within `spread`."""
    return spread * np.minimum(network.strength[branches], _STRONGEST_TIE * network.typical_strength)


def across(magnitude: Floats, magnitude_sd: Floats, angle_sd: Floats, floor: Floats) -> Floats:
    """The deviation of a polar reading at right angles to itself. One too small to tell from zero has no
    direction to speak of, so it is as uncertain across as along."""
    sd = np.maximum(magnitude * angle_sd, np.where(magnitude < 3 * magnitude_sd, magnitude_sd, floor))
    return np.where(angle_sd > 0, np.maximum(sd, floor), 0.0)


def along(magnitude: Floats, magnitude_sd: Floats, angle_sd: Floats) -> Floats:
    """The deviation of a polar reading along itself. An angle error δ shortens the projection by δ²/2."""
    shortening = magnitude * angle_sd * angle_sd
    return np.sqrt(magnitude_sd * magnitude_sd + 0.75 * shortening * shortening)
