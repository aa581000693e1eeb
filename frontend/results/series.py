"""What a series returns: a verdict on each snapshot, its statistics, and an account of the values it could not use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ecsim.models.errors import Diagnostic
from ecsim.netlist.circuit import Circuit
from ecsim.results.base import BaseResult, Columns
from ecsim.results.history import History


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
class CountedNote:
    """One kind of thing that snapshots had to say, with the `text` of the first."""

    text: str
    first: str
    last: str
    count: int = 1


@dataclass(frozen=True, eq=False)
class Statistics:
    """The snapshots stand for so many `hours`, or NaN if their times do not tell. The losses are of that share of it in
    which all branches' are known."""

    tables: dict[str, Columns]
    hours: float
    gap_hours: float
    losses_mwh: float
    losses_share: float
    history: History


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
    counted_notes: list[CountedNote]
    statistics: Statistics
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
            **{key: getattr(self.statistics, key) for key in ("hours", "gap_hours", "losses_mwh", "losses_share")},
            "counted_notes": [vars(note) for note in self.counted_notes],
            "flagged": self.flagged,
            "tolerance": self.tolerance,
            **self.more,
        }

    @property
    def tables(self) -> dict[str, Columns]:
        return {"snapshots": self.snapshots, **self.statistics.tables}
