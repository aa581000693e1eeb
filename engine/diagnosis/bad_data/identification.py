"""Finds gross errors: the largest normalised residual test in rounds, then a test of each suspect against what the
other readings predict (hypothesis testing identification; Abur and Gómez Expósito, chapter 5)."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import bdtrc

from ecsim.engine.diagnosis.bad_data.elimination import FREE_VALUE, Elimination, stuck_readings
from ecsim.engine.diagnosis.statistics import passes_residual_test, spare_rows
from ecsim.engine.estimation.fitting import FEW_ITERATIONS, Fitter, WeightedFit
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.estimation.robust import huber
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.solvers.gain import squared
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.netlist.graph import components

log = logging.getLogger(__name__)

_ROUNDS = 30
_STRAGGLERS = 0.02  # a share of the suspects that is not worth one more fit, where they are only to be named
WILD = 30.0  # past this normalised residual the linear problem may misjudge an error
_DISTORTION = 0.02  # p.u.: an error that moves a voltage further makes the fit no place to linearise at
_TIE = 1.0  # a margin in squared normalised residuals, below which two readings are both named
_STUCK_TRIALS = 4
_LEAST_CLUSTER = 4, 3, 2  # readings, meters and buses: fewer bad ones side by side can be one device's, or chance
_LEAST_RATE = 0.005  # of bad readings, to expect anywhere


@dataclass(eq=False)
class BadData:
    """What the identification concludes. `cleaned` is the fit without the `removed` readings, and `bad` also has the
    suspects that cannot be removed.

    `alternatives` maps a suspect to the readings whose error would explain the same residuals nearly as well. `scores`
    holds a removed reading's distance from what the others predict, in deviations. `doubted` are rows of the cleaned
    problem, zero injections or stated parameters, that fit worse than any reading. `unexplained` are buses with more
    suspects than bad meters account for. `misfit` is the objective that nothing accounts for, with its degrees
    of freedom.
    """

    cleaned: WeightedFit
    bad: Mask
    removed: Mask
    misfit: tuple[float, int]
    scores: dict[int, float] = field(default_factory=dict)
    alternatives: dict[int, list[int]] = field(default_factory=dict)
    doubted: list[int] = field(default_factory=list)
    unexplained: Ints = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def none(cls, weighted: WeightedFit, readings: int) -> BadData:
        return cls(
            weighted, np.zeros(readings, bool), np.zeros(readings, bool), (weighted.fit.objective, spare_rows(weighted))
        )


def distorts(fitter: Fitter, weighted: WeightedFit, row: int) -> bool:
    """Whether the error that this row's residual shows is wild, and has dragged the voltages far."""
    sensitivity = fitter.sensitivity(weighted)
    if not abs(sensitivity.normalized[row]) > WILD:
        return False
    error = np.eye(1, len(sensitivity.residuals), row)[0] * sensitivity.residuals[row] / sensitivity.redundancy[row]
    return bool(np.abs(fitter.network.voltages(sensitivity.response(error, refine=False)[0])).max() > _DISTORTION)


