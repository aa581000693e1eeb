"""Follows one sender's frames: its configurations, and the data frames that they explain."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from ecsim.formats.c37118.configuration import BadFrame, Configuration, read_configuration
from ecsim.formats.c37118.data import FrameLayout, Sample
from ecsim.formats.c37118.frames import Frame, Kind
from ecsim.formats.c37118.quality import Loss
from ecsim.formats.tables.times import SECOND

MOST_CONFIGURATION_BYTES = 2**22  # of a CFG-3 in fragments
_LAST_FRAGMENT = 0xFFFF
_CLOCK_SET = 86_400  # seconds; a longer gap is taken for a change of the clock


@dataclass
class Tally:
    """What befell the frames of a run. `counts` has those that were `absent`, `damaged`, `undecoded`, `late`,
    `repeated`, `mistimed` or `skipped`, and the `reconnections`. `refusal` is why something was last refused.
    `flags` counts the frames of each station that raised each flag."""

    counts: Counter[str] = field(default_factory=Counter)
    refusal: str = ""
    flags: dict[tuple[str, Loss], Counter[str]] = field(default_factory=dict)


class Decoder:
    """`layouts` are by IDCODE."""

    def __init__(self, tally: Tally, claimed: dict[str, int] | None = None) -> None:
        self.layouts: dict[int, FrameLayout] = {}
        self._tally, self._claimed = tally, claimed
        self._newest: dict[int, int] = {}
        self._fragments, self._next_fragment = bytearray(), 0

    def configure(self, frame: Frame) -> bool:
        """Whether the frame completed a configuration. CFG-1 only says what a device could send."""
        if frame.kind not in (Kind.CFG2, Kind.CFG3):
            return False
        try:
            if (body := self._joined(frame.body) if frame.kind == Kind.CFG3 else frame.body) is None:
                return False
            configuration = read_configuration(frame.kind, frame.idcode, body)
        except BadFrame as fault:
            self._tally.counts["damaged"] += 1
            self._tally.refusal = f"A configuration was refused, since {fault}"
            self.layouts.pop(frame.idcode, None)  # the old one may no longer hold
            return False
        self.adopt(configuration)
        return True

    def adopt(self, configuration: Configuration) -> None:
        known = self.layouts.get(configuration.idcode)
        if not known or known.configuration != configuration:
            self.layouts[configuration.idcode] = FrameLayout(configuration, self._claimed)

    def miss_change(self) -> None:
        self._tally.refusal = "A stream gave notice of a new configuration, but none came, so the old one was kept"

    def _joined(self, body: bytes) -> bytes | None:
        index = int.from_bytes(body[:2])
        if index <= 1:
            self._fragments, self._next_fragment = bytearray(), index
        in_turn = index == self._next_fragment or (index == _LAST_FRAGMENT and self._next_fragment)
        if not in_turn or len(self._fragments) > MOST_CONFIGURATION_BYTES:
            self._next_fragment = 0
            raise BadFrame("it is too long" if in_turn else "a fragment of it is missing")
        self._fragments += body[2:]
        self._next_fragment = index + 1 if 0 < index < _LAST_FRAGMENT else 0
        return None if self._next_fragment else bytes(self._fragments)

    def decode(self, frame: Frame) -> Sample | None:
        """None for a data frame that no configuration explains."""
        try:
            sample = self.layouts[frame.idcode].decode(frame)
        except (KeyError, BadFrame):
            self._tally.counts["undecoded"] += 1
            return None
        for station, quality in sample.qualities.items():
            for flag in quality.flags:
                self._tally.flags.setdefault(flag, Counter())[sample.layout.stations[station]] += 1
        gap = (sample.time - self._newest.get(frame.idcode, sample.time)) / SECOND
        if sample.layout.configuration.rate and 0 < gap < _CLOCK_SET:
            self._tally.counts["absent"] += max(round(gap / sample.layout.period) - 1, 0)
        if not -1 < gap < 0:  # one that was overtaken
            self._newest[frame.idcode] = sample.time
        return sample
