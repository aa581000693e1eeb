"""Pieces of three-phase cards, for the importers that write a netlist and then read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Complexes, Floats
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration.reader import read_netlist
from ecsim.netlist.syntax.source import Source

NOISE = 1e-11  # of the largest entry of a matrix
SAME = 1e-8  # the relative difference within which two values are one


def number(value: float) -> str:
    """To ten digits, which drops the noise of inverting a matrix."""
    return f"{value + 0.0:.10g}"


def _matrix(values: Floats) -> str:
    return '"' + "|".join(" ".join(map(number, row[: k + 1])) for k, row in enumerate(values.tolist())) + '"'


def cleaned(values: Complexes) -> Complexes:
    floor = NOISE * np.abs(values).max()
    return np.where(abs(values.real) > floor, values.real, 0) + 1j * np.where(abs(values.imag) > floor, values.imag, 0)


def line_keys(impedance: Complexes, shunt: Complexes, per: str = "") -> str:
    """Sequence values if the wires are transposed, and otherwise matrices. `shunt` is in µS + j nF."""
    impedance, shunt = cleaned(impedance), cleaned(shunt)
    parts = {"r": impedance.real, "x": impedance.imag} | ({"c": shunt.imag} if shunt.imag.any() else {})
    size, units = len(impedance), {"r": "ohm", "x": "ohm", "c": "nF"}
    sequences = {key: (m[0, 0] - m[0, -1] * (size > 1), m[0, -1] * (size > 1)) for key, m in parts.items()}
    transposed = all(
        np.abs(parts[key] - own * np.eye(size) - mutual).max() <= SAME * abs(own)
        for key, (own, mutual) in sequences.items()
    )
    if transposed and size != 2 and not shunt.real.any() and min(sequences.get("c", (0, 0))[0], shunt.imag.sum()) >= 0:
        tail = per and f"/{per}"
        words = [f"{key}={number(own)}{units[key]}{tail}" for key, (own, _) in sequences.items()]
        zero = {key: own + 3 * mutual for key, (own, mutual) in sequences.items() if mutual}
        return " ".join(words + [f"{key}0={number(value)}{units[key]}{tail}" for key, value in zero.items()])
    parts |= {"g": shunt.real} if shunt.real.any() else {}
    return " ".join([f"per={per}"] * bool(per) + [f"{key}={_matrix(values)}" for key, values in parts.items()])


def ohms(impedance: complex, suffix: str = "") -> str:
    found = cleaned(np.array(impedance)).item()
    return f"r{suffix}={number(found.real)}ohm x{suffix}={number(found.imag)}ohm"


def read_cards(
    title: str, hz: float, lines: list[str], at: Position, origin: Callable[[int], Position | None] = lambda row: None
) -> Circuit:
    """Nobody has this text, so what is wrong with one of the `lines` is reported at its `origin`, or else `at`."""
    head = ["title", ".phases 3", f".base mva=1 hz={number(hz)}"]

    def moved(fault: Diagnostic) -> Diagnostic:
        row = (fault.position.line if fault.position else 0) - len(head) - 1
        return replace(fault, position=origin(row) or at, hint="")

    try:
        circuit = read_netlist(Source(at.file, "\n".join([*head, *lines, ""])))
    except InputError as error:
        raise InputError(list(map(moved, error.diagnostics))) from None
    tables = {letter: replace(table, line=0 * table.line) for letter, table in circuit.tables.items()}
    return replace(circuit, title=title, tables=tables, warnings=tuple(map(moved, circuit.warnings)))
