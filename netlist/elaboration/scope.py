"""Subcircuit definitions, and the names that each of their instances can see."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ecsim.models.card import Card
from ecsim.models.errors import Position, did_you_mean
from ecsim.models.phases import cards_for
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import Amount, BadValue
from ecsim.netlist.syntax.values import read_expression

GROUND_NAMES = ("0", "gnd")
_NAME = re.compile(r"[^\W\d][\w.]*")


class Reported(Exception):
    """A value depends on a parameter whose own error is already in the log."""


@dataclass(eq=False)
class Definition:
    """A `.subckt`, or the netlist itself. A parameter is held as its statement and the index of its pair there."""

    header: Statement | None = None
    outer: Definition | None = None
    body: list[Statement] = field(default_factory=list)
    params: dict[str, tuple[Statement, int]] = field(default_factory=dict)
    models: dict[str, Statement] = field(default_factory=dict)
    subcircuits: dict[str, Definition] = field(default_factory=dict)
    phases: int = 1  # of the netlist itself

    def chain(self) -> Iterator[Definition]:
        here: Definition | None = self
        while here:
            yield here
            here = here.outer

    def subcircuit(self, name: str) -> Definition | None:
        return next((d.subcircuits[name.lower()] for d in self.chain() if name.lower() in d.subcircuits), None)


@dataclass(eq=False, slots=True)
class Scope:
    """One instance of a definition. `outer` is the instance that it was defined in, `caller` the one that calls it."""

    definition: Definition
    log: Log
    prefix: str = ""
    outer: Scope | None = None
    caller: Scope | None = None
    call: Statement | None = None
    off: bool = False
    ports: dict[str, str] = field(default_factory=dict)
    known: dict[str, Amount | None] = field(default_factory=dict)  # None for a parameter with an error
    pending: tuple[str, ...] = ()

    def chain(self) -> Iterator[Scope]:
        here: Scope | None = self
        while here:
            yield here
            here = here.outer

    @property
    def cards(self) -> dict[str, Card]:
        return cards_for(max(scope.definition.phases for scope in self.chain()))

    def node(self, word: str) -> str:
        """The full name of a node."""
        folded = word.lower()
        return word if folded in GROUND_NAMES else self.ports.get(folded) or self.prefix + word

    def trail(self, statement: Statement) -> tuple[str, ...]:
        steps, here = list(statement.source.trail), self
        while here.call and here.caller:
            steps.append(f"in {here.prefix[:-1]}, called at {here.call.at_word()}")
            here = here.caller
        return tuple(steps[:6])

    def error(self, statement: Statement, message: str, at: Position | None = None, hint: str = "") -> None:
        self.log.error(message, at or statement.at_word(), hint, self.trail(statement))

    def warn(self, statement: Statement, message: str, at: Position | None = None, hint: str = "") -> None:
        self.log.warn(message, at or statement.at_word(), hint, self.trail(statement))

    @contextmanager
    def reading(self, statement: Statement, at: Callable[[], Position]) -> Iterator[None]:
        """Logs a bad value met in the block at its place, and carries on after the block."""
        try:
            yield
        except BadValue as fault:
            self.error(statement, fault.message, at(), fault.hint)
        except Reported:
            pass

    def lookup(self, name: str, depth: int = 0) -> Amount:
        folded = name.lower()
        for scope in self.chain():
            if folded in scope.known or folded in scope.definition.params:
                return scope._value(folded, depth)
        if folded == "pi":
            return Amount(math.pi)
        visible = [key for scope in self.chain() for key in scope.definition.params]
        raise BadValue(f"unknown parameter '{name}'", did_you_mean(name, visible))

    def passed_name(self, text: str) -> tuple[str, Scope]:
        """Follows a name that was handed down as a subcircuit's parameter back to where it was written."""
        text = text.strip("{}")
        if self.call and text.lower() in self.definition.params:
            statement, index, scope = self._origin(text.lower())
            given = statement.values[index].strip("{}")
            if _NAME.fullmatch(given):
                return (given, self) if scope is self else scope.passed_name(given)
        return text, self

    def _origin(self, name: str) -> tuple[Statement, int, Scope]:
        keys = [key.lower() for key in self.call.keys] if self.call else []
        if self.call and self.caller and name in keys:
            return self.call, keys.index(name), self.caller
        return *self.definition.params[name], self

    def _value(self, name: str, depth: int) -> Amount:
        if name in self.pending:
            raise BadValue(f"parameter '{name}' depends on itself")
        if name not in self.known:
            statement, index, scope = self._origin(name)
            self.pending += (name,)
            self.known[name] = None
            try:
                self.known[name] = read_expression(statement.values[index], scope.lookup, depth + 1)
            except BadValue as fault:
                scope.error(statement, fault.message, statement.at_value(index), fault.hint)
            finally:
                self.pending = self.pending[:-1]
        value = self.known[name]
        if value is None:
            raise Reported
        return value
