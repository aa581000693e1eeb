"""The best explanation of a snapshot's misfit: what must be allowed for everywhere, and the faults that stand out."""

from __future__ import annotations

import logging
from dataclasses import replace

from ecsim.engine.diagnosis.bad_data.elimination import FREE_VALUE
from ecsim.engine.diagnosis.model_errors.hypothesis import MendedModels
from ecsim.engine.diagnosis.model_errors.identification import ModelErrorIdentification
from ecsim.engine.diagnosis.residual_analysis import METERS_AT_MOST, ResidualAnalysis
from ecsim.engine.diagnosis.statistics import passes_chi_squared
from ecsim.engine.diagnosis.variance_components import ToleranceEstimate, estimate_tolerance
from ecsim.engine.estimation.tolerances import Allowance

log = logging.getLogger(__name__)

_LOOSER = 3.0, 10.0  # factors on the deviations of pseudo-measurements that the readings contradict
_DECISIVE = 200.0  # evidence for a tolerance, past which no list of faults can do better
_SAME = 1.4  # two tolerances within this factor give the same estimate, for all that matters


def explain(stated: ResidualAnalysis, models: MendedModels) -> ModelErrorIdentification:
    """The faults of a snapshot, under the allowance that they are to be judged by.

    An assumption never accuses a meter: where the tests fail, the pseudo-measurements are made loose first.
    """
    if stated.first.structure.rows.has_pseudo_measurements:
        passes = stated.passes_chi_squared and (not stated.tests_readings or stated.passes_residual_test)
        if not passes:
            stated = stated.cold.allowing(replace(stated.allowance, pseudo=_LOOSER[-1]))
    exact = ModelErrorIdentification(stated, models)
    if stated.fitter.options.tolerance != "auto" or stated.passes_chi_squared:
        return exact
    return _with_tolerance(stated.cold, exact, models)


def _with_tolerance(
    stated: ResidualAnalysis, exact: ModelErrorIdentification, models: MendedModels
) -> ModelErrorIdentification:
    """The faults of the `exact` model or those of a tolerant one, whichever cost less."""
    estimate = estimate_tolerance(exact.hypothesis.analysis if exact.errors else stated)
    decisive = bool(estimate and estimate.evidence > _DECISIVE)
    if not estimate and any(error.change.free for error in exact.errors):  # it must stand out from the tolerances
        estimate = estimate_tolerance(stated)
    if not estimate or (not decisive and exact.cost < _penalty(estimate)):
        return exact
    tolerant = _allowing(stated, estimate, models)
    if tolerant.errors:  # they have been part of the estimate so far
        again = estimate_tolerance(tolerant.hypothesis.analysis.exact)
        if not again:
            mended = ModelErrorIdentification(stated, models, tolerant.hypothesis)
            return min(exact, mended, key=lambda each: each.cost)
        if not 1 / _SAME < again.tolerance.x / estimate.tolerance.x < _SAME:
            tolerant = _allowing(stated, again, models)
        estimate, decisive = again, again.evidence > _DECISIVE
    if decisive:
        return tolerant
    log.info("cost: exact %.1f, with the tolerance %.1f", exact.cost, tolerant.cost + _penalty(estimate))
    return tolerant if tolerant.cost + _penalty(estimate) < exact.cost else exact


def _allowing(stated: ResidualAnalysis, estimate: ToleranceEstimate, models: MendedModels) -> ModelErrorIdentification:
    return ModelErrorIdentification(stated.allowing(replace(stated.allowance, tolerance=estimate.tolerance)), models)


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
