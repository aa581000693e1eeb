"""A snapshot for each time stamp of PMU streams, as it comes."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from ecsim.engine.notes import Note
from ecsim.files import inputs_of
from ecsim.formats.c37118.alignment import Moment
from ecsim.formats.c37118.sources import Sources, is_stream
from ecsim.formats.tables.times import SECOND, utc_text
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.reports.snapshots import RecordWords
from ecsim.results.record import Record
from ecsim.results.snapshot import Snapshot
from ecsim.studies.live.feed import Feed
from ecsim.studies.live.watch import Listener, Watch
from ecsim.studies.session import Session
from ecsim.studies.sources import SnapshotMaker

_TOL = 1e-7  # a stream's numbers have no more digits than this
_UNKNOWN_FOR = 2 * SECOND  # of live frames with no known channel, after which the run is refused


class StreamSource:
    """The streams among `sources`, joined by the other files' slower values, and the `session` that suits them."""

    def __init__(
        self, circuit: Circuit, sources: Sequence[Any], options: Options, frames: int | None, listener: Listener
    ) -> None:
        if frames is not None and frames < 1:
            raise InputError.of(f"the number of frames must be at least 1, not {frames}")
        if "tol" not in options.stated:
            options = replace(options, tol=_TOL)
        self._streams = Sources(list(filter(is_stream, sources)), listener.say)
        no_truth = np.full(len(circuit.buses), np.nan)  # it is of one moment
        circuit = replace(circuit, buses=replace(circuit.buses, true_vm=no_truth, true_va=no_truth))
        self._feed = Feed(circuit, [source for source in sources if not is_stream(source)], options)
        self.session = Session(circuit, options, rotating=True)
        self.session.estimator().check_method()
        self.watch = Watch(self._streams.tally, live=not self._streams.files)
        self.listener = listener
        self._frames = frames
        self._moment: Moment | None = None

    @property
    def inputs(self) -> list[Path]:
        sheets = self._feed.recording.sheets if self._feed.recording else []
        return [*self._streams.files, *(sheet.path for sheet in sheets if sheet.path), *inputs_of(self.session.circuit)]

    def snapshots(self, stop: Event | None = None) -> Generator[Snapshot]:
        """Until the frames that were asked for are `finished`, the streams end, or `stop` is set."""
        options, feed, watch = self.session.options, self._feed, self.watch
        maker = SnapshotMaker(self.session.circuit, np.arange(len(feed.constant)))
        first, warned = None, 0
        with closing(self._streams.moments(options.wait, options.max_lag, options.every)) as moments:
            for moment in moments:
                if moment is not None:
                    values, watch.missing = feed.values(moment)
                    for warning in feed.warnings[warned:]:
                        self.listener.say(warning)
                        warned += 1
                    if feed.channels.streamed.any():
                        self._moment = moment
                        remarks = [Note("missing_pmus", watch.missing)] if watch.missing else []
                        remarks += (Note("doubted", names, (why,)) for why, names in feed.channels.doubts.items())
                        yield maker.snapshot(utc_text(moment.time), values, tuple(remarks))
                    else:
                        first = first or moment.time
                        if watch.live and abs(moment.time - first) > _UNKNOWN_FOR:
                            break
                self.listener.show(watch)
                if watch.rows == self._frames or (stop and stop.is_set()):
                    return
        if first is not None and not feed.channels.streamed.any():
            hint = feed.channels.hint or "give the channels' names as the tags of a table of readings"
            found = name_some(feed.channels.unused, 4)
            raise InputError.of(f"no channel of the stream names a reading: {found}", hint=hint)

    def finished(self) -> None:
        """Counts the snapshot in hand as done, which ends its delay."""
        self.watch.count(self._moment)

    def account(self, stretch: int) -> dict[str, Any]:
        """The fields of a series' summary that are about its source."""
        feed, watch = self._feed, self.watch
        notes, delays = [*feed.notes, *watch.notes], watch.delays
        if watch.absences:
            counts = name_some(f"{name} ({count:,})" for name, count in watch.absences.most_common())
            notes.append(f"PMUs that were missing, and from how many time stamps: {counts}.")
        if delays:
            median, p99, most = (f"{1e3 * delay:,.1f} ms" for delay in delays.values())
            notes.append(f"Delay: median {median}, 99th percentile {p99}, longest {most}.")
        stream = watch.losses | {"missing_pmus": dict(watch.absences), "delay": delays or None, "stretch": stretch}
        validators = [feed.channels.validator, *([feed.recording.validator] if feed.recording else [])]
        return {
            "missing": {name: count for validator in validators for name, count in validator.missing.items()},
            "skipped": [*feed.channels.unused, *(name for validator in validators for name in validator.unknown)],
            "notes": notes,
            "warnings": feed.warnings,
            "constant_readings": int(np.sum(~np.isnan(feed.constant))),
            "more": {"stream": stream},
        }


class WatchSink:
    """Keeps a stream's `Watch` up to date, and announces a model error in the first row that has it."""

    def __init__(self, source: StreamSource, words: RecordWords) -> None:
        self._source = source
        self._words = words

    def add(self, records: list[Record]) -> None:
        (record,) = records
        self._source.finished()
        watch, marks = self._source.watch, self._words.marks(record)
        for key, mark in marks.items():
            if key not in watch.errors:
                self._source.listener.say(f"{record.time} {mark}")
        watch.status = record.status
        watch.suspects = self._words.suspects(record)
        watch.errors = marks
