"""What people put in a cell: numbers with either decimal mark, and headings with units."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np

from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.syntax.source import tidy
from ecsim.netlist.syntax.units import NUMBER, BadValue, spelling, with_suffix

Cells = Any  # an array of numbers, or of objects that are each a text or a number
NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?")
UNREADABLE = "<neither a number nor text>"
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(rf"[+-]?(?:{NUMBER}|inf(?:inity)?)|nan|", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ ,'’][0-9]{3})+(?:\.[0-9]*)?")
SUMMARY = re.compile(r"\W*(av|mean|median|min|max|sum|total|count|std|mittel|gesamt|anzahl)", re.IGNORECASE)
_WIDE_DIGITS = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")  # as East Asian keyboards type them
_SWAP_MARKS = str.maketrans(".,", ",.")
_HEADING = re.compile(r"(.*?)(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)
_LONGEST_HEADING = 1000


class Percentage(float):
    """A number that its cell shows as a percentage."""


class Formula(str):
    """The text of a formula whose result its workbook does not hold."""


def text_of(cell: Any) -> str:
    """A workbook holds bus 7 as 7.0, and a DataFrame holds nothing as NaN."""
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() and cell.isprintable() else tidy(cell).strip()
    return "" if cell is None or cell != cell else str(cell).removesuffix(".0")


def split_heading(cell: str) -> tuple[str, str]:
    """`RTU2.p [MW]` as its name and its unit."""
    text = text_of(cell)
    match = text.endswith(("]", ")")) and len(text) < _LONGEST_HEADING and _HEADING.fullmatch(text)
    return (match[1].rstrip(), (match[2] or match[3] or "").strip()) if match else (text, "")


def word_of(heading: str) -> str:
    """A heading with no unit, in one spelling: `Std Dev [MW]` is `stddev`."""
    return re.sub(r"[\s_.-]", "", split_heading(heading)[0].lower())


def read_unit(text: str) -> str:
    """The netlist's spelling of a unit. `p.u.` is `pu`, and a dash is none."""
    bare = re.sub(r"[][(). -]", "", text).lower()
    bare = {"degree": "deg", "degrees": "deg", "perunit": "pu", "1": ""}.get(bare, bare)
    if bare and not spelling(bare):
        with_suffix(1.0, bare)  # it has a suggestion for a misspelt unit
        raise BadValue(f"'{text}' is not a unit", "write the whole unit, such as kV or MW")
    return spelling(bare)


def is_unit(text: str) -> bool:
    return bool(spelling(re.sub(r"[][(). -]", "", text)))


def read_number(cell: Any, decimal_comma: bool) -> float | None:
    """NaN for an empty cell, and None for one that holds something else than a number."""
    if isinstance(cell, float | bool):
        return float(cell)
    text = text_of(cell).translate(_SWAP_MARKS) if decimal_comma and isinstance(cell, str) else text_of(cell)
    text = text.translate(_WIDE_DIGITS)
    if _PLAIN.fullmatch(text):
        return float(text or "nan")
    if _GROUPED.fullmatch(text) and not COULD_BE_THOUSANDS.fullmatch(text):
        return float(re.sub("[ ,'’]", "", text))
    return None


def read_numbers(cells: Cells, decimal_comma: bool) -> tuple[Floats, Mask]:
    """The values, and which cells hold something else. Only such cells, and their neighbours, are read one by one."""
    if cells.dtype != object:
        return cells.astype(float, copy=False), np.zeros(cells.shape, bool)
    flat = cells.ravel()
    values, unread = np.empty(len(flat)), np.zeros(len(flat), bool)
    for start in range(0, len(flat), 256):
        part = flat[start : start + 256].tolist()
        if (plain := _plain_numbers(part, decimal_comma)) is None:
            plain = [read_number(cell, decimal_comma) for cell in part]
            unread[start : start + 256] = [number is None for number in plain]
        values[start : start + 256] = plain
    return values.reshape(cells.shape), unread.reshape(cells.shape)


def _plain_numbers(cells: list[Any], decimal_comma: bool) -> list[Any] | None:
    with suppress(TypeError, ValueError):
        joined = "\0".join(cells)
        if "_" not in joined:  # Python reads 1_0 as ten
            texts = joined.translate(_SWAP_MARKS).split("\0") if decimal_comma else cells
            return [float(text or "nan") for text in texts] if len(texts) == len(cells) else None
    return None
