"""Splits MATLAB text into statements and tokens. A row of plain numbers in a matrix is one token."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ecsim.models.errors import InputError
from ecsim.netlist.syntax.source import Source

_CELL = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|Inf|inf|NaN|nan)"
_ROW = re.compile(rf"[ \t\n]*+({_CELL}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_CELL})*+)[ \t]*+(?:;|(?=[\n%\]]))")
_TOKEN = re.compile(
    r"""(?P<blank>(?:[ \t]++|\.\.\.[^\n]*+(?:\n[ \t]*+%[^\n]*+)*+\n?+)*+)(?:[%#][^\n]*+)?+
    (?: (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?+[0-9]++)?+(?!\w))
      | (?P<name>[A-Za-z_][A-Za-z0-9_]*+)
      | (?P<symbol>\.[*/^']|[<>=~!+*/-]=|&&|\|\||\+\+|--|.|\n)
      | (?P<stop>\Z) )""",
    re.VERBOSE,
)
_STRING = re.compile(r"'((?:[^'\n]|'')*+)'|\"((?:[^\"\n]|\"\")*+)\"")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_ENDS_VALUE = ("number", "name", "string", ")", "]", "}", "'", ".'")


class Token(NamedTuple):
    """`kind` is number, name, string, row, or the symbol itself."""

    kind: str
    value: Any
    offset: int


def statements(source: Source) -> Iterator[list[Token]]:
    text = _without_blocks(source.text)
    tokens: list[Token] = []
    opened: list[Token] = []
    at = 0
    while True:
        listing = bool(opened) and opened[-1].kind != "("
        if listing and tokens[-1].kind in ("[", ";"):
            while row := _ROW.match(text, at):
                tokens.append(Token("row", list(map(float, row[1].replace(",", " ").split())), row.start(1)))
                tokens.append(Token(";", ";", at := row.end()))
        match: Any = _TOKEN.match(text, at)
        kind, at = match.lastgroup, match.end()
        start, word, spaced = match.start(kind), match[kind], bool(match["blank"])
        follows_value = bool(tokens) and tokens[-1].kind in _ENDS_VALUE
        if kind == "stop":
            break
        if kind != "symbol":
            token = Token(kind, float(word.lower().replace("d", "e")) if kind == "number" else word, start)
        elif word in "'\"" and (word == '"' or spaced or not follows_value) and (quoted := _STRING.match(text, start)):
            token, at = Token("string", quoted[0][1:-1].replace(word * 2, word), start), quoted.end()
        else:
            token = Token(";" if word == "\n" and listing else word, word, start)
        if not opened and token.kind in (";", ",", "\n"):
            if tokens:
                yield tokens
            tokens = []
            continue
        if listing and spaced and follows_value and _starts_cell(token, text[at : at + 1]):
            tokens.append(Token(",", ",", start))
        if token.kind in _CLOSERS:
            opened.append(token)
        elif token.kind in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop().kind] != token.kind):
            raise InputError.of(f"this '{word}' closes no bracket of its kind", source.position_at(start))
        tokens.append(token)
    if opened:
        raise InputError.of(
            "this bracket is never closed", source.position_at(opened[0].offset), "is the file cut short?"
        )
    if tokens:
        yield tokens


def _starts_cell(token: Token, following: str) -> bool:
    """Whether a blank before this token separates two cells: `1 -2` is two, `1 - 2` is one."""
    if token.kind in ("+", "-"):
        return not following.isspace()
    return token.kind in ("number", "name", "string", "(", "[", "{", "~", "!", "@")


def _without_blocks(text: str) -> str:
    """Turns each %{ ... %} block, which may nest, into ordinary comment lines of the same length."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, done = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{" and not depth:
            pieces.append(text[done : mark.start()])
            done = mark.start()
        elif mark[1] == "}" and depth == 1:
            pieces.append(re.sub(r"[^\n]", "%", text[done : mark.end()]))
            done = mark.end()
        depth = max(0, depth + (1 if mark[1] == "{" else -1))
    return "".join(pieces) + (re.sub(r"[^\n]", "%", text[done:]) if depth else text[done:])
