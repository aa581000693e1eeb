"""The one runner of series, streams, Monte Carlo and calibration: snapshots to records, and those to the sinks."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import islice

from ecsim.engine.tolerance import Tolerance
from ecsim.netlist.circuit import Circuit
from ecsim.results.record import Record
from ecsim.results.snapshot import Snapshot
from ecsim.studies.episodes import Episodes
from ecsim.studies.session import Session
from ecsim.studies.sinks import Sink
from ecsim.studies.stacking import Batch
from ecsim.studies.workers import Done, Workers

_ELEMENTS = 50_000  # buses and branches, in all the records that a sink is given at once


def solve_in_batches(
    session: Session, snapshots: Iterable[Snapshot], count: int, workers: Workers
) -> Generator[list[Record]]:
    """The records of about `count` snapshots, in their order."""
    return in_batches(session.solve_batch, snapshots, session.batch_size, count, workers)


def in_batches(
    job: Callable[[list[Snapshot]], Done], snapshots: Iterable[Snapshot], size: int, count: int, workers: Workers
) -> Generator[Done]:
    """What a job makes of each `size` snapshots, in their order."""
    remaining = iter(snapshots)
    batches = iter(lambda: Batch(islice(remaining, size)), [])
    yield from workers.map(job, batches, -(-count // size))


class OrderedPass:
    """All that needs the order of the snapshots: the `episodes` of model errors, running statistics, and the sinks.

    `counts` are by status, and `flagged` snapshots have suspects.
    """

    def __init__(self, circuit: Circuit, sinks: Sequence[Sink]) -> None:
        self.episodes = Episodes(circuit)
        self.counts: Counter[str] = Counter()
        self.flagged = 0
        self._tolerances: Counter[Tolerance | None] = Counter()  # few, since each has two digits
        self.sinks = list(sinks)
        self.lock = threading.Lock()  # held while records are taken in
        self._at_once = max(1, _ELEMENTS // (len(circuit.buses) + len(circuit.branches)))

    @property
    def tolerance(self) -> Tolerance | None:
        """That of the median snapshot, of those that were estimated in this run."""
        left = self._tolerances.total() / 2
        for tolerance in sorted(self._tolerances, key=lambda each: each.x if each else -1.0):
            if (left := left - self._tolerances[tolerance]) <= 0:
                return tolerance
        return None

    def run(self, batches: Iterable[list[Record]]) -> None:
        for batch in batches:
            for start in range(0, len(batch), self._at_once):
                with self.lock:
                    self._add(batch[start : start + self._at_once])

    def _add(self, records: list[Record]) -> None:
        for record in records:
            self.episodes.add(record)
            self.counts[record.status] += 1
            self.flagged += bool(record.suspects)
            self._tolerances[record.tolerance] += bool(record.columns)
        for sink in self.sinks:
            sink.add(records)
