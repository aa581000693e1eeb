"""The packets of a pcapng file, each with its own interface's link type. dpkt takes the first interface's for all."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator

SECTION = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6


def packets(read: Callable[[int], bytes]) -> Iterator[tuple[int, bytes]]:
    """Raises ValueError, IndexError or struct.error where the file is damaged or cut short."""
    order, links = "<", list[int]()
    while head := read(12):
        if head[:4] == SECTION:
            order, links = ">" if head[8:] == b"\x1a\x2b\x3c\x4d" else "<", []
        kind, size = struct.unpack_from(f"{order}II", head)
        body = head[8:] + read(size - 12)
        if body[-4:] != head[4:8] or len(body) != size - 8:
            raise ValueError
        if kind == _INTERFACE:
            links += struct.unpack_from(f"{order}H", body)
        elif kind in (_PACKET, _OLD_PACKET):
            interface, length = struct.unpack_from(f"{order}I8xI" if kind == _PACKET else f"{order}H10xI", body)
            yield links[interface], body[20:-4][:length]
        elif kind == _SIMPLE_PACKET:
            yield links[0], body[4:-4][: struct.unpack_from(f"{order}I", body)[0]]
