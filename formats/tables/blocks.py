"""Some rows of a sheet. Where their cells are plain numbers, no Python object is made for each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from ecsim.formats.tables.cells import Cells, text_of
from ecsim.models.arrays import Floats, Ints, Mask

_OF_NUMBERS = b"0123456789+-.eE ,\n"
_LEADING = 4  # columns that are cut from the lines without the rest


class Block:
    """`columns[place]` is an array, and `widths` says how many cells each row of a text file has."""

    widths: Ints | None = None

    def __init__(self, lines: Ints, columns: Any, widths: Ints | None = None) -> None:
        self.lines, self.columns, self.widths = lines, columns, widths

    @staticmethod
    def of_rows(lines: Sequence[int], rows: list[list[Any]], width: int, ragged: bool) -> Block:
        """Empty cells past the last heading do not count."""
        widths = [len(row) if any(map(text_of, row[width:])) else min(len(row), width) for row in rows]
        cells = np.full((len(rows), width), "", object)
        for k, row in enumerate(rows):
            cells[k, : len(row)] = row[:width]
        return Block(np.array(lines, int), cells.T, np.array(widths, int) if ragged else None)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, places: Sequence[int] | Ints) -> Cells:
        """A row for each row, and a column for each of `places`."""
        if isinstance(self.columns, np.ndarray):
            return self.columns.T[:, places]
        return np.array([self.columns[place] for place in places]).T

    def values(self, places: Ints, decimal_comma: bool) -> Cells:
        """The same, as numbers if they can all be read at once."""
        return self.take(places)

    def _cells(self, place: int) -> list[Any]:
        return self.columns[place].tolist()

    def texts(self, place: int) -> list[str]:
        cells = self._cells(place)
        with suppress(TypeError):
            if (joined := "".join(cells)).isascii() and joined.isprintable():
                return list(map(str.strip, cells))
        return list(map(text_of, cells))

    def only(self, rows: Mask) -> Block:
        return self if rows.all() else self._only(rows)

    def _only(self, rows: Mask) -> Block:
        whole = isinstance(self.columns, np.ndarray)
        columns = self.columns[:, rows] if whole else [column[rows] for column in self.columns]
        return Block(self.lines[rows], columns, None if self.widths is None else self.widths[rows])


class NumberBlock(Block):
    """`numbers` has a row for each column but the `others`, in their order."""

    def __init__(self, lines: Ints, numbers: Floats, others: dict[int, Cells]) -> None:
        self.lines, self._numbers, self._others = lines, numbers, others
        self._row = np.full(len(numbers) + len(others), -1)
        self._row[np.setdiff1d(np.arange(len(self._row)), list(others))] = np.arange(len(numbers))

    @cached_property
    def columns(self) -> list[Cells]:
        return [self._others[place] if row < 0 else self._numbers[row] for place, row in enumerate(self._row.tolist())]

    def take(self, places: Sequence[int] | Ints) -> Cells:
        rows = self._row[places]
        return self._numbers.T[:, rows] if (rows >= 0).all() else super().take(places)

    def _cells(self, place: int) -> list[Any]:
        return self._others[place].tolist() if place in self._others else super()._cells(place)

    def _only(self, rows: Mask) -> Block:
        others = {place: column[rows] for place, column in self._others.items()}
        return NumberBlock(self.lines[rows], self._numbers[:, rows], others)


class LineBlock(Block):
    """Lines of text with no quotes, and as many cells in each."""

    def __init__(self, lines: Ints, texts: list[str], delimiter: str) -> None:
        self.lines, self._texts, self._delimiter = lines, texts, delimiter

    @cached_property
    def columns(self) -> Cells:
        return np.array(self._delimiter.join(self._texts).split(self._delimiter), object).reshape(len(self), -1).T

    def _cells(self, place: int) -> list[Any]:
        if place >= _LEADING or "columns" in vars(self):
            return super()._cells(place)
        return [text.split(self._delimiter, place + 1)[place] for text in self._texts]

    def values(self, places: Ints, decimal_comma: bool) -> Cells:
        """JSON's numbers are read ten times as fast as Python's, and mean the same."""
        first = int(places.min())
        text = "\n".join(text.split(self._delimiter, first)[first] for text in self._texts).encode(errors="replace")
        if decimal_comma or self._delimiter != ",":
            mark, other = (b",", b".") if decimal_comma else (b".", b",")
            text = text.translate(bytes.maketrans(mark + other + self._delimiter.encode(), b".?,"))
        if not text.translate(None, _OF_NUMBERS):
            with suppress(orjson.JSONDecodeError):
                return _numbers(text.replace(b"\n", b",")).reshape(len(self), -1)[:, places - first]
        return self.take(places)

    def _only(self, rows: Mask) -> Block:
        if not rows.any():
            return super()._only(rows)
        return LineBlock(self.lines[rows], [self._texts[k] for k in np.flatnonzero(rows).tolist()], self._delimiter)


def _numbers(text: bytes) -> Floats:
    """Of cells between commas, with NaN for an empty one."""
    with suppress(orjson.JSONDecodeError):
        if cells := orjson.loads(b"[%b]" % text):
            return np.fromiter(cells, float, len(cells))
    filled = (b",%b," % text).replace(b",,", b",null,").replace(b",,", b",null,")
    return np.array(orjson.loads(b"[%b]" % filled[1:-1]) or [None], float)
