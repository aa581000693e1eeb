"""Learns each kind's usual spread, and which unknowns stand out from it.

The prior is a mixture: most errors have the usual spread, and a few a much wider one. Each unknown is judged by what
the data says of it with its own prior left out and all others' in force, and faults join one at a time.
"""

from __future__ import annotations

import logging
from copy import copy

import numpy as np

from ecsim.engine.calibration.posterior import Posterior
from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.models.arrays import Floats

log = logging.getLogger(__name__)

_SPREADS = np.geomspace(0.02, 5.0, 41)  # that are tried, over a kind's usual one
_BELIEF = np.where(
    _SPREADS < 1, 1.5, 0.3
)  # the deviation of that ratio's logarithm: a class bounds a spread from above
_SETTLED = 0.2  # a change in a spread's logarithm
_EXPECTED = 0.4  # faults of each kind, before any is found
_MARGIN, _TIE = 1.0, 2.5  # log odds: that a fault needs, and within which another explains as much
_MOST_CHANGES, _MOST_FLIPS = 200, 2  # between two factorisations: in all, and of one unknown


class Priors:
    """`spreads` is each kind's usual deviation. The `faulty` unknowns have a wide variance of their own instead, and
    `alternatives` that would explain the data about as well."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.spreads = np.array([kind.usual for kind in unknowns.kinds])
        self._pace, self._last_steps = np.full(len(self.spreads), 0.5), np.zeros(len(self.spreads))
        self.faulty = np.zeros(len(unknowns), bool)
        self.alternatives: dict[int, list[int]] = {}
        self._least_wide = (np.array([kind.faulty for kind in unknowns.kinds])[unknowns.kind] * unknowns.unit) ** 2
        self._wide = self._least_wide.copy()

    @property
    def usual(self) -> Floats:
        """The variance of each unknown, if it is not faulty."""
        unknowns = self._unknowns
        return np.where(np.isnan(unknowns.stated), self.spreads[unknowns.kind] * unknowns.unit, unknowns.stated) ** 2

    @property
    def variances(self) -> Floats:
        return np.where(self.faulty, np.maximum(self._wide, self.usual), self.usual)

    def learn(self, posterior: Posterior, most: int) -> None:
        """Leaves the `posterior` solved, after at most so many turns."""
        for turn in range(most):
            posterior.solve(self.variances)
            changes = self._select(posterior)[0]
            moved = self._respread(posterior) if turn < most - 1 else 0.0
            log.info("priors: %d faults, %d changes, spreads moved by %.2f", self.faulty.sum(), changes, moved)
            if not changes and moved < _SETTLED:
                return

    def _shares(self) -> Floats:
        """Of each unknown's kind, the share of the others that is faulty."""
        kind = self._unknowns.kind
        return (np.bincount(kind, self.faulty)[kind] - self.faulty + _EXPECTED) / (np.bincount(kind)[kind] + 10)

    def _odds(self, posterior: Posterior) -> Floats:
        """The logarithm of those that each is faulty, less the margin."""
        value, variance = _left_out(posterior)
        usual, share = self.usual, self._shares()
        wide = np.maximum(self._least_wide, usual)
        wide = np.where(value**2 > 9 * variance, np.maximum(wide, value**2), wide)
        self._wide = np.where(self.faulty, self._wide, wide)
        evidence = _log_density(value, variance + wide) - _log_density(value, variance + usual)
        return evidence + np.log(share / (1 - share)) - _MARGIN

    def _select(self, posterior: Posterior, barred: int | None = None) -> tuple[int, float]:
        """Takes and drops faults for as long as that pays. Gives the number of changes, and what they gained."""
        odds, gained, changed = self._odds(posterior), 0.0, np.zeros(len(self.faulty), int)
        if barred is not None:
            changed[barred] = _MOST_FLIPS
        for count in range(_MOST_CHANGES):
            gains = np.where(self.faulty, -odds - _MARGIN, odds) * (changed < _MOST_FLIPS)
            if gains[chosen := int(np.argmax(gains))] <= 0:
                return count, gained
            gained += abs(odds[chosen])
            changed[chosen] += 1
            self._flip(posterior, chosen)
            odds = self._odds(posterior)
        return _MOST_CHANGES, gained

    def _flip(self, posterior: Posterior, unknown: int) -> None:
        self.faulty[unknown] = ~self.faulty[unknown]
        posterior.change(unknown, self.variances[unknown])

    def reconsider(self, posterior: Posterior) -> bool:
        """Tries to do without each fault in turn, since an early choice can need several more to patch it up. Says
        whether any was exchanged, which the `posterior` does not follow. Those that stay get their `alternatives`."""
        exchanged, odds = False, self._odds(posterior)
        for unknown in np.flatnonzero(self.faulty).tolist():
            if not self.faulty[unknown]:
                continue
            trial, kept = copy(posterior), (self.faulty.copy(), self._wide)
            self._flip(trial, unknown)
            rivals = np.where(self.faulty, -np.inf, self._odds(trial))
            rivals[unknown] = -np.inf
            if rivals.max() > odds[unknown] / 2 and self._select(trial, unknown)[1] > odds[unknown] + _MARGIN:
                exchanged, posterior, odds = True, trial, self._odds(trial)
                continue
            self.faulty, self._wide = kept
            near = np.flatnonzero(rivals > max(odds[unknown] - _TIE, 0.0))
            self.alternatives[unknown] = near[np.argsort(-rivals[near], kind="stable")].tolist()
        return exchanged

    def _respread(self, posterior: Posterior) -> float:
        """Gives the largest change of a spread's logarithm."""
        unknowns, (value, variance), share = self._unknowns, _left_out(posterior), self._shares()
        if_faulty = np.log(share) + _log_density(value, variance + np.maximum(self._least_wide, value**2 * self.faulty))
        steps = np.zeros(len(self.spreads))
        for number, kind in enumerate(unknowns.kinds):
            own = (unknowns.kind == number) & np.isnan(unknowns.stated)
            usual = np.outer(kind.usual * _SPREADS, unknowns.unit[own]) ** 2
            likelihood = np.logaddexp(_log_density(value[own], variance[own] + usual), if_faulty[own]).sum(axis=1)
            best = kind.usual * _SPREADS[np.argmax(likelihood - (np.log(_SPREADS) / _BELIEF) ** 2 / 2)]
            steps[number] = np.log(best / self.spreads[number])
        # Unknowns that stand in for each other would all take up a misfit at once, and then all let it go.
        self._pace = np.where(steps * self._last_steps < 0, self._pace / 2, np.minimum(1.25 * self._pace, 1.0))
        self._last_steps = steps
        self.spreads *= np.exp(self._pace * steps)
        log.debug("spreads %s", self.spreads)
        return float(np.abs(self._pace * steps).max(initial=0.0))


def _left_out(posterior: Posterior) -> tuple[Floats, Floats]:
    """Each unknown's estimate and variance without its own prior."""
    learned = np.maximum(1 - posterior.variance / posterior.prior, 1e-7)
    return np.where(learned > 1e-7, posterior.mean / learned, 0.0), posterior.variance / learned


def _log_density(value: Floats, variance: Floats) -> Floats:
    return -(value**2 / variance + np.log(variance)) / 2
