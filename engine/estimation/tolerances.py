"""How wrong the model and the assumptions are allowed to be, and the rows that say so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.engine.estimation.row_blocks import RowBlock, RowValues
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.network import Network
from ecsim.engine.tolerance import Tolerance
from ecsim.models.arrays import Expr, Floats, Ints
from ecsim.models.phasor import Phasor
from ecsim.netlist.options import Options

_ROUNDNESS = 0.1  # an error's lesser deviation over its greater, at least, since the current's direction is estimated
_LEAST_DROP = 1e-6  # p.u.; a firmer prior on the voltage across a branch would only cost the gain matrix its accuracy
_MUTUAL = 0.5  # the share of the other conductors' currents that acts on a conductor, through its mutual impedances


@dataclass(frozen=True)
class Allowance:
    """What a fit allows for beyond the stated deviations: a `tolerance`, and a factor on the deviations of the
    `pseudo` measurements."""

    tolerance: Tolerance | None = None
    pseudo: float = 1.0

    @classmethod
    def stated(cls, options: Options) -> Allowance:
        if isinstance(options.tolerance, str) or not (options.tolerance or options.tolerance_r or options.tolerance_b):
            return cls()
        return cls(Tolerance.of(options.tolerance, options, stated=True))


def _part_along(error: Phasor, cos: Expr, sin: Expr) -> Expr:
    return error.re * cos + error.im * sin


_ALONG = Kernel(_part_along, 1, 2, 2)


def error_rows(probes: Ints, unit: float) -> RowBlock:
    """Two rows for each error source: its parts along a direction, and then across it. The directions are data."""
    return RowBlock([Block(_ALONG, np.tile(probes, 2))], unit)


def error_values(direction: np.ndarray, along: Floats, across: Floats) -> RowValues:
    cos, sin = direction.real, direction.imag
    axes = np.concatenate([cos, -sin]), np.concatenate([sin, cos])
    return RowValues(np.zeros(2 * len(cos)), np.concatenate([along, across]), [axes])


def branch_priors(network: Network, tolerance: Tolerance, state: Floats, least: float) -> RowValues:
    """The rows of the branches' error currents, with the currents and voltages that drive them held at this state.
    None has a deviation below `least`."""
    errors, probes = network.branch_errors, network.drive_probes
    drive = (network.probes[probes.T.ravel()] @ state).view(complex)
    size = np.abs(drive)
    along = errors.along * np.where(errors.shunt, tolerance.b, tolerance.r)
    across = errors.across * tolerance.x
    alike = np.maximum(along, across) * _ROUNDNESS * size
    if phasing := network.circuit.phasing:
        card, squares = phasing.card[errors.branch], np.where(errors.shunt, 0.0, size**2)
        others = np.sqrt((np.bincount(card, squares)[card] - squares).clip(min=0.0) / 2) * ~errors.shunt
        alike = np.hypot(alike, _MUTUAL * np.hypot(along, across) * others / np.sqrt(2))
    alike = np.maximum(
        alike, np.where(errors.shunt, least, np.maximum(least, _LEAST_DROP * network.strength[errors.branch]))
    )
    direction = errors.turn * np.exp(1j * np.angle(drive))
    return error_values(direction, np.hypot(along * size, alike), np.hypot(across * size, alike))
