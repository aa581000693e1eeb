"""`ecsim record` and `ecsim serve`, and the status line of a stream."""

from __future__ import annotations

import math
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any

from ecsim.api import options_for
from ecsim.cli.commands import load, overrides_of, say
from ecsim.files import check_output, inputs_of
from ecsim.formats.c37118.server import Server
from ecsim.interruption import interruption
from ecsim.models.errors import InputError, Position, name_some
from ecsim.pmu import recorder
from ecsim.pmu.playing import Player, Programme
from ecsim.reports.verdict import count
from ecsim.studies.live.watch import Listener, Watch

_REDRAW, _LOG = 0.2, 10.0  # seconds between status lines: on a terminal, and in a log


def status_line(watch: Watch) -> str:
    parts = [count(watch.rows, "row"), f"{watch.rate:.1f}/s"]
    if not math.isnan(watch.delay):
        parts.append(f"delay {1e3 * watch.delay:,.0f} ms")
    if skipped := watch.tally.counts["skipped"]:
        parts.append(f"skipped {skipped:,}")
    if watch.status:
        parts += [watch.status] * (watch.status != "solved")
        parts += [f"missing: {name_some(watch.missing, 2) or 'none'}"]
        parts += [f"suspects: {name_some(watch.suspects, 2) or 'none'}", *watch.errors.values()]
    return " | ".join(parts) if watch.rows else "waiting for data"


class _StatusLine:
    """On a terminal it is redrawn in place. A log gets it now and then, from a live stream only."""

    def __init__(self, in_place: bool) -> None:
        self._in_place, self._width = in_place, 0
        self._pause = _REDRAW if in_place else _LOG
        self._due = monotonic() + self._pause

    def show(self, watch: Watch) -> None:
        if monotonic() < self._due:
            return
        self._due = monotonic() + self._pause
        if self._in_place:
            self._draw(status_line(watch)[: shutil.get_terminal_size().columns - 1])
        elif watch.live and not sys.stderr.isatty():
            say(status_line(watch))

    def _draw(self, text: str) -> None:
        print(f"\r{text.ljust(self._width)}", end="" if text else "\r", file=sys.stderr, flush=True)
        self._width = len(text)

    def clear(self) -> None:
        if self._width:
            self._draw("")

    def say(self, message: object) -> None:
        self.clear()
        say(message)


@contextmanager
def listening(to_stdout: bool = False) -> Iterator[Listener]:
    line = _StatusLine(sys.stderr.isatty() and not (to_stdout and sys.stdout.isatty()))
    listener = Listener(line.say, line.show)
    try:
        yield replace(listener, write=lambda text: print(text, end="", flush=True)) if to_stdout else listener
    finally:
        line.clear()


def record(source: str, output: Path, frames: int | None) -> int:
    with listening() as listener:
        watch, interrupted = recorder.record(source, output, frames, listener)
    say(f"wrote {output}: {count(watch.rows, 'frame')}" if watch.rows else "interrupted before the first frame")
    for note in watch.notes:
        say(note)
    return 130 if interrupted else 0


def serve(
    file: str, readings: list[Path], settings: list[str], host: str, port: int, output: Path | None, *asked: Any
) -> int:
    """The table is all that goes to standard output."""
    programme, overrides, circuit = Programme(*asked), overrides_of(None, settings), load(file, readings)
    if output:
        check_output(output, inputs_of(circuit))
        if output.suffix.lower() != ".c37" or not programme.frames:
            raise InputError.of("a capture is a .c37 file, and needs --frames", Position(str(output)))
    player = Player(replace(circuit, options=options_for(circuit, "pf", overrides)), programme)
    stations = count(sum(len(each.stations) for each in player.configurations), "station")
    playing = f"{stations} at {count(player.rate, 'frame')} a second"
    if output:
        player.save(output)
        sys.stdout.write(player.stations.table())
        say(f"wrote {output}: {playing}")
        return 0
    with closing(Server(player.configurations, circuit.title, host, port)) as server, interruption() as stop:
        print(player.stations.table(), end="", flush=True)
        place = f"[{host}]:{server.port}" if ":" in host else f"{host}:{server.port}"
        sources = " ".join(f"--series c37118://{place}/{each.idcode}" for each in player.configurations)
        say(f"Serving {playing} on {place}, by TCP and UDP, until Ctrl-C. With that table saved, run")
        say(f"  ecsim run {file} --readings TABLE.csv {sources} -o states.csv")
        player.play(server, stop, say)
    return 130 if stop.is_set() else 0
