"""Estimates each time stamp of PMU streams as it comes."""

from __future__ import annotations

import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ecsim.engine.solution import Solution
from ecsim.formats.c37118.alignment import Moment
from ecsim.formats.c37118.sources import Sources, is_stream
from ecsim.formats.tables.times import SECOND
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.reports.printable import Result
from ecsim.studies.live.feed import Feed
from ecsim.studies.live.output import time_text
from ecsim.studies.live.turning import Turning
from ecsim.studies.live.watch import Listener, Watch
from ecsim.studies.snapshots import SnapshotJob, series_options

_TOL = 1e-7  # a stream's numbers have no more digits than this
_UNKNOWN_FOR = 2 * SECOND  # of live frames with no known channel, after which the run is refused


class Step(NamedTuple):
    """A time stamp has a `solution`, or else a `fault`."""

    moment: Moment
    solution: Solution | None
    fault: str


class Follower:
    """The sources that are no streams are files of slower values."""

    def __init__(
        self, circuit: Circuit, sources: Sequence[Any], options: Options, frames: int | None, listener: Listener
    ) -> None:
        if frames is not None and frames < 1:
            raise InputError.of(f"the number of frames must be at least 1, not {frames}")
        if "tol" not in options.stated:
            options = replace(options, tol=_TOL)
        self.sources = Sources(list(filter(is_stream, sources)), listener.say)
        no_truth = np.full(len(circuit.buses), np.nan)  # it is of one moment
        self.circuit = replace(circuit, buses=replace(circuit.buses, true_vm=no_truth, true_va=no_truth))
        self.feed = Feed(self.circuit, [source for source in sources if not is_stream(source)], options)
        self.job = SnapshotJob(self.circuit, options, np.arange(len(self.feed.constant)))
        self.job.estimator.check_method()
        self.watch = Watch(self.sources.tally, live=not self.sources.files)
        self._frames, self.listener = frames, listener

    def steps(self) -> Generator[Step | None]:
        """None while it waits. Whoever takes a step counts it in `watch`."""
        options, turning, channels = self.job.options, Turning(self.circuit.readings), self.feed.channels
        first, warned = None, 0
        with closing(self.sources.moments(options.wait, options.max_lag, options.every)) as moments:
            for moment in moments:
                if moment is None:
                    yield None
                    continue
                values, self.watch.missing = self.feed.snapshot(moment)
                for warning in self.feed.warnings[warned:]:
                    self.listener.say(warning)
                    warned += 1
                if not channels.streamed.any():
                    first = first or moment.time
                    if self.watch.live and abs(moment.time - first) > _UNKNOWN_FOR:
                        break
                    continue
                try:
                    step = Step(moment, turning.solve(self.job.solve, values), "")
                except InputError as error:
                    step = Step(moment, None, error.diagnostics[0].message)
                yield step
                if self.watch.rows == self._frames:
                    return
        if first is not None and not channels.streamed.any():
            hint = channels.hint or "give the channels' names as the tags of a table of readings"
            found = name_some(channels.unused, 4)
            raise InputError.of(f"no channel of the stream names a reading: {found}", hint=hint)


class StreamResult(Result):
    """The estimate at a `time` stamp. `missing_pmus` gave it no phasor, and `losses` counts the frames lost so far.
    `delay` is in seconds."""

    def __init__(self, solution: Solution, moment: Moment, watch: Watch) -> None:
        super().__init__(solution)
        self.time = datetime.fromisoformat(time_text(moment.time))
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
    return _results(
        Follower(circuit, sources, settings, frames, Listener(lambda said: warnings.warn(str(said), stacklevel=2)))
    )


def _results(follower: Follower) -> Generator[StreamResult]:
    with closing(follower.steps()) as steps:
        for moment, solution, fault in filter(None, steps):
            follower.watch.count(moment)
            if solution is None:
                warnings.warn(f"{time_text(moment.time)} has no result: {fault}", stacklevel=2)
                continue
            result = StreamResult(solution, moment, follower.watch)
            result.units = follower.job.options.units
            yield result
