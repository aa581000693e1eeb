"""`OUT.resume`: the records of an unfinished series, from which the same command goes on.

After a line of JSON that identifies the run, each record is its length, its checksum, a line of JSON, and the bytes of
its arrays. Nothing in it is ever executed.
"""

from __future__ import annotations

import hashlib
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from io import FileIO
from itertools import islice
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
from ecsim.version import VERSION

_FORM = 2  # of the records
_ARRAYS = ("columns", "state", "new", "values")
_FRAME = struct.Struct("<II")
_PLAIN_DATA: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Record,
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

    def open(self, inputs: str, resume: bool) -> int:
        """How many records are kept from an earlier run on these `inputs`."""
        heading = json.dumps({"ecsim": VERSION, "records": _FORM, "inputs": inputs}).encode() + b"\n"
        with writing(self._path):
            if resume and self.partial.exists():
                self._require(heading)
                end = len(heading)
                for _, position in self._frames():
                    self._kept += 1
                    end = position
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

    def _frames(self) -> Iterator[tuple[bytes, int]]:
        """Each record's bytes and where they end, up to the first that is cut short or damaged."""
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            file.readline()
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum = _FRAME.unpack(frame)
                if not 0 < length <= size - file.tell() or zlib.crc32(data := file.read(length)) != checksum:
                    return
                yield data, file.tell()

    def replay(self) -> Iterator[Record]:
        """The records that were kept."""
        return (_decode(data) for data, _ in islice(self._frames(), self._kept))

    def add(self, record: Record) -> None:
        self._added += 1
        if self._added > self._kept:
            assert self._file
            data = _encode(record)
            rest = memoryview(_FRAME.pack(len(data), zlib.crc32(data)) + data)
            with writing(self._path):
                while rest:
                    rest = rest[self._file.write(rest) :]

    def close(self) -> None:
        if self._file:
            self._file.close()

    def discard(self) -> None:
        self.partial.unlink(missing_ok=True)
        self._path.unlink(missing_ok=True)


def _encode(record: Record) -> bytes:
    own = {key: column for key in ("new", "values") if (column := getattr(record, key)) is not None}
    parts = [record.columns, record.state, own]
    shapes = [{key: (column.dtype.str, len(column)) for key, column in part.items()} for part in parts]
    rest = {key: value for key, value in vars(record).items() if key not in _ARRAYS}
    described = _ENCODER.encode([{"": "Record"} | rest, shapes])
    return b"".join([described.encode(), b"\n", *(column.tobytes() for part in parts for column in part.values())])


def _as_json(thing: Any) -> Any:
    if isinstance(thing, np.generic):
        return thing.item()
    return {"": type(thing).__name__} | {entry.name: getattr(thing, entry.name) for entry in fields(thing)}


_ENCODER = json.JSONEncoder(default=_as_json, check_circular=False)


def _decode(data: bytes) -> Record:
    line, _, arrays = data.partition(b"\n")
    record, shapes = json.loads(line, object_hook=_from_json)
    parts: list[dict[str, Any]] = [{} for _ in shapes]
    start = 0
    for part, of_part in zip(parts, shapes):
        for key, (kind, count) in of_part.items():
            part[key] = np.frombuffer(arrays, kind, count, start)
            start += part[key].nbytes
    return replace(record, columns=parts[0], state=parts[1], **parts[2])


def _from_json(found: dict[str, Any]) -> Any:
    if "" not in found:
        return found
    return _PLAIN_DATA[found.pop("")](**{key: _as_tuples(value) for key, value in found.items()})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
