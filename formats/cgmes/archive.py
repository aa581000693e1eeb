"""The XML documents of a model, from a folder or a zip that may hold more zips. Nothing is unpacked to disk."""

from __future__ import annotations

import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ecsim.models.errors import InputError, Position
from ecsim.netlist import limits
from ecsim.netlist.syntax.source import check_readable, printable

ZIP_DEPTH = 4  # models come as a zip of zips; anything deeper is a mistake or a bomb
MEMBERS = 10_000
_XML = (".xml", ".rdf")
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError, RuntimeError)


@dataclass(frozen=True)
class Document:
    name: str
    data: bytes = field(repr=False)


class _Budget:
    """What is left of the limits, which hold for the whole model."""

    def __init__(self, path: Path) -> None:
        self.at, self.size, self.members = Position(str(path)), limits.FILE_BYTES, MEMBERS

    def spend(self, size: int) -> None:
        self.size, self.members = self.size - size, self.members - 1
        if self.size < 0:
            raise InputError.of(f"the model unpacks to more than the limit of {limits.FILE_BYTES // 2**20} MB", self.at)
        if self.members < 0:
            raise InputError.of(f"the model has more than the limit of {MEMBERS} files", self.at)


def read_documents(path: Path) -> list[Document]:
    budget, documents = _Budget(path), list[Document]()
    for file in _files_in(path) if path.is_dir() else [path]:
        check_readable(file)
        budget.spend(file.stat().st_size)
        documents += _unpacked(Document(str(file), file.read_bytes()), budget, ZIP_DEPTH)
    # A folder often holds a zip beside its unpacked copy, and each part of a merged model the same boundary files.
    return list({document.data: document for document in documents}.values())


def _wanted(name: str) -> bool:
    """macOS adds a hidden `._NAME` beside each file that it packs."""
    path = PurePosixPath(name.replace("\\", "/"))
    return path.suffix.lower() in (*_XML, ".zip") and not path.name.startswith(".")


def _files_in(folder: Path) -> list[Path]:
    try:
        return sorted(file for file in folder.rglob("*") if _wanted(file.name) and file.is_file())
    except OSError as error:
        raise InputError.of(f"cannot read the folder: {error.strerror}", Position(str(folder))) from None


def _unpacked(document: Document, budget: _Budget, depth: int) -> Iterator[Document]:
    if not (document.data.startswith(b"PK") or document.name.lower().endswith(".zip")):
        yield document
        return
    at = Position(document.name)
    if not depth:
        raise InputError.of(f"zips are nested more than {ZIP_DEPTH} deep", at)
    try:
        with zipfile.ZipFile(io.BytesIO(document.data)) as archive:
            for member in archive.infolist():
                # Opening checks the directory against the member's own header, so a damaged name hides no file.
                with archive.open(member) as stream:
                    if not _wanted(member.filename):
                        budget.spend(0)
                        continue
                    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        # zipfile inflates the other methods a whole block at a time, whatever size was asked for.
                        raise InputError.of("this zip is not packed with deflate", at, "unpack it, and give the folder")
                    budget.spend(member.file_size)
                    data = stream.read(member.file_size)  # a false size fails the checksum
                yield from _unpacked(Document(f"{document.name}/{printable(member.filename)}", data), budget, depth - 1)
    except _DAMAGED as error:
        raise InputError.of(f"this zip cannot be unpacked: {printable(str(error))}", at) from None


def packed(documents: list[Document], suffix: str) -> io.BytesIO:
    """One flat zip, so that the library sees exactly the documents that were checked."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, document in enumerate(documents):
            archive.writestr(f"model_{number}{suffix}", document.data)
    return io.BytesIO(buffer.getvalue())
