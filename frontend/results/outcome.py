"""What every kind of result offers the reports: a summary and tables of columns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require

Columns = dict[str, Any]  # each a list or a numpy array, all of one length
TABLES = ("buses", "branches", "readings", "parameters")


def plain(value: Any) -> Any:
    """As JSON can hold it, with None for whatever is not known."""
    if isinstance(value, np.ndarray):
        cells = value.astype(object)
        cells[~np.isfinite(value)] = None
        return cells.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Outcome(ABC):
    """`step` holds the values of the stepped parameters, if there are any."""

    circuit: Circuit
    analysis: str
    method: str
    status: str
    step: dict[str, float]

    @property
    def bus_names(self) -> list[str]:
        return self.circuit.buses.names

    @property
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The JSON fields other than the tables."""

    @property
    @abstractmethod
    def tables(self) -> dict[str, Columns]: ...

    def to_dict(self) -> dict[str, Any]:
        """This result's entry in the JSON format."""
        entry: dict[str, Any] = {"analysis": self.analysis, "method": self.method, "status": self.status}
        entry |= plain(self.summary | ({"step": self.step} if self.step else {}))
        for name in dict.fromkeys([*TABLES, *self.tables]):
            columns = self.tables.get(name, {})
            entry[name] = [dict(zip(columns, row)) for row in zip(*map(plain, columns.values()))]
        return entry

    def to_dataframe(self, table: str | None = None) -> Any:
        """One of `tables` as a pandas DataFrame; the first by default."""
        pandas = require("pandas", "tables", "a DataFrame")
        tables = self.tables
        if table is not None and table not in tables:
            raise InputError.of(f"there is no table '{table}'", hint=f"the tables are {', '.join(tables)}")
        frame = pandas.DataFrame(tables[table or next(iter(tables))])
        return frame.set_index("name") if "name" in frame else frame

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.analysis} {self.method}: {self.status}, {len(self.bus_names)} buses>"
