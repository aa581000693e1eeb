"""The largest normalised residual test, repeated in the linear problem: it takes the worst row, works out the others'
residuals without it, and goes on until none is past the threshold."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from ecsim.engine.diagnosis.bad_data.couplings import Couplings
from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.solvers.gain import FEW_ROWS
from ecsim.models.arrays import Floats, Ints, Mask, Sparse

# Costs are in units of the objective, which is twice the log of a likelihood ratio. One bad reading costs the squared
# threshold of the residual test. This is what each further value costs that an explanation is free to choose, and the
# margin between two explanations of which one is much the more common.
FREE_VALUE = 9.0
LEFT = 1e-4  # a row that keeps less than this share of its redundancy has become critical
_LINKED = 1e-6  # a squared correlation that counts
_MOST = 1000, 0.02  # rows that are taken: the first, or this share of them all


def stuck_readings(fitter: Fitter, value: Floats, sd: Floats) -> Mask:
    """The flows that read exactly zero, as a failed meter does. A load that draws nothing at all, while its meter
    reads a voltage, is as likely to be switched off."""
    readings, flows = fitter.network.circuit.readings, fitter.weighting.flows
    drawing, alive = (np.isin(readings.order, readings.order[kind & (np.abs(value) > 0)]) for kind in (flows, ~flows))
    return flows & (value == 0) & (sd > 0) & (drawing | ~alive | (fitter.terminal >= fitter.network.buses))


class Elimination:
    """The `readings` that are named, and the rows of zero injections and stated parameters that are `doubted`.

    Without them, the `residuals` and their `objective` are left. `basis` has a column for each of their
    `rows`: what it took from the residuals' space. `meters` has its meter, or -1. One more bad meter would cost
    `discount` less than the first.
    """

    def __init__(self, fitter: Fitter, weighted: WeightedFit, threshold: float, stuck: Mask) -> None:
        sensitivity, rows = fitter.sensitivity(weighted), weighted.structure.rows
        self._threshold = threshold
        self._of_reading = (rows.reading_of >= 0) & (weighted.problem.sd > 0)
        self._of_model = rows.stack.mask("parameters", "zero_injections")
        self._stuck = np.append(stuck, False)[rows.reading_of]
        self.residuals = sensitivity.residuals.copy()
        self.rows: list[int] = []
        self._taken: list[tuple[Ints, Floats]] = []
        scores = self._scores(np.nan_to_num(sensitivity.normalized**2), slice(None))
        if len(candidates := np.flatnonzero(scores > threshold**2)):
            self._run(Couplings(fitter, weighted, scores, candidates), sensitivity.redundancy, candidates)
        taken = np.array(self.rows, int)
        self.readings = rows.readings_among(taken)
        self.doubted = taken[self._of_model[taken]].tolist()
        self.objective = float(self.residuals @ self.residuals) if self.rows else weighted.fit.objective
        self.meters = np.append(fitter.network.circuit.readings.order, -1)[rows.reading_of[taken]]
        self._surprise = np.log(len(rows.reading) / fitter.options.alpha)
        self._meters = len(set(self.meters.tolist()) - {-1})
        self.discount = float(threshold**2 * np.log(max(self._meters, 1)) / self._surprise)

    def penalty(self, threshold: float) -> float:
        """For so many bad readings. Where many meters are bad, one more is that much less of a surprise."""
        meters = self._meters - math.lgamma(self._meters + 1) / self._surprise + 2 * len(self.doubted)
        return float(threshold**2 * meters + FREE_VALUE * (len(self.readings) - self._meters))

    def _scores(self, squares: Floats, rows: Ints | slice) -> Floats:
        """Of the rows that can be wrong. In a close call, a meter is likelier to be wrong than a zero injection or a
        stated parameter, and one that reads exactly zero is likelier still."""
        odds = FREE_VALUE * (self._stuck[rows] & (squares > self._threshold**2))
        return np.where(self._of_reading[rows], squares + odds, (0.98 * squares - FREE_VALUE) * self._of_model[rows])

    def _run(self, couplings: Couplings, redundancy: Floats, candidates: Ints) -> None:
        variances = redundancy.copy()
        is_open = np.zeros(len(variances), bool)
        is_open[candidates] = True
        most = max(_MOST[0], int(_MOST[1] * len(variances)))
        earlier = _FewRows(most, len(variances)) if len(variances) <= FEW_ROWS else _ManyRows(self._taken)
        for _ in range(most):
            candidates = candidates[is_open[candidates] & (variances[candidates] > LEFT * redundancy[candidates])]
            scores = self._scores(self.residuals[candidates] ** 2 / variances[candidates], candidates)
            if not scores.max(initial=0.0) > self._threshold**2:
                return
            row = int(candidates[np.argmax(scores)])
            is_open[row] = False
            column = np.zeros(len(variances))
            where, entries = couplings.column(row)
            column[where] = entries
            earlier.take_out(row, column)
            if not (own := float(column[row])) > LEFT * redundancy[row]:
                continue
            at = couplings.rows_that_matter(row, column)
            column = column[at] / np.sqrt(own)
            size = self.residuals[row] / np.sqrt(own)
            if self._of_model[row]:  # it stays in the fit, so the readings that it strains cannot be judged
                is_open[at] &= ((column * size) ** 2 < redundancy[at]) | self._of_model[at]
            earlier.add(at, column, is_open[at] & (column**2 > _LINKED * redundancy[at]))
            self.residuals[at] -= size * column
            variances[at] -= column**2
            self.rows.append(row)
            self._taken.append((at, column))

    @property
    def basis(self) -> Sparse:
        places, values = (np.concatenate([np.zeros(0, int), *(part[k] for part in self._taken)]) for k in (0, 1))
        starts = np.cumsum([0, *(len(at) for at, _ in self._taken)])
        return sparse.csc_array((values.astype(float), places, starts), (len(self.residuals), len(self._taken)))


class _FewRows:
    """The columns that were taken, as one matrix. `take_out` removes their part from the column of a row."""

    def __init__(self, most: int, rows: int) -> None:
        self._columns, self._count = np.empty((min(most, rows), rows)), 0

    def add(self, at: Ints, column: Floats, linked: Mask) -> None:
        self._columns[self._count, at] = column
        self._count += 1

    def take_out(self, row: int, column: Floats) -> None:
        columns = self._columns[: self._count]
        column -= columns[:, row] @ columns


class _ManyRows:
    """The same on a large grid, where each of the `taken` is `linked` to only a few of the rows that are still open."""

    def __init__(self, taken: list[tuple[Ints, Floats]]) -> None:
        self._taken = taken
        self._links: dict[int, list[tuple[int, float]]] = defaultdict(list)

    def add(self, at: Ints, column: Floats, linked: Mask) -> None:
        for other, link in zip(at[linked].tolist(), column[linked].tolist()):
            self._links[other].append((len(self._taken), link))

    def take_out(self, row: int, column: Floats) -> None:
        for k, link in self._links[row]:
            at, entries = self._taken[k]
            column[at] -= link * entries
