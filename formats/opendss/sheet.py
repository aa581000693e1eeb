"""The netlist while it is being written: its buses, their wires, and the names that are taken."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecsim.formats.opendss.script import Script
from ecsim.formats.phase_text import CardText, number
from ecsim.models.arrays import Complexes
from ecsim.models.errors import InputError, Position
from ecsim.models.phases.wires import EARTH, PHASES, ROOT_3, WIRES, span
from ecsim.netlist.origins import OPENDSS, Origin
from ecsim.netlist.syntax.source import printable


@dataclass(frozen=True)
class Terminal:
    """`wires` has a letter for each conductor."""

    bus: str
    wires: str


@dataclass(frozen=True)
class Element:
    """An OpenDSS object, whose properties are read by subscript."""

    kind: str
    name: str
    terminals: list[Terminal]
    data: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.data[key]

    @property
    def admittance(self) -> Complexes:
        """Between all its conductors, terminal by terminal, in siemens."""
        size = self["size"] * len(self.terminals)
        return np.array(self["y"], float).view(complex).reshape(size, size).T  # it comes column by column


def leg_kv(kv: float, phases: int, delta: bool) -> float:
    """OpenDSS's kV is line to line, but across the element if that has one phase."""
    return kv if delta or phases == 1 else kv / ROOT_3


def legs_of(wires: str, phases: int, delta: bool, turn: int = 1) -> list[str]:
    """A star's point is its last conductor. A delta of two phases is open."""
    if delta and phases > 1:
        return [wires[k] + wires[(k + turn) % max(phases, 3)] for k in range(phases)]
    return [wire + wires[phases] for wire in wires[:phases]]


def connection(legs: Sequence[str], side: str = "") -> str:
    starts, ends = "".join(leg[0] for leg in legs), {leg[1] for leg in legs}
    if ends == {EARTH}:
        return f"ph{side}={starts}"
    if ends == {"n"} and EARTH not in starts:
        return f"across{side}={starts}n"
    text = PHASES if list(legs) == ["ab", "bc", "ca"] else " ".join(legs)
    return f'across{side}="{text}"' if " " in text else f"across{side}={text}"


def rated(legs: Sequence[str], kv: float) -> str:
    """A card's rated voltage, from that across a leg."""
    return number(kv * ROOT_3 / span(legs[0]) if len(legs) == len(PHASES) else kv) + "kV"


def cards_of(legs: Sequence[str]) -> list[list[str]]:
    """All legs on one card if they are alike, and otherwise one each. A leg that is shorted carries nothing."""
    legs = [leg for leg in legs if leg[0] != leg[1]]
    alike = len(set(map(frozenset, legs))) == len(legs) <= len(PHASES) and len(set(map(span, legs))) == 1
    return [legs] if alike else [[leg] for leg in legs]


