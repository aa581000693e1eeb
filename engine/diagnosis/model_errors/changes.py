"""The hypotheses that can explain readings which disagree. Each is a change; these are to the grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ecsim.engine.diagnosis.bad_data.elimination import FREE_VALUE
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.editing.cards import change as edited
from ecsim.netlist.readings import Readings
from ecsim.netlist.switching import switched
from ecsim.netlist.table import Spread, Table

_OPEN_SHIFT = 30.0  # degrees: a deviation that leaves a phase shift free


class Change(ABC):
    """One error, stated as the change to the written circuit that mends it. `prior_penalty` is how much less likely
    it is than a bad meter with as many `free` values."""

    kind: ClassVar[str]
    prior_penalty: ClassVar[float] = 5.0

    @property
    def free(self) -> int:
        return 0

    def penalty(self, threshold: float) -> float:
        return threshold**2 + self.prior_penalty + FREE_VALUE * (self.free - 1)

    @abstractmethod
    def buses(self, circuit: Circuit) -> Ints: ...

    @abstractmethod
    def element(self, circuit: Circuit) -> str: ...

    def mend(self, circuit: Circuit) -> Circuit:
        """The mended circuit has the same buses, branches and readings, in the same order."""
        return circuit

    def read(self, readings: Readings, values: Floats) -> Floats:
        """A snapshot as the mended circuit takes it."""
        return values


@dataclass(frozen=True)
class BranchChange(Change):
    branch: int

    def buses(self, circuit: Circuit) -> Ints:
        ends = circuit.branches.nodes[self.branch]
        return ends[ends >= 0]

    def element(self, circuit: Circuit) -> str:
        return circuit.branches.names[self.branch]


@dataclass(frozen=True)
class StatusError(BranchChange):
    kind = "status"
    closed: bool

    def mend(self, circuit: Circuit) -> Circuit:
        return switched(circuit, np.array([self.branch]), np.array([float(self.closed)]), np.array([np.nan]))


@dataclass(frozen=True)
class ParameterError(BranchChange):
    """Its `keys` become unknowns, which start from `values`."""

    kind = "parameter"
    prior_penalty = 6.0
    keys: tuple[str, ...]
    values: tuple[float, ...] = field(compare=False)

    @property
    def free(self) -> int:
        return len(self.keys)

    def mend(self, circuit: Circuit) -> Circuit:
        table, row = card_of(circuit, self.branch)
        card = table.take(np.array([row]))
        values = {key: np.array([value]) for key, value in zip(self.keys, self.values)}
        size = np.hypot.reduce([*self.values, *(card.values[key][0] for key in self.keys)])
        spreads = {key: Spread.blank(1, sd=np.array([_OPEN_SHIFT if key == "shift" else size])) for key in self.keys}
        card = replace(card, values={**card.values, **values}, spreads={**card.spreads, **spreads})
        return with_tables(circuit, table.with_rows(np.array([row]), card))


@dataclass(frozen=True)
class TapChangerError(ParameterError):
    """A tap that is made to move, and so is not where the record has it as often as a breaker."""

    prior_penalty = Change.prior_penalty - FREE_VALUE


@dataclass(frozen=True)
class MissingUnit(BranchChange):
    """Its `r` and `x` have no unit, and are meant in ohms. The netlist itself speaks for that, so it is taken to be so
    unless the readings speak against it."""

    kind = "parameter"

    def penalty(self, threshold: float) -> float:
        return -FREE_VALUE

    def mend(self, circuit: Circuit) -> Circuit:
        table, row = card_of(circuit, self.branch)
        return edited(circuit, table.names[row], {key: f"{table.values[key][row]:.15g}ohm" for key in "rx"})

    @classmethod
    def of(cls, circuit: Circuit) -> MissingUnit | None:
        """The only branch with no unit, if reading the netlist warned of it."""
        warned = {warning.position.line for warning in circuit.warnings if warning.position}
        if not warned or circuit.phases != 1:
            return None
        bare, count = [], 0
        for letter, rows in circuit.branches.rows.items():
            if "x" in (table := circuit.tables[letter]).values:
                plain = (table.note("r.unit") + table.note("x.unit") + table.note("uk.unit")) == ""
                bare += list(zip(rows[plain].tolist(), table.line[plain].tolist()))
                count += len(rows)
        if len(bare) != 1 or count < 3 or bare[0][1] not in warned:
            return None
        kv = circuit.buses.kv[cls(bare[0][0]).buses(circuit)]
        is_line = bare[0][0] in circuit.branches.rows.get("L", ())
        return cls(bare[0][0]) if np.isfinite(kv).all() and (not is_line or kv.min() == kv.max()) else None


@dataclass(frozen=True)
class MissingInjection(Change):
    """A load of unknown size at a bus that was taken to have none; in three phases, on one `wire` of it."""

    kind = "injection"
    prior_penalty = 3.0
    bus: int
    wire: str = ""

    @property
    def free(self) -> int:
        return 2

    def buses(self, circuit: Circuit) -> Ints:
        return np.array([self.bus])

    def element(self, circuit: Circuit) -> str:
        return circuit.buses.names[self.bus]

    def mend(self, circuit: Circuit) -> Circuit:
        loads, name = circuit.tables["D"], f"D{self.element(circuit)}{self.wire}"
        taken = set(map(str.lower, loads.names))
        while name.lower() in taken:
            name += "_2"
        last = max(int(table.order.max(initial=0)) for table in circuit.tables.values())
        load = Table.build(loads.card, [name], np.array([self.bus]), np.array([last + 1]), {})
        buses = replace(circuit.buses, zero=circuit.buses.zero & (np.arange(len(circuit.buses)) != self.bus))
        circuit = with_tables(replace(circuit, buses=buses), Table.joined([loads, load]))
        return edited(circuit, name, {"ph": self.wire}) if self.wire else circuit


@dataclass(frozen=True)
class PhaseError(Change):
    """Single-phase cards at one bus are on other `wires`: a meter, several that are crossed, or a customer."""

    kind = "parameter"
    bus: int
    cards: tuple[str, ...]
    wires: str

    def buses(self, circuit: Circuit) -> Ints:
        return np.array([self.bus])

    def element(self, circuit: Circuit) -> str:
        return self.cards[0]

    def mend(self, circuit: Circuit) -> Circuit:
        for name, wire in zip(self.cards, self.wires):
            circuit = edited(circuit, name, {"across": None, "ph": wire})
        return circuit


def can_be(key: str, value: float, stated: float) -> bool:
    """Whether a record can be so wrong: a tap by a factor of two, and an impedance by a decimal point."""
    most = 2.0 if key == "tap" else 12.0
    return key == "shift" or 1 / most < value / stated < most


def written(circuit: Circuit) -> Circuit:
    """In three phases the engine's circuit has nodes and conductors for its buses and branches."""
    return circuit.phasing.circuit if circuit.phasing else circuit


def card_of(circuit: Circuit, branch: int) -> tuple[Table, int]:
    """The table that a branch is in, and its row there."""
    letter, rows = next((letter, rows) for letter, rows in circuit.branches.rows.items() if branch in rows)
    return circuit.tables[letter], int(np.argmax(rows == branch))


def with_tables(circuit: Circuit, *tables: Table) -> Circuit:
    return replace(circuit, tables={**circuit.tables, **{table.card.letter: table for table in tables}})
