"""The data frames in a file: a pcap or pcapng capture, or raw frames one after another."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

from ecsim.formats.c37118.configuration import BadFrame, Configuration
from ecsim.formats.c37118.data import FrameLayout, Sample
from ecsim.formats.c37118.decoder import Decoder, Tally
from ecsim.formats.c37118.frames import Frame, Kind, Splitter
from ecsim.formats.c37118.quality import CHANGING
from ecsim.models.errors import InputError, Position

SUFFIXES = (".pcap", ".pcapng", ".cap", ".c37")
_PCAP_MARKS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")  # in either order of bytes
_PIECE = 2**16


def read_capture(path: Path, tally: Tally, claimed: dict[str, int]) -> Iterator[Sample]:
    """Every stream in the file, in the order of arrival. The addresses in it only tell the senders apart."""
    decoders: dict[Any, Decoder] = {}
    of_host: dict[Any, FrameLayout] = {}  # a device may send its configuration by TCP and its data by UDP
    later, gave_notice = _LaterConfigurations(path), set[Any]()
    found, data_frames, fault = False, False, ""
    try:
        for number, ((host, port), frame) in enumerate(_frames(path, tally)):
            decoder = decoders.get((host, port)) or decoders.setdefault((host, port), Decoder(tally, claimed))
            stream = host, frame.idcode
            if frame.kind != Kind.DATA:
                if decoder.configure(frame):
                    if (
                        stream in of_host
                        and of_host[stream].configuration != decoder.layouts[frame.idcode].configuration
                    ):
                        gave_notice.discard(stream)  # the change has come
                    of_host[stream] = decoder.layouts[frame.idcode]
                elif frame.kind in (Kind.CFG2, Kind.CFG3):
                    of_host.pop(stream, None)
                continue
            data_frames = True
            if frame.idcode not in decoder.layouts and stream in of_host:
                decoder.layouts[frame.idcode] = of_host[stream]
            layout = decoder.layouts.get(frame.idcode)
            changed = stream in gave_notice and not (layout and layout.gives_notice(frame))
            if changed or not layout:
                if configuration := later.after(stream, number):
                    decoder.adopt(configuration)
                elif changed:
                    decoder.miss_change()
                gave_notice.discard(stream)
            if sample := decoder.decode(frame):
                found = True
                gave_notice |= {stream} if sample.layout.gives_notice(frame) else set()
                yield sample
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


class _LaterConfigurations:
    """A reader asks for the configuration after it needs it: when it joins a stream, and when a notice has ended. So
    the file is gone through once more, the first time that one is wanted."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def _events(self) -> dict[Any, list[tuple[int, Configuration | None]]]:
        """By stream: the number of each frame that completes a configuration, or with None, that ends a notice."""
        events: dict[Any, list[tuple[int, Configuration | None]]] = defaultdict(list)
        notices, tally = set(), Tally()
        decoders: dict[Any, Decoder] = defaultdict(lambda: Decoder(tally))
        with suppress(BadFrame):
            for number, (sender, frame) in enumerate(_frames(self._path, tally)):
                stream, decoder = (sender[0], frame.idcode), decoders[sender]
                if decoder.configure(frame):
                    events[stream].append((number, decoder.layouts[frame.idcode].configuration))
                elif frame.kind == Kind.DATA and int.from_bytes(frame.body[:2]) & CHANGING:
                    notices.add(stream)
                elif frame.kind == Kind.DATA and stream in notices:
                    notices.remove(stream)
                    events[stream].append((number, None))
        return events

    def after(self, stream: Any, number: int) -> Configuration | None:
        """The next one, unless the stream changes again before that."""
        events = self._events.get(stream, [])
        place = bisect_right(events, number, key=itemgetter(0))
        return events[place][1] if place < len(events) else None


def _frames(path: Path, tally: Tally) -> Iterator[tuple[Any, Frame]]:
    """Each with its sender's address and port."""
    with path.open("rb") as file:
        start = file.peek(4)[:4]
        yield from (_in_packets if start in _PCAP_MARKS or start[::-1] in _PCAP_MARKS else _raw)(file, tally)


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
