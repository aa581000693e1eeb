"""Gathers the frames that several streams sent for one time."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field

from ecsim.formats.c37118.data import Sample
from ecsim.formats.c37118.decoder import Tally
from ecsim.formats.tables.times import SECOND

WINDOW = 600  # time stamps that may be incomplete at once
QUIET = 1.0  # seconds, after which a source is no longer waited for
_JUMP = 5 * SECOND  # a time stamp this far from the others' is from a wrong clock
_STEP_BACK = SECOND  # a lone source that goes back further has had its clock set


@dataclass
class Moment:
    """The `samples` of one time stamp, by source. `arrived` is when the first came, on the monotonic clock."""

    time: int
    arrived: float = 0.0
    samples: dict[Hashable, Sample] = field(default_factory=dict)

    def add(self, source: Hashable, sample: Sample, tally: Tally) -> None:
        tally.counts["repeated"] += self.samples.setdefault(source, sample) is not sample


def in_order(samples: Iterable[Sample], tally: Tally) -> Iterator[Moment]:
    """For captures, where waiting costs nothing and no frame is too late."""
    pending: dict[int, Moment] = {}
    for sample in samples:
        pending.setdefault(tick := sample.tick, Moment(tick)).add(sample.layout.key, sample, tally)
        if len(pending) > WINDOW:
            yield pending.pop(min(pending))
    yield from (pending[tick] for tick in sorted(pending))


class Aligner:
    """For live sources, numbered from 0. A time stamp is `ready` when each source that is due has sent it or a later
    one, or when it has waited for `wait` seconds."""

    def __init__(self, sources: int, wait: float, tally: Tally) -> None:
        self.ready: deque[Moment] = deque()
        self._wait, self._tally = wait, tally
        self._pending: dict[int, Moment] = {}
        self._latest: list[tuple[Sample, float] | None] = [None] * sources
        self._released = self._front = -1
        self._began: float | None = None

    def _active(self, source: int, now: float) -> bool:
        latest = self._latest[source]
        return latest is not None and now - latest[1] < QUIET + self._wait + latest[0].layout.period

    def add(self, source: int, sample: Sample, now: float) -> None:
        tick, alone = sample.tick, not any(self._active(k, now) for k in range(len(self._latest)) if k != source)
        self._began = now if self._began is None else self._began
        oldest = self._released if self._released >= 0 else min(self._pending, default=tick)
        if alone and tick < oldest - _STEP_BACK:
            self.ready += (self._pending.pop(time) for time in sorted(self._pending))
            self._released = self._front = -1
        elif not alone and not oldest - _JUMP <= tick <= self._front + _JUMP + sample.layout.period * SECOND:
            self._tally.counts["mistimed"] += 1
            return
        self._latest[source], self._front = (sample, now), max(self._front, tick)
        if tick <= self._released:
            self._tally.counts["late"] += 1
        else:
            self._pending.setdefault(tick, Moment(tick, now)).add(source, sample, self._tally)

    def settle(self, now: float) -> float:
        """Makes ready what can be. Returns how long it is until the next wait ends."""
        while self._pending:
            moment = self._pending[min(self._pending)]
            left = max(self._patience(source, moment, now) for source in range(len(self._latest)))
            if left > 0 and len(self._pending) <= WINDOW:
                return left
            self.ready.append(self._pending.pop(moment.time))
            self._released = moment.time
        return float("inf")

    def _patience(self, source: int, moment: Moment, now: float) -> float:
        if (latest := self._latest[source]) is None:  # it may still be connecting
            return (self._began or now) + max(QUIET, self._wait) - now
        sample = latest[0]
        due = moment.time - sample.tick >= sample.layout.period * SECOND - 2  # ticks are rounded to microseconds
        return moment.arrived + self._wait - now if due and self._active(source, now) else 0.0
