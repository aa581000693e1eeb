"""Reads the values of one key for a group of cards."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from ecsim.models.arrays import Floats, Ints, Texts
from ecsim.models.card import Card, Dimension, Param
from ecsim.models.errors import did_you_mean
from ecsim.netlist.elaboration.groups import Group
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.expressions import Lookup
from ecsim.netlist.syntax.forms import by_form, floats
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import IMPLAUSIBLE, NUMBER, BadValue, NoBase, column_per_unit, is_energy
from ecsim.netlist.syntax.values import Value, read_amount, read_text, read_value, read_yes
from ecsim.netlist.table import GROUND, blank_note

_PLAIN = re.compile(rf"[+-]?{NUMBER}")
_NEVER_PLAIN = Dimension.BUS, Dimension.WORD, Dimension.LENGTH, Dimension.CAPACITANCE, Dimension.ENERGY
_OF_NUMBERS = str.maketrans("", "", "0123456789eE.+-")
_MANY = 30  # cells, from which it pays to read them by their forms
_LARGEST = 1e80  # that is read with the others; one that is larger is looked at alone


@dataclass
class CellReader:
    """`kv` is indexed by bus and has a last entry, NaN, for ground."""

    mva: float
    kv: Floats
    bus_index: Mapping[str, int]

    def column(self, card: Card, group: Group, param: Param, kv: Floats) -> tuple[Floats, Texts]:
        """The numbers of each card's Value, and its unit."""
        at = group.keys.index(param.key)
        texts = group.texts(param.key)
        cells, units = np.full((5, len(texts)), np.nan), np.full(len(texts), "", object)
        if param.dimension not in _NEVER_PLAIN:
            cells[0] = _plain_numbers(texts)
        unread = ~(np.abs(cells[0]) < 1e100)
        if unread.sum() >= _MANY and param.dimension not in _NEVER_PLAIN and not param.read:
            for rows, numbers, unit in self._by_form(texts, param, kv):
                cells[:3, rows], units[rows], unread[rows] = numbers, unit, False
        for row in np.flatnonzero(unread).tolist():
            statement, scope = group.statements[row], group.scopes[row]
            with scope.reading(statement, partial(statement.at_value, at)):
                try:
                    cell = self.cell(statement, scope, at, param, float(kv[row]))
                except NoBase as fault:
                    raise self._no_base(fault, card, param, statement, scope) from None
                cells[:, row], units[row] = cell[:5], cell.unit
        return cells, units

    def _by_form(self, texts: list[str], param: Param, kv: Floats) -> Iterator[tuple[Ints, Floats, str]]:
        """The cells that are a number with perhaps a unit and a deviation, those of one form at a time: their rows,
        their values, deviations and relative deviations, and their unit. Any that could be at fault is left out."""
        for (mark, first, between, second), rows, values, deviations in by_form(texts):
            sample = self._sample(f"{mark or 1}{first}{between}{'1' * bool(between)}{second}", param)
            if sample is None:
                continue
            numbers = np.full((3, len(rows)), np.nan)
            given = [(0, values, first)] * (not mark)
            given += [(1 if math.isnan(sample.relative) else 2, deviations, second)] * bool(between)
            for place, written, unit in given:
                written = np.where(np.abs(written) < _LARGEST, written, np.nan)
                numbers[place] = column_per_unit(written, unit, self.mva, kv[rows])
            sound = (np.abs(numbers[[place for place, *_ in given]]) < _LARGEST).all(axis=0) & ~(kv[rows] <= 0)
            sound &= ~np.isnan(kv[rows]) | (self._sample(f"1{first}", param, math.nan) is not None)
            yield rows[sound], numbers[:, sound], sample.unit

    def _sample(self, text: str, param: Param, kv: float = 1.0) -> Value | None:
        """None if a cell like this has a fault, or gets a warning."""
        with suppress(BadValue):
            return None if text[-1] == "M" else self._number(text, _no_names, param, kv)
        return None

    def cell(self, statement: Statement, scope: Scope, at: int, param: Param, kv: float) -> Value:
        text = statement.values[at]
        if math.isinf(param.default) and text.lower().lstrip("+") == repr(param.default):
            return Value(param.default)
        if param.dimension is Dimension.BUS:
            return Value(self._bus(scope.node(text)))
        if param.read:
            try:
                word = read_text(scope.passed_name(text)[0])
                return Value(param.read(word), unit=word)
            except ValueError as fault:
                raise BadValue(f"cannot read {param.key}={text[:60]}", str(fault)) from None
        cell = self._number(text, scope.lookup, param, kv)
        if text[-1] == "M" and param.dimension in IMPLAUSIBLE and IMPLAUSIBLE[param.dimension][1][0] == "M":
            hint = f"write {param.key}={text[:-1]}{IMPLAUSIBLE[param.dimension][1]} if that is meant"
            if _PLAIN.fullmatch(text[:-1]):
                scope.warn(statement, "M is SPICE's milli, not mega", statement.at_value(at), hint)
        return cell

    def _number(self, text: str, lookup: Lookup, param: Param, kv: float) -> Value:
        cell = read_value(text, lookup, param.dimension, self.mva, kv)
        if not param.measure and (math.isnan(cell.value) or math.isinf(cell.sd)):
            raise BadValue(f"only a reading can be ? or +-inf, and {param.key}= is none")
        if is_energy(cell.unit) and not (param.measure or param.dimension is Dimension.ENERGY):
            raise BadValue(f"{param.key}= is a power, and this is an energy", "a year's energy goes under energy=")
        if abs(cell.value) >= 1e100:
            raise BadValue("this value is too large")
        if not (param.measure or param.estimable) and not all(map(math.isnan, cell[1:5])):
            hint = f"to estimate it, leave out the deviation and add {param.unknown}" if param.unknown else ""
            hint = hint or "only readings and the network's parameters are uncertain"
            raise BadValue(f"{param.key}= takes a single value here", hint)
        if not math.isnan(cell.low) and not param.admits(np.array([cell.low, cell.high])).all():
            raise BadValue(f"the bounds of {param.key} must be {param.limits}")
        return cell

    def _bus(self, name: str) -> int:
        if (index := self.bus_index.get(name.lower(), GROUND)) == GROUND:
            known = [known for known, index in self.bus_index.items() if index != GROUND]
            raise BadValue(f"there is no bus '{name}'", did_you_mean(name, known))
        return index

    def _no_base(self, fault: NoBase, card: Card, param: Param, statement: Statement, scope: Scope) -> BadValue:
        nodes = [scope.node(word) for word in statement.words[1 : 1 + len(card.nodes)]]
        bases = [self.kv[self.bus_index[node.lower()]] for node in nodes]
        if not np.isnan(bases).any():
            message = f"{statement.name} joins {bases[0]:g} kV and {bases[-1]:g} kV, so its values have no one base"
            return BadValue(
                message, f"correct the kv= of {nodes[0]} or {nodes[-1]}, or make it a transformer, a T card"
            )
        node = nodes[-1 if param.end is None else param.end]
        if self.bus_index[node.lower()] == GROUND:
            node = nodes[0]
            if not np.isnan(bases[0]):
                return BadValue("ground has no voltage base", "give the value in per unit")
        return BadValue(fault.message, f"give it with .bus {node} kv=...")


