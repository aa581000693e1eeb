"""What is kept of one snapshot's estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ecsim.engine.bundles import Bundle
from ecsim.engine.diagnosis.model_errors.sizes import ModelError
from ecsim.engine.notes import Note, about
from ecsim.engine.operation import Operation
from ecsim.engine.solution import Solution
from ecsim.engine.tolerance import Tolerance
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.switching import Topology
from ecsim.results.operating_state import operating_state
from ecsim.results.snapshot import Snapshot

_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_from_ka", "i_to_ka", "loss_mw", "loading")


def column_groups(write: str) -> list[tuple[str, tuple[str, ...]]]:
    """The columns that a record has under this option `write`, as groups of keys of the `buses` or the `branches`."""
    groups: list[tuple[str, tuple[str, ...]]] = [("buses", ("vm", "va"))]
    if write in ("sd", "all"):
        groups.append(("buses", ("vm_sd", "va_sd")))
    if write in ("flows", "all"):
        groups += [("buses", ("vm_kv", "p_mw", "q_mvar")), ("branches", _FLOWS)]
    if write == "all":
        groups.append(("branches", ("loading_sd",)))
    return groups


def row_names(solved: Circuit) -> dict[str, list[str]]:
    """The names of a record's `buses` and `branches`. In three phases these are the lowered circuit's nodes and
    conductors, without the inner ones."""
    buses, branches = solved.buses.names, solved.branches.names
    if phasing := solved.phasing:
        buses, branches = buses[: phasing.outer.sum()], branches[: int(np.sum(phasing.element >= 0))]
    return {"buses": buses, "branches": branches}


@dataclass(frozen=True, eq=False)
class Record:
    """Plain data that pickles, and holds no solver and no circuit. Words are made from it in `reports.snapshots`.

    `columns` are by the `row_names`, and `suspects` are places among the circuit's readings. `notes` say why it was
    not solved in full, and what not to trust. `time`, `values`, `new`, `topology` and `remarks` are the snapshot's.
    `state` is its `operating_state`.
    """

    time: str
    status: str
    method: str = ""
    objective: float = np.nan
    vm_min: float = np.nan
    vm_max: float = np.nan
    columns: dict[str, Floats] = field(default_factory=dict)
    suspects: tuple[int, ...] = ()
    notes: tuple[Note, ...] = ()
    model_errors: tuple[ModelError, ...] = ()
    tolerance: Tolerance | None = None
    indices: dict[str, float] | None = None
    new: Mask | None = None
    topology: Topology = field(default_factory=Topology)
    remarks: tuple[Note, ...] = ()
    values: Floats | None = None
    state: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def invalid(cls, snapshot: Snapshot, *notes: Note) -> Record:
        """Of a snapshot that cannot be estimated."""
        return cls(
            snapshot.time, "invalid", notes=notes, new=snapshot.new, remarks=snapshot.remarks, values=snapshot.values
        )

    @classmethod
    def of(cls, snapshot: Snapshot, solution: Solution, write: str, scored: bool) -> Record:
        """With the columns that the option `write` asks for, and the paper's indices if `scored`, or else a `state`."""
        columns, phasing, state = _columns(solution, write), solution.circuit.phasing, {}
        vm = columns["vm"][~solution.network.neutral[phasing.outer]] if phasing else columns["vm"]
        if not scored and solution.state is not None and solution.diagnosis:
            state = operating_state(
                solution, solution.diagnosis.residuals(), snapshot.detailed or write in ("sd", "all")
            )
        return cls(
            time=snapshot.time,
            status=solution.status,
            method=solution.method,
            objective=float(solution.objective),
            vm_min=float(np.fmin.reduce(vm)),
            vm_max=float(np.fmax.reduce(vm)),
            columns=columns,
            suspects=tuple(np.flatnonzero(solution.suspects).tolist()),
            notes=_notes(solution),
            model_errors=tuple(note.figures[1] for note in solution.remarks if note.is_model_error),
            tolerance=solution.tolerance,
            indices=solution.indices if scored else None,
            new=snapshot.new,
            topology=snapshot.topology,
            remarks=snapshot.remarks,
            values=None if scored else snapshot.values,
            state=state,
        )

    def followers(self, snapshots: Sequence[Snapshot], bundle: Bundle, write: str) -> dict[int, Record]:
        """Those of the members that have passed, by their places, where this one is their leader's."""
        columns, state = _columns(bundle.solution, write), operating_state(bundle.solution, bundle.residuals, False)
        shared = {key: state.pop(key) for key in list(state) if state[key].ndim == 1}
        lows, highs = (function.reduce(columns["vm"], axis=1).tolist() for function in (np.fmin, np.fmax))
        return {
            k: Record(
                time=snapshot.time,
                status=self.status,
                method=self.method,
                objective=bundle.solution.objective[k],
                vm_min=lows[k],
                vm_max=highs[k],
                columns={key: rows[k] for key, rows in columns.items()},
                new=snapshot.new,
                topology=snapshot.topology,
                remarks=snapshot.remarks,
                values=snapshot.values,
                state=shared | {key: rows[k] for key, rows in state.items()},
            )
            for k, snapshot in enumerate(snapshots)
            if bundle.passed[k]
        }


def _columns(solution: Solution, write: str) -> dict[str, Floats]:
    found = {"vm": np.abs(solution.voltage), "va": np.degrees(np.angle(solution.voltage))}
    if write in ("sd", "all"):
        found |= {"vm_sd": solution.deviations.vm, "va_sd": solution.deviations.va}
    if write in ("flows", "all"):
        operation = Operation(solution)
        found |= operation.buses | operation.branches
        if write == "all":
            found["loading_sd"] = operation.loading_sd
    names = row_names(solution.circuit)
    return {key: found[key][..., : len(names[part])] for part, keys in column_groups(write) for key in keys}


def _notes(solution: Solution) -> tuple[Note, ...]:
    notes = tuple(note for note in solution.warnings if not note.is_model_error)
    if solution.status == "infeasible":
        return notes + tuple(note for note in solution.notes if not note.warns)
    if solution.status == "partial":
        names, dead = solution.circuit.buses.names, solution.unobservable & solution.dead
        return about("unobservable", names, solution.unobservable & ~dead) + about("dead", names, dead) + notes
    if solution.status == "not_converged" and not notes:
        return (Note("no_convergence", figures=(solution.iterations,)),)
    return notes
