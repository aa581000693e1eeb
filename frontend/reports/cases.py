"""Hands a circuit or an estimate on: as a solved circuit, as another program's file, or as a pandapower net."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.solution import Solution
from ecsim.files import check_output, inputs_of, replacing
from ecsim.formats.changes import Flow, Solve, Written, warning
from ecsim.formats.writing import check_format, written
from ecsim.models.errors import Diagnostic, InputError, SolveError, name_some
from ecsim.netlist.circuit import Circuit, options_for
from ecsim.reports.findings import words


def solved(solution: Solution) -> Circuit:
    """The circuit whose power flow is this solution. Its `warnings` say where it is not."""
    from ecsim.engine.solved_case.solved import solved_circuit

    if solution.state is None or not solution.known.any():
        raise SolveError(f"there is no solved case, since no voltage was found (status {solution.status})")
    circuit, notes = solved_circuit(solution)
    said = [warning(words(note)) for note in notes]
    if any(note.kind == "model_error" for note in solution.remarks):
        said.append(warning("the case has the model errors that the estimate found", "model_errors=fix mends them"))
    if len(wrong := np.flatnonzero(solution.suspects & ~solution.findings.removed if solution.suspects.any() else [])):
        names = name_some(solution.circuit.readings.names[k] for k in wrong.tolist())
        said.append(warning(f"the case rests on suspect readings: {names}", "baddata=remove leaves them out"))
    return replace(circuit, warnings=tuple(said))


def solver(circuit: Circuit) -> Solve:
    @cache
    def solve() -> Flow | None:
        try:
            flow = power_flow(circuit, options_for(circuit, "pf", {}))
        except InputError:  # such as a netlist with meters and no slack
            return None
        if flow.state is None:
            return None
        currents = flow.phasors[1][flow.network.buses :].reshape(2, -1).T
        return Flow(dict(zip(flow.circuit.buses.names, flow.voltage.tolist())), currents)

    return solve


def check_target(circuit: Circuit, path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raises now whatever would stop `save` after a long solve."""
    check_output(path, [*inputs_of(circuit), *inputs])
    check_format(circuit, path)


def save(circuit: Circuit, path: Path, estimate: Mapping[str, Any] | None = None) -> Written:
    check_target(circuit, path)
    found = written(circuit, path, solver(circuit), estimate)
    with replacing(path) as draft:
        draft.write_bytes(found.data)
    return found


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    """For calls whose result has no place for warnings."""
    for diagnostic in diagnostics:
        warnings.warn(diagnostic.message + f" ({diagnostic.hint})" * bool(diagnostic.hint), stacklevel=3)
