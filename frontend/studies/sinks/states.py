"""The table of states, with a row for each snapshot, and its CSV form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import orjson

from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.writer import one_line
from ecsim.reports.data import csv_line
from ecsim.reports.snapshots import RecordWords
from ecsim.results.record import Record, column_groups, row_names
from ecsim.results.series import TEXTS, VerdictRow

_DECIMALS = 12


class StateTable:
    """A row is a snapshot's verdict and then its `numbers`: for each group of columns, each bus or branch in turn."""

    def __init__(self, circuit: Circuit, write: str, time_name: str = "") -> None:
        self.words = RecordWords(circuit)
        self._groups = column_groups(write)
        names = row_names(lowered(circuit))
        numbered = [f"{name}.{key}" for part, keys in self._groups for name in names[part] for key in keys]
        self.headings = [one_line(time_name) or "time", *VerdictRow._fields[1:], *numbered]
        self._width = len(numbered)
        self._last: tuple[Record, Floats] | None = None

    def numbers(self, record: Record) -> Floats:
        """The last ones are kept, since each sink asks in turn."""
        if not self._last or self._last[0] is not record:
            self._last = record, self._numbers(record)
        return self._last[1]

    def _numbers(self, record: Record) -> Floats:
        if not record.columns:
            return np.full(self._width, np.nan)
        blocks = [np.column_stack([record.columns[key] for key in keys]).ravel() for _, keys in self._groups]
        return np.concatenate(blocks).round(_DECIMALS)


class CsvSink:
    """Gives each row's text to all the `writers`, with the headings before the first."""

    def __init__(self, table: StateTable, writers: Sequence[Callable[[str], None]]) -> None:
        self._table = table
        self._writers = writers
        self._headings = csv_line(table.headings)

    def add(self, record: Record) -> None:
        row = self._table.words.row(record)
        figures = ",".join("" if math.isnan(x) else f"{x:.12g}" for x in (row.objective, row.vm_min, row.vm_max))
        # orjson writes numbers some twenty times as fast as Python does.
        numbers = orjson.dumps(self._table.numbers(record), option=orjson.OPT_SERIALIZE_NUMPY)
        cells = numbers[1:-1].replace(b"null", b"").decode()
        text = f"{self._headings}{csv_line(row[: len(TEXTS)])[:-1]},{figures},{cells}\n"
        self._headings = ""
        for write in self._writers:
            write(text)
