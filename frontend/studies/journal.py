"""`OUT.resume`: the records of an unfinished series, from which the same command goes on.

After a line of JSON that identifies the run, each frame is its length, its checksum, its number of records, a line of
JSON, and the bytes of their stacked arrays. Nothing in it is ever executed.
"""

from __future__ import annotations

import hashlib
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.engine.diagnosis.model_errors import changes, meter_changes, sizes
from ecsim.engine.notes import Note
from ecsim.engine.tolerance import Tolerance
from ecsim.files import check_output, writing
from ecsim.models.errors import InputError, Position
from ecsim.netlist.switching import Topology
from ecsim.results.record import Record
from ecsim.studies.stacking import Stack, stacked, unstacked
from ecsim.version import VERSION

_FORM = 3  # of the records
_FRAME = struct.Struct("<QII")
_PLAIN_DATA: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Note,
        Topology,
        Tolerance,
        *(each for home in (changes, meter_changes, sizes) for each in vars(home).values()),
    )
    if isinstance(kind, type) and is_dataclass(kind)
}


def fingerprint(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode("utf-8", "replace")).hexdigest()


class Journal:
    """A sink that keeps every record. `partial` is where the rows so far are for the user to see."""

    def __init__(self, output: Path, inputs: list[Path]) -> None:
        self.partial = Path(f"{output}.partial")
        self._path = Path(f"{output}.resume")
        self._kept = 0
        self._added = 0
        self._file: FileIO | None = None
        for path in (self.partial, self._path):
            check_output(path, inputs)

    def open(self, inputs: str, resume: bool, batch_size: int) -> int:
        """How many records are kept from an earlier run on these `inputs`. A batch that was cut short is not, since
        only from its start is it solved to the same bits."""
        heading = json.dumps({"ecsim": VERSION, "records": _FORM, "inputs": inputs}).encode() + b"\n"
        with writing(self._path):
            if resume and self.partial.exists():
                self._require(heading)
                end, found = len(heading), 0
                for count, _, position in self._frames():
                    found += count
                    if not found % batch_size:
                        self._kept, end = found, position
                with self._path.open("r+b") as file:
                    file.truncate(end)
            else:
                self.partial.unlink(missing_ok=True)
                self._path.write_bytes(heading)
            self._file = FileIO(self._path, "a")
        return self._kept

    def _require(self, heading: bytes) -> None:
        message = f"this unfinished run cannot go on, since {self._path.name} is gone"
        if self._path.exists():
            with self._path.open("rb") as file:
                found = file.readline(len(heading) + 100)
            if found == heading:
                return
            message = "this unfinished run was begun by another release of ecsim, which alone can finish it"
            if found.startswith(json.dumps({"ecsim": VERSION, "records": _FORM}).encode()[:-1]):
                message = "this unfinished run had another netlist, series or options"
        raise InputError.of(message, Position(str(self.partial)), "move it away, or use --restart to discard it")

    def _frames(self) -> Iterator[tuple[int, bytes, int]]:
        """Each one's number of records, its bytes and where they end, up to the first that is cut short or damaged."""
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            file.readline()
            while len(head := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum, count = _FRAME.unpack(head)
                if not 0 < length <= size - file.tell() or zlib.crc32(data := file.read(length), count) != checksum:
                    return
                yield count, data, file.tell()

    def replay(self) -> Iterator[list[Record]]:
        """The records that were kept."""
        return (_decode(data) for _, data, _ in self._frames())

    def add(self, records: list[Record]) -> None:
        self._added += len(records)
        if self._added > self._kept:
            assert self._file
            parts, checksum = _encode(records), len(records)
            for part in parts:
                checksum = zlib.crc32(part, checksum)
            with writing(self._path):
                for rest in memoryview(_FRAME.pack(sum(map(len, parts)), checksum, len(records))), *parts:
                    while rest:
                        rest = rest[self._file.write(rest) :]

    def close(self) -> None:
        if self._file:
            self._file.close()

    def discard(self) -> None:
        self.partial.unlink(missing_ok=True)
        self._path.unlink(missing_ok=True)


def _encode(records: list[Record]) -> list[memoryview]:
    changes, stacks = stacked(records)
    shapes = [(field, key, places, rows.dtype.str, rows.shape[1]) for field, key, places, rows in stacks]
    described = _ENCODER.encode([changes, shapes]).encode() + b"\n"
    return [memoryview(described), *(stack.rows.ravel().view(np.uint8).data for stack in stacks)]


def _as_json(thing: Any) -> Any:
    if isinstance(thing, np.generic):
        return thing.item()
    return {"": type(thing).__name__} | {entry.name: getattr(thing, entry.name) for entry in fields(thing)}


_ENCODER = json.JSONEncoder(default=_as_json, check_circular=False)


def _decode(data: bytes) -> list[Record]:
    start = data.index(b"\n") + 1
    changes, shapes = json.loads(data[:start], object_hook=_from_json)
    stacks = []
    for field, key, places, kind, width in shapes:
        rows = np.frombuffer(data, kind, len(places) * width, start).reshape(len(places), width)
        stacks.append(Stack(field, key, places, rows))
        start += rows.nbytes
    return unstacked(Record, changes, stacks)


def _from_json(found: dict[str, Any]) -> Any:
    found = {key: _as_tuples(value) for key, value in found.items()}
    return _PLAIN_DATA[found.pop("")](**found) if "" in found else found


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
