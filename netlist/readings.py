"""The readings of all meters as one set of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecsim.models import CARDS
from ecsim.models.arrays import Floats, Ints, Mask, Texts
from ecsim.models.card import Dimension, MeterCard, Param
from ecsim.netlist.syntax.units import is_energy, plain_unit
from ecsim.netlist.table import Spread, Table, blank_note

QUANTITIES: dict[str, Param] = {
    param.key: param for card in CARDS.values() if isinstance(card, MeterCard) for param in card.params
}
VOLTAGE_KEYS = ("vr", "vi", "vm", "va")
_KEYS = list(QUANTITIES)
_FIELDS: dict[str, Any] = {
    "order": int,
    "table": np.int16,
    "row": np.int32,
    "quantity": int,
    "bus": int,
    "branch": int,
    "values": float,
}
_FIELDS |= {"sd": float, "relative": float, "half_width": float, "lead": bool}


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry per reading. Values are per unit, angles in degrees.

    A reading's deviation is `sd + relative·|value|`. `half_width` is that of bounds written as an interval, else
    NaN. Readings of one card share `order`; `branch` is -1 on a meter of the bus's injection. A value is
    NaN where it is awaited from a series, and `sd` is infinite for a reading that is not to be used.
    """

    tables: Sequence[Table]
    order: Ints
    table: Ints
    row: Ints
    quantity: Ints
    bus: Ints
    branch: Ints
    values: Floats
    sd: Floats
    relative: Floats
    half_width: Floats
    lead: Mask

    @classmethod
    def gather(cls, meters: Sequence[tuple[Table, Mask]]) -> Readings:
        parts = [
            _column(number, table, param, live)
            for number, (table, live) in enumerate(meters)
            for param in table.card.params
        ]
        columns: dict[str, Any] = {
            key: np.concatenate([np.zeros(0, kind), *(part[key] for part in parts)], dtype=kind)
            for key, kind in _FIELDS.items()
        }
        by_order = np.argsort(columns["order"], kind="stable")
        columns = {key: column[by_order] for key, column in columns.items()}
        columns["values"].flags.writeable = False  # the tables would not follow an edit
        return cls([table for table, _ in meters], **columns)

    def __len__(self) -> int:
        return len(self.values)

    def of(self, *keys: str) -> Mask:
        """The readings of these quantities."""
        return np.array([key in keys for key in _KEYS]).take(self.quantity)

    @cached_property
    def angles(self) -> Ints:
        return np.flatnonzero(
            self.of(*(key for key, param in QUANTITIES.items() if param.dimension is Dimension.ANGLE))
        )

    @cached_property
    def power_factors(self) -> Ints:
        return np.flatnonzero(self.of("pf"))

    def deviations(self, values: Floats) -> Floats:
        return self.sd + self.relative * np.abs(values)

    def admits(self, values: Floats) -> Mask:
        """Which values their quantity can take. NaN, a missing reading, is admitted."""
        low, high = self.limits
        return ~((values < low) | (values > high))

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest value that each can take."""
        params, largest = QUANTITIES.values(), 1e100  # a square of anything larger overflows in the solvers
        low = np.array([np.finfo(float).tiny if param.positive else max(param.low, -largest) for param in params])
        return low[self.quantity], np.array([min(param.high, largest) for param in params])[self.quantity]

    @cached_property
    def exact(self) -> Mask:
        return (self.sd == 0) & (self.relative == 0) & np.isnan(self.half_width)

    @cached_property
    def elements(self) -> list[str]:
        return [self.tables[table].names[row] for table, row in zip(self.table.tolist(), self.row.tolist())]

    @cached_property
    def quantities(self) -> list[str]:
        return [_KEYS[code] for code in self.quantity.tolist()]

    @cached_property
    def names(self) -> list[str]:
        return [f"{element}.{quantity}" for element, quantity in zip(self.elements, self.quantities)]

    @cached_property
    def units(self) -> list[str]:
        """The unit in which each was given: `pu` or `deg` where none was written, and nothing for a power factor."""
        plain = np.array([plain_unit(param.dimension) for param in QUANTITIES.values()], object)[self.quantity]
        written = self.notes("unit")
        return np.where((written == "") | ((written == "pu") & (plain == "")), plain, written).tolist()

    @cached_property
    def tags(self) -> list[str]:
        """Each one's name in a series, or nothing."""
        return self.notes("tag").tolist()

    @cached_property
    def scales(self) -> Floats:
        """The factor on each one's raw values in a series."""
        return self.notes("scale").astype(float)

    @cached_property
    def legs(self) -> list[str]:
        """The phase or the pair of wires that each is taken on, or nothing."""
        found = np.full(len(self), "", object)
        for number, table in enumerate(self.tables):
            own = self.table == number
            found[own] = (table.note("ph") + table.note("across"))[self.row[own]]
        return found.tolist()

    @cached_property
    def has_devices(self) -> bool:
        return any("device" in table.notes for table in self.tables)

    @cached_property
    def devices(self) -> list[str]:
        """The load or generator that each one reads alone, or nothing."""
        found = np.full(len(self), "", object)
        for number, table in enumerate(self.tables):
            found[self.table == number] = table.note("device")[self.row[self.table == number]]
        return found.tolist()

    @cached_property
    def energies(self) -> Mask:
        """The powers that are given as energies. Their values stand as if the interval were an hour."""
        written = {unit for table in self.tables for key in "pq" for unit in table.notes.get(f"{key}.unit", ())}
        units = [unit for unit in written if is_energy(unit)]
        return np.isin(self.notes("unit"), units) if units else np.zeros(len(self), bool)

    @cached_property
    def registers(self) -> Mask:
        """The energies that a series gives as the states of a counter."""
        return self.notes("register") != ""

    @cached_property
    def exports(self) -> list[str]:
        """The tag of the energy that flows the other way, and is taken off each one, or nothing."""
        return self.notes("export").tolist()

    def notes(self, kind: str) -> Texts:
        """What `KEY.kind=` says of each."""
        found = np.full(len(self), blank_note(f".{kind}"), object)
        for number, table in enumerate(self.tables):
            for key in table.card.by_key:
                if f"{key}.{kind}" in table.notes:
                    chosen = (self.table == number) & self.of(key)
                    found[chosen] = table.notes[f"{key}.{kind}"][self.row[chosen]]
        return found


def _column(number: int, table: Table, param: Param, live: Mask) -> dict[str, Any]:
    rows = np.flatnonzero(live & table.has(param.key))
    spread = table.spreads.get(param.key) or Spread.blank(len(table))
    given = spread.given[rows]
    half_width = (spread.high[rows] - spread.low[rows]) / 2
    return {
        "order": table.order[rows],
        "table": np.full(len(rows), number),
        "row": rows,
        "quantity": np.full(len(rows), _KEYS.index(param.key)),
        "bus": table.nodes[rows, 0],
        "branch": table.branch[rows],
        "values": table.values[param.key][rows],
        "sd": np.where(given, np.nansum([spread.sd[rows], half_width / 3], axis=0), param.sd),
        "relative": np.where(given, np.nan_to_num(spread.relative[rows]), param.relative),
        "half_width": half_width,
        "lead": table.flags["lead"][rows] if param.key == "pf" else np.zeros(len(rows), bool),
    }
