"""How a stream is going: what a status line shows, and what its summary says of the frames."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ecsim.formats.c37118.alignment import Moment
from ecsim.formats.c37118.decoder import Tally
from ecsim.formats.tables.times import SECOND
from ecsim.models.errors import name_some

_SAME_CLOCK = 60.0  # seconds; time stamps further from this machine's clock are a replay's, or the clock is wrong
_RATE_OVER = 2.0  # seconds
_DELAYS = np.geomspace(1e-4, 1e3, 1621)  # the edges of a histogram, 1% apart
_LOSSES = {
    "skipped": "Time stamps skipped to keep up",
    "absent": "Frames that are lacking from their stream",
    "late": "Frames that came after their time stamp was solved (see the option wait)",
    "mistimed": "Frames left out, since their clock is seconds from the others'",
    "repeated": "Frames left out, since their stream had sent that time stamp",
    "damaged": "Damaged frames",
    "undecoded": "Data frames that no configuration explains",
    "reconnections": "Reconnections",
}


def _silent(_: object) -> None:
    pass


@dataclass(frozen=True)
class Listener:
    """`say` is told of events as they happen, and `show` is given the progress after each row and while waiting.
    `write` is given the output's text, piece by piece."""

    say: Callable[[object], None] = _silent
    show: Callable[[Watch], None] = _silent
    write: Callable[[str], None] = _silent


@dataclass
class Watch:
    """From `status` to `errors`, the fields are the last row's. A recording has no status, and a capture no delay."""

    tally: Tally
    live: bool
    rows: int = 0
    status: str = ""
    delay: float = np.nan
    missing: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)
    errors: dict[tuple[str, ...], str] = field(default_factory=dict)
    absences: Counter[str] = field(default_factory=Counter)
    _recent: deque[float] = field(default_factory=lambda: deque(maxlen=1000))
    _delays: Counter[int] = field(default_factory=Counter)

    def count(self, moment: Moment | None = None) -> None:
        """A row is finished. Its delay runs from its time stamp, or from its arrival if that is on another clock."""
        self.rows += 1
        self._recent.append(now := time.monotonic())
        self.absences.update(self.missing)
        if self.live and moment:
            since_stamp, since_arrival = time.time() - moment.time / SECOND, now - moment.arrived
            self.delay = since_stamp if 0 <= since_stamp - since_arrival + 1e-3 < _SAME_CLOCK else since_arrival
            self._delays[min(int(np.searchsorted(_DELAYS, self.delay)), len(_DELAYS) - 1)] += 1

    @property
    def rate(self) -> float:
        """Rows a second, of late."""
        now = time.monotonic()
        recent = [moment for moment in self._recent if now - moment < _RATE_OVER]
        return (len(recent) - 1) / max(now - recent[0], 1e-9) if recent else 0.0

    @property
    def delays(self) -> dict[str, float]:
        """In seconds."""
        if not self._delays:
            return {}
        bins, counts = np.transpose(sorted(self._delays.items()))
        found = np.quantile(_DELAYS[bins], [0.5, 0.99, 1], weights=counts, method="inverted_cdf")
        return dict(zip(("median", "p99", "max"), found.round(5).tolist()))

    @property
    def losses(self) -> dict[str, int]:
        return {key: self.tally.counts[key] for key in _LOSSES}

    @property
    def notes(self) -> list[str]:
        notes = [f"{_LOSSES[key]}: {count:,}." for key, count in self.losses.items() if count]
        for (flag, loss), stations in self.tally.flags.items():
            counts = name_some(f"{name} ({count:,})" for name, count in stations.most_common())
            notes.append(f"Frames that flag {flag}: {counts}; {loss.value}.")
        return notes + [f"{self.tally.refusal}."] * bool(self.tally.refusal)
