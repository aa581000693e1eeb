"""Turns groups of cards into column tables: values, units, deviations, and each card's checks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from ecsim.models.arrays import Mask, Texts
from ecsim.models.card import Bases, BranchCard, Card, Columns, Dimension, MeterCard, given
from ecsim.models.errors import did_you_mean
from ecsim.netlist.derived import per_length, worked_out
from ecsim.netlist.elaboration.card_models import apply_deviations
from ecsim.netlist.elaboration.cells import CellReader, read_notes
from ecsim.netlist.elaboration.grouping import BUS
from ecsim.netlist.elaboration.groups import Group, InOrder
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import BadValue
from ecsim.netlist.table import GROUND, Spread, Table, blank_note, faults, leg_factors, out_of_limits, voltage_base


@dataclass
class Rows:
    """A table beside the statements that it came from, for later diagnostics."""

    table: Table
    statements: Sequence[Statement]
    scopes: list[Scope]
    branch_names: dict[int, str] = field(default_factory=dict)
    labels: Sequence[str] = ()

    def error(self, row: int, message: str, key: str = "", hint: str = "") -> None:
        self.scopes[row].error(self.statements[row], message, self.statements[row].at_pair(key), hint)

    def warn(self, row: int, message: str, key: str = "", hint: str = "") -> None:
        self.scopes[row].warn(self.statements[row], message, self.statements[row].at_pair(key), hint)

    def text(self, row: int, key: str) -> str:
        """The value as it was typed, or nothing if this row's statement has no such key."""
        statement = self.statements[row]
        return next((text for name, text in zip(statement.keys, statement.values) if name.lower() == key), "")


@dataclass
class Tabulator:
    reader: CellReader
    hz: float | None
    sources: Sequence[Source]
    first_order: int

    def bases(self, table: Table) -> Bases:
        return Bases(self.reader.mva, self.hz or math.nan, self.reader.kv[table.nodes])

    def tabulate(self, card: Card, groups: list[Group]) -> Rows:
        if not groups:
            return Rows(Table.build(card, [], np.zeros(0, int), np.zeros(0, int), {}), [], [])
        order = np.concatenate([group.order for group in groups]).astype(int)
        by_order = np.argsort(order)

        def gathered(parts: Iterable[list[Any]]) -> list[Any]:
            return np.fromiter(chain.from_iterable(parts), object, len(order))[by_order].tolist()

        nodes = np.concatenate([group.nodes for group in groups]).astype(int).reshape(-1, len(card.nodes))[by_order]
        places = np.split(np.argsort(by_order), np.cumsum([len(group.order) for group in groups]))

        n = len(order)
        cells = {key: np.full((5, n), np.nan) for key in card.numbers}  # the numbers of a Value
        flags = {flag: np.zeros(n, bool) for flag in card.flags}
        unread, misspelt = np.zeros((2, n), bool)
        branch_names: dict[int, str] = {}
        notes: dict[str, Texts] = {}
        for key, param in sorted(card.numbers.items(), key=lambda item: not item[1].read):  # words decide bases
            users = [(group, rows) for group, rows in zip(groups, places) if key in group.keys]
            if not users:
                continue
            kv = np.ones(n) if key == "kv" else voltage_base(card, param, self.reader.kv[nodes])
            units = np.full(n, "", object)
            if card.base_factor:
                for group, rows in users:
                    units[rows] = group.texts(key)
                kv = kv * leg_factors(card, param, notes, units)
            for group, rows in users:
                cells[key][:, rows], units[rows] = self.reader.column(card, group, param, kv[rows])
                unread[rows] |= np.isnan(cells[key][0, rows]) & (units[rows] == "")
            if units.any():
                notes[key if param.dimension is Dimension.WORD else f"{key}.unit"] = units
            if key == "kv":
                based = ~np.isnan(cells["kv"][0]) & (nodes[:, 0] != GROUND)
                self.reader.kv[nodes[based, 0]] = cells["kv"][0, based]
        for group, rows in zip(groups, places):
            misspelt[rows] = group.misspelt
            for flag in group.flags:
                flags[flag][rows] = True
            for key in (key for key in group.keys if "." in key and not group.misspelt):
                notes.setdefault(key, np.full(n, blank_note(key), object))[rows] = read_notes(group, key)
            if "branch" in group.keys:
                branch_names.update(zip(rows.tolist(), group.texts("branch")))
            if "model" in group.keys and "per" in group.keys:  # the writer puts its matrices back under that name
                notes.setdefault("model", np.full(n, "", object))[rows] = group.texts("model")
            if "model" in group.keys and isinstance(card, MeterCard):
                apply_deviations(card, group, rows, cells, self.reader.mva, self.reader.kv[nodes[:, 0]], notes)
        scopes = gathered(group.scopes for group in groups)
        if "zero" not in flags and "off" in flags:
            flags["off"] |= np.array([scope.off for scope in scopes], bool)

        labels = gathered(group.comments() for group in groups) if isinstance(card, BranchCard) or card is BUS else []
        if isinstance(card, BranchCard) and any(labels):
            notes["label"] = np.array(labels, object)

        values = {key: cell[0] for key, cell in cells.items()}
        files = {source: k for k, source in enumerate(self.sources)}
        source, line = np.concatenate([group.places(files) for group in groups], dtype=np.int32)[by_order].T
        table = Table.build(
            card,
            gathered(group.names() for group in groups),
            nodes,
            self.first_order + order[by_order],
            values,
            spreads={key: Spread(*cell[1:]) for key, cell in cells.items() if not np.isnan(cell[1:]).all()},
            flags=flags,
            notes=notes,
            source=source,
            line=line,
        )
        made = Rows(table, InOrder(groups, by_order), scopes, branch_names, labels)
        _check_values(made, values | {flag: column.astype(float) for flag, column in flags.items()}, unread, misspelt)
        _check_nodes(made)
        _check_lengths(made, self.hz, unread | misspelt)
        made.table = worked_out(table, self.bases(table))
        return made


