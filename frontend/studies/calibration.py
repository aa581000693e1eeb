"""`calibrate`: the errors of meters and of the model that a recorded series shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ecsim.circuit import editable
from ecsim.engine.calibration import findings
from ecsim.engine.calibration.calibrator import PASSES, Calibrator
from ecsim.engine.calibration.findings import Finding
from ecsim.engine.calibration.fits import Grid
from ecsim.engine.calibration.lasting_errors import lasting, mended
from ecsim.engine.calibration.means import States
from ecsim.engine.calibration.phases import find_phases
from ecsim.engine.calibration.unknowns import as_exact
from ecsim.engine.calibration.validation import Comparison, Misfit
from ecsim.engine.estimation.weights import FLOW_KEYS
from ecsim.files import inputs_of
from ecsim.formats.c37118.sources import is_stream
from ecsim.formats.tables.recording import Recording
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections
from ecsim.netlist.energies import HOUR, as_powers
from ecsim.netlist.options import Options
from ecsim.netlist.phases.single_phase import moved
from ecsim.reports.calibration import Calibration
from ecsim.results.snapshot import Snapshot
from ecsim.studies.runner import in_batches
from ecsim.studies.session import Session, series_options
from ecsim.studies.sources import SnapshotMaker, rows_of
from ecsim.studies.workers import Progress, Workers

FEWEST = 16  # snapshots
_KEPT_OUT, _BLOCKS = 8, 32  # every so many of about so many blocks of the series is kept out of the fit
_SAMPLE, _SMALL_SAMPLE = 96, 16  # snapshots that stay in memory: for the phases, and for all else
_BATCH = 4
_DIAGNOSED = 4  # snapshots that must all show a wrong status, a sign or a missing load
_FEWEST_VALUES = 3  # new ones, for a reading to be calibrated
_MOVES = 2.0  # deviations, by which a tenth of the flows must vary


def calibrate(
    circuit: Circuit,
    series: Any,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: object,
) -> Calibration:
    """Finds the errors of meters and of the model that last through a series, and a circuit without them.

    `series` is a CSV, Excel or Parquet file, a DataFrame, or a list of them to be merged by time. Keywords are those of
    `.options`, and the calibrated circuit keeps them.
    """
    given = {key: value for key, value in options.items() if value is not None}
    settings = series_options(circuit, given)
    circuit = replace(circuit, options=circuit.options.updated(given))
    passes = _Passes(circuit, series, settings, Workers(jobs, scheduler), progress)
    stated, written = passes.circuit, circuit
    found: list[Finding] = []
    if circuit.phases > 1:
        moves, found = _phases(passes, settings)
        written = moved(written, moves)
    session = Session(as_powers(written, passes.intervals), replace(settings, method="wls", model_errors="flag"))
    errors = lasting(written, (session.solve(each).model_errors for each in _spread(passes.sample, _DIAGNOSED)))
    written, more = mended(written, errors, passes.intervals / HOUR)
    start, found = as_powers(written, passes.intervals), found + more
    sample = _spread(passes.sample, _SMALL_SAMPLE)
    calibrator = Calibrator(start, settings, sample, passes.states, passes.varies, passes.constant)
    for _ in range(PASSES):
        job = calibrator.next_pass()
        calibrator.take(job, passes.map(job, kept_out=False))
    found += findings.faults(calibrator.unknowns, calibrator.priors, calibrator.posterior)
    found += findings.noisy(start, calibrator.noise, calibrator.sd)
    before = Grid(as_exact(stated), Corrections.of(stated), settings, passes.constant)
    comparison = Comparison(before, calibrator.grid(calibrator.values), job.scale)
    misfit = Misfit(passes.map(comparison, kept_out=True), len(stated.readings))
    helps = misfit.bears_out(bool(found) or bool(np.any(calibrator.noise.common != 1)))
    return Calibration(
        circuit=editable(calibrator.calibrated(written, passes.intervals / HOUR) if helps else circuit),
        helps=helps,
        found=sorted(found, key=lambda each: -each.severity) if helps else [],
        kinds=findings.by_kind(calibrator.unknowns, calibrator.priors, calibrator.posterior),
        noise=calibrator.noise,
        misfit=misfit,
        snapshots={"fitted": passes.counts[False] - calibrator.failed, "kept_out": misfit.snapshots.shape[1]}
        | {"unusable": passes.unusable + calibrator.failed},
        gross_errors=calibrator.gross,
        unread=[stated.readings.names[k] for k in np.flatnonzero(~passes.varies).tolist()],
        source_notes=passes.notes,
        warnings=passes.warnings,
        inputs=[*passes.paths, *inputs_of(circuit)],
    )


def _phases(passes: _Passes, settings: Options) -> tuple[dict[Any, str], list[Finding]]:
    topology = Counter(replace(each.topology, forecasts=()) for each in passes.sample).most_common(1)[0][0]
    sample = [each for each in passes.sample if replace(each.topology, forecasts=()) == topology]
    moves, found = find_phases(as_exact(passes.circuit), settings, sample, topology)
    return moves, [
        Finding("phase", each.name, "ph", each.stated, each.estimated, np.nan, "", np.inf, each.alternatives)
        for each in found
    ]


def _spread(snapshots: Sequence[Snapshot], count: int) -> list[Snapshot]:
    return [snapshots[k] for k in np.unique(np.linspace(0, len(snapshots) - 1, count).round().astype(int))]


class _Passes:
    """Reads the series once for what is in it, and again for each pass. `circuit` has its energies as powers."""

    def __init__(
        self, circuit: Circuit, series: Any, options: Options, workers: Workers, progress: Progress | None
    ) -> None:
        self._sources = series if isinstance(series, list | tuple) else [series]
        if any(map(is_stream, self._sources)):
            raise InputError.of("a calibration needs a recorded series", hint="`ecsim record` writes a stream down")
        self._written, self._options, self._workers, self._progress = circuit, options, workers, progress
        recording = Recording(circuit, self._sources, options)
        self.intervals, self.paths = recording.intervals, [sheet.path for sheet in recording.sheets if sheet.path]
        self.circuit, self._block = as_powers(circuit, self.intervals), max(1, recording.size // _BLOCKS)
        Session(self.circuit, replace(options, method="wls")).estimator()  # refuses what cannot be estimated
        self._survey(recording)
        if 2 * self.counts.total() < recording.size:  # most rows have nothing new, so the blocks were too long
            self._block = max(1, self.counts.total() // _BLOCKS)
            self._survey(Recording(circuit, self._sources, options))
        self.notes, self.warnings, self._done = recording.validator.notes, recording.warnings, 0
        self._check()

    def _snapshots(self, recording: Recording) -> Iterator[tuple[bool, Snapshot]]:
        """Those with a new value, and whether each is kept out."""
        maker = SnapshotMaker(self.circuit, recording.slots, self._options.unlisted == "keep")
        self.constant, self.unusable, count = ~np.isnan(maker.constant), 0, 0
        for snapshot in rows_of(recording, maker):
            if snapshot.new is None or not snapshot.new.any():
                self.unusable += 1
                continue
            yield count // self._block % _KEPT_OUT == _KEPT_OUT // 2, snapshot
            count += 1

    def _survey(self, recording: Recording) -> None:
        most = _SAMPLE if self.circuit.phases > 1 else 2 * _SMALL_SAMPLE
        new, random = np.zeros(len(self.circuit.readings)), np.random.default_rng(0)
        self.counts, self.states = Counter[bool](), Counter[States]()
        kept: list[tuple[int, Snapshot]] = []
        for kept_out, snapshot in self._snapshots(recording):
            self.counts[kept_out] += 1
            if kept_out:
                continue
            self.states[snapshot.topology.states] += 1
            new += np.asarray(snapshot.new)
            if len(kept) < most:
                kept.append((self.counts[False], snapshot))
            elif (place := random.integers(self.counts[False])) < most:  # reservoir sampling
                kept[place] = self.counts[False], snapshot
        self.sample, self.varies = [each for _, each in sorted(kept, key=lambda each: each[0])], new >= _FEWEST_VALUES

    def _check(self) -> None:
        at, readings = Position(str(self.paths[0])) if self.paths else None, self.circuit.readings
        if (count := self.counts.total()) < FEWEST:
            message = f"a calibration needs {FEWEST} snapshots with new values, and this series has {count}"
            raise InputError.of(message, at, "give a day or more")
        flows = self.varies & readings.of(*FLOW_KEYS)
        values = np.ma.masked_invalid([each.values for each in self.sample])
        sd = readings.deviations(np.abs(values).mean(axis=0).filled(0.0)) + 1e-12
        moves = (values.std(axis=0).filled(0.0) / sd)[flows if flows.any() else self.varies]
        if not len(moves) or np.quantile(moves, 0.9) < _MOVES:
            message = "the snapshots are all alike: their flows vary by no more than their noise"
            raise InputError.of(
                message, at, "errors of meters and of the model part only as loads move; give a whole day"
            )

    def map(self, job: Callable[[list[Snapshot]], list[Any]], kept_out: bool) -> Iterator[Any]:
        """The job's results for the snapshots that are fitted, or for the others, in their order."""
        recording = Recording(self._written, self._sources, self._options)
        snapshots = (snapshot for out, snapshot in self._snapshots(recording) if out == kept_out)
        with closing(in_batches(job, snapshots, _BATCH, self.counts[kept_out], self._workers)) as batches:
            for result in chain.from_iterable(batches):
                self._done += 1
                if self._progress:
                    self._progress(self._done, PASSES * self.counts[False] + self.counts[True])
                yield result
