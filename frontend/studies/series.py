"""`--series`: estimates every snapshot of recorded readings, writing each as it goes."""

from __future__ import annotations

import csv
import os
import shutil
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ecsim.api import options_for
from ecsim.engine.estimator import StateEstimator
from ecsim.files import check_output, inputs_of, replacing, writing
from ecsim.formats.tables.events import Snapshots
from ecsim.formats.tables.recording import Recording
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.netlist.options import Options
from ecsim.netlist.writer import one_line, write_netlist
from ecsim.reports.data import csv_line, unguarded
from ecsim.reports.printable import Printable
from ecsim.results.outcome import Columns
from ecsim.studies.snapshots import NUMBERS, TEXTS, SnapshotJob
from ecsim.studies.spool import Spool, fingerprint
from ecsim.studies.workers import Progress, Workers
from ecsim.version import VERSION

STATE_FORMATS = (".csv", ".parquet")


class Series(Printable):
    """The verdict on each snapshot. The states themselves are in the output file.

    `missing` counts by tag the values that could not be used, and `skipped` lists the names that stand for nothing.
    """

    analysis = "series"

    def __init__(self, circuit: Circuit, spool: Path, recording: Recording, constant: int, resumed: int) -> None:
        self.circuit, self.step, self.constant_readings, self.resumed = circuit, {}, constant, resumed
        self.missing, self.skipped = dict(recording.intake.missing), list(recording.intake.unknown)
        self.notes, self.warnings = recording.intake.notes, recording.warnings
        count = 1 + len(TEXTS) + len(NUMBERS)
        with spool.open(encoding="utf-8", newline="\n") as file:
            verdicts = (line if '"' in line else ",".join(line.split(",", count)[:count]) for line in file)
            rows = [cells[:count] for cells in islice(csv.reader(verdicts), 1, None)]
        columns = list(zip(*rows))
        self.snapshots: Columns = {key: list(map(unguarded, cells)) for key, cells in zip(("time", *TEXTS), columns)}
        for key, cells in zip(NUMBERS, columns[1 + len(TEXTS) :]):
            self.snapshots[key] = np.array([float(cell or "nan") for cell in cells])
        self.counts: dict[str, int] = dict(Counter(self.snapshots["status"]))
        self.method = "+".join(sorted(set(self.snapshots["method"]) - {""})) or "none"
        some = "solved" in self.counts or "partial" in self.counts
        self.status = "solved" if list(self.counts) == ["solved"] else "partial" if some else "not_converged"

    @property
    def summary(self) -> dict[str, Any]:
        found = {"counts": self.counts, "constant_readings": self.constant_readings, "notes": self.notes}
        found |= {"missing": self.missing, "skipped_columns": self.skipped}
        return {"iterations": None, "objective": None, "unobservable": [], **found}

    @property
    def tables(self) -> dict[str, Columns]:
        return {"snapshots": self.snapshots}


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
    **options: object,
) -> Any:
    """`series` is a CSV, Excel or Parquet file or a DataFrame, or a list of them to be merged by time.

    The states go to `.csv` or `.parquet`, and a summary is returned. The output appears when the run is complete; until
    then the rows are in `OUTPUT.partial`, from which the same call goes on unless `resume` is False.
    With no output, the states are returned as a DataFrame that has the summary in its `attrs`.
    """
    workers = Workers(jobs, scheduler, progress)
    outputs = [Path(output)] if isinstance(output, str | os.PathLike) else list(output or ())
    for target in outputs:
        if target.suffix.lower() not in STATE_FORMATS:
            raise InputError.of("the states of a series go to .csv or .parquet", Position(str(target)))
        if target.suffix.lower() == ".parquet":
            require("pyarrow", "tables", "Parquet")
    if not outputs:
        require("pandas", "tables", "a DataFrame")
    if circuit.sweep:
        raise InputError.of("a series cannot be combined with .step")
    settings = options_for(circuit, "se", {"method": method, **options})
    if settings.method == "auto":
        settings = replace(settings, method="wls")  # `ecf` is slow, and would be checked against it anyway
    StateEstimator(circuit, settings).check_method()
    recording = Recording(circuit, series if isinstance(series, list | tuple) else [series], settings)
    if outputs:
        return _run(circuit, recording, settings, workers, outputs, resume)
    with TemporaryDirectory() as folder:
        path = Path(folder, "states.csv")
        return _frame(path, recording, _run(circuit, recording, settings, workers, [path], resume))


def _run(
    circuit: Circuit, recording: Recording, settings: Options, workers: Workers, outputs: list[Path], resume: bool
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
    result = Series(circuit, spool.path, recording, int(np.sum(~np.isnan(job.unlisted))), kept)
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


def _frame(path: Path, recording: Recording, result: Series) -> Any:
    """The time is the index if it was that of the DataFrame that came in, and else the first column."""
    import pandas as pd

    frame = pd.read_csv(path, dtype=dict.fromkeys(range(1 + len(TEXTS)), str), float_precision="round_trip")
    times = recording.typed(result.snapshots["time"])
    frame.isetitem(0, times.to_pandas() if hasattr(times, "to_pandas") else times)
    for place, key in enumerate(TEXTS, 1):
        frame.isetitem(place, result.snapshots[key])
    if recording.indexed_by_time:
        frame = frame.set_index(frame.columns[0]).rename_axis(recording.time_name or None)
    frame.attrs = result.summary
    for said in (*result.warnings, *result.notes):
        warnings.warn(str(said), stacklevel=3)
    return frame
