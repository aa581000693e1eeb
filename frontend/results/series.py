"""What a series returns: a verdict on each snapshot, and an account of the values that it could not use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ecsim.models.errors import Diagnostic
from ecsim.netlist.circuit import Circuit
from ecsim.results.base import BaseResult, Columns


class VerdictRow(NamedTuple):
    """The first columns of a snapshot's row, in every output."""

    time: str
    status: str
    method: str
    suspects: str
    reason: str
    objective: float
    vm_min: float
    vm_max: float


TEXTS, NUMBERS = VerdictRow._fields[:5], VerdictRow._fields[5:]


def verdict_columns(rows: Sequence[VerdictRow]) -> Columns:
    texts = {key: [getattr(row, key) for row in rows] for key in TEXTS}
    return texts | {key: np.array([getattr(row, key) for row in rows], float) for key in NUMBERS}


@dataclass
class Examples:
    """The first snapshots, each with its time, that were not solved in full, were solved with a warning, or have
    suspects."""

    failed: list[VerdictRow] = field(default_factory=list)
    warned: list[tuple[str, str]] = field(default_factory=list)
    suspected: list[tuple[str, list[str]]] = field(default_factory=list)


@dataclass(eq=False, repr=False)
class SeriesSummary(BaseResult):
    """The states themselves are in the output. `counts` are by status, and `flagged` snapshots have suspects.

    `missing` counts by tag the values that could not be used, and `skipped` lists the names that stand for nothing.
    `tolerance` is the median snapshot's. A stream keeps only a sample of its `snapshots`, and has `more` fields.
    """

    circuit: Circuit
    snapshots: Columns
    counts: dict[str, int]
    flagged: int
    examples: Examples
    model_errors: list[dict[str, Any]]
    missing: dict[str, int]
    skipped: list[str]
    notes: list[str]
    warnings: list[Diagnostic]
    constant_readings: int
    tolerance: dict[str, Any] | None = None
    resumed: int = 0
    more: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.analysis, self.step = "series", {}
        self.method = "+".join(sorted(set(self.snapshots["method"]) - {""})) or "none"
        some = "solved" in self.counts or "partial" in self.counts
        self.status = "solved" if list(self.counts) == ["solved"] else "partial" if some else "not_converged"

    @property
    def summary(self) -> dict[str, Any]:
        found = {"counts": self.counts, "constant_readings": self.constant_readings, "notes": self.notes}
        found |= {"missing": self.missing, "skipped_columns": self.skipped, "model_errors": self.model_errors}
        return {
            "iterations": None,
            "objective": None,
            "unobservable": [],
            **found,
            "flagged": self.flagged,
            "tolerance": self.tolerance,
            **self.more,
        }

    @property
    def tables(self) -> dict[str, Columns]:
        return {"snapshots": self.snapshots}
