"""From a script to a circuit, by way of a netlist that a person can read."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.formats.opendss import devices, impedances, lines, transformers
from ecsim.formats.opendss.library import settle
from ecsim.formats.opendss.script import read_script
from ecsim.formats.opendss.sheet import Sheet
from ecsim.formats.phase_text import number
from ecsim.models.errors import InputError, Position
from ecsim.models.phases.wires import ROOT_3
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.syntax.source import printable

_PLAUSIBLE = 2.1  # the most that a stated base may differ from a winding's rating; a 240 V delta may have 120 V's


def from_dss(path: Path) -> Circuit:
    return converted(path)[0]


def converted(path: Path) -> tuple[Circuit, Sheet]:
    at = Position(str(path))
    omissions = Omissions(at)
    script = read_script(path, omissions)
    found = settle(script, path)
    title = printable(found["title"])
    if not found["settled"]:
        omissions.note("circuit", [title], "its controls do not settle, so the taps are those of their last step")
    if not found["converged"]:
        omissions.note("circuit", [title], "OpenDSS finds no solution, so taps and generation may be far off")
    try:
        with np.errstate(all="ignore"):
            _write(sheet := Sheet(script, found, at))
    except (ArithmeticError, ValueError, TypeError) as fault:  # what is not finite arrives as None
        hint = "look for a rating, a voltage, a length or an impedance that is 0"
        raise InputError.of(f"OpenDSS's circuit has values that cannot be used: {fault}", at, hint) from None
    places = {sheet.buses[bus]: keys for bus, keys in script.coordinates.items() if bus in sheet.buses}
    for bus, kv in sheet.kv.items():
        sheet.define(f".bus {bus} kv={number(kv)} {places.get(bus, '')}")
    circuit = sheet.circuit(f"Feeder {title}", sheet.hz, omissions)
    solved = {f"{bus}.{wire}": volts for (bus, wire), volts in sheet.volts.items()} if found["converged"] else {}
    return replace(circuit, solved=solved, sources=script.files), sheet


def _write(sheet: Sheet) -> None:
    """Branches come first, since they say which wires a bus has."""
    _set_bases(sheet)
    devices.add_sources(sheet)
    transformers.add_transformers(sheet)
    lines.add_lines(sheet)
    impedances.add_impedances(sheet)
    devices.add_loads(sheet)
    devices.add_generation(sheet)


def _set_bases(sheet: Sheet) -> None:
    """Buses that lines join share a base: the script's, or where it has none that fits, a source's or a winding's."""
    index = {bus: k for k, bus in enumerate(sheet.buses.values())}
    joints = (element.terminals for kind in ("line", *impedances.KINDS) for element in sheet.elements(kind))
    pairs = [[index[ends[0].bus], index[ends[-1].bus]] for ends in joints if {ends[0].bus, ends[-1].bus} <= {*index}]
    zone = dict(zip(index, components(len(index), np.array(pairs, int).reshape(-1, 2)).tolist()))
    stated: dict[int, Counter[float]] = defaultdict(Counter)
    implied: dict[int, float] = {}
    for name, bus in sheet.buses.items():
        kv = sheet.found["bases"][name]
        stated[zone[bus]].update([float(number(kv * ROOT_3))] * (kv > 0))
    for source in sheet.elements("vsource"):
        implied.setdefault(zone.get(source.terminals[0].bus, -1), devices.source_kv(source) * ROOT_3)
    for unit in sorted(sheet.elements("transformer"), key=lambda unit: -unit["phases"]):
        for side in transformers.windings(unit):
            if side.bus not in zone:
                raise sheet.refuse(unit, "has a winding that is all on ground")
            implied.setdefault(zone[side.bus], transformers.line_to_line(side))
    for bus, part in zone.items():
        rating = implied.get(part)
        fitting = (
            kv for kv, _ in stated[part].most_common() if not rating or 1 / _PLAUSIBLE < kv / rating < _PLAUSIBLE
        )
        sheet.kv[bus] = next(fitting, float(f"{rating or next(iter(implied.values()), 1.0):.4g}"))
