"""`method=robust`: Huber's estimator finds the gross errors, and the answer is the weighted fit without them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.estimation.structure import Structure
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.estimation.wls import WeightedLeastSquares
from ecsim.models.arrays import Floats, Mask

_KNEE = 1.5  # deviations past which a residual costs in proportion, not by its square
_PASSES, _STEPS = 40, 3  # of reweighting, and of Gauss-Newton in each
_ABSURD = 0.5  # the logarithm of a voltage over the usual one


class Robust(WeightedLeastSquares):
    """The screen for bad data begins with `huber`, and what it finds is always removed."""

    name = "robust"


def huber(fitter: Fitter, structure: Structure, measured: Measured, limit: float) -> tuple[Floats, Mask]:
    """A state that gross errors have not dragged away, and the readings more than `limit` deviations from it, by
    iteratively reweighted least squares.

    A meter that has failed to zero has the smallest deviation of all, so here a percentage is of the readings nearby.
    """
    rows, relative = structure.rows, fitter.network.circuit.readings.relative
    measured = measured.at_least(relative * fitter.weighting.nearby(measured))
    problem = rows.load(measured)
    state = _start(fitter, structure, measured)
    root = np.sqrt(problem.weights[rows.of_readings])
    previous = np.zeros(len(root))
    for _ in range(_PASSES):
        errors = np.abs(problem.residuals(state)[rows.of_readings]) * root
        if np.allclose(previous, errors, rtol=0.02, atol=0.1):
            break
        previous, sd = errors, problem.sd.copy()
        sd[rows.of_readings] *= np.sqrt(np.maximum(errors / _KNEE, 1.0))
        state = fitter.solver(replace(problem, sd=sd), structure).solve(state, _STEPS).state
    outliers = np.zeros(len(relative), bool)
    outliers[rows.reading] = errors > limit
    return state, outliers


def _start(fitter: Fitter, structure: Structure, measured: Measured) -> Floats:
    """The linear estimate, unless gross errors have made that absurd too."""
    value, magnitudes = measured.value.copy(), structure.pairing.index["vm"]
    magnitudes = magnitudes[~fitter.network.neutral[structure.pairing.readings.bus[magnitudes]]]
    usual = structure.pairing.usual_vm(value)
    value[magnitudes[np.abs(np.log(value[magnitudes] / usual)) > _ABSURD]] = usual
    state = fitter.linear_start(structure, replace(measured, value=value))
    voltage = fitter.network.voltages(state)
    live = ~fitter.network.neutral
    if np.abs(np.log(np.abs(voltage[live]) / usual)).max() > _ABSURD:
        voltage[live] *= usual / np.abs(voltage[live])
    return state
