"""A client of one PMU or concentrator. It never blocks, and it connects again for as long as it is polled."""

from __future__ import annotations

import os
import re
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ecsim.formats.c37118.data import Sample
from ecsim.formats.c37118.decoder import Decoder, Tally
from ecsim.formats.c37118.frames import Command, Frame, Kind, Splitter
from ecsim.models.errors import InputError

RETRY = 0.25  # seconds until the next attempt to connect; it doubles up to `SILENCE`
ANSWER = 1.0  # seconds for a device to send its configuration
SILENCE = 5.0  # seconds with no data, after which the connection is made anew
_MOST_HELD = 256  # data frames that wait for a configuration
_MOST_READS = 256  # in one poll
_ADDRESS = re.compile(
    r"c37118(?:\+(tcp|udp))?://(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::([0-9]{1,5}))?/([0-9]{1,5})/?(?:\?(cfg=[23]|stop|cfg=[23]&stop))?",
    re.IGNORECASE,
)


class Address(NamedTuple):
    text: str
    udp: bool
    host: str
    port: int
    idcode: int
    wants_cfg3: bool
    stops: bool

    @classmethod
    def read(cls, text: str) -> Address:
        hint = "write c37118://HOST:PORT/IDCODE for TCP, or c37118+udp://HOST:PORT/IDCODE"
        if not (match := _ADDRESS.fullmatch(text)):
            raise InputError.of(f"'{text}' is not the address of a stream", hint=hint)
        udp = (match[1] or "").lower() == "udp"
        port, idcode = int(match[4] or 4712 + udp), int(match[5])
        if not 0 < port <= 0xFFFF or idcode > 0xFFFF:
            raise InputError.of(f"{text}: a port is from 1 to 65535, and an IDCODE at most 65535")
        query = (match[6] or "").lower()
        return cls(text, udp, match[2] or match[3], port, idcode, "cfg=3" in query, "stop" in query)


