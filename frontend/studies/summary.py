"""What a series returns: its verdicts, and an account of the values that it could not use."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.models.errors import Diagnostic
from ecsim.netlist.circuit import Circuit
from ecsim.reports.data import unguarded
from ecsim.reports.printable import Printable
from ecsim.results.base import Columns
from ecsim.studies.snapshots import NUMBERS, TEXTS


def verdict_columns(rows: Sequence[Sequence[Any]]) -> Columns:
    """Of rows that begin with the time, the `TEXTS` and the `NUMBERS`."""
    texts = {key: [row[place] for row in rows] for place, key in enumerate(("time", *TEXTS))}
    return texts | {key: np.array([row[k] for row in rows], float) for k, key in enumerate(NUMBERS, len(texts))}


def read_verdicts(states: Path) -> Columns:
    texts, count = 1 + len(TEXTS), 1 + len(TEXTS) + len(NUMBERS)
    with states.open(encoding="utf-8", newline="\n") as file:
        verdicts = (line if '"' in line else ",".join(line.split(",", count)[:count]) for line in file)
        rows = islice(csv.reader(verdicts), 1, None)
        return verdict_columns(
            [(*map(unguarded, r[:texts]), *(float(x or "nan") for x in r[texts:count])) for r in rows]
        )


@dataclass(eq=False, repr=False)
class Series(Printable):
    """The verdict on each snapshot. The states themselves are in the output file.

    `missing` counts by tag the values that could not be used, and `skipped` lists the names that stand for nothing.
    A stream keeps only a sample of its `snapshots`, so it brings its own `counts`, and `more` fields for the summary.
    """

    circuit: Circuit
    snapshots: Columns
    missing: dict[str, int]
    skipped: list[str]
    notes: list[str]
    warnings: list[Diagnostic]
    constant_readings: int
    model_errors: list[dict[str, Any]]
    resumed: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    more: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.analysis, self.step = "series", {}
        self.counts = self.counts or dict(Counter(self.snapshots["status"]))
        self.method = "+".join(sorted(set(self.snapshots["method"]) - {""})) or "none"
        some = "solved" in self.counts or "partial" in self.counts
        self.status = "solved" if list(self.counts) == ["solved"] else "partial" if some else "not_converged"

    @property
    def summary(self) -> dict[str, Any]:
        found = {"counts": self.counts, "constant_readings": self.constant_readings, "notes": self.notes}
        found |= {"missing": self.missing, "skipped_columns": self.skipped, "model_errors": self.model_errors}
        return {"iterations": None, "objective": None, "unobservable": [], **found, **self.more}

    @property
    def tables(self) -> dict[str, Columns]:
        return {"snapshots": self.snapshots}
