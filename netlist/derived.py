"""From values as written to those that stamps take: per length to total, and a nameplate to its pi model.

A table holds the latter. The writer asks for the same steps, in order to undo them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.arrays import Floats, Mask
from ecsim.models.card import Bases, Derived, given
from ecsim.netlist.table import Spread, Table


@dataclass(frozen=True)
class Scaling:
    """A value as written, times `factor`, plus `offset` where a nameplate gives one and it is not NaN."""

    factor: Floats
    offset: Floats

    def __call__(self, written: Floats | float) -> Floats:
        return written * self.factor + np.nan_to_num(self.offset)


def per_length(table: Table, key: str) -> Mask:
    if f"{key}.unit" not in table.notes:
        return np.zeros(len(table), bool)
    return np.array(["/" in unit for unit in table.notes[f"{key}.unit"].tolist()], bool)


def _lengths(table: Table) -> dict[str, Floats]:
    rows = {key: per_length(table, key) for key in table.values if "len" in table.values}
    return {key: np.where(chosen, table.values["len"], 1.0) for key, chosen in rows.items() if chosen.any()}


def scalings(table: Table, bases: Bases) -> Mapping[str, Scaling]:
    """For each key that is not taken as written. The table's attributes must be totals."""
    lengths, attributes = _lengths(table), [param.key for param in table.card.attributes]
    columns = {**table.values, **table.flags}
    with np.errstate(all="ignore"):  # the card's checks report what cannot be worked out
        derived = table.card.derive(columns, bases) if np.any(given(columns, *attributes)) else {}
    ones, found = np.ones(len(table)), {}
    for key in lengths.keys() | derived.keys():
        step = derived.get(key, Derived())
        found[key] = Scaling(lengths.get(key, ones) * step.factor, ones * step.offset)
    return found


def worked_out(table: Table, bases: Bases) -> Table:
    """A table of values as written, as the stamps take it."""
    totals = {key: table.values[key] * km for key, km in _lengths(table).items()}
    values, spreads = dict(table.values), dict(table.spreads)
    for key, scaling in scalings(replace(table, values=values | totals), bases).items():
        values[key] = scaling(values[key])
        if spread := spreads.get(key):
            spreads[key] = Spread(
                spread.sd * scaling.factor, spread.relative, scaling(spread.low), scaling(spread.high)
            )
    return replace(table, values=values, spreads=spreads)
