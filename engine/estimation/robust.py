"""Huber's estimator, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.weighted import Structure, Weighted
from ecsim.models.arrays import Floats, Mask

_KNEE = 1.5  # deviations past which a residual costs in proportion, not by its square
_PASSES = 40


def huber(weighted: Weighted, structure: Structure, values: Floats, limit: float) -> tuple[Floats, Mask]:
    """A state that gross errors have not dragged away, and the readings more than `limit` deviations from it."""
    rows = structure.rows
    problem, count = rows.load(values, weighted.options.sd_floor), len(rows.reading)
    state = _start(weighted, structure, values)
    root = np.sqrt(problem.weights[:count])
    previous = np.zeros(count)
    for _ in range(_PASSES):
        errors = np.abs(problem.residuals(state)[:count]) * root
        if np.all(np.abs(errors - previous) < 0.1 + 0.02 * errors):
            break
        previous, sd = errors, problem.sd.copy()
        sd[:count] *= np.sqrt(np.maximum(errors / _KNEE, 1.0))
        state = weighted.solver(replace(problem, sd=sd), structure).solve(state, 3).state
    outliers = np.zeros(len(values), bool)
    outliers[rows.reading] = errors > limit
    return state, outliers


def _start(weighted: Weighted, structure: Structure, values: Floats) -> Floats:
    """The linear estimate, unless gross errors have made that absurd too."""
    usual, magnitudes = structure.pairing.usual_vm(values), structure.pairing.index["vm"]
    calm = values.copy()
    calm[magnitudes] = np.where(np.abs(np.log(values[magnitudes] / usual)) > 0.5, usual, values[magnitudes])
    state = weighted.start(structure, calm)
    voltage = weighted.network.voltages(state)
    if np.abs(np.log(np.abs(voltage) / usual)).max() > 0.5:
        voltage *= usual / np.abs(voltage)
    return state
