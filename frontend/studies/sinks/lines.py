"""The table of states as JSON Lines."""

from __future__ import annotations

import json
from collections.abc import Callable

import orjson

from ecsim.models.arrays import Floats
from ecsim.results.base import plain
from ecsim.results.record import Record
from ecsim.results.series import VerdictRow
from ecsim.studies.sinks.states import StateTable


class JsonLinesSink:
    """Each line is an object with the columns of the CSV form, of which the first is always called `time`."""

    def __init__(self, table: StateTable, write: Callable[[str], None]) -> None:
        self._table, self._write = table, write
        keys = table.headings[len(VerdictRow._fields) :]
        self._form = "".join(f",{json.dumps(key).replace('%', '%%')}:%b" for key in keys).encode() + b"}\n"

    def add(self, records: list[Record]) -> None:
        self._write("".join(map(self._line, self._table.words.rows(records), self._table.numbers(records))))

    def _line(self, row: VerdictRow, numbers: Floats) -> str:
        verdict = json.dumps(plain(row._asdict()), separators=(",", ":"))
        cells = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
        return verdict[:-1] + (self._form % tuple(cells)).decode()
