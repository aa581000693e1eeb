"""`ecsim record`: a stream's values as they are, a row to a data frame."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ecsim.files import RowFile, check_output, replacing
from ecsim.formats.c37118.data import FrameLayout, Sample
from ecsim.formats.c37118.sources import Sources, is_stream
from ecsim.formats.tables.times import utc_text
from ecsim.interruption import interruption
from ecsim.models.arrays import Ints
from ecsim.models.errors import InputError, Position
from ecsim.reports.data import csv_line
from ecsim.studies.live.watch import Listener, Watch


class _Sheet:
    """A channel that appears later gets a column at the end, which is empty in the rows before."""

    def __init__(self, path: Path) -> None:
        self.file = RowFile(path, "")
        self._columns: dict[str, int] = {}
        self._places: WeakKeyDictionary[FrameLayout, Ints] = WeakKeyDictionary()

    def append(self, sample: Sample) -> None:
        if sample.layout not in self._places:
            self._widen([name for name in sample.layout.names if name not in self._columns])
            self._places[sample.layout] = np.array([self._columns[name] for name in sample.layout.names])
        row = np.full(len(self._columns), np.nan)
        row[self._places[sample.layout]] = sample.values
        # Nine digits give back every 32-bit number.
        numbers = (",%.9g" * len(row) % tuple(row.tolist())).replace("nan", "")
        self.file.append(f"{utc_text(sample.time)}{numbers}\n")

    def _widen(self, names: list[str]) -> None:
        self._columns.update(zip(names, range(len(self._columns), len(self._columns) + len(names))))
        self.file.heading = csv_line(["time", *self._columns])
        if names and self.file.is_begun:
            self.file.close()
            with replacing(self.file.path) as draft, self.file.path.open("rb") as old, draft.open("wb") as new:
                old.readline()
                new.write(self.file.heading.encode())
                new.writelines(line[:-1] + b"," * len(names) + b"\n" for line in old)


def record(source: Any, output: Path, frames: int | None, listener: Listener) -> tuple[Watch, bool]:
    """Returns how it went, and whether it was interrupted."""
    if not is_stream(source):
        hint = "give c37118://HOST:PORT/IDCODE, c37118+udp://HOST:PORT/IDCODE, a .pcap or a .c37 file"
        raise InputError.of(f"'{source}' is not a PMU stream", hint=hint)
    if output.suffix.lower() != ".csv":
        raise InputError.of("a recording goes to a .csv file", Position(str(output)))
    sources, sheet = Sources([source], listener.say), _Sheet(output)
    check_output(output, sources.files)
    watch = Watch(sources.tally, live=not sources.files)
    with interruption() as stop, closing(sheet.file), closing(sources.samples()) as samples:
        for sample in samples:
            if sample:
                sheet.append(sample)
                watch.count()
            listener.show(watch)
            if stop.is_set() or watch.rows == frames:
                break
    return watch, stop.is_set()
