"""The result of a power flow or an estimate."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from ecsim.engine.diagnosis.diagnosis import SnapshotDiagnosis
from ecsim.engine.diagnosis.matrices import Matrices
from ecsim.engine.mna.admittance import NamedMatrix
from ecsim.engine.notes import Note
from ecsim.engine.operation import Operation
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Complexes, Floats, Mask
from ecsim.models.errors import InputError, SolveError
from ecsim.results.base import BaseResult, Columns
from ecsim.results.phases import as_written, buses_with
from ecsim.results.tables import engine_tables, steady_tables


class SteadyState(BaseResult):
    """Arrays follow `bus_names`, in per unit and degrees, with NaN where a value is not known.

    Deviations and the bad-data analysis cost more than the estimate, so they are worked out on first use.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.circuit, self.step = solution, as_written(solution.circuit), {}
        self.analysis, self.method, self.status = solution.analysis, solution.method, solution.status
        self.iterations, self.objective, self.timings = solution.iterations, solution.objective, solution.timings
        self.reason = self._words(solution.reason) if solution.reason else ""

    @abstractmethod
    def _words(self, note: Note) -> str: ...

    @abstractmethod
    def _model_error(self, note: Note) -> dict[str, Any]: ...

    @cached_property
    def model_errors(self) -> list[dict[str, Any]]:
        """What looks wrong in the netlist itself."""
        return [self._model_error(note) for note in self.solution.remarks if note.is_model_error]

    @cached_property
    def warnings(self) -> list[str]:
        """Those of the notes that say what not to trust."""
        return [self._words(note) for note in self.solution.all_notes if note.warns and not note.is_model_error]

    @cached_property
    def voltage(self) -> Complexes:
        """Each bus's, complex and per unit."""
        return self.solution.voltage[: len(self.bus_names)]

    @cached_property
    def vm(self) -> Floats:
        """Each bus's voltage magnitude, per unit."""
        return np.abs(self.voltage)

    @cached_property
    def va(self) -> Floats:
        """Each bus's voltage angle, in degrees."""
        return np.degrees(np.angle(self.voltage))

    @property
    def vr(self) -> Floats:
        """The real part of `voltage`."""
        return self.voltage.real

    @property
    def vi(self) -> Floats:
        """The imaginary part of `voltage`."""
        return self.voltage.imag

    @cached_property
    def vm_sd(self) -> Floats:
        """The standard deviation of `vm`."""
        return self.solution.deviations.vm[: len(self.bus_names)]

    @cached_property
    def va_sd(self) -> Floats:
        """The standard deviation of `va`, in degrees."""
        return self.solution.deviations.va[: len(self.bus_names)]

    @cached_property
    def indices(self) -> dict[str, float] | None:
        """The paper's `sum_sq`, `xi` and `max_abs`, if the circuit has a `.truth`."""
        return self.solution.indices

    @cached_property
    def unobservable(self) -> list[str]:
        """The names of the buses whose voltage is not determined."""
        return self._buses(self.solution.unobservable)

    @cached_property
    def suspects(self) -> list[str]:
        """The names of the readings that look wrong."""
        return self._readings(self.solution.suspects)

    @property
    def jacobian(self) -> NamedMatrix:
        """H of the weighted estimate, in per unit and degrees: a sparse array with `row_names` and `column_names`.

        Its rows are the readings that were used, and then constraints and priors. Its columns are the angles but for
        the reference, the magnitudes, and then any other unknowns.
        """
        return self._matrices.linearised[0]

    @property
    def weights(self) -> Floats:
        """Of the rows of `jacobian`: one over each variance, and a large one for a constraint."""
        return self._matrices.linearised[1]

    @property
    def gain(self) -> NamedMatrix:
        """HᵀWH, with the names of the `jacobian`'s columns on both sides."""
        return self._matrices.gain

    def covariance(self, names: Sequence[str]) -> Floats:
        """Between any of the weighted estimate's states, as a dense array: `covariance(["1.vm", "118.va"])`.

        A name is a bus and `vm`, `va` (degrees), `vr` or `vi`, or an estimated parameter such as `L4.x`. What is not
        observable is NaN. It is the inverse of `gain`, widened wherever `vm_sd` and `va_sd` are.
        """
        return self._matrices.covariance([names] if isinstance(names, str) else list(names), self.solution.known)

    @cached_property
    def _matrices(self) -> Matrices:
        diagnosis = self._live_solution().diagnosis
        if not (isinstance(diagnosis, SnapshotDiagnosis) and diagnosis.weighted.fit.converged):
            raise SolveError("only an estimate that has converged has these matrices")
        return Matrices(diagnosis)

    def _live_solution(self) -> Solution:
        if not hasattr(self, "solution"):
            hint = "solve this point alone, as with ecsim.estimate(circuit.sweep.circuit(index))"
            raise InputError.of("a copy of a result, such as a step's, has only its tables", hint=hint)
        return self.solution

    def _buses(self, chosen: Mask) -> list[str]:
        """In a three-phase grid, `chosen` is by node, and one is enough."""
        phasing, names = self.solution.circuit.phasing, self.circuit.buses.names
        return [names[k] for k in np.flatnonzero(buses_with(phasing, chosen) if phasing else chosen).tolist()]

    def _zero_injection(self) -> list[str]:
        """In a three-phase grid, a source or a load between wires draws at an inner node of its bus."""
        circuit, zero = self.circuit, self.solution.circuit.zero_injection
        if phasing := self.solution.circuit.phasing:
            drawing = ~zero & (phasing.outer | ~self.solution.circuit.buses.off)
            zero = np.bincount(phasing.bus[drawing], minlength=len(circuit.buses)) == 0
        return [circuit.buses.names[k] for k in np.flatnonzero(zero).tolist()]

    def _readings(self, chosen: Mask | list[int]) -> list[str]:
        return [self.circuit.readings.names[k] for k in np.arange(len(self.circuit.readings))[chosen].tolist()]

    @cached_property
    def tables(self) -> Mapping[str, Columns]:
        """`buses`, `branches`, `readings`, `violations` and others, each as columns by name."""
        return steady_tables(self.solution, self._operation)

    @cached_property
    def losses_mw(self) -> float:
        """Of all branches."""
        return self._operation.losses_mw

    @cached_property
    def _operation(self) -> Operation:
        return Operation(self.solution)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The JSON entry without its tables."""
        solution = self.solution
        summary: dict[str, Any] = {"iterations": self.iterations, "objective": self.objective}
        notes = [self._words(note) for note in solution.all_notes if not note.is_model_error]
        summary |= {"unobservable": self.unobservable, "notes": notes}
        dark = solution.unobservable & (self.status == "partial")
        summary["dead"] = self._buses(dark & (solution.dead if self.analysis == "se" else True))
        summary |= {"losses_mw": self.losses_mw, "model_errors": self.model_errors}
        if self.indices is not None:
            summary["indices"] = self.indices
        if self.analysis == "se":
            findings, test = solution.findings, solution.findings.chi_squared
            summary |= {
                "reason": self.reason,
                "tolerance": solution.tolerance and asdict(solution.tolerance),
                "variance_inflation": solution.diagnosis.inflation if solution.diagnosis else 1.0,
                "zero_injection": self._zero_injection(),
                "observable_islands": self._islands(),
                "chi_squared": test and asdict(test) | {"passed": test.passed},
                "residual_threshold": findings.threshold,
                "suspects": self.suspects,
                "ambiguous": self._buses(solution.ambiguous),
                "distance_from_wls": solution.distance[0],
                "doubtful": any(note.warns for note in solution.all_notes),
                "indistinguishable": [self._readings([one, *others]) for one, others in findings.alternatives.items()],
            }
        if printed := self._printed():
            summary["print"] = printed
        return summary

    def _islands(self) -> list[list[str]] | None:
        """Groups of buses whose flows are known among themselves; only of interest when some bus is not observable."""
        if self.status != "partial" or not self.solution.label_islands:
            return None
        groups: dict[int, list[str]] = {}
        labels, buses = self.solution.label_islands(), self.circuit.buses
        if phasing := self.solution.circuit.phasing:  # a bus goes with its first wire
            labels = labels[np.unique(phasing.bus, return_index=True)[1]]
        for name, label, off in zip(buses.names, labels.tolist(), buses.off):
            if not off:
                groups.setdefault(label, []).append(name)
        return sorted(groups.values(), key=len, reverse=True)

    def _printed(self) -> dict[str, float]:
        homes = {"bus": "buses", "branch": "branches", "reading": "readings"}
        tables = engine_tables(self.solution, self._operation) if self.circuit.phases != 1 else self.tables
        return {
            item.label: float(tables[homes[item.kind]][item.quantity][item.index])
            for item in self.solution.circuit.prints
            if item.analysis in ("", self.analysis) and homes[item.kind] in tables
        }

    def __getstate__(self) -> dict[str, Any]:
        """A copy has everything worked out, and does without the solver."""
        for name in ("voltage", "vm_sd", "va_sd", "tables", "summary", "suspects", "indices", "warnings"):
            getattr(self, name)
        return {key: value for key, value in vars(self).items() if key not in ("solution", "_operation", "_matrices")}
