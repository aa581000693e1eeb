"""Estimates the tolerance from the residuals of the exact model, as a variance component.

A normalised residual then has the variance f² + τ²·k, where f is a factor on the readings' deviations, τ the tolerance,
and k what a unit of it adds to that row. Gross errors are taken out by a lasso, and the squares are clipped as in
Huber's second proposal, so that neither they nor one wrong branch become a wide tolerance.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.engine.tolerance import Tolerance
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.options import Options

log = logging.getLogger(__name__)

_USUAL, _WIDEST = 0.03, 0.2  # tolerances: that which the search starts from, and the most that is one
_CLIP = 3.0  # deviations
_CLIPPED_MEAN = 0.995  # of a normal variable's square, cut off there
_FEW = 0.04  # the share of the degrees of freedom that may be gross errors with no more said
_SAMPLES, _SWEEPS, _ROUNDS = (
    16,
    10,
    3,
)  # random errors of the branches; steps of the lasso; its turns with the variances
_METERS_HOLD = 30.0  # degrees of freedom's worth of belief that the readings' deviations are right


@dataclass(frozen=True)
class ToleranceEstimate:
    """`evidence` is how much it lowers the robust cost of the residuals, and `penalty` what allowing for it adds to a
    fit's cost: the log-determinant of the residuals' wider covariance."""

    tolerance: Tolerance
    evidence: float
    penalty: float


def estimate_tolerance(exact: ResidualAnalysis) -> ToleranceEstimate | None:
    """None if the residuals ask for none."""
    if not exact.plausible or exact.passes_chi_squared:
        return None
    sensitivity = exact.fitter.sensitivity(exact.first)
    rows = (exact.first.problem.sd > 0) & (sensitivity.redundancy > 0)
    if not rows.any() or _has_only_gross_errors(sensitivity, rows, exact.fitter.options.alpha):
        return None
    redundancy = sensitivity.redundancy[rows]
    added = _added_variances(exact, sensitivity)[rows] / redundancy
    if not added.any():
        return None
    factor, share, outliers = 1.0, 1.0, np.zeros(len(rows))  # f², and τ² over the usual one's
    for _ in range(_ROUNDS):
        limits = np.full(len(rows), np.inf)
        limits[rows] = _CLIP * np.sqrt(redundancy * (factor + share * added))
        outliers, residuals = _lasso(sensitivity, limits, outliers)
        squares = (residuals + outliers * sensitivity.redundancy)[rows] ** 2 / redundancy
        factor, share = _components(squares, added, redundancy, factor, share)
    x = float(f"{min(_USUAL * np.sqrt(share), _WIDEST):.2g}")
    alone = _components(squares, 0 * added, redundancy, 1.0, 0.0)[0]
    evidence = _robust_cost(squares, alone, redundancy) - _robust_cost(squares, factor + share * added, redundancy)
    log.info("variance components: tolerance %.2g%%, readings %.2f, evidence %.1f", 100 * x, np.sqrt(factor), evidence)
    if not x > 0 or evidence <= 0:
        return None
    penalty = float(redundancy @ np.log1p((x / _USUAL) ** 2 * added))
    return ToleranceEstimate(Tolerance.of(x, exact.fitter.options), evidence, penalty)


def _has_only_gross_errors(sensitivity: Sensitivity, rows: Mask, alpha: float) -> bool:
    """Whether the chi-squared test passes with a few rows left out."""
    limits = np.where(rows, (_CLIP + 1) * np.sqrt(sensitivity.redundancy), np.inf)
    outliers = _lasso(sensitivity, limits, np.zeros(len(rows)), 2 * _SWEEPS)[0]
    count, freedom = np.count_nonzero(outliers), sensitivity.degrees_of_freedom
    if count > _FEW * freedom:
        return False
    residuals = _lasso(sensitivity, np.where(outliers != 0, 0.0, np.inf), outliers)[1]
    return bool(residuals @ residuals < chdtri(freedom - count, alpha**2))


def _lasso(sensitivity: Sensitivity, limits: Floats, start: Floats, sweeps: int = _SWEEPS) -> tuple[Floats, Floats]:
    """The sparse errors that leave no residual past its limit, and those residuals; by Beck and Teboulle's FISTA."""
    gain, outliers, ahead = sensitivity.gain, start, start
    for sweep in range(sweeps):
        pulled = ahead + sensitivity.residuals - gain.response(ahead, refine=False)[1]
        shrunk = np.sign(pulled) * np.maximum(np.abs(pulled) - limits, 0.0)
        ahead = shrunk + sweep / (sweep + 3) * (shrunk - outliers)
        outliers = shrunk
    return outliers, sensitivity.residuals - gain.response(outliers, refine=False)[1]


def _added_variances(exact: ResidualAnalysis, sensitivity: Sensitivity) -> Floats:
    """What the usual tolerance adds to the variance of each residual, sampled by random error currents."""
    fitter, usual = exact.model.tolerant, Tolerance.of(_USUAL, Options())
    network, stack = fitter.network, fitter.structure(exact.present).rows.stack
    if not len(network.branch_errors):
        return np.zeros(len(sensitivity.residuals))
    state = fitter.extended(exact.first.fit.state)
    allowance = replace(exact.measured.allowance, tolerance=usual)
    problem = fitter.structure(exact.present).rows.load(replace(exact.measured, allowance=allowance, held=state))
    problem.residuals(state)
    jacobian, priors = stack.equations.jacobian(), stack.mask("tolerances")
    errors = slice(exact.fitter.network.error_unknowns.stop, network.error_unknowns.stop)
    draws = np.random.default_rng(0).standard_normal((priors.sum(), _SAMPLES))
    currents = jacobian[priors][:, errors].T @ (problem.sd[priors, None] * draws)
    effects = (jacobian[~priors][:, errors] @ currents).T * np.sqrt(sensitivity.gain.weights)
    return np.mean([sensitivity.response(effect, refine=False)[1] ** 2 for effect in effects], axis=0)


def _components(squares: Floats, added: Floats, weights: Floats, factor: float, share: float) -> tuple[float, float]:
    """f² and the share of `added` that fit the squares best, by Fisher scoring from those given."""
    for _ in range(2 * _ROUNDS):
        variances = factor + share * added
        excess = np.minimum(squares, _CLIP**2 * variances) / _CLIPPED_MEAN - 1
        pull = weights / variances**2
        total, first, second = pull.sum() + _METERS_HOLD / factor**2, pull @ added, pull @ added**2 + 1e-300
        normal = np.array([[total, first], [first / second, 1.0]])
        fitted = np.linalg.lstsq(normal, np.array([pull @ excess, (pull * added) @ excess / second]))[0]
        factor = 1 + max(float(fitted[0]), 0.0)
        share = float(np.clip(((pull * added) @ excess - (factor - 1) * first) / second, 0.0, (_WIDEST / _USUAL) ** 2))
    return factor, share


def _robust_cost(squares: Floats, variances: Floats | float, weights: Floats) -> float:
    """Twice the negative log-likelihood, where each residual past the clip costs in proportion to its logarithm."""
    scaled = squares / variances / _CLIP**2
    return float(
        weights @ (np.log(variances) + _CLIP**2 * np.where(scaled > 1, 1 + np.log(scaled.clip(min=1)), scaled))
    )
