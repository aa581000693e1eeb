"""Virtual measurements: the rows that come from the circuit, not from its meters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.row_blocks import RowBlock, RowValues
from ecsim.engine.estimation.tolerances import error_rows, error_values
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.network import Network
from ecsim.models import pmu
from ecsim.models.arrays import Floats, Ints, Mask

VOLTAGE_ALONG = Kernel(pmu.voltage_along, 3)
CURRENT_ALONG = Kernel(pmu.current_along, 3)
_ITSELF = Kernel(lambda value: value, 0, 1, 1)
_STRONGEST_TIE = 30.0  # times a typical branch's admittance, so that a switch's current is tied too


class VirtualMeasurements:
    """The `blocks` that every estimate has beside its readings, with their `values`: the reference angles, the
    parameters' stated values, the sources' unbalance, the zero injections at the buses `zero`, and the laws of the
    explicit elements."""

    def __init__(self, network: Network, references: tuple[Ints, Floats], metered: Mask) -> None:
        buses, angles = references
        self.zero = np.flatnonzero(network.circuit.zero_injection & metered & (network.degree > 0) & ~network.idle)
        injections = [Block(Kernel(part), network.meter_probes(self.zero)) for part in (pmu.ir, pmu.ii)]
        stated = Block(_ITSELF, network.parameter_probes[None, :])
        self.blocks = {
            "references": RowBlock([Block(VOLTAGE_ALONG, network.meter_probes(buses))], 1.0),
            "parameters": RowBlock([stated], network.units[network.first_parameter :]),
            "unbalance": error_rows(network.unbalance_probes, 1.0),
            "zero_injections": RowBlock(injections, network.typical_strength),
            "current_laws": RowBlock(network.laws(0), network.typical_strength),
            "voltage_laws": RowBlock(network.laws(1), 1.0),
        }
        self.values = {name: RowValues(*np.zeros((2, len(block)))) for name, block in self.blocks.items()}
        across_reference = -np.sin(angles), np.cos(angles)
        self.values["references"] = replace(self.values["references"], data=[across_reference])
        unbalance = network.unbalance.sd.repeat(2)
        self.values["unbalance"] = error_values(np.ones(len(unbalance), complex), unbalance, unbalance)
        self.values["parameters"] = RowValues(
            target=np.array([parameter.value for parameter in network.parameters], float),
            sd=np.array([parameter.sd for parameter in network.parameters], float),
        )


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
