"""A card or directive as it was written."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ecsim.models.errors import Position
from ecsim.netlist.syntax.source import Source, printable

_PLAIN_WORD = re.compile(r'"[^"]*"|[^\s=]+')
_QUOTED_OR_CODE = re.compile(r'(?:"[^"]*"|[^;])*+')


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
    def size(self) -> int:
        """How many statements it stands for."""
        return 1

    @property
    def comment(self) -> str:
        """What follows ; on its first line."""
        line = self.source.line(self.line)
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
            text = self.source.line(self.line).partition(";")[0]
            spans = [(self.line, match.start() + 1) for match in _PLAIN_WORD.finditer(text)]
            if self.keys and _ends_in_flag(text):
                spans.insert(len(self.words) - 1, spans.pop())
        return self.source.position(*spans[index])


def plain_statements(lines: Iterable[tuple[int, str]], source: Source) -> Iterator[Statement]:
    """Of numbered lines that the grammar has found to be plain."""
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}
    for number, line in lines:
        if ";" in line:
            line = line[: line.index(";")]
        words = _PLAIN_WORD.findall(line) if '"' in line else line.replace("=", " ").split()
        size = 2 * line.count("=")
        if not size:
            yield Statement(words, (), [], source, number)
            continue
        flag = [words.pop()] if words[-1][0].isalpha() and _ends_in_flag(line) else []
        keys = tuple(words[-size::2])
        yield Statement(words[:-size] + flag, shared.setdefault(keys, keys), words[1 - size :: 2], source, number)


def _ends_in_flag(line: str) -> bool:
    last = line.split()[-1]
    return "=" not in last and last[-1] != '"'
