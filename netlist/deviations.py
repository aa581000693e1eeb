"""Gives readings other deviations than their cards state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.table import Spread


def with_deviations(circuit: Circuit, sd: Floats) -> Circuit:
    """`sd` has one for each reading, in per unit or degrees. NaN leaves it as stated."""
    readings, tables = circuit.readings, dict(circuit.tables)
    for number, table in enumerate(readings.tables):
        spreads = dict(table.spreads)
        for code, key in enumerate(QUANTITIES):
            if (chosen := (readings.table == number) & (readings.quantity == code) & ~np.isnan(sd)).any():
                own = np.full(len(table), np.nan)
                own[readings.row[chosen]] = sd[chosen]
                stated = vars(spreads.get(key) or Spread.blank(len(table)))
                kept = {part: np.where(np.isnan(own), column, np.nan) for part, column in stated.items()}
                spreads[key] = Spread(**kept | {"sd": np.fmin(kept["sd"], own)})
        tables[table.card.letter] = replace(table, spreads=spreads)
    return replace(circuit, tables=tables)
