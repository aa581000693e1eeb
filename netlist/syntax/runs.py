"""Long runs of plain cards, kept as columns. A large grid is nearly all such runs, and a `Statement` for each of its
cards would cost more time and memory than the estimate."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.netlist.syntax.source import Source, printable
from ecsim.netlist.syntax.statements import Statement, plain_statements

SHORTEST, LONGEST = 200, 20_000  # lines
NOT_A_CARD = re.compile(r"\n[ \t]*+(?:x|\.(?!(?:bus|truth)\s))", re.IGNORECASE)
_COMMENT = re.compile(r";.*")


@dataclass(eq=False)
class Batch(Sequence[Statement]):
    """The lines of a run that are like `first` in their letter, their keys and their number of words.

    `places` are theirs in the run, and `lines` in the file. Each column is one text, with a blank between cells.
    """

    first: Statement
    places: Ints
    lines: Ints
    word_columns: list[str]
    value_columns: list[str]
    comments: list[str]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, row: Any) -> Any:
        source, line = self.first.source, int(self.lines[row])
        return next(plain_statements([(line, source.line(line))], source))


@dataclass(slots=True, eq=False)
class Run(Statement):
    """It passes for its first card, without the keys, until the cards are sorted."""

    batches: list[Batch] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(map(len, self.batches))

    def cards(self) -> list[Statement]:
        return sorted((card for batch in self.batches for card in batch), key=lambda card: card.line)


def gather(text: str, numbers: Ints, source: Source) -> Iterator[Statement]:
    """The plain cards in `text`, each of whose lines follows a line feed: one run, or the cards if they are few."""
    lines = text.split("\n")[1:]
    if len(lines) < SHORTEST:
        yield from plain_statements(zip(numbers.tolist(), lines), source)
        return
    commented = ";" in text
    text = _COMMENT.sub("", text) if commented else text
    cells, data = np.array(text.replace("=", " ").split(), object), np.frombuffer(f"{text}\n".encode(), np.uint8)
    is_equals, breaks = data == ord("="), np.flatnonzero(data == ord("\n"))
    blank = is_equals | (data <= ord(" "))
    starts = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    edges, pairs = np.searchsorted(starts, breaks), np.diff(np.searchsorted(np.flatnonzero(is_equals), breaks))
    first, sizes = edges[:-1], np.diff(edges)
    flagged = (pairs > 0) & ~is_equals[starts[edges[1:] - 1] - 1]
    outlines = ((sizes * (pairs.max() + 1) + pairs) * 2 + flagged) * 256 + data[starts[first]]
    batches = []
    for alike in _partition(outlines):
        sample, start = alike[0], first[alike]
        end = sizes[sample] - flagged[sample]
        keys, flag = range(end - 2 * pairs[sample], end, 2), range(end, sizes[sample])
        fixed = [*[0] * (cells[start[0]][0] == "."), *keys, *flag]
        known: dict[tuple[str, ...], int] = {}
        shapes = map(known.setdefault, zip(*(cells[start + k] for k in fixed)), count())
        for rows in _partition(np.fromiter(shapes, int) if fixed else 0 * start):
            places = alike[rows]
            words, values = (
                [" ".join(cells[start[rows] + k].tolist()) for k in columns]
                for columns in ([*range(keys.start), *flag], [k + 1 for k in keys])
            )
            comments = [printable(lines[k].partition(";")[2]).strip() for k in places.tolist()] if commented else []
            leader = next(plain_statements([(int(numbers[places[0]]), lines[places[0]])], source))
            batches.append(Batch(leader, places, numbers[places], words, values, comments))
    batches.sort(key=lambda batch: batch.places[0])
    yield Run(batches[0].first.words, (), [], source, int(numbers[0]), batches=batches)


def _partition(labels: Ints) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
