"""The tests that every snapshot gets: of its largest normalised residual, and of its widest deviation.

Exact statistics cost more than a warm fit. So a clean snapshot may pass on bounds that follow from those of an earlier
one; whatever the bounds cannot clear is worked out exactly, and the outcome is the same either way.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtri

from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.estimation.structure import KnownStatistics
from ecsim.engine.estimation.warm_start import drift
from ecsim.engine.solvers.sensitivity import Sensitivity, redundancies
from ecsim.models.arrays import Floats, Ints

_MEDIAN_SQUARE = 0.455  # of a normal variable
_MARGIN = 1.05  # on a normalised residual, for what the voltages' own change does to the Jacobian
_FEW_NEAR, _MARGIN_NEAR = 8, 1.005  # rows near the threshold that get a solve each, and the margin on their results
_STEADY = 0.04  # the deviation of a bus at which its noise alone could halve a root
_NOISE, _SMALL = 6.0, 10.0  # deviations: a change of a reading that is only noise, and a reading that counts as none


def residual_threshold(count: int, alpha: float) -> float:
    """The normalised residual that any of `count` clean readings exceeds with chance `alpha` (Šidák's rule)."""
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / max(count, 1)) / 2))


def spare_rows(weighted: WeightedFit) -> int:
    """The degrees of freedom, by counting rows and unknowns; at least 1."""
    return max(1, len(weighted.problem.sd) - int(np.sum(~weighted.structure.observable.held.free)))


def passes_chi_squared(weighted: WeightedFit, alpha: float, noise: float = 1.0) -> bool:
    """Whether a fit has converged to an objective that errors of `noise` times the stated deviations exceed with a
    chance of more than `alpha`."""
    return weighted.fit.converged and bool(weighted.fit.objective <= noise**2 * chdtri(spare_rows(weighted), alpha))


def typical_square(sensitivity: Sensitivity) -> float:
    """The variance of the normalised residuals, from their median, which gross errors do not move."""
    squares = sensitivity.normalized[(sensitivity.redundancy > 0) & (sensitivity.problem.sd > 0)] ** 2
    return float(np.median(squares)) / _MEDIAN_SQUARE if len(squares) else 1.0


def passes_residual_test(fitter: Fitter, weighted: WeightedFit, threshold: float) -> bool:
    """Whether a fit has converged with no normalised residual past the threshold."""
    fit, known = weighted.fit, weighted.structure.known
    if not fit.converged:
        return False
    if known and fit.residuals is not None and weighted.structure.one_minimum:
        sizes = np.sqrt(weighted.problem.weights) * np.abs(fit.residuals)
        near = np.flatnonzero(~(sizes <= threshold * least_residual_deviations(known, weighted) + 1e-6))
        if not len(near):
            return True
        if len(near) <= _FEW_NEAR and np.all(_MARGIN_NEAR * sizes[near] < threshold * _roots(fitter, weighted, near)):
            return True
    weighted.structure.known = _exact_statistics(fitter, weighted)
    return not np.any(np.abs(fitter.sensitivity(weighted).normalized) > threshold)


def _roots(fitter: Fitter, weighted: WeightedFit, rows: Ints) -> Floats:
    """The roots of a few rows' redundancies, by a solve for each, which costs far less than the gain's inverse."""
    problem, gain = weighted.problem, fitter.gain
    problem.residuals(weighted.fit.state)
    gain.factor(problem, weighted.structure.observable.held)
    return np.sqrt(redundancies(gain, rows))


def deviations_within(fitter: Fitter, weighted: WeightedFit, limit: float) -> bool:
    """True only if no observable bus has a deviation above `limit`, in per unit or radians. False leaves it open."""
    known = weighted.structure.known
    if known and 2 * known.widest * drift(known.problem, weighted.problem) * _load_change(known, weighted) < limit:
        return True
    known = weighted.structure.known = _exact_statistics(fitter, weighted)
    return known.widest < limit


def least_residual_deviations(known: KnownStatistics, weighted: WeightedFit) -> Floats:
    """A lower bound on the root of each row's redundancy.

    When no deviation has changed by more than a factor, no normalised residual is off by more than its square. The
    operating point matters too, where a row is checked only through losses: there the root changes in proportion to
    the flows, and by no more than twice the voltage drops do.
    """
    network = weighted.structure.pairing.network
    now, before = (network.voltages(state) for state in (weighted.fit.state, known.state))
    change = (now - before) / network.frame(known.state)
    start, end = network.ends[network.live].T
    moved = np.abs(change[start] - change[end]).max(initial=0.0) + np.abs(np.abs(now) - np.abs(before)).max()
    roots = np.maximum(known.roots / _load_change(known, weighted), known.roots - 2 * moved)
    noisy = 1 + (known.widest / _STEADY) ** 2
    return roots / (_MARGIN * noisy * drift(known.problem, weighted.problem) ** 2)


def _load_change(known: KnownStatistics, weighted: WeightedFit) -> float:
    """The largest factor by which a reading has changed, beyond its noise."""
    now, before, sd = weighted.problem.target, known.problem.target, known.problem.sd
    change = (np.abs(now - before) - _NOISE * sd) / (np.minimum(np.abs(now), np.abs(before)) + _SMALL * sd + 1e-300)
    return 1 + float(change.max(initial=0.0))


def _exact_statistics(fitter: Fitter, weighted: WeightedFit) -> KnownStatistics:
    known, network = weighted.structure.known, fitter.network
    if known and known.problem is weighted.problem:
        return known
    sensitivity = fitter.sensitivity(weighted)
    buses = np.flatnonzero(weighted.structure.observable.buses)
    parts = network.voltage_probes(buses).ravel()
    variances = (
        sensitivity.variances(network.probes[parts]) if network.idle.any() else sensitivity.own_variances()[parts]
    )
    variances = variances.reshape(2, -1).sum(axis=0)
    sizes = np.abs(network.frame(weighted.fit.state)[buses]).clip(1e-9, 1.0)
    return KnownStatistics(
        problem=weighted.problem,
        state=weighted.fit.state,
        roots=np.sqrt(sensitivity.redundancy),
        widest=float((np.sqrt(np.abs(variances)) / sizes).max(initial=0.0)),
    )
