"""Lines and switches. Their admittance matrices are OpenDSS's, turned back into ohms."""

from __future__ import annotations

import math
import re
from collections import defaultdict

import numpy as np

from ecsim.formats.opendss.conductors import opened, stray_wires, without
from ecsim.formats.opendss.sheet import Element, Sheet
from ecsim.formats.opendss.shunts import add_shunt
from ecsim.formats.phase_text import NOISE, SAME, line_keys, number
from ecsim.models.arrays import Complexes
from ecsim.models.card import LENGTHS
from ecsim.models.phases.wires import EARTH, PHASES, WIRES

# By OpenDSS's number: the netlist's unit, and how many of it. As in OpenDSS's distances, no unit counts as km.
_UNITS = dict(enumerate([("km", 1), ("mi", 1), ("kft", 1), ("km", 1), ("m", 1), ("ft", 1), ("ft", 1 / 12)]))
_UNITS |= {7: ("m", 0.01), 8: ("m", 0.001)}
_LONGER = {"ft": "mi", "m": "km"}
_IDEAL = 1e-7  # ohms per kV squared, below which a line is a switch: it drops 1e-7 p.u. for each MVA
_STATES_400 = re.compile(r"normamps=\W?400\b")


def branch_ends(sheet: Sheet, element: Element) -> list[str] | None:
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
        if not (ends := branch_ends(sheet, line)):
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
        unit, factor = _UNITS[line["units"] or sheet.found["units"].get(code, 0)]
        length = f"len={number(line['length'] * factor)}{unit}"
        rating = f"imax={number(line['normamps'])}A" if line["normamps"] not in unrated else ""
        if line["isswitch"] or line["length"] <= 0:
            sheet.add("L", line, *ends, line_keys(impedance, shunt), rating)
            continue
        per = _UNITS[own][0] if (own := sheet.found["units"].get(code)) else _LONGER.get(unit, unit)
        values = np.array([impedance, shunt]) * LENGTHS[per] / (line["length"] * factor * LENGTHS[unit])
        if not code:
            sheet.add("L", line, *ends, line_keys(values[0], values[1], per), length, rating)
            continue
        known = models[code, per + rating, size]
        name = next((name for name, other in known if (abs(other - values) <= SAME * abs(values).max()).all()), "")
        if not name:
            known.append((name := sheet.unique("model", code), values))
            sheet.define(f".model {name} line {line_keys(values[0], values[1], per)} {rating}")
        sheet.add("L", line, *ends, f"model={name}", length)
