"""Evaluates one MATLAB expression from its tokens, by precedence climbing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecsim.formats.matpower import matlab_values as values
from ecsim.formats.matpower.matlab_tokens import Token
from ecsim.formats.matpower.matlab_values import Unevaluable
from ecsim.netlist import limits

_LEVELS = (("||",), ("&&",), ("|",), ("&",), ("<", "<=", ">", ">=", "==", "~=", "!="), (":",), ("+", "-"))
_PRECEDENCE = {symbol: level for level, symbols in enumerate((*_LEVELS, ("*", "/", ".*", "./"))) for symbol in symbols}
_PREFIXES = ("+", "-", "~", "!")


@dataclass(frozen=True)
class Unknown:
    """Stands for a value that could not be worked out, and remembers where and why."""

    reason: str
    offset: int


def known(value: Any) -> Any:
    if isinstance(value, Unknown):
        raise Unevaluable(value.reason, value.offset)
    return value


class Expression:
    """`shadowed` are the names of the file's own functions. `row_offsets` places the rows of the last matrix read."""

    def __init__(self, tokens: list[Token], variables: Mapping[str, Any], shadowed: Collection[str]) -> None:
        self.tokens = [*tokens, Token("stop", "the end", 0)]
        self.variables, self.shadowed = variables, shadowed
        self.at = self.depth = 0
        self.ends: list[int] = []
        self.row_offsets: list[int] = []

    def whole(self) -> Any:
        value = self._binary(0)
        self.expect("stop")
        return value

    def accept(self, *kinds: str) -> Token | None:
        token = self.tokens[self.at]
        if token.kind not in kinds:
            return None
        self.at += 1
        return token

    def expect(self, kind: str) -> Token:
        if token := self.accept(kind):
            return token
        token = self.tokens[self.at]
        raise Unevaluable(f"unexpected {token.value!r:.40}", token.offset or None)

    def arguments(self, indexed: Any = None) -> list[Any]:
        """What follows an opening parenthesis. Where they index a matrix, `end` is its size."""
        count, level = 1, 0
        for token in self.tokens[self.at : self.at + limits.EXPRESSION_LENGTH]:
            level += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            count += token.kind == "," and not level
            if level < 0:
                break
        found: list[Any] = []
        while not self.accept(")"):
            if found:
                self.expect(",")
            if indexed is not None:
                a = values.matrix(indexed)
                self.ends.append(a.size if count == 1 else a.shape[len(found)])
            found.append(values.ALL if self.accept(":") else self._binary(0))
            if indexed is not None:
                self.ends.pop()
        return found

    def _binary(self, least: int) -> Any:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise Unevaluable(f"the expression nests deeper than the limit of {limits.EXPRESSION_DEPTH}")
        left = self._prefixed(powers=True)
        while (level := _PRECEDENCE.get(symbol := self.tokens[self.at].kind, -1)) >= least:
            self.at += 1
            right = self._binary(level + 1)
            if symbol != ":":
                left = values.binary(symbol, left, right)
            else:
                step, stop = (right, self._binary(level + 1)) if self.accept(":") else (1.0, right)
                left = values.span(*map(values.scalar, (left, step, stop)))
        self.depth -= 1
        return left

    def _prefixed(self, powers: bool) -> Any:
        """A power binds tighter than the sign before it, and its exponent may have a sign of its own."""
        signs = []
        while token := self.accept(*_PREFIXES):
            signs.append(token.kind)
        value = self._primary()
        while powers and (token := self.accept("^", ".^", "'", ".'")):
            if "^" in token.kind:
                value = values.binary(token.kind, value, self._prefixed(powers=False))
            else:
                value = value if isinstance(value, list) else values.matrix(value).T
        for sign in reversed(signs):
            value = values.numeric(value) == 0 if sign in "~!" else values.numeric(value) * (-1 if sign == "-" else 1)
        return value

    def _primary(self) -> Any:
        if token := self.accept("number", "string"):
            return token.value
        if self.accept("("):
            value = self._binary(0)
            self.expect(")")
            return value
        if self.accept("["):
            return self._concatenate(self._rows("]"))
        if self.accept("{"):
            return [cell for _, row in self._rows("}") for cell in row]
        name = self.expect("name").value
        if name == "end" and self.ends:
            return float(self.ends[-1])
        if name not in self.variables:
            if name not in values.FUNCTIONS or name in self.shadowed:
                raise Unevaluable(f"'{name}' is not known")
            arguments = self.arguments() if self.accept("(") else []
            return values.matrix(values.FUNCTIONS[name](*map(values.numeric, arguments)))
        value = known(self.variables[name])
        while self.accept("."):
            field = self.expect("name").value
            if not isinstance(value, dict) or field not in value:
                raise Unevaluable(f"there is no field '{field}'")
            value = known(value[field])
        return values.take(value, self.arguments(value)) if self.accept("(") else value

    def _rows(self, closer: str) -> list[tuple[Token, list[Any]]]:
        rows = []
        while not self.accept(closer):
            first = self.tokens[self.at]
            if self.accept("row"):
                rows.append((first, first.value))
            elif not self.accept(";"):
                rows.append((first, self._cells(first, closer)))
        return rows

    def _cells(self, first: Token, closer: str) -> list[Any]:
        try:
            cells = [self._binary(0)]
            while self.accept(",") and self.tokens[self.at].kind not in (";", closer):
                cells.append(self._binary(0))
            if self.tokens[self.at].kind != closer:
                self.expect(";")
        except Unevaluable as fault:
            raise Unevaluable(fault.reason, first.offset if fault.offset is None else fault.offset) from None
        return cells

    def _concatenate(self, rows: list[tuple[Token, list[Any]]]) -> Any:
        lines: list[Any] = []
        offsets, size = [], 0
        for first, cells in rows:
            if first.kind == "row":
                block = [cells]
            else:
                parts = [part for part in map(values.matrix, cells) if part.size]
                size += sum(part.size for part in parts)
                values.check_size(size)
                if not parts:
                    continue
                if len(rows) == 1:
                    self.row_offsets = [first.offset]
                    return np.hstack(parts)
                block = list(np.hstack(parts))
            lines += block
            offsets += [first.offset] * len(block)
        widths = Counter(map(len, lines))
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            odd = next(k for k, line in enumerate(lines) if len(line) != usual)
            raise Unevaluable(f"this row has {len(lines[odd])} cells where others have {usual}", offsets[odd])
        self.row_offsets = offsets
        return np.array(lines) if lines else np.zeros((0, 0))
