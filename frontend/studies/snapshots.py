"""Estimates the snapshots of a series, and makes a row of the output from each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import orjson

from ecsim.api import options_for
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.operation import Operation
from ecsim.engine.solution import Solution
from ecsim.formats.tables.events import Snapshots
from ecsim.formats.tables.tag_map import TagMap
from ecsim.models.arrays import Floats, Ints
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.writer import one_line
from ecsim.reports.data import csv_line
from ecsim.reports.findings import shortfall
from ecsim.studies.batch import BatchJob

TEXTS, NUMBERS = ("status", "method", "suspects", "reason"), ("objective", "vm_min", "vm_max")
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_from_ka", "i_to_ka", "loss_mw", "loading")
_MOST_SUSPECTS = 1000
_CONFIGURATIONS_KEPT = 4
_DECIMALS = 12


def series_options(circuit: Circuit, overrides: Mapping[str, object]) -> Options:
    if circuit.sweep:
        raise InputError.of("a series cannot be combined with .step")
    settings = options_for(circuit, "se", overrides)
    # `ecf` is slow, and would be checked against `wls` anyway.
    return replace(settings, method="wls") if settings.method == "auto" else settings


class Row(NamedTuple):
    """The time, the `TEXTS` and the `NUMBERS`, then all other cells as they are written."""

    time: str
    status: str
    method: str
    suspects: str
    reason: str
    objective: float
    vm_min: float
    vm_max: float
    cells: str

    @property
    def line(self) -> str:
        figures = (f"{x:.12g}" if x == x else "" for x in (self.objective, self.vm_min, self.vm_max))
        return f"{csv_line(self[: 1 + len(TEXTS)])[:-1]},{','.join(figures)},{self.cells}\n"


@dataclass
class SnapshotJob(BatchJob):
    """The columns of a snapshot fill `slots` (see `TagMap`)."""

    slots: Ints

    def __call__(self, batch: Snapshots) -> str:
        for estimator in self._estimators.values():
            estimator.forget()
        return "".join(map(self._line, *batch))

    @cached_property
    def _groups(self) -> list[tuple[str, tuple[str, ...]]]:
        """The output's numbers: for each group, each bus or branch in turn has these keys."""
        sd, flows = (self.options.write in (choice, "all") for choice in ("sd", "flows"))
        groups: list[tuple[str, tuple[str, ...]]] = [("buses", ("vm", "va"))]
        groups += [("buses", ("vm_sd", "va_sd"))] * sd
        groups += [("buses", ("vm_kv", "p_mw", "q_mvar")), ("branches", _FLOWS)] * flows
        return groups + [("branches", ("loading_sd",))] * (sd and flows)

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        """In three phases, of the nodes and the conductors. The inner ones, which come last, are left out."""
        circuit = lowered(self.circuit)
        buses, branches = circuit.buses.names, circuit.branches.names
        if phasing := circuit.phasing:
            buses, branches = buses[: phasing.outer.sum()], branches[: int(np.sum(phasing.element >= 0))]
        return {"buses": buses, "branches": branches}

    @cached_property
    def headings(self) -> list[str]:
        """Of the columns after the time."""
        parts = ((self._names[part], keys) for part, keys in self._groups)
        return [*TEXTS, *NUMBERS, *(f"{name}.{key}" for names, keys in parts for name in names for key in keys)]

    @cached_property
    def unlisted(self) -> Floats:
        """The value of each reading that the series does not have."""
        values = self.circuit.readings.values.copy()
        values[self.slots[self.slots < len(values)] if self.options.unlisted == "keep" else slice(None)] = np.nan
        return values

    @cached_property
    def _estimators(self) -> dict[bytes, StateEstimator]:
        return {}

    def _estimator(self, settings: Floats) -> StateEstimator:
        """That of the circuit with these states and tap positions."""
        key, kept = settings.tobytes(), self._estimators
        if key not in kept:
            tag_map = TagMap(self.circuit)
            circuit = tag_map.controlled(self.slots[self.slots >= tag_map.first_control], settings)
            kept[key] = self.estimator if circuit is self.circuit else StateEstimator(circuit, self.options)
        kept[key] = kept.pop(key)
        if len(kept) > _CONFIGURATIONS_KEPT:
            # Forgetting here keeps a result from depending on what earlier batches left.
            kept.pop(next(iter(kept))).forget()
        return kept[key]

    def _line(self, time: str, given: Floats, fault: str) -> str:
        if not fault:
            try:
                read = given[self.slots < len(self.unlisted)]
                empty = len(read) > 0 and bool(np.isnan(read).all())
                return self.row(time, self.solve(given), "the series has no value at this time" * empty).line
            except InputError as error:
                fault = error.diagnostics[0].message
        return self.row(time, None, fault).line

    def solve(self, given: Floats) -> Solution:
        values = self.unlisted.copy()
        read = self.slots < len(values)
        values[self.slots[read]] = given[read]
        return self._estimator(given[~read]).solve(values)

    def row(self, time: str, solution: Solution | None, remark: str) -> Row:
        """With no solution, the snapshot is invalid and the `remark` says why."""
        time, readings = time.replace("\n", " "), self.circuit.readings
        if solution is None:
            blanks = "," * (len(self.headings) - len(TEXTS) - len(NUMBERS) - 1)
            return Row(time, "invalid", "", "", one_line(remark), np.nan, np.nan, np.nan, blanks)
        named = np.flatnonzero(solution.suspects)[:_MOST_SUSPECTS].tolist()
        suspects = " ".join("_".join((readings.tags[k] or readings.names[k]).split()) for k in named)
        reason = one_line("; ".join(filter(None, [shortfall(solution), remark])))
        phasing = solution.circuit.phasing
        vm = np.abs(solution.voltage)[phasing.outer & ~solution.network.neutral if phasing else slice(None)]
        figures = solution.objective, np.fmin.reduce(vm), np.fmax.reduce(vm)
        # orjson writes numbers some twenty times as fast as Python does.
        numbers = orjson.dumps(self._numbers(solution).round(_DECIMALS), option=orjson.OPT_SERIALIZE_NUMPY)
        cells = numbers[1:-1].replace(b"null", b"").decode()
        return Row(time, solution.status, solution.method, suspects, reason, *figures, cells)

    def _numbers(self, solution: Solution) -> Floats:
        columns = {"vm": np.abs(solution.voltage), "va": np.degrees(np.angle(solution.voltage))}
        if self.options.write in ("sd", "all"):
            columns |= {"vm_sd": solution.deviations.vm, "va_sd": solution.deviations.va}
        if self.options.write in ("flows", "all"):
            operation = Operation(solution)
            columns |= operation.buses | operation.branches
            if self.options.write == "all":
                columns["loading_sd"] = operation.loading_sd
        blocks = ([columns[key][: len(self._names[part])] for key in keys] for part, keys in self._groups)
        return np.concatenate([np.column_stack(block).ravel() for block in blocks])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_estimators"}
