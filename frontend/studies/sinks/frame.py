"""The table of states as a pandas DataFrame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecsim.models.arrays import Floats
from ecsim.results.record import Record
from ecsim.results.series import VerdictRow, verdict_columns
from ecsim.studies.sinks.states import StateTable


class FrameSink:
    def __init__(self, table: StateTable) -> None:
        self._table = table
        self._rows: list[VerdictRow] = []
        self._numbers: list[Floats] = []

    def add(self, records: list[Record]) -> None:
        self._rows += self._table.words.rows(records)
        self._numbers.append(self._table.numbers(records))

    def frame(self, times: Any = None) -> Any:
        """`times` take the place of the rows' own, which are otherwise read as dates."""
        verdicts = verdict_columns(self._rows)
        times = pd.to_datetime(verdicts["time"]) if times is None else times
        verdicts["time"] = times.to_pandas() if hasattr(times, "to_pandas") else times
        frame = pd.concat([pd.DataFrame(verdicts), pd.DataFrame(np.vstack(self._numbers))], axis=1)
        frame.columns = self._table.headings
        return frame
