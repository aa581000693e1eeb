"""A CSV file as spreadsheets and historians save it, read a block at a time."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, repeat
from pathlib import Path
from typing import TextIO

import numpy as np

from ecsim.formats.tables.blocks import Block, LineBlock
from ecsim.formats.tables.sheet import HEAD_ROWS, Knows, Sheet, best_heading, check_size
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.syntax.source import STRAY_BYTES, detect_encoding, printable

_DELIMITERS = ",;\t|"
_CHUNK = 2**20  # characters
_LONGEST_LINE = 2**26
_CELL_LINES = 20  # over which a quoted cell may run
_PADDED_CELLS = 2**20  # that short rows may be filled up to at a time
# These few, standing alone, are the same in the code pages of western and central Europe.
_GUESSED = re.compile("[^\0-\x7fäöüÄÖÜßé°µ±²\xa0]|[^\0-\x7f]{3}")


class CsvSheet(Sheet):
    path: Path

    def __init__(self, path: Path, knows: Knows, most_rows: int) -> None:
        self.path, self.name = path, str(path)
        with path.open("rb") as file:
            self._encoding = detect_encoding(file.read(_CHUNK))
        try:
            self.size = self._count(most_rows + HEAD_ROWS)
        except UnicodeError:
            raise InputError.of("this is not a CSV file", Position(self.name), "save it as CSV or .xlsx") from None
        head = list(islice(self._lines(), HEAD_ROWS))
        candidates = (
            ((start, taken, delimiter), cells)
            for start, line in enumerate(head)
            for delimiter in sorted((mark for mark in _DELIMITERS if mark in line), key=line.count, reverse=True)
            for cells, taken in [_record(head, start, delimiter)]
        )
        if not (best := best_heading(candidates, knows)):
            hint = "it names the columns, with commas, semicolons or tabs between them"
            raise InputError.of("found no header row", Position(self.name, 1), hint)
        _, (start, taken, self._delimiter), self.headings = best
        self.line, self._heading, self._above = start + 1, head[start], start + taken
        self.size -= self._above
        check_size(self.name, self.size, most_rows)
        self.usual_mark = {",": ".", ";": ","}.get(self._delimiter)

    def _count(self, most: int) -> int:
        """Counts the lines, no further than `most`, and looks on the way for bytes whose meaning is a guess."""
        count, last = 0, "\n"
        with self._open("utf-8", "surrogateescape") as file:
            while count <= most and (text := file.read(_CHUNK)):
                if not (text.isascii() or self.warnings) and (stray := re.search("[\udc80-\udcff]", text)):
                    self._warn_of_code_page(text, text.rfind("\n", 0, stray.start()) + 1, count)
                count, last = count + text.count("\n"), text[-1]
        return count + (last != "\n")

    def _open(self, encoding: str, errors: str) -> TextIO:
        """The arguments apply unless the file is in UTF-16 or UTF-32, which leave no doubt."""
        if self._encoding.startswith(("utf-16", "utf-32")):
            encoding, errors = self._encoding, "replace"
        return self.path.open(encoding=encoding, errors=errors)

    def _warn_of_code_page(self, chunk: str, start: int, lines_before: int) -> None:
        text = chunk[start:].encode("utf-8", "surrogateescape").decode(self._encoding, STRAY_BYTES)
        if guess := _GUESSED.search(text):
            line = lines_before + chunk.count("\n", 0, start) + text.count("\n", 0, guess.start()) + 1
            begin = text.rfind("\n", 0, guess.start()) + 1
            shown = printable(text[begin : guess.end() + 400].partition("\n")[0])
            message = "the file does not say its encoding; it was read as Windows-1252, which may garble this"
            at = Position(self.name, line, guess.start() - begin + 1, shown)
            self.warnings = (Diagnostic(message, at, "save it as UTF-8", "warning"),)

    def _chunks(self) -> Iterator[tuple[int, list[str]]]:
        """Whole lines, with the number of the first. A chunk does not end inside a quoted cell."""
        first = 1
        with self._open(self._encoding, STRAY_BYTES) as file:
            while text := file.read(_CHUNK):
                text += file.readline(_LONGEST_LINE)
                for _ in range(_CELL_LINES):
                    if '"' not in text or not text.count('"') % 2:
                        break
                    text += file.readline(_CHUNK)
                if len(text) >= _LONGEST_LINE or ("\0" in text and re.search("[\1-\10]", text)):
                    raise InputError.of("this is not a CSV file", Position(self.name), "save it as CSV or .xlsx")
                lines = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a").removesuffix("\n").split("\n")
                yield first, lines
                first += len(lines)

    def _lines(self) -> Iterator[str]:
        return (line for _, lines in self._chunks() for line in lines)

    def _read(self) -> Iterator[Block]:
        delimiter, width = self._delimiter, len(self.headings)
        padding = delimiter + ' \t"\xa0'
        for first, lines in self._chunks():
            # Where exports were joined, the heading comes again.
            kept = [
                k
                for k, line in enumerate(lines)
                if line.strip(padding) and line != self._heading and first + k > self._above
            ]
            texts = lines if len(kept) == len(lines) else [lines[k] for k in kept]
            if '"' not in "".join(texts) and set(map(str.count, texts, repeat(delimiter))) == {width - 1}:
                yield LineBlock(first + np.array(kept), texts, delimiter)
                continue
            numbers, rows, following = [], [], 0
            for k in kept:
                if k >= following:
                    cells, taken = _record(lines, k, delimiter)
                    numbers.append(first + k)
                    rows.append(cells)
                    following = k + taken
            step = max(1, _PADDED_CELLS // width)
            for start in range(0, len(rows), step):
                yield Block.of_rows(numbers[start : start + step], rows[start : start + step], width, ragged=True)

    def _locate(self, line: int, place: int) -> tuple[Position]:
        text = next((lines[line - first] for first, lines in self._chunks() if line < first + len(lines)), "")
        cell = rf'(?:\s*"(?:[^"]|"")*+")?[^{self._delimiter}]*+[{self._delimiter}]'
        before = re.match(f"(?:{cell}){{0,{place}}}", text)
        column = 1 + (before.end() if before else 0)
        return (Position(self.name, line, column, printable(text[: column + 400])),)


def _record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts on this line, and how many lines it takes. A stray quote takes no others."""
    line = lines[start]
    if '"' in line:
        ahead = [text + "\n" for text in lines[start : start + _CELL_LINES]] if line.count('"') % 2 else [line]
        for source, strict in ((ahead, True), ([line], False)):
            reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
            with suppress(csv.Error):
                return next(reader), reader.line_num
    return line.split(delimiter), 1
