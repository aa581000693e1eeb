"""All the cards of one type, as columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask, Texts
from ecsim.models.card import CORRECTIONS, Card, Columns, Dimension, Fault, Param
from ecsim.netlist.origins import Origins, origins

GROUND = -1
INJECTION = -1
SOLVED_Q = "q.solved"  # the note with the reactive output of a generator, in a solved case
_BASED = (Dimension.VOLTAGE, Dimension.CURRENT, Dimension.IMPEDANCE, Dimension.CONDUCTANCE, Dimension.SUSCEPTANCE)
_BY_ROW = ("branch", "order", "source", "line")


@dataclass(frozen=True, eq=False)
class Spread:
    """The uncertainty written on a column: `+-sd`, `+-relative%` or `[low,high]`. NaN where the form is not used."""

    sd: Floats
    relative: Floats
    low: Floats
    high: Floats

    @classmethod
    def blank(cls, n: int, **columns: Floats) -> Spread:
        return cls(**{key: np.full(n, np.nan) for key in ("sd", "relative", "low", "high")} | columns)

    @property
    def given(self) -> Mask:
        return ~(np.isnan(self.sd) & np.isnan(self.relative) & np.isnan(self.low))

    def deviation(self, values: Floats) -> Floats:
        parts = self.sd, self.relative * np.abs(values), (self.high - self.low) / 6
        return np.nansum(parts, axis=0)


@dataclass(frozen=True, eq=False)
class Table:
    """`nodes` index the circuit's buses, a meter's `branch` its branches, and `source` its files.

    `order` ranks the rows among the cards of all tables. `line` is 0 for a card that came from no netlist.
    `notes` has only those columns that some row uses: `KEY.unit`, the unit in which a value was given, and for a
    reading `KEY.tag`, `KEY.scale` and its corrections; under its own key, the text of a word.
    A reading with a unit and no value is awaited from a series. `label` is a card's
    name in another program, written as a comment and, on a branch, read back from it. Converted cards have `origins`.
    """

    card: Card
    names: list[str]
    nodes: Ints
    values: Mapping[str, Floats]
    spreads: Mapping[str, Spread]
    flags: Mapping[str, Mask]
    branch: Ints
    order: Ints
    source: Ints
    line: Ints
    notes: Mapping[str, Texts] = field(default_factory=dict)
    origins: Origins | None = None

    @classmethod
    def build(cls, card: Card, names: list[str], nodes: Ints, order: Ints, values: Columns, **rest: Any) -> Table:
        """A table with defaults filled in wherever a column or a value is missing."""
        n = len(names)
        filled = {}
        for param in card.numbers.values():
            column = np.asarray(values.get(param.key, np.full(n, np.nan)), float)
            blank = np.isnan(column)
            filled[param.key] = np.where(blank, param.default, column)
            if param.measure and blank.all():  # as most of a meter's columns are; one such takes no memory
                filled[param.key] = np.broadcast_to(param.default, n)
        flags = {flag: np.zeros(n, bool) for flag in card.flags} | rest.pop("flags", {})
        absent: dict[str, Any] = {
            "spreads": {},
            "branch": np.full(n, INJECTION),
            "source": np.zeros(n, int),
            "line": np.zeros(n, int),
        }
        nodes = np.asarray(nodes, int).reshape(n, len(card.nodes))
        return cls(card, names, nodes, filled, flags=flags, order=order, **absent | rest)

    def __len__(self) -> int:
        return len(self.names)

    def note(self, key: str) -> Texts:
        return self.notes[key] if key in self.notes else np.full(len(self), blank_note(key), object)

    @property
    def origin(self) -> Origins:
        """Blank for a card that was not converted."""
        return origins(len(self)) if self.origins is None else self.origins

    def has(self, key: str) -> Mask:
        """The rows with this value, or with the promise of it."""
        present = ~np.isnan(self.values[key])
        return present | (self.notes[f"{key}.unit"] != "") if f"{key}.unit" in self.notes else present

    def take(self, rows: Ints) -> Table:
        return Table(
            self.card,
            [self.names[row] for row in rows.tolist()],
            self.nodes[rows],
            {key: column[rows] for key, column in self.values.items()},
            {key: Spread(*(part[rows] for part in vars(spread).values())) for key, spread in self.spreads.items()},
            {key: column[rows] for key, column in self.flags.items()},
            **{name: getattr(self, name)[rows] for name in _BY_ROW},
            notes={key: column[rows] for key, column in self.notes.items()},
            origins=None if self.origins is None else self.origins[rows],
        )

    def updated(self, values: Columns) -> Table:
        """With these columns, but for their NaNs."""
        changed = {key: np.where(np.isnan(column), self.values[key], column) for key, column in values.items()}
        return replace(self, values={**self.values, **changed})

    def with_rows(self, rows: Ints, new: Table) -> Table:
        """With the values of `new` in these rows, which keep their names and places. Other columns are shared."""

        def column(old: Any, part: Any) -> Any:
            if np.array_equal(old[rows], part, equal_nan=old.dtype == float):
                return old
            changed = old.copy()
            changed[rows] = part
            return changed

        def spread(key: str) -> Spread:
            parts = (vars(table.spreads.get(key) or Spread.blank(len(table))).values() for table in (self, new))
            return Spread(*map(column, *parts))

        return replace(
            self,
            values={key: column(old, new.values[key]) for key, old in self.values.items()},
            spreads={key: spread(key) for key in self.values if key in self.spreads or key in new.spreads},
            flags={key: column(old, new.flags[key]) for key, old in self.flags.items()},
            branch=column(self.branch, new.branch),
            notes={key: column(self.note(key), new.note(key)) for key in {**self.notes, **new.notes}},
        )

    @staticmethod
    def joined(tables: Sequence[Table]) -> Table:
        """The rows of several tables of one card, one after another."""

        def column(name: str) -> Any:
            return np.concatenate([getattr(table, name) for table in tables])

        def spread(key: str) -> Spread:
            parts = (vars(table.spreads.get(key) or Spread.blank(len(table))).values() for table in tables)
            return Spread(*map(np.concatenate, zip(*parts)))

        first = tables[0]
        return Table(
            first.card,
            [name for table in tables for name in table.names],
            column("nodes"),
            {key: np.concatenate([table.values[key] for table in tables]) for key in first.values},
            {key: spread(key) for key in first.values if any(key in table.spreads for table in tables)},
            {key: np.concatenate([table.flags[key] for table in tables]) for key in first.flags},
            **{name: column(name) for name in _BY_ROW},
            notes={
                key: np.concatenate([table.note(key) for table in tables])
                for key in sorted({key for table in tables for key in table.notes})
            },
            origins=None if all(table.origins is None for table in tables) else column("origin"),
        )


def voltage_base(card: Card, param: Param, kv: Floats) -> Floats:
    """From the bases at each card's nodes, the one for this key. NaN for a line between two voltage levels."""
    if param.end is not None:
        return kv[:, param.end]
    if "tap" in card.by_key or kv.shape[1] == 1:
        return kv[:, -1]
    return np.where(np.fmin(*kv.T) == np.fmax(*kv.T), np.fmax(*kv.T), np.nan)


