"""A series in a CSV file as spreadsheets and historians save it, read a line at a time."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.syntax.source import STRAY_BYTES, detect_encoding, printable, tidy
from ecsim.netlist.syntax.units import NUMBER, BadValue
from ecsim.studies.columns import Header, is_unit, match_header, split_heading

_DELIMITERS = ",;\t|"
_HEAD_LINES = 60
_LONGEST_LINE = 2**26
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_PLAIN = re.compile(rf"[+-]?{NUMBER}")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ ,'’][0-9]{3})+(?:\.[0-9]*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_NOT_NUMERIC = re.compile(r"[^0-9eE.+\- ]")

Row = tuple[int, str]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


@dataclass(frozen=True, eq=False)
class CsvFormat:
    """All that a worker needs to read a row."""

    file: str
    header: Header
    delimiter: str
    decimal_comma: bool

    def time(self, row: Row) -> str:
        cells = _cells(row[1], self.delimiter) if '"' in row[1] else row[1].split(self.delimiter, self.header.time + 1)
        return cells[self.header.time] if len(cells) > self.header.time else ""

    def values(self, row: Row) -> Floats:
        number, line = row
        cells, places = _cells(line, self.delimiter), self.header.places
        if len(cells) <= (last := max(places[-1], self.header.time)):
            raise InputError.of(f"the row has {len(cells)} cells, not {last + 1}", Position(self.file, number))
        if not cells[self.header.time].strip():
            raise self._fault(row, self.header.time, "the row has no time")
        if len(cells) == len(places) + 1 and not self.header.time:
            texts = cells[1:]
        else:
            texts = [cells[place] for place in places.tolist()]
            for place in sorted(set(range(len(cells))) - {self.header.time, *places.tolist()}):
                if tidy(cells[place]).strip():
                    raise self._fault(row, place, f"'{cells[place]}' is in a column with no heading")
        joined = " ".join(texts)
        if not _NOT_NUMERIC.search(joined.translate(_SWAP_MARKS) if self.decimal_comma else joined):
            try:
                plain = [text.replace(",", ".") for text in texts] if self.decimal_comma else texts
                return np.array([float(text) if text else np.nan for text in plain]) * self.header.factors
            except ValueError:
                pass
        values = np.empty(len(texts))
        for k, text in enumerate(texts):
            try:
                values[k] = _number(text, self.decimal_comma)
            except BadValue as fault:
                raise self._fault(
                    row, int(places[k]), f"{self.header.cells[places[k]].strip()}: {fault.message}"
                ) from None
        return values * self.header.factors

    def _fault(self, row: Row, place: int, message: str) -> InputError:
        return InputError.of(message, _locate(self.file, row, self.delimiter, place))


def _locate(file: str, row: Row, delimiter: str, place: int) -> Position:
    column = 1 + sum(len(cell) + 1 for cell in row[1].split(delimiter)[:place])
    return Position(file, row[0], column, printable(row[1][: column + 400]))


def _number(cell: str, decimal_comma: bool) -> float:
    written = tidy(cell).strip()
    if written.lower() in _MISSING:
        return np.nan
    text = written.translate(_SWAP_MARKS) if decimal_comma else written
    if _PLAIN.fullmatch(text):
        return float(text)
    if _GROUPED.fullmatch(text) and not _COULD_BE_THOUSANDS.fullmatch(text):
        return float(re.sub("[ ,'’]", "", text))
    raise BadValue(f"'{written[:40]}' is not a number with a decimal {'comma' if decimal_comma else 'point'}")


class CsvSeries:
    def __init__(self, path: Path, circuit: Circuit) -> None:
        self.path = path
        with path.open("rb") as file:
            self._encoding = detect_encoding(file.read(2**20))
        (number, self._heading), self._skip, delimiter, cells = self._find_header(circuit)
        self._delimiter = delimiter
        cells = self._with_units(cells)
        self.header = match_header(
            circuit, cells, lambda place: _locate(str(path), (number, self._heading), delimiter, place)
        )
        self.format = CsvFormat(str(path), self.header, delimiter, self._uses_decimal_comma())

    def _lines(self) -> Iterator[Row]:
        with self.path.open(encoding=self._encoding, errors=STRAY_BYTES) as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
                if len(line) == _LONGEST_LINE or "\0" in line.rstrip("\0"):
                    raise InputError.of("this is not a CSV file", Position(str(self.path), number), "save it as CSV")
                yield number, line.rstrip("\n\0\x1a").lstrip("\ufeff")

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything, other than the header where exports were joined."""
        blank = re.compile(rf'[\s"{re.escape(self._delimiter)}]*')
        return (
            row
            for row in islice(self._lines(), self._skip, None)
            if not (blank.fullmatch(row[1]) or row[1] == self._heading)
        )

    def count(self) -> int:
        return sum(1 for _ in self.rows())

    def _find_header(self, circuit: Circuit) -> tuple[Row, int, str, list[str]]:
        """Of the first lines, under each delimiter, the one with most cells that name readings or look as if they do.

        Returns it, the number of its last line, the delimiter and the cells.
        """
        known = {name.lower() for name in circuit.readings.names}
        head = list(islice(self._lines(), _HEAD_LINES))
        best, score = None, (-1, -1, 0)
        for start, row in enumerate(head):
            if best and score[0] and not re.search(r"\.[A-Za-z]", row[1]):
                continue
            for delimiter in (mark for mark in _DELIMITERS if mark in row[1]):
                reader = csv.reader(
                    (line + "\n" for _, line in head[start:]), delimiter=delimiter, skipinitialspace=True
                )
                try:
                    cells = next(reader)
                except csv.Error:
                    continue
                names = [split_heading(cell)[0].lower() for cell in cells]
                found = (
                    sum(name in known for name in names),
                    sum(bool(re.search(r"\.[a-z]+$", n)) for n in names),
                    len(cells),
                )
                if found[:2] > score[:2]:
                    best, score = (row, start + reader.line_num, delimiter, cells), found
        if not best:
            hint = f"the first row should read: time,{circuit.readings.names[0]},..."
            raise InputError.of("found no header row", Position(str(self.path), 1), hint)
        return best

    def _with_units(self, cells: list[str]) -> list[str]:
        """Takes in a row of units under the header, if there is one."""
        number, line = next(self.rows(), (0, ""))
        units = [cell.strip().strip("[]()") for cell in _cells(line, self._delimiter)[: len(cells)]]
        if (
            not (
                (units[:1] == [""] or any(map(is_unit, units[1:])))
                and all(is_unit(unit) or unit in ("", "-") for unit in units[1:])
            )
            or not line
        ):
            return cells
        self._skip = number
        for place, unit in enumerate(units):
            name, stated = split_heading(cells[place])
            if place and is_unit(unit) and stated.lower() != unit.lower():
                if stated:
                    at = _locate(str(self.path), (number, line), self._delimiter, place)
                    raise InputError.of(f"{name} is in {stated} by its heading, but in {unit} here", at)
                cells[place] = f"{name} [{unit}]"
        return cells

    def _uses_decimal_comma(self) -> bool:
        """The first number that can only be read one way decides. 1.234 could be a thousand and more."""
        doubtful: dict[str, tuple[Row, int, str]] = {}
        for row in islice(self.rows(), 1000):
            cells = _cells(row[1], self._delimiter)
            for place in self.header.places[self.header.places < len(cells)].tolist():
                text = tidy(cells[place]).strip()
                mark = re.fullmatch(r"[+-]?[0-9 .,'’]*([.,])[0-9]+(?:[eE][+-]?[0-9]+)?", text)
                if mark and _COULD_BE_THOUSANDS.fullmatch(text):
                    doubtful.setdefault(mark[1], (row, place, text))
                elif mark and text.count(mark[1]) == 1:
                    return mark[1] == ","
        usual = {",": ".", ";": ","}.get(self._delimiter)
        in_per_unit = np.all(self.header.factors == 1)  # where a thousand is no sensible value
        for symbol, (row, place, text) in doubtful.items():
            if len(doubtful) > 1 or not (symbol == usual or in_per_unit):
                raise InputError.of(
                    f"cannot tell whether the '{symbol}' in {text} marks decimals or thousands",
                    _locate(str(self.path), row, self._delimiter, place),
                    "save the file without thousands separators and with more decimals",
                )
        return "," in doubtful
