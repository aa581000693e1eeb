"""Deviations that are too small throughout."""

from __future__ import annotations

import numpy as np

from ecsim.engine.diagnosis.account import Account
from ecsim.engine.diagnosis.baddata import WILD
from ecsim.engine.diagnosis.linearised import Linearised, largest
from ecsim.engine.diagnosis.meter_changes import Widened

_MEDIAN_SQUARE = 0.455  # of a normal variable
_LEAST_FREEDOM, _LEAST_WIDENING, _OUTLIERS = 8, 1.3, 20  # to judge the deviations by; to report; to try in its place


def find_widening(account: Account, linear: Linearised) -> tuple[Widened | None, bool]:
    """The factor on every deviation, if the residuals are as noise of that size would leave them and a few bad meters
    would explain them less well; and whether most of them are too large."""
    squares, freedom = linear.squares[linear.redundancy > 0], linear.sensitivity.degrees_of_freedom
    if freedom < _LEAST_FREEDOM or not account.ordinary or any(isinstance(c, Widened) for c in account.changes):
        return None, False
    mean, typical = linear.objective / freedom, float(np.median(squares)) / _MEDIAN_SQUARE
    if mean < _LEAST_WIDENING**2 or not (squares.max() / linear.limit**2 < mean < 3 * typical):
        return None, typical > 4 and squares.max() / typical < WILD**2
    change = Widened(float(f"{np.sqrt(mean):.2g}"))
    drop, price, _ = linear.blame(linear.residuals, largest(linear.squares, _OUTLIERS))
    cheaper = freedom * (1 + np.log(mean)) + change.price(linear.limit) < linear.objective - drop + price
    return change if cheaper else None, False
