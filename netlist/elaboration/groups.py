"""Cards of one type that have the same keys and flags, so that their values form columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement


@dataclass
class Group:
    """A `misspelt` card has a key that is wrong. Its other values are still read, for their own errors."""

    keys: list[str]
    flags: list[str]
    misspelt: bool = False
    statements: Any = field(default_factory=list)
    scopes: list[Scope] = field(default_factory=list)
    order: Any = field(default_factory=list)
    nodes: Any = field(default_factory=list)

    def texts(self, key: str) -> list[str]:
        at = self.keys.index(key)
        return [statement.values[at] for statement in self.statements]

    def names(self) -> list[str]:
        return [scope.prefix + statement.name for statement, scope in zip(self.statements, self.scopes)]

    def comments(self) -> list[str]:
        return [statement.comment for statement in self.statements]

    def places(self, files: dict[Source, int]) -> Ints:
        """Each card's file and line."""
        return np.array([(files[statement.source], statement.line) for statement in self.statements], int).reshape(
            -1, 2
        )


class BatchGroup(Group):
    """Its `statements` are a `Batch`, which has the columns at hand."""

    def texts(self, key: str) -> list[str]:
        return self.statements.value_columns[self.keys.index(key)].split(" ")

    def names(self) -> list[str]:
        return self.statements.word_columns[0].split(" ")

    def comments(self) -> list[str]:
        return self.statements.comments or [""] * len(self.scopes)

    def places(self, files: dict[Source, int]) -> Ints:
        return np.column_stack(np.broadcast_arrays(files[self.statements.first.source], self.statements.lines))


class InOrder(Sequence[Statement]):
    """The statements of several groups, looked up only when a diagnostic needs one."""

    def __init__(self, groups: list[Group], by_order: Ints) -> None:
        sizes = [len(group.scopes) for group in groups]
        self._groups, self._group = groups, np.repeat(np.arange(len(groups)), sizes)[by_order]
        self._member = by_order - np.cumsum([0, *sizes])[self._group]

    def __len__(self) -> int:
        return len(self._group)

    def __getitem__(self, row: Any) -> Any:
        return self._groups[self._group[row]].statements[self._member[row]]
