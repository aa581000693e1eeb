"""Finds gross errors: largest normalised residuals in rounds, then a second hearing for every suspect."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ecsim.engine.estimation.reading_rows import WeightedRows
from ecsim.engine.estimation.robust import huber
from ecsim.engine.estimation.weighted import Estimate, Weighted
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models.arrays import Floats, Ints, Mask

_ROUNDS = 30
_CANDIDATES = 1000
_WILD = 100.0  # past this normalised residual the fit is too distorted to linearise at
# Margins in squared normalised residuals, which is twice the log of a likelihood ratio.
_TIE, _RIVAL, _MODEL_HANDICAP = 1.0, 9.0, 9.0


def threshold(count: int, alpha: float) -> float:
    """The normalised residual that any of `count` clean readings passes with chance `alpha` (Šidák's rule)."""
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / max(count, 1)) / 2))


@dataclass(eq=False)
class Verdict:
    """`cleaned` is the fit without the `removed` readings. `bad` also has suspects that cannot be removed.

    `rivals` maps a suspect to readings whose error would explain the same residuals nearly as well. `scores`
    holds a removed reading's distance from what the others predict. `doubted` are rows of the cleaned problem,
    zero injections or stated parameters, that fit worse than any reading.
    """

    cleaned: Estimate
    bad: Mask
    removed: Mask
    scores: dict[int, float] = field(default_factory=dict)
    rivals: dict[int, list[int]] = field(default_factory=dict)
    doubted: list[int] = field(default_factory=list)


