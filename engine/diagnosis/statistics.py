"""The residual test, and what a search for bad data concludes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ecsim.engine.estimation.fitting import Fitter, WeightedFit, drift
from ecsim.models.arrays import Ints, Mask


def residual_threshold(count: int, alpha: float) -> float:
    """The normalised residual that any of `count` clean readings exceeds with chance `alpha` (Šidák's rule)."""
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / max(count, 1)) / 2))


def passes_residual_test(fitter: Fitter, estimate: WeightedFit, threshold: float) -> bool:
    """Whether a fit has converged with no normalised residual past the limit.

    An earlier snapshot's redundancies are tried first. When no deviation has changed by more than a factor, no
    normalised residual is off by more than its square.
    """
    problem, fit, kept = estimate.problem, estimate.fit, estimate.structure.redundancies
    if not fit.converged:
        return False
    if fit.residuals is not None and kept:
        squares = problem.weights * fit.residuals**2
        allowed = kept[1] * (threshold / (1.05 * drift(kept[0], problem) ** 2)) ** 2
        if np.all((squares < allowed) | (squares < 1e-12)):
            return True
    sensitivity = fitter.sensitivity(estimate)
    estimate.structure.redundancies = problem, sensitivity.redundancy
    return not np.any(np.abs(sensitivity.normalized) > threshold)


@dataclass(eq=False)
class BadData:
    """`cleaned` is the fit without the `removed` readings. `bad` also has suspects that cannot be removed.

    `alternatives` maps a suspect to readings whose error would explain the same residuals nearly as well. `scores`
    holds a removed reading's distance from what the others predict, in deviations, and `spreads` the variance of that
    distance. `doubted` are rows of the cleaned problem, zero injections or stated parameters, that fit worse than any
    reading. `unexplained` are buses with more suspects than bad meters account for.
    """

    cleaned: WeightedFit
    bad: Mask
    removed: Mask
    scores: dict[int, float] = field(default_factory=dict)
    spreads: dict[int, float] = field(default_factory=dict)
    alternatives: dict[int, list[int]] = field(default_factory=dict)
    doubted: list[int] = field(default_factory=list)
    unexplained: Ints = field(default_factory=lambda: np.zeros(0, int))
