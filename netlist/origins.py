"""Where a converted card came from, in the terms of its own program."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

Origins = Any  # an array of ORIGIN, with an entry for each card
ORIGIN = np.dtype([(key, object) for key in ("format", "table", "identifier", "side", "name")] + [("row", int)])
MATPOWER, PSSE, PANDAPOWER, OPENDSS, PGM, POWSYBL = "MATPOWER", "PSS/E", "pandapower", "OpenDSS", "pgm", "PowSyBl"

_OF_PSSE = re.compile(r"circuit ([^,]+)(?:, (.+))?", re.DOTALL)
_OF_PANDAPOWER = re.compile(r"(\w+) (\d+)(?: ([hml]v))?(?:: (.+))?", re.DOTALL)
_OF_OPENDSS = re.compile(r"(line|transformer|reactor|capacitor|fault)\.(.+)", re.DOTALL)


class Origin(NamedTuple):
    """The record `identifier` in a `table` of a `format`. `side` tells apart the cards that one record became, such as
    its windings. `name` is what the user calls it, and `row` its place in the table, or -1 if that is not known."""

    format: str = ""
    table: str = ""
    identifier: int | str = ""
    side: str = ""
    name: str = ""
    row: int = -1

    @property
    def label(self) -> str:
        """As the comment on a card, which is all that a netlist keeps of it."""
        if self.format == PSSE:
            return f"circuit {self.identifier or 1}, {self.name}".rstrip(", ")
        if self.format == PANDAPOWER:
            return f"{self.table} {self.identifier} {self.side}".rstrip() + (f": {self.name}" if self.name else "")
        return f"{self.table}.{self.identifier}" if self.format == OPENDSS else self.name

    @classmethod
    def of_label(cls, label: str) -> Origin:
        """What a netlist's comment tells of one."""
        if match := _OF_PSSE.fullmatch(label):
            return cls(PSSE, identifier=match[1].strip(), name=match[2] or "")
        if match := _OF_PANDAPOWER.fullmatch(label):
            return cls(PANDAPOWER, match[1], int(match[2][:18]), match[3] or "", match[4] or "")
        if match := _OF_OPENDSS.fullmatch(label):
            return cls(OPENDSS, match[1], match[2], name=match[2])
        return cls()


def origins(count: int, **fields: Any) -> Origins:
    """Each field is one value or a column."""
    found = np.empty(count, ORIGIN)
    for key, default in Origin._field_defaults.items():
        found[key] = fields.get(key, default)
    return found


def packed(listed: Iterable[Origin]) -> Origins:
    return np.array(list(map(tuple, listed)), ORIGIN)


def unpacked(column: Origins) -> list[Origin]:
    return list(map(Origin._make, column.tolist()))


def labels_of(column: Origins) -> np.ndarray:
    return np.array([origin.label for origin in unpacked(column)], object)