def leg_factors(card: Card, param: Param, words: Mapping[str, Texts], units: Texts) -> Floats | float:
    """A key's voltage base over its bus's, which differ in three phases. Volts marked `ln` need no such help."""
    if not card.base_factor or param.dimension not in _BASED:
        return 1.0
    blank = np.full(len(units), "", object)
    factors = card.base_factor(param, defaultdict(lambda: blank, words))
    return np.where(["vln" in unit.lower() for unit in units], 1.0, factors)


def blank_note(key: str) -> Any:
    return {"scale": 1.0, "solved": np.nan, **CORRECTIONS}.get(key.partition(".")[2], "")


def faults(card: Card, values: Columns, notes: Mapping[str, Texts]) -> Iterator[Fault]:
    """The card's own rules, to which an awaited reading counts as given. `values` holds the flags too."""
    awaited = {
        key: np.where(np.isnan(values[key]) & (notes[f"{key}.unit"] != ""), 1.0, values[key])
        for key, param in card.by_key.items()
        if param.measure and f"{key}.unit" in notes
    }
    yield from card.check({**values, **awaited})


def out_of_limits(card: Card, values: Columns) -> Iterator[Fault]:
    for param in (param for key, param in card.numbers.items() if key in values):
        hint = "a percentage needs its % sign" if param.dimension is Dimension.FRACTION else ""
        yield Fault(~param.admits(values[param.key]), param.key, f"needs {param.key} to be {param.limits}", hint)
