"""Brings a MATPOWER file up to date, cell by cell."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ecsim.formats.changes import Changes, Solve, Written, differs, energised
from ecsim.formats.matpower.cards import ISOLATED, PQ, PV, SLACK, Original
from ecsim.formats.matpower.case import Script
from ecsim.formats.patching import Edit, digits, patched
from ecsim.models.arrays import Floats
from ecsim.models.card import Columns
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import SOLVED_Q

_ROW = re.compile(r"[^;%\]\n]*")
_BETWEEN = re.compile(r"([ \t,]+)")
_OF_BRANCHES = {"r": 2, "x": 3, "b": 4, "tap": 8, "shift": 9}
_FLOWS = slice(13, 17)  # PF, QF, PT and QT, in a case that was saved with its results


def updated(original: Original, changes: Changes, solve: Solve) -> Written:
    """The file with those of the `changes` that its matrices can hold."""
    tables = {key: original.tables[key].copy() for key in ("bus", "gen", "branch")}
    _update_generators(tables["gen"], changes)
    _update_buses(tables["bus"], changes)
    _update_branches(tables["branch"], changes)
    if tables["branch"].shape[1] >= _FLOWS.stop and tables["branch"][:, _FLOWS].any() and (flow := solve()):
        circuit, rows = changes.circuit, [origin.row for origin in changes.circuit.branch_origins]
        power = np.array(list(flow.voltage.values()))[circuit.branches.nodes] * flow.currents.conj() * circuit.base_mva
        tables["branch"][:, _FLOWS] = 0.0
        tables["branch"][rows, _FLOWS] = np.nan_to_num(np.ascontiguousarray(power).view(float))
    script = original.script
    edits = [edit for key, new in tables.items() for edit in _edits(script, key, original.tables[key], new)]
    return Written(patched(script.data, script.text, edits))


def _update_generators(gen: Floats, changes: Changes) -> None:
    cards, mva = changes["G"], changes.circuit.base_mva
    values, holds = cards.new.values, ~np.isnan(cards.old.values["vm"])
    same_kind = holds == ~np.isnan(values["vm"])
    for key, column, base in (("p", 1, mva), ("q", 2, mva), ("qmax", 3, mva), ("qmin", 4, mva), ("vm", 5, 1.0)):
        rows = cards.take(key, among=same_kind & ~np.isnan(values[key]))
        gen[rows, column] = values[key][rows] * base
    q = cards.new.note(SOLVED_Q).astype(float)
    gen[holds & ~np.isnan(q), 2] = mva * q[holds & ~np.isnan(q)]
    rows = cards.take("off")
    gen[rows, 7] = cards.on[rows]
    cards.take("share")  # which counts only for a remote bus


def _update_buses(bus: Floats, changes: Changes) -> None:
    circuit, count = changes.circuit, len(bus)
    for letter, keys, first in (("D", "pq", 2), ("Y", "gb", 4)):
        cards = changes[letter]
        added, own = cards.take_added() if _is_constant(cards.added.values) else cards.added, cards.of("bus")
        cards.take(*keys, "off", among=own)
        for column, key in enumerate(keys, first):
            change = np.bincount(cards.old.nodes[own, 0], cards.change(key)[own], count)
            bus[:, column] += circuit.base_mva * (change + np.bincount(added.nodes[:, 0], added.values[key], count))
    for column, values in ((7, circuit.buses.vm), (8, circuit.buses.va)):
        bus[:, column] = np.where(np.isnan(values), bus[:, column], values)

    # A slack is a type of bus, whose generators give its voltage.
    generators, sources = circuit.tables["G"], circuit.tables["V"]
    holding = circuit.live(generators) & ~np.isnan(generators.values["vm"])
    held = np.full(count, np.nan)
    held[generators.nodes[holding, 0]] = generators.values["vm"][holding]
    sources = sources.take(np.flatnonzero(circuit.live(sources)))
    if not differs(held[sources.nodes[:, 0]], sources.values["vm"]).any():
        changes["V"].take("vm", "va", "off")
        changes["V"].take_added()
    demoted = changes.stated.attached_by("V") & ~circuit.attached_by("V")
    bus[demoted, 1] = np.where(np.isnan(held[demoted]), PQ, PV)
    bus[sources.nodes[:, 0], 1], bus[sources.nodes[:, 0], 8] = SLACK, sources.values["va"]
    if len(sources):
        bus[~energised(circuit), 1] = ISOLATED


def _is_constant(values: Columns) -> bool:
    return not any(np.any(values[key] != 0) for key in ("pz", "pi", "qz", "qi") if key in values)


def _update_branches(branch: Floats, changes: Changes) -> None:
    for cards in (changes["L"], changes["T"]):
        places = cards.origin["row"]
        for key in _OF_BRANCHES.keys() & cards.old.values.keys():
            rows = cards.take(key)
            branch[places[rows], _OF_BRANCHES[key]] = cards.new.values[key][rows]
        rows = cards.take("s")
        branch[places[rows], 5] = np.nan_to_num(cards.new.values["s"][rows]) * changes.circuit.base_mva
        rows = cards.take("off")
        branch[places[rows], 10] = cards.on[rows]


def _edits(script: Script, key: str, old: Floats, new: Floats) -> Iterator[Edit]:
    """A matrix that the file computes with stays as it is, and its new columns are assigned at the end."""
    changed = differs(old, new)
    if key not in script.rows:
        for column in np.flatnonzero(changed.any(axis=0)).tolist():
            lines = "".join(f"\t{digits(value)};\n" for value in new[:, column].tolist())
            yield script.end, script.end, f"\n{script.variables[key]}(:, {column + 1}) = [\n{lines}];\n"
        return
    rows, columns = np.nonzero(changed)
    cells, first = list(zip((2 * columns).tolist(), map(digits, new[changed].tolist()))), 0
    for row, count in zip(*(part.tolist() for part in np.unique(rows, return_counts=True))):
        match = _ROW.match(script.text, script.rows[key][row])
        assert match
        parts = _BETWEEN.split(match[0])
        for place, text in cells[first : first + count]:
            parts[place] = text
        first += count
        yield match.start(), match.end(), "".join(parts)


def holds_circuit(original: object, circuit: Circuit) -> bool:
    return isinstance(original, Original) and original.stated.buses.names == circuit.buses.names
