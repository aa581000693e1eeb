"""The envelope that all frames share, and how frames are found in a run of bytes."""

from __future__ import annotations

import re
import struct
from binascii import crc_hqx
from collections import Counter
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

_HEAD = struct.Struct(">BBHHII")  # sync, type and version, size, IDCODE, SOC, FRACSEC
_SYNC = re.compile(rb"\xaa[\x01-\x03\x11-\x13\x21-\x23\x31-\x33\x41-\x43\x51-\x53]")
_LOOK_AHEAD = 8  # later sync words that are tried while a frame is incomplete
OVERHEAD = _HEAD.size + 2


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


class Frame(NamedTuple):
    """`fracsec` has the clock's quality in its top byte."""

    kind: int
    idcode: int
    soc: int
    fracsec: int
    body: bytes

    def __bytes__(self) -> bytes:
        version = 2 if self.kind == Kind.CFG3 else 1  # devices of 2005 know all the other frames
        size = OVERHEAD + len(self.body)
        start = _HEAD.pack(0xAA, self.kind << 4 | version, size, self.idcode, self.soc, self.fracsec) + self.body
        return start + crc_hqx(start, 0xFFFF).to_bytes(2)


class Splitter:
    """Takes bytes in pieces of any size, and holds at most one frame's worth. Each stretch that it passes over is
    counted as `damaged`."""

    def __init__(self, counts: Counter[str] | None = None) -> None:
        self.counts = Counter[str]() if counts is None else counts
        self._rest, self._in_step, self._follower = b"", True, _SYNC

    def feed(self, piece: bytes, last: bool = False) -> list[Frame]:
        """After the `last` piece, such as a datagram, nothing is kept."""
        data, at, frames = self._rest + piece, 0, []
        while match := _SYNC.search(data, at):
            start = match.start()
            self._lose(start - at)
            if size := _whole(data, start):
                _, kind, _, idcode, soc, fracsec = _HEAD.unpack_from(data, start)
                frames.append(Frame(kind >> 4, idcode, soc, fracsec, data[start + _HEAD.size : start + size - 2]))
                at, self._in_step = start + size, True
            elif size is None and not last and not self._overtaken(data, start):
                at = start
                break
            else:
                self._lose(1)
                at = start + 1
        else:
            end = max(at, len(data) - (not last and data.endswith(b"\xaa")))
            self._lose(end - at)
            at = end
        if frames:
            self._follower = re.compile(_SYNC.pattern + b".." + re.escape(frames[-1].idcode.to_bytes(2)), re.DOTALL)
        self._rest = data[at:]
        return frames

    def _lose(self, count: int) -> None:
        if count:
            self.counts["damaged"] += self._in_step
            self._in_step = False

    def _overtaken(self, data: bytes, start: int) -> bool:
        """A whole frame inside an incomplete one shows that its size is wrong. Waiting for it could take a minute."""
        later = islice(self._follower.finditer(data, start + 1), _LOOK_AHEAD)
        return any(_whole(data, match.start()) for match in later)


def _whole(data: bytes, start: int) -> int | None:
    """The size of the frame that starts here: 0 if it is none, and None if it is not all there."""
    size = int.from_bytes(data[start + 2 : start + 4])
    if len(data) < start + max(size, 4):
        return None
    # The checksum of a frame with its own checksum is zero.
    return size if size >= OVERHEAD and not crc_hqx(memoryview(data)[start : start + size], 0xFFFF) else 0
