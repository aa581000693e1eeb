"""Columns of the residuals' covariance: how an error in one row shows in the residuals of the others."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.solvers.gain import FEW_ROWS
from ecsim.models.arrays import Floats, Ints, Sparse

_UNSEEN = 0.05  # a change of a normalised residual that does not matter
_APART = 6  # branches between two errors whose effects can be told apart in one solve
_LOST = 2.0  # of the objective: how much of an error's effect may fall outside its own part of the grid


class Couplings:
    """The columns of the `suspicious` rows, whose squared normalised residuals are among `scores`.

    An error's effect dies away within a few branches. So on a large grid one solve gives the columns of many rows that
    are far apart, each in the part of the grid that is nearest to it. A column's squares add up to its own entry,
    which shows whether it is whole; one that is not gets a solve of its own.
    """

    def __init__(self, fitter: Fitter, weighted: WeightedFit, scores: Floats, suspicious: Ints) -> None:
        self._network = fitter.network
        self._weighted = weighted
        self._sensitivity = fitter.sensitivity(weighted)
        self._scores = scores
        self._roots = np.sqrt(self._sensitivity.redundancy)
        self._ready: dict[int, tuple[Ints, Floats]] = {}
        self._peaks: list[int] = []
        if len(scores) > FEW_ROWS and len(suspicious) > 20 * _APART:
            self._peaks = self._local_peaks(suspicious)

    def column(self, row: int) -> tuple[Ints | slice, Floats]:
        """The rows in which it matters, and its entries there."""
        if row in self._peaks:
            self._solve_together(row)
        if row in self._ready:
            return self._ready.pop(row)
        return slice(None), self._sensitivity.gain.response(np.eye(1, len(self._scores), row)[0], refine=False)[1]

    def rows_that_matter(self, row: int, column: Floats) -> Ints:
        """Those whose normalised residuals the error in this row moves, by this column."""
        if len(column) <= FEW_ROWS:
            return np.arange(len(column))
        return np.flatnonzero(np.abs(column) > _UNSEEN * self._roots[row] / np.sqrt(self._scores[row]) * self._roots)

    @cached_property
    def _graph(self) -> Sparse:
        ends = self._network.ends[self._network.live & (self._network.ends >= 0).all(axis=1)].T.astype(np.int32)
        return sparse.csr_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())), (self._network.buses,) * 2)

    @cached_property
    def _bus(self) -> Ints:
        """A bus at or beside which each row is."""
        rows = self._sensitivity.gain.rows
        first = np.append(rows.indices, 0)[rows.indptr[:-1]]
        bus = np.append(self._network.phasor_buses, 0)[np.minimum(first // 2, self._network.first_parameter // 2)]
        reading = self._weighted.structure.rows.reading_of
        return np.where(reading >= 0, self._network.circuit.readings.bus[reading], bus)

    def _local_peaks(self, suspicious: Ints) -> list[int]:
        """The rows that are the worst at their bus and its neighbours, the worst first."""
        bus, scores = self._bus[suspicious], self._scores[suspicious]
        worst = np.zeros(self._network.buses)
        np.maximum.at(worst, bus, scores)
        around = worst.copy()
        np.maximum.at(around, self._graph.indices, np.repeat(worst, np.diff(self._graph.indptr)))
        peaks = suspicious[scores >= around[bus]]
        return peaks[np.argsort(-self._scores[peaks], kind="stable")].tolist()

    def _solve_together(self, first: int) -> None:
        rows, distance = [], np.full(self._network.buses, np.inf)
        for row in [first, *self._peaks]:
            if distance[self._bus[row]] > _APART:
                rows.append(row)
                near = dijkstra(self._graph, indices=self._bus[row], unweighted=True, limit=_APART)
                distance = np.minimum(distance, near)
        chosen = set(rows)
        self._peaks = [row for row in self._peaks if row not in chosen]
        errors = np.zeros(len(self._scores))
        errors[rows] = 1 / self._roots[rows]
        effects = self._sensitivity.gain.response(errors, refine=False)[1]
        nearest = dijkstra(
            self._graph, indices=self._bus[rows], unweighted=True, min_only=True, return_predecessors=True
        )
        owner = nearest[2][self._bus]
        order = np.argsort(owner, kind="stable")
        for row in rows:
            at = order[slice(*np.searchsorted(owner, [self._bus[row], self._bus[row] + 1], sorter=order))]
            missing = abs(effects[at] @ effects[at] - 1) + (effects[row] / self._roots[row] - 1) ** 2
            if missing * self._scores[row] < _LOST:
                self._ready[row] = at, effects[at] * self._roots[row]