def _check_values(rows: Rows, columns: Columns, unread: Mask, misspelt: Mask) -> None:
    """A rule is not held against a card whose `unread` value or `misspelt` key may be what breaks it."""
    card = rows.table.card
    broken = [(fault, fault.rows) for fault in out_of_limits(card, columns)]
    for fault in faults(card, columns, rows.table.notes):
        broken.append((fault, fault.rows & ~misspelt & (~unread | bool(fault.key))))
    for fault, guilty in broken:
        for row in guilty.nonzero()[0].tolist():
            rows.error(row, f"{rows.table.names[row]} {fault.message}", fault.key, fault.hint)


def _check_lengths(rows: Rows, hz: float | None, doubtful: Mask) -> None:
    table = rows.table
    has_length = table.has("len") if "len" in table.values else np.zeros(len(table), bool)
    hint = "add len=, as in len=4.2km" if "len" in table.values else "give its total: only an L card has a length"
    multiplied = np.zeros(len(table), bool)
    for key in (key for key in table.values if f"{key}.unit" in table.notes):
        chosen = per_length(table, key)
        for row in np.flatnonzero(chosen & ~multiplied & ~has_length & ~doubtful).tolist():
            rows.error(row, f"{table.names[row]} has {key} per length, but no length", key, hint)
        multiplied |= chosen
    if "per" in table.values:  # the card's own rules hold its matrices to its length
        multiplied |= given(table.values, "rmatrix", "xmatrix", "per")
    for row in np.flatnonzero(has_length & ~multiplied & ~doubtful).tolist():
        hint = "give r= and x= per length, as in 0.12ohm/km, or leave out len="
        rows.error(row, f"{table.names[row]} has len=, but no value per length", "len", hint)
    if "c" in table.values and not hz:
        for row in np.flatnonzero(given(table.values, *table.values.keys() & {"c", "c0", "cmatrix"}))[:1].tolist():
            rows.error(row, "a capacitance needs the grid's frequency", "c", "add .base hz=50 or .base hz=60")


def _check_nodes(rows: Rows) -> None:
    table = rows.table
    for row in np.flatnonzero((np.diff(np.sort(table.nodes)) == 0).any(axis=1)).tolist():
        rows.error(
            row, f"{table.names[row]} has {'both ends' if table.nodes.shape[1] == 2 else 'two ends'} on one node"
        )
    if isinstance(table.card, BranchCard) and table.card.params:
        return
    for row in np.flatnonzero((table.nodes == GROUND).any(axis=1)).tolist():
        rows.error(row, f"{table.names[row]} cannot sit on ground", hint="0 and gnd are ground; rename the bus")


def find_branch(text: str, scope: Scope, index: Mapping[str, int], names: list[str]) -> int:
    """`branch=` names a branch of its own subcircuit, or else of one that calls it."""
    name, origin = scope.passed_name(text)
    here: Scope | None = origin
    while here:
        if (found := index.get((here.prefix + name).lower())) is not None:
            return found
        here = here.caller
    raise BadValue(f"there is no branch '{name}'", did_you_mean(origin.prefix + name, names))
