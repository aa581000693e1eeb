"""How a circuit differs from the one that its file was converted to. A writer takes what its format can hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.models.card import Dimension
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.table import Table

_SAME = 1e-11  # the share by which one value can differ from itself after a change of units
_NO_EFFECT = ("pos", "uk", "ur", "pk", "c", "group", "pf", "energy", "class", "unbalance")  # no stamp reads these


@dataclass(frozen=True, eq=False)
class Flow:
    """A circuit's power flow, per unit: the `voltage` of each node by name, and the current into each branch's ends."""

    voltage: dict[str, complex]
    currents: Complexes


Solve = Callable[[], Flow | None]


@dataclass(frozen=True)
class Written:
    """A file's bytes, and where they fall short of the circuit."""

    data: bytes
    warnings: tuple[Diagnostic, ...] = ()


def warning(message: str, hint: str = "") -> Diagnostic:
    return Diagnostic(message, None, hint, "warning")


def differs(old: Floats, new: Floats) -> Mask:
    return ~np.isclose(old, new, rtol=_SAME, atol=1e-15, equal_nan=True)


def energised(circuit: Circuit) -> Mask:
    """The buses that a slack source reaches."""
    island = components(len(circuit.buses), circuit.branches.nodes[circuit.branches.live])
    return np.isin(island, island[circuit.attached_by("V")])


class CardChanges:
    """Of one letter. `new` has a row for each of `old`, which is off if that card is gone; the others are `added`."""

    def __init__(self, old: Table, table: Table) -> None:
        self.old, self.origin = old, old.origin
        if table.names[: len(old)] == old.names:
            self.rows: Ints = np.arange(len(old))
        else:
            places = {name: row for row, name in enumerate(table.names)}
            self.rows = np.array([places.get(name, -1) for name in old.names], int)
        self.gone = self.rows < 0
        self.added = table.take(np.setdiff1d(np.arange(len(table)), self.rows))
        if self.gone.any():
            table = Table.joined([table, replace(old, flags={**old.flags, "off": np.ones(len(old), bool)})])
        self.new = table.take(np.where(self.gone, len(table) - len(old) + np.arange(len(old)), self.rows))
        self.on = ~self.new.flags["off"]
        self._left = {key: differs(old.values[key], self.new.values[key]) for key in old.values}
        for key in (key for key, param in old.card.numbers.items() if param.dimension is Dimension.WORD):
            self._left[key] = old.note(key) != self.new.note(key)
        self._left = {key: rows for key, rows in self._left.items() if key not in _NO_EFFECT}
        self._left |= {flag: rows != self.new.flags[flag] for flag, rows in old.flags.items()}
        self._left["bus"] = (old.nodes != self.new.nodes).any(axis=1)
        self._added_left = len(self.added) > 0

    def of(self, *tables: str) -> Mask:
        """The cards that came from these tables of the file."""
        return np.isin(self.origin["table"], tables)

    def take(self, *keys: str, among: Mask = True) -> Ints:
        """The rows in which any of these keys or flags has changed. The caller writes those changes."""
        found = np.zeros(len(self.old), bool)
        for key in (key for key in keys if key in self._left):
            found |= self._left[key] & among
            self._left[key] = self._left[key] & ~np.asarray(among)
        return np.flatnonzero(found)

    def take_added(self) -> Table:
        """The new cards that are on."""
        self._added_left = False
        return self.added.take(np.flatnonzero(~self.added.flags["off"]))

    def change(self, key: str) -> Floats:
        """Of a value that counts as 0 where it is not stated, or its card is off."""
        return (
            np.nan_to_num(self.new.values[key]) * self.on - np.nan_to_num(self.old.values[key]) * ~self.old.flags["off"]
        )

    def left(self) -> list[str]:
        found = [f"{self.old.names[row]}.{key}" for key, rows in self._left.items() for row in np.flatnonzero(rows)]
        return found + (self.added.names if self._added_left else [])


class Changes:
    """By letter, but for the meters."""

    def __init__(self, stated: Circuit, circuit: Circuit, name: str) -> None:
        self.stated, self.circuit, self._name = stated, circuit, name
        if (stated.buses.names, stated.base_mva, stated.phases) != (
            circuit.buses.names,
            circuit.base_mva,
            circuit.phases,
        ):
            raise InputError.of(f"this circuit does not have the buses and the base of {name}", hint="write it as .ecn")
        self._cards = {letter: CardChanges(stated.tables[letter], circuit.tables[letter]) for letter in "LTSYDGV"}

    def __getitem__(self, letter: str) -> CardChanges:
        return self._cards[letter]

    def left(self) -> list[str]:
        """What no writer has taken."""
        old, new = self.stated.buses, self.circuit.buses
        buses = {
            key: differs(1.0 * getattr(old, key), 1.0 * getattr(new, key)) for key in ("kv", "vmin", "vmax", "off")
        }
        found = [f"{old.names[k]}.{key}" for key, rows in buses.items() for k in np.flatnonzero(rows)]
        return found + [name for cards in self._cards.values() for name in cards.left()]

    def refuse_left(self) -> None:
        if left := self.left():
            message = f"these changes have no place in {self._name}: {name_some(left)}"
            raise InputError.of(message, hint="write the circuit as .ecn" + ", or as .m" * (self.circuit.phases == 1))
