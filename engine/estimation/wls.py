"""`method=wls`: weighted least squares, the maximum-likelihood estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.estimation.fitting import WeightedFit
from ecsim.engine.estimation.method import Method, Screened
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import Solution
from ecsim.engine.solvers import ipopt


class WeightedLeastSquares(Method):
    name, exact = "wls", True

    def solve(self, screened: Screened) -> Solution:
        estimate, notes = self._by_ipopt(screened) if self.options.solver == "ipopt" else (screened.weighted, ())
        rows, readings, measured = estimate.structure.rows, self.circuit.readings, screened.measured
        if len(conflicts := estimate.fit.conflicts):
            named = [readings.names[k] for k in rows.readings_among(conflicts)]
            zero = [self.circuit.buses.names[k] for k in rows.zero_buses_among(conflicts)]
            notes += (Note("conflict", named, (zero,)),)
        if estimate.regularised:
            notes += (Note("regularised"),)
        if (unused := estimate.structure.pairing.present & ~rows.chosen).any():
            notes += about("lone_magnitude", readings.names, unused)
        stated = readings.sd.copy()
        stated[readings.angles] *= np.pi / 180
        if (raised := screened.present & (stated > 0) & (stated < measured.floor)).any():
            notes += about("floored", readings.names, raised, float(measured.floor[raised][0]))
        return self.solution(screened, estimate, rows.chosen, notes)

    def _by_ipopt(self, screened: Screened) -> tuple[WeightedFit, tuple[Note, ...]]:
        """IPOPT needs independent constraints, so where it fails, Gauss-Newton has the last word."""
        fitter, measured = screened.fitter, screened.allowed
        structure, options = fitter.structure(screened.present & ~screened.removed), self.options
        problem, start = (
            structure.rows.load(measured),
            fitter.start(structure, measured, options.max_iter)[0],
        )
        fit = ipopt.least_squares(problem, start, structure.observable.held.free, options.tol, options.max_iter)
        if fit.converged or fit.iterations >= options.max_iter:
            return WeightedFit(structure, problem, fit), ()
        estimate = screened.weighted
        spent = fit.iterations + estimate.fit.iterations
        return replace(estimate, fit=replace(estimate.fit, iterations=spent)), (Note("ipopt_failed"),)