class Sheet(CardText):
    """`found` is the circuit as OpenDSS describes it. `kv` is each bus's base, line to line. `volts` is
    OpenDSS's solution, in kV by bus and wire."""

    def __init__(self, script: Script, circuit: dict[str, Any], at: Position) -> None:
        super().__init__(at)
        self.script, self.found, self.hz = script, circuit, circuit["hz"]
        self.kv: dict[str, float] = {}
        self.wired: dict[str, set[str]] = defaultdict(set)  # what branches and sources bring to each bus
        self._taken: dict[str, set[str]] = defaultdict(set, bus={"0", "gnd"})
        wired = {node.rpartition(".")[0] for node in circuit["nodes"]}  # a bus with only node 0 is the ground
        self.buses = {name: self.unique("bus", name) for name in circuit["bases"] if name in wired}
        for name in (name for name, kept in self.buses.items() if kept != name):
            script.omissions.note("bus", [f"{name} (now {self.buses[name]})"], "renamed, to suit a netlist")
        self.wires = self._letters()
        volts = np.array(circuit["volts"], float).view(complex) / 1e3
        nodes = (node.rpartition(".") for node in circuit["nodes"])
        self.volts = {(self.buses[bus], self.wires[bus][int(k)]): v for (bus, _, k), v in zip(nodes, volts.tolist())}
        self._elements = {kind: list(self._read(kind)) for kind in circuit["elements"]}

    def _letters(self) -> dict[str, dict[int, str]]:
        """Nodes 1 to 4 are a, b, c and n. A higher one takes a letter that its bus has to spare, and a star point
        that is alone on its bus is n."""
        numbers = defaultdict(list)
        for node in self.found["nodes"]:
            bus, _, k = node.rpartition(".")
            numbers[bus].append(int(k))
        usual, found = dict(enumerate(EARTH + WIRES)), {}
        elements = (data for kind in ("capacitor", "reactor") for data in self.found["elements"][kind])
        ends = (data["buses"][-1].lower().split(".") for data in elements)
        stars = {bus for bus, *nodes in ends if len(nodes) > 1 and len(set(nodes)) == 1 and nodes[0] != "0"}
        for bus, used in numbers.items():
            if bus in stars and len(used) == 1:
                found[bus] = {0: EARTH, used[0]: "n"}
                continue
            found[bus] = {k: wire for k, wire in usual.items() if k in used or wire == EARTH}
            if others := sorted(set(used) - usual.keys()):
                spare = [usual[k] for k in (4, 1, 2, 3) if k not in used]
                if len(others) > len(spare):
                    at = Position(self.script.places[0][0].name)
                    raise InputError.of(f"bus {bus} has {len(used)} nodes, and a bus can have four wires", at)
                found[bus] |= dict(zip(others, spare))
                renamed = (f"{bus}.{k} (now {wire})" for k, wire in zip(others, spare))
                self.script.omissions.note("node", renamed, "numbered above 4, so it takes a free wire of its bus")
        return found

    def unique(self, space: str, name: str) -> str:
        stem = found = re.sub(r"[^\w-]|^-", "_", name) or "_"
        count = 1
        while found.lower() in self._taken[space]:
            count += 1
            found = f"{stem}_{count}"
        self._taken[space].add(found.lower())
        return found

    def new_bus(self, name: str, like: str) -> str:
        self.kv[bus := self.unique("bus", name)] = self.kv[like]
        return bus

    def elements(self, kind: str) -> list[Element]:
        return self._elements[kind]

    def _read(self, kind: str) -> Iterator[Element]:
        """But for those that are disabled and lead to a bus or a node that nothing else has."""
        for data in self.found["elements"][kind]:
            terminals = [self._terminal(text, data["phases"], data["size"]) for text in data["buses"]]
            if all(terminals):
                yield Element(kind, data["name"], list(filter(None, terminals)), data)

    def _terminal(self, text: str, phases: int, size: int) -> Terminal | None:
        """Where no node is named, the phases are on 1, 2, 3 and the other conductors on ground."""
        bus, *named = text.lower().split(".")
        nodes = [int(k) if k.strip().isdecimal() else 0 for k in named]
        nodes = (nodes + [k + 1 if k < phases else 0 for k in range(len(nodes), size)])[:size]
        if bus not in self.wires and not any(nodes):
            return Terminal("0", EARTH * size)
        if bus not in self.wires or not self.wires[bus].keys() >= set(nodes):
            return None
        return Terminal(self.buses[bus], "".join(self.wires[bus][k] for k in nodes))

    def add(self, letter: str, element: Element, *words: str, suffix: str = "", on: bool = True) -> None:
        """The card is named after the element, with its letter in front unless the name begins so. A branch
        has OpenDSS's own name as its label."""
        stem = letter + element.name.removeprefix(letter.lower())
        name = self.unique("card", stem + (suffix and f"_{suffix}"))
        origin = Origin(OPENDSS, element.kind, element.name, suffix, element.name)
        label = printable(f"; {origin.label}") if letter in "LTS" and not suffix else ""
        parts = name, *words, "" if on and element["on"] else "off", label
        self.write(" ".join(filter(None, parts)), origin, self.position(element))

    def position(self, element: Element) -> Position | None:
        place = self.script.defined.get(f"{element.kind}.{element.name}")
        return place[0].position(place[1]) if place else None

    def note(self, element: Element, message: str) -> None:
        self.script.omissions.note(element.kind, [element.name], message, self.position(element))

    def refuse(self, element: Element, message: str, hint: str = "") -> InputError:
        return InputError.of(printable(f"{element.kind}.{element.name} {message}"), self.position(element), hint)

    def nominal(self, bus: str, leg: str) -> float:
        return self.kv[bus] * span(leg) / ROOT_3
