"""What a calibration estimates, and the circuit that has those values.

An offset is per unit and an angle in radians. Every other unknown is the logarithm of a factor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.estimation.weights import FLOW_KEYS
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections, turn_signs
from ecsim.netlist.factors import with_factors
from ecsim.netlist.graph import components
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.table import Spread

_LEAST_CHARGING = 1e-6  # b·|z|, below which a line has no charging to speak of


@dataclass(frozen=True)
class Kind:
    """Unknowns with one prior. Their errors have a `usual` deviation, until the data shows another, but a few stand out
    with about the deviation `faulty`. `finding` is what such a one is called."""

    name: str
    finding: str
    usual: float
    faulty: float


# The usual errors follow from meter classes, and from what temperature and wrong lengths do to impedances.
# An offset's are in deviations of its reading. A flow has its meter's gain, which is mostly that of the current
# transformer, and one of its own.
_OF_METERS = (
    Kind("voltage gain", "gain", 0.003, 0.02),
    Kind("flow gain", "gain", 0.006, 0.02),
    Kind("reading gain", "gain", 0.001, 0.02),
    Kind("angle", "angle", np.radians(0.3), np.radians(1.5)),
    Kind("offset", "offset", 0.1, 3.0),
)
_OF_CARDS = {
    "r": Kind("r", "impedance", 0.08, 0.4),
    "x": Kind("x", "impedance", 0.03, 0.2),
    "b": Kind("b", "impedance", 0.05, 0.4),
    "tap": Kind("tap", "tap", 0.001, 0.025),
    "shunt": Kind("shunt", "impedance", 0.02, 0.3),
}
_KEYS = {"L": ("r", "x", "b"), "T": ("r", "x", "b", "tap"), "Y": ("g", "b")}


class Unknowns:
    """Each has a place in `kinds`, and a `unit` in which that kind's deviations count. `stated` is the deviation that
    its card gives it, or NaN.

    `gains`, `angles` and `offsets` have a row for each reading and a column for each unknown. `of_cards` has, by letter
    and key, the unknown of each row of that table, or -1. The lines of one Kron-reduced stretch share theirs.
    """

    def __init__(self, circuit: Circuit, fitter: Fitter, varies: Mask, sd: Floats) -> None:
        """`fitter` is that of the circuit `as_exact`. Only the readings that `varies` marks get unknowns."""
        self.stated_circuit, self.circuit = circuit, as_exact(circuit)
        self.start = Corrections.of(circuit)
        self.kinds: list[Kind] = []
        self.kind, self.unit, self.stated = np.zeros(0, int), np.zeros(0), np.zeros(0)
        self.of_cards: dict[tuple[str, str], Ints] = {}
        self.stretch = _stretches(fitter)
        for letter, keys in _KEYS.items():
            for key in keys if len(circuit.tables[letter]) else ():
                self.of_cards[letter, key] = self._add_cards(letter, key, fitter)
        self.gains, self.angles, self.offsets = self._add_meters(varies, sd)
        self.is_offset: Mask = self.offsets.sum(axis=0) > 0

    def __len__(self) -> int:
        return len(self.kind)

    def _add(self, kind: Kind, labels: Ints, unit: Floats | float = 1.0, stated: Floats | float = np.nan) -> Ints:
        """An unknown for each label but -1. Gives the unknown of each entry."""
        chosen, found = np.flatnonzero(labels >= 0), np.full(len(labels), -1)
        _, first, which = np.unique(labels[chosen], return_index=True, return_inverse=True)
        found[chosen] = len(self) + which
        if len(first) and kind not in self.kinds:
            self.kinds.append(kind)
        self.kind = np.append(self.kind, np.full(len(first), self.kinds.index(kind) if len(first) else 0))
        self.unit = np.append(self.unit, np.broadcast_to(unit, len(labels))[chosen[first]])
        self.stated = np.append(self.stated, np.broadcast_to(stated, len(labels))[chosen[first]])
        return found

    def _add_cards(self, letter: str, key: str, fitter: Fitter) -> Ints:
        circuit, table = self.stated_circuit, self.stated_circuit.tables[letter]
        values, spread = table.values, table.spreads.get(key) or Spread.blank(len(table))
        with np.errstate(all="ignore"):
            stated = np.where(spread.given, spread.deviation(values[key]) / np.abs(values[key]), np.nan)
        size = _size(circuit, letter, key)
        chosen, labels = (size > 0) & (stated != 0), np.arange(len(table))
        if letter == "Y":
            chosen &= circuit.live(table)
            return self._add(_OF_CARDS["shunt"], np.where(chosen, labels, -1), stated=stated)
        branches, network = circuit.branches.rows[letter], fitter.network
        if key == "b":
            impedance = np.hypot(_size(circuit, letter, "r"), _size(circuit, letter, "x"))
            chosen &= (size * impedance > _LEAST_CHARGING) & np.isnan(values.get("uk", np.nan))
        if key != "tap" and (phasing := network.circuit.phasing):  # these are too short to show
            chosen &= ~np.isin(branches, phasing.element[network.explicit])
        return self._add(_OF_CARDS[key], np.where(chosen, self.stretch[branches], -1), stated=stated)

    def _add_meters(self, varies: Mask, sd: Floats) -> tuple[Sparse, Sparse, Sparse]:
        readings, partner = self.circuit.readings, self.start.partner
        own, voltage, flow = np.arange(len(readings)), readings.of(*VOLTAGE_KEYS), readings.of(*FLOW_KEYS)
        _, first, which = np.unique(2 * readings.order + voltage, return_index=True, return_inverse=True)
        meter = components(len(own), np.column_stack([np.tile(own, 2), np.append(first[which], partner)]))
        turns = readings.of("va", "ia", "phi", "pf") | ((turn_signs(readings) != 0) & (partner >= 0))
        several = np.bincount(meter, flow)[meter] > 1
        gains, angles, offsets = [], [], []
        for number, table in enumerate(readings.tables):
            mine, is_rtu = varies & (readings.table == number), table.card.letter == "R"
            kinds = [replace(kind, name=f"{'RTU' if is_rtu else 'PMU'} {kind.name}") for kind in _OF_METERS]
            gains.append(self._add(kinds[0], np.where(mine & voltage & ~readings.of("va"), meter, -1)))
            gains.append(self._add(kinds[1], np.where(mine & flow, meter, -1)))
            gains.append(self._add(kinds[2], np.where(mine & flow & several & is_rtu, own, -1)))
            angles.append(self._add(kinds[3], np.where(mine & turns, meter, -1)))
            offsets.append(self._add(kinds[4], np.where(mine & flow & is_rtu, own, -1), unit=sd))
        return self._matrix(gains), self._matrix(angles), self._matrix(offsets)

    def _matrix(self, parts: list[Ints]) -> Sparse:
        places = np.array(parts)
        index = np.nonzero(places >= 0)[1], places[places >= 0]
        return sparse.csr_array((np.ones(len(index[0])), index), (places.shape[1], len(self)))

    def corrections(self, values: Floats) -> Corrections:
        return replace(
            self.start,
            gain=self.start.gain * np.exp(self.gains @ values),
            offset=self.start.offset + self.offsets @ values,
            angle=self.start.angle + np.degrees(self.angles @ values),
        )

    def grid(self, values: Floats, circuit: Circuit | None = None) -> Circuit:
        """With these values on its branches and shunts. `circuit` is another with the same cards."""
        circuit, factors = circuit or self.circuit, np.exp(np.append(values, 0.0))
        for letter in {letter for letter, _ in self.of_cards}:
            own = {key: factors[places] for (other, key), places in self.of_cards.items() if other == letter}
            circuit = with_factors(circuit, letter, own)
        return circuit


def as_exact(circuit: Circuit) -> Circuit:
    """Without the deviations that become the unknowns' priors."""
    tables = dict(circuit.tables)
    for letter, keys in _KEYS.items():
        spreads = dict(tables[letter].spreads)
        for key in spreads.keys() & keys:
            kept = _size(circuit, letter, key) == 0  # no factor can move these, so each snapshot estimates them
            spreads[key] = Spread(*(np.where(kept, part, np.nan) for part in vars(spreads[key]).values()))
        tables[letter] = replace(tables[letter], spreads=spreads)
    return replace(circuit, tables=tables)


