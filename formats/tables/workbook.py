"""A sheet of an Excel workbook.

openpyxl reads it, since it tells a cell's format: Excel stores a typed 1% as 0.01, which is another deviation.
"""

from __future__ import annotations

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import datetime, time, timedelta
from itertools import count, islice, repeat
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import Formula, Percentage, text_of
from ecsim.formats.tables.sheet import HEAD_ROWS, Knows, Sheet, best_heading, check_size
from ecsim.models.errors import Diagnostic, EcsimError, InputError, Position, did_you_mean, name_some

UNPACKED_BYTES = 256 * 2**20
MOST_CELLS = 20_000_000  # empty ones included, which take no room in the file
_EXCEL_ROWS = 2**20
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # the parts of a number format that only show something


class Workbook(Sheet):
    """The sheet called `title`, or else the visible one with most known headings."""

    def __init__(self, path: Path, title: str, knows: Knows, most_rows: int) -> None:
        self.path, self.name = path, f"{path}#{title}" if title else str(path)
        with self._opened() as book:
            sheet = self._choose(book, title, knows)
            self._title, width = sheet.title, len(self.headings)
            lines, rows = [], []
            for line, row in self._body(sheet, width):
                check_size(self.name, line, _EXCEL_ROWS)
                if any(cell != "" for cell in row) and row != self.headings:
                    lines.append(line)
                    rows.append(row)
                    check_size(self.name, len(rows), min(most_rows, MOST_CELLS // width))
        self._block, self.size = Block.of_rows(lines, rows, width, ragged=False), len(rows)

    def _body(self, sheet: Any, width: int) -> Iterator[tuple[int, list[Any]]]:
        """The rows under the heading, with their numbers. A merged cell's value is in each of its rows."""
        assert self.path
        with zipfile.ZipFile(self.path) as archive:
            markup = archive.read(sheet._worksheet_path)  # a sheet that is only read tells nothing of merged cells
            stale = any(
                _UNCALCULATED.search(archive.read(name)) for name in archive.namelist() if name.endswith("workbook.xml")
            )
        merged: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for reference in _MERGED.findall(markup):
            column, first, _, last = range_boundaries(reference.decode())
            merged[first] += [(column - 1, last)] * (column <= width)
        held: dict[int, tuple[Any, int]] = {}
        with self._opened(results=False) if _FORMULA.search(markup) else nullcontext() as book:
            formulas: Any = repeat(())
            if book:
                book[sheet.title].reset_dimensions()
                formulas = book[sheet.title].iter_rows(min_row=self.line + 1)
            for line, cells, written in zip(count(self.line + 1), sheet.iter_rows(min_row=self.line + 1), formulas):
                row = [*map(_value, cells[:width])]
                for place, (result, formula) in enumerate(zip(cells[:width], written)):
                    if formula.data_type == "f" and _is_unknown(result, stale):
                        row[place] = Formula(getattr(formula.value, "text", formula.value))
                row += [""] * (width - len(row))
                held = {place: entry for place, entry in held.items() if line <= entry[1]}
                held |= {place: (row[place], last) for place, last in merged.get(line, ())}
                for place, (cell, _) in held.items():
                    row[place] = cell
                yield line, row

    @contextmanager
    def _opened(self, results: bool = True) -> Iterator[Any]:
        """Its cells have their stored `results`, or else their formulas."""
        assert self.path
        try:
            with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                # The zip module unpacks no more than the size that an entry states.
                if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > UNPACKED_BYTES:
                    message = f"the workbook unpacks to more than the limit of {UNPACKED_BYTES // 2**20} MB"
                    raise InputError.of(message, Position(self.name), "save the sheet as CSV")
                yield openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        except (EcsimError, MemoryError):
            raise
        except Exception as error:  # a damaged file fails in zip, zlib, XML or openpyxl, in any way
            message = f"cannot read this workbook: {error}"
            raise InputError.of(message, Position(self.name), "save it as .xlsx or CSV") from None

    def _choose(self, book: Any, title: str, knows: Knows) -> Any:
        sheets = [
            s for s in book.worksheets if (s.title.lower() == title.lower() if title else s.sheet_state == "visible")
        ]
        if title and not sheets:
            hint = did_you_mean(title, book.sheetnames) or f"it has {name_some(book.sheetnames)}"
            raise InputError.of(f"the workbook has no sheet '{title}'", Position(str(self.path)), hint)
        found = []
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            head = ([text_of(_value(cell)) for cell in row] for row in islice(sheet.iter_rows(), HEAD_ROWS))
            if best := best_heading(enumerate(head, 1), knows):
                found.append((*best, sheet))
        if not found:
            raise InputError.of("found no header row", Position(self.name), "it names the columns")
        _, self.line, self.headings, chosen = max(found, key=lambda entry: entry[0])
        if others := [sheet.title for known, _, _, sheet in found if known > 1 and sheet is not chosen]:
            message = f"only the sheet {chosen.title} is read, and not {name_some(others)}"
            hint = f"name a sheet as in {self.path}#{others[0]}"
            self.warnings = (Diagnostic(message, Position(self.name), hint, "warning"),)
        return chosen

    def _read(self) -> Iterator[Block]:
        yield self._block

    def _locate(self, line: int, place: int) -> tuple[Position, str]:
        cell = f"cell {get_column_letter(place + 1)}{line} of the sheet {self._title}"
        return Position(self.name, line, place + 1), cell


def _is_unknown(result: Any, stale: bool) -> bool:
    """A program that cannot work out a formula leaves its result empty, or 0 in a workbook that it marks `stale`."""
    return (result.value is None and result.data_type == "n") or (stale and result.value == 0)


def _value(cell: Any) -> str | float:
    value = cell.value
    if isinstance(value, datetime | time | timedelta | bool):
        return str(value)
    if isinstance(value, int | float):
        is_share = "%" in cell.number_format and "%" in _LITERAL.sub("", cell.number_format).partition(";")[0]
        return Percentage(value) if is_share else float(value)
    return "" if value is None else str(value)
