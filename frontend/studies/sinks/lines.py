"""The table of states as JSON Lines."""

from __future__ import annotations

import json
from collections.abc import Callable

import orjson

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

    def add(self, record: Record) -> None:
        verdict = json.dumps(plain(self._table.words.row(record)._asdict()), separators=(",", ":"))
        numbers = orjson.dumps(self._table.numbers(record), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
        self._write(verdict[:-1] + (self._form % tuple(numbers)).decode())
