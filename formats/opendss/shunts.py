"""Admittances within one bus, and whether a bus has the wires for them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from ecsim.formats.opendss.sheet import Element, Sheet, cards_of, connection, leg_kv, rated
from ecsim.formats.phase_text import SAME, cleaned, line_keys, number
from ecsim.models.phases.wires import EARTH, WIRES, span

_INSULATION = "r=1e12ohm"


def add_shunt(sheet: Sheet, element: Element) -> None:
    """Any admittance matrix within a bus is a set of admittances between pairs of its wires and ground."""
    bus = next((end.bus for end in element.terminals if set(end.wires) != {EARTH}), "0")
    wires = "".join(terminal.wires for terminal in element.terminals)
    incidence = np.array([[wire == each for each in wires] for wire in WIRES], float)
    nodal = incidence @ element.admittance @ incidence.T
    pairs = {wire + EARTH: y for wire, y in zip(WIRES, nodal.sum(axis=1))}
    pairs |= {WIRES[j] + WIRES[k]: -nodal[j, k] for j, k in combinations(range(len(WIRES)), 2)}
    alike: dict[str, list[str]] = defaultdict(list)
    for leg, y in pairs.items():
        if abs(y) > 1e-5 * np.abs(nodal).max():  # OpenDSS adds a millionth to the diagonal, lest a star float
            alike[f"{y:.5g}" if y.real > SAME * abs(y) else f"{y.imag:.5g}"].append(leg)
    for legs in (legs for group in alike.values() for legs in cards_of(group)):
        kv = leg_kv(element["kv"], element["phases"], span(legs[0]) > 1) if element.data.get("kv") else 0.0
        add_admittance(
            sheet, element, bus, ["ab", "bc", "ca"] if legs == ["ab", "ac", "bc"] else legs, pairs[legs[0]], kv
        )


def add_admittance(sheet: Sheet, element: Element, bus: str, legs: list[str], siemens: complex, kv: float = 0) -> None:
    """The same on each leg. It is written as its power at `kv` across a leg, or else at the nominal voltage."""
    if legs == ["n" + EARTH]:
        sheet.wired[bus].add("n")
        impedance = np.array([[1 / siemens]])
        sheet.add("L", element, bus, "0", "ph=n", line_keys(impedance, 0 * impedance))
    elif has_wires(sheet, element, bus, legs):
        power = cleaned(np.array(1e3 * siemens * len(legs) * (kv or sheet.nominal(bus, legs[0])) ** 2)).item()
        values = [f"g={number(power.real)}kW"] * bool(power.real) + [f"b={number(power.imag)}kVAr"]
        sheet.add("Y", element, bus, connection(legs), *values, f"v={rated(legs, kv)}" if kv else "")


def has_wires(sheet: Sheet, element: Element, bus: str, legs: list[str]) -> bool:
    """Whether a device on these legs is connected. A star point of its own is given a wire, insulated from ground."""
    lacking = set("".join(legs)) - sheet.wired[bus] - {EARTH}
    if lacking == {"n"}:
        sheet.wired[bus].add("n")
        sheet.add("L", replace(element, data={"on": True}), bus, "0", "ph=n", _INSULATION, suffix="star")
    elif lacking and element["on"]:
        sheet.note(element, "left out, since no line or transformer leads to its node")
    return lacking <= {"n"}
