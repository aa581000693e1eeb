"""Which way the currents flow whose magnitude alone is read, where generators could drive them either way.

Without those readings, the fit gives a normal distribution of the classes' levels and of the powers at the meters.
Levels are drawn from it, and each draw that is not negative is weighted by the likelihood of the magnitudes (Rice's
distribution). The directions with the most weight win.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import i0e

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models import rtu
from ecsim.models.arrays import Complexes, Floats, Ints

_DRAWS, _FEWEST_DRAWS = 10_000, 200
_MOST_ENTRIES = 1_000_000  # draws times meters
_NEGLIGIBLE = 1e-4  # of the best draw's weight


@dataclass(frozen=True, eq=False)
class _Prediction:
    """For a standard normal vector z, the classes have the `levels` plus `spread` times z, and the meters see the
    `powers` plus `effects` times z. Given the levels, each part of a power still has a `variance`."""

    levels: Floats
    spread: Floats
    powers: Complexes
    effects: Complexes
    variance: Floats

    @classmethod
    def of(cls, network: Network, terminals: Ints, state: Floats, sensitivity: Sensitivity) -> _Prediction:
        meters = Equations(network, [Block(Kernel(part), network.meter_probes(terminals)) for part in (rtu.p, rtu.q)])
        p, q = meters.evaluate(state).reshape(2, -1)
        of_powers = meters.jacobian()
        of_levels = network.probes[network.device_probes[0, np.flatnonzero(network.device_unknowns.parent < 0)]]
        no_violation = np.zeros(len(sensitivity.problem.exact))
        covariances = np.column_stack([sensitivity.gain.solve(-row, no_violation)[0] for row in of_levels.toarray()])
        values, vectors = np.linalg.eigh(of_levels @ covariances)
        deviations = np.sqrt(values.clip(min=1e-12))
        effects = of_powers @ covariances @ vectors / deviations
        left = (sensitivity.variances(of_powers) - np.sum(effects**2, axis=1)).clip(min=0.0)
        on_p, on_q = np.vsplit(effects, 2)
        return cls(of_levels @ state, vectors * deviations, p + 1j * q, on_p + 1j * on_q, left.reshape(2, -1).mean(0))


def likeliest_levels(
    pairing: Pairing, lone: Ints, measured: Measured, state: Floats, sensitivity: Sensitivity
) -> Floats:
    """The level of each class. `state` and `sensitivity` are of the fit without the `lone` magnitudes."""
    predicted = _Prediction.of(pairing.network, pairing.terminal[lone], state, sensitivity)
    count = max(min(_DRAWS, _MOST_ENTRIES // len(lone)), _FEWEST_DRAWS)
    draws = np.random.default_rng(0).standard_normal((count, len(predicted.levels)))
    levels = predicted.levels + draws @ predicted.spread.T
    possible = (levels >= 0).all(axis=1)
    if not possible.any():
        return predicted.levels
    powers = predicted.powers + draws[possible] @ predicted.effects.T
    vm = np.abs(pairing.network.voltages(state)[pairing.readings.bus[lone]])
    read, size = vm * measured.value[lone], np.abs(powers)
    variance = predicted.variance + (vm * np.maximum(measured.sd, measured.floor)[lone]) ** 2
    likelihood = np.sum(np.log(i0e(size * read / variance)) - (size - read) ** 2 / (2 * variance), axis=1)
    weights = np.exp(likelihood - likelihood.max())
    likely = weights > _NEGLIGIBLE
    directions = np.unique(np.packbits(powers[likely].real < 0, axis=1), axis=0, return_inverse=True)[1].ravel()
    chosen = directions == np.argmax(np.bincount(directions, weights[likely]))
    return np.average(levels[possible][likely][chosen], axis=0, weights=weights[likely][chosen])
