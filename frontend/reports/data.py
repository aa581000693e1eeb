"""Results as JSON and CSV."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import orjson

from ecsim.netlist.syntax.units import NUMBER
from ecsim.results.base import BaseResult, Columns, height, plain

FORMAT = 1
_FORMULA = re.compile(rf"'*\s*(?![+-]{NUMBER}\Z)[=+@-]|'*[\t\r]")
_ROWS_AT_ONCE = 2000
# Programs read the first CSV columns by their places, so any other column comes after them.
_FIRST_COLUMNS = re.compile(r"bus|phase|v[mari]|v[ma]_(sd|error)|entry|analysis|status|step\..*")


def document(results: Sequence[BaseResult]) -> dict[str, Any]:
    return {"format": FORMAT, "title": results[0].circuit.title, "analyses": [entry.to_dict() for entry in results]}


def json_parts(results: Sequence[BaseResult]) -> Iterator[bytes]:
    """The `document`, a few rows at a time, so that its size does not count against memory."""
    yield json.dumps({"format": FORMAT, "title": results[0].circuit.title, "analyses": []})[:-2].encode()
    for number, result in enumerate(results):
        fields, tables = result.entry()
        yield b", " * bool(number) + json.dumps(fields, allow_nan=False)[:-1].encode()
        for name, columns in tables.items():
            yield f', "{name}": ['.encode()
            for start in range(0, height(columns), _ROWS_AT_ONCE):
                yield b"," * bool(start) + _json_rows(columns, slice(start, start + _ROWS_AT_ONCE))
            yield b"]"
        yield b"}"
    yield b"]}\n"


def _json_rows(columns: Columns, part: slice) -> bytes:
    """Each column is written at once, and the cells are then dealt into rows."""
    cells = [_json_cells(column[part]) for column in columns.values()]
    pieces = [b""] * (len(cells) * len(cells[0]))
    for k, column in enumerate(cells):
        pieces[k :: len(cells)] = column
    row = b"{%b}" % b",".join(json.dumps(key).encode().replace(b"%", b"%%") + b":%b" for key in columns)
    return b",".join([row] * len(cells[0])) % tuple(pieces)


def _json_cells(column: Any) -> list[bytes]:
    """In ASCII, which a reader gets right whatever encoding it assumes. orjson writes NaN as null, but only UTF-8."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "fib":
        return orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
    with suppress(orjson.JSONEncodeError):  # half of a surrogate pair in a name
        text = orjson.dumps(list(column), option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_INDENT_2)
        if text.isascii() and text.count(b"\n") == len(column) + 1:
            return text[4:-2].split(b",\n  ")
    return [json.dumps(plain(cell)).encode() for cell in column]


def guarded(text: str) -> str:
    """A spreadsheet would run text that starts like a formula; after a quote it stays text."""
    return "'" + text if _FORMULA.match(text) else text


def csv_line(cells: Iterable[Any]) -> str:
    return csv_lines([cells])[0]


def csv_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")  # so that either is quoted
    writer.writerows([guarded(cell) if isinstance(cell, str) else cell for cell in cells] for cells in rows)
    return [line[:-2] + "\n" for line in lines]


def stacked(results: Sequence[BaseResult], name: str | None = None) -> dict[str, list[Any]]:
    """A table, by default the first, of every result that has it. With several results, more columns say which one
    a row belongs to."""
    having = [(k, result) for k, result in enumerate(results, 1) if name is None or name in result.tables]
    tables = []
    for number, result in having or [(1, results[-1])]:
        table = {key: plain(column) for key, column in result.table(name).items()}
        if len(results) > 1:
            labels = {"entry": number, "analysis": result.analysis, "status": result.status}
            labels |= {f"step.{key}": value for key, value in result.step.items()}
            table |= {key: [value] * height(table) for key, value in labels.items() if key not in table}
        tables.append(
            {"branch" if name == "branches" else "bus": table.pop("name")} | table if "name" in table else table
        )
    keys = list(dict.fromkeys(key for table in tables for key in table))
    if keys[0] == "bus":
        keys.sort(key=lambda key: not _FIRST_COLUMNS.fullmatch(key))
    return {key: [cell for table in tables for cell in table.get(key, [None] * height(table))] for key in keys}


def csv_text(results: Sequence[BaseResult], table: str | None = None) -> str:
    columns, lines = stacked(results, table), list[str]()
    cells = ([guarded(cell) if isinstance(cell, str) else cell for cell in column] for column in columns.values())
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(zip(*cells))
    return csv_line(columns) + "".join(line[:-2] + "\n" for line in lines)
