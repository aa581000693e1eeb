"""`method=linear`: one solve of the circuit with each RTU fixed at its G and B."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.fitting import WeightedFit
from ecsim.engine.estimation.linear_rows import LinearRows
from ecsim.engine.estimation.method import Method, Screened
from ecsim.engine.notes import about
from ecsim.engine.solution import Solution
from ecsim.engine.solvers.gauss_newton import GaussNewton
from ecsim.models.arrays import Mask
from ecsim.models.errors import InputError


class Linear(Method):
    name = "linear"

    def check(self, present: Mask) -> None:
        if self.network.parameters:
            raise InputError.of("method=linear cannot estimate parameters", hint="use method=wls")

    def solve(self, screened: Screened) -> Solution:
        fitter, network, readings = self.fitter, self.network, self.circuit.readings
        present = screened.present & ~screened.removed
        usable = present & ((fitter.structure(present).pairing.partner >= 0) | readings.of("vm"))
        pairing = fitter.structure(usable).pairing
        rows = LinearRows(pairing, loose=False)
        # In this circuit a magnitude fixes nothing but the scale of an island that has no phasor.
        references, magnitudes = pairing.references[0], pairing.index["vm"]
        magnitudes = magnitudes[np.argsort(~np.isin(readings.bus[magnitudes], references), kind="stable")]
        magnitudes = magnitudes[network.in_island_with(references)[readings.bus[magnitudes]]]
        decisive = rows.used.copy()
        decisive[magnitudes[network.first_of_each_island(readings.bus[magnitudes])]] = True
        structure = fitter.structure(decisive)
        observable, problem = structure.observable, rows.load(screened.measured)
        solver = GaussNewton(problem, fitter.gain, observable.held, self.options.tol, linear=True)
        fit = solver.solve(network.flat_state(), self.options.max_iter)
        state = network.completed(fit.state)
        state = state * rows.rescale(state, screened.measured, observable.buses)[network.phasor_buses].repeat(2)
        notes = about("not_linear", readings.names, present & ~usable) + about(
            "assumed_vm", readings.names, rows.assumed
        )
        estimate = WeightedFit(structure, problem, replace(fit, state=state))
        solution = self.solution(screened, estimate, np.zeros(len(usable), bool), notes)
        # Its rows for an unobservable part have no anchor, so not even the flows there can be trusted.
        both_ends = np.append(solution.known, True)[network.ends].all(axis=1)
        powers = observable.powers & np.concatenate([solution.known, both_ends, both_ends])
        return replace(solution, known_p=powers, known_q=powers)
