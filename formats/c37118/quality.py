"""What a data frame says of its own worth, in each station's STAT word and in the top byte of FRACSEC.

The bits and codes are those of IEEE C37.118.2-2011, 6.2.2 and 6.3.1.
"""

from __future__ import annotations

from enum import Enum
from functools import lru_cache
from typing import NamedTuple

CHANGING = 0x0400  # a minute's notice of another configuration, which holds from the first frame without it
WORST_TIME = 2.6e-5  # seconds: the error that makes the standard's 1% of total vector error at 60 Hz
_UNLOCKED = 0x0030  # how long the clock has been without its source, if for 10 s or more
_CLOCK_FAILED, _STAT_UNKNOWN = 15, 7


class Loss(Enum):
    """What a flag costs its station."""

    NOTHING = "their values are used all the same"
    ANGLES = "their angles are left out"
    ALL = "their values are left out"


_ERRORS = {1: "a PMU error", 2: "test mode, or absent data", 3: "a PMU error"}
_STAT_BITS = {
    0x2000: ("no synchronisation", Loss.ANGLES),
    0x1000: ("data sorted by arrival", Loss.ANGLES),
    0x0800: ("a trigger", Loss.NOTHING),
    CHANGING: ("notice of a new configuration", Loss.NOTHING),
    0x0200: ("modified data", Loss.NOTHING),
}
_LEAP_BITS = {0x10: "a leap second to come", 0x20: "a leap second just past"}


class Quality(NamedTuple):
    """The `flags` that are raised, in words. `time_error` is the most that the time stamp is off, in seconds, or 0 if
    nothing is said of that."""

    flags: tuple[tuple[str, Loss], ...]
    time_error: float

    def costs(self, loss: Loss) -> bool:
        return any(own is loss for _, own in self.flags)


@lru_cache(maxsize=4096)
def read_quality(stat: int, clock: int) -> Quality:
    """`clock` is the top byte of FRACSEC."""
    flags = [(_ERRORS[stat >> 14], Loss.ALL)] if stat >> 14 else []
    flags += [flag for bit, flag in _STAT_BITS.items() if stat & bit]
    flags += [(words, Loss.NOTHING) for bit, words in _LEAP_BITS.items() if clock & bit]
    own, of_frame = stat >> 6 & 7, clock & 15
    error = max(10.0 ** (own - 8) if own else 0.0, 10.0 ** (of_frame - 10) if of_frame else 0.0)
    if of_frame == _CLOCK_FAILED:
        flags.append(("a failed clock", Loss.ANGLES))
    elif error > WORST_TIME:
        bound = "unknown or above 10 ms" if own == _STAT_UNKNOWN else f"of up to {1e3 * error:g} ms"
        flags.append((f"a time error {bound}", Loss.ANGLES))
    elif of_frame or stat & _UNLOCKED:
        flags.append(("an unlocked clock", Loss.NOTHING if error else Loss.ANGLES))
    return Quality(tuple(flags), error)
