"""The hypotheses that change the readings or their deviations."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import Change, with_tables
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import with_noise
from ecsim.netlist.readings import Readings
from ecsim.netlist.table import Spread


@dataclass(frozen=True)
class ReadingChange(Change):
    readings: tuple[int, ...]

    def buses(self, circuit: Circuit) -> Ints:
        return circuit.readings.bus[list(self.readings)]

    def element(self, circuit: Circuit) -> str:
        readings, first = circuit.readings, self.readings[0]
        return readings.tables[readings.table[first]].names[readings.row[first]]


@dataclass(frozen=True)
class BadMeter(ReadingChange):
    """What every error of the model is weighed against: these readings of one meter are simply wrong."""

    kind = "meter"
    prior_penalty = 0.0

    @property
    def free(self) -> int:
        return len(self.readings)

    def read(self, readings: Readings, values: Floats) -> Floats:
        values = values.copy()
        values[list(self.readings)] = np.nan
        return values


@dataclass(frozen=True)
class Rescaled(ReadingChange):
    """The readings are right when multiplied by `factor`; -1 turns their flow round. If they are more than one meter's,
    `group` says what they have in common."""

    kind = "sign"
    factor: float
    group: str = ""

    def read(self, readings: Readings, values: Floats) -> Floats:
        chosen, values = np.array(self.readings), values.copy()
        turned = np.isin(chosen, readings.angles)
        values[chosen] = np.where(turned, values[chosen] % 360 - 180, values[chosen] * self.factor)
        return values

    def mend(self, circuit: Circuit) -> Circuit:
        readings, chosen = circuit.readings, np.array(self.readings)
        tables = []
        for number, table in enumerate(readings.tables):
            values, spreads, flags, notes = map(dict, (table.values, table.spreads, table.flags, table.notes))
            for key, mine in _by_key(readings, number, chosen):
                rows, new = readings.row[mine], self.read(readings, readings.values)[mine]
                values[key] = _put(values[key], rows, new)
                if key in spreads:  # never narrowed, since it may have been stated in the right unit
                    wider = max(1.0, self.factor)
                    half = readings.half_width[mine] * wider
                    parts = spreads[key].sd[rows] * wider, spreads[key].relative[rows], new - half, new + half
                    spreads[key] = Spread(*map(_put, vars(spreads[key]).values(), [rows] * 4, parts))
                if key == "pf":
                    flags["lead"] = _put(flags["lead"], rows, ~flags["lead"][rows])
                fed = rows[np.isnan(new) | (table.note(f"{key}.tag")[rows] != "")]  # by a series
                if len(fed) and mine[0] not in readings.angles:
                    scales = table.note(f"{key}.scale")
                    notes[f"{key}.scale"] = _put(scales, fed, scales[fed] * self.factor)
            tables.append(replace(table, values=values, spreads=spreads, flags=flags, notes=notes))
        return with_tables(circuit, *tables)


@dataclass(frozen=True)
class VarianceInflation(Change):
    """Every reading's deviation is `factor` times that stated."""

    kind = "parameter"
    prior_penalty = 9.0
    factor: float

    @property
    def free(self) -> int:
        return 1

    def buses(self, circuit: Circuit) -> Ints:
        return np.zeros(0, int)

    def element(self, circuit: Circuit) -> str:
        return "deviations"

    def mend(self, circuit: Circuit) -> Circuit:
        return with_noise(circuit, np.full(len(circuit.readings), self.factor))


def _by_key(readings: Readings, table: int, chosen: Ints) -> list[tuple[str, Ints]]:
    chosen = chosen[readings.table[chosen] == table]
    found = ((key, chosen[readings.of(key)[chosen]]) for key in readings.tables[table].card.by_key)
    return [(key, mine) for key, mine in found if len(mine)]


def _put(column: np.ndarray, rows: Ints, values: np.ndarray) -> np.ndarray:
    column = column.copy()
    column[rows] = values
    return column
