"""Finds the bus and the branch that a row of a table means."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property

from ecsim.formats.pandapower import labels
from ecsim.formats.tables.names import Names, respelt
from ecsim.models.errors import name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.device_names import Device, devices_by_name
from ecsim.netlist.elaboration.windings import legs_by_transformer
from ecsim.netlist.origins import PSSE
from ecsim.netlist.syntax.units import BadValue
from ecsim.netlist.table import GROUND, INJECTION

_SIDES = {"from": 0, "hv": 0, "to": 1, "mv": 1, "lv": 1}


class BadCell(BadValue):
    """`column` is the heading of the cell at fault."""

    def __init__(self, column: str, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.column = column


class Places:
    """`doubts` gathers the names that stand for one thing in the netlist, and for another in the user's own model."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._ends = circuit, circuit.branches.nodes.tolist()
        legs = legs_by_transformer(circuit)  # a three-winding transformer's name stands for its leg at the bus
        self._legs = {name: circuit.branches.rows["T"][rows].tolist() for name, rows in legs.items()}
        self._buses, self._branches = Names.of_buses(circuit), Names.of_branches(circuit)
        self.doubts: list[BadCell] = []

    def _one(self, names: Names, text: str, column: str, at: int | None = None) -> int:
        """Of several branches with one label, that which is `at` this bus."""
        named = names.named(text)
        found = names.labelled(text) if named is None or names.labels else []
        if named is not None:
            if others := [names.names[k] for k in found if named not in found and k in names.labels]:
                message = f"'{text}' is taken as the netlist's name, though it is also the label of {name_some(others)}"
                self.doubts.append(BadCell(column, message, f"write {others[0]} if that is meant"))
            return named
        if len(found) > 1 and at is not None:
            found = [k for k in found if at in self._ends[k]] or found
        if len(found) > 1:
            hint = f"use one of the names {name_some(names.names[k] for k in found)}"
            raise BadCell(column, f"more than one {names.kind} has the label '{text}'", hint)
        if not found:
            some = name_some((f"'{names.labels[k]}'" if k in names.labels else n for k, n in enumerate(names.names)), 4)
            hint = names.hint(text) or f"the grid has {some}"
            raise BadCell(column, f"there is no {names.kind} '{text}'", hint if names.names else "")
        return found[0]

    def find(
        self, on_branch: bool, bus: str, start: str, to: str, branch: str, circuit: str, side: str
    ) -> tuple[int, int]:
        """The bus and the branch. A row that is `on_branch` is about the branch as a whole, and needs no bus."""
        if start and bus:  # `from` and `to` are then the branch's ends, and `bus` is the one that is read
            _, found = self.find(True, "", start, to, branch, circuit, "")
            return self._touching(self._one(self._buses, bus, "bus"), found, "bus"), found
        column = "from" if start else "bus"
        here = self._one(self._buses, start or bus, column) if start or bus else None
        far = self._one(self._buses, to, "to") if to else None
        if branch:
            legs = [leg for leg in self._legs.get(branch.lower(), ()) if here in self._ends[leg]]
            found = legs[0] if legs else self._one(self._branches, branch, "branch", here)
            for end, name in ((here, column), (far, "to")):
                if end is not None:
                    self._touching(end, found, name)
        elif here is None:
            raise BadCell("branch" if on_branch else "bus", f"the row names no {'branch' if on_branch else 'bus'}")
        elif far is not None:
            found = self._between(here, far, circuit)
        elif on_branch or side:
            raise BadCell("branch", "the row names no branch", "give `branch`, or the other bus under `to`")
        else:
            return here, INJECTION
        if side:
            here = self._at_side(found, side, None if far is not None or start else here, far)
        if here is None and not on_branch:
            raise BadCell("bus", "the row does not say at which end it is read", self._course(found))
        return GROUND if here is None else here, found

    @cached_property
    def _devices(self) -> dict[str, Device]:
        return devices_by_name(self._circuit)

    def device(self, text: str, bus: str) -> Device:
        """The load or generator of this name, which has to be at the `bus`, if the row gives one. An importer may have
        put the card's letter before the name that the user knows."""
        stem = re.sub(r"^(load|generator|pvsystem|storage)\.", "", text.lower())
        names = [text.lower()] if text.lower() in self._devices else [stem, f"d{stem}", f"g{stem}"]
        found = [self._devices[name] for name in names if name in self._devices]
        if len(found) != 1:
            known = [device.name for device in found or self._devices.values()]
            hint = (not found and respelt(text, known)) or f"the grid has {name_some(known, 4) or 'none'}"
            raise BadCell("device", f"there is {'more than one' if found else 'no'} load or generator '{text}'", hint)
        if bus and (here := self._one(self._buses, bus, "bus")) != found[0].bus:
            message = f"{found[0].name} is at bus {self._name(found[0].bus)}, not at {self._name(here)}"
            raise BadCell("device", message, "correct either, or leave the bus empty")
        return found[0]

    def _at_side(self, branch: int, side: str, bus: int | None, far: int | None) -> int:
        if side.lower() not in _SIDES:
            end = self._touching(self._one(self._buses, side, "side"), branch, "side")
        elif far is None:
            end = self._ends[branch][_SIDES[side.lower()]]
        else:  # the row's own `from` and `to` are meant, whichever way the branch runs
            end = far if _SIDES[side.lower()] else sum(self._ends[branch]) - far
        if bus not in (None, end):
            raise BadCell("side", f"the {side} side is not at this row's bus", self._course(branch))
        return end

    def _name(self, bus: int) -> str:
        return "0" if bus == GROUND else self._circuit.buses.names[bus]

    def _course(self, branch: int) -> str:
        start, end = map(self._name, self._ends[branch])
        return f"{self._circuit.branches.names[branch]} runs from {start} to {end}"

    def _touching(self, bus: int, branch: int, column: str) -> int:
        if branch == INJECTION or bus in self._ends[branch]:
            return bus
        message = f"{self._circuit.branches.names[branch]} does not touch bus {self._name(bus)}"
        raise BadCell(column, message, self._course(branch))

    @cached_property
    def _neighbours(self) -> dict[int, dict[int, list[int]]]:
        found: dict[int, dict[int, list[int]]] = defaultdict(dict)
        for branch, (start, end) in enumerate(self._ends):
            found[start].setdefault(end, []).append(branch)
            found[end].setdefault(start, []).append(branch)
        return found

    def _between(self, bus: int, far: int, circuit: str) -> int:
        names, pair = self._circuit.branches.names, f"{self._name(bus)} and {self._name(far)}"
        if not (parallel := self._neighbours[bus].get(far)):
            others = name_some(map(self._name, self._neighbours[bus])) or "no bus"
            hint = f"from {self._name(bus)}, branches go to {others}"
            raise BadCell("to", f"no branch joins {pair}", hint)
        if len(parallel) == 1 and not circuit:
            return parallel[0]
        circuits = [self._circuit_of(branch) or str(k) for k, branch in enumerate(parallel, 1)]
        wanted = circuit.strip("'\" ").lower().removesuffix(".0")
        found = [k for k, name in zip(parallel, circuits) if wanted in (name.lower(), names[k].lower())]
        if len(found) == 1:
            return found[0]
        listed = ", ".join(f"{names[k]} (circuit {name})" for k, name in zip(parallel, circuits))
        if circuit and not found:
            raise BadCell("circuit", f"there is no circuit '{circuit}' between {pair}", f"they are joined by {listed}")
        raise BadCell("to", f"{pair} are joined by {listed}", "say which in a column `circuit` or `branch`")

    def _circuit_of(self, branch: int) -> str:
        """A PSS/E case's own identifier."""
        origin = self._circuit.branch_origins[branch]
        return str(origin.identifier or 1) if origin.format == PSSE else ""

    @cached_property
    def _terminals(self) -> dict[tuple[str, int, str], tuple[int, int]]:
        return labels.terminals(self._circuit)

    def of_element(self, table: str, element: str, side: str) -> tuple[int, int]:
        """The bus and the branch of a row of pandapower's measurement table, in a grid that came from pandapower."""
        table, side = table.lower(), side.lower().removesuffix(".0")
        index = int(match[1]) if (match := re.fullmatch(r"([0-9]{1,18})(\.0)?", element)) else -1
        if table == "bus":
            name = labels.bus_name(index)
            return self._one(self._buses, name if name in self._buses.index else element, "element"), INJECTION
        if table not in labels.SIDES:
            raise BadCell("elementtype", f"a reading is on a bus, line, trafo or trafo3w, not on '{table}'")
        ends = {
            name: self._terminals[key]
            for name in labels.SIDES[table]
            if (key := (table, index, name)) in self._terminals
        }
        if not ends and match:
            hint = "" if self._terminals else "this grid is not from pandapower; give the branch's name"
            raise BadCell("element", f"there is no {table} {element}", hint)
        if not ends:
            branch = self._one(self._branches, element, "element")
            ends = {name: (self._ends[branch][end], branch) for name, end in _SIDES.items()}
        for name, (bus, branch) in ends.items():
            if side in (name, self._name(bus).lower()) or (
                side.isdecimal() and labels.bus_name(int(side[:18])) == self._name(bus)
            ):
                return bus, branch
        raise BadCell("side", f"{table} {element} has no side '{side}'", f"it has {', '.join(labels.SIDES[table])}")
