"""`--series`: estimates every snapshot of recorded readings, writing each as it goes."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ecsim.engine.estimator import StateEstimator
from ecsim.files import check_output, inputs_of, replacing, writing
from ecsim.formats.c37118.sources import is_stream
from ecsim.formats.tables.events import Snapshots
from ecsim.formats.tables.recording import Recording
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.netlist.options import Options
from ecsim.netlist.writer import one_line, write_netlist
from ecsim.reports.data import csv_line
from ecsim.studies.live.estimation import Follower
from ecsim.studies.live.run import run_stream
from ecsim.studies.live.watch import Listener
from ecsim.studies.persistence import persistent_errors
from ecsim.studies.snapshots import TEXTS, SnapshotJob, series_options
from ecsim.studies.spool import Spool, fingerprint
from ecsim.studies.summary import Series, read_verdicts
from ecsim.studies.workers import Progress, Workers
from ecsim.version import VERSION

STATE_FORMATS = (".csv", ".parquet")


def run_series(
    circuit: Circuit,
    series: Any,
    output: str | os.PathLike[str] | Sequence[Path] | None = None,
    method: str | None = None,
    *,
    resume: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    frames: int | None = None,
    listener: Listener | None = None,
    **options: object,
) -> Any:
    """`series` is a CSV, Excel or Parquet file, a DataFrame or a PMU stream, or a list of them to be merged by time.

    The states go to `.csv` or `.parquet`, and a summary is returned. The output appears when the run is complete; until
    then the rows are in `OUTPUT.partial`, from which the same call goes on unless `resume` is False.
    With no output, the states are returned as a DataFrame that has the summary in its `attrs`.

    With a PMU stream among the series, each row is in the output as soon as it is solved, and the run ends after
    `frames` time stamps or at Ctrl-C.
    """
    workers = Workers(jobs, scheduler, progress)
    outputs = [Path(output)] if isinstance(output, str | os.PathLike) else list(output or ())
    for target in outputs:
        if target.suffix.lower() not in STATE_FORMATS:
            raise InputError.of("the states of a series go to .csv or .parquet", Position(str(target)))
        if target.suffix.lower() == ".parquet":
            require("pyarrow", "tables", "Parquet")
    if as_frame := not outputs and listener is None:
        require("pandas", "tables", "a DataFrame")
    settings = series_options(circuit, {"method": method, **options})
    sources = series if isinstance(series, list | tuple) else [series]
    if any(map(is_stream, sources)):
        listener = listener or Listener()
        if jobs != 1 or scheduler:
            listener.say(Diagnostic("a stream is solved in one process, whatever --jobs says", severity="warning"))
        recording, run = None, partial(run_stream, Follower(circuit, sources, settings, frames, listener), resume)
    elif frames is not None:
        raise InputError.of("--frames is for a PMU stream")
    else:
        StateEstimator(circuit, settings).check_method()
        recording = Recording(circuit, sources, settings)
        run = partial(_run, circuit, recording, settings, workers, resume)
    if not as_frame:
        return run(outputs)
    with TemporaryDirectory() as folder:
        path = Path(folder, "states.csv")
        return _frame(path, recording, run([path]))


def _run(
    circuit: Circuit, recording: Recording, settings: Options, workers: Workers, resume: bool, outputs: list[Path]
) -> Series:
    inputs = [*(sheet.path for sheet in recording.sheets if sheet.path), *inputs_of(circuit)]
    for target in outputs:
        check_output(target, inputs)
    job = SnapshotJob(circuit, settings, recording.slots)
    names = [one_line(recording.time_name) or "time", *job.headings]
    stated = repr(settings), repr(sorted(settings.stated - {"method"})), write_netlist(replace(circuit, title=""))
    digests = (sheet.digest() for sheet in recording.sheets)
    identity = fingerprint(*digests, *stated, recording.slots.tobytes().hex(), VERSION)
    spool = Spool(outputs[0], inputs)
    kept = spool.open(csv_line(names), identity, job.size, resume)
    batches = islice(_batched(recording.snapshots(), job.size), kept // job.size, None)
    for rows in workers.map(job, batches, -(-(recording.size - kept) // job.size)):
        spool.append(rows)
    validator, constant = recording.validator, int(np.sum(~np.isnan(job.unlisted)))
    verdicts = read_verdicts(spool.path)
    errors = persistent_errors(circuit, verdicts["time"], verdicts["reason"])
    account = dict(validator.missing), list(validator.unknown), validator.notes, recording.warnings
    result = Series(circuit, verdicts, *account, constant, errors, kept)
    for target in reversed(outputs):
        if target.suffix.lower() == ".parquet":
            from ecsim.studies.parquet_states import write_parquet

            with replacing(target) as draft:
                write_parquet(spool.path, draft, names, 1 + len(TEXTS), recording.typed(result.snapshots["time"]))
        elif target is outputs[0] and not target.is_symlink():
            with writing(target):
                os.replace(spool.path, target)
        else:
            with replacing(target) as draft:
                shutil.copyfile(spool.path, draft)
    spool.discard()
    return result


def _batched(blocks: Iterable[Snapshots], size: int) -> Iterator[Snapshots]:
    rows = (row for block in blocks for row in zip(*block))
    while batch := list(islice(rows, size)):
        times, values, faults = zip(*batch)
        yield Snapshots(list(times), np.array(values), list(faults))


def _frame(path: Path, recording: Recording | None, result: Series) -> Any:
    """The time is the index if it was that of the DataFrame that came in, and else the first column."""
    import pandas as pd

    frame = pd.read_csv(path, dtype=dict.fromkeys(range(1 + len(TEXTS)), str), float_precision="round_trip")
    verdicts = read_verdicts(path)
    times = recording.typed(verdicts["time"]) if recording else pd.to_datetime(verdicts["time"])
    frame.isetitem(0, times.to_pandas() if hasattr(times, "to_pandas") else times)
    for place, key in enumerate(TEXTS, 1):
        frame.isetitem(place, verdicts[key])
    if recording and recording.indexed_by_time:
        frame = frame.set_index(frame.columns[0]).rename_axis(recording.time_name or None)
    frame.attrs = result.summary
    for said in (*result.warnings, *result.notes):
        warnings.warn(str(said), stacklevel=3)
    return frame
