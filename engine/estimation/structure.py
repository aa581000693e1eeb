"""What follows from which readings are present, whatever their values. It is worked out once, and kept."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ecsim.engine.estimation import observability
from ecsim.engine.estimation.linear_rows import LinearRows
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.rank import NullSpace
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.solvers.problem import Problem
from ecsim.models.arrays import Floats, Mask

_LARGE = 50_000  # unknowns


@dataclass(frozen=True, eq=False)
class KnownStatistics:
    """The exact statistics of one fit: the `roots` of its rows' redundancies, and the `widest` deviation of a bus."""

    problem: Problem
    state: Floats
    roots: Floats
    widest: float


class Structure:
    """`known` and `unloaded` are caches of statistics, at a fit and at no load, from which `diagnosis.statistics`
    bounds those of later snapshots.

    With tolerances, what is observable is as in the `exact` model.
    """

    def __init__(self, pairing: Pairing, exact: Structure | None = None) -> None:
        self.pairing = pairing
        self._exact = exact
        self._linear_rows: LinearRows | None = None
        self.known: KnownStatistics | None = None
        self.unloaded: KnownStatistics | None = None

    @cached_property
    def observable(self) -> observability.Observability:
        if self._exact:
            at = self._exact.pairing.network.error_unknowns.stop
            return self._exact.observable.extended(at, self.pairing.network.error_unknowns.stop - at)
        return observability.analyse(self.pairing)

    @cached_property
    def rows(self) -> ReadingRows:
        """A lone current magnitude is left out where nothing else determines that current."""
        pairing = self.pairing
        determined = pairing.present & self.observable.powers[pairing.terminal]
        return ReadingRows(pairing, observability.counted(pairing) | determined)

    @cached_property
    def lone(self) -> Mask:
        """A current's magnitude or angle with no partner is far from linear."""
        return self.rows.chosen & self.pairing.readings.of("im", "pf", "phi", "ia") & (self.pairing.partner < 0)

    @cached_property
    def one_minimum(self) -> bool:
        """Whether any reasonable start leads to the same fit."""
        return not (self.observable.weak.any() or self.lone.any())

    @cached_property
    def smooth_rows(self) -> ReadingRows:
        """All but the lone readings, with a prior at the weakly determined buses."""
        return ReadingRows(self.pairing, self.rows.chosen & ~self.lone, self.observable.weak)

    @cached_property
    def regularised_rows(self) -> ReadingRows:
        return (
            ReadingRows(self.pairing, self.rows.chosen, self.observable.weak) if self.lone.any() else self.smooth_rows
        )

    def linear_rows(self) -> LinearRows:
        """Those of a large grid are not kept: they are needed once, and take a tenth of an estimate's memory."""
        rows = self._linear_rows or LinearRows(self.pairing, loose=not self.observable.by_topology)
        self._linear_rows = rows if self.pairing.network.size < _LARGE else None
        return rows

    @cached_property
    def lossless(self) -> NullSpace | None:
        return observability.lossless(self.pairing, self.observable)

    @cached_property
    def through_losses(self) -> Mask:
        """The observable buses at which a second solution can exist."""
        if self._exact:
            return self._exact.through_losses
        buses = self.observable.buses
        return buses & (self.lossless is not None and self.lossless.moved[: 2 * len(buses)].reshape(-1, 2).any(axis=1))
