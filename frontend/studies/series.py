"""`--series`: estimates every snapshot of recorded or streamed readings, writing each as it goes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ecsim.formats.c37118.sources import is_stream
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.results.base import rows_of
from ecsim.studies.live.run import run_stream
from ecsim.studies.live.source import StreamSource
from ecsim.studies.live.watch import Listener
from ecsim.studies.outputs import Web, is_parquet
from ecsim.studies.recorded import run_recorded
from ecsim.studies.session import series_options
from ecsim.studies.workers import Progress, Workers

STATE_FORMATS = (".csv", ".parquet", ".jsonl")


class _Rows(list[dict[str, Any]]):
    """A table in a DataFrame's `attrs`, which pandas would otherwise copy whole at every step."""

    def __deepcopy__(self, _: object) -> _Rows:
        return self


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
    web: int | str | None = None,
    **options: object,
) -> Any:
    """`series` is a CSV, Excel or Parquet file, a DataFrame or a PMU stream, or a list of them to be merged by time.

    The states go to `.csv` or `.parquet`, and a summary is returned. The output appears when the run is complete; until
    then the rows are in `OUTPUT.partial`, from which the same call goes on unless `resume` is False.
    With no output, the states are returned as a DataFrame that has the summary in its `attrs`.

    With a PMU stream among the series, each row is in the output as soon as it is solved, and the run ends after
    `frames` time stamps or at Ctrl-C. So is each line of a `.jsonl` output. `web` is a port, or `HOST:PORT`, on which
    the page is served while the run lasts.
    """
    workers = Workers(jobs, scheduler, progress)
    outputs = [Path(output)] if isinstance(output, str | os.PathLike) else list(output or ())
    for target in outputs:
        if target.suffix.lower() not in STATE_FORMATS:
            raise InputError.of("the states of a series go to .csv or .parquet, or to .jsonl", Position(str(target)))
        if is_parquet(target):
            require("pyarrow", "tables", "Parquet")
    if as_frame := not outputs and listener is None:
        require("pandas", "tables", "a DataFrame")
    settings = series_options(circuit, {"method": method, **options})
    sources = series if isinstance(series, list | tuple) else [series]
    served = None if web is None else Web(web, listener.say if listener else partial(warnings.warn, stacklevel=2))
    if any(map(is_stream, sources)):
        listener = listener or Listener()
        if jobs != 1 or scheduler:
            listener.say(Diagnostic("a stream is solved in one process, whatever --jobs says", severity="warning"))
        summary, frame = run_stream(
            StreamSource(circuit, sources, settings, frames, listener), outputs, resume, as_frame, served
        )
    elif frames is not None:
        raise InputError.of("--frames is for a PMU stream")
    else:
        summary, frame = run_recorded(circuit, sources, settings, workers, outputs, resume, as_frame, served)
    if not as_frame:
        return summary
    statistics = {name: columns for name, columns in summary.tables.items() if name != "snapshots"}
    frame.attrs = summary.summary | {name: _Rows(rows_of(columns)) for name, columns in statistics.items()}
    for said in (*summary.warnings, *summary.notes):
        warnings.warn(str(said), stacklevel=2)
    return frame
