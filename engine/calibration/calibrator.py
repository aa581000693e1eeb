"""A calibration as it goes on: each pass over the snapshots gives better means, and those give better unknowns."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.calibration.fits import Grid, Residuals, Sample, fit, is_plausible
from ecsim.engine.calibration.means import Groups, Mean, States
from ecsim.engine.calibration.noise import Noise, NoiseSums, usual_sizes
from ecsim.engine.calibration.posterior import Posterior
from ecsim.engine.calibration.priors import Priors
from ecsim.engine.calibration.unknowns import Unknowns, as_exact, with_deviations
from ecsim.engine.calibration.widening import widening
from ecsim.engine.estimation.fitting import Model, WeightedFit
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError, SolveError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import with_noise
from ecsim.netlist.options import Options

log = logging.getLogger(__name__)

# The joint factor has about the square of the number of means times the entries of one snapshot's gain matrix.
_FEWEST_MEANS, _MOST_MEANS, _ENTRIES = 3, 12, 2.5e6
_MOST_TURNS, _MOST_STEPS = 4, 4  # of the priors at one linearisation; linearisations after one pass
_LONGEST_STEP = 1.0
_DRAWS = 64
PASSES = 3


def _without_tolerance(circuit: Circuit) -> Circuit:
    """One that was stated stood for the errors that are now taken out."""
    keys = {"tolerance_r", "tolerance_b"} | ({"tolerance"} if circuit.options.tolerance != "off" else set())
    defaults = {key: getattr(Options(), key) for key in keys}
    analyses = tuple(
        replace(each, settings={key: value for key, value in each.settings.items() if key not in keys})
        for each in circuit.analyses
    )
    options = replace(circuit.options, **defaults, stated=circuit.options.stated - keys)
    return replace(circuit, options=options, analyses=analyses)


@dataclass(frozen=True, eq=False)
class Pass:
    """The job of a worker: each snapshot's residuals on this grid."""

    grid: Grid
    scale: Floats

    def __call__(self, snapshots: Iterable[Sample]) -> list[Residuals | None]:
        return [self.grid.residuals(snapshot, self.scale) for snapshot in snapshots]


class Calibrator:
    """`values` are the unknowns so far. The `sample` is a few snapshots from all over the series. `states` counts its
    states of the switches, and `varies` marks the readings that have new values in it."""

    def __init__(
        self,
        circuit: Circuit,
        options: Options,
        sample: Sequence[Sample],
        states: Counter[States],
        varies: Mask,
        constant: Mask,
    ) -> None:
        self._options, self._sample, self._states, self._constant = options, sample, states, constant
        fitter, readings = Model(as_exact(circuit), options).exact, circuit.readings
        deviations = np.ma.masked_invalid([fitter.weighting.measure(each.values).sd for each in sample])
        self.sd = deviations.mean(axis=0).filled(1.0)
        self.unknowns = Unknowns(circuit, fitter, varies & ~readings.exact & np.isfinite(readings.sd), self.sd)
        self.values, self.priors = np.zeros(len(self.unknowns)), Priors(self.unknowns)
        self.noise, self._count = Noise.as_stated(len(readings)), np.ones(len(readings))
        self._most = int(np.clip(np.sqrt(_ENTRIES / fitter.gain.pattern.nnz), _FEWEST_MEANS, _MOST_MEANS))
        self.gross, self.failed = 0, 0
        self._passes = 0

    def grid(self, values: Floats) -> Grid:
        return Grid(self.unknowns.grid(values), self.unknowns.corrections(values), self._options, self._constant)

    def next_pass(self) -> Pass:
        """Its search for gross errors passes over the residuals that a reading has all the time."""
        grid, plain = self.grid(self.values), np.ones(len(self.sd))
        self._fitted = [each for sample in self._sample if (each := grid.residuals(sample, plain, plain < 0))]
        if not self._fitted:
            raise SolveError("none of the snapshots has a plausible estimate; `ecsim run` with the series shows why")
        if not any((each.redundancy[each.counted] > 0).any() for each in self._fitted):
            raise InputError.of("no reading is checked by another, so the series can show no error")
        return Pass(grid, usual_sizes(self._fitted))

    def take(self, job: Pass, residuals: Iterable[Residuals | None]) -> None:
        """Learns from the results of a pass. Those of the first show the model's errors, and not yet the noise."""
        readings = job.grid.circuit.readings
        groups = Groups(job.grid, self._fitted, self._states, self._most)
        sums = NoiseSums(readings.table * (readings.quantity.max() + 1) + readings.quantity, job.scale)
        self.gross, self.failed = 0, 0
        for found in residuals:
            self.failed += found is None
            if found:
                self.gross += int(found.gross.sum())
                groups.add(found)
                sums.add(found)
        self._count = sums.count
        self.noise = sums.noise() if self._passes else replace(self.noise, factor=job.scale.min() * self.noise.factor)
        self._passes += 1
        self._solve(groups.means(), self._passes == PASSES)

    def _solve(self, means: list[Mean], last: bool) -> None:
        """Gauss-Newton, with the priors learned on the way."""
        for _ in range(_MOST_STEPS):
            vars(self).pop("posterior", None)  # the largest thing in memory
            noise = self.noise.of_means(self._count)
            self.posterior = Posterior(self.unknowns, self.values, self.grid(self.values), means, noise)
            self.priors.learn(self.posterior, _MOST_TURNS)
            for _ in range(_MOST_TURNS if last else 0):
                if not self.priors.reconsider(self.posterior):
                    break
                self.posterior.solve(self.priors.variances)
            step = self.posterior.mean - self.values
            step = np.where(self.unknowns.is_offset, step, step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            self.values = self.values + step
            left = np.abs(step * ~self.unknowns.is_offset) ** 2 / np.sqrt(self.posterior.variance)
            log.info("calibration: %d means, nonlinear part of the step %.2g deviations", len(means), left.max() / 2)
            if left.max() / 2 < 1:
                return

    def calibrated(self, written: Circuit, hours: Floats) -> Circuit:
        """The `written` circuit with all that was found. It may have energies, of intervals of so many `hours`."""
        unknowns, sd = self.unknowns, np.append(np.sqrt(self.posterior.variance).round(6).clip(min=1e-6), np.nan)
        circuit = with_deviations(written, {place: sd[each] for place, each in unknowns.of_cards.items()})
        circuit = unknowns.corrections(self.values).written_on(unknowns.grid(self.values, circuit), hours)
        circuit = with_noise(circuit, self.noise.factor)
        return _without_tolerance(replace(circuit, options=circuit.options.updated(self._widening())))

    def _widening(self) -> dict[str, float]:
        self.posterior.solve(self.priors.variances)
        return widening(self.unknowns, self._sample_fits(), self.posterior.draws(_DRAWS))

    def _sample_fits(self) -> Iterator[tuple[Model, WeightedFit]]:
        grid = self.grid(self.values)
        for snapshot in self._sample:
            model = grid.model(snapshot.topology)
            measured, present = grid.measure(model.exact, snapshot.values, 1.0)
            weighted = fit(model.exact, replace(measured, sd=measured.sd * self.noise.factor), present)
            if is_plausible(weighted):
                yield model, weighted
