"""Successive snapshots or records in the form in which they are handed to other processes and kept on disk.

Each small array costs microseconds to pickle or describe, so those of one field become the rows of one matrix.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item")


class Stack(NamedTuple):
    """The `rows` belong to the items at these `places`: in their `field`, or under a `key` in it."""

    field: str
    key: str | None
    places: list[int]
    rows: Any


def stacked(items: Sequence[Any]) -> tuple[list[dict[str, Any]], list[Stack]]:
    """Of dataclasses: the other fields of each item, where they are not those of the one before, and their arrays."""
    changes: list[dict[str, Any]] = []
    groups: dict[tuple[str, str | None, Any, int], dict[int, Any]] = defaultdict(dict)
    plain: dict[str, Any] = {}
    for place, item in enumerate(items):
        changes.append({})
        for field, value in vars(item).items():
            if isinstance(value, np.ndarray):
                groups[field, None, value.dtype, len(value)][place] = value
            elif isinstance(value, dict) and isinstance(next(iter(value.values()), None), np.ndarray):
                for key, row in value.items():
                    groups[field, key, row.dtype, len(row)][place] = row
            elif field not in plain or plain[field] is not value:
                changes[-1][field] = plain[field] = value
    stacks = [Stack(field, key, list(rows), np.array(list(rows.values()))) for (field, key, *_), rows in groups.items()]
    return changes, stacks


def unstacked(kind: type[Item], changes: list[dict[str, Any]], stacks: list[Stack]) -> list[Item]:
    """The items again. Their arrays are views of the stacks."""
    arrays: list[dict[str, Any]] = [{} for _ in changes]
    for field, key, places, rows in stacks:
        for place, row in zip(places, rows):
            if key is None:
                arrays[place][field] = row
            else:
                arrays[place].setdefault(field, {})[key] = row
    items, plain = [], {}
    for change, own in zip(changes, arrays):
        plain.update(change)
        items.append(kind(**plain | own))
    return items


class Batch(list[Item]):
    """Some items of one class, which are pickled in stacks."""

    def __reduce__(self) -> tuple[Any, ...]:
        return (unstacked, (type(self[0]), *stacked(self))) if self else (list, ())
