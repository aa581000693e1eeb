"""Gives the values of a stream's channels to the readings that have their names as tags."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np

from ecsim.formats.c37118.alignment import Moment
from ecsim.formats.c37118.configuration import NEGATIVE
from ecsim.formats.c37118.data import FrameLayout, Sample
from ecsim.formats.c37118.phases import PhaseSets
from ecsim.formats.c37118.quality import Loss
from ecsim.formats.tables.channel_validation import ChannelValidator
from ecsim.formats.tables.names import respelt
from ecsim.formats.tables.tag_map import refuse_pending
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.syntax.units import BadValue

_UNITS = {"mag": {"vm": "Vln", "im": "A"}, "ang": {"va": "deg", "ia": "deg"}}  # of what each part of a phasor can be
_SIGMAS = 3  # deviations of an angle, which the stated error of its clock may come to
_FROM_PHASORS = ("va", "ia", "vr", "vi", "ir", "ii")


@dataclass(frozen=True, eq=False)
class _Wiring:
    """A layout's `columns` are the validator's `channels`, and fill `slots`. `reversed` are columns of magnitudes."""

    columns: Ints
    channels: Ints
    slots: Ints
    reversed: Ints
    sets: PhaseSets | None


class Channels:
    """`streamed` marks the slots (see `TagMap`) that any stream has had a channel for. `unused` are the phasors that
    have no tag. `doubts` has, by cause, the stations or phasors that the last time stamp could not use in full."""

    def __init__(self, circuit: Circuit, balanced: bool) -> None:
        self.validator, self._readings, self._balanced = ChannelValidator(circuit), circuit.readings, balanced
        self.streamed: Mask = np.zeros(self.validator.tag_map.size, bool)
        self._wirings: WeakKeyDictionary[FrameLayout, _Wiring] = WeakKeyDictionary()
        self._channels: dict[str, int] = {}
        self.unused: dict[str, None] = {}
        self.doubts: dict[str, list[str]] = {}
        self._remarks: dict[str, dict[str, None]] = defaultdict(dict)
        # Until its configuration has come, a PMU is known only by its tags.
        tags = [tag.rsplit(".", 2) for tag in self._readings.tags]
        self._phasors = np.flatnonzero([len(parts) == 3 and parts[2].lower() in _UNITS for parts in tags])
        self.pmus, self._pmu_of = np.unique([tags[k][0] for k in self._phasors], return_inverse=True)

    def values(self, moment: Moment) -> Floats:
        """By slot, per unit, and NaN where this time stamp has none."""
        found, givers = np.full(len(self.streamed), np.nan), np.zeros(len(self.streamed), np.int8)
        self.doubts = {}
        for sample in moment.samples.values():
            wiring = self._wirings.get(sample.layout) or self._wire(sample.layout)
            raw = self._sequence(sample.layout, wiring.sets, sample.values) if wiring.sets else sample.values
            if len(wiring.reversed):
                raw = raw.copy()
                raw[wiring.reversed] *= -1
                raw[wiring.reversed + 1] = raw[wiring.reversed + 1] % 360 - 180
            raw = raw[wiring.columns]
            if sample.qualities:
                raw = self._without_poor_angles(sample, wiring, raw)
            found[wiring.slots] = self.validator.admit(wiring.channels, raw, False, ~np.isnan(raw))[0]
            givers[wiring.slots] += 1
        if givers.max() > 1:
            names = name_some((self.validator.names[k] for k in np.flatnonzero(givers[self.validator.slots] > 1)), 4)
            raise InputError.of(f"two streams both have {names}", hint="each PMU needs a station name of its own")
        return found

    def missing(self, values: Floats) -> list[str]:
        """The PMUs that have tags, and no phasor among these values."""
        given = np.bincount(self._pmu_of, ~np.isnan(values[self._phasors]), len(self.pmus))
        return self.pmus[given == 0].tolist()

    def _remark(self, remark: str, layout: FrameLayout, columns: Iterable[int]) -> list[str]:
        """Notes these channels, or phasors by their magnitudes, for the summary. Returns their names."""
        names = [layout.names[k].removesuffix(".mag") for k in columns]
        self._remarks[remark] |= dict.fromkeys(names)
        return names

    def _sequence(self, layout: FrameLayout, sets: PhaseSets, values: Floats) -> Floats:
        values, firsts = sets.balanced(values), sets.columns[:, 0]
        self._remark("Taken as the positive sequence of its three phases", layout, firsts[sets.whole])
        self._remark("Its phases turn A, C, B", layout, firsts[sets.whole & sets.backwards])
        if sets.broken.any():
            remark = "At times a phase of its three was lost or far from the others, and the tagged one was taken alone"
            self.doubts.setdefault("uneven phases", []).extend(self._remark(remark, layout, firsts[sets.broken]))
        return values

    def _without_poor_angles(self, sample: Sample, wiring: _Wiring, raw: Floats) -> Floats:
        """An error of time that the standard allows can still be too much for an angle's stated deviation."""
        layout, degrees = sample.layout, np.zeros(len(sample.layout.stations))
        owners = layout.station[wiring.columns]
        for k, quality in sample.qualities.items():
            degrees[k] = 360 * layout.configuration.stations[k].hz * quality.time_error
            for flag in (flag for flag, loss in quality.flags if loss is Loss.ANGLES and k in owners):
                self.doubts.setdefault(f"angles left out for {flag}", []).append(layout.stations[k])
        sd = np.append(self._readings.sd, np.nan)[np.minimum(wiring.slots, len(self._readings))]
        poor = np.isin(wiring.columns, layout.magnitudes + 1) & (degrees[owners] > _SIGMAS * sd) & ~np.isnan(raw)
        if poor.any():
            remark = f"At times left out, since its clock's stated error was over {_SIGMAS} of its deviations"
            self.doubts.setdefault("left out for its time error", []).extend(
                self._remark(remark, layout, wiring.columns[poor])
            )
        return np.where(poor, np.nan, raw)

    def _remark_on(self, layout: FrameLayout, columns: Ints, sets: PhaseSets | None) -> None:
        """On what the configuration says of these columns."""
        tagged = list(compress(zip(layout.magnitudes.tolist(), layout.phasors), np.isin(layout.magnitudes, columns)))
        self._remark(
            "Left out, since its station calls it no valid input",
            layout,
            np.intersect1d(layout.unused, columns).astype(int),
        )
        self._remark(
            "Its station has modified it, as by interpolation or a turn",
            layout,
            (k for k, own in tagged if own.modified),
        )
        self._remark(
            "Its station calls it a negative sequence", layout, (k for k, own in tagged if own.component == NEGATIVE)
        )
        self._remark("Its station calls it phase B or C, so it is turned to phase A", layout, sets.lone if sets else ())

    def _wire(self, layout: FrameLayout) -> _Wiring:
        validator, parts = self.validator, dict.fromkeys(layout.magnitudes.tolist(), "mag")
        parts |= dict.fromkeys((layout.magnitudes + 1).tolist(), "ang")
        columns = np.flatnonzero([validator.tag_map.knows(name) for name in layout.names])
        for name, column in ((layout.names[column], column) for column in columns.tolist()):
            if name.lower() not in self._channels:
                try:
                    self._channels[name.lower()] = validator.channel(name, self._unit(name, parts.get(column)), _fault)
                    refuse_pending(validator.targets[-1])
                except BadValue as fault:
                    raise InputError.of(f"{name}: {fault.message}", hint=fault.hint) from None
        self.unused |= dict.fromkeys(layout.names[k] for k in np.setdiff1d(layout.magnitudes, columns).tolist())
        channels = np.array([self._channels[layout.names[column].lower()] for column in columns.tolist()], int)
        slots, is_magnitude = validator.slots[channels], np.isin(columns, layout.magnitudes)
        self.streamed[slots] = True
        sets = PhaseSets(layout, columns) if self._balanced else None
        self._remark_on(layout, columns, sets)
        turned = columns[is_magnitude][self._readings.scales[slots[is_magnitude]] < 0]
        wiring = self._wirings[layout] = _Wiring(columns, channels, slots, turned, sets)
        return wiring

    def _unit(self, name: str, part: str | None) -> str:
        """A phasor's unit is the standard's, unless its row has a scale or is per unit."""
        target = self.validator.tag_map.find(name)
        assert target
        is_reading = target.slot < len(self._readings)
        quantity = self._readings.quantities[target.slot] if is_reading else "state or pos"
        if not part:
            if quantity in _FROM_PHASORS:
                raise BadValue(f"a stream cannot give {quantity} in this channel", "tag a phasor's .mag and .ang")
            return ""
        if quantity not in _UNITS[part]:
            raise BadValue(f"its row has the type {quantity}, but this channel is {' or '.join(_UNITS[part])}")
        if part == "ang" and target.scale < 0:
            raise BadValue("an angle cannot have a negative scale", "to reverse a current, give its .mag the scale -1")
        return _UNITS[part][quantity] if target.unit and abs(target.scale) == 1 else ""

    @property
    def notes(self) -> list[str]:
        notes, tags = self.validator.notes, self._readings.tags
        notes += [f"{remark}: {name_some(names)}." for remark, names in self._remarks.items() if names]
        if absent := [tags[k] for k in self._phasors[~self.streamed[self._phasors]].tolist()]:
            notes.append(f"No stream had a channel for these tags: {name_some(absent)}. {self.hint}".strip())
        if self.unused:
            notes.append(f"Channels that no tag names: {name_some(self.unused)}.")
        return notes

    @property
    def hint(self) -> str:
        """On the first tag that no stream has had, if a channel's name is close to it."""
        absent = self._phasors[~self.streamed[self._phasors]]
        close = respelt(tag := self._readings.tags[absent[0]], self.unused) if len(absent) else ""
        return close and f"For {tag}, {close}"


def _fault(message: str, _: str, severity: str = "error") -> Diagnostic:
    hint = "a phasor comes in volts to neutral or in amperes; give its row the unit Vln or A, or a scale"
    return Diagnostic(message, None, hint, severity)
