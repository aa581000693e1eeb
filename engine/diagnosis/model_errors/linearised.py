"""A fit as a linear problem, in which errors can be tried with the factorisation at hand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.bad_data.elimination import LEFT
from ecsim.engine.diagnosis.model_errors.changes import Change
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter
from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.solvers.gain import Gain
from ecsim.models.arrays import Floats, Ints, Sparse

_SAMPLES = 18  # which give a variance to a third
_NEIGHBOURS = 10  # readings that are tried as the bad ones in place of a change
_DECIMALS = 5


@dataclass(frozen=True)
class Candidate:
    """`drop` is the fall of the objective that is to be expected. `lead` is by how much the change is cheaper than
    blaming the readings `instead`."""

    change: Change
    drop: float
    lead: float = np.inf
    instead: tuple[int, ...] = ()


class LinearisedFit:
    """A fit's residuals in deviations, and their response to trial errors.

    By row: the `reading` and the `meter` behind it, or -1; and `squares`, the squared normalised residual if a bad
    meter could be behind it, and else zero.
    """

    def __init__(self, fitter: Fitter, estimate: WeightedFit, threshold: float) -> None:
        self.estimate, self.threshold, self.network = estimate, threshold, fitter.network
        self.sensitivity = sensitivity = fitter.sensitivity(estimate)
        self.residuals, self.root = sensitivity.residuals, np.sqrt(sensitivity.gain.weights)
        self.objective = float(np.sum(self.residuals**2))
        self.reading = estimate.structure.rows.reading_of
        self.redundancy = np.where((self.reading >= 0) & (estimate.problem.sd > 0), sensitivity.redundancy, 0.0)
        self.meter = np.append(self.network.circuit.readings.order, -1)[self.reading]
        self.squares = self.normalised(self.residuals)
        self._columns: dict[int, Floats] = {}
        self._couplings: dict[int, Floats] = {}

    def normalised(self, residuals: Floats) -> Floats:
        """The squared normalised residuals that these would be."""
        return np.divide(residuals**2, self.redundancy, out=np.zeros(len(residuals)), where=self.redundancy > 0)

    @cached_property
    def state(self) -> Floats:
        fit = self.estimate.fit
        if fit.converged:
            return fit.state
        return fit.state - self.response(self.root * self.estimate.problem.residuals(fit.state))[0]

    @cached_property
    def samples(self) -> Floats:
        """The residuals of random errors, a column for each."""
        errors = np.random.default_rng(0).standard_normal((_SAMPLES, len(self.root)))
        return np.column_stack([self.response(each)[1] for each in errors])

    @property
    def gain(self) -> Gain:
        return self.sensitivity.gain

    def response(self, errors: Floats) -> tuple[Floats, Floats]:
        """How the state and the residuals move with these errors in the rows."""
        return self.sensitivity.response(errors, refine=False)

    def state_without(self, meter: Change) -> Floats:
        """The state with a bad meter's readings left out."""
        assert isinstance(meter, BadMeter)
        rows, errors = np.flatnonzero(np.isin(self.reading, meter.readings)), np.zeros(len(self.residuals))
        errors[rows] = np.linalg.lstsq([self._coupling(row)[rows] for row in rows.tolist()], self.residuals[rows])[0]
        return self.state + self.response(errors)[0]

    def scatter(self, rows: Sparse) -> Floats:
        """F, where F·Fᵀ is the covariance of these few rows times the state."""
        unknowns, none = np.unique(rows.indices), np.zeros(len(self.gain.exact))
        for unknown in set(unknowns.tolist()) - self._columns.keys():
            self._columns[unknown] = self.gain.solve(-np.eye(1, rows.shape[1], unknown)[0], none)[0]
        covariance = np.array([self._columns[unknown][unknowns] for unknown in unknowns.tolist()])
        scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
        variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        return rows[:, unknowns] @ (scale[:, None] * axes * np.sqrt(variances.clip(min=1e-14)))

    def identify_bad_data(self, residuals: Floats, rows: Ints) -> tuple[float, float, list[int]]:
        """Leaves out the worst of these rows for as long as that pays. Returns by how much the objective falls, the
        penalty of so many bad meters, and their readings."""
        rows = np.sort(rows[self.redundancy[rows] > 0])
        left, own = residuals[rows], self.redundancy[rows]
        variances, meter = own.copy(), self.meter[rows]
        first, further = (BadMeter((0,) * count).penalty(self.threshold) for count in (1, 2))
        penalties, drop, penalty, blamed = np.full(len(rows), first), 0.0, 0.0, []
        taken: list[Floats] = []
        for _ in rows:
            squares = np.divide(left**2, variances, out=np.zeros(len(rows)), where=variances > LEFT * own)
            worst = int(largest(squares - penalties, 1)[0])
            if squares[worst] < penalties[worst]:
                break
            coupling = self._coupling(int(rows[worst]))[rows] - sum(link * link[worst] for link in taken)
            # Of a reading that is all but critical, this solve gives a truer variance than the inverse does.
            if not 0 < coupling[worst] * penalties[worst] <= left[worst] ** 2:
                variances[worst] = 0.0
                continue
            drop, penalty = drop + left[worst] ** 2 / coupling[worst], penalty + penalties[worst]
            blamed.append(int(self.reading[rows[worst]]))
            penalties[meter == meter[worst]] = further - first
            taken.append(coupling / np.sqrt(coupling[worst]))
            left, variances = left - coupling * left[worst] / coupling[worst], variances - taken[-1] ** 2
            variances[worst] = 0.0
        return float(drop), float(penalty), blamed

    def _coupling(self, row: int) -> Floats:
        if row not in self._couplings:
            self._couplings[row] = self.response(np.eye(1, len(self.residuals), row)[0])[1]
        return self._couplings[row]


class BadDataAlternative:
    """The bad meters that best explain what a change would, if that moved the residuals by `effect`."""

    def __init__(self, linear: LinearisedFit, effect: Floats) -> None:
        self.linear, self.rows = linear, largest(linear.normalised(effect), _NEIGHBOURS)
        self.drop, self.penalty, self.readings = linear.identify_bad_data(linear.residuals, self.rows)

    def against(self, change: Change, drop: float, effect: Floats) -> Candidate:
        linear = self.linear
        further, penalty, _ = linear.identify_bad_data(linear.residuals + effect, self.rows)
        lead = drop + further - change.penalty(linear.threshold) - penalty - (self.drop - self.penalty)
        return Candidate(change, drop, lead, tuple(self.readings))


def largest(scores: Floats, count: int) -> Ints:
    """The places of so many, the largest first. Among those that only rounding tells apart, the earlier comes first."""
    places = np.argpartition(-scores, 4 * count)[: 4 * count] if 4 * count < len(scores) else np.arange(len(scores))
    return places[np.lexsort((places, -np.arcsinh(scores[places]).round(_DECIMALS)))][:count]
