"""What every kind of result offers the reports: a summary and tables of columns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.netlist.phases.lowering import lowered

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
    if isinstance(value, list) and value and not isinstance(value[0], str):
        return list(map(plain, value))
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def height(columns: Columns) -> int:
    return len(next(iter(columns.values()), ()))


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    """As in JSON."""
    return [dict(zip(columns, row)) for row in zip(*map(plain, columns.values()))]


def pick(columns: Columns, rows: Ints) -> Columns:
    return {key: c[rows] if isinstance(c, np.ndarray) else [c[k] for k in rows.tolist()] for key, c in columns.items()}


class LazyTables(Mapping[str, Columns]):
    """Tables by name, each worked out when it is first read."""

    def __init__(self, makers: Mapping[str, Callable[[], Columns]]) -> None:
        self._makers = makers
        self._made: dict[str, Columns] = {}

    def __getitem__(self, name: str) -> Columns:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return f"<tables {', '.join(self)}>"


class BaseResult(ABC):
    """`step` holds the values of the stepped parameters, if there are any. `units` is the option of that name, if
    the run overrode the circuit's."""

    circuit: Circuit
    analysis: str
    method: str
    status: str
    step: dict[str, float]
    units: str = ""

    @property
    def bus_names(self) -> list[str]:
        """In a three-phase grid, those of the nodes: `632.a`."""
        circuit = lowered(self.circuit)
        return circuit.buses.names[: circuit.phasing.outer.sum()] if circuit.phasing else circuit.buses.names

    @property
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The JSON fields other than the tables."""

    @property
    @abstractmethod
    def tables(self) -> Mapping[str, Columns]: ...

    def entry(self) -> tuple[dict[str, Any], dict[str, Columns]]:
        """This result's entry in the JSON format: its fields, and its tables still as columns."""
        fields: dict[str, Any] = {"analysis": self.analysis, "method": self.method, "status": self.status}
        fields |= {"base_mva": self.circuit.base_mva, "model_errors": [], "tolerance": None} | self.summary
        fields |= {"step": self.step} if self.step else {}
        tables = self.tables
        return plain(fields), {name: tables.get(name, {}) for name in dict.fromkeys([*TABLES, *tables])}

    def to_dict(self) -> dict[str, Any]:
        """This result's entry in the JSON format."""
        fields, tables = self.entry()
        return fields | {name: rows_of(columns) for name, columns in tables.items()}

    def table(self, name: str | None = None) -> Columns:
        """One of `tables`; the first by default."""
        tables = self.tables
        if name is not None and name not in tables:
            raise InputError.of(f"there is no table '{name}'", hint=f"the tables are {', '.join(tables)}")
        return tables[name or next(iter(tables))]

    def to_dataframe(self, table: str | None = None) -> Any:
        """One of `tables` as a pandas DataFrame; the first by default."""
        frame = require("pandas", "tables", "a DataFrame").DataFrame(self.table(table))
        return frame.set_index("name") if "name" in frame else frame

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.analysis} {self.method}: {self.status}, {len(self.circuit.buses)} buses>"
