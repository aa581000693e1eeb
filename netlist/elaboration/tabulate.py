"""Turns groups of cards into column tables: values, units, deviations, and each card's checks."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ecsim.models.arrays import Floats, Mask, Texts
from ecsim.models.card import BranchCard, Card, Columns, Dimension, Param
from ecsim.models.errors import did_you_mean
from ecsim.netlist.elaboration.grouping import Group
from ecsim.netlist.elaboration.meter_models import apply_model
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import IMPLAUSIBLE, NUMBER, BadValue
from ecsim.netlist.syntax.values import Value, read_amount, read_text, read_value
from ecsim.netlist.table import GROUND, Spread, Table, blank_note, faults, out_of_limits, voltage_base

_PLAIN = re.compile(rf"[+-]?{NUMBER}")
_NOT_PLAIN = re.compile(r"[^0-9eE.+-]")


@dataclass
class Rows:
    """A table beside the statements that it came from, for later diagnostics."""

    table: Table
    statements: list[Statement]
    scopes: list[Scope]
    branch_names: dict[int, str] = field(default_factory=dict)

    def error(self, row: int, message: str, key: str = "", hint: str = "") -> None:
        self.scopes[row].error(self.statements[row], message, self.statements[row].at_pair(key), hint)


@dataclass
class Tabulator:
    """`kv` is indexed by bus and has a last entry, NaN, for ground."""

    mva: float
    kv: Floats
    sources: Sequence[Source]
    bus_index: Mapping[str, int]

    def tabulate(self, card: Card, groups: list[Group]) -> Rows:
        order = np.array([number for group in groups for number in group.order], int)
        by_order = np.argsort(order)
        statements = [statement for group in groups for statement in group.statements]
        scopes = [scope for group in groups for scope in group.scopes]
        statements, scopes = [statements[k] for k in by_order.tolist()], [scopes[k] for k in by_order.tolist()]
        nodes = np.array([node for group in groups for node in group.nodes], int).reshape(-1, len(card.nodes))[by_order]
        places = np.split(np.argsort(by_order), np.cumsum([len(group.order) for group in groups]))

        n = len(order)
        cells = {key: np.full((5, n), np.nan) for key in card.numbers}  # the numbers of a Value
        flags = {flag: np.zeros(n, bool) for flag in card.flags}
        unread, misspelt = np.zeros((2, n), bool)
        branch_names: dict[int, str] = {}
        notes: dict[str, Texts] = {}
        for key, param in card.numbers.items():
            users = [(group, rows) for group, rows in zip(groups, places) if key in group.keys]
            if not users:
                continue
            kv = np.ones(n) if key == "kv" else voltage_base(card, param, self.kv[nodes])
            units = np.full(n, "", object)
            for group, rows in users:
                cells[key][:, rows], units[rows] = self._column(group, param, kv[rows])
                unread[rows] |= np.isnan(cells[key][0, rows]) & (units[rows] == "")
            if units.any():
                notes[f"{key}.unit"] = units
            if key == "kv":
                given = ~np.isnan(cells["kv"][0]) & (nodes[:, 0] != GROUND)
                self.kv[nodes[given, 0]] = cells["kv"][0, given]
        for group, rows in zip(groups, places):
            misspelt[rows] = group.misspelt
            for flag in group.flags:
                flags[flag][rows] = True
            for key in (key for key in group.keys if "." in key and not group.misspelt):
                notes.setdefault(key, np.full(n, blank_note(key), object))[rows] = _notes(group, key)
            if "branch" in group.keys:
                at = group.keys.index("branch")
                branch_names.update(zip(rows.tolist(), (statement.values[at] for statement in group.statements)))
            if "model" in group.keys:
                apply_model(card, group, rows, cells, self.mva, self.kv[nodes[:, 0]])
        if "zero" not in flags and "off" in flags:
            flags["off"] |= np.array([scope.off for scope in scopes], bool)

        values = {key: cell[0] for key, cell in cells.items()}
        number = {source: k for k, source in enumerate(self.sources)}
        table = Table.build(
            card,
            [scope.prefix + statement.words[0] for statement, scope in zip(statements, scopes)],
            nodes,
            order[by_order],
            values,
            spreads={key: Spread(*cell[1:]) for key, cell in cells.items() if not np.isnan(cell[1:]).all()},
            flags=flags,
            notes=notes,
            source=np.array([number[statement.source] for statement in statements], int),
            line=np.array([statement.line for statement in statements], int),
        )
        made = Rows(table, statements, scopes, branch_names)
        _check_values(made, values | {flag: column.astype(float) for flag, column in flags.items()}, unread, misspelt)
        _check_nodes(made)
        return made

    def _column(self, group: Group, param: Param, kv: Floats) -> tuple[Floats, Texts]:
        at = group.keys.index(param.key)
        texts = [statement.values[at] for statement in group.statements]
        cells = np.full((5, len(texts)), np.nan)
        if param.dimension is not Dimension.BUS:
            cells[0] = _plain_numbers(texts)
        units = np.full(len(texts), "", object)
        for row in np.flatnonzero(~(np.abs(cells[0]) < 1e100)).tolist():
            cell = self._cell(group.statements[row], group.scopes[row], at, param, float(kv[row]))
            cells[:, row], units[row] = cell[:5], cell.unit
        if param.dimension in IMPLAUSIBLE and param.key not in ("kv", "qmin", "qmax"):
            limit, unit = IMPLAUSIBLE[param.dimension]
            for row in np.flatnonzero(np.abs(cells[0]) >= limit)[:20].tolist():
                if number := re.match(r"[+-]?[0-9.]++(?![A-Za-z%])", texts[row]):
                    statement = group.statements[row]
                    hint = f"write {number[0]}{unit} if that is meant, or {number[0]}pu to confirm"
                    message = f"{param.key}={number[0]} is in per unit, which is very large"
                    group.scopes[row].warn(statement, message, statement.at_value(at), hint)
        return cells, units

    def _cell(self, statement: Statement, scope: Scope, at: int, param: Param, kv: float) -> Value:
        text = statement.values[at]
        if math.isinf(param.default) and text.lower().lstrip("+") == repr(param.default):
            return Value(param.default)
        with scope.reading(statement, partial(statement.at_value, at)):
            if param.dimension is Dimension.BUS:
                return Value(self._bus(scope.node(text)))
            cell = read_value(text, scope.lookup, param.dimension, self.mva, kv)
            if not param.measure and (math.isnan(cell.value) or math.isinf(cell.sd)):
                raise BadValue(f"only a reading can be ? or +-inf, and {param.key}= is none")
            if abs(cell.value) >= 1e100:
                raise BadValue("this value is too large")
            if not (param.measure or param.estimable) and not all(map(math.isnan, cell[1:5])):
                raise BadValue(f"{param.key}= takes a single value here", "only readings and branch data are uncertain")
            if not math.isnan(cell.low) and not param.admits(np.array([cell.low, cell.high])).all():
                raise BadValue(f"the bounds of {param.key} must be {param.limits}")
            if param.dimension in (Dimension.ACTIVE, Dimension.REACTIVE) and re.fullmatch(r"[-0-9.]+M", text):
                hint = f"write {text[:-1]}{IMPLAUSIBLE[param.dimension][1]} if that is meant"
                scope.warn(statement, "M is SPICE's milli, not mega", statement.at_value(at), hint)
            return cell
        return Value(math.nan)

    def _bus(self, name: str) -> int:
        if (index := self.bus_index.get(name.lower(), GROUND)) == GROUND:
            known = [known for known, index in self.bus_index.items() if index != GROUND]
            raise BadValue(f"there is no bus '{name}'", did_you_mean(name, known))
        return index


def _notes(group: Group, key: str) -> list[object]:
    """A reading's tag or scale."""
    at, (reading, kind) = group.keys.index(key), key.split(".")
    found: list[object] = [blank_note(key)] * len(group.statements)
    for row, (statement, scope) in enumerate(zip(group.statements, group.scopes)):
        with scope.reading(statement, partial(statement.at_value, at)):
            if reading not in group.keys:
                raise BadValue(f"there is no {reading}= for this {kind}", f"add {reading}=? if a series gives it")
            if kind == "tag":
                found[row] = read_text(statement.values[at])
                continue
            factor, unit = read_amount(statement.values[at], scope.lookup)
            if unit not in ("", "%") or not factor:
                raise BadValue("a scale is a plain number other than 0")
            found[row] = factor
    return found


