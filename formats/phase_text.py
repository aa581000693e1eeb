"""How the three-phase importers build a circuit: they write its cards, and the netlist's reader checks them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration.reader import read_netlist
from ecsim.netlist.options import Analysis
from ecsim.netlist.origins import Origin, packed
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


class CardText:
    """A three-phase netlist while it is being written. Nobody has this text, so what is wrong with a line is reported
    at the `place` of the record that it stands for, or else `at` the file."""

    def __init__(self, at: Position) -> None:
        self.at = at
        self._definitions: list[str] = []
        self._cards: list[tuple[str, Origin, Position | None]] = []

    def define(self, line: str) -> None:
        """A `.bus` or a `.model`. These come first."""
        self._definitions.append(line)

    def write(self, card: str, origin: Origin = Origin(), place: Position | None = None) -> None:  # noqa: B008
        self._cards.append((card, origin, place))

    def circuit(self, title: str, hz: float, omissions: Omissions) -> Circuit:
        """It asks for a power flow."""
        head = ["title", ".phases 3", f".base mva=1 hz={number(hz)}", *self._definitions]
        cards = dict(enumerate(self._cards, len(head) + 1))  # by the numbers of their lines

        def moved(fault: Diagnostic) -> Diagnostic:
            card = cards.get(fault.position.line if fault.position else 0)
            return replace(fault, position=(card and card[2]) or self.at, hint="")

        try:
            circuit = read_netlist(Source(self.at.file, "\n".join([*head, *(card[0] for card in self._cards), ""])))
        except InputError as error:
            raise InputError(list(map(moved, error.diagnostics))) from None
        tables = {
            letter: replace(table, line=0 * table.line, origins=packed(cards[k][1] for k in table.line.tolist()))
            for letter, table in circuit.tables.items()
        }
        warnings = (*omissions.warnings, *map(moved, circuit.warnings))
        return replace(circuit, title=title, tables=tables, analyses=(Analysis("pf"),), warnings=warnings)
