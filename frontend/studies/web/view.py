"""What the web server shows of a running series. Each answer is made once for all who ask at about the same time."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import orjson

from ecsim.formats.tables.times import SECOND, Form, read_time
from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.reports.attention import Places, standing
from ecsim.reports.diagram.frames import frame_data
from ecsim.reports.page import page
from ecsim.reports.printable import Result, Series
from ecsim.reports.snapshots import RecordWords
from ecsim.results.history import OF_BRANCHES, OF_BUSES, FrameTime
from ecsim.results.record import Record
from ecsim.results.snapshot import Snapshot
from ecsim.studies.session import Session

_FRESH = 0.2  # seconds for which an answer serves, and ten times as long as it took to make
_MOST_ALARMS = 100


class _Latest(NamedTuple):
    number: int
    record: Record
    arrived: float
    period: float
    deviations: dict[str, Any]


class _Kept:
    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self._until, self._value = make, -math.inf, None

    def __call__(self) -> Any:
        if (started := monotonic()) > self._until or not self._value:
            self._value = self._make()
            self._until = monotonic() + max(_FRESH, 10 * (monotonic() - started))
        return self._value


def _values(record: Record, deviations: dict[str, Floats], circuit: Circuit) -> dict[str, list[Floats]]:
    """Those of a frame of the history: the least and the greatest, or one where they are the same."""
    if not record.state:
        return {}
    state, factors = record.state | deviations, circuit.reading_factors
    limits = [~np.isnan(state[kind]) for kind in ("undervoltage", "overvoltage") if kind in state]
    found = {key: [state[key]] for key in (*OF_BUSES, *OF_BRANCHES) if key in state}
    found["broken"] = [np.any([np.zeros(len(circuit.buses), bool), *limits], axis=0)]
    found |= {"measured": [record.values * factors], "estimated": [state["estimated"] * factors]}
    if "vm_low" in state:
        found["vm"] = [state["vm_low"], state["vm_high"]]
    return {key: [side.astype(np.float32) for side in sides] for key, sides in found.items()}


class LiveView:
    """A sink that only keeps the latest record. `session` is its own, and `summary` gives that of the series so far."""

    def __init__(self, session: Session, summary: Callable[[], Series]) -> None:
        self._session, self._words = session, RecordWords(session.circuit)
        self._places = Places(self._words.circuit)
        self._latest: _Latest | None = None
        self.page = _Kept(lambda: page([summary()], live=True).encode("utf-8", "replace") if self._latest else b"")
        self.state, self._frame = _Kept(self._state), _Kept(self._frame_and_alarms)

    def add(self, records: list[Record]) -> None:
        now, last = monotonic(), self._latest
        deviations = last.deviations if last else {}
        for record in records:
            if "vm_sd" in record.state:
                deviations = {key: record.state[key] for key in ("vm_sd", "loading_sd")}
        period = max(now - last.arrived, 0.9 * last.period) if last and last.number else 0.0
        self._latest = _Latest((last.number if last else -1) + len(records), records[-1], now, period, deviations)

    def live(self, after: str) -> bytes:
        """The age of the data, and the latest frame unless its number is `after`."""
        if not (latest := self._latest):
            return b"{}"
        number, members = self._frame()
        head = orjson.dumps({"number": number, "age": monotonic() - latest.arrived, "period": latest.period})
        return head if after == str(number) else head[:-1] + b"," + members[1:]

    def _frame_and_alarms(self) -> tuple[int, bytes]:
        assert self._latest
        number, record, _, _, deviations = self._latest
        stamp, sides = read_time(record.time), _values(record, deviations, self._places.circuit)
        wall = stamp.wall / SECOND if stamp.form > Form.NUMBER else np.nan
        errors = frozenset((kind, element) for kind, element in self._words.marks(record))
        frame = frame_data(FrameTime(record.time, 0.0, wall, frozenset(record.suspects), errors), self._places)
        alarms = [
            {"kind": each.kind, "text": each.text, "place": next(iter(each.places), None)}
            for each in standing(record, self._words, self._places)[:_MOST_ALARMS]
        ]
        texts = json.dumps({"alarms": alarms, "frame": frame}).encode()  # orjson refuses half a surrogate pair
        return number, texts[:-2] + b',"values":' + orjson.dumps(sides, option=orjson.OPT_SERIALIZE_NUMPY) + b"}}"

    def _state(self) -> bytes:
        """A record has no tables, but an answer depends on its snapshot alone, and so can be had again."""
        if not self._latest:
            return b""
        record = self._latest.record
        entry: dict[str, Any] = {"analysis": "se", "status": record.status, "notes": [self._words.reason(record)]}
        if record.values is not None and record.status != "invalid":
            try:
                entry = Result(
                    self._session.estimate(Snapshot(record.time, record.values, None, record.topology))
                ).to_dict()
            except InputError as error:
                entry["notes"] = [str(error)]
        return json.dumps({"time": record.time} | entry).encode()
