"""Rows of cells under a heading, whatever kind of file they come from."""

from __future__ import annotations

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import COULD_BE_THOUSANDS, is_unit, read_number, split_heading, text_of
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.syntax.source import printable

Knows = Callable[[str], bool]  # whether a cell is one of the headings that the reader looks for
HEAD_ROWS = 60  # in which the heading is looked for
BLOCK_CELLS = 4_000_000  # of numbers that are already in columns
BLOCK_ROWS = 2**16
MOST_COLUMNS = 1_000_000
_SURE = 3  # known headings in one row, after which no later row is tried
_MARKED = re.compile(r"([+-]?[0-9][0-9 .,'’]{0,40}|[+-]?)([.,])([0-9]+(?:[eE][+-]?[0-9]+)?) ?[^0-9.,]{0,5}")


class Sheet(ABC):
    """`line` is the heading's row, and `size` about how many follow it. `usual_mark` is the decimal mark that such a
    file mostly has, if there is one."""

    name: str
    headings: list[str]
    size: int
    path: Path | None = None
    line = index_columns = 0
    usual_mark: str | None = "."
    warnings: tuple[Diagnostic, ...] = ()
    _units_line = 0

    @abstractmethod
    def _read(self) -> Iterator[Block]: ...

    def blocks(self) -> Iterator[Block]:
        """The rows that hold anything. Each call starts from the top."""
        return filter(len, (block.only(block.lines > self._units_line) for block in self._read()))

    @cached_property
    def first(self) -> Block | None:
        """The first block, from which the layout is worked out."""
        return next(self.blocks(), None)

    def fault(self, line: int, place: int, message: str, hint: str = "", severity: str = "error") -> Diagnostic:
        position, *trail = self._locate(line, place)
        return Diagnostic(printable(message), position, printable(hint), severity, tuple(map(printable, trail)))

    def _locate(self, line: int, place: int) -> tuple[Position, *tuple[str, ...]]:
        """A cell's position, and then any other way in which its users would name it."""
        return (Position(self.name, line, place + 1),)

    def refusal(self, line: int, place: int, message: str, hint: str = "") -> InputError:
        return InputError([self.fault(line, place, message, hint)])

    def originals(self, place: int, texts: list[str]) -> Any:
        """The typed values of a column that these texts stand for, where the sheet has types."""
        return texts

    def digest(self) -> str:
        assert self.path
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() + self.name.removeprefix(str(self.path))

    def take_units_row(self, blank: int | None = None) -> None:
        """Moves a row of units under the headings into them. It has nothing at the place `blank`, if that is given."""
        if (block := self.first) is None:
            return
        top = block.only(block.lines == block.lines[0])
        if any(column.dtype.kind == "f" and column[0] == column[0] for column in top.columns):
            return
        line, cells = int(block.lines[0]), [text_of(column[0]) for column in top.columns]
        if blank is not None and cells[blank] not in ("", "-"):
            return
        given = [cell for cell in cells[1:] if cell not in ("", "-")]
        numbers = (read_number(cell, comma) is not None for cell in given for comma in (False, True))
        if 2 * sum(map(is_unit, given)) < max(1, len(given)) or any(numbers) or re.search("[0-9]", cells[0]):
            return
        self._units_line = line
        del self.first
        for place, cell in enumerate(cells):
            (name, stated), unit = split_heading(self.headings[place]), cell.strip("[]()")
            if place and unit not in ("", "-") and stated.lower() != unit.lower():
                if stated:
                    raise self.refusal(line, place, f"{name} is in {stated} by its heading, but in {unit} here")
                self.headings[place] = f"{name} [{unit}]"

    def has_decimal_comma(self, places: Sequence[int], small: bool) -> bool:
        """The first number that can only be read one way decides. 1.234 could be a thousand and more, unless the
        values are known to be `small`."""
        doubtful: dict[str, tuple[int, int, str]] = {}
        written = [place for place in places if self.first and self.first.columns[place].dtype == object]
        for block in self.blocks() if written else ():
            for line, row in zip(block.lines.tolist(), block.take(written)):
                for place, cell in zip(written, row.tolist()):
                    if not (isinstance(cell, str) and ("." in cell or "," in cell)):
                        continue
                    if (match := _MARKED.fullmatch(text_of(cell))) and match[2] not in match[1]:
                        if not COULD_BE_THOUSANDS.fullmatch(number := "".join(match.groups())):
                            return match[2] == ","
                        doubtful.setdefault(match[2], (line, place, number))
        for mark, (line, place, text) in doubtful.items():
            if len(doubtful) > 1 or not (mark == self.usual_mark or small):
                message = f"cannot tell whether the '{mark}' in {text} marks decimals or thousands"
                hint = "save the file without thousands separators and with more decimals"
                raise self.refusal(line, place, message, hint)
        return "," in doubtful


def best_heading(rows: Iterable[tuple[Any, list[str]]], knows: Knows) -> tuple[int, Any, list[str]] | None:
    """The first of the candidate rows with most known headings, as that number, its key and its cells.

    Empty cells at its end are no columns, so a row that reaches into them has too many.
    """
    best = None
    for key, cells in rows:
        if len(cells) <= MOST_COLUMNS and sum(bool(cell.strip()) for cell in cells) > 1:
            known = sum(map(knows, cells))
            if best is None or known > best[0]:
                best = known, key, cells[: 1 + max(place for place, cell in enumerate(cells) if cell.strip())]
            if known >= _SURE:
                break
    return best


def check_size(name: str, rows: int, most: int) -> None:
    if rows > most:
        raise InputError.of(f"this has more rows than the limit of {most:,}", Position(name), "split it into parts")
