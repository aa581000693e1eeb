"""Sorts values such as `16.2MW+-0.5MW` by their form, so that the numbers of each form are read as columns."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

import numpy as np
import orjson

from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.syntax.units import NUMBER, SUFFIX

_CELL = re.compile(rf"(?:([+-]?{NUMBER})|(\?))({SUFFIX})(?:(\+-|±)({NUMBER})({SUFFIX}))?")
_FEW = 20
_NO_DIGITS = str.maketrans("123456789", "0" * 9)


def floats(texts: list[str]) -> Floats:
    """Of texts with nothing but digits, signs, points and exponents. Most are JSON, which is read far faster."""
    with suppress(orjson.JSONDecodeError):
        if len(texts) > _FEW and "-0" not in texts:  # which would lose its sign
            return np.fromiter(orjson.loads(f"[{','.join(texts)}]"), float, len(texts))
    return np.fromiter(map(float, texts), float, len(texts))


def by_form(texts: list[str]) -> Iterator[tuple[tuple[str, str, str, str], Ints, Floats, Floats]]:
    """For each form: its ? or nothing, its unit, its +- or nothing, and the deviation's unit; its rows; and their
    values and deviations as they are written. Texts that have no such form are left out."""
    outlines = "\n".join(texts).translate(_NO_DIGITS).split("\n")
    if len(outlines) != len(texts):
        return
    known: dict[str, int] = {}
    labels = np.fromiter(map(known.setdefault, outlines, count()), int, len(texts))
    forms: dict[tuple[str, str, str, str], list[int]] = {}
    for outline, label in known.items():
        if match := _CELL.fullmatch(outline):
            forms.setdefault((match[2] or "", match[3], match[4] or "", match[6] or ""), []).append(label)
    for form, members in forms.items():
        rows, (mark, first, between, second) = np.flatnonzero(np.isin(labels, members)), form
        text = "\n".join([*map(texts.__getitem__, rows.tolist()), ""])
        if between:
            text = text.replace(f"{second}\n", "\n").replace(f"{first}{between}", "\n")
        else:
            text = text.replace(f"{first}\n", "\n")
        cells = (text.replace("?", "nan") if mark else text).split()
        numbers = floats(cells).reshape(len(rows), -1)
        yield form, rows, numbers[:, 0], numbers[:, -1]