class BadDataIdentification:
    def __init__(self, fitter: Fitter, measured: Measured, present: Mask, threshold: float) -> None:
        self.fitter, self.measured, self.present, self.threshold = fitter, measured, present, threshold
        self.network, self.readings = fitter.network, fitter.network.circuit.readings
        self._whole = fitter.structure(present)
        self._stuck = stuck_readings(fitter, measured.value, measured.sd)
        self._tied = np.zeros(len(present), bool)
        self._redundancy = np.ones(len(present))  # in the fit of all readings, where that is known

    def run(self, first: WeightedFit, elimination: Elimination | None) -> BadData:
        """The bad data, given the `first` fit of all readings. With no `elimination` of that fit to begin from, it
        begins from Huber's estimate."""
        none, robust = np.zeros(len(self.present), bool), self.fitter.options.method == "robust"
        bad_data = BadData.none(first, len(none))
        if elimination:
            rows = first.structure.rows
            self._redundancy[rows.reading] = self.fitter.sensitivity(first).redundancy[rows.of_readings]
        if robust or not first.fit.converged or self._distorted(bad_data, elimination):
            state, outliers = huber(self.fitter, self._whole, self.measured, self.threshold)
            self._refit(bad_data, outliers, state)
            if first.fit.converged and not bad_data.cleaned.fit.converged:  # the residuals of `first` still say more
                bad_data = BadData.none(first, len(none))
        cleared, needed = none.copy(), none.copy()
        only_named = not robust and self.fitter.options.baddata != "remove"
        for _ in range(_ROUNDS):
            if not bad_data.cleaned.fit.converged:
                break
            sensitivity = self.fitter.sensitivity(bad_data.cleaned)
            if not elimination or bad_data.cleaned is not first:
                elimination = Elimination(self.fitter, bad_data.cleaned, self.threshold, self._stuck)
            named = np.isin(np.arange(len(none)), elimination.readings) & ~needed
            if only_named and named.sum() < _STRAGGLERS * bad_data.removed.sum():
                needed, named = needed | named, none
            bad_data.doubted = elimination.doubted
            freedom = sensitivity.degrees_of_freedom - len(elimination.rows)
            bad_data.misfit = elimination.objective, freedom
            sound = self._retest(bad_data, sensitivity, ~cleared, named, thorough=not named.any())
            if not (named.any() or sound.any()):
                break
            log.info("bad data: %d more suspects, %d cleared", named.sum(), sound.sum())
            cleared |= sound
            self._remove(bad_data, bad_data.removed & ~sound, elimination.readings[named[elimination.readings]])
            needed |= named & ~bad_data.removed
        bad_data.bad |= bad_data.removed | needed
        if bad_data.bad.any():
            self._try_stuck(bad_data)
            bad_data.unexplained = self._clusters(bad_data.bad & (bad_data.removed | needed))
        kept = self._tied | (np.isin(self.readings.bus, bad_data.unexplained) & (not robust))
        if (kept & bad_data.removed).any():
            self._refit(bad_data, bad_data.removed & ~kept, bad_data.cleaned.fit.state)
            bad_data.doubted = []
            if len(bad_data.unexplained):
                bad_data.misfit = bad_data.cleaned.fit.objective, spare_rows(bad_data.cleaned)
        return bad_data

    def _distorted(self, bad_data: BadData, elimination: Elimination | None) -> bool:
        """Whether a reading distorts the fit, and leaving that one out does not settle it. Huber's estimate is slower,
        and one reading that is far more exact than the rest can drag it along too."""
        first = bad_data.cleaned
        rows = (elimination or Elimination(self.fitter, first, self.threshold, self._stuck)).rows
        if not rows or (worst := first.structure.rows.reading_of[rows[0]]) < 0:
            return False
        if not distorts(self.fitter, first, rows[0]):
            return False
        self._refit(bad_data, np.arange(len(self.present)) == worst, None)
        return not passes_residual_test(self.fitter, bad_data.cleaned, self.threshold)

    def _remove(self, bad_data: BadData, removed: Mask, suspects: Ints, most: int | None = None) -> None:
        """Fits without these too. If that does not converge, bisection finds the ones that have to stay."""
        before = bad_data.removed, bad_data.cleaned
        self._refit(bad_data, removed | np.isin(np.arange(len(removed)), suspects), before[1].fit.state, most)
        if not bad_data.cleaned.fit.converged:
            bad_data.removed, bad_data.cleaned = before
            for half in np.array_split(suspects, 2) if len(suspects) > 1 else ():
                self._remove(bad_data, removed, half, FEW_ITERATIONS)
                removed = bad_data.removed

    def _refit(self, bad_data: BadData, removed: Mask, near: Floats | None, most: int | None = None) -> None:
        """Fits without `removed`, but keeps any of them that observability turns out to need."""
        ends = self.network.ends
        for reach in range(3):
            lost = self._whole.observable.buses & ~self.fitter.structure(self.present & ~removed).observable.buses
            if not lost.any():
                break
            lost[ends[np.append(lost, False)[ends].any(axis=1)].clip(min=0)] = True
            removed = removed & ~lost[self.readings.bus] & (reach < 2)
        bad_data.removed = removed
        bad_data.cleaned = self.fitter.fit(self.measured, self.present & ~removed, near, most)

    def _retest(
        self, bad_data: BadData, sensitivity: Sensitivity, may_clear: Mask, named: Mask, thorough: bool
    ) -> Mask:
        """Tests each removed reading against what the others now predict, and returns those that agree.

        When `thorough`, it also asks which kept reading could be the wrong one instead, and names a likelier one.
        """
        sound = np.zeros(len(self.present), bool)
        self._tied, bad_data.bad, bad_data.alternatives = sound.copy(), sound.copy(), {}
        if not bad_data.removed.any():
            return sound
        cleaned = bad_data.cleaned
        rows = ReadingRows(cleaned.structure.pairing, bad_data.removed)
        problem, own = rows.load(self.measured), rows.of_readings
        misses = problem.residuals(cleaned.fit.state)[own] / problem.sd[own]
        derivatives = problem.equations.jacobian()[own].multiply(1 / problem.sd[own, None]).tocsr()
        spread = 1 + sensitivity.variances(derivatives).clip(min=0.0)
        scores = np.abs(misses) / np.sqrt(spread)
        bad_data.scores = dict(zip(rows.reading.tolist(), scores.tolist()))
        sound[rows.reading] = (scores < self.threshold) & may_clear[rows.reading]
        if sound.any() or not thorough:
            return sound
        kept, of_kept = cleaned.structure.rows.reading, cleaned.structure.rows.of_readings
        redundancy = sensitivity.redundancy[of_kept]
        weakened = self._weakened(cleaned, derivatives, scores)
        links = _links(sensitivity, derivatives, sensitivity.gain.rows[of_kept][weakened])
        residuals = sensitivity.residuals[of_kept][weakened]
        for row, suspect in enumerate(rows.reading.tolist()):
            found, margins = _alternatives(links[row], residuals, redundancy[weakened], misses[row], spread[row])
            alternatives = kept[weakened[found]]
            margins = self._with_odds(suspect, alternatives, margins)
            alternatives, margins = alternatives[margins < FREE_VALUE], margins[margins < FREE_VALUE]
            if len(alternatives) and margins.min() < -_TIE and may_clear[suspect]:
                sound[suspect] = named[alternatives[np.argmin(margins)]] = True
            elif len(alternatives):
                bad_data.alternatives[suspect] = alternatives[np.argsort(margins)].tolist()
                bad_data.bad[alternatives[margins < _TIE]] = True
                self._tied[suspect] = margins.min() < _TIE
        return sound

    def _weakened(self, cleaned: WeightedFit, suspects: Sparse, scores: Floats) -> Ints:
        """The kept readings that could be wrong in a suspect's place. Such a one has lost most of its redundancy with
        the suspects, and the more of it the larger the errors beside it are."""
        sensitivity, rows = self.fitter.sensitivity(cleaned), cleaned.structure.rows
        left = sensitivity.redundancy[rows.of_readings] / self._redundancy[rows.reading].clip(min=1e-300)
        found = np.flatnonzero((left < 0.6) & (cleaned.problem.sd[rows.of_readings] > 0))
        beside = (squared(sensitivity.gain.rows[rows.of_readings][found]) @ squared(suspects).T).tocoo()
        least = np.full(len(found), np.inf)
        np.minimum.at(least, beside.row, scores[beside.col])
        noise = np.nan_to_num(np.abs(sensitivity.normalized[rows.of_readings][found]))
        return found[np.nan_to_num(least, posinf=0.0) * np.sqrt(left[found]) < np.sqrt(2 * FREE_VALUE) + 2 * noise]

    def _with_odds(self, suspect: int, alternatives: Ints, margins: Floats) -> Floats:
        """Of two readings that fit alike, one that is exactly zero is the likelier to be wrong."""
        return (
            margins[0]
            + np.where(self._stuck[suspect] | self._stuck[alternatives], 0.0, margins[1])
            + FREE_VALUE / 2 * (float(self._stuck[suspect]) - self._stuck[alternatives])
        )

    def _try_stuck(self, bad_data: BadData) -> None:
        """At P = 0 a current's magnitude does not change with P, so no residual points at a P that is stuck there.
        Each zero beside a suspect is therefore set free from another start, with those suspects put back."""
        terminal, nearby = self.fitter.terminal, self.fitter.weighting.nearby(self.measured)
        beside = self._stuck & ~bad_data.bad & np.isin(terminal, terminal[bad_data.bad & self.readings.of("im")])
        for zero in np.flatnonzero(beside & (nearby > 0))[:_STUCK_TRIALS].tolist():
            suspects = bad_data.bad & (terminal == terminal[zero])
            value, sd = self.measured.value.copy(), self.measured.sd.copy()
            value[zero], sd[zero] = nearby[zero] / 2, nearby[zero]
            freed = replace(self.measured, value=value, sd=sd)
            fit = self.fitter.fit(freed, self.present & ~(bad_data.removed & ~suspects)).fit
            if fit.converged and fit.objective < bad_data.cleaned.fit.objective + FREE_VALUE:
                first, *others = (
                    np.flatnonzero(suspects & bad_data.removed).tolist() or np.flatnonzero(suspects).tolist()
                )
                bad_data.alternatives[first] = [zero, *bad_data.alternatives.get(first, others)]
                bad_data.bad[zero] = True
                self._tied |= suspects

    def _clusters(self, bad: Mask) -> Ints:
        """The buses of each group of adjacent bad readings that is too large to be chance, given how many are bad
        elsewhere. Leaving those out would hide a fault of the model, or of one reading that was trusted."""
        network, bus, n = self.network, self.readings.bus, self.network.buses
        ends = network.ends[(network.ends >= 0).all(axis=1)]
        counts, held = np.bincount(bus[bad], minlength=n), np.bincount(bus[self.present], minlength=n)
        group = components(n, ends[(counts[ends] > 0).all(axis=1)])
        found = [np.zeros(0, int)]
        for label in np.flatnonzero(np.bincount(group, counts) >= _LEAST_CLUSTER[0]):
            inside = group == label
            size, meters = int(counts[inside].sum()), len(np.unique(self.readings.order[bad & inside[bus]]))
            around = int(held[np.unique(ends[inside[ends].any(axis=1)])].sum())
            rate = max(_LEAST_RATE, (counts.sum() - size) / max(held.sum() - around, 1))
            if meters >= _LEAST_CLUSTER[1] and inside.sum() >= _LEAST_CLUSTER[2]:
                found += [np.flatnonzero(inside)] * bool(
                    n * bdtrc(size - 1, around, min(rate, 1.0)) < self.fitter.options.alpha
                )
        return np.concatenate(found)


