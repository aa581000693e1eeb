"""Data frames as rows of named columns. A whole frame is converted at once, by indices that its configuration gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecsim.formats.c37118.configuration import BadFrame, Configuration, Form, Phasor, Station
from ecsim.formats.c37118.frames import Frame
from ecsim.formats.c37118.quality import CHANGING, Loss, Quality, read_quality
from ecsim.formats.tables.times import SECOND
from ecsim.models.arrays import Floats, Ints, Mask

_ABSENT = -0x8000
_RADIAN = 1e-4  # of an integer angle


class Sample(NamedTuple):
    """A data frame. Its `time` is in microseconds of Unix time, and its `values` follow `layout.names`.
    `qualities` has those of the stations that say anything of theirs, by their places."""

    layout: FrameLayout
    time: int
    values: Floats
    stat: Ints
    qualities: dict[int, Quality]

    @property
    def tick(self) -> int:
        """The nearest time at which a frame of this stream is due."""
        second, rest = divmod(self.time, SECOND)
        rate = self.layout.per_second
        return second * SECOND + round(round(rest * rate / SECOND) * SECOND / rate)


class _Field(NamedTuple):
    """The value is the number at `word` times `scale`, plus `offset`. `code` is f, i, u, or the place of a bit."""

    name: str
    station: int
    word: int
    code: str | int
    scale: float = 1.0
    offset: float = 0.0


class FrameLayout:
    """`magnitudes` are the columns of the `phasors`; each one's angle is in the next column. `unused` are those of
    the bits that are no valid input.

    A station that has the name of another gets its IDCODE added. `claimed` holds the names that are in use.
    """

    def __init__(self, configuration: Configuration, claimed: dict[str, int] | None = None) -> None:
        self.configuration, self.phasors = configuration, list[Phasor]()
        self.per_second = max(configuration.rate, 1) if configuration.rate else SECOND
        self.period = -configuration.rate if configuration.rate < 0 else 1 / self.per_second
        self.stations = _station_names(configuration.stations, {} if claimed is None else claimed)
        self._fields: list[_Field] = []
        self.unused: list[int] = []
        self._words, stats, magnitudes = 0, list[int](), list[int]()
        for number, station in enumerate(configuration.stations):
            stats.append(self._words)
            magnitudes += range(len(self._fields), len(self._fields) + 2 * len(station.phasors), 2)
            self._lay_out(number, station)
        names, owners, words, codes, scales, offsets = zip(*self._fields)
        self.names, self.station = list(names), np.array(owners)
        self.magnitudes: Ints = np.array(magnitudes, np.intp)
        self._stats = np.array(stats)
        self._word, self._scale, self._offset = np.array(words), np.array(scales), np.array(offsets)
        self._floats, self._signed = (np.flatnonzero([code == wanted for code in codes]) for wanted in "fi")
        self._bits = np.flatnonzero([isinstance(code, int) for code in codes])
        self._shifts = np.array([codes[k] for k in self._bits], int)
        self._halves = self._word[self._floats, None] + [0, 1]
        forms = np.array([station.form for station in configuration.stations])[self.station[self.magnitudes]]
        self._rectangular = self.magnitudes[forms & Form.POLAR == 0]
        self._turn = np.where(forms & Form.FLOAT_PHASORS, 0.0, [phasor.offset for phasor in self.phasors])
        self._is_reading = ~np.isin(self._word, self._stats)
        self.key = configuration.idcode, *self.stations

    def _lay_out(self, number: int, station: Station) -> None:
        taken = {"freq", "rocof", "stat"}

        def add(name: str, code: str, scale: float = 1.0, offset: float = 0.0) -> None:
            scaling = () if code == "f" else (scale, offset)
            self._fields.append(_Field(f"{self.stations[number]}.{name}", number, self._words, code, *scaling))
            self._words += 2 if code == "f" else 1

        def code_of(flag: Form) -> str:
            return "f" if flag in station.form else "i"

        stat = _Field(f"{self.stations[number]}.stat", number, self._words, "u")
        self._words += 1
        code, polar = code_of(Form.FLOAT_PHASORS), Form.POLAR in station.form
        for k, phasor in enumerate(station.phasors, 1):
            name = _unused(phasor.name or f"phasor{k}", taken)
            taken |= {f"{name}.mag".lower(), f"{name}.ang".lower()}
            add(f"{name}.mag", "u" if polar and code == "i" else code, phasor.scale)
            add(f"{name}.ang", code, _RADIAN if polar else phasor.scale)
        self.phasors += station.phasors
        add("freq", code_of(Form.FLOAT_FREQUENCY), 1e-3, station.hz)
        add("rocof", code_of(Form.FLOAT_FREQUENCY), 1e-2)
        for k, analog in enumerate(station.analogs, 1):
            add(_unused(analog.name or f"analog{k}", taken), code_of(Form.FLOAT_ANALOGS), analog.scale, analog.offset)
        for k in range(len(station.digitals) // 16):
            add(_unused(f"digital{k + 1}", taken), "u")
            for bit, label in enumerate(station.digitals[16 * k : 16 * k + 16]):
                if label:
                    self.unused += [len(self._fields)] * (16 * k + bit in station.unused)
                    name = f"{self.stations[number]}.{_unused(label, taken)}"
                    self._fields.append(_Field(name, number, self._words - 1, bit))
        self._fields.append(stat)

    def decode(self, frame: Frame) -> Sample:
        """A value that is absent, or that its station disowns, is NaN."""
        fraction, base = frame.fracsec & 0xFFFFFF, self.configuration.time_base
        if len(frame.body) != 2 * self._words or fraction > base:
            raise BadFrame("a data frame does not fit its configuration")
        words = np.frombuffer(frame.body, ">u2")
        raw, stat = words[self._word].astype(int), words[self._stats].astype(int)
        raw[self._bits] = raw[self._bits] >> self._shifts & 1
        signed, values = raw[self._signed].astype(np.int16), raw.astype(float)
        values[self._signed] = np.where(signed == _ABSENT, np.nan, signed)
        re, mag = self._rectangular, self.magnitudes
        with np.errstate(all="ignore"):
            values[self._floats] = words[self._halves].view(">f4")[:, 0]
            values = values * self._scale + self._offset
            values[re], values[re + 1] = np.hypot(values[re], values[re + 1]), np.arctan2(values[re + 1], values[re])
            values[mag + 1] = np.degrees(values[mag + 1] - self._turn)
            absent = mag[~np.isfinite(values[mag] + values[mag + 1])]
        values[absent] = values[absent + 1] = values[np.isinf(values)] = values[self.unused] = np.nan
        clock = frame.fracsec >> 24
        qualities = {k: read_quality(word, clock) for k, word in enumerate(stat.tolist()) if word or clock}
        if any(quality.flags for quality in qualities.values()):
            values[self._disowned(qualities)] = np.nan
        return Sample(self, frame.soc * SECOND + round(fraction * SECOND / base), values, stat, qualities)

    def gives_notice(self, frame: Frame) -> bool:
        """Whether a data frame of this layout says that a new configuration is coming."""
        fits = len(frame.body) == 2 * self._words
        return fits and bool((np.frombuffer(frame.body, ">u2")[self._stats] & CHANGING).any())

    def _disowned(self, qualities: dict[int, Quality]) -> Mask:
        def losing(loss: Loss) -> Mask:
            return np.isin(self.station, [k for k, quality in qualities.items() if quality.costs(loss)])

        found = losing(Loss.ALL) & self._is_reading
        found[self.magnitudes + 1] |= losing(Loss.ANGLES)[self.magnitudes]
        return found

    def encode(self, values: Floats) -> bytes:
        """The body of a data frame. The digitals are taken from their words."""
        values, re, mag = values.copy(), self._rectangular, self.magnitudes
        phasors = np.exp(1j * (np.radians(values[mag + 1]) + self._turn))
        values[mag + 1] = np.angle(phasors)
        values[re], values[re + 1] = values[re] * np.cos(values[re + 1]), values[re] * np.sin(values[re + 1])
        raw = (values - self._offset) / self._scale
        counts = np.nan_to_num(raw).round().clip(_ABSENT + 1, 0xFFFF)
        counts[self._signed] = np.where(np.isnan(raw), _ABSENT, counts.clip(max=0x7FFF))[self._signed]
        words = np.zeros(self._words, ">u2")
        words[np.delete(self._word, self._bits)] = np.delete(counts, self._bits).astype(int) & 0xFFFF
        words[self._halves] = raw[self._floats, None].astype(">f4").view(">u2")
        return words.tobytes()


def _station_names(stations: tuple[Station, ...], claimed: dict[str, int]) -> list[str]:
    names, taken = [], set[str]()
    for station in stations:
        name = station.name or f"PMU{station.idcode}"
        own = claimed.setdefault(name.lower(), station.idcode) == station.idcode
        names.append(_unused(name if own else f"{name}#{station.idcode}", taken))
    return names


def _unused(name: str, taken: set[str]) -> str:
    """Tags go without regard to case."""
    found, count = name, 1
    while found.lower() in taken:
        count = count + 1 if count < 100 else count + len(taken)  # thousands alike must not take quadratic time
        found = f"{name}#{count}"
    taken.add(found.lower())
    return found
