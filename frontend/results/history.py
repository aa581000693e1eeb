"""A series' values over time, in a bounded number of frames that keep the peaks."""

from __future__ import annotations

from dataclasses import dataclass

from ecsim.models.arrays import Floats

# What a frame has by bus, by branch and by reading.
OF_BUSES = ("vm", "vm_sd", "broken")
OF_BRANCHES = ("loading", "loading_sd", "p_mw", "live")
OF_READINGS = ("measured", "estimated")


@dataclass(frozen=True)
class FrameTime:
    """Of a frame's first snapshot: its `time` as written, the hours `elapsed` or else its number, and its `wall` clock
    in seconds, or NaN. `suspects` are places among the readings, and `errors` the kinds and elements of model errors,
    of any snapshot in the frame."""

    time: str
    elapsed: float
    wall: float
    suspects: frozenset[int] = frozenset()
    errors: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True, eq=False)
class History:
    """Each frame stands for a `stretch` of snapshots. `low` and `high` have their extremes, by key, frame and element.
    `broken` is 1 where a bus is beyond a limit. A very large grid has no readings here."""

    times: list[FrameTime]
    stretch: int
    low: dict[str, Floats]
    high: dict[str, Floats]
