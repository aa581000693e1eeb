"""Puts a circuit together from equipment, for formats in which a branch can be open at one end and buses such as
star points turn up along the way."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import DeviceCard, MeterCard
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.circuit import Buses, Circuit
from ecsim.netlist.draft import Draft, rounded, unique_names
from ecsim.netlist.elaboration.scope import GROUND_NAMES
from ecsim.netlist.graph import components
from ecsim.netlist.options import Analysis, Options

ENORMOUS = 1e30  # a value beyond this stands for infinity, or is a fault
_OPTIONAL = ("s", "imax", "imax_from", "imax_to", "step", "pos", "neutral")


def _numeric(values: Mapping[str, Any]) -> dict[str, Floats]:
    return {key: column for key, column in values.items() if column.dtype.kind == "f"}


class Assembly:
    """Values are per unit on `base_mva`, and buses and branches are known by their rows in the circuit."""

    def __init__(self, title: str, base_mva: float, omissions: Omissions, at: Position) -> None:
        self.base_mva, self.omissions, self.at = base_mva, omissions, at
        self.bus_names: list[str] = []
        self._draft = Draft(Circuit(title, Buses.named([]), {}, base_mva))
        self._bus_parts: list[Mapping[str, Floats]] = []
        self._labels: dict[int, str] = {}
        self._branch_count = 0
        self._joined: list[tuple[str, Ints]] = []
        self._taken_by_buses, self._taken_by_cards = dict.fromkeys(GROUND_NAMES, 1), dict[str, int]()

    @property
    def kv(self) -> Floats:
        return self.bus_column("kv")

    def bus_column(self, key: str) -> Floats:
        return np.concatenate([part.get(key, np.full(len(part["kv"]), np.nan)) for part in self._bus_parts])

    def add_buses(self, names: list[str], kv: Floats, labels: Sequence[str] = (), **columns: Floats) -> Ints:
        first = len(self.bus_names)
        self._refuse(names, ~((kv > 1 / ENORMOUS) & (kv < ENORMOUS)), "has no usable voltage base")
        self.bus_names += unique_names(names, self._taken_by_buses)
        self._bus_parts.append({key: rounded(column) for key, column in {"kv": kv, **columns}.items()})
        self._labels |= {first + row: label for row, label in enumerate(labels) if label}
        return first + np.arange(len(names))

    def add(
        self, letter: str, names: list[str], nodes: Ints, values: Mapping[str, Floats], live: Mask, **rest: Any
    ) -> None:
        tidy = {key: rounded(column) for key, column in _numeric(values).items() if f"{key}.unit" not in values}
        values = {**values, **tidy}  # a value in a unit is tidy in that unit already
        for key, column in _numeric(values).items():
            self._refuse(names, np.abs(column) > ENORMOUS, f"has a {key} that is too large")
        self._draft.add(letter, unique_names(names, self._taken_by_cards), nodes, values, flags={"off": ~live}, **rest)

    def add_branches(
        self, letter: str, names: list[str], ends: Ints, values: Mapping[str, Floats], closed: Mask
    ) -> tuple[Ints, Ints]:
        """Returns the branches' rows and their buses. `closed` has a column for each end.

        A branch that is open at one end still draws its charging current. It gets a bus NAME_open there, behind an
        open switch SNAME_open.
        """
        for key, column in _numeric(values).items():
            self._refuse(names, np.isnan(column) & (key not in _OPTIONAL), f"has no usable {key}")
        live = closed.all(axis=1) if letter == "S" else closed.any(axis=1)
        looped = (ends[:, 0] == ends[:, 1]) & (closed.all(axis=1) | ~live)
        # A card's two ends must differ, so a loop returns to its bus in the same way, through a closed switch.
        rows, sides = np.nonzero(~closed & live[:, None] | looped[:, None] & [False, True])
        shut = closed[rows, sides]
        spare = [names[row] + ("_loop" if on else "_open") for row, on in zip(rows.tolist(), shut.tolist())]
        ends, outer = ends.copy(), ends[rows, sides]
        ends[rows, sides] = inner = self.add_buses(spare, self.kv[outer])
        branches = self._add_two_ports(letter, names, ends, values, live)
        self._add_two_ports("S", [f"S{name}" for name in spare], np.column_stack([outer, inner]), {}, shut)
        return branches, ends

    def behind_switches(self, names: list[str], buses: Ints) -> tuple[Ints, Ints]:
        """New buses, each joined to one of these by a closed switch SNAME, and those switches. A meter on the switch
        reads just the equipment that stands behind it."""
        inner = self.add_buses(names, self.kv[buses], vm=self.bus_column("vm")[buses], va=self.bus_column("va")[buses])
        ends, live = np.column_stack([buses, inner]), np.ones(len(names), bool)
        return inner, self._add_two_ports("S", [f"S{name}" for name in names], ends, {}, live)

    def _add_two_ports(
        self, letter: str, names: list[str], ends: Ints, values: Mapping[str, Floats], live: Mask
    ) -> Ints:
        self.add(letter, names, ends, values, live)
        self._joined.append((letter, ends[live]))
        self._branch_count += len(names)
        return np.arange(self._branch_count - len(names), self._branch_count)

    def groups(self, letters: str = "LTS") -> Ints:
        """For each bus, the number of the set that live branches of these kinds join it to: by default its island."""
        ends = np.concatenate([np.zeros((0, 2), int), *(ends for letter, ends in self._joined if letter in letters)])
        return components(len(self.bus_names), ends)

    def is_stub(self) -> Mask:
        """The buses whose island has no line or transformer, as behind the open breaker of a bay."""
        island, nodes = self.groups(), np.unique(self.groups("S"), return_index=True)[1]
        return np.bincount(island[nodes])[island] == 1

    def circuit(self, dead: Mask, options: Options, comments: tuple[str, ...] = ()) -> Circuit:
        keys = {key for part in self._bus_parts for key in part}
        columns = {key: self.bus_column(key) for key in keys}
        buses = Buses.named(self.bus_names, off=dead, comments=self._labels, **columns)
        try:
            circuit = self._draft.circuit(buses=buses, comments=comments, warnings=self.omissions.warnings)
        except InputError as error:
            raise InputError([replace(entry, position=self.at) for entry in error.diagnostics]) from None
        return with_analysis(circuit, options)

    def _refuse(self, names: list[str], rows: Mask, message: str) -> None:
        if rows.any():
            raise InputError.of(f"{name_some(compress(names, rows))} {message}", self.at)


def with_analysis(circuit: Circuit, options: Options) -> Circuit:
    """An estimate if there are readings, in which a bus with no equipment draws nothing even if it is metered."""
    zero = circuit.attached(MeterCard) & ~circuit.attached(DeviceCard)
    stated = [spread.sd for _, table in circuit.cards(MeterCard) for spread in table.spreads.values()]
    finest = min((float(sd[sd > 0].min(initial=np.inf)) for sd in stated), default=np.inf)
    if np.radians(finest) < options.sd_floor:  # in case it is an angle's
        options = replace(options, sd_floor=float(f"{np.radians(finest) / 2:.1g}"))
    read = not np.isnan(circuit.readings.values).all()
    analysis = Analysis("se", {"method": "wls"}) if read else Analysis("pf", {})
    return replace(circuit, buses=replace(circuit.buses, zero=zero), options=options, analyses=(analysis,))
