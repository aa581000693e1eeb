"""Lines, switches, reactors and capacitors. Their admittance matrices are OpenDSS's, turned back into ohms."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from ecsim.formats.opendss.conductors import opened, stray_wires, without
from ecsim.formats.opendss.sheet import Element, Sheet, cards_of, connection, leg_kv, rated
from ecsim.formats.phase_text import NOISE, SAME, cleaned, line_keys, number
from ecsim.models.arrays import Complexes
from ecsim.models.card import LENGTHS
from ecsim.models.phases.wires import EARTH, PHASES, WIRES, span

# By OpenDSS's number: the netlist's unit, and how many of it. As in OpenDSS's distances, no unit counts as km.
_UNITS = dict(enumerate([("km", 1), ("mi", 1), ("kft", 1), ("km", 1), ("m", 1), ("ft", 1), ("ft", 1 / 12)]))
_UNITS |= {7: ("m", 0.01), 8: ("m", 0.001)}
_LONGER = {"ft": "mi", "m": "km"}
_IDEAL = 1e-7  # ohms per kV squared, below which a line is a switch: it drops 1e-7 p.u. for each MVA
_STATES_400 = re.compile(r"normamps=\W?400\b")
_INSULATION = "r=1e12ohm"


def _ends(sheet: Sheet, element: Element) -> list[str] | None:
    """A branch's buses and wires, unless it stays within one bus."""
    start, end = sorted(element.terminals, key=lambda terminal: set(terminal.wires) == {EARTH})
    grounded = set(end.wires) == {EARTH}
    if set(start.wires) == {EARTH} or (start.bus == end.bus and not grounded):
        return None
    for terminal in (start, end):
        named = terminal.wires.replace(EARTH, "")
        if len(terminal.wires) > len(WIRES) or len(set(named)) < len(named):
            raise sheet.refuse(element, "has more than four conductors, or two on one node")
        sheet.wired[terminal.bus].update(terminal.wires)
    wires = [f"ph={start.wires}"] * (start.wires != PHASES)
    wires += [f"ph2={end.wires}"] * (end.wires != start.wires and not grounded)
    return [start.bus, "0" if grounded else end.bus, *wires]


def add_lines(sheet: Sheet) -> None:
    """Lines of one code or geometry share a `.model`, unless they change its values."""
    models: dict[tuple[str, str, int], list[tuple[str, Complexes]]] = defaultdict(list)
    nanofarad = 2e-9 * math.pi * sheet.hz
    # OpenDSS gives every line 400 A, which is a rating only where the script says so.
    stated = any(_STATES_400.search(command) for command in sheet.script.commands)
    unrated = (-1, 0) if stated else (-1, 0, 400)
    strays = stray_wires(sheet)
    for line in (opened(sheet, kept) for each in sheet.elements("line") if (kept := without(sheet, each, strays))):
        if not (ends := _ends(sheet, line)):
            add_shunt(sheet, line)
            continue
        size, admittance = line["size"], line.admittance
        impedance = np.linalg.inv(-admittance[:size, size:])
        if np.abs(impedance).max() < _IDEAL * sheet.kv[ends[0]] ** 2 and ends[1] != "0":
            sheet.add("S", line, *ends)
            continue
        # The stated capacitance has more digits than this difference, but lacks any correction for a long line.
        found = 2 * (admittance[:size, :size] + admittance[:size, size:])
        shunt = 1j * np.reshape(line["c"], (size, size)) * line["length"]
        if np.abs(found - nanofarad * shunt).max() > NOISE * np.abs(admittance).max():
            shunt = 1e6 * found.real + 1j * found.imag / nanofarad
        code = line["linecode"] or line["geometry"] or line["spacing"]
        unit, factor = _UNITS[line["units"] or sheet.circuit["units"].get(code, 0)]
        length = f"len={number(line['length'] * factor)}{unit}"
        rating = f"imax={number(line['normamps'])}A" if line["normamps"] not in unrated else ""
        if line["isswitch"] or line["length"] <= 0:
            sheet.add("L", line, *ends, line_keys(impedance, shunt), rating)
            continue
        per = _UNITS[own][0] if (own := sheet.circuit["units"].get(code)) else _LONGER.get(unit, unit)
        values = np.array([impedance, shunt]) * LENGTHS[per] / (line["length"] * factor * LENGTHS[unit])
        if not code:
            sheet.add("L", line, *ends, line_keys(values[0], values[1], per), length, rating)
            continue
        known = models[code, per + rating, size]
        name = next((name for name, other in known if (abs(other - values) <= SAME * abs(values).max()).all()), "")
        if not name:
            known.append((name := sheet.unique("model", code), values))
            sheet.models.append(f".model {name} line {line_keys(values[0], values[1], per)} {rating}")
        sheet.add("L", line, *ends, f"model={name}", length)


def add_impedances(sheet: Sheet, kinds: tuple[str, ...]) -> None:
    """Capacitors, reactors and faults: in series between two buses, or else shunts."""
    shunts = []
    for element in (opened(sheet, element) for kind in kinds for element in sheet.elements(kind)):
        first, last = element.terminals[0], element.terminals[-1]
        if first.bus != last.bus and set(last.wires) != {EARTH} and (ends := _ends(sheet, element)):
            impedance = np.linalg.inv(-element.admittance[: element["size"], element["size"] :])
            sheet.add("L", element, *ends, line_keys(impedance, 0 * impedance))
        else:
            shunts.append(element)
    for element in shunts:
        add_shunt(sheet, element)


def add_shunt(sheet: Sheet, element: Element) -> None:
    """Any admittance matrix within a bus is a set of admittances between pairs of its wires and ground."""
    bus, wires = element.terminals[0].bus, "".join(terminal.wires for terminal in element.terminals)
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