class Screen:
    def __init__(self, weighted: Weighted, values: Floats, present: Mask) -> None:
        self.weighted, self.values, self.present = weighted, values, present
        self.limit = threshold(int(present.sum()), weighted.options.alpha)
        self._whole = weighted.structure(present)
        self._tied = np.zeros(len(present), bool)

    def run(self, first: Estimate, sensitivity: Sensitivity | None, robust: bool = False) -> Verdict:
        """`first` is the fit of all readings, and `sensitivity` its statistics if they are at hand."""
        none = np.zeros(len(self.present), bool)
        verdict = Verdict(first, none.copy(), none.copy())
        if first.fit.converged and not robust:
            sensitivity = sensitivity or self.weighted.sensitivity(first)
            scores = self._scores(first, sensitivity.normalized**2, np.arange(len(sensitivity.residuals)))
            robust = bool(scores.max(initial=0.0) > _WILD**2 and np.argmax(scores) < len(first.structure.rows.reading))
        if robust or not first.fit.converged:
            state, outliers = huber(self.weighted, self._whole, self.values, self.limit)
            self._refit(verdict, outliers, state)
            sensitivity = None
        pardoned, held = none.copy(), none.copy()
        for _ in range(_ROUNDS):
            if not verdict.cleaned.fit.converged:
                break
            sensitivity = sensitivity or self.weighted.sensitivity(verdict.cleaned)
            accused = self._accuse(verdict, sensitivity, held)
            innocent = self._rehear(verdict, sensitivity, ~pardoned, accused, thorough=not accused.any())
            if not (accused.any() or innocent.any()):
                break
            pardoned |= innocent
            self._refit(verdict, (verdict.removed & ~innocent) | accused, verdict.cleaned.fit.state)
            held |= accused & ~verdict.removed
            sensitivity = None
        verdict.bad |= verdict.removed | held
        if (tied := verdict.bad & verdict.removed & self._tied).any():
            self._refit(verdict, verdict.removed & ~tied, verdict.cleaned.fit.state)
            verdict.doubted = []
        return verdict

    def _refit(self, verdict: Verdict, removed: Mask, near: Floats) -> None:
        """Fits without `removed`, but keeps any of them that observability turns out to need."""
        network, readings = self.weighted.network, self.weighted.network.circuit.readings
        for reach in range(3):
            lost = self._whole.seen.buses & ~self.weighted.structure(self.present & ~removed).seen.buses
            if not lost.any():
                break
            lost[network.ends[np.append(lost, False)[network.ends].any(axis=1)].clip(min=0)] = True
            removed = removed & ~lost[readings.bus] & (reach < 2)
        verdict.removed = removed
        verdict.cleaned = self.weighted.fit(self.values, self.present & ~removed, near)

    @staticmethod
    def _scores(estimate: Estimate, squares: Floats, rows: Ints) -> Floats:
        """Squared normalised residuals, of the rows that can be wrong. In a close call, a meter is likelier to be
        wrong than a zero injection or a stated parameter."""
        count, rest = len(estimate.structure.rows.reading), estimate.structure.rows.circuitry
        squares = np.nan_to_num(squares)
        of_model = (rows >= rest.parameters.start) & (rows < rest.zero_rows.stop)
        of_reading = (rows < count) & (estimate.problem.sd[rows] > 0)
        return np.select([of_reading, of_model], [squares, 0.98 * squares - _MODEL_HANDICAP], 0.0)

    def _accuse(self, verdict: Verdict, sensitivity: Sensitivity, held: Mask) -> Mask:
        """Takes the worst row, works out the others' residuals without it, and repeats."""
        reading, size = verdict.cleaned.structure.rows.reading, len(sensitivity.residuals)
        scores = self._scores(verdict.cleaned, sensitivity.normalized**2, np.arange(size))
        candidates = np.flatnonzero(scores > self.limit**2)
        candidates = candidates[np.argsort(-scores[candidates])[:_CANDIDATES]]
        accused, verdict.doubted = np.zeros(len(self.present), bool), []
        if not len(candidates):
            return accused
        coupling = np.array(
            [sensitivity.gain.spread(np.eye(1, size, row)[0])[1][candidates] for row in candidates.tolist()]
        )
        residuals, own = sensitivity.residuals[candidates], coupling.diagonal().copy()
        open_rows = own > 0
        for _ in candidates:
            open_rows &= coupling.diagonal() > 1e-4 * own
            squares = np.divide(residuals**2, coupling.diagonal(), out=np.zeros(len(own)), where=open_rows)
            scores = self._scores(verdict.cleaned, squares, candidates)
            if scores[worst := int(np.argmax(scores))] < self.limit**2:
                break
            share = coupling[worst] / coupling[worst, worst]
            if candidates[worst] < len(reading):
                accused[reading[candidates[worst]]] = True
            else:  # it stays in the fit, so the readings that it strains cannot be judged
                verdict.doubted.append(int(candidates[worst]))
                open_rows &= (share * residuals[worst]) ** 2 < own
            residuals = residuals - share * residuals[worst]
            coupling -= np.outer(share, coupling[worst])
        return accused & ~held

    def _rehear(
        self, verdict: Verdict, sensitivity: Sensitivity, may_pardon: Mask, accused: Mask, thorough: bool
    ) -> Mask:
        """Tests each removed reading against what the others now predict, and returns those that pass.

        When `thorough`, it also asks which kept reading could be the wrong one instead, and accuses a likelier one.
        """
        innocent = np.zeros(len(self.present), bool)
        self._tied, verdict.bad, verdict.rivals = innocent.copy(), innocent.copy(), {}
        if not verdict.removed.any():
            return innocent
        cleaned = verdict.cleaned
        rows = WeightedRows(cleaned.structure.pairing, verdict.removed)
        problem, count = rows.load(self.values, self.weighted.options.sd_floor), len(rows.reading)
        misses = problem.residuals(cleaned.fit.state)[:count] / problem.sd[:count]
        slopes = rows.equations.jacobian()[:count].multiply(1 / problem.sd[:count, None]).tocsr()
        spread = 1 + sensitivity.variances(slopes).clip(min=0.0)
        scores = np.abs(misses) / np.sqrt(spread)
        verdict.scores = dict(zip(rows.reading.tolist(), scores.tolist()))
        innocent[rows.reading] = (scores < self.limit) & may_pardon[rows.reading]
        if innocent.any() or not thorough:
            return innocent
        kept = cleaned.structure.rows.reading
        for row, suspect in enumerate(rows.reading.tolist()):
            rivals, margins = _rivals(sensitivity, slopes[[row]].toarray()[0], misses[row], spread[row], len(kept))
            if len(rivals) and margins.min() < -_TIE and may_pardon[suspect]:
                innocent[suspect] = accused[kept[rivals[np.argmin(margins)]]] = True
            elif len(rivals):
                verdict.rivals[suspect] = kept[rivals[np.argsort(margins)]].tolist()
                verdict.bad[kept[rivals[margins < _TIE]]] = True
                self._tied[suspect] = margins.min() < _TIE
        return innocent


def _rivals(sensitivity: Sensitivity, slope: Floats, miss: float, spread: float, count: int) -> tuple[Ints, Floats]:
    """The kept readings whose normalised residuals would come near a removed one's if it were put back."""
    gain = sensitivity.gain
    link = (gain.rows @ gain.solve(-slope, np.zeros(len(gain.exact)))[0])[:count]
    added = link * link / spread
    redundancy = sensitivity.redundancy[:count]
    squares = (sensitivity.residuals[:count] - link * miss / spread) ** 2 / (redundancy + added + 1e-300)
    margins = np.where(redundancy > 0, miss * miss / spread - squares, 0.0)  # a critical one fits just as well
    # Smaller errors are more common. With a 1/e² tail, the odds go as the inverse of the error that is needed.
    margins -= np.log((redundancy + added) * spread + 1e-300)
    linked = (added > redundancy) & (sensitivity.problem.sd[:count] > 0)
    rivals = np.flatnonzero(linked & (margins < _RIVAL))
    return rivals, margins[rivals]
