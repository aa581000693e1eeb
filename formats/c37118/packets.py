"""The payloads of a pcap or pcapng file's TCP and UDP packets, in the order in which they were sent."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import dpkt

from ecsim.formats.c37118 import pcapng
from ecsim.formats.c37118.configuration import BadFrame

MOST_FLOWS = 4096  # that are followed at once
_MOST_EARLY = 256  # segments or fragments that wait for a lost one
_LARGEST_READ = 2**24
_UNREADABLE = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, RecursionError)


class Payload(NamedTuple):
    """`flow` is the sender's address and port, then the receiver's. `last` says that nothing continues these bytes."""

    flow: tuple[bytes, int, bytes, int]
    data: bytes
    last: bool


class _Bounded:
    """A damaged length must not ask for gigabytes."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_READ:
            raise ValueError
        return self._file.read(size)


@dataclass
class _Connection:
    """One direction of TCP."""

    position: int
    early: dict[int, bytes] = field(default_factory=dict)

    def add(self, sequence: int, data: bytes) -> None:
        start = self.position + (sequence - self.position + 2**31) % 2**32 - 2**31
        if len(data) > len(self.early.get(start, b"")):
            self.early[start] = data

    def take(self, most_early: int) -> Iterator[bytes]:
        while self.early and ((start := min(self.early)) <= self.position or len(self.early) > most_early):
            data = self.early.pop(start)
            yield data[max(0, self.position - start) :]
            self.position = max(self.position, start + len(data))


def _raw_ip(data: bytes) -> Any:
    return (dpkt.ip6.IP6 if data[0] >> 4 == 6 else dpkt.ip.IP)(data)


_LINKS = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
_LINKS |= dict.fromkeys((0, 108), lambda data: _raw_ip(data[4:])) | dict.fromkeys((12, 14, 101, 228, 229), _raw_ip)


def payloads(file: BinaryIO) -> Iterator[Payload]:
    """Raises BadFrame where the file stops being a capture, after all that came before."""
    connections: dict[Any, _Connection] = {}

    def closed(flow: Any) -> Iterator[Payload]:
        yield Payload(flow, b"".join(connections.pop(flow).take(0)), True)

    fault = None
    try:
        for ip, part in _transports(file):
            flow = ip.src, part.sport, ip.dst, part.dport
            if isinstance(part, dpkt.udp.UDP):
                yield Payload(flow, bytes(part.data), True)
                continue
            opens = bool(part.flags & dpkt.tcp.TH_SYN)
            if opens and flow in connections:
                yield from closed(flow)
            connection = connections[flow] = connections.pop(flow, _Connection(part.seq + opens))
            connection.add(part.seq + opens, bytes(part.data))
            yield from (Payload(flow, data, False) for data in connection.take(_MOST_EARLY))
            if len(connections) > MOST_FLOWS:
                yield from closed(next(iter(connections)))
    except BadFrame as error:
        fault = error
    for flow in list(connections):
        yield from closed(flow)
    if fault:
        raise fault


def _packets(file: BinaryIO) -> Iterator[tuple[Any, bytes]]:
    """Those of the links that are known. A capture may have others beside them."""
    unknown, any_known = None, False
    try:
        start, bounded = file.read(4), _Bounded(file)
        file.seek(0)
        if start == pcapng.SECTION:
            packets = pcapng.packets(bounded.read)
        else:
            reader = dpkt.pcap.Reader(bounded)
            packets = ((reader.datalink(), data) for _, data in reader)
        for link, data in packets:
            if link in _LINKS:
                any_known = True
                yield _LINKS[link], data
            else:
                unknown = link
    except _UNREADABLE:
        raise BadFrame("the file is damaged or cut short") from None
    if unknown is not None and not any_known:
        raise BadFrame(f"its link type {unknown} is not Ethernet, loopback or IP")


def _transports(file: BinaryIO) -> Iterator[tuple[Any, Any]]:
    fragments: dict[Any, dict[int, tuple[bytes, bool]]] = {}
    for link, data in _packets(file):
        try:
            ip = link(data)
            ip = ip if isinstance(ip, dpkt.ip.IP | dpkt.ip6.IP6) else ip.data
            part = ip.data
            if isinstance(ip, dpkt.ip.IP) and (ip.mf or ip.offset):
                part = _reassembled(ip, fragments)
        except _UNREADABLE:
            continue
        if isinstance(part, dpkt.tcp.TCP | dpkt.udp.UDP):
            yield ip, part


def _reassembled(ip: Any, fragments: dict[Any, dict[int, tuple[bytes, bool]]]) -> Any:
    """A datagram that was too large for one packet, once it is complete."""
    if ip.p != dpkt.ip.IP_PROTO_UDP:
        return None
    parts = fragments.setdefault(key := (ip.src, ip.dst, ip.id), {})
    parts[8 * ip.offset] = bytes(ip.data), ip.mf
    if len(fragments) > _MOST_EARLY:
        del fragments[next(iter(fragments))]
    whole = b""
    while (part := parts.get(len(whole))) and part[0]:
        whole += part[0]
        if not part[1]:
            fragments.pop(key, None)
            return dpkt.udp.UDP(whole)
    return None
