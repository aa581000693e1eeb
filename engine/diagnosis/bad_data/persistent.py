"""Meters that stay bad from one snapshot to the next, as most do, and so need no new search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ecsim.engine.diagnosis.statistics import BadData, passes_residual_test
from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.estimation.weights import Measured
from ecsim.models.arrays import Mask

_PLAIN = 2.0  # times the limit: a reading this far from what the others predict is bad, if its variance is a bit old


class PersistentBadData:
    """The fit without those meters has a fitter of its own, so that it and the fit of all keep their factorisations."""

    def __init__(self) -> None:
        self._kept: tuple[Fitter, BadData] | None = None
        self._own: Fitter | None = None
        self._rows: ReadingRows | None = None

    def keep(self, fitter: Fitter, bad_data: BadData) -> None:
        """Only a verdict that leaves no doubt."""
        warnings = (
            bad_data.alternatives
            or bad_data.doubted
            or len(bad_data.unexplained)
            or (bad_data.bad != bad_data.removed).any()
        )
        plain = bad_data.removed.any() and bad_data.cleaned.fit.converged and not warnings
        self._kept, self._rows = (fitter, bad_data) if plain else None, None

    def recheck(self, fitter: Fitter, measured: Measured, present: Mask, threshold: float) -> BadData | None:
        if not self._kept or self._kept[0] is not fitter:
            return None
        earlier, self._kept = self._kept[1], None
        if not np.array_equal(present, earlier.cleaned.structure.pairing.present | earlier.removed):
            return None
        self._rows = rows = self._rows or ReadingRows(earlier.cleaned.structure.pairing, earlier.removed)
        problem, bad = rows.load(measured), rows.reading.tolist()
        if not self._own or self._own.network is not fitter.network:
            self._own = Fitter(fitter.network, fitter.options)
        cleaned = self._own.fit(measured, present & ~earlier.removed)
        misses = np.abs(problem.residuals(cleaned.fit.state)[rows.of_readings])
        spreads = np.maximum(
            [earlier.spreads.get(reading, np.inf) for reading in bad], problem.sd[rows.of_readings] ** 2
        )
        scores = misses / np.sqrt(spreads)
        spare = max(1, len(cleaned.problem.sd) - int(np.sum(~cleaned.structure.observable.free)))
        if np.any(scores < _PLAIN * threshold) or not cleaned.fit.objective < chdtri(spare, fitter.options.alpha**2):
            return None
        if not passes_residual_test(self._own, cleaned, threshold):
            return None
        self._kept = fitter, earlier
        return replace(earlier, cleaned=cleaned, scores=dict(zip(bad, scores.tolist())))
