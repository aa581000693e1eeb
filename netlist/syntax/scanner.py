"""Text to statements, by the grammar in netlist.lark."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from lark import Lark, Token, Transformer

from ecsim.models.errors import Position
from ecsim.netlist.syntax import runs
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement, plain_statements

_END = re.compile(r"\n[ \t]*\.end(?![^\s;])", re.IGNORECASE)


@dataclass(frozen=True)
class Slip:
    """A statement that is not made of words and pairs."""

    message: str
    position: Position
    hint: str = ""


class _Collect(Transformer):
    """Passes tokens straight up, so that the parser builds no tree."""

    def start(self, parts: list[Any]) -> list[Any]:
        return parts

    def plain(self, tokens: list[Token]) -> Token:
        return tokens[0]

    statement = pair = start


@cache
def _parser() -> Lark:
    return Lark.open("netlist.lark", rel_to=__file__, parser="lalr", transformer=_Collect())


def scan(source: Source, skip: int = 0) -> tuple[list[Statement], list[Slip], Position | None]:
    """The statements after the first `skip` lines and before `.end`, and the place of any text after `.end`."""
    pieces = source.text.split("\n", skip)
    text = "\n" * (skip + 1) + (pieces[skip] if len(pieces) > skip else "") + "\n"
    ignored = None
    if end := _END.search(text):
        rest = re.compile(r"\n[ \t]*[^\s*;$]").search(text, end.end())
        ignored = source.position(text.count("\n", 0, rest.end())) if rest else None
        text = text[: end.start() + 1]
    statements: list[Statement] = []
    slips: list[Slip] = []
    parts: Any = _parser().parse(text)
    for plain, group in groupby(parts, lambda part: isinstance(part, Token)):
        if plain:
            statements += _plain(list(group), source)
        for made in () if plain else (_assemble(part, source) for part in group):
            slips.append(made) if isinstance(made, Slip) else statements.append(made)
    return statements, slips, ignored


def _plain(tokens: list[Any], source: Source) -> Iterator[Statement]:
    """Each token is up to some hundred lines. Those with nothing but cards, and no quotes, are joined into runs."""
    waiting: list[Any] = []
    for number, token in enumerate(tokens, 1):
        mixed = '"' in token or runs.NOT_A_CARD.search(token)
        waiting += [token] * (not mixed)
        if waiting and (mixed or number == len(tokens) or token.line - waiting[0].line > runs.LONGEST):
            numbers = np.concatenate([each.line + np.arange(each.count("\n")) for each in waiting])
            yield from runs.gather("".join(waiting), numbers, source)
            waiting = []
        if mixed:
            yield from plain_statements(enumerate(token[1:].split("\n"), token.line), source)


def _assemble(items: list[Any], source: Source) -> Statement | Slip:
    def span(token: Token) -> tuple[int, int]:
        return (token.line or 1) - 1, token.column or 1  # the parser saw an extra first line

    words: list[Token] = []
    pairs: list[Token] = []
    for item in items:
        if isinstance(item, Token):
            if item.type == "JUNK":
                return Slip(f"unexpected {str(item)!r}", source.position(*span(item)))
            if item.lower() != "params:" or not words:
                words.append(item)
        elif not words:
            hint = "to continue the line above, start this one with +"
            return Slip("a line starts with a card's name or a directive", source.position(*span(item[0])), hint)
        elif len(item) == 1:
            return Slip(f"{item[0].split()[0].rstrip('=')}= has no value", source.position(*span(item[0])))
        else:
            pairs += item
    keys = tuple(key.rstrip(" \t\n+=") for key in pairs[::2])
    spans = [span(token) for token in words + pairs]
    return Statement(list(map(str, words)), keys, list(map(str, pairs[1::2])), source, spans[0][0], spans)
