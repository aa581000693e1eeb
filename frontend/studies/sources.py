"""Sources of snapshots: the rows of a recorded series, and draws of noise. Streams are in `live`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ecsim.engine.notes import Note
from ecsim.engine.simulation.noise import draw
from ecsim.formats.tables.recording import Recording
from ecsim.formats.tables.tag_map import CONTROLS, TagMap
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.switching import Topology
from ecsim.results.snapshot import Snapshot

_DETAILED = 64  # every so many snapshots with the same topology and the same readings


class SnapshotMaker:
    """Makes snapshots of successive rows, whose columns fill `slots` (see `TagMap`).

    `constant` holds the value of each reading that has no column. A value that repeats the one before it is taken to
    be held, and so is not new.
    """

    def __init__(self, circuit: Circuit, slots: Ints, keep_unlisted: bool = True) -> None:
        count = len(circuit.readings)
        self._circuit = circuit
        self._reading_columns = np.flatnonzero(slots < count)
        self._readings = slots[self._reading_columns]
        self._control_columns = np.flatnonzero(slots >= count)
        self._controls = slots[self._control_columns] - count
        self.constant = circuit.readings.values.copy() if keep_unlisted else np.full(count, np.nan)
        self.constant[self._readings] = np.nan
        self._latest = self.constant.copy()
        self._count = TagMap(circuit).size - count
        self._settings = self._missing = b""
        self._alike = 0
        self._topology = Topology()

    def snapshot(self, time: str, row: Floats, remarks: tuple[Note, ...] = ()) -> Snapshot:
        values = self.constant.copy()
        values[self._readings] = row[self._reading_columns]
        new = ~np.isnan(values) & (values != self._latest)
        np.copyto(self._latest, values, where=new)
        before, missing = self._topology, np.isnan(values).tobytes()
        topology = self._topology_of(row[self._control_columns])
        self._alike = self._alike + 1 if topology is before and missing == self._missing else 0
        self._missing = missing
        return Snapshot(time, values, new, topology, remarks, detailed=self._alike % _DETAILED == 0)

    def lacks_every_value(self, row: Floats) -> bool:
        columns = self._reading_columns
        return len(columns) > 0 and math.isnan(row[columns[0]]) and bool(np.isnan(row[columns]).all())

    def _topology_of(self, settings: Floats) -> Topology:
        if settings.tobytes() != self._settings:
            controls = np.full(self._count, np.nan)
            controls[self._controls] = settings
            self._settings = settings.tobytes()
            of_branches, powers = np.split(controls, [len(CONTROLS) * len(self._circuit.branches)])
            states, taps = of_branches.reshape(len(CONTROLS), len(self._circuit.branches))
            self._topology = Topology.of(self._circuit, states, taps, powers)
        return self._topology


def rows_of(recording: Recording, maker: SnapshotMaker) -> Iterator[Snapshot]:
    """A snapshot for each row of a series."""
    for block in recording.blocks():
        for time, row, fault in zip(*block):
            if fault:
                yield Snapshot(time, None, remarks=(Note("invalid", figures=(fault,)),))
            else:
                yield maker.snapshot(time, row, (Note("no_values"),) if maker.lacks_every_value(row) else ())


def draws(circuit: Circuit, true: Floats, options: Options) -> Iterator[Snapshot]:
    """The `true` readings with fresh noise, once for each run. A snapshot's time is its run's number."""
    for number in range(1, options.runs + 1):
        yield Snapshot(str(number), draw(circuit, true, options.noise, np.random.default_rng([options.seed, number])))
