"""Splits a script into commands and their parameters, as OpenDSS's own parser does."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

_CLOSERS = {"(": ")", '"': '"', "'": "'", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*(\([^)]*\)?|"[^"]*"?|'[^']*'?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]++|/(?!/))*+)[ \t]*([,=]|!|//)?"""
)
_NEEDS_QUOTES = re.compile(r"""^[("'[{]|[ \t,=!]|//""")


class Parameter(NamedTuple):
    """`name` is empty for a value that is given by position. A `quoted` number is a sum in reverse Polish notation."""

    name: str
    value: str
    quoted: bool = False

    @property
    def text(self) -> str:
        """The value, written so that OpenDSS reads it as one token."""
        if not self.quoted and not _NEEDS_QUOTES.search(self.value):
            return self.value
        for opener, closer in _CLOSERS.items():
            if closer not in self.value:
                return opener + self.value + closer
        raise ValueError("a value holds every kind of quote and bracket")


def parameters(line: str) -> list[Parameter]:
    """Up to a comment or an empty value, where OpenDSS stops as well."""
    found, name = [], ""
    for token, delimiter in _TOKEN.findall(line):
        quoted = token[:1] in _CLOSERS
        value = token[1:].removesuffix(_CLOSERS[token[0]]) if quoted else token
        if not value:
            break
        if delimiter == "=" and not name:
            name = value.lower()
            continue
        found.append(Parameter(name, value, quoted))
        name = ""
        if delimiter in ("!", "//"):
            break
    return found


def commands(lines: list[str]) -> Iterator[tuple[int, list[Parameter]]]:
    """With their line numbers. A block comment starts at the start of a line, and takes all of its last."""
    hidden = False
    for number, line in enumerate(lines, 1):
        if hidden or line.lstrip().startswith("/*"):
            hidden = "*/" not in line
        elif found := parameters(line):
            yield number, found
