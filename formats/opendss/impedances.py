"""Capacitors, reactors and faults: in series between two buses, or else shunts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.formats.opendss.conductors import opened
from ecsim.formats.opendss.devices import add_solved
from ecsim.formats.opendss.lines import branch_ends
from ecsim.formats.opendss.sheet import Element, Sheet, Terminal
from ecsim.formats.opendss.shunts import add_shunt
from ecsim.formats.phase_text import line_keys
from ecsim.models.arrays import Complexes
from ecsim.models.phases.wires import EARTH

KINDS = ("reactor", "capacitor", "fault")
_SYMMETRIC = 1e-9  # of a matrix's largest entry
_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))


def add_impedances(sheet: Sheet) -> None:
    """The shunts come last, when the others have brought their wires."""
    elements = [opened(sheet, element) for kind in KINDS for element in sheet.elements(kind)]
    for element in filter(_in_series, elements):
        _add_series(sheet, element)
    for element in (element for element in elements if not _in_series(element)):
        if _is_reciprocal(element.admittance) or not element["on"]:
            add_shunt(sheet, element)
        else:
            _add_machine(sheet, element)


def _in_series(element: Element) -> bool:
    first, last = element.terminals[0], element.terminals[-1]
    return first.bus != last.bus and {EARTH} not in (set(first.wires), set(last.wires))


def _is_reciprocal(matrix: Complexes) -> bool:
    return bool(np.abs(matrix - matrix.T).max() <= _SYMMETRIC * np.abs(matrix).max())


def _add_series(sheet: Sheet, element: Element) -> None:
    size = element["size"]
    impedance = np.linalg.inv(-element.admittance[:size, size:])
    if not _is_reciprocal(impedance):
        sheet.note(element, "z2 is taken to be z1")
        positive, zero = impedance[0] @ _ROTATION, impedance[0].sum()
        impedance = positive * np.eye(size) + (zero - positive) / size
    uncoupled = np.abs(impedance - np.diag(impedance.diagonal())).max() <= _SYMMETRIC * np.abs(impedance).max()
    if uncoupled and any(len(set(end.wires)) < size for end in element.terminals):  # as at a star point
        for k in range(size):
            ends = [Terminal(end.bus, end.wires[k]) for end in element.terminals]
            _add_branch(sheet, replace(element, terminals=ends), impedance[k : k + 1, k : k + 1], ends[0].wires)
    else:
        _add_branch(sheet, element, impedance)


def _add_branch(sheet: Sheet, element: Element, impedance: Complexes, suffix: str = "") -> None:
    if ends := branch_ends(sheet, element):
        sheet.add("L", element, *ends, line_keys(impedance, 0 * impedance), suffix=suffix)


def _add_machine(sheet: Sheet, element: Element) -> None:
    """A reactor whose z2 is not its z1 stands for a motor, which no set of impedances between wires can."""
    end, *others = element.terminals
    if any(set(other.wires) != {EARTH} for other in others):
        raise sheet.refuse(element, "has a z2 that is not its z1, and is not between phases and ground")
    sheet.note(element, "its z2 is not its z1, so it is held at the power that OpenDSS found")
    volts = 1e3 * np.array([sheet.volts.get((end.bus, wire), 0j) for wire in end.wires])
    currents = element.admittance[: len(volts), : len(volts)] @ volts
    solved = replace(element, data=element.data | {"currents": currents.view(float)})
    add_solved(sheet, "D", solved, [wire + EARTH for wire in end.wires])
