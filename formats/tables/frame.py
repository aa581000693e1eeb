"""A pandas DataFrame. Its index counts as its first columns."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import Cells, text_of
from ecsim.formats.tables.sheet import BLOCK_CELLS, BLOCK_ROWS, Sheet, check_size
from ecsim.models.errors import Position


class FrameSheet(Sheet):
    def __init__(self, frame: Any, most_rows: int) -> None:
        self.name, self.size, self._index = "<DataFrame>", len(frame), frame.index
        check_size(self.name, self.size, most_rows)
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        self.index_columns = len(levels)
        self._columns = [column.array for column in (*levels, *(column for _, column in frame.items()))]
        names = (*frame.index.names, *frame.columns)
        self.headings = [".".join(map(str, name)) if isinstance(name, tuple) else text_of(name) for name in names]

    def _read(self) -> Iterator[Block]:
        rows = min(BLOCK_ROWS, 1 + BLOCK_CELLS // len(self._columns))
        for start in range(0, self.size, rows):
            columns = [_cells(column[start : start + rows]) for column in self._columns]
            yield Block(1 + start + np.arange(len(columns[0])), columns)

    def _locate(self, line: int, place: int) -> tuple[Position, *tuple[str, ...]]:
        at = Position(self.name, line, place + 1)
        return (at, f"the row with the index {self._index[line - 1]}") if line else (at,)

    def originals(self, place: int, texts: list[str]) -> Any:
        values = pd.Index(self._columns[place]).unique()
        rows = {text_of(cell): row for row, cell in enumerate(_cells(values.array).tolist())}
        if all(text in rows for text in texts):
            return values[[rows[text] for text in texts]]
        with suppress(ValueError, TypeError):  # `every` has made times of its own
            zone = getattr(values, "tz", None)
            return pd.to_datetime(texts, utc=True).tz_convert(zone) if zone else pd.Index(texts).astype(values.dtype)
        return texts

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.headings).encode())
        for block in self._read():
            for column in block.columns:
                digest.update(repr(column.tolist()).encode() if column.dtype == object else column.tobytes())
        return digest.hexdigest()


def _cells(column: Any) -> Cells:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan) if column.isna().any() else np.asarray(column)
    if column.dtype.kind in "mM":
        codes, values = pd.factorize(column)
        return np.array([*map(str, values), ""], object)[codes]
    cells = np.where(column.isna(), "", np.asarray(column, object)).tolist()
    return np.array([cell if isinstance(cell, str | float) else str(cell) for cell in cells], object)
