"""Outputs appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit


def inputs_of(circuit: Circuit) -> list[Path]:
    return [source.path for source in circuit.sources if source.path]


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    at = Position(str(path))
    if os.path.exists(path):
        if not path.is_file():
            raise InputError.of("an output must be an ordinary file", at)
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise InputError.of("this output would overwrite an input", at, "choose another name")
    elif not os.path.isdir(path.parent):
        raise InputError.of(f"the folder '{path.parent}' does not exist", at)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal to write `path` into an error of ours."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError.of(f"cannot write the file: {error.strerror or error}", Position(str(path))) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place when the block ends well."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{os.urandom(6).hex()}.tmp")
    try:
        with writing(path):
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


class RowFile:
    """A file that is whole after every `append` of rows. It is replaced only when there is a first row for it."""

    def __init__(self, path: Path, heading: str = "") -> None:
        self.path, self.heading, self.is_begun = path, heading, False
        self._file: FileIO | None = None

    def append(self, rows: str) -> None:
        data = memoryview((rows if self.is_begun else self.heading + rows).encode())
        with writing(self.path):
            file = self._file = self._file or FileIO(self.path, "a" if self.is_begun else "w")
            end = file.seek(0, os.SEEK_END)
            try:
                while data:
                    data = data[file.write(data) :]
            except BaseException:
                with suppress(OSError):  # a full disk must not leave half a row
                    file.truncate(end)
                raise
        self.is_begun = True

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
