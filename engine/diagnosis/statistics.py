"""The tests that every snapshot gets: of its largest normalised residual, and of its widest deviation.

Exact statistics cost more than a warm fit. So a clean snapshot may pass on bounds that follow from those of an earlier
one; whatever the bounds cannot clear is worked out exactly, and the outcome is the same either way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.estimation.structure import KnownStatistics
from ecsim.engine.solvers.chord import drift
from ecsim.engine.solvers.sensitivity import Sensitivity, redundancies
from ecsim.models.arrays import Floats, Ints, Mask

_MEDIAN_SQUARE = 0.455  # of a normal variable
_MARGIN = 1.05  # on a normalised residual, for what the voltages' own change does to the Jacobian
_FEW_NEAR, _MARGIN_NEAR = 16, 1.005  # rows near the threshold that get a solve each, and the margin on their results
_WELL_CHECKED = 0.1  # a root that rounding cannot have made
_ALIKE = 1.2  # a factor within which deviations, or flows, count as unchanged
_FAR = 0.3  # p.u.: a change of the voltage drops past which the statistics at no load tell nothing
_STEADY = 0.04  # the deviation of a bus at which its noise alone could halve a root
_NOISE, _SMALL = 6.0, 10.0  # deviations: a change of a reading that is only noise, and a reading that counts as none


def residual_threshold(count: int, alpha: float) -> float:
    """The normalised residual that any of `count` clean readings exceeds with chance `alpha` (Šidák's rule)."""
    return float(-ndtri(-np.expm1(np.log1p(-alpha) / max(count, 1)) / 2))


def spare_rows(weighted: WeightedFit) -> int:
    """The degrees of freedom, by counting rows and unknowns; at least 1."""
    return max(1, weighted.problem.sd.shape[-1] - int(np.count_nonzero(~weighted.structure.observable.held.free)))


def passes_chi_squared(weighted: WeightedFit, alpha: float, noise: float = 1.0) -> Mask:
    """Whether a fit, or each member of a bundle, has converged to an objective that errors of `noise` times the stated
    deviations exceed with a chance of more than `alpha`."""
    limit = noise**2 * chdtri(spare_rows(weighted), alpha)
    return weighted.fit.converged & np.less_equal(weighted.fit.objective, limit)


def typical_square(sensitivity: Sensitivity) -> float:
    """The variance of the normalised residuals, from their median, which gross errors do not move."""
    squares = sensitivity.normalized[(sensitivity.redundancy > 0) & (sensitivity.problem.sd > 0)] ** 2
    return float(np.median(squares)) / _MEDIAN_SQUARE if len(squares) else 1.0


def passes_residual_test(fitter: Fitter, weighted: WeightedFit, threshold: float) -> bool:
    """Whether a fit has converged with no normalised residual past the threshold."""
    fit, structure = weighted.fit, weighted.structure
    if not fit.converged:
        return False
    if structure.known and fit.residuals is not None and structure.one_minimum:
        sizes, is_near = _near_threshold(fitter, weighted, threshold)
        near = np.flatnonzero(is_near)
        if not len(near):
            return True
        if len(near) <= _FEW_NEAR:
            roots = _roots(fitter, weighted, near)
            if np.all(_MARGIN_NEAR * sizes[near] < threshold * roots):
                return True
            if weighted.warm and np.any((sizes[near] > _MARGIN_NEAR * threshold * roots) & (roots > _WELL_CHECKED)):
                return False
    keep_exact_statistics(fitter, weighted)
    return not np.any(np.abs(fitter.sensitivity(weighted).normalized) > threshold)


def members_passing(fitter: Fitter, bundle: WeightedFit, threshold: float, among: Mask) -> Mask:
    """The same for the members of a bundle that are marked."""
    in_doubt = _near_threshold(fitter, bundle, threshold)[1].any(axis=1) if bundle.structure.known else True
    passing = among.copy()
    for k in np.flatnonzero(among & in_doubt).tolist():
        passing[k] = passes_residual_test(fitter, bundle.member(k), threshold)
    return passing


def _near_threshold(fitter: Fitter, weighted: WeightedFit, threshold: float) -> tuple[Floats, Mask]:
    """The size of each residual in deviations, and whether the bounds leave it open that it is past the threshold."""
    assert weighted.fit.residuals is not None
    sizes = np.sqrt(weighted.problem.weights) * np.abs(weighted.fit.residuals)
    return sizes, ~(sizes <= threshold * least_residual_deviations(fitter, weighted) + 1e-6)


def _roots(fitter: Fitter, weighted: WeightedFit, rows: Ints) -> Floats:
    """The roots of a few rows' redundancies, by a solve for each, which costs far less than the gain's inverse."""
    problem, gain = weighted.problem, fitter.gain
    problem.residuals(weighted.fit.state)
    gain.factor(problem, weighted.structure.observable.held)
    return np.sqrt(redundancies(gain, rows))


def deviations_within(fitter: Fitter, weighted: WeightedFit, limit: float) -> Mask:
    """True only if no observable bus of a fit, or of each member of a bundle, has a deviation above `limit`, in per
    unit or radians. False leaves it open."""
    known, unloaded, problem = weighted.structure.known, weighted.structure.unloaded, weighted.problem
    if known and unloaded and 2 * max(each.widest * drift(each.problem, problem) for each in (known, unloaded)) < limit:
        return True
    if known and 2 * known.widest * drift(known.problem, problem) * _load_change(known, weighted) < limit:
        return True
    if problem.is_bundle:
        return np.array([deviations_within(fitter, weighted.member(k), limit) for k in range(len(problem.sd))])
    return keep_exact_statistics(fitter, weighted).widest < limit


def least_residual_deviations(fitter: Fitter, weighted: WeightedFit) -> Floats:
    """A lower bound on the root of each row's redundancy, from the statistics that its structure keeps.

    When no deviation has changed by more than a factor, no normalised residual is off by more than its square. The
    operating point matters where a row is checked through losses: there the root changes in proportion to the flows,
    and by no more than twice the voltage drops do. The other rows are known by their roots at no load, which are all
    but the same. One bound holds for all the members of a bundle.
    """
    network, known = fitter.network, weighted.structure.known
    assert known
    now, before = (network.voltages(state) for state in (weighted.fit.state, known.state))
    change = (now - before) / network.frame(known.state)
    start, end = network.ends[network.live].T
    moved = np.abs(change[..., start] - change[..., end]).max(initial=0.0) + np.abs(np.abs(now) - np.abs(before)).max()
    weights, loads = drift(known.problem, weighted.problem), _load_change(known, weighted)
    roots = np.maximum(known.roots / loads, known.roots - 2 * moved)
    if weights < _ALIKE < loads and moved < _FAR and (unloaded := _at_no_load(fitter, weighted)):
        roots = np.maximum(roots, known.roots - 2 * np.abs(known.roots - unloaded.roots))
    noisy = 1 + (known.widest / _STEADY) ** 2
    return roots / (_MARGIN * noisy * weights**2)


def _load_change(known: KnownStatistics, weighted: WeightedFit) -> float:
    """The largest factor by which a reading has changed, beyond its noise."""
    now, before, sd = weighted.problem.target, known.problem.target, known.problem.sd
    if weighted.problem.is_bundle:
        now = np.array([now.min(axis=0), now.max(axis=0)])
    change = (np.abs(now - before) - _NOISE * sd) / (np.minimum(np.abs(now), np.abs(before)) + _SMALL * sd + 1e-300)
    return 1 + float(change.max(initial=0.0))


def _at_no_load(fitter: Fitter, weighted: WeightedFit) -> KnownStatistics | None:
    """With about this fit's weights."""
    structure, problem = weighted.structure, weighted.problem
    if not structure.unloaded or drift(structure.unloaded.problem, problem) > _ALIKE**2:
        one = weighted.member(0) if problem.is_bundle else weighted
        flat = replace(one, fit=replace(one.fit, state=fitter.network.flat_state()))
        try:
            with np.errstate(all="ignore"):
                structure.unloaded = _statistics(fitter, flat)
        except FloatingPointError:
            return None
    return structure.unloaded if np.isfinite(structure.unloaded.roots.sum() + structure.unloaded.widest) else None


def keep_exact_statistics(fitter: Fitter, weighted: WeightedFit) -> KnownStatistics:
    """Those of this fit, from which its structure's later ones are then bounded."""
    structure = weighted.structure
    if not structure.known or structure.known.problem is not weighted.problem:
        structure.known = _statistics(fitter, weighted)
    return structure.known


def _statistics(fitter: Fitter, weighted: WeightedFit) -> KnownStatistics:
    network, sensitivity = fitter.network, fitter.sensitivity(weighted)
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
