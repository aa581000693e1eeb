"""`ecsim.stream`: a whole result for each time stamp."""

from __future__ import annotations

import warnings
from collections.abc import Generator
from contextlib import closing
from datetime import datetime
from typing import Any

from ecsim.engine.solution import Solution
from ecsim.formats.c37118.sources import is_stream
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.reports.printable import Result
from ecsim.studies.live.source import StreamSource
from ecsim.studies.live.watch import Listener, Watch
from ecsim.studies.session import series_options


class StreamResult(Result):
    """The estimate at a `time` stamp. `missing_pmus` gave it no phasor, and `losses` counts the frames lost so far.
    `delay` is in seconds."""

    def __init__(self, solution: Solution, time: str, watch: Watch) -> None:
        super().__init__(solution)
        self.time = datetime.fromisoformat(time)
        self.missing_pmus, self.delay, self.losses = watch.missing, watch.delay, watch.losses


def stream(
    circuit: Circuit, sources: Any, method: str | None = None, *, frames: int | None = None, **options: object
) -> Generator[StreamResult]:
    """A result for each time stamp of a PMU stream, or of a list of streams and files of slower values.

    It connects when the first is asked for, and ends after `frames`, at the end of a capture, or when it is closed.
    """
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not any(map(is_stream, sources)):
        raise InputError.of("none of the sources is a PMU stream", hint="run_series reads a recorded series")
    settings = series_options(circuit, {"method": method, **options})
    listener = Listener(lambda said: warnings.warn(str(said), stacklevel=2))
    return _results(StreamSource(circuit, sources, settings, frames, listener))


def _results(source: StreamSource) -> Generator[StreamResult]:
    with closing(source.snapshots()) as snapshots:
        for snapshot in snapshots:
            try:
                solution = source.session.estimate(snapshot)
            except InputError as error:
                warnings.warn(f"{snapshot.time} has no result: {error.diagnostics[0].message}", stacklevel=2)
                continue
            finally:
                source.finished()
            result = StreamResult(solution, snapshot.time, source.watch)
            result.units = source.session.options.units
            yield result
