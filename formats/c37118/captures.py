"""The data frames in a file: a pcap or pcapng capture, or raw frames one after another."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ecsim.formats.c37118.configuration import BadFrame
from ecsim.formats.c37118.data import FrameLayout, Sample
from ecsim.formats.c37118.decoder import Decoder, Tally
from ecsim.formats.c37118.frames import Frame, Kind, Splitter
from ecsim.models.errors import InputError, Position

SUFFIXES = (".pcap", ".pcapng", ".cap", ".c37")
_PCAP_MARKS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")  # in either order of bytes
_PIECE = 2**16


def read_capture(path: Path, tally: Tally, claimed: dict[str, int]) -> Iterator[Sample]:
    """Every stream in the file, in the order of arrival. The addresses in it only tell the senders apart."""
    decoders: dict[Any, Decoder] = {}
    of_host: dict[Any, FrameLayout] = {}  # a device may send its configuration by TCP and its data by UDP
    found, data_frames, fault = False, False, ""
    try:
        with path.open("rb") as file:
            start = file.peek(4)[:4]
            read = _in_packets if start in _PCAP_MARKS or start[::-1] in _PCAP_MARKS else _raw
            for (host, port), frame in read(file, tally):
                decoder = decoders.get((host, port)) or decoders.setdefault((host, port), Decoder(tally, claimed))
                if frame.kind == Kind.DATA:
                    data_frames = True
                    if frame.idcode not in decoder.layouts and (host, frame.idcode) in of_host:
                        decoder.layouts[frame.idcode] = of_host[host, frame.idcode]
                    if sample := decoder.decode(frame):
                        found = True
                        yield sample
                elif decoder.configure(frame):
                    of_host[host, frame.idcode] = decoder.layouts[frame.idcode]
                elif frame.kind in (Kind.CFG2, Kind.CFG3):
                    of_host.pop((host, frame.idcode), None)
    except BadFrame as error:
        tally.counts["damaged"] += 1
        fault = tally.refusal = f"{path.name} was not read to its end, since {error}"
    except OSError as error:
        raise InputError.of(f"cannot read the file: {error.strerror or error}", Position(str(path))) from None
    if not found:
        if data_frames:
            hint = tally.refusal or "begin the capture before the connection is made"
            raise InputError.of("no configuration in this file explains its data frames", Position(str(path)), hint)
        raise InputError.of("this file has no C37.118 data frames", Position(str(path)), fault)


def _raw(file: BinaryIO, tally: Tally) -> Iterator[tuple[Any, Frame]]:
    splitter, more = Splitter(tally.counts), True
    while more:
        more = bool(piece := file.read(_PIECE))
        yield from ((("", 0), frame) for frame in splitter.feed(piece, last=not more))


def _in_packets(file: BinaryIO, tally: Tally) -> Iterator[tuple[Any, Frame]]:
    from ecsim.formats.c37118.packets import MOST_FLOWS, payloads  # dpkt is slow to import

    splitters: dict[Any, Splitter] = {}
    for flow, data, last in payloads(file):
        splitter = splitters[flow] = splitters.pop(flow) if flow in splitters else Splitter()
        if frames := splitter.feed(data, last):
            splitter.counts = tally.counts  # until now it might have been any other traffic
        yield from ((flow[:2], frame) for frame in frames)
        if len(splitters) > MOST_FLOWS:
            del splitters[next(iter(splitters))]
