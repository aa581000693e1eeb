"""Conductors that carry nothing: those that are open, and those that no source can reach."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from ecsim.formats.opendss.sheet import Element, Sheet, Terminal
from ecsim.models.phases.wires import PHASES, ROOT_3, WIRES
from ecsim.netlist.graph import components

_DEAD, _ORDINARY = 1e-6, 0.2  # per unit: no voltage, and the furthest from 1 that a phase which is fed can be


def opened(sheet: Sheet, element: Element) -> Element:
    """An end with open conductors moves to a bus of its own, behind a switch for those and one for the others."""
    if "open" not in element.data:
        return element
    terminals = list(element.terminals)
    cut = [[wire for wire, gap in zip(end.wires, gaps) if gap] for end, gaps in zip(terminals, element["open"])]
    charged = element.kind == "transformer" or (any(element.data.get("c", ())) and not element["isswitch"])
    whole = [len(wires) >= element["phases"] for wires in cut]
    if all(whole) or (any(whole) and not charged):
        return replace(element, data=element.data | {"on": False})
    if any(_floats(sheet, end) for end in terminals):
        sheet.note(element, "its open conductors leave a phase that floats, and whose voltage may not be OpenDSS's")
    for k, end in enumerate(element.terminals):
        if gaps := "".join(wire for wire in WIRES if wire in cut[k]):
            terminals[k] = Terminal(sheet.new_bus(f"{element.name}_end{k + 1}", end.bus), end.wires)
            closed = "".join(wire for wire in WIRES if wire in end.wires and wire not in gaps)
            for wires in filter(None, (gaps, closed)):
                sheet.add("S", element, end.bus, terminals[k].bus, f"ph={wires}", suffix=wires, on=wires == closed)
            for bus in (end.bus, terminals[k].bus):
                sheet.wired[bus].update(end.wires)
    return replace(element, terminals=terminals)


def _floats(sheet: Sheet, end: Terminal) -> bool:
    """Whether a phase there is neither dead nor at an ordinary voltage, or is at another phase's."""
    wires = set(end.wires) & set(PHASES)
    volts = [sheet.volts.get((end.bus, wire), 0j) * ROOT_3 / sheet.kv[end.bus] for wire in wires]
    live = [v for v in volts if abs(v) > _DEAD]
    return any(abs(abs(v) - 1) > _ORDINARY for v in live) or any(
        abs(v - w) < _ORDINARY for v, w in combinations(live, 2)
    )


def stray_wires(sheet: Sheet) -> set[tuple[str, str]]:
    """The phases that no source can reach, at buses that it reaches on others. A line that is given no `phases` has
    three, so scripts have such wires on single-phase laterals."""
    number_of = {node: k for k, node in enumerate(node for node in sheet.volts if node[1] in PHASES)}
    joined: list[tuple[tuple[str, str], ...]] = []
    for element in (element for kind in ("line", "reactor", "capacitor") for element in sheet.elements(kind)):
        ends = element.terminals[0], element.terminals[-1]
        joined += zip(*([(end.bus, wire) for wire in end.wires] for end in ends))
    for unit in sheet.elements("transformer"):
        nodes = [(end.bus, wire) for end in unit.terminals for wire in end.wires if wire in PHASES]
        joined += pairwise(nodes)
    pairs = [(number_of[a], number_of[b]) for a, b in joined if a in number_of and b in number_of]
    part = dict(zip(number_of, components(len(number_of), np.array(pairs, int).reshape(-1, 2)).tolist()))
    live = {part.get((s.terminals[0].bus, wire)) for s in sheet.elements("vsource") for wire in s.terminals[0].wires}
    fed = {bus for (bus, _), label in part.items() if label in live}
    stray = {label for (bus, _), label in part.items() if label not in live and bus in fed}
    return {node for node, label in part.items() if label in stray}


def without(sheet: Sheet, line: Element, strays: set[tuple[str, str]]) -> Element | None:
    """A conductor that carries no current leaves the others' impedances as they are."""
    start, size = line.terminals[0], line["size"]
    kept = [k for k, wire in enumerate(start.wires) if (start.bus, wire) not in strays]
    if len(kept) == size:
        return line
    sheet.note(line, "its conductors that no source can reach are left out")
    if not kept:
        return None
    block, admittance = np.ix_(kept, kept), line.admittance
    series = np.linalg.inv(np.linalg.inv(-admittance[:size, size:])[block])
    own = series + (admittance[:size, :size] + admittance[:size, size:])[block]
    data = {"size": len(kept), "phases": len(kept), "y": np.block([[own, -series], [-series, own]]).ravel().view(float)}
    data["c"] = np.reshape(line["c"], (size, size))[block].ravel()
    data |= {"open": [[gaps[k] for k in kept] for gaps in line["open"]]} if "open" in line.data else {}
    terminals = [Terminal(end.bus, "".join(end.wires[k] for k in kept)) for end in line.terminals]
    return replace(line, terminals=terminals, data=line.data | data)
