"""The table of states as a Parquet file."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ecsim.files import replacing, writing
from ecsim.formats.tables.parquet import from_buffers
from ecsim.models.arrays import Floats
from ecsim.results.record import Record
from ecsim.results.series import NUMBERS, TEXTS, VerdictRow, verdict_columns
from ecsim.studies.sinks.states import StateTable

_UTC = pa.timestamp("us", "UTC")
_GROUP_CELLS = 2**21  # in one group of rows


class ParquetSink:
    """The type of the times is known only at the end, so the rows wait in a file with no name until `save`."""

    def __init__(self, table: StateTable, path: Path) -> None:
        self._table = table
        self._path = path
        self.rows = 0
        with writing(path):
            self._waiting = TemporaryFile(dir=path.parent)  # noqa: SIM115

    def add(self, records: list[Record]) -> None:
        part = self._table.words.rows(records), self._table.numbers(records)
        with writing(self._path):
            pickle.dump(part, self._waiting, pickle.HIGHEST_PROTOCOL)
        self.rows += len(records)

    def save(self, times: Any = None) -> None:
        """`times` take the place of the rows' own, which are otherwise read as UTC."""
        times = None if times is None else _array(times)
        types = [_UTC if times is None else times.type, *[pa.string()] * (len(TEXTS) - 1)]
        types += [pa.float64()] * (len(self._table.headings) - len(types))
        schema = pa.schema(zip(self._table.headings, types))
        with (
            replacing(self._path) as draft,
            parquet.ParquetWriter(draft, schema, use_dictionary=False, write_statistics=False) as writer,
        ):
            for start, rows, numbers in self._groups():
                verdicts = verdict_columns(rows)
                columns = [_texts(verdicts["time"]).cast(_UTC) if times is None else times[start : start + len(rows)]]
                columns += [_texts(verdicts[key]) for key in TEXTS[1:]]
                figures = np.vstack([*(verdicts[key] for key in NUMBERS), numbers.T]).ravel()
                cells = from_buffers(pa.float64(), ~np.isnan(figures), figures)
                columns += [cells[first : first + len(rows)] for first in range(0, len(cells), len(rows))]
                writer.write_batch(pa.record_batch(columns, schema=schema))

    def _groups(self) -> Iterator[tuple[int, list[VerdictRow], Floats]]:
        self._waiting.seek(0)
        start, height = 0, max(1, _GROUP_CELLS // len(self._table.headings))
        while start < self.rows:
            rows: list[VerdictRow] = []
            parts = []
            while len(rows) < min(height, self.rows - start):
                more, numbers = pickle.load(self._waiting)
                rows += more
                parts.append(numbers)
            yield start, rows, np.vstack(parts)
            start += len(rows)

    def close(self) -> None:
        self._waiting.close()


def _texts(texts: Sequence[str]) -> Any:
    """With nothing for an empty one."""
    cells = [text.encode(errors="replace") for text in texts]
    ends = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    return from_buffers(pa.string(), np.diff(ends) > 0, ends, b"".join(cells))


def _array(times: Any) -> Any:
    with suppress(pa.ArrowException):  # a DataFrame may mix types in one column
        return times if isinstance(times, pa.Array) else pa.array(times)
    return pa.array(list(map(str, times)))
