"""Loose readings that stand in for those that nobody takes: forecasts, and an even split of a total."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from ecsim.engine.mna.meters import MOST_PARTS, Totals
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import DeviceCard

_UNEVEN = 0.3  # the deviation of a leg's power, as a share of it, from an even split of a total
_LEAST_FORECAST = 0.01  # a forecast is as uncertain as one of at least this share of the median


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The power that the cards say each bus draws, and its deviation. Both have P and then Q, and NaN for none."""

    power: Floats
    sd: Floats

    @classmethod
    def of(cls, network: Network, share: float) -> Forecasts:
        """A bus has none if a device there lacks its values, and none of a power that a device is free to choose."""
        circuit, n = network.circuit, network.buses
        power, size = np.zeros((2, n)), np.zeros(n)
        for card, table in circuit.cards(DeviceCard) if share else ():
            live, asked = circuit.live(table), card.stamp(table.values)
            lacking = np.any([np.zeros(len(table), bool), *(fault.rows for fault in card.incomplete(table.values))], 0)
            for total, part, held in zip(power, (asked.p, asked.q), (asked.va, asked.vm)):
                total += np.bincount(table.nodes[live, 0], np.where(lacking | ~np.isnan(held), np.nan, part)[live], n)
            apparent = np.nan_to_num(np.hypot(asked.p, asked.q) * np.ones(len(table)))
            size += np.bincount(table.nodes[live, 0], apparent[live], n)
        power[:, ~(circuit.attached(DeviceCard) & ~circuit.zero_injection & size.any())] = np.nan
        least = _LEAST_FORECAST * np.median(size[size > 0]) if size.any() else 0.0
        return cls(power, share * np.maximum(size, least) + 0 * power)

    def without(self, read: Mask) -> Forecasts:
        return Forecasts(np.where(read, np.nan, self.power), np.where(read, np.nan, self.sd))

    @property
    def given(self) -> Mask:
        return ~np.isnan(self.power)


class EvenSplits:
    """A load that is metered only in total leaves open how its legs share that. These rows say that they do so evenly,
    more or less: for n legs, n − 1 contrasts whose deviation follows from the total.

    `p` and `q` are the readings of such totals, and `legs` their buses, padded with -1.
    """

    def __init__(self, totals: Totals, p: Ints, q: Ints, settled: Mask) -> None:
        """`settled` marks the buses whose own injection is known."""
        legs = totals.terminals[np.searchsorted(totals.readings, p)]
        open_legs = (legs >= 0) & ~np.append(settled, True)[legs.clip(max=len(settled))]
        chosen = np.flatnonzero((legs < len(settled)).all(axis=1) & open_legs.any(axis=1))
        chosen = chosen[np.unique(legs[chosen, 0], return_index=True)[1]]
        self.p, self.q, self.legs = p[chosen], q[chosen], np.where(open_legs, legs, -1)[chosen]
        self.counts = (legs[chosen] >= 0).sum(axis=1)
        self.legs = np.take_along_axis(self.legs, np.argsort(self.legs < 0, axis=1, kind="stable"), axis=1)
        sizes = (self.legs >= 0).sum(axis=1)
        self.total, contrast = np.nonzero(np.arange(1, MOST_PARTS) < sizes[:, None])
        self.weights: Floats = helmert(MOST_PARTS)[contrast]

    def deviations(self, value: Floats, sd: Floats) -> Floats:
        """Of a leg's power, for each total."""
        return (_UNEVEN * np.hypot(value[self.p], value[self.q]) + sd[self.p]) / self.counts
