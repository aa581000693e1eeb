"""What an analysis has to say beside its numbers. `reports.findings` has the words for each kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecsim.models.arrays import Ints, Mask
from ecsim.models.errors import SolveError

# The kinds that say not to trust some of the numbers.
_WARNINGS = {
    "far",
    "unchecked",
    "collapsed",
    "through_losses",
    "second_solution",
    "vague",
    "unexplained",
    "misfit",
    "rotation",
    "direction",
    "read_twice",
    "injection",
    "parameter",
    "model_error",
    "flow_when_open",
    "low_solution",
    "stored_left",
    "ungrounded",
    "hunting",
}


@dataclass(frozen=True)
class Note:
    """`names` are those of the buses, cards or readings that it is about."""

    kind: str
    names: Sequence[str] = ()
    figures: tuple[Any, ...] = ()

    @property
    def warns(self) -> bool:
        return self.kind in _WARNINGS

    @property
    def is_model_error(self) -> bool:
        """Whether its figures are the stated circuit and a `ModelError`."""
        return self.kind in ("model_error", "mended")


class Unsolved(SolveError):
    """An error whose `notes` say why."""

    def __init__(self, message: str, notes: Sequence[Note] = ()) -> None:
        super().__init__(message)
        self.notes = notes


def about(kind: str, names: Sequence[str], chosen: Mask | Ints, *figures: Any) -> tuple[Note, ...]:
    """A note on the chosen ones, or nothing if there are none."""
    places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
    return (Note(kind, [names[k] for k in places.tolist()], figures),) if len(places) else ()
