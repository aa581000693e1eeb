"""`ecsim serve`: a netlist's PMUs as streams, with noise, on a grid that runs off its nominal frequency."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from threading import Event

import numpy as np

from ecsim.files import replacing
from ecsim.formats.c37118.configuration import Form, write_configuration
from ecsim.formats.c37118.data import FrameLayout
from ecsim.formats.c37118.frames import Frame, Kind
from ecsim.formats.c37118.server import Server
from ecsim.formats.tables.times import SECOND, utc_text
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.pmu.stations import TIME_BASE, Stations

OFF_NOMINAL = 0.03  # hertz, unless a frequency is given
_MOST_RATE = 1000
_MOST_BEHIND = 1.0  # seconds of frames that are made up for after a stall
_IDLE = 0.1  # seconds between looks for an interruption


@dataclass(frozen=True)
class Programme:
    """The branch `opens` after `after` seconds of play. A share `drop` of the frames is never sent. With `scada`, the
    other meters go as analog channels; that is the default where a branch opens, which would leave them stale."""

    rate: int | None = None
    frequency: float | None = None
    frames: int | None = None
    drop: float = 0.0
    opens: str | None = None
    after: float = 5.0
    scada: bool | None = None
    integer: bool = False
    rectangular: bool = False

    def __post_init__(self) -> None:
        rules = {
            f"--rate is from 1 to {_MOST_RATE}": self.rate is None or 1 <= self.rate <= _MOST_RATE,
            "--frequency is from 40 to 70": self.frequency is None or 40 <= self.frequency <= 70,
            "--drop is a share, from 0 to below 1": 0 <= self.drop < 1,
            "--after is a number of seconds, from 0": 0 <= self.after < np.inf,
        }
        for rule in (rule for rule, kept in rules.items() if not kept):
            raise InputError.of(rule)


class Player:
    def __init__(self, circuit: Circuit, programme: Programme) -> None:
        self.programme, self._options = programme, circuit.options
        hint = programme.frequency or circuit.hz or (60 if programme.rate and not programme.rate % 30 else 50)
        self.hz = 60 if hint > 55 else 50
        self.rate, self.frequency = programme.rate or self.hz, programme.frequency or self.hz + OFF_NOMINAL
        floats = Form.FLOAT_PHASORS | Form.FLOAT_FREQUENCY if not programme.integer else Form(0)
        form = floats | Form.FLOAT_ANALOGS | (Form(0) if programme.rectangular else Form.POLAR)
        scada = programme.opens is not None if programme.scada is None else programme.scada
        self.stations = Stations(circuit, programme.opens, scada, form, self.hz)
        self.configurations = self.stations.configurations(self.rate)
        self._layouts = list(map(FrameLayout, self.configurations))
        names = [name for layout in self._layouts for name in layout.names]
        places = {name: place for place, name in enumerate(names)}
        self._places = np.array([places[tag] for tag in self.stations.tags])
        self._blank = np.array([self.frequency * name.endswith(".freq") for name in names], float)
        self._cuts = np.cumsum([len(layout.names) for layout in self._layouts])[:-1]
        self._random = np.random.default_rng(circuit.options.seed)
        self.opening = round(programme.after * self.rate) if programme.opens else None

    def frames(self, first: int, played: int) -> Iterator[Frame]:
        """Those of one time stamp. The play began at the `first` tick since 1970."""
        stations, random, noise = self.stations, self._random, self._options.noise
        true = stations.true[int(self.opening is not None and played >= self.opening)]
        errors = random.standard_normal(len(true)) if noise == "gaussian" else random.uniform(-1, 1, len(true))
        values = true + stations.noise * errors * (noise != "none")
        values[stations.angles] += 360 * (self.frequency - self.hz) * played / self.rate
        values[stations.magnitudes] = np.abs(values[stations.magnitudes])
        row = self._blank.copy()
        row[self._places] = values
        second, tick = divmod(first + played, self.rate)
        for layout, part in zip(self._layouts, np.split(row, self._cuts)):
            if random.random() >= self.programme.drop:
                fraction = round(tick * TIME_BASE / self.rate)
                yield Frame(Kind.DATA, layout.configuration.idcode, second, fraction, layout.encode(part))

    def save(self, path: Path) -> None:
        """As raw frames, without waiting for their times."""
        assert self.programme.frames
        second = int(time.time())
        with replacing(path) as draft, draft.open("wb") as file:
            for each in self.configurations:
                file.write(bytes(Frame(Kind.CFG2, each.idcode, second, 0, write_configuration(Kind.CFG2, each))))
            for played in range(self.programme.frames):
                file.writelines(map(bytes, self.frames(second * self.rate, played)))

    def play(self, server: Server, stop: Event, say: Callable[[str], None]) -> None:
        """Begins when the first client asks for data. Each frame is sent at its time stamp, by this machine's clock."""
        while not (server.is_heard or stop.is_set()):
            server.attend(_IDLE)
        first, opened = int((time.time() + _IDLE) * self.rate) + 1, False  # time for the client's other connections
        for played in range(self.programme.frames) if self.programme.frames else count():
            due = (first + played) / self.rate
            if time.time() - due > _MOST_BEHIND and not self.programme.frames:
                continue
            frames = list(self.frames(first, played))
            server.attend(0)
            while (left := due - time.time()) > 0 and not stop.is_set():
                server.attend(min(left, _IDLE))
            if stop.is_set():
                return
            for frame in frames:
                server.publish(frame)
            if self.opening is not None and played >= self.opening and not opened:
                opened = True
                say(f"{self.programme.opens} is open from {utc_text(round(due * SECOND))}")
