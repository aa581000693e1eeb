"""A search for other minima (multistart), from states that only the losses tell apart from the one at hand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.structure import Structure
from ecsim.engine.solvers.problem import Fit
from ecsim.models.arrays import Floats, Mask

_MOST, _WORK = 24, 20_000  # restarts: the first, or the second over the number of unknowns
_EXACT = 1e-8  # an objective, or a gain in it, below this is none
_USUAL = 0.25, 4.0  # the range of the objective over the spare readings that noise gives
_DIFFERENT = 1e-4  # p.u.
_AMPLITUDES = 0.1, 0.3, 0.03  # the largest change of a voltage in a restart


def search(structure: Structure, fit: Fit, refit: Callable[[Floats], Fit]) -> tuple[Fit, Mask]:
    """The best fit found, and the buses at which another one is just as good.

    Under noise, minima of nearly one depth are equally likely and the deviations cover them. So the search runs only
    where the objective is too high for noise, or so low that the readings must be exact.
    """
    network = structure.pairing.network
    spare = len(structure.rows.reading) + len(fit.multipliers) - int(np.sum(~structure.observable.free))
    tied = np.zeros(network.buses, bool)
    if fit.objective < _EXACT or _USUAL[0] < fit.objective / max(spare, 1) < _USUAL[1]:
        return fit, tied
    random, spent, suspicious = np.random.default_rng(0), fit.iterations, structure.through_losses
    tried = np.where(suspicious, random.random(network.buses) / 10, np.inf)
    for count in range(min(_MOST, _WORK // network.size) if suspicious.any() else 0):
        assert structure.lossless
        if count % 2 == 0:
            bus = int(np.argmin(tried))
            direction = _AMPLITUDES[int(tried[bus]) % 3] * structure.lossless.direction(bus, random)
            tried += np.abs(direction / direction[bus]) > 0.5
        step = np.zeros(network.size)
        network.voltages(step)[:] = (-1) ** count * direction * network.voltages(fit.state)
        trial = refit(network.turn(fit.state, step))
        spent += trial.iterations
        if trial.converged and trial.objective < fit.objective - _EXACT:
            fit, tied = trial, np.zeros(network.buses, bool)
        elif trial.converged and trial.objective < fit.objective + _EXACT:
            tied |= np.abs(network.voltages(trial.state - fit.state)) > _DIFFERENT
        if fit.objective < _EXACT:
            break
    return replace(fit, iterations=spent), tied
