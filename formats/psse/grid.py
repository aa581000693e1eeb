"""A PSS/E case on its way to a circuit: its buses, and the cards that each kind of record adds to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.formats.psse.records import Records
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Texts
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Buses, Circuit
from ecsim.netlist.draft import Draft, named_by_bus, rounded
from ecsim.netlist.origins import Origins, labels_of

LOAD_BUS, PLANT, SWING, ISOLATED = 1, 2, 3, 4
_BAND = 1e-4  # how far a stored voltage may lie outside a control's band, with the control at rest


@dataclass(frozen=True, eq=False)
class Suppliers:
    """Machines, converters or compensators, per unit. Each holds `target` at `vm`, or gives `q` where `vm` is NaN."""

    records: Records
    names: list[str]
    on: Mask
    bus: Ints
    target: Ints
    p: Floats
    q: Floats
    vm: Floats
    qmin: Floats
    qmax: Floats
    share: Floats
    side: str = field(default="", kw_only=True)


@dataclass(frozen=True, eq=False)
class Control:
    """Devices that are held where they stand. In a solved case that loses nothing for those that are `at_rest`."""

    records: Records
    active: Mask
    message: str
    at_rest: Mask = True


def _rounded(values: Mapping[str, Floats | Origins]) -> dict[str, Floats | Origins]:
    return {key: column if key == "origin" else rounded(column) for key, column in values.items()}


class Grid:
    """The star points of three-winding transformers follow the file's buses, and take the next numbers."""

    def __init__(self, path: Path, tables: Mapping[str, Records]) -> None:
        self.at, self._tables = Position(str(path)), tables
        self.omissions = Omissions(self.at)
        self["caseid"].refuse(self["caseid"].number("ic") != 0, "has IC=1, so it only lists changes to another case")
        self["caseid"].positive("sbase", 100.0)
        self.mva = self.setting("caseid", "sbase", 100.0)
        if not len(bus := self["bus"]):
            raise InputError.of("the case has no buses", self.at)
        self._numbers = bus.number("ibus", None)
        bus.refuse(~np.isin(self._numbers, self._numbers.clip(1, 1e9) // 1), "needs a positive whole number")
        self._by_number = np.argsort(self._numbers, kind="stable")
        bus.refuse(self.buses_at(bus, "ibus") != np.arange(len(bus)), "repeats an earlier bus number")
        self.kind = np.abs(bus.code("ide", LOAD_BUS, (LOAD_BUS, PLANT, SWING, ISOLATED, -PLANT)))
        self.buses = self._gather_buses()
        self.voltage: Complexes = np.nan_to_num(self.buses.vm, nan=1.0) * np.exp(1j * np.radians(self.buses.va))
        # Only a case that has been solved, though perhaps changed since, has angles.
        self.once_solved = bool(self.buses.va[: len(bus)][np.isin(self.kind, (LOAD_BUS, PLANT))].any())
        self.controls: list[Control] = []
        self.draft = Draft(Circuit(path.stem, self.buses, {}, self.mva))
        self._branches = 0
        self._one_ports: dict[str, list[Ints]] = {}

    def __getitem__(self, kind: str) -> Records:
        return self._tables.get(kind) or Records(kind, {}, 0, lambda row: self.at)

    def setting(self, kind: str, key: str, default: float) -> float:
        return float(next(iter(self[kind].number(key, default)), default))

    def _gather_buses(self) -> Buses:
        bus, transformer = self["bus"], self["transformer"]
        stars = np.flatnonzero(transformer.number("kbus") != 0)
        numbers = np.append(self._numbers, self._numbers.max() + 1 + np.arange(len(stars)))
        labels = [*bus.texts("name"), *(f"star point of transformer {transformer.names[k]}" for k in stars.tolist())]

        def positive(key: str, at_stars: Floats | float = np.nan, default: float = 0.0) -> Floats:
            column = np.append(bus.number(key, default), np.broadcast_to(at_stars, len(stars)))
            return np.where(column > 0, column, np.nan)

        vmin, vmax = positive("nvlo"), positive("nvhi")
        return Buses.named(
            [str(number) for number in numbers.astype(int).tolist()],
            kv=positive("baskv"),
            vm=positive("vm", transformer.number("vmstar", 1.0)[stars], 1.0),
            va=np.append(bus.number("va"), transformer.number("anstar")[stars]),
            vmin=np.where(vmin >= vmax, np.nan, vmin),
            vmax=np.where(vmin >= vmax, np.nan, vmax),
            off=np.append(self.kind == ISOLATED, np.ones(len(stars), bool)),  # until a winding connects a star
            comments={k: label for k, label in enumerate(labels) if label},
        )

    def buses_at(self, records: Records, key: str, otherwise: Ints | int | None = None) -> Ints:
        """The buses that a field names. Its sign only marks an end. It may be 0 if there is an `otherwise`."""
        wanted = np.abs(records.number(key, None if otherwise is None else 0.0))
        rows = self.find(wanted)
        records.refuse((rows < 0) & ((wanted != 0) | (otherwise is None)), f"has a {key.upper()} that is not a bus")
        return rows if otherwise is None else np.where(rows < 0, otherwise, rows)

    def find(self, numbers: Floats) -> Ints:
        """The buses with these numbers, or -1."""
        places = np.searchsorted(self._numbers, numbers, sorter=self._by_number)
        rows = self._by_number[places.clip(max=len(self._numbers) - 1)]
        return np.where(self._numbers[rows] == numbers, rows, -1)

    def note(self, records: Records, rows: Mask, message: str) -> None:
        if found := np.flatnonzero(rows).tolist():
            self.omissions.note(records.title, (records.names[k] for k in found), message, records.locate(found[0]))

    def in_band(self, bus: Ints, low: Floats, high: Floats) -> Mask:
        vm = np.abs(self.voltage[bus])
        return (vm > low - _BAND) & (vm < high + _BAND)

    def rating(self, records: Records, key: str, units: str) -> dict[str, Floats]:
        """The first set of ratings. The case says whether they limit power, or current as power at 1 p.u."""
        rate = records.number(key) / self.mva
        return {"imax" if self.setting("caseid", units, 0) > 0 else "s": np.where(rate > 0, rate, np.nan)}

    def add_branches(self, letters: str | Texts, ends: Ints, values: Mapping[str, Floats | Origins], on: Mask) -> None:
        """Branches are numbered through, whatever their letters."""
        for letter in "LTS":
            rows = np.flatnonzero(np.broadcast_to(np.asarray(letters) == letter, len(ends)))
            names = [f"{letter}{self._branches + row + 1}" for row in rows.tolist()]
            columns = _rounded({key: column[rows] for key, column in values.items()})
            columns["label"] = np.where(columns["origin"]["table"] == "facts", "", labels_of(columns["origin"]))
            self.draft.add(letter, names, ends[rows], columns, flags={"off": ~on[rows]}, rank=rows)
        self.draft.skip(len(ends))
        self._branches += len(ends)

    def add_one_ports(self, letter: str, bus: Ints, values: Mapping[str, Floats], on: Mask, stem: str = "") -> None:
        earlier = self._one_ports.setdefault(letter + stem, [])
        earlier.append(bus)
        names = named_by_bus(letter + stem, self.buses.names, np.concatenate(earlier))
        self.draft.add(letter, names[len(names) - len(bus) :], bus, _rounded(values), flags={"off": ~on})