def with_deviations(circuit: Circuit, relative: Mapping[tuple[str, str], Floats]) -> Circuit:
    """With these shares as the deviations of the keys that have one, by letter and key. NaN leaves it as it is."""
    tables = dict(circuit.tables)
    for (letter, key), shares in relative.items():
        if spread := tables[letter].spreads.get(key):
            new = spread.given & ~np.isnan(shares)
            spread = Spread(*(np.where(new, np.nan, part) for part in vars(spread).values()))
            spread.relative[new] = shares[new]
            tables[letter] = replace(tables[letter], spreads={**tables[letter].spreads, key: spread})
    return replace(circuit, tables=tables)


def _size(circuit: Circuit, letter: str, key: str) -> Floats:
    """Of a key on each card. One that is given as a matrix counts as 1."""
    table = circuit.tables[letter]
    matrices = [f"{each}matrix" for each in ("bc" if key == "b" else [key]) if f"{each}matrix" in table.values]
    return np.abs(table.values[key]) + sum(table.has(matrix) for matrix in matrices)


def _stretches(fitter: Fitter) -> Ints:
    """A label for each branch as written. Those that idle nodes join have the same."""
    network, phasing = fitter.network, fitter.network.circuit.phasing
    if not phasing:
        return np.arange(len(network.live))
    count = len(phasing.circuit.branches)
    conductor, end = np.nonzero(np.append(network.idle, False)[network.ends] & (phasing.element >= 0)[:, None])
    pairs = np.column_stack([phasing.element[conductor], count + network.ends[conductor, end]])
    return components(count + network.nodes, pairs)[:count]
