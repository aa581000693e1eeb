"""Works out what a MATLAB case file would return, without running it.

A statement outside the subset makes whatever it assigns `Unknown`. That is an error only if the grid depends on it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecsim.formats.matpower import matlab_values as values
from ecsim.formats.matpower.matlab_expressions import Expression, Unknown, known
from ecsim.formats.matpower.matlab_tokens import Token, statements
from ecsim.formats.matpower.matlab_values import Unevaluable
from ecsim.models.errors import InputError
from ecsim.netlist.syntax.source import Source


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# The outputs of MATPOWER's idx_* functions, in the order in which they are returned.
INDEX_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "do", "unwind_protect")
_CLOSERS = ("end", "until", "end_try_catch", "end_unwind_protect", "endfunction", *(f"end{w}" for w in _OPENERS[:5]))
_KEYWORDS = (*_OPENERS, *_CLOSERS, "else", "elseif", "case", "otherwise", "catch", "break", "continue", "return")
_REACH_VARIABLES = ("eval", "evalc", "evalin", "assignin", "run", "source", "feval")
_CHANGE_VARIABLES = ("load", "clear", "clearvars", "global", "persistent", "error")
_HARMLESS = ("clc", "format", "tic", "toc", "warning", "disp", "close", "more", "echo", "pause")
_UPDATES = ("+=", "-=", "*=", "/=")


@dataclass
class _Block:
    """`runs` is None, and `doubt` says why, in a block that may or may not run. `taken`: an earlier branch ran."""

    offset: int
    runs: bool | None
    taken: bool | None = None
    doubt: str = ""


@dataclass
class Workspace:
    """The variables at the end of the file, the function's outputs, and where each matrix's rows were written.

    The `plain` matrices are rows of numbers that no later statement names. A statement at `end` would be the last.
    """

    source: Source
    variables: dict[str, Any] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    origins: dict[tuple[str, ...], list[int]] = field(default_factory=dict)
    plain: set[tuple[str, ...]] = field(default_factory=set)
    end: int = -1
    _blocks: list[_Block] = field(default_factory=list)
    _functions: set[str] = field(default_factory=set)
    _may_have_returned: str = ""

    def read(self) -> Workspace:
        program = list(statements(self.source))
        headers = [k for k, tokens in enumerate(program) if tokens[0].value == "function"]
        for tokens in (program[k] for k in headers):
            equals = _top_level(tokens, "=") or 0
            self._functions.update(token.value for token in tokens[equals + 1 : equals + 2] if token.kind == "name")
        if headers[:1] == [0]:
            self.outputs = [t.value for t in program[0][1 : _top_level(program[0], "=") or 0] if t.kind == "name"]
        body = program[headers[:1] == [0] : next((k for k in headers if k), len(program))]
        self.end = next((program[k][0].offset for k in headers if k), len(self.source.text))
        with np.errstate(all="ignore"):
            finished = all(self._step(tokens) for tokens in body)
        if finished and self._blocks:
            raise InputError.of("this block has no end", self.source.position_at(self._blocks[-1].offset))
        return self

    @property
    def _runs(self) -> bool | None:
        return self._blocks[-1].runs if self._blocks else True

    def _step(self, tokens: list[Token]) -> bool:
        """Takes one statement. False ends the function."""
        while tokens and tokens[0].kind == "name" and tokens[0].value in _KEYWORDS:
            word = tokens[0].value
            if (word == "return" and self._runs) or (word in _CLOSERS and not self._blocks):
                self.end = min(self.end, tokens[0].offset)
            if word == "return" and self._runs:
                return False
            tokens = self._control(word, tokens[0].offset, tokens[1:])
        if tokens and self._runs is not False:
            doubt = self._may_have_returned or (self._blocks[-1].doubt if self._blocks else "")
            self._execute(tokens, doubt)
        return True

    def _control(self, word: str, offset: int, rest: list[Token]) -> list[Token]:
        """Follows the block structure, and returns any statement that shares the keyword's line."""
        if word in _OPENERS:
            outer = self._blocks[-1] if self._blocks else _Block(0, True)
            self._blocks.append(_Block(offset, outer.runs, outer.runs is False, outer.doubt))
            if word != "if" and outer.runs is not False:
                self._blocks[-1] = _Block(offset, None, None, f"it is in a '{word}' block")
        elif word in _CLOSERS:
            del self._blocks[-1:]
        elif word == "return" and self._runs is None:
            self._may_have_returned = "a 'return' that may or may not be reached comes before it"
        if word in ("if", "elseif", "else"):
            if not self._blocks:
                raise InputError.of(f"'{word}' has no 'if'", self.source.position_at(offset))
            rest = self._branch(self._blocks[-1], rest, offset, word == "else")
        return rest

    def _branch(self, block: _Block, tokens: list[Token], offset: int, always: bool) -> list[Token]:
        length = 0 if always else _condition_length(tokens)
        if block.taken:
            block.runs = False
        elif not block.doubt:
            try:
                with _evaluating():
                    block.runs = block.taken = always or values.truth(self._expression(tokens[:length]).whole())
            except Unevaluable as fault:
                line = self.source.position_at(offset).line
                block.runs, block.doubt = None, f"it depends on line {line}, where {fault.reason}"
        return tokens[length:]

    def _expression(self, tokens: list[Token]) -> Expression:
        return Expression(tokens, self.variables, self._functions)

    def _execute(self, tokens: list[Token], doubt: str) -> None:
        first = tokens[0]
        equals = _top_level(tokens, "=", *_UPDATES)
        read = {token.value for token in tokens[equals or 0 :] if token.kind == "name"}
        names, named = (
            read - self.variables.keys(),
            read | {token.value for token in tokens[: equals or 0] if token.kind == "name"},
        )
        self.plain = {path for path in self.plain if path[-1] not in named}
        if names.intersection(_REACH_VARIABLES):
            raise self._refusal(first, "it runs other code")
        if equals is None:
            self._bare(tokens, doubt)
            return
        targets = _targets(tokens[:equals])
        if not targets or not all(targets):
            raise self._refusal(first, "what it assigns to cannot be read")
        try:
            if doubt:
                raise Unevaluable(doubt)
            with _evaluating():
                self._assign(targets, tokens, equals)
        except Unevaluable as fault:
            for path in targets:
                self._store(path, Unknown(fault.reason, first.offset if fault.offset is None else fault.offset))

    def _bare(self, tokens: list[Token], doubt: str) -> None:
        """A statement with no assignment changes nothing, unless it is a script or works on the variables."""
        first = tokens[0]
        if first.value == "define_constants":
            for table in INDEX_NAMES.values():
                for name, number in table.items():
                    self.variables[name] = Unknown(doubt, first.offset) if doubt else float(number)
        elif first.kind != "name" or tokens[-1].kind in ("++", "--"):
            raise self._refusal(first, "it is not a statement of the kind that case files hold")
        elif first.value in self.variables:
            if any(token.kind in ("[", "row") for token in tokens[1:4]):
                raise self._refusal(first, "it looks like an assignment with no '='")
        elif first.value in _CHANGE_VARIABLES:
            if self.variables and not (doubt and first.value == "error"):
                raise self._refusal(first, f"'{first.value}' is not followed")
        elif first.value not in _HARMLESS and (len(tokens) == 1 or tokens[1].kind != "(" or len(tokens) == 3):
            raise self._refusal(first, f"'{first.value}' may be a script")

    def _refusal(self, token: Token, reason: str) -> InputError:
        return unevaluated(self.source, "the grid", Unknown(reason, token.offset))

    def _assign(self, targets: list[tuple[str, ...]], tokens: list[Token], equals: int) -> None:
        left, right = tokens[:equals], tokens[equals + 1 :]
        if left[0].kind == "[":
            name = right[0].value if [token.kind for token in right[1:]] in ([], ["(", ")"]) else ""
            if name not in INDEX_NAMES or name in self._functions or any(token.kind in "({" for token in left):
                raise Unevaluable("only the idx_* functions may have several outputs")
            if len(targets) > len(INDEX_NAMES[name]):
                raise Unevaluable(f"{name} has fewer outputs")
            for path, number in zip(targets, INDEX_NAMES[name].values()):
                self._store(path, float(number))
            return
        (path,) = targets
        expression = self._expression(right)
        value = expression.whole()
        if tokens[equals].kind in _UPDATES:
            value = values.binary(tokens[equals].kind[0], self._expression(left).whole(), value)
        if index := left[2 * len(path) - 1 :]:
            current = self._fetch(path)
            reader = self._expression(index)
            reader.expect("(")
            indices = reader.arguments(current)
            reader.expect("stop")
            deleting = [token.kind for token in right] == ["[", "]"]
            value = values.delete(current, indices) if deleting else values.put(current, indices, value)
            if len(value) != len(current):
                self.origins[path] = [left[0].offset]
        else:
            self.origins[path] = expression.row_offsets or [left[0].offset]
            kinds = [token.kind for token in right if token.kind != ";"]
            if tokens[equals].kind == "=" and kinds == ["[", *["row"] * len(expression.row_offsets), "]"]:
                self.plain.add(path)
        self._store(path, value)

    def _fetch(self, path: tuple[str, ...]) -> Any:
        value: Any = self.variables
        for name in path:
            value = known(value.get(name, {}))
        return np.zeros((0, 0)) if isinstance(value, dict) and not value else values.matrix(value)

    def _store(self, path: tuple[str, ...], value: Any) -> None:
        here = self.variables
        for name in path[:-1]:
            inner = here.get(name)
            if isinstance(inner, Unknown):
                return
            here[name] = dict(inner) if isinstance(inner, dict) else {}  # a copy: structs are values
            here = here[name]
        here[path[-1]] = value


