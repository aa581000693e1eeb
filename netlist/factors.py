"""Multiplies the parameters of branches and shunts, in whatever form their cards give them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.models.phases.line import read_matrix
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.derived import scalings
from ecsim.netlist.table import Table

_FOLLOWERS = {"r": ("r0",), "x": ("x0",), "b": ("b0", "c", "c0")}
_MATRICES = {"r": ("rmatrix",), "x": ("xmatrix",), "b": ("bmatrix", "cmatrix")}


def with_factors(circuit: Circuit, letter: str, factors: Mapping[str, Floats]) -> Circuit:
    """With a factor for each row of one table, on any of `r`, `x`, `g`, `b` and `tap`."""
    old = circuit.tables[letter]
    values, notes = dict(old.values), dict(old.notes)
    for key, factor in factors.items():
        values |= {other: values[other] * factor for other in _FOLLOWERS.get(key, ()) if other in values}
        for matrix in notes.keys() & _MATRICES.get(key, ()):
            notes[matrix] = np.array(list(map(_times, notes[matrix], factor)), object)
    if "uk" in values:
        values |= _nameplates(old, factors.get("r", np.ones(len(old))), factors.get("x", np.ones(len(old))))
    before, after = (scalings(table, circuit.bases(old)) for table in (old, replace(old, values=values)))
    for key in old.card.by_key:
        was, now = (np.nan_to_num(each[key].offset) if key in each else 0.0 for each in (before, after))
        values[key] = (values[key] - was) * factors.get(key, 1.0) + now
    return replace(circuit, tables={**circuit.tables, letter: replace(old, values=values, notes=notes)})


def with_values(circuit: Circuit, letter: str, wanted: Mapping[str, Floats]) -> Circuit:
    """With these values in force, as far as the form of each card lets them be: a nameplate has no resistance if it
    states none, and keeps its shunt."""
    old = circuit.tables[letter]
    plate = ~np.isnan(old.values.get("uk", np.full(len(old), np.nan)))
    with np.errstate(all="ignore"):
        factors = {
            key: np.nan_to_num(column / old.values[key], nan=1.0, posinf=1, neginf=1) for key, column in wanted.items()
        }
    table = with_factors(circuit, letter, factors).tables[letter]
    values = {key: np.where(plate & (key != "shift"), table.values[key], column) for key, column in wanted.items()}
    notes = dict(table.notes)
    if "shift" in wanted:  # a vector group gives no other
        moved = wanted["shift"] != old.values["shift"]
        values["group"], notes["group"] = (
            np.where(moved, np.nan, old.values["group"]),
            np.where(moved, "", old.note("group")),
        )
    table = replace(table, values={**table.values, **values}, notes=notes)
    return replace(circuit, tables={**circuit.tables, letter: table})


def _nameplates(table: Table, of_r: Floats, of_x: Floats) -> dict[str, Floats]:
    values, found = table.values, {"pk": table.values["pk"] * of_r}
    for suffix in ("", "_half") if "uk_half" in values else ("",):
        uk, ur = values[f"uk{suffix}"], values[f"ur{suffix}"]
        resistive = np.nan_to_num(ur if suffix else np.fmax(ur, values["pk"] / values["s"]))
        size = np.hypot(resistive * of_r, np.sqrt((uk**2 - resistive**2).clip(min=0.0)) * of_x).clip(max=1.0)
        found[f"uk{suffix}"] = np.where((of_r == 1) & (of_x == 1), uk, np.sign(uk) * size)
        found[f"ur{suffix}"] = ur * of_r
    return found


def _times(text: str, factor: float) -> str:
    if not text or factor == 1:
        return text
    rows = (read_matrix(text) * factor).tolist()
    return "|".join(" ".join(f"{value:.9g}" for value in row[: k + 1]) for k, row in enumerate(rows))
