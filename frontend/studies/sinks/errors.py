"""The errors of estimates against the true state, as a Monte Carlo study sums them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.reports.snapshots import RecordWords
from ecsim.results.record import Record, row_names

INDICES = ("sum_sq", "xi", "max_abs")


class ErrorSink:
    """`moments` holds, by bus, the count, sum and sum of squares of the errors in vm and in va. `runs` has each run's
    status and indices."""

    def __init__(self, solved: Circuit) -> None:
        size = len(row_names(solved)["buses"])
        self.true = np.array([solved.buses.true_vm, solved.buses.true_va])[:, :size]
        self.moments = np.zeros((3, 2, size))
        self.runs: list[dict[str, Any]] = []
        self._words = RecordWords(solved)

    def add(self, records: list[Record]) -> None:
        for record in records:
            self._add_run(record)

    def _add_run(self, record: Record) -> None:
        if record.status == "invalid":  # the method cannot take these meters
            raise InputError.of(self._words.reason(record))
        reason = "" if record.status == "solved" else self._words.reason(record)
        entry = {"run": len(self.runs) + 1, "method": record.method, "status": record.status, "reason": reason}
        self.runs.append(entry | (record.indices or dict.fromkeys(INDICES, np.nan)))
        errors = np.array([record.columns["vm"], record.columns["va"]]) - self.true
        errors[1] -= 360 * np.round(errors[1] / 360)
        self.moments += np.nan_to_num([~np.isnan(errors), errors, errors**2])
