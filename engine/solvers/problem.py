"""A constrained least-squares problem: its rows, which are fixed, and one snapshot's numbers for them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ecsim.engine.mna.equations import Data, Equations
from ecsim.models.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of ((row − target) / sd)², with the rows whose `sd` is 0 as constraints.

    `magnitudes` are the rows that measure |I| alone. `voltage_laws` tie the two ends of an explicit branch.
    """

    equations: Equations
    data: Data
    target: Floats
    sd: Floats
    voltage_laws: slice
    magnitudes: slice = field(default_factory=lambda: slice(0, 0))

    @property
    def exact(self) -> Ints:
        return np.flatnonzero(self.sd == 0)

    @property
    def weights(self) -> Floats:
        """Zero for a constraint."""
        return np.divide(1, self.sd * self.sd, out=np.zeros(len(self.sd)), where=self.sd > 0)

    def residuals(self, state: Floats) -> Floats:
        return self.equations.evaluate(state, self.data) - self.target
