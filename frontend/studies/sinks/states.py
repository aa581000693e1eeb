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
from ecsim.reports.data import csv_line, csv_lines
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
        self._sizes = {part: len(each) for part, each in names.items()}
        self._last: tuple[list[Record], Floats] | None = None

    def numbers(self, records: list[Record]) -> Floats:
        """With a row for each. The last ones are kept, since each sink asks in turn."""
        if not self._last or self._last[0] is not records:
            blocks = [self._block(records, self._sizes[part], keys) for part, keys in self._groups]
            self._last = records, np.hstack(blocks).round(_DECIMALS)
        return self._last[1]

    def _block(self, records: list[Record], size: int, keys: tuple[str, ...]) -> Floats:
        blank, block = np.full(size, np.nan), np.empty((len(records), size, len(keys)))
        for place, key in enumerate(keys):
            block[:, :, place] = np.array([record.columns.get(key, blank) for record in records])
        return block.reshape(len(records), -1)


class CsvSink:
    """Gives the rows' text to all the `writers`, with the headings before the first."""

    def __init__(self, table: StateTable, writers: Sequence[Callable[[str], None]]) -> None:
        self._table = table
        self._writers = writers
        self._headings = csv_line(table.headings)

    def add(self, records: list[Record]) -> None:
        rows, lines = self._table.words.rows(records), [self._headings]
        verdicts = csv_lines(row[: len(TEXTS)] for row in rows)
        for row, verdict, numbers in zip(rows, verdicts, self._table.numbers(records)):
            figures = ",".join("" if math.isnan(x) else f"{x:.12g}" for x in (row.objective, row.vm_min, row.vm_max))
            # orjson writes numbers some twenty times as fast as Python does.
            cells = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].replace(b"null", b"").decode()
            lines.append(f"{verdict[:-1]},{figures},{cells}\n")
        text, self._headings = "".join(lines), ""
        for write in self._writers:
            write(text)
