"""A CSV file that is whole after every row, and the way in which a run that has no end is ended."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from io import FileIO
from pathlib import Path

from ecsim.files import writing
from ecsim.formats.tables.times import EPOCH


def time_text(microseconds: int) -> str:
    return (EPOCH + timedelta(microseconds=microseconds)).isoformat(timespec="microseconds") + "Z"


class RowFile:
    """The file is replaced only when there is a first row for it."""

    def __init__(self, path: Path, heading: str) -> None:
        self.path, self.heading, self.rows = path, heading, 0
        self._file: FileIO | None = None

    def append(self, row: str) -> None:
        data = memoryview((row if self.rows else self.heading + row).encode())
        with writing(self.path):
            file = self._file = self._file or FileIO(self.path, "a" if self.rows else "w")
            end = file.seek(0, os.SEEK_END)
            try:
                while data:
                    data = data[file.write(data) :]
            except BaseException:
                with suppress(OSError):  # a full disk must not leave half a row
                    file.truncate(end)
                raise
        self.rows += 1

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


@contextmanager
def interruption() -> Iterator[threading.Event]:
    """Is set by Ctrl-C or SIGTERM, so that the row in hand can be finished. A second one acts as it would have."""
    asked = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual = {number: signal.getsignal(number) for number in signals}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(*_: object) -> None:
        asked.set()
        restore()

    for number in signals:
        signal.signal(number, note)
    try:
        yield asked
    finally:
        restore()
