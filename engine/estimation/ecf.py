"""`method=ecf`: the equivalent-circuit estimator of Jovicic, Jereminov, Pileggi and Hug (2018)."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from ecsim.engine.estimation.ecf_circuit import PaperCircuit
from ecsim.engine.estimation.ecf_sources import Coverage
from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.estimation.method import Method, Screened
from ecsim.engine.notes import Note
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Mask


class EquivalentCircuit(Method):
    name = "ecf"

    def __init__(self, fitter: Fitter) -> None:
        super().__init__(fitter)
        self._coverage: Coverage | None = None
        self._paper: PaperCircuit | None = None

    def coverage(self, present: Mask) -> Coverage:
        pairing = self.fitter.structure(present).pairing
        if not self._coverage or not np.array_equal(self._coverage.pairing.present, present):
            self._coverage = Coverage(pairing)
        return self._coverage

    def check(self, present: Mask) -> None:
        self.coverage(present).require()

    def solve(self, screened: Screened) -> Solution:
        coverage, readings, values = self.coverage(screened.present), self.circuit.readings, screened.measured.given
        coverage.require()
        notes = coverage.departure
        if screened.removed.any():
            estimated = self.solution(screened, screened.weighted, screened.removed, ()).estimated
            values = np.where(screened.removed & ~np.isnan(estimated), estimated, values)
            notes += (Note("replaced"),)
        started = perf_counter()
        sources = coverage.sources(values, self.options)
        if not self._paper or self._paper.coverage is not coverage:
            self._paper = PaperCircuit(coverage, self.options)
        stamping = perf_counter() - started
        start = self.fitter.linear_start(self.fitter.structure(screened.present), self.fitter.weighting.measure(values))
        optimum = self._paper.solve(sources, self.network.voltages(start))
        if optimum.status == "infeasible":
            meters = dict.fromkeys(readings.elements[k] for k in np.flatnonzero(optimum.involved[readings.bus]))
            notes += (Note("out_of_bounds", list(meters)),)
        return Solution(
            "se",
            self.name,
            optimum.status,
            self._paper.network,
            optimum.state,
            ~self.circuit.buses.off,
            self._paper.known_flows,
            self._paper.known_flows,
            iterations=optimum.iterations,
            objective=optimum.objective,
            notes=notes,
            values=screened.measured.given,
            used=np.zeros(len(values), bool),
            timings={"stamp": stamping},
            pmu_sources=optimum.pmu_sources,
        )
