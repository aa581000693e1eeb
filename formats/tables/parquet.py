"""A Parquet file, read a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, timedelta, tzinfo
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from ecsim.formats.tables.blocks import Block, NumberBlock
from ecsim.formats.tables.cells import UNREADABLE, Cells, text_of
from ecsim.formats.tables.sheet import BLOCK_CELLS, BLOCK_ROWS, Sheet, check_size
from ecsim.formats.tables.times import EPOCH, clock_text
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError, Position

_NUMBERS = pa.float64(), pa.float32()
_FEW_TEXTS = 10_000
_SLICE = 256  # columns that are read at once, if they are short
_SLICE_CELLS, _LEAST_SLICE = 2**20, 16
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
        first, fields = 1, [self._schema.field(place) for place in self._order]
        rows = min(BLOCK_ROWS, 1 + BLOCK_CELLS // 4 // max(1, len(fields)))
        numbers = [field.name for field in fields if field.type in _NUMBERS]
        with self._reading():
            if len(numbers) > _SLICE and len(set(self._schema.names)) == len(fields):
                yield from self._wide_blocks(fields, numbers, rows)
                return
            for batch in self._file.iter_batches(rows, use_threads=False):
                columns = batch.columns
                yield Block(first + np.arange(len(batch)), [_cells(columns[place]) for place in self._order])
                first += len(batch)

    def _wide_blocks(self, fields: list[Any], numbers: list[str], rows: int) -> Iterator[Block]:
        first, others = 1, {place: field.name for place, field in enumerate(fields) if field.type not in _NUMBERS}
        for group in range(self._file.num_row_groups):
            rest = self._file.read_row_group(group, list(others.values()), use_threads=False)
            start = 0
            if others:
                _require_rows(len(rest), self._file.metadata.row_group(group).num_rows)
            for band in self._bands(group, numbers, rows):
                count = band.shape[1]
                cells = {place: _cells(rest.column(name).slice(start, count)) for place, name in others.items()}
                yield NumberBlock(first + start + np.arange(count), band, cells)
                start += count
            first += start

    def _bands(self, group: int, names: list[str], rows: int) -> Iterator[Floats]:
        """A row group's numbers, by column and for so many `rows` at a time.

        Arrow keeps a page of every column that it is reading, which for thousands of them is gigabytes. So it reads a
        few at a time, and the numbers wait in a file with no name.
        """
        width, height = len(names), self._file.metadata.row_group(group).num_rows
        step = min(_SLICE, max(_LEAST_SLICE, _SLICE_CELLS // max(1, height)))
        with TemporaryFile() as waiting:
            for left in range(0, width, step):
                columns, top = names[left : left + step], 0
                tall = rows * max(1, width // step // 2)
                for batch in self._file.iter_batches(tall, [group], columns, use_threads=False):
                    _require_rows(len(batch), min(tall, height - top))
                    numbers = np.asarray(batch.select(columns).to_tensor(null_to_nan=True, row_major=False), float)
                    for start in range(0, len(numbers), rows):
                        part = numbers[start : start + rows].T
                        waiting.seek(8 * ((top + start) * width + left * part.shape[1]))
                        waiting.write(part.tobytes())
                    top += len(numbers)
                _require_rows(top, height)
            waiting.seek(0)
            for top in range(0, height, rows):
                yield np.frombuffer(waiting.read(8 * width * min(rows, height - top))).reshape(width, -1)

    def originals(self, place: int, texts: list[str]) -> Any:
        with self._reading():
            field = self._schema.field(self._order[place])
            values = compute.unique(self._file.read([field.name], use_threads=False).column(0))
            rows = {text_of(cell): row for row, cell in enumerate(_cells(values).tolist())}
        if all(text in rows for text in texts):
            return values.take(
                from_buffers(pa.int64(), np.ones(len(texts), bool), np.array([rows[text] for text in texts], np.int64))
            )
        with suppress(pa.ArrowException):  # `every` has made times of its own
            return pa.array(texts).cast(field.type)
        return texts


def _require_rows(found: int, stated: int) -> None:
    if found != stated:
        raise ValueError("a column does not have as many rows as the file says")


def from_buffers(kind: Any, valid: Mask, *buffers: Any) -> Any:
    """`pa.array` would first import pandas, which takes a quarter of a second."""
    parts = [np.packbits(valid, bitorder="little") if not valid.all() else None, *buffers]
    return pa.Array.from_buffers(kind, len(valid), [part if part is None else pa.py_buffer(part) for part in parts])


def _cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return column.to_numpy(zero_copy_only=False)
    if pa.types.is_duration(kind):
        ticks = column.cast(pa.int64()).to_pylist()
        return np.array(["" if n is None else clock_text(n * 10**6 // _TICKS[kind.unit]) for n in ticks], object)
    try:
        return _texts(column.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        if pa.types.is_timestamp(kind):
            return _zoned_texts(column)
        return np.full(len(column), UNREADABLE, object)  # lists, records or bytes


def _texts(column: Any) -> Cells:
    """Arrow's own way to an array imports pandas, which takes longer than a few texts do."""
    if len(column) > _FEW_TEXTS:
        return column.fill_null("").to_numpy(zero_copy_only=False)
    return np.array([text or "" for text in column.to_pylist()], object)


def _zoned_texts(column: Any) -> Cells:
    """For where Arrow does not find the zone, as on Windows. If Python does not either, the times are in UTC."""
    try:
        zone: tzinfo = ZoneInfo(column.type.tz)
    except (KeyError, ValueError, OSError):
        zone = UTC
    ticks, start = column.cast(pa.int64()).to_pylist(), EPOCH.replace(tzinfo=UTC)
    moments = (n is not None and start + timedelta(microseconds=n * 10**6 // _TICKS[column.type.unit]) for n in ticks)
    return np.array([str(moment.astimezone(zone)) if moment else "" for moment in moments], object)
