"""Text to statements, by the grammar in netlist.lark."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer

from ecsim.models.errors import Position
from ecsim.netlist.syntax.source import Source, printable

_PLAIN_WORD = re.compile(r'"[^"]*"|[^\s=]+')
_QUOTED_OR_CODE = re.compile(r'(?:"[^"]*"|[^;])*+')
_END = re.compile(r"\n[ \t]*\.end(?![^\s;])", re.IGNORECASE)


@dataclass(slots=True, eq=False)
class Statement:
    """A card or directive: its bare words, the first being its name, and its key=value pairs.

    `spans` holds the line and column of each word, then of each key and value in turn. It is None for a plain
    line, whose columns are worked out only if a diagnostic needs them.
    """

    words: list[str]
    keys: tuple[str, ...]
    values: list[str]
    source: Source
    line: int
    spans: list[tuple[int, int]] | None = None

    @property
    def name(self) -> str:
        return self.words[0]

    @property
    def comment(self) -> str:
        """What follows ; on its first line."""
        line = self.source.lines[self.line - 1]
        return printable(_QUOTED_OR_CODE.sub("", line, 1)[1:]).strip() if ";" in line else ""

    def at_word(self, index: int = 0) -> Position:
        return self._at(min(index, len(self.words) - 1))

    def at_key(self, index: int) -> Position:
        return self._at(len(self.words) + 2 * index)

    def at_value(self, index: int) -> Position:
        return self._at(len(self.words) + 2 * index + 1)

    def at_pair(self, key: str) -> Position:
        """The value of `key`, or the statement's name if it has no such key."""
        keys = [written.lower() for written in self.keys]
        return self.at_value(keys.index(key)) if key in keys else self.at_word()

    def _at(self, index: int) -> Position:
        spans = self.spans
        if spans is None:
            text = self.source.lines[self.line - 1].partition(";")[0]
            spans = [(self.line, match.start() + 1) for match in _PLAIN_WORD.finditer(text)]
            if self.keys and _ends_in_flag(text):
                spans.insert(len(self.words) - 1, spans.pop())
        return self.source.position(*spans[index])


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
    for part in parts:
        if isinstance(part, Token):
            _split_plain(part, source, statements)
        else:
            made = _assemble(part, source)
            slips.append(made) if isinstance(made, Slip) else statements.append(made)
    return statements, slips, ignored


def _split_plain(run: Token, source: Source, statements: list[Statement]) -> None:
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}
    for number, line in enumerate(run[1:].split("\n"), run.line or 0):
        if ";" in line:
            line = line[: line.index(";")]
        words = _PLAIN_WORD.findall(line) if '"' in line else line.replace("=", " ").split()
        size = 2 * line.count("=")
        if not size:
            statements.append(Statement(words, (), [], source, number))
            continue
        flag = [words.pop()] if words[-1][0].isalpha() and _ends_in_flag(line) else []
        keys = tuple(words[-size::2])
        statements.append(
            Statement(words[:-size] + flag, shared.setdefault(keys, keys), words[1 - size :: 2], source, number)
        )


def _ends_in_flag(line: str) -> bool:
    last = line.split()[-1]
    return "=" not in last and last[-1] != '"'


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
