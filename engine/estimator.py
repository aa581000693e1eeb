"""`.se`: chooses the method for a snapshot, runs it, and says what it found."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecsim.engine.diagnosis.assessment import Assessment, deviations
from ecsim.engine.estimation.ecf import PaperCircuit
from ecsim.engine.estimation.ecf_model import Coverage
from ecsim.engine.estimation.linear import LinearRows
from ecsim.engine.estimation.weighted import Estimate, Structure, Weighted
from ecsim.engine.mna.network import Network, uncertain_parameters
from ecsim.engine.solution import Deviations, Solution, status_of
from ecsim.engine.solvers import ipopt
from ecsim.engine.solvers.gauss_newton import Fit, GaussNewton
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.readings import QUANTITIES


class StateEstimator:
    def __init__(self, circuit: Circuit, options: Options) -> None:
        started = perf_counter()
        self.circuit, self.options = circuit, options
        if not len(circuit.readings):
            at = Position(circuit.sources[0].name) if circuit.sources else None
            raise InputError.of("there are no meters to estimate from", at, "add P or R cards, or run .pf")
        self.network = Network(circuit, uncertain_parameters(circuit))
        if self.network.parameters and options.method == "linear":
            raise InputError.of("method=linear cannot estimate parameters", hint="use method=wls")
        self.weighted = Weighted(self.network, options)
        self._coverage: tuple[Structure, Coverage, str] | None = None
        self._paper: PaperCircuit | None = None
        self._stamping = perf_counter() - started

    def check_method(self) -> None:
        """Raises if the method cannot run even with every reading present."""
        if self.options.method == "ecf":
            self._cover(self.weighted.usable)[0].require()

    @property
    def prefers_ecf(self) -> bool:
        """Whether a snapshot with every reading present goes to `ecf`."""
        method = self.options.method
        return method == "ecf" or (method == "auto" and not self._cover(self.weighted.usable)[1])

    def solve(self, values: ArrayLike) -> Solution:
        """`values` has one entry per reading, NaN where it is missing."""
        started, earlier = perf_counter(), self._stamping
        values = self._checked(values)
        assessment = Assessment(self.weighted, values, self.weighted.usable & ~np.isnan(values))
        method, reason = self.options.method, "it was asked for"
        if method == "auto":
            obstacle = self._cover(assessment.present)[1]
            if not obstacle and assessment.removes and assessment.verdict.removed.any():
                obstacle = "it needs the readings that were removed"
            method = "wls" if obstacle else "ecf"
            reason = (
                f"ecf does not fit, since {obstacle}"
                if obstacle
                else "the paper's circuit covers every reading and bus"
            )
        run = {"ecf": self._ecf, "linear": self._linear}.get(method, self._weighted)
        solution = run(assessment, partial(Solution, "se", method, reason=reason, values=values))
        looks = self.options.baddata != "off" or assessment.removes
        timings = {"stamp": self._stamping, "solve": perf_counter() - started - (self._stamping - earlier)}
        self._stamping = 0.0
        notes = solution.notes + self._floored(values, method)
        solution = replace(solution, notes=notes, timings=timings)
        return replace(solution, accuse=assessment.suspects, examine=assessment.findings) if looks else solution

    def _checked(self, given: ArrayLike) -> Floats:
        readings = self.circuit.readings
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError.of("a snapshot is a sequence of numbers, one per reading") from None
        if values.shape != (len(readings),):
            raise InputError.of(f"a snapshot has one value per reading: {len(readings)}, not {values.size}")
        if not (admitted := readings.admits(values)).all():
            wrong = int(np.argmin(admitted))
            wanted = np.isfinite(values[wrong]) and QUANTITIES[readings.quantities[wrong]].limits
            raise InputError.of(
                f"{readings.names[wrong]} is {values[wrong]:g}, but must be {wanted or 'of a finite size'}"
            )
        return values

    def _floored(self, values: Floats, method: str) -> tuple[str, ...]:
        readings = self.circuit.readings
        if method == "ecf" or not (low := (readings.sd > 0) & (readings.sd < self.options.sd_floor)).any():
            return ()
        names = name_some((readings.names[k] for k in np.flatnonzero(low)), 3)
        return (f"The deviations of {names} were raised to sd_floor={self.options.sd_floor:g}.",)

    def _cover(self, present: Mask) -> tuple[Coverage, str]:
        structure = self.weighted.structure(present)
        if not self._coverage or self._coverage[0] is not structure:
            coverage = Coverage(structure.pairing)
            gap = next(coverage.gaps(), None)
            self._coverage = structure, coverage, gap.message if gap else next(coverage.departures(), "")
        return self._coverage[1:]

    def _weighted(self, assessment: Assessment, make: Any) -> Solution:
        if self.options.solver == "ipopt":
            values = assessment.values
            structure = (
                assessment.final.structure if assessment.removes else self.weighted.structure(assessment.present)
            )
            problem = structure.rows.load(values, self.options.sd_floor)
            start = self.weighted.approach(structure, values)[0]
            estimate = Estimate(
                structure, problem, ipopt.solve_weighted(problem, start, structure.seen.free, self.options.max_iter)
            )
        else:
            estimate = assessment.final
        structure, fit = estimate.structure, estimate.fit
        notes = []
        if len(fit.conflicts):
            notes.append(f"These exact constraints cannot all hold: {self._name_rows(structure, fit.conflicts)}.")
        if estimate.steadied:
            notes.append("The readings barely determine part of the grid; a weak prior of ordinary voltages holds it.")
        if (unused := structure.pairing.present & ~structure.rows.chosen).any():
            notes.append(f"Not used, since a current magnitude alone determines nothing: {self._name(unused)}.")
        solution = self._from_fit(make, structure, fit, structure.rows.chosen, notes)
        return replace(solution, propagate=assessment.deviations) if fit.converged else solution

    def _from_fit(self, make: Any, structure: Structure, fit: Fit, used: Mask, notes: list[str]) -> Solution:
        seen, names = structure.seen, self.circuit.buses.names
        status = status_of(seen.buses, self.circuit)
        if not fit.converged:
            status = "infeasible" if len(fit.conflicts) else "not_converged"
        references = structure.pairing.references[0]
        if status == "partial" and len(references):
            notes.append(
                f"Angles count from bus {name_some(names[k] for k in references)} (a V card sets the reference)."
            )
        return make(
            status,
            self.network,
            fit.state if fit.converged else None,
            seen.buses,
            seen.powers,
            seen.powers,
            iterations=fit.iterations,
            objective=fit.objective if fit.converged else np.nan,
            notes=tuple(notes),
            used=used,
            label_islands=partial(seen.islands, self.network),
        )

    def _linear(self, assessment: Assessment, make: Any) -> Solution:
        network, floor, readings = self.network, self.options.sd_floor, self.circuit.readings
        present = assessment.present & ~assessment.verdict.removed if assessment.removes else assessment.present
        paired = self.weighted.structure(present).pairing.partner >= 0
        usable = present & (paired | readings.of("vm"))
        pairing = self.weighted.structure(usable).pairing
        rows = LinearRows(pairing, loose=False)
        # In this circuit a magnitude fixes nothing but the scale of an island that has no phasor.
        references, magnitudes = pairing.references[0], pairing.index["vm"]
        magnitudes = magnitudes[np.argsort(~np.isin(readings.bus[magnitudes], references), kind="stable")]
        magnitudes = magnitudes[network.in_island_with(references)[readings.bus[magnitudes]]]
        decisive = rows.used.copy()
        decisive[magnitudes[network.first_of_each_island(readings.bus[magnitudes])]] = True
        structure = self.weighted.structure(decisive)
        seen, problem = structure.seen, rows.load(assessment.values, floor)
        solver = GaussNewton(problem, self.weighted.gain, seen.unsettled, self.options.tol, linear=True)
        fit = solver.solve(network.flat_state(), self.options.max_iter)
        state = fit.state.copy()
        scale = rows.rescale(state, assessment.values, floor, seen.buses)
        owners = np.concatenate([np.arange(network.buses), network.ends[network.explicit].max(axis=1).repeat(2)])
        state *= scale[owners].repeat(2)
        notes = []
        if (present & ~usable).any():
            notes.append(f"The linear circuit has no place for {self._name(present & ~usable)}; method=wls uses them.")
        if len(rows.assumed):
            notes.append(
                f"A typical voltage was assumed for {self._name(rows.assumed)}, which have no vm at their bus."
            )
        # Its rows for an unobservable part have no anchor, so not even the flows there can be trusted.
        both_ends = np.append(seen.buses, True)[network.ends].all(axis=1)
        powers = seen.powers & np.concatenate([seen.buses, both_ends, both_ends])
        solution = self._from_fit(make, structure, replace(fit, state=state), np.zeros(len(usable), bool), notes)

        def propagate() -> Deviations:
            found = deviations(Sensitivity(problem, fit, self.weighted.gain, seen.unsettled), state, structure)
            return replace(found, vm=np.where(network.in_island_with(references), np.nan, found.vm))

        return replace(solution, known_p=powers, known_q=powers, propagate=propagate if fit.converged else None)

    def _ecf(self, assessment: Assessment, make: Any) -> Solution:
        coverage, departure = self._cover(assessment.present)
        coverage.require()
        values, notes = assessment.values, [f"{departure[:1].upper()}{departure[1:]}."] if departure else []
        if assessment.removes and (removed := assessment.verdict.removed).any():
            weighted = self._from_fit(make, assessment.final.structure, assessment.final.fit, removed, [])
            values = np.where(removed & ~np.isnan(weighted.estimated), weighted.estimated, values)
            notes.append("ecf needs every reading, so each removed one was replaced by its weighted estimate.")
        started = perf_counter()
        if not self._paper or self._paper.coverage is not coverage:
            self._paper = PaperCircuit(coverage, self.options)
        sources = coverage.sources(values, self.options)
        self._stamping += perf_counter() - started
        start = self.weighted.start(self.weighted.structure(assessment.present), values)
        outcome = self._paper.solve(sources, self.network.voltages(start))
        if outcome.status == "infeasible":
            readings = self.circuit.readings
            meters = dict.fromkeys(readings.elements[k] for k in np.flatnonzero(outcome.involved[readings.bus]))
            notes.append(f"No state lies within the bounds of {name_some(meters, 20)}.")
        flows = self._paper.known_flows
        return make(
            outcome.status,
            self._paper.network,
            outcome.state,
            ~self.circuit.buses.off,
            flows,
            flows,
            iterations=outcome.iterations,
            objective=outcome.objective,
            notes=tuple(notes),
            used=np.zeros(len(values), bool),
            pmu_sources=outcome.pmu_sources,
        )

    def _name(self, readings: Mask | Ints) -> str:
        return name_some(self.circuit.readings.names[k] for k in np.arange(len(self.circuit.readings))[readings])

    def _name_rows(self, structure: Structure, rows: Ints) -> str:
        reading, rest = structure.rows.reading, structure.rows.circuitry
        names = [self.circuit.readings.names[k] for k in reading[rows[rows < len(reading)]]]
        zero = rows[(rows >= rest.zero_rows.start) & (rows < rest.zero_rows.stop)] - rest.zero_rows.start
        names += [
            f"zero injection at bus {self.circuit.buses.names[k]}" for k in np.unique(np.tile(rest.zero, 2)[zero])
        ]
        return name_some(names, 20) or "the laws of the switches and zero-impedance branches"
