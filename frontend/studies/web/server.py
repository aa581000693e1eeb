"""Serves a running series' page. It only reads, from a thread of its own, and no estimate waits for a browser."""

from __future__ import annotations

import asyncio
import ipaddress
import logging
import re
import socket
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from ecsim.models.errors import InputError
from ecsim.studies.web.view import LiveView

MOST_CLIENTS, _LONGEST_VISIT = 32, 20.0  # connections at once, and the seconds after which one is closed
_LARGEST_REQUEST = 16_384
_LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:\[?(.+?)\]?:)?([0-9]{1,5})")


class WebServer:
    """`address` is a port, or `HOST:PORT`. Port 0 is any free one."""

    def __init__(self, address: int | str, view: LiveView) -> None:
        match = _ADDRESS.fullmatch(str(address))
        if not match or int(match[2]) > 65535:
            raise InputError.of(f"--web takes a port or HOST:PORT, not '{address}'")
        self.host, self._view = match[1] or _LOOPBACK, view
        try:
            self._sockets = bind_sockets(int(match[2]), self.host)
        except (OSError, UnicodeError) as error:
            why = getattr(error, "strerror", None) or error
            raise InputError.of(
                f"cannot serve on {self.host}:{match[2]}: {why}", hint="port 0 is any free one"
            ) from None
        self.url = f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{self._sockets[0].getsockname()[1]}/"
        self._loop, self._done = asyncio.new_event_loop(), asyncio.Event()
        self._worker = ThreadPoolExecutor(1)  # for what takes long, one at a time
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self._serve(),), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._done.set)
        self._thread.join()
        self._worker.shutdown(cancel_futures=True)
        self._loop.close()

    def answers_to(self, name: str) -> bool:
        """Another site's name that was pointed at this machine must not read the grid's state."""
        with suppress(ValueError):
            return ipaddress.ip_address(name.strip("[]")).is_loopback or self.host != _LOOPBACK
        return name in ("localhost", self.host.lower()) or (
            self.host != _LOOPBACK and name == socket.gethostname().lower()
        )

    async def _serve(self) -> None:
        for name in ("tornado.access", "tornado.general"):
            logging.getLogger(name).setLevel(logging.ERROR)
        view = self._view

        async def slow(make: Callable[[], bytes]) -> bytes:
            return await self._loop.run_in_executor(self._worker, make)

        async def live(handler: RequestHandler) -> bytes:
            return view.live(handler.get_query_argument("after", ""))

        routes: list[Any] = [
            (path, _Handler, {"server": self, "kind": kind, "make": make})
            for path, kind, make in (
                ("/", "text/html; charset=utf-8", lambda _: slow(view.page)),
                (r"/state\.json", "application/json", lambda _: slow(view.state)),
                (r"/live\.json", "application/json", live),
            )
        ]
        server = _BoundedServer(
            Application(routes), no_keep_alive=True, max_header_size=_LARGEST_REQUEST, max_body_size=_LARGEST_REQUEST
        )
        server.add_sockets(self._sockets)
        await self._done.wait()
        server.stop()
        await server.close_all_connections()
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await asyncio.sleep(0)


class _BoundedServer(HTTPServer):
    def initialize(self, *arguments: Any, **keywords: Any) -> None:
        super().initialize(*arguments, **keywords)
        self._streams: list[Any] = []

    def handle_stream(self, stream: Any, address: Any) -> None:
        self._streams = [each for each in self._streams if not each.closed()]
        if len(self._streams) >= MOST_CLIENTS:
            stream.close()
            return
        self._streams.append(stream)
        asyncio.get_running_loop().call_later(_LONGEST_VISIT, stream.close)
        super().handle_stream(stream, address)


class _Handler(RequestHandler):
    def initialize(self, server: WebServer, kind: str, make: Callable[[RequestHandler], Any]) -> None:
        self._server, self._kind, self._make = server, kind, make

    def compute_etag(self) -> None:
        return None

    async def get(self) -> None:
        if not self._server.answers_to(self.request.host_name):
            raise HTTPError(403)
        if not (body := await self._make(self)):
            self.set_status(503)
            self.set_header("Refresh", "1")
        self.set_header("Content-Type", self._kind if body else "text/plain")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("X-Frame-Options", "DENY")
        self.write(body or "Waiting for the first snapshot.")
