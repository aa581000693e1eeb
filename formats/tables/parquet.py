"""A Parquet file, read a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, timedelta, tzinfo
from itertools import islice
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from ecsim.formats.tables.cells import UNREADABLE, Cells, text_of
from ecsim.formats.tables.sheet import BLOCK_CELLS, BLOCK_ROWS, Block, Sheet, check_size
from ecsim.formats.tables.times import EPOCH, clock_text
from ecsim.models.errors import InputError, Position

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class ParquetSheet(Sheet):
    def __init__(self, path: Path, most_rows: int) -> None:
        self.path, self.name = path, str(path)
        with self._reading():
            self._file = parquet.ParquetFile(path, buffer_size=2**12, pre_buffer=False)
            schema, self.size = self._file.schema_arrow, self._file.metadata.num_rows
            # pandas stores its index last, though it is the first column of the frame that people see.
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            self._schema, names = schema, schema.names
        self._begun: tuple[Block, Iterator[Block]] | None = None
        check_size(self.name, self.size, most_rows)
        self._order = sorted(range(len(names)), key=lambda place: names[place] not in index)
        self.headings = ["" if names[place].startswith("__index_level_") else names[place] for place in self._order]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            raise InputError.of(f"cannot read this Parquet file: {error}", Position(self.name)) from None

    def _read(self) -> Iterator[Block]:
        """Starting to read thousands of columns is slow, so a reader that stopped at its first block is used again."""
        first, rest = self._begun or (None, self._blocks())
        if first := first or next(rest, None):
            self._begun = first, rest
            yield first
            if not self._begun or self._begun[1] is not rest:
                rest = islice(self._blocks(), 1, None)
            self._begun = None
            yield from rest

    def _blocks(self) -> Iterator[Block]:
        first, rows = 1, min(BLOCK_ROWS, 1 + 2 * BLOCK_CELLS // max(1, len(self._order)))
        with self._reading():
            for batch in self._file.iter_batches(rows, use_threads=False):
                columns = batch.columns
                yield Block(first + np.arange(len(batch)), [_cells(columns[place]) for place in self._order])
                first += len(batch)

    def originals(self, place: int, texts: list[str]) -> Any:
        with self._reading():
            field = self._schema.field(self._order[place])
            values = compute.unique(self._file.read([field.name], use_threads=False).column(0))
            rows = {text_of(cell): row for row, cell in enumerate(_cells(values).tolist())}
        if all(text in rows for text in texts):
            return values.take(pa.array([rows[text] for text in texts], pa.int64()))
        with suppress(pa.ArrowException):  # `every` has made times of its own
            return pa.array(texts).cast(field.type)
        return texts


def _cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return column.to_numpy(zero_copy_only=False)
    if pa.types.is_duration(kind):
        ticks = column.cast(pa.int64()).to_pylist()
        return np.array(["" if n is None else clock_text(n * 10**6 // _TICKS[kind.unit]) for n in ticks], object)
    try:
        return column.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        if pa.types.is_timestamp(kind):
            return _zoned_texts(column)
        return np.full(len(column), UNREADABLE, object)  # lists, records or bytes


def _zoned_texts(column: Any) -> Cells:
    """For where Arrow does not find the zone, as on Windows. If Python does not either, the times are in UTC."""
    try:
        zone: tzinfo = ZoneInfo(column.type.tz)
    except (KeyError, ValueError, OSError):
        zone = UTC
    ticks, start = column.cast(pa.int64()).to_pylist(), EPOCH.replace(tzinfo=UTC)
    moments = (n is not None and start + timedelta(microseconds=n * 10**6 // _TICKS[column.type.unit]) for n in ticks)
    return np.array([str(moment.astimezone(zone)) if moment else "" for moment in moments], object)
