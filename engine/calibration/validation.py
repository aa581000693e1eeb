"""The misfit of the snapshots that were kept out of a calibration, before it and after."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ecsim.engine.calibration.fits import Grid, Residuals, Sample
from ecsim.models.arrays import Floats

_CLEAR = 2.0  # standard errors of a mean difference
_LEAST_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Comparison:
    """The job of a worker. Both fits have the stated deviations, and leave out the same gross errors."""

    before: Grid
    after: Grid
    scale: Floats

    def __call__(self, snapshots: Iterable[Sample]) -> list[tuple[Residuals, Residuals] | None]:
        return list(map(self._pair, snapshots))

    def _pair(self, snapshot: Sample) -> tuple[Residuals, Residuals] | None:
        if not (screened := self.after.residuals(snapshot, self.scale)):
            return None
        plain = np.ones(len(self.scale))
        before, after = (grid.residuals(snapshot, plain, screened.gross) for grid in (self.before, self.after))
        return (before, after) if before and after else None


class Misfit:
    """`snapshots` has, before and after, each one's squared residuals over its redundancy, which is 1 if the deviations
    are as stated. `readings` has each reading's root mean square of its normalised residuals."""

    def __init__(self, pairs: Iterable[tuple[Residuals, Residuals] | None], count: int) -> None:
        squares, redundancy = np.zeros((2, 2, count))
        snapshots = []
        for pair in filter(None, pairs):
            own = np.array([np.where(each.counted, each.residual / (each.sd + 1e-300), 0.0) ** 2 for each in pair])
            checked = np.array([np.where(each.counted, each.redundancy, 0.0) for each in pair])
            if checked.sum(axis=1).all():
                squares, redundancy = squares + own, redundancy + checked
                snapshots.append(own.sum(axis=1) / checked.sum(axis=1))
        self.snapshots: Floats = np.reshape(snapshots, (-1, 2)).T
        with np.errstate(all="ignore"):
            self.readings: Floats = np.sqrt(squares / np.where(redundancy > 1e-3, redundancy, np.nan))
            self.before, self.after = map(float, squares.sum(axis=1) / redundancy.sum(axis=1))

    def bears_out(self, has_findings: bool) -> bool:
        """Whether the misfit has clearly fallen; or, since one fault may show only in the whole series, has at least
        not clearly risen."""
        gains = self.snapshots[0] - self.snapshots[1]
        if len(gains) < 2:
            return False
        doubt = _CLEAR * gains.std(ddof=1) / np.sqrt(len(gains))
        if has_findings:
            return bool(gains.mean() > -max(doubt, _LEAST_GAIN * self.before))
        return bool(gains.mean() > doubt and self.after < (1 - _LEAST_GAIN) * self.before)
