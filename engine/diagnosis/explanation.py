"""The best explanation of a snapshot's misfit: what must be allowed for everywhere, and the faults that stand out."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from ecsim.engine.diagnosis.bad_data.elimination import FREE_VALUE
from ecsim.engine.diagnosis.model_errors.hypothesis import MendedModels
from ecsim.engine.diagnosis.model_errors.identification import ModelErrorIdentification
from ecsim.engine.diagnosis.residual_analysis import METERS_AT_MOST, ResidualAnalysis
from ecsim.engine.diagnosis.statistics import passes_chi_squared, spare_rows
from ecsim.engine.diagnosis.variance_components import ToleranceEstimate, estimate_tolerance
from ecsim.engine.estimation.tolerances import Allowance

log = logging.getLogger(__name__)

_LOOSER = 3.0, 10.0  # factors on the deviations of pseudo-measurements that the readings contradict
_DECISIVE = 200.0  # evidence for a tolerance, past which no list of faults can do better
_SAME = 1.4  # two tolerances within this factor give the same estimate, for all that matters


def explain(stated: ResidualAnalysis, models: MendedModels) -> ModelErrorIdentification:
    """The faults of a snapshot, under the allowance that they are to be judged by.

    An assumption never accuses a meter: where the tests fail and the pseudo-measurements are part of the cause, they
    are made loose first.
    """
    if stated.first.structure.rows.has_pseudo_measurements:
        passes = stated.passes_chi_squared and (not stated.tests_readings or stated.passes_residual_test)
        if not passes:
            loose, firm = stated.cold.allowing(replace(stated.allowance, pseudo=_LOOSER[-1])), stated.cold.first.fit
            if not firm.converged or (loose.first.fit.converged and loose.first.fit.objective < firm.objective - 1):
                stated = loose
    if stated.fitter.options.tolerance != "auto" or stated.passes_chi_squared:
        return ModelErrorIdentification(stated, models)
    stated = stated.cold
    estimate = estimate_tolerance(stated)
    if estimate and estimate.evidence > _DECISIVE:
        return _tolerant(stated, estimate, models)[0]
    exact = ModelErrorIdentification(stated, models, rival=_expected_cost(stated, estimate))
    if exact.hypothesis.changes:  # they may have hidden a tolerance, or stand in for one
        estimate = estimate_tolerance(exact.hypothesis.analysis) or estimate
    if not estimate or (exact.cost < _penalty(estimate) and not exact.leaves_unexplained):
        return exact
    tolerant, cost = _tolerant(stated, estimate, models)
    log.info("cost: exact %.1f, with the tolerance %.1f", exact.cost, cost)
    return tolerant if cost < exact.cost or (exact.leaves_unexplained and not tolerant.leaves_unexplained) else exact


def _tolerant(
    stated: ResidualAnalysis, estimate: ToleranceEstimate, models: MendedModels
) -> tuple[ModelErrorIdentification, float]:
    """The faults that stand out from a tolerance, and their cost with it. It is estimated again without them, and
    dropped if they were all that asked for it."""
    found = _allowing(stated, estimate, models)
    if not found.hypothesis.changes:
        return found, found.cost + _penalty(estimate)
    again = estimate_tolerance(found.hypothesis.analysis.exact)
    contenders = []
    if not again or again.evidence < _DECISIVE:
        exact = ModelErrorIdentification(stated, models, found.hypothesis, _expected_cost(stated, again))
        contenders.append((exact, exact.cost))
    if again:
        if not 1 / _SAME < again.tolerance.x / estimate.tolerance.x < _SAME:
            found, estimate = _allowing(stated, again, models), again
        contenders.append((found, found.cost + _penalty(estimate)))
    return min(contenders, key=lambda each: each[1])


def _allowing(stated: ResidualAnalysis, estimate: ToleranceEstimate, models: MendedModels) -> ModelErrorIdentification:
    return ModelErrorIdentification(stated.allowing(replace(stated.allowance, tolerance=estimate.tolerance)), models)


def _expected_cost(stated: ResidualAnalysis, estimate: ToleranceEstimate | None) -> float:
    """With the tolerance, if it were all that is wrong."""
    return spare_rows(stated.first) + _penalty(estimate) if estimate else math.inf


def _penalty(estimate: ToleranceEstimate) -> float:
    return estimate.penalty + FREE_VALUE / 2


def firmest_allowance(found: ModelErrorIdentification) -> Allowance:
    """The allowance of the estimate itself: the pseudo-measurements are as firm as the good readings let them be."""
    mended = found.hypothesis.analysis
    if mended.allowance.pseudo == 1:
        return mended.allowance
    kept = mended.present & ~mended.bad_data.bad
    noise = METERS_AT_MOST if mended.allowance.tolerance else 1.0
    for factor in (1.0, *_LOOSER[:-1]):
        allowance = replace(mended.allowance, pseudo=factor)
        fit = mended.fitter.fit(replace(mended.measured, allowance=allowance), kept, mended.bad_data.cleaned.fit.state)
        if passes_chi_squared(fit, mended.fitter.options.alpha**2, noise):
            return allowance
    return mended.allowance
