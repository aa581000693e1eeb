"""`.se`: chooses the method for a snapshot, runs it, and attaches the diagnosis."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from ecsim.engine import bundles
from ecsim.engine.diagnosis.diagnosis import SnapshotDiagnosis
from ecsim.engine.diagnosis.model_errors.changes import written
from ecsim.engine.diagnosis.model_errors.hypothesis import MendedModels
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.estimation.ecf import EquivalentCircuit
from ecsim.engine.estimation.fitting import Fitter, Model
from ecsim.engine.estimation.linear import Linear
from ecsim.engine.estimation.method import Method
from ecsim.engine.estimation.robust import Robust
from ecsim.engine.estimation.rotation import contrary_sources, with_other_rotation
from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.estimation.warm_start import WarmStart
from ecsim.engine.estimation.wls import WeightedLeastSquares
from ecsim.engine.notes import Note
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections, has_corrections
from ecsim.netlist.options import Options
from ecsim.netlist.readings import QUANTITIES

METHODS = {method.name: method for method in (EquivalentCircuit, WeightedLeastSquares, Linear, Robust)}


class StateEstimator:
    """Estimates snapshots of one topology. What it keeps between them changes the time, never the answer."""

    def __init__(self, circuit: Circuit, options: Options) -> None:
        started = perf_counter()
        self.circuit, self.options = circuit, options
        if not len(circuit.readings):
            at = Position(circuit.sources[0].name) if circuit.sources else None
            raise InputError.of("there are no meters to estimate from", at, "add P or R cards, or run .pf")
        assert not circuit.readings.energies.any(), "`as_powers` comes first"
        self._model = Model(circuit, options)
        self.network = self._model.network
        self.circuit = self.network.circuit
        self.fitter = self._model.exact
        self._methods = _Methods(self.fitter)
        self._warm_start = WarmStart(self.fitter)
        self._models = MendedModels(self._model)
        self._corrections = Corrections.of(written(circuit)) if has_corrections(circuit) else None
        self._turned: tuple[str, ...] = ()
        self._other_rotation: StateEstimator | None = None
        if options.method == "linear":
            self.check_method()
        self._stamping = perf_counter() - started

    def check_method(self) -> None:
        """Raises if the method cannot run even with every reading present."""
        self._methods.asked.check(self.fitter.usable)

    @property
    def prefers_ecf(self) -> bool:
        """Whether a snapshot with every reading present goes to `ecf`."""
        method = self.options.method
        return method == "ecf" or (method == "auto" and not self._methods.ecf.coverage(self.fitter.usable).obstacle)

    def forget(self) -> None:
        """Makes the next estimate a cold one, which is independent of the earlier ones to the last bit."""
        self._warm_start.forget()
        if self._other_rotation:
            self._other_rotation.forget()

    def in_rotation_of(self, values: Floats) -> StateEstimator:
        """This one, or if the readings' phases turn the other way, one whose sources do too."""
        sources = () if self._turned else contrary_sources(self.network, values)
        if not sources:
            return self
        if not self._other_rotation or self._other_rotation._turned != sources:
            self._other_rotation = StateEstimator(with_other_rotation(written(self.circuit), sources), self.options)
            self._other_rotation._turned = sources
        return self._other_rotation

    def solve(self, values: ArrayLike, diagnosed: bool = False) -> Solution:
        """The estimate from one value per reading, NaN where it is missing. With `model_errors=fix`, it is that of the
        mended circuit.

        `diagnosed` says that its diagnosis will be read, so that even `linear` needs the weighted fit.
        """
        started = perf_counter()
        checked = self._checked(values)
        if (other := self.in_rotation_of(checked)) is not self:
            return other.solve(checked, diagnosed)
        if self._corrections:
            checked = self._corrections.corrected(checked)
        analysis = ResidualAnalysis(self._model, checked, Allowance())
        if diagnosed or self.options.method != "linear":
            analysis.start_from(self._warm_start)
        diagnosis = SnapshotDiagnosis(analysis.allowing(Allowance.stated(self.options)), self._models)
        methods = self._methods if diagnosis.model is self._model else _Methods(diagnosis.model.exact)
        solution = methods.solve(diagnosis)
        stamping = solution.timings.get("stamp", 0.0)
        timings = {"stamp": self._stamping + stamping, "solve": perf_counter() - started - stamping}
        self._stamping = 0.0
        turned = (Note("rotation", self._turned),) if self._turned else ()
        return replace(solution, timings=timings, notes=turned + solution.notes)

    def can_lead(self, solution: Solution) -> bool:
        """Whether later snapshots with the same readings can `follow` this one of its solutions."""
        return bundles.can_lead(self.fitter, solution)

    def follow(self, leader: Solution, values: Floats) -> bundles.Bundle | None:
        """The estimates from a row of values for each snapshot, as far as they can be made together."""
        if not self.circuit.readings.admits(values).all():
            return None
        if self._corrections:
            values = np.array(list(map(self._corrections.corrected, values)))
        return bundles.follow(self.fitter, self._warm_start, leader, values)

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


class _Methods:
    """The methods that can run on one model, and the choice among them."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.options = fitter, fitter.options
        self.asked: Method = METHODS.get(self.options.method, WeightedLeastSquares)(fitter)
        self.ecf = EquivalentCircuit(fitter)

    def solve(self, snapshot: SnapshotDiagnosis) -> Solution:
        return self._auto(snapshot) if self.options.method == "auto" else self._run(self.asked, snapshot)

    def _run(self, method: Method, snapshot: SnapshotDiagnosis, reason: Note | None = None) -> Solution:
        solution, limit = method.solve(snapshot), self.options.ecf_limit
        return replace(solution, reason=reason or Note("asked"), diagnosis=snapshot, exact=method.exact, limit=limit)

    def _auto(self, snapshot: SnapshotDiagnosis) -> Solution:
        """The paper's estimate where its circuit fits and the weighted estimate bears it out."""
        reason = self.ecf.coverage(snapshot.present).obstacle
        if not reason and snapshot.removed.any():
            reason = Note("ecf_needs_removed")
        if not reason:
            try:
                paper = self._run(self.ecf, snapshot, Note("ecf_fits", figures=(self.options.ecf_limit,)))
                if not (reason := self._objection(paper)):
                    return paper
            except InputError as error:  # these values' bounds do not suit it
                reason = Note("ecf_gap", figures=(error.diagnostics[0].message,))
        return self._run(self.asked, snapshot, reason)

    def _objection(self, paper: Solution) -> Note | None:
        if paper.status == "infeasible":
            return Note("ecf_infeasible", paper.notes[-1].names)
        if paper.state is None:
            return Note("ecf_failed")
        distance, bus = paper.distance
        if distance > paper.limit:
            return Note("ecf_far", [self.fitter.network.circuit.buses.names[bus]], (distance, paper.limit))
        return Note("ecf_unchecked") if np.isnan(distance) else None
