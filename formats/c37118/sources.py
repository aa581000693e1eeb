"""Addresses and captures as one run of frames, or of time stamps."""

from __future__ import annotations

import heapq
import os
import selectors
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from ecsim.formats.c37118.alignment import Aligner, Moment, in_order
from ecsim.formats.c37118.captures import SUFFIXES, read_capture
from ecsim.formats.c37118.connection import Address, Connection
from ecsim.formats.c37118.data import Sample
from ecsim.formats.c37118.decoder import Tally
from ecsim.formats.tables.times import SECOND
from ecsim.models.errors import Diagnostic, InputError
from ecsim.netlist.syntax.source import check_readable

WAIT, MAX_LAG = 0.1, 0.5  # seconds, where the options do not state them
FIRST_FRAME = 8.0  # seconds, after which a run that has had no data is given up, and two periods of a slow stream
MOST_READY = 2000  # time stamps that wait to be solved, whatever `max_lag` allows
_GLANCE = 0.1  # the longest that a poll sleeps


def is_address(source: Any) -> bool:
    return isinstance(source, str) and ("://" in source or source.lower().startswith("c37118:"))


def is_stream(source: Any) -> bool:
    return is_address(source) or (isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in SUFFIXES)


class Sources:
    """Either all are live, or all are files. While nothing comes from live ones, the iterators give None ten times a
    second. `say` is told when a connection is lost or back."""

    def __init__(self, given: Sequence[Any], say: Callable[[str], None]) -> None:
        self.tally, self._say = Tally(), say
        self.addresses = [Address.read(source) for source in given if is_address(source)]
        self.files = [Path(source) for source in given if not is_address(source)]
        self.connections: list[Connection] = []
        if self.addresses and self.files:
            raise InputError.of("a capture cannot be combined with a live stream")
        for path in self.files:
            check_readable(path, None)
        self._timeout = _GLANCE

    def samples(self) -> Generator[Sample | None]:
        if self.files:
            claimed: dict[str, int] = {}
            captures = [read_capture(path, self.tally, claimed) for path in self.files]
            yield from heapq.merge(*captures, key=lambda sample: sample.time)
            return
        with closing(self._polls()) as polls:
            for arrivals in polls:
                yield from (sample for _, sample in arrivals)
                yield None

    def moments(self, wait: float | None, max_lag: float | None, every: float | None) -> Generator[Moment | None]:
        """With `every`, only the time stamps that are a multiple of it."""
        step = round(every * SECOND) if every else 1
        if self.files:
            yield from in_order((s for s in self.samples() if s and not s.tick % step), self.tally)
            return
        aligner = Aligner(len(self.addresses), WAIT if wait is None else wait, self.tally)
        ready, max_lag, caught_up = aligner.ready, MAX_LAG if max_lag is None else max_lag, monotonic()
        warm = False
        with closing(self._polls()) as polls:
            for arrivals in polls:
                now = monotonic()
                for source, sample in arrivals:
                    if not sample.tick % step:
                        aligner.add(source, sample, now)
                rest = aligner.settle(now)
                # A burst of frames is no reason to skip, and nor is one slow solve that the next will make up for.
                behind = min(now - caught_up, abs(ready[-1].time - ready[0].time) / SECOND) if ready else 0.0
                if behind > max_lag or len(ready) > MOST_READY:
                    self.tally.counts["skipped"] += len(ready) - 1
                    while len(ready) > 1:
                        ready.popleft()
                self._timeout = 0.0 if ready else min(rest, _GLANCE)
                if not ready:
                    caught_up = now
                    yield None
                    continue
                yield ready.popleft()
                if not warm:  # the first solve is slow, and no guide to the others
                    caught_up, warm = monotonic(), True

    def _polls(self) -> Generator[list[tuple[int, Sample]]]:
        with ExitStack() as stack:
            self.connections = [stack.enter_context(Connection(a, self.tally, self._say)) for a in self.addresses]
            began, checked, ready = monotonic(), False, set[Connection]()
            while True:
                now = monotonic()
                yield [(k, sample) for k, c in enumerate(self.connections) for sample in c.poll(c in ready, now)]
                if not checked and now - began > FIRST_FRAME + 2 * max(c.period for c in self.connections):
                    checked = self._check_start()
                ready = set(self._watch())

    def _watch(self) -> Iterator[Connection]:
        with selectors.DefaultSelector() as selector:
            for connection in self.connections:
                if connection.socket:
                    event = selectors.EVENT_WRITE if connection.connecting else selectors.EVENT_READ
                    selector.register(connection.socket, event, connection)
            if selector.get_map():
                yield from (key.data for key, _ in selector.select(self._timeout))
            else:  # Windows cannot select among no sockets
                sleep(self._timeout)

    def _check_start(self) -> bool:
        silent = [f"{c.address.text} sends no data: {c.trouble}" for c in self.connections if not c.has_delivered]
        if len(silent) == len(self.connections):
            raise InputError([Diagnostic(text, hint="check the host, the port and the IDCODE") for text in silent])
        for text in silent:
            self._say(f"{text}; going on without it, and trying again")
        return True