class Connection:
    """While `connecting`, the `socket` is to be watched for writing. `trouble` says why no data come, if none do."""

    def __init__(self, address: Address, tally: Tally, say: Callable[[str], None]) -> None:
        self.address, self._tally, self._say = address, tally, say
        kind = socket.SOCK_DGRAM if address.udp else socket.SOCK_STREAM
        try:
            self._places = deque(socket.getaddrinfo(address.host, address.port, type=kind))
        except (OSError, UnicodeError):
            raise InputError.of(f"{address.text}: there is no host '{address.host}'") from None
        self.socket: socket.socket | None = None
        self.connecting, self.has_delivered, self.trouble = False, False, "no answer"
        self._deadline, self._pause = 0.0, RETRY
        self._requests = deque((Command.CFG3, Command.CFG2) if address.wants_cfg3 else (Command.CFG2, Command.CFG3))
        self._decoder = Decoder(tally)
        self._held: deque[Frame] = deque(maxlen=_MOST_HELD)
        self._reset()

    def _reset(self) -> None:
        self._splitter, self._answer_by = Splitter(self._tally.counts), 0.0
        self._started = self._changing = self._holding = False
        self._held.clear()

    def poll(self, ready: bool, now: float) -> list[Sample]:
        """`ready` says that the socket has something to report."""
        samples: list[Sample] = []
        try:
            if self.socket is None:
                if now >= self._deadline:
                    self._open(now)
                return samples
            if ready and self.connecting:
                self._greet(now)
            elif ready:
                self._read(samples, now)
            if self._answer_by and now > self._answer_by:
                self._unanswered(samples, now)
            if now > self._deadline and not samples:
                lacking = "no data" if self._started else "no answer" if self.connecting else "no configuration"
                raise TimeoutError(self._tally.refusal or lacking)
        except OSError as error:
            self._lost(error.strerror or str(error), now)
        return samples

    def _open(self, now: float) -> None:
        family, kind, protocol, _, place = self._places[0]
        self.socket = socket.socket(family, kind, protocol)
        self.socket.setblocking(False)
        self.connecting, self._deadline = True, now + SILENCE
        with suppress(BlockingIOError):
            self.socket.connect(place)

    def _greet(self, now: float) -> None:
        """A device may be sending already. Some hang when asked for their header frame, so none is."""
        assert self.socket
        if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        self.connecting, self._deadline = False, now + SILENCE
        self._send(Command.STOP)
        self._ask(now)

    def _send(self, command: Command) -> None:
        assert self.socket
        frame = Frame(Kind.COMMAND, self.address.idcode, int(time.time()), 0, command.to_bytes(2))
        # A device that has sent its last frames and closed must still be read to the end.
        with suppress(BrokenPipeError, ConnectionResetError):
            self.socket.send(bytes(frame))

    def _ask(self, now: float) -> None:
        self._send(self._requests[0])
        self._answer_by = now + ANSWER

    def _unanswered(self, samples: list[Sample], now: float) -> None:
        if self._started:
            if self._holding:
                self._decoder.miss_change()
            self._release(samples, now)
        else:
            self._requests.rotate()
            self._ask(now)

    def _read(self, samples: list[Sample], now: float) -> None:
        assert self.socket
        with suppress(BlockingIOError):
            for _ in range(_MOST_READS):
                piece = self.socket.recv(2**16)
                for frame in self._splitter.feed(piece, last=self.address.udp or not piece):
                    self._take(frame, samples, now)
                if not (piece or self.address.udp):
                    self._release(samples, now)
                    raise ConnectionError("the other end closed the connection")
                if len(samples) > _MOST_READS:
                    return

    def _take(self, frame: Frame, samples: list[Sample], now: float) -> None:
        if frame.idcode != self.address.idcode:
            if not self._started:
                self.trouble = f"it sends the stream with IDCODE {frame.idcode}"
        elif frame.kind != Kind.DATA:
            if self._decoder.configure(frame):
                if not self._started:
                    self._started = True
                    self._send(Command.START)
                    self._expect(now)
                self._release(samples, now)
        elif self._holding:
            self._held.append(frame)
        elif self._started:
            self._take_data(frame, samples, now)

    def _take_data(self, frame: Frame, samples: list[Sample], now: float) -> None:
        """A new configuration holds from the first frame without the notice of it, so that one waits for the answer.
        Some devices change first and give notice after, so it is asked for when the notice begins too."""
        layout, was_changing = self._decoder.layouts.get(frame.idcode), self._changing
        self._changing = bool(layout and layout.gives_notice(frame))
        if self._changing != was_changing:
            self._ask(now)
        if was_changing and not self._changing:
            self._holding = True
            self._held.append(frame)
        elif sample := self._decoder.decode(frame):
            self._deliver(sample, samples, now)
        elif not self._answer_by:
            self._ask(now)

    def _release(self, samples: list[Sample], now: float) -> None:
        self._answer_by, self._holding = 0.0, False
        while self._held:
            if sample := self._decoder.decode(self._held.popleft()):
                self._deliver(sample, samples, now)

    def _deliver(self, sample: Sample, samples: list[Sample], now: float) -> None:
        if self.trouble and self.has_delivered:
            self._tally.counts["reconnections"] += 1
            self._say(f"{self.address.text} is back")
        self.has_delivered, self.trouble, self._pause = True, "", RETRY
        self._expect(now)
        samples.append(sample)

    @property
    def period(self) -> float:
        """The seconds from one frame to the next, or 0 until the configuration has come."""
        layout = self._decoder.layouts.get(self.address.idcode)
        return layout.period if layout else 0.0

    def _expect(self, now: float) -> None:
        self._deadline = now + SILENCE + 2 * self.period

    def _lost(self, why: str, now: float) -> None:
        why = why[:1].lower() + why[1:]
        if not self.trouble:
            self._say(f"{self.address.text} is lost ({why}); connecting again")
        if "IDCODE" not in self.trouble:
            self.trouble = why
        if not self._started:
            self._places.rotate()
        self.close()
        self._deadline, self._pause = now + self._pause, min(2 * self._pause, SILENCE / 2)

    def close(self) -> None:
        """The device is left sending, since others may read the same stream, unless its address says `stop`."""
        if self.socket:
            with suppress(OSError):
                if self.address.stops:
                    self._send(Command.STOP)
                elif not (self._started or self.connecting):
                    self._send(Command.START)
            self.socket.close()
        self.socket, self.connecting = None, False
        self._reset()

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
