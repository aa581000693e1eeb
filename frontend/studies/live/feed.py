"""The values at each time stamp: the streams' values, joined by slower ones from files and from the circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.estimation.pairing import ABSOLUTE_KEYS
from ecsim.formats.c37118.alignment import Moment
from ecsim.formats.c37118.channels import Channels
from ecsim.formats.tables.recording import Recording
from ecsim.formats.tables.times import Form
from ecsim.models.arrays import Floats
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options

_FOREVER = 1e11  # seconds


class Feed:
    """A snapshot has a value for every slot (see `TagMap`). `constant` holds those that come from the circuit.

    A phasor that is not streamed is left out, since its angle is of another time and would contradict the others.
    """

    def __init__(self, circuit: Circuit, files: Sequence[Any], options: Options) -> None:
        self.channels, self._readings = Channels(circuit, balanced=circuit.phases == 1), circuit.readings
        readings, size = circuit.readings, self.channels.validator.tag_map.size
        self.constant, self._settings = np.full(size, np.nan), np.full(size - len(readings), np.nan)
        if options.unlisted == "keep":
            self.constant[: len(readings)] = readings.values
        self._of_phasors = np.flatnonzero(np.isin(readings.order, readings.order[readings.of(*ABSOLUTE_KEYS)]))
        self._stale = self._of_phasors[~np.isnan(self.constant[self._of_phasors])]
        self.constant[self._of_phasors] = np.nan
        self.recording = self._open(circuit, files, options) if files else None
        self._streamed = self._replaced = 0

    def _open(self, circuit: Circuit, files: Sequence[Any], options: Options) -> Recording:
        recording = Recording(circuit, files, replace(options, every=None, max_age=options.max_age or _FOREVER))
        assert recording.events is not None
        if (form := recording.events.timeline.form) is Form.CLOCK:
            raise InputError.of("a file that joins a stream needs dates in its times")
        if form is not Form.ZONED:
            taken = "UTC, since they have no offset" if form is Form.DATE else "Unix time"
            recording.validator.remarks.append(f"The file's times are taken as {taken}.")
        self._stale = np.union1d(self._stale, np.intersect1d(recording.slots, self._of_phasors))
        self.constant[recording.slots] = np.nan
        self._joined = np.zeros(len(recording.slots), bool)
        return recording

    def values(self, moment: Moment) -> tuple[Floats, list[str]]:
        """The values, and the PMUs that are missing from them. A state or a position stays as it last was."""
        live, streamed = self.channels.values(moment), self.channels.streamed
        if self._streamed != (count := int(np.count_nonzero(streamed))):
            self._streamed = count
            self._give_way()
        values = self.constant.copy()
        if self.recording and self.recording.events is not None:
            values[self.recording.slots] = slow = self.recording.events.at(moment.time)
            self._joined |= ~np.isnan(slow)
            values[self._of_phasors] = np.nan
        values[streamed] = live[streamed]
        settings = values[len(self._readings) :]
        settings[:] = self._settings = np.where(np.isnan(settings), self._settings, settings)
        return values, self.channels.missing(values)

    def _give_way(self) -> None:
        """A constant is dropped where a stream has the same reading from the same kind of meter."""
        readings, streamed = self._readings, self.channels.streamed[: len(self._readings)]
        quantity = np.where(readings.of("pf", "phi"), -1, readings.quantity)
        legs = np.unique(readings.legs, return_inverse=True)[1]
        places = np.column_stack([legs, readings.table, quantity, readings.bus, readings.branch])
        place = np.unique(places, axis=0, return_inverse=True)[1].ravel()  # a column in NumPy 2.0.0
        constant, again = self.constant[: len(readings)], np.isin(place, place[streamed])
        self._replaced += int(np.sum(again & ~streamed & ~np.isnan(constant)))
        constant[again] = np.nan

    @property
    def warnings(self) -> list[Diagnostic]:
        return [*(self.recording.warnings if self.recording else ()), *self.channels.validator.warnings]

    @property
    def notes(self) -> list[str]:
        notes, readings = self.channels.notes, self._readings
        if stale := [readings.elements[k] for k in self._stale[~self.channels.streamed[self._stale]].tolist()]:
            notes.append(f"Left out, since their angles are not the stream's: {name_some(dict.fromkeys(stale), 3)}.")
        if self._replaced:
            notes.append(f"Constant readings that the stream's own replace: {self._replaced:,}.")
        if self.recording:
            notes += self.recording.validator.notes
            if not self._joined.any():
                notes.append("No value of the file was used: none is from before a time stamp and within max_age.")
        return notes