def read_notes(group: Group, key: str) -> list[object]:
    """What a series needs to know of a reading, such as its tag or its scale."""
    at, (reading, kind) = group.keys.index(key), key.split(".")
    found: list[object] = [blank_note(key)] * len(group.statements)
    for row, (statement, scope) in enumerate(zip(group.statements, group.scopes)):
        with scope.reading(statement, partial(statement.at_value, at)):
            if reading not in (*group.keys, "state", "pos"):
                raise BadValue(f"there is no {reading}= for this {kind}", f"add {reading}=? if a series gives it")
            if kind in ("tag", "export"):
                found[row] = read_text(statement.values[at])
                continue
            if kind == "register":
                found[row] = "yes" * read_yes(statement.values[at])
                continue
            factor, unit = read_amount(statement.values[at], scope.lookup)
            if kind in ("offset", "angle"):
                if unit:
                    raise BadValue(
                        f"an {kind} is a plain number, in {'degrees' if kind == 'angle' else 'the unit of its reading'}"
                    )
            elif unit not in ("", "%") or not factor:
                raise BadValue(f"a {kind} is a plain number other than 0")
            elif kind == "gain" and factor < 0 and reading in ("vm", "im"):
                raise BadValue("the gain of a magnitude is above 0")
            found[row] = factor
    return found


def _no_names(name: str, depth: int) -> NoReturn:
    raise BadValue(name)


def _plain_numbers(texts: list[str]) -> Floats:
    """NaN for whatever takes more reading."""
    if not "".join(texts).translate(_OF_NUMBERS):
        with suppress(ValueError):
            return floats(texts)
    if len(texts) >= _MANY:
        return np.full(len(texts), np.nan)
    return np.array([float(text) if _PLAIN.fullmatch(text) else np.nan for text in texts])
