"""Finds a snapshot's levels of load and generation before its fit, since the forecasts' deviations follow them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.directions import likeliest_levels
from ecsim.engine.estimation.fitting import FEW_ITERATIONS, ROUGH_TOL, Fitter
from ecsim.engine.estimation.structure import Structure
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models.arrays import Floats, Mask

_REWEIGHTINGS = 2
_NO_PRIOR = 1e3  # the width of the prior of ordinary voltages


def with_levels(fitter: Fitter, measured: Measured, present: Mask) -> Measured:
    """With a state `held` whose levels the readings bear out, by iteratively reweighted least squares."""
    if not fitter.network.device_unknowns.has_levels:
        return measured
    structure, held = fitter.structure(present), None
    measured = replace(measured, held=_directed(fitter, structure, measured))
    state = fitter.cold_start(structure, measured, FEW_ITERATIONS)[0]
    for _ in range(_REWEIGHTINGS):
        fit = fitter.solver(structure.rows.load(measured), structure, ROUGH_TOL).solve(state, FEW_ITERATIONS)
        if fit.converged:
            state = held = fit.state
            measured = replace(measured, held=held)
    return replace(measured, held=held)


def _directed(fitter: Fitter, structure: Structure, measured: Measured) -> Floats | None:
    """A state whose levels give the lone currents their likeliest directions; None if no generator can reverse one."""
    network, unknowns = fitter.network, fitter.network.device_unknowns
    lone = np.flatnonzero(structure.lone & structure.pairing.readings.of("im"))
    if not len(lone) or not np.any(network.devices.letter[unknowns.member] == "G"):
        return None
    problem = structure.smooth_rows.load(measured, _NO_PRIOR)
    fit = fitter.solver(problem, structure, ROUGH_TOL).solve(fitter.linear_start(structure, measured), FEW_ITERATIONS)
    if not fit.converged:
        return None
    sensitivity = Sensitivity(problem, fit, fitter.gain, structure.observable.held)
    levels = likeliest_levels(structure.pairing, lone, measured, fit.state, sensitivity)
    state = network.flat_state()
    network.device_values(state)[: len(unknowns.parent)] = np.append(levels, levels[unknowns.parent[len(levels) :]])
    return state
