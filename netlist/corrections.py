"""Meters' known errors, which are taken out of every value before an estimate uses it.

A meter reads the true value turned by its `angle`, times its `gain`, plus its `offset`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.arrays import Floats, Ints
from ecsim.models.card import CORRECTIONS
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import Readings
from ecsim.netlist.table import Spread

_PAIRS = (("p", "q"), ("g", "b"), ("vr", "vi"), ("ir", "ii"))  # the real and the imaginary part of one number
_SLIGHT = 0.5  # degrees: up to this angle, one part is used though the other is missing
_GAIN_DIGITS, _DIGITS = 6, 4


def partners(circuit: Circuit) -> Ints:
    """The other part of each reading's complex number: on its own card, or else at the same place; or -1."""
    readings, found = circuit.readings, np.full(len(circuit.readings), -1)
    words = np.unique(np.array([readings.legs, readings.devices], str), return_inverse=True)[1].reshape(2, -1)
    places = np.unique(np.vstack([readings.bus, readings.branch, words]), axis=1, return_inverse=True)[1].ravel()
    for place in (readings.order, places):
        for keys in _PAIRS:
            first, second = (np.flatnonzero(readings.of(key) & (found < 0)) for key in keys)
            _, of_first, of_second = np.intersect1d(place[first], place[second], return_indices=True)
            found[first[of_first]], found[second[of_second]] = second[of_second], first[of_first]
    return found


def turn_signs(readings: Readings) -> Floats:
    """What a small turn adds to each part of a complex number, in radians times its partner."""
    return 1.0 * readings.of(*(second for _, second in _PAIRS)) - readings.of(*(first for first, _ in _PAIRS))


@dataclass(frozen=True, eq=False)
class Corrections:
    """By reading. Offsets are per unit, and angles in degrees."""

    readings: Readings
    partner: Ints
    gain: Floats
    offset: Floats
    angle: Floats

    @classmethod
    def of(cls, circuit: Circuit, hours: Floats | float = 1.0) -> Corrections:
        """`hours` is the interval of each energy."""
        readings = circuit.readings
        gain, offset, angle = (readings.notes(kind).astype(float) for kind in CORRECTIONS)
        return cls(readings, partners(circuit), gain, offset / _offset_units(circuit, hours), angle)

    def corrected(self, values: Floats) -> Floats:
        """The true values, if the meters read these."""
        return self.turned((values - self.offset) / self.gain, -self.angle).clip(*self.readings.limits)

    def distorted(self, values: Floats) -> Floats:
        """What the meters read of these true values."""
        return self.turned(values, self.angle) * self.gain + self.offset

    def turned(self, values: Floats, degrees: Floats) -> Floats:
        """With each reading's phasor or power turned so far."""
        readings, angle = self.readings, np.radians(degrees)
        sign, other = turn_signs(readings), np.append(values, np.nan)[self.partner]
        other = np.where(np.isnan(other) & (np.abs(degrees) <= _SLIGHT), 0.0, other)
        found = np.where(sign * angle != 0, values * np.cos(angle) + sign * other * np.sin(angle), values)
        found[readings.angles] += degrees[readings.angles]
        factors = readings.power_factors[degrees[readings.power_factors] != 0]
        found[factors] = np.cos(np.where(readings.lead[factors], -1, 1) * np.arccos(values[factors]) + angle[factors])
        return found

    def written_on(self, circuit: Circuit, hours: Floats | float = 1.0) -> Circuit:
        """A circuit with the same readings, and these on its cards."""
        offsets = self.offset * _offset_units(circuit, hours)
        columns = {
            "gain": _short(self.gain, _GAIN_DIGITS),
            "offset": _short(offsets),
            "angle": self.angle.round(_DIGITS),
        }
        readings, tables = circuit.readings, dict(without_corrections(circuit).tables)
        for kind, column in columns.items():
            for letter, key, mine in _by_key(readings, np.flatnonzero(column != CORRECTIONS[kind])):
                note = tables[letter].note(f"{key}.{kind}")
                note[readings.row[mine]] = column[mine]
                tables[letter] = replace(tables[letter], notes={**tables[letter].notes, f"{key}.{kind}": note})
        return replace(circuit, tables=tables)


def _offset_units(circuit: Circuit, hours: Floats | float) -> Floats:
    return circuit.reading_factors * np.where(circuit.readings.energies, hours, 1.0)


def has_corrections(circuit: Circuit) -> bool:
    return any(key.partition(".")[2] in CORRECTIONS for table in circuit.readings.tables for key in table.notes)


def without_corrections(circuit: Circuit) -> Circuit:
    if not has_corrections(circuit):
        return circuit
    tables = dict(circuit.tables)
    for letter in (table.card.letter for table in circuit.readings.tables):
        notes = {key: note for key, note in tables[letter].notes.items() if key.partition(".")[2] not in CORRECTIONS}
        tables[letter] = replace(tables[letter], notes=notes)
    return replace(circuit, tables=tables)


def with_noise(circuit: Circuit, factors: Floats) -> Circuit:
    """With each reading's deviation times its factor. Bounds that change become a deviation."""
    readings, tables = circuit.readings, dict(circuit.tables)
    for letter, key, mine in _by_key(readings, np.flatnonzero(factors != 1)):
        table, rows, relative = tables[letter], readings.row[mine], readings.relative[mine] > 0
        units = circuit.reading_factors[mine]
        spread = Spread(*(part.copy() for part in vars(table.spreads.get(key) or Spread.blank(len(table))).values()))
        spread.relative[rows] = np.where(relative, _short(factors[mine] * readings.relative[mine]), np.nan)
        spread.sd[rows] = np.where(relative, np.nan, _short(factors[mine] * readings.sd[mine] * units) / units)
        spread.low[rows] = spread.high[rows] = np.nan
        tables[letter] = replace(table, spreads={**table.spreads, key: spread})
    return replace(circuit, tables=tables)


def _by_key(readings: Readings, chosen: Ints) -> list[tuple[str, str, Ints]]:
    """These readings by the letter of their card and their key."""
    found = [
        (table.card.letter, key, chosen[(readings.table[chosen] == number) & readings.of(key)[chosen]])
        for number, table in enumerate(readings.tables)
        for key in table.card.by_key
    ]
    return [each for each in found if len(each[2])]


def _short(values: Floats, digits: int = _DIGITS) -> Floats:
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])