def _links(sensitivity: Sensitivity, one: Sparse, other: Sparse) -> Floats:
    """The covariances between two sets of rows times the state, by a solve for each row of the smaller set."""
    if one.shape[0] > other.shape[0]:
        return _links(sensitivity, other, one).T
    gain, links = sensitivity.gain, np.zeros((one.shape[0], other.shape[0]))
    for row in range(one.shape[0]):
        entries, dense = slice(*one.indptr[row : row + 2]), np.zeros(one.shape[1])
        dense[one.indices[entries]] = -one.data[entries]
        links[row] = other @ gain.solve(dense, np.zeros(len(gain.exact)))[0]
    return links


def _alternatives(
    link: Floats, residuals: Floats, redundancy: Floats, miss: float, spread: float
) -> tuple[Ints, Floats]:
    """The kept readings whose normalised residuals would come near a removed one's if it were put back: by how much
    each fits worse, and the odds against it from the size of the error that it would need."""
    added = link * link / spread
    squares = (residuals - link * miss / spread) ** 2 / (redundancy + added + 1e-300)
    worse = np.where(redundancy > 0, miss * miss / spread - squares, 0.0)  # a critical one fits just as well
    # Smaller errors are more common. With a 1/e² tail, the odds go as the inverse of the error that is needed.
    odds = -np.log((redundancy + added) * spread + 1e-300)
    alternatives = np.flatnonzero(added > redundancy + 1e-12)
    return alternatives, np.array([worse[alternatives], odds[alternatives]])
