"""Answers commands and sends data frames, over TCP and UDP at one port."""

from __future__ import annotations

import selectors
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from ecsim.formats.c37118.configuration import Configuration, write_configuration
from ecsim.formats.c37118.frames import Command, Frame, Kind, Splitter
from ecsim.models.errors import InputError

MOST_CLIENTS = 256
_MOST_UNSENT = 2**22  # bytes; a client that is further behind is dropped
_PORT_TRIES = 5  # the TCP port that the system picks may be taken for UDP
_CONFIGURATIONS = {Command.CFG1: Kind.CFG1, Command.CFG2: Kind.CFG2, Command.CFG3: Kind.CFG3}


@dataclass
class _Client:
    streams: set[int] = field(default_factory=set)
    splitter: Splitter = field(default_factory=Splitter)
    unsent: bytearray = field(default_factory=bytearray)


class Server:
    """A client is known by its TCP socket or its UDP address, and picks a stream by IDCODE. Port 0 is any free one."""

    def __init__(self, configurations: Sequence[Configuration], header: str, host: str, port: int) -> None:
        self._bodies: dict[tuple[int, int], tuple[Kind, bytes]] = {}
        for configuration in configurations:
            self._bodies[configuration.idcode, Command.HEADER] = Kind.HEADER, header.encode("ascii", "replace")[:1000]
            for command, kind in _CONFIGURATIONS.items():
                self._bodies[configuration.idcode, command] = kind, write_configuration(kind, configuration)
        self._idcodes = [configuration.idcode for configuration in configurations]
        self._clients: dict[Any, _Client] = {}
        for tries_left in reversed(range(1 if port else _PORT_TRIES)):
            try:
                self._listen(host, port)
                break
            except (OSError, UnicodeError, TypeError) as error:
                if not tries_left:
                    why = str(getattr(error, "strerror", None) or error).partition(" (")[0].lower()
                    hint = "--port 0 takes any free port"
                    raise InputError.of(f"cannot listen on {host}:{port}: {why}", hint=hint) from None

    def _listen(self, host: str, port: int) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with ExitStack() as stack:
            self._tcp = stack.enter_context(socket.create_server((host, port), family=family))
            self._udp = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            self.port: int = self._tcp.getsockname()[1]
            self._udp.bind((host, self.port))
            self._selector = stack.enter_context(selectors.DefaultSelector())
            for listener in (self._tcp, self._udp):
                listener.setblocking(False)
                self._selector.register(listener, selectors.EVENT_READ)
            self._opened = stack.pop_all()

    @property
    def is_heard(self) -> bool:
        """Whether any client has asked for data."""
        return any(client.streams for client in self._clients.values())

    def attend(self, seconds: float) -> None:
        """Answers what comes within this time, and returns as soon as something has."""
        for key, _ in self._selector.select(max(seconds, 0.0)):
            with suppress(OSError):
                if key.fileobj is self._tcp:
                    link = self._tcp.accept()[0]
                    link.setblocking(False)
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._selector.register(link, selectors.EVENT_READ)
                    self._clients[link] = _Client()
                elif key.fileobj is self._udp:
                    data, address = self._udp.recvfrom(2**16)
                    self._obey(address, self._clients.setdefault(address, _Client()).splitter.feed(data, last=True))
                else:
                    self._hear(key.fileobj)
        while len(self._clients) > MOST_CLIENTS:
            self._drop(min(self._clients, key=lambda peer: bool(self._clients[peer].streams)))

    def _hear(self, link: Any) -> None:
        data = b""
        with suppress(ConnectionError):
            data = link.recv(2**12)
        if data:
            self._obey(link, self._clients[link].splitter.feed(data))
        else:
            self._drop(link)

    def _obey(self, peer: Any, frames: list[Frame]) -> None:
        """A lone stream answers to any IDCODE, with its own, so that a client can tell what is wrong."""
        for frame in frames:
            idcode = frame.idcode if len(self._idcodes) > 1 else self._idcodes[0]
            command, client = int.from_bytes(frame.body[:2]), self._clients.get(peer)
            if frame.kind != Kind.COMMAND or idcode not in self._idcodes or not client:
                continue
            if command == Command.START:
                client.streams.add(idcode)
            elif command == Command.STOP:
                client.streams.discard(idcode)
            elif answer := self._bodies.get((idcode, command)):
                self._send(peer, bytes(Frame(answer[0], idcode, int(time.time()), 0, answer[1])))

    def publish(self, frame: Frame) -> None:
        data = bytes(frame)
        for peer in [peer for peer, client in self._clients.items() if frame.idcode in client.streams]:
            self._send(peer, data)

    def _send(self, peer: Any, data: bytes) -> None:
        unsent = self._clients[peer].unsent
        try:
            with suppress(BlockingIOError):
                if isinstance(peer, socket.socket):
                    unsent += data
                    del unsent[: peer.send(unsent)]
                else:
                    self._udp.sendto(data, peer)
            if len(unsent) > _MOST_UNSENT:
                self._drop(peer)
        except OSError:
            self._drop(peer)

    def _drop(self, peer: Any) -> None:
        del self._clients[peer]
        if isinstance(peer, socket.socket):
            self._selector.unregister(peer)
            peer.close()

    def close(self) -> None:
        for peer in list(self._clients):
            self._drop(peer)
        self._opened.close()