def unevaluated(source: Source, what: str, unknown: Unknown) -> InputError:
    return InputError.of(
        f"this statement cannot be evaluated and could change {what}: {unknown.reason}",
        source.position_at(unknown.offset),
        "mend it, or run the file in MATLAB or Octave and convert what savecase writes",
    )


@contextmanager
def _evaluating() -> Iterator[None]:
    """numpy raises where MATLAB would, on a wrong shape, index or number of arguments."""
    try:
        yield
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, AttributeError):
        raise Unevaluable("its sizes, indices or arguments do not fit") from None


def _levels(tokens: list[Token]) -> Iterator[tuple[int, Token, int]]:
    level = 0
    for index, token in enumerate(tokens):
        level -= token.kind in (")", "]", "}")
        yield index, token, level
        level += token.kind in ("(", "[", "{")


def _top_level(tokens: list[Token], *kinds: str) -> int | None:
    return next((index for index, token, level in _levels(tokens) if not level and token.kind in kinds), None)


def _condition_length(tokens: list[Token]) -> int:
    """In `if (a) b = 1`, the condition ends where a name follows a complete value."""
    for index, token, level in _levels(tokens):
        if index and not level and token.kind == "name" and tokens[index - 1].kind in ("name", "number", ")", "]"):
            return index
    return len(tokens)


def _targets(left: list[Token]) -> list[tuple[str, ...]]:
    """The variable and fields that each target names, up to its first index."""
    if left and left[0].kind == "[":
        inner = left[1:-1]
        starts = [0, *(index + 1 for index, token, level in _levels(inner) if token.kind == "," and not level)]
        return [("~",) if inner[k].kind == "~" else _path(inner[k:]) for k in starts if k < len(inner)]
    return [_path(left)]


def _path(tokens: list[Token]) -> tuple[str, ...]:
    names = []
    for index in range(0, len(tokens), 2):
        if tokens[index].kind != "name":
            break
        names.append(tokens[index].value)
        following = tokens[index + 1].kind if index + 1 < len(tokens) else ","
        if following != ".":
            return tuple(names) if following in ("(", "{", ",") else ()
    return tuple(names)
