"""Files as people save them: the one place where bytes become text."""

from __future__ import annotations

import codecs
import re
import unicodedata
from array import array
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = 2**20  # characters
_PASTED = {
    **dict.fromkeys("\u00a0\u1680\u202f\u205f\u3000\f\v" + "".join(map(chr, range(0x2000, 0x200B))), " "),
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"),
    **dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad\x1a", ""),
    **dict.fromkeys("\u2028\u2029\x85", "\n"),
    **dict.fromkeys("\u201c\u201d", '"'),
}
# A dash is a minus only before a number, and a joiner is part of the text in many scripts.
_PASTED_PATTERN = re.compile(f"[{''.join(_PASTED)}](?<![\u2010-\u2013](?![0-9.{{]))(?<![^\0-\x7f][\u200c\u200d])")
# Another code page, read as Windows-1252, gives runs of accented letters, or rare signs inside words.
_RARE = "[\ufffd\u201a\u0192\u2020\u2021\u02c6\u2039\u203a\u02dc\xa2-\xa6\xa8\xac\xaf\xb6\xb8\xb9\xbc-\xbe\xf7]"
_GARBLED = re.compile(rf"[^\0-\xa0]{{3}}|{_RARE}[^\W\d]|[^\W\d]{_RARE}")
STRAY_BYTES = "ecsim-cp1252"  # the `errors` of a decoder that takes what does not fit as Windows-1252


def _windows_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _windows_bytes)


@dataclass(frozen=True, eq=False)
class Source:
    """The text of one file. `trail` lists the includes that led to it, innermost first. `guessed` says that its
    encoding is not known."""

    name: str
    text: str
    path: Path | None = None
    trail: tuple[str, ...] = ()
    guessed: bool = False

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        if not (self.guessed and (garbled := _GARBLED.search(self.text))):
            return ()
        message, at = "the file was read as Windows-1252, but this looks like another encoding", garbled.start()
        return (Diagnostic(message, self.position_at(at), "save it as UTF-8", "warning"),)

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def _starts(self) -> array[int]:
        return line_starts(self.text)

    def line(self, number: int) -> str:
        """Counted from 1, and empty if there is no such line. `lines` takes twice the memory of the text."""
        starts = self._starts
        return self.text[starts[number - 1] : starts[number] - 1] if 0 < number < len(starts) else ""

    def position(self, line: int, column: int = 1) -> Position:
        return Position(self.name, line, column, printable(self.line(line)[: column + 400]))

    def position_at(self, offset: int) -> Position:
        return self.position(self.text.count("\n", 0, offset) + 1, offset - self.text.rfind("\n", 0, offset))


def line_starts(text: str) -> array[int]:
    """Where each line starts, and where one more would."""
    pieces = range(0, len(text), _PIECE)
    codes = (text[k : k + _PIECE].encode("latin-1", "replace") for k in pieces)
    ends = (k + np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n")) for k, piece in zip(pieces, codes))
    return array("q", (1 + np.concatenate([[-1], *ends, [len(text)]])).astype(np.int64).tobytes())


def detect_encoding(data: bytes) -> str:
    """A byte-order mark decides; then zero bytes mean UTF-16; then UTF-8 if it mostly fits, else Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) >= head[::2].count(0) else "utf-16-be"
    if data.isascii():
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data)  # `data` may end inside a character
    stray = text.count("\ufffd") - data.count("\ufffd".encode())
    return "cp1252" if stray and 2 * stray > len(text) - len(text.encode("ascii", "ignore")) else "utf-8"


def printable(text: str) -> str:
    """Blanks for the characters that would move a terminal's cursor or break a line. Joiners belong to words."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)


def tidy(text: str) -> str:
    """One kind of line end, and plain characters for those that a word processor or a PDF substitutes."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii() and not any(mark in text for mark in _PASTED if mark.isascii()):
        return text
    text = _PASTED_PATTERN.sub(lambda match: _PASTED[match.group()], text)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def check_readable(path: Path, most: int | None = limits.FILE_BYTES) -> None:
    at = Position(str(path))
    try:
        if not path.is_file():
            raise InputError.of("not an ordinary file" if path.exists() else "no such file", at)
        if most and path.stat().st_size > most:
            raise InputError.of(f"the file is larger than the limit of {most // 2**20} MB", at)
        path.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError.of(f"cannot read the file: {getattr(error, 'strerror', error)}", at) from None


def read_source(path: Path, trail: tuple[str, ...] = ()) -> Source:
    return decoded(read_bytes(path), path, trail)


def read_bytes(path: Path) -> bytes:
    check_readable(path)
    return path.read_bytes()


def decoded(data: bytes, path: Path, trail: tuple[str, ...] = ()) -> Source:
    encoding = detect_encoding(data)
    if encoding == "utf-8-sig":  # an editor may have added text in another encoding after the mark
        data = data.removeprefix(codecs.BOM_UTF8)
        encoding = detect_encoding(data)
    text = data.decode(encoding, STRAY_BYTES if encoding == "utf-8" else "replace")
    if "\0" in text:  # as padding, which some programs leave at the ends of lines
        text = re.sub(r"(?<!\0)\0++(?=[ \t]*+(?:[\r\n]|\Z))", "", text)
    guessed = encoding == "cp1252" or (encoding == "utf-8" and len(text.encode()) > len(data))
    source = Source(str(path), tidy(text), path, trail, guessed)
    if "\0" in text:
        raise InputError.of("this is not a text file: it holds a NUL byte", source.position_at(source.text.index("\0")))
    return source
