"""Each reading's true noise, and how far its values in a row are the same evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.engine.calibration.fits import Residuals
from ecsim.models.arrays import Floats, Ints, Mask

_MEDIAN_SIZE = 0.6745  # of a normal variable
_CHECKED = 0.01  # the least redundancy at which a residual says anything of noise
_STANDS_OUT = 4.5  # deviations of an estimate, past which it is taken in place of its class's
_CLASS_STANDS_OUT, _LEAST_CHANGE = 3.0, 0.05  # the same for a class, and the least logarithm that is worth writing
_LEAST_FACTOR = 0.25  # readings that agree better still are more likely copies of each other than so good
_NOTABLE = 1.5  # times its class's noise, from which a reading is worth a visit
_MOST_CORRELATED = 0.99


@dataclass(frozen=True, eq=False)
class Noise:
    """By reading: the `factor` on its stated deviation and the relative deviation `sd` of that, its class's `common`
    factor, and the `correlation` of one value with the next."""

    factor: Floats
    sd: Floats
    common: Floats
    correlation: Floats

    @classmethod
    def as_stated(cls, count: int) -> Noise:
        return cls(np.ones(count), np.zeros(count), np.ones(count), np.zeros(count))

    @property
    def stands_out(self) -> Mask:
        return self.factor > _NOTABLE * np.maximum(self.common, 1.0)

    def of_means(self, count: Floats) -> Floats:
        """The factor on the stated deviation of a mean of so many values, as for a first-order autoregression."""
        return self.factor * np.sqrt(np.minimum((1 + self.correlation) / (1 - self.correlation), np.maximum(count, 1)))


def usual_sizes(sample: list[Residuals]) -> Floats:
    """A factor on each reading's deviation in the search for gross errors, which keeps those that last out of it."""
    sizes = np.ma.masked_invalid([np.abs(_normalised(each)) for each in sample])
    own = np.ma.median(sizes, axis=0) / _MEDIAN_SIZE
    common = max(1.0, float(np.ma.median(own))) if own.count() else 1.0
    return np.where(own.filled(0.0) > 2 * common, own.filled(0.0), common)


def _normalised(found: Residuals) -> Floats:
    """Over the stated deviation; NaN where it says nothing."""
    with np.errstate(all="ignore"):
        size = found.residual / found.sd / np.sqrt(found.redundancy)
    return np.where(found.counted & (found.redundancy > _CHECKED), size, np.nan)


class NoiseSums:
    """Takes residuals in the order of their snapshots. `classes` labels the readings that are taken to be alike, and
    `scale` is the fits' factor on each one's deviation."""

    def __init__(self, classes: Ints, scale: Floats) -> None:
        self._classes, self._loosened = classes, scale > scale.min()
        self._last = np.full((2, len(classes)), np.nan)
        self._squares, self._redundancy, self._of_others, self.count = np.zeros((4, len(classes)))
        self._steps, self._pairs = np.zeros((2, 2, len(classes)))

    def add(self, found: Residuals) -> None:
        size = _normalised(found)
        known = ~np.isnan(size)
        self._squares += np.where(known, size**2 * found.redundancy, 0.0)
        self._redundancy += np.where(known, found.redundancy, 0.0)
        self._of_others += np.where(known, found.redundancy * (1 - found.redundancy) * found.scale**2, 0.0)
        self.count += found.counted
        steps = (size - self._last) ** 2 / 2
        self._steps += np.nan_to_num(steps)
        self._pairs += ~np.isnan(steps)
        self._last = np.where(known, [size, self._last[0]], self._last)

    def noise(self) -> Noise:
        """A reading's variance is its squared residuals over its redundancies."""
        checked = self._pairs[1] > 2
        count = np.maximum(self._pairs[0], 1)
        with np.errstate(all="ignore"):
            variance = np.where(checked, self._squares / self._redundancy, 1.0).clip(min=1e-12)
            correlation = self._correlation(variance, checked)
        sd = np.sqrt((1 + correlation**2) / (1 - correlation**2) / (2 * count))
        own = np.log(variance) / 2 + sd**2  # the logarithm of a mean square is low by as much
        members = np.bincount(self._classes, checked * self._redundancy / count)[self._classes]
        common = self._medians(own, checked)
        common *= np.abs(common) > np.maximum(_LEAST_CHANGE, _CLASS_STANDS_OUT * sd / np.sqrt(members + 1e-9))
        # In a fit that trusts a reading less, its residual has that much more of the others' errors.
        with np.errstate(all="ignore"):
            loosened = np.log(self._of_others / self._redundancy + np.exp(2 * common) * self._redundancy / count) / 2
        expected = np.where(self._loosened, loosened, common)
        factor = np.where(checked & (np.abs(own - expected) > _STANDS_OUT * sd), own, common)
        factor, common = (np.exp(each).clip(min=_LEAST_FACTOR) for each in (factor, common))
        return Noise(factor, sd, common, correlation)

    def _correlation(self, variance: Floats, checked: Mask) -> Floats:
        """From the variogram. The fit has taken out the slowest part of the noise, which hardly shows in the steps over
        one and two values; but a drift beneath white noise shows only against the whole variance."""
        one, two = self._steps / np.maximum(self._pairs, 1)
        own = np.where(checked, 1 - one / variance, 0.0).clip(-_MOST_CORRELATED, _MOST_CORRELATED)
        common = np.maximum(self._medians(own, checked), self._medians(two / one - 1, checked & (one > 0)))
        common = common.clip(0.0, _MOST_CORRELATED)
        apart = (np.arctanh(own) - np.arctanh(common)) * np.sqrt(self._pairs[0])
        return np.where(apart > _STANDS_OUT, np.minimum(own + 4 * own / self._pairs[0], _MOST_CORRELATED), common)

    def _medians(self, values: Floats, known: Mask) -> Floats:
        """That of each reading's class, or 0."""
        found = np.zeros(len(values))
        for label in np.unique(self._classes[known]):
            found[self._classes == label] = np.median(values[known & (self._classes == label)])
        return found
