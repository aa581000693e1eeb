"""The records of one kind, from a RAW or a RAWX file, as columns of text."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecsim.formats.psse.layout import SECTIONS
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.origins import PSSE, Origins, origins

_LARGEST = 1e30
_IDENTIFIERS = ("loadid", "machid", "shntid", "imid", "ckt")
_BRANCHES = ("acline", "sysswd", "transformer")


@dataclass(frozen=True, eq=False)
class Records:
    """A cell is blank where its field takes the default. `locate(row)` is where a record was written."""

    kind: str
    columns: Mapping[str, Sequence[str]]
    count: int
    locate: Callable[[int], Position]

    def __len__(self) -> int:
        return self.count

    @property
    def title(self) -> str:
        if self.kind.startswith(("ntermdc", "sub")):
            return SECTIONS["sub" if self.kind.startswith("sub") else "ntermdc"][0]
        return SECTIONS[self.kind][0] if self.kind in SECTIONS else "case"

    def texts(self, key: str) -> list[str]:
        return [cell.strip("'\"").strip() for cell in self.columns.get(key, [""] * self.count)]

    @cached_property
    def names(self) -> Sequence[str]:
        """As PSS/E's users know them: by name or number, or by their buses and an identifier."""
        if self.kind in ("bus", "swshunt"):
            return self.texts("ibus")
        if not (identifier := next((key for key in _IDENTIFIERS if key in self.columns), "")):
            return self.texts("isub" if self.kind.startswith("sub") else next(iter(self.columns), ""))
        buses = zip(*(self.texts(key) for key in ("ibus", "jbus", "kbus")))
        return [
            "-".join(bus.lstrip("-") for bus in ends if bus not in ("", "0")) + f" '{label}'"
            for ends, label in zip(buses, self.texts(identifier))
        ]

    def origins(self, side: str = "") -> Origins:
        """A record's identifier is that at its buses, such as a branch's circuit, or else its first field."""
        key = next((key for key in _IDENTIFIERS if key in self.columns), next(iter(self.columns), ""))
        own = {"identifier": self.texts("ckt" if self.kind in _BRANCHES else key), "name": self.texts("name")}
        return origins(self.count, format=PSSE, table=self.kind, side=side, row=np.arange(self.count), **own)

    def number(self, key: str, default: Floats | float | None = 0.0, needed: Mask = True) -> Floats:
        """With no `default`, the `needed` records must have the field."""
        cells = self.columns.get(key)
        values, blank = np.full(self.count, np.nan), np.ones(self.count, bool)
        if cells is not None:
            values, blank = numbers(cells), np.array([not cell for cell in cells], bool)
            if (bad := ~blank & ~(np.abs(values) < _LARGEST)).any():
                first = cells[int(np.argmax(bad))]
                self.refuse(np.array(cells, object) == first, f"has {key.upper()}={first[:40]}, which is not a number")
        if default is None:
            self.refuse(blank & needed, f"needs {key.upper()}")
        return np.where(blank, default if default is not None else 0.0, values)

    def limit(self, key: str, default: float) -> Floats:
        """PowSyBl writes the largest float where there is none."""
        cells = self.columns.get(key, [""] * self.count)
        endless = np.abs(numbers(cells)) >= _LARGEST
        finite = replace(self, columns={**self.columns, key: np.where(endless, "", cells).tolist()})
        return np.where(endless, np.sign(numbers(cells)) * np.inf, finite.number(key, default))

    def positive(self, key: str, default: Floats | float | None, needed: Mask = True) -> Floats:
        values = self.number(key, default, needed)
        self.refuse(~(values > 0) & needed, f"needs {key.upper()} to be above 0")
        return values

    def code(self, key: str, default: int, allowed: Sequence[int]) -> Ints:
        values = self.number(key, default)
        self.refuse(~np.isin(values, allowed), f"needs {key.upper()} to be one of {', '.join(map(str, allowed))}")
        return values.astype(int)

    def in_service(self) -> Mask:
        return self.code("stat", 1, (0, 1)) == 1

    def rows_in(self, other: Records, **keys: str) -> Ints:
        """For each record, the one of `other` that it refers to. `keys` gives our field for each of the other's."""
        index = {key: row for row, key in enumerate(zip(*map(other.texts, keys)))}
        rows = np.array([index.get(key, -1) for key in zip(*map(self.texts, keys.values()))], int)
        self.refuse(rows < 0, f"has a record whose {[*keys.values()][-1].upper()} is not defined")
        return rows

    def refuse(self, rows: Mask, message: str, hint: str = "") -> None:
        if found := np.flatnonzero(rows)[:20].tolist():
            names = [""] * self.count if self.title == "case" else self.names
            subjects = [f"{self.title} {names[k][:60]}".rstrip() for k in found]
            raise InputError([Diagnostic(f"{who} {message}", self.locate(k), hint) for who, k in zip(subjects, found)])


def numbers(cells: Sequence[str]) -> Floats:
    """NaN for whatever is not a number. Fortran may write an exponent with D."""
    with suppress(ValueError):
        return np.fromiter(map(float, cells), float, len(cells))
    known = {}
    for cell in set(cells):
        with suppress(ValueError):
            known[cell] = float(cell.upper().replace("D", "E"))
    return np.array([known.get(cell, math.nan) for cell in cells])
