"""`L` and `S` in three phases: up to four wires, each an ordinary line or switch, and what couples them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ecsim.models import line, switch
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.card import LENGTHS, BranchCard, Columns, Dimension, Fault, Param, given
from ecsim.models.phases import wires
from ecsim.models.phasor import Phasor

MATRIX_UNITS = {"r": "ohm", "x": "ohm", "c": "nF", "b": "µS", "g": "µS"}


@lru_cache(maxsize=16384)
def read_matrix(text: str) -> Floats:
    """Rows with | between them: all of a symmetric matrix, or its lower triangle."""
    try:
        rows = [[float(word) for word in row.replace(",", " ").split()] for row in text.split("|")]
    except ValueError:
        raise ValueError('a matrix is plain numbers, with | between its rows: "0.35|0.16 0.34"') from None
    size, lengths = len(rows), [len(row) for row in rows]
    if size > len(wires.WIRES) or lengths not in ([size] * size, list(range(1, size + 1))):
        raise ValueError('a matrix has up to four rows, in full or as a lower triangle: "0.35|0.16 0.34"')
    matrix = np.array([[rows[max(j, k)][min(j, k)] for k in range(size)] for j in range(size)])
    if not all(abs(number) < 1e100 for row in rows for number in row):
        raise ValueError("its numbers must be finite")
    if lengths[0] == size > 1 and not np.allclose(matrix, rows, rtol=1e-6, atol=0):
        raise ValueError("a line's matrix is symmetric")
    return matrix


def _length_unit(text: str) -> float:
    if text.lower() not in LENGTHS:
        raise ValueError(f"the units are {', '.join(LENGTHS)}")
    return LENGTHS[text.lower()]


def from_sequences(positive: Floats, zero: Floats, size: int) -> Complexes:
    """Transposed wires: the mutual term is a third of what the zero sequence has beyond the positive one."""
    mutual = np.nan_to_num(zero - positive) / 3
    return positive[:, None, None] * np.eye(size) + mutual[:, None, None]


def matrices(values: Columns, written: dict[str, Floats], ohms: Floats, hz: float, size: int) -> tuple[Complexes, ...]:
    """The series impedance and the total shunt admittance of each line, per unit of `ohms`.

    `written` holds the matrices as they stand on the cards, with zeros where a card has none.
    """
    lengths = np.nan_to_num(values["len"] / values["per"], nan=1.0)[:, None, None]
    nanofarad, base = 2e-9 * math.pi * np.nan_to_num(hz), np.nan_to_num(ohms, nan=1.0)
    zero = {key: values[f"{key}0"] for key in "rx"} | {"g": values["g"]}
    zero["b"] = np.where(np.isnan(values["c0"]), values["b0"], nanofarad * values["c0"] * base)
    r, x, g, b = (from_sequences(values[key], zero[key], size) for key in "rxgb")
    series = (written["r"] + 1j * written["x"]) * lengths / base[:, None, None]
    shunt = (1e-6 * (written["g"] + 1j * written["b"]) + 1j * nanofarad * written["c"]) * lengths * base[:, None, None]
    return r + 1j * x + series, g + 1j * b + shunt


def check_ends(values: Columns) -> Iterable[Fault]:
    differ = given(values, "ph2") & (np.nan_to_num(values["ph"], nan=3) != values["ph2"])
    yield Fault(differ, "ph2", "has not as many wires in ph2= as in ph=")


def check(values: Columns) -> Iterable[Fault]:
    keys = [f"{key}matrix" for key in MATRIX_UNITS]
    by_matrix, hint = given(values, *keys), "for a connection with no impedance, use an S card"
    yield Fault(~given(values, "r", "x", "rmatrix", "xmatrix"), "", "needs r= or x=", hint)
    yield Fault(given(values, "c") & (np.abs(values["b"]) > 0), "b", "has both c= and b=", "leave out b=")
    yield Fault(given(values, "c0") & given(values, "b0"), "b0", "has both c0= and b0=", "leave out b0=")
    charged = given(values, "c", "c0", "cmatrix") & given(values, "bmatrix") | given(values, "b0") & given(
        values, "cmatrix"
    )
    yield Fault(charged, "", "has both a capacitance and a susceptance", "leave one out")
    for key, matrix in zip(MATRIX_UNITS, keys):
        scalar = (np.abs(values[key]) > 0) | (key != "g" and given(values, f"{key}0"))
        yield Fault(given(values, matrix) & scalar, matrix, f"has {key} both as a matrix and by sequence")
        wrong = given(values, matrix) & (values[matrix] != np.nan_to_num(values["ph"], nan=3))
        yield Fault(wrong, matrix, f"needs a wire in ph= for each row of {key}", "ph= is abc if it is left out")
    yield Fault(given(values, "per") & ~by_matrix, "per", "has per= but no matrix", "write r=0.35ohm/mi, or quote it")
    yield Fault(
        given(values, "per") & ~given(values, "len"), "per", "has per= but no length", "add len=, as in len=500ft"
    )
    yield Fault(by_matrix & given(values, "len") & ~given(values, "per"), "len", "has len= but no per=", "add per=km")
    yield from check_ends(values)


ENDS = (
    replace(wires.PH, doc="its wires, in the order of its matrices; `abc` if left out"),
    replace(wires.PH, key="ph2", doc="the wires that they meet at the to end, if those differ"),
)
ZERO_SEQUENCE = (
    Param("r0", Dimension.IMPEDANCE, "zero-sequence resistance; `r` if left out"),
    Param("x0", Dimension.IMPEDANCE, "zero-sequence reactance; `x` if left out"),
)

CARD = replace(
    line.CARD,
    name="line in three phases",
    doc="One to four wires. `r`, `x`, `c`, `b` and `g` are those of the positive sequence, or matrices in quotes.",
    example='L1 632 645 ph=bc per=mi r="1.33|0.21 1.32" x="1.35|0.46 1.36" len=500ft',
    attributes=(
        *line.CARD.attributes,
        *ENDS,
        *ZERO_SEQUENCE,
        Param("c0", Dimension.CAPACITANCE, "zero-sequence capacitance; `c` if left out", low=0.0),
        Param("b0", Dimension.SUSCEPTANCE, "zero-sequence susceptance; `b` if left out"),
        Param("per", Dimension.WORD, "the length that its matrices are for, such as `km` or `mi`", read=_length_unit),
        *(
            Param(f"{key}matrix", Dimension.WORD, f'in {unit}; also `{key}="..."`', read=lambda t: len(read_matrix(t)))
            for key, unit in MATRIX_UNITS.items()
        ),
    ),
    alternatives=(("b", "c"), ("b0", "c0"), *((key, f"{key}matrix") for key in MATRIX_UNITS)),
    check=check,
)

SWITCH = replace(
    switch.CARD,
    name="switch in three phases",
    example="S1 671 692 ph=ac",
    attributes=(*switch.CARD.attributes, *ENDS),
    check=check_ends,
)


def _no_current(v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor) -> tuple[Phasor, Phasor]:
    return i_from, i_to


# It gives a terminal to a wire through which other conductors return, such as a neutral or a delta's corner.
RETURN = BranchCard(letter="return", name="return wire", doc="", example="", stamp=_no_current)
