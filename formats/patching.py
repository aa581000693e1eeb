"""Changes a few places in a text file, and keeps every other byte: its encoding, its line ends, its odd characters."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ecsim.netlist.syntax.source import detect_encoding, line_starts

Edit = tuple[int, int, str]  # from where to where in the text, within one line, and what is to stand there
_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")


def digits(value: float) -> str:
    return f"{value + 0.0:.12g}"


def patched(data: bytes, text: str, edits: Iterable[Edit]) -> bytes:
    """`text` is the file's `data` as `read_source` gives it."""
    edits, encoding = sorted(edits, key=lambda edit: edit[:2]), detect_encoding(data).removesuffix("-sig")
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    raw = data.decode(encoding, errors)
    if raw != text:
        raw, edits = _as_saved(raw, text, edits)
    pieces, done = [], 0
    for start, end, new in edits:
        pieces += [raw[done:start], new]
        done = end
    whole = "".join([*pieces, raw[done:]])
    try:
        return whole.encode(encoding, errors)
    except UnicodeEncodeError:  # a changed line had a byte that its encoding lacks
        return whole.encode(encoding, "replace")


def _as_saved(raw: str, text: str, edits: list[Edit]) -> tuple[str, list[Edit]]:
    """The text as saved, and the edits' places in it. An edited line that reading made shorter stays so."""
    parts, lines = _LINE_END.split(raw), text.split("\n")
    if len(parts) != 2 * len(lines) - 1:
        return text, edits
    starts = np.array(line_starts(text))
    rows = np.searchsorted(starts, [edit[0] for edit in edits], "right") - 1
    for row in np.unique(rows).tolist():
        if len(parts[2 * row]) != len(lines[row]):
            parts[2 * row] = lines[row]
    shifts = (np.cumsum([0, *map(len, parts)])[2 * rows] - starts[rows]).tolist()
    ending = parts[1] if len(parts) > 1 else "\n"
    return "".join(parts), [(a + k, b + k, new.replace("\n", ending)) for (a, b, new), k in zip(edits, shifts)]