def _plain_numbers(texts: list[str]) -> Floats:
    """NaN for whatever takes more reading."""
    if not _NOT_PLAIN.search("".join(texts)):
        with suppress(ValueError):
            return np.fromiter(map(float, texts), float, len(texts))
    return np.array([float(text) if _PLAIN.fullmatch(text) else np.nan for text in texts])


def _check_values(rows: Rows, columns: Columns, unread: Mask, misspelt: Mask) -> None:
    """A rule is not held against a card whose `unread` value or `misspelt` key may be what breaks it."""
    card = rows.table.card
    broken = [(fault, fault.rows) for fault in out_of_limits(card, columns)]
    for fault in faults(card, columns, rows.table.notes):
        broken.append((fault, fault.rows & ~misspelt & (~unread | bool(fault.key))))
    for fault, guilty in broken:
        for row in np.flatnonzero(guilty).tolist():
            rows.error(row, f"{rows.table.names[row]} {fault.message}", fault.key, fault.hint)


def _check_nodes(rows: Rows) -> None:
    table = rows.table
    if isinstance(table.card, BranchCard):
        for row in np.flatnonzero(table.nodes[:, 0] == table.nodes[:, 1]).tolist():
            rows.error(row, f"{table.names[row]} has both ends on one node")
        if table.card.params:
            return
    for row in np.flatnonzero((table.nodes == GROUND).any(axis=1)).tolist():
        rows.error(row, f"{table.names[row]} cannot sit on ground", hint="0 and gnd are ground; rename the bus")


def find_branch(text: str, scope: Scope, index: dict[str, int], names: list[str]) -> int:
    """`branch=` names a branch of its own subcircuit, or else of one that calls it."""
    name, origin = scope.passed_name(text)
    here: Scope | None = origin
    while here:
        if (found := index.get((here.prefix + name).lower())) is not None:
            return found
        here = here.caller
    raise BadValue(f"there is no branch '{name}'", did_you_mean(origin.prefix + name, names))
