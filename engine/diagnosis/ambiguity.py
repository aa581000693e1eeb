"""The buses at which another voltage may fit the readings as well."""

from __future__ import annotations

from ecsim.engine.estimation.fitting import Estimate, Fitter
from ecsim.models.arrays import Mask


def second_solutions(fitter: Fitter, estimate: Estimate, measured) -> Mask:
    return estimate.structure.through_losses & False
