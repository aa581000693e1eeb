"""Deviations that are too small throughout."""

from __future__ import annotations

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import WILD
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis
from ecsim.engine.diagnosis.model_errors.linearised import LinearisedFit, largest
from ecsim.engine.diagnosis.model_errors.meter_changes import VarianceInflation

_MEDIAN_SQUARE = 0.455  # of a normal variable
_LEAST_FREEDOM, _LEAST_INFLATION, _OUTLIERS = 8, 1.3, 20  # to judge the deviations by; to report; to try in its place


def find_inflation(hypothesis: Hypothesis, linear: LinearisedFit) -> tuple[VarianceInflation | None, bool]:
    """The factor on every deviation, if the residuals are as noise of that size would leave them and a few bad meters
    would explain them less well; and whether most of them are too large."""
    squares, freedom = linear.squares[linear.redundancy > 0], linear.sensitivity.degrees_of_freedom
    if (
        freedom < _LEAST_FREEDOM
        or not hypothesis.plausible
        or any(isinstance(c, VarianceInflation) for c in hypothesis.changes)
    ):
        return None, False
    mean, typical = linear.objective / freedom, float(np.median(squares)) / _MEDIAN_SQUARE
    if mean < _LEAST_INFLATION**2 or not (squares.max() / linear.threshold**2 < mean < 3 * typical):
        return None, typical > 4 and squares.max() / typical < WILD**2
    change = VarianceInflation(float(f"{np.sqrt(mean):.2g}"))
    drop, penalty, _ = linear.identify_bad_data(linear.residuals, largest(linear.squares, _OUTLIERS))
    cheaper = freedom * (1 + np.log(mean)) + change.penalty(linear.threshold) < linear.objective - drop + penalty
    return change if cheaper else None, False
