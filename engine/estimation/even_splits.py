"""Loose readings of how a load's legs share a total."""

from __future__ import annotations

import numpy as np
from scipy.linalg import helmert

from ecsim.engine.mna.meters import MOST_PARTS, Totals
from ecsim.models.arrays import Complexes, Floats, Ints, Mask

UNEVEN = 0.3  # the deviation of a leg's power, as a share of it, from an even split of a total


class EvenSplits:
    """A load that is metered only in total leaves open how its legs share that. These rows say that they do so as their
    cards do or else evenly, more or less: for n legs, n − 1 contrasts whose deviation follows from the total.

    `p` and `q` are the readings of such totals, with -1 for a missing Q, and `legs` their buses, padded with -1.
    """

    def __init__(self, totals: Totals, p: Ints, q: Ints, settled: Mask, sizes: Floats) -> None:
        """`settled` marks the buses whose own injection is known, and `sizes` are their stated loads, or 0."""
        legs = totals.terminals[np.searchsorted(totals.readings, p)]
        open_legs = (legs >= 0) & ~np.append(settled, True)[legs.clip(max=len(settled))]
        chosen = np.flatnonzero((legs < len(settled)).all(axis=1) & open_legs.any(axis=1))
        chosen = chosen[np.unique(legs[chosen, 0], return_index=True)[1]]
        self.p, self.q, self.legs = p[chosen], q[chosen], np.where(open_legs, legs, -1)[chosen]
        self.counts = (legs[chosen] >= 0).sum(axis=1)
        self.legs = np.take_along_axis(self.legs, np.argsort(self.legs < 0, axis=1, kind="stable"), axis=1)
        stated = np.append(sizes, 0.0)[self.legs]
        weight = np.where(((stated > 0) == (self.legs >= 0)).all(axis=1, keepdims=True), stated, self.legs >= 0)
        counts = (self.legs >= 0).sum(axis=1)
        self.shares: Floats = weight / weight.sum(axis=1, keepdims=True) * (counts / self.counts)[:, None]
        self.total, contrast = np.nonzero(np.arange(1, MOST_PARTS) < counts[:, None])
        self.weights: Floats = helmert(MOST_PARTS)[contrast]

    def deviations(self, value: Floats, sd: Floats) -> Floats:
        """Of a leg's power, for each total."""
        return (UNEVEN * np.abs(self.powers(value)) + sd[self.p]) / self.counts

    def contrasts(self, value: Floats) -> Floats:
        """Their expected values: those of P, and then those of Q."""
        found = self.powers(value)[self.total] * np.sum(self.weights * self.shares[self.total], axis=1)
        return np.concatenate([found.real, found.imag])

    def powers(self, value: Floats) -> Complexes:
        return value[self.p] + 1j * np.where(self.q < 0, 0.0, value[self.q])
