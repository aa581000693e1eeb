"""The importers' rule: a field that can change the solution is applied, or named in a warning."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ecsim.models.arrays import Mask
from ecsim.models.errors import Diagnostic, Position, name_some


@dataclass(frozen=True)
class LeftOut:
    """A field that matters and is not modelled. Nothing is lost where it is blank or has a `neutral` value."""

    consequence: str
    neutral: tuple[object, ...] = (0,)


@dataclass(frozen=True)
class Fields:
    """What becomes of each field of one kind of record. `applied` and `harmless` are names with blanks between, in
    which * stands for any letters. A field that is not listed is taken to matter."""

    applied: str = ""
    harmless: str = ""
    left_out: Mapping[str, LeftOut] = field(default_factory=dict)

    def loss(self, name: str) -> LeftOut | None:
        if name in self.left_out:
            return self.left_out[name]
        if any(fnmatchcase(name, pattern) for pattern in f"{self.applied} {self.harmless}".split()):
            return None
        return LeftOut(f"the field '{name}' is not known, and is left out")


class Omissions:
    """Gathers what a conversion leaves out or approximates, into one warning for each kind of record and cause."""

    def __init__(self, at: Position | None = None) -> None:
        self._at = at
        self._found: dict[tuple[str, str], tuple[Position | None, dict[str, None]]] = {}

    def note(self, kind: str, names: Iterable[object], message: str, at: Position | None = None) -> None:
        """Will read "kind name, name: message", at the first place given. With no names there is nothing to say."""
        if listed := dict.fromkeys(map(str, names)):
            self._found.setdefault((kind, message), (at or self._at, {}))[1].update(listed)

    def review(self, kind: str, fields: Fields, columns: Any, names: Sequence[object], live: Mask = True) -> None:
        """Notes the `live` records that use a field which is not applied. `columns` is a mapping or a DataFrame."""
        for name, column in columns.items():
            if loss := fields.loss(str(name)):
                rows = np.flatnonzero(in_use(column, loss.neutral) & live)
                self.note(kind, np.asarray(names, object)[rows], loss.consequence)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(
            Diagnostic(f"{kind} {name_some(names)}: {message}".lstrip(), at, severity="warning")
            for (kind, message), (at, names) in self._found.items()
        )


def in_use(column: Any, neutral: tuple[object, ...] = (0,)) -> Mask:
    """The cells that are neither neutral nor blank (None, NaN, pandas' NA or no text). False counts as 0."""
    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "biuf":
        return ~np.isnan(column) & ~np.isin(column, [value for value in neutral if isinstance(value, int | float)])
    return np.array([_cell_in_use(cell, neutral) for cell in column], bool)


def _cell_in_use(cell: Any, neutral: tuple[object, ...]) -> bool:
    if isinstance(cell, list | tuple | np.ndarray):
        return bool(in_use(cell, neutral).any())
    return str(cell) not in ("", "None", "nan", "<NA>", "NaT") and cell not in neutral
