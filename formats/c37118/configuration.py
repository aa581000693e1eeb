"""What a stream says of itself in CFG-2 or CFG-3: its stations, their channels, and the form of their numbers."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from enum import IntFlag
from typing import Any, NamedTuple

from ecsim.formats.c37118.frames import OVERHEAD, Kind
from ecsim.models.errors import EcsimError

NAME_BYTES = 16  # in CFG-2
MOST_CHANNELS = 100_000
STEP = 1e-5  # volts or amperes, of a CFG-2 scale
POSITIVE, NEGATIVE, PHASE_A = 1, 2, 4  # a CFG-3 phasor's component; B and C follow A


class BadFrame(EcsimError):
    """A frame whose checksum is right and whose content is not."""


class Form(IntFlag):
    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


class Phasor(NamedTuple):
    """An integer is multiplied by `scale` and turned back by `offset` radians. Only CFG-3 gives a `component`, and
    has flags for how the values were `modified`."""

    name: str
    is_current: bool
    scale: float = 1.0
    offset: float = 0.0
    component: int | None = None
    modified: int = 0


class Analog(NamedTuple):
    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Station:
    """`digitals` has sixteen labels for each word, from its lowest bit. `unused` are the places among them that
    the station's masks call no valid input."""

    name: str
    idcode: int
    form: Form
    hz: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()
    unused: frozenset[int] = frozenset()

    @property
    def data_size(self) -> int:
        counts = {Form.FLOAT_PHASORS: 2 * len(self.phasors), Form.FLOAT_FREQUENCY: 2}
        counts[Form.FLOAT_ANALOGS] = len(self.analogs)
        return 2 + len(self.digitals) // 8 + sum(n * (4 if flag in self.form else 2) for flag, n in counts.items())


@dataclass(frozen=True)
class Configuration:
    """A positive `rate` is frames a second, and a negative one seconds a frame."""

    idcode: int
    time_base: int
    rate: int
    stations: tuple[Station, ...]


class _Cursor:
    def __init__(self, body: bytes, third: bool) -> None:
        self.body, self.third, self.at = body, third, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        start, self.at = self.at, self.at + struct.calcsize(f">{layout}")
        if self.at > len(self.body):
            raise BadFrame("it ends before all that it announces")
        return struct.unpack_from(f">{layout}", self.body, start)

    def name(self) -> str:
        """Printable text, whatever the bytes are."""
        raw = self.take(f"{self.take('B')[0] if self.third else NAME_BYTES}s")[0].strip(b"\0").partition(b"\0")[0]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def read_configuration(kind: int, idcode: int, body: bytes) -> Configuration:
    """The body of a CFG-3 is its fragments joined, without their indices."""
    cursor = _Cursor(body, kind == Kind.CFG3)
    time_base, count = cursor.take("IH")
    stations = tuple(_read_station(cursor) for _ in range(count))
    (rate,) = cursor.take("h")
    if cursor.at < len(body):
        raise BadFrame("it is longer than all that it announces")
    if not (time_base := time_base & 0xFFFFFF) or not stations:
        raise BadFrame("its TIME_BASE is 0" if stations else "it has no PMU")
    if OVERHEAD + sum(station.data_size for station in stations) > 0xFFFF:
        raise BadFrame("its data would not fit in a frame")
    if sum(len(s.phasors) + len(s.analogs) + len(s.digitals) for s in stations) > MOST_CHANNELS:
        raise BadFrame(f"it has more than {MOST_CHANNELS:,} channels")
    return Configuration(idcode, time_base, rate, stations)


def _read_station(cursor: _Cursor) -> Station:
    name = cursor.name()
    idcode, form, *counts, words = cursor.take("H16x4H" if cursor.third else "5H")
    phasor_names, analog_names, labels = ([cursor.name() for _ in range(n)] for n in (*counts, 16 * words))
    phasors = tuple(_read_phasor(cursor, name) for name in phasor_names)
    # The standard leaves the meaning of a CFG-2 analog's factor to the user, so it is not applied.
    analogs = tuple(Analog(name, *cursor.take("ff" if cursor.third else "4x")) for name in analog_names)
    masks = [cursor.take("2xH")[0] for _ in range(words)]  # each word's normal state, and then its valid inputs
    unused = frozenset(k for k in range(16 * words) if not masks[k // 16] >> k % 16 & 1)
    (nominal,) = cursor.take(f"{21 * cursor.third}xH2x")  # after the position and the filter
    return Station(name, idcode, Form(form & 15), 50 if nominal & 1 else 60, phasors, analogs, tuple(labels), unused)


def _read_phasor(cursor: _Cursor, name: str) -> Phasor:
    if cursor.third:
        modified, kind, scale, offset = cursor.take("HBxff")
        return Phasor(name, bool(kind & 8), scale, offset, kind & 7, modified)
    (unit,) = cursor.take("I")
    return Phasor(name, bool(unit >> 24 & 1), (unit & 0xFFFFFF) * STEP)


def write_configuration(kind: int, configuration: Configuration) -> bytes:
    """The body of one frame."""
    third, stations = kind == Kind.CFG3, configuration.stations
    start = bytes(2 * third) + struct.pack(">IH", configuration.time_base, len(stations))
    return start + b"".join(write_station(s, third) for s in stations) + struct.pack(">h", configuration.rate)


def write_station(station: Station, third: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()
        return bytes([len(raw)]) + raw if third else raw.ljust(NAME_BYTES)

    phasors, analogs, words = station.phasors, station.analogs, len(station.digitals) // 16
    counts = station.idcode, station.form, len(phasors), len(analogs), words
    parts = [name(station.name), struct.pack(">H16x4H" if third else ">5H", *counts)]
    parts += map(name, [*(p.name for p in phasors), *(a.name for a in analogs), *station.digitals])
    if third:
        parts += [struct.pack(">2xBxff", 8 * p.is_current | (p.component or 0), p.scale, p.offset) for p in phasors]
        parts += [struct.pack(">ff", a.scale, a.offset) for a in analogs]
    else:
        parts += [struct.pack(">I", p.is_current << 24 | round(p.scale / STEP)) for p in phasors]
        parts += [struct.pack(">I", 1)] * len(analogs)
    unknown_place = struct.pack(">fffc8x", *[float("inf")] * 3, b"M")
    return b"".join([*parts, b"\0\0\xff\xff" * words, unknown_place * third, struct.pack(">HH", station.hz == 50, 0)])
