"""Times as historians write them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ecsim.models.arrays import Ints

SECOND = 10**6  # times are counted in microseconds
HOUR, DAY = 3600 * SECOND, 86400 * SECOND
EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH, _TICK = EPOCH.replace(tzinfo=UTC), timedelta(microseconds=1)

_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTHS = {name: k for k, name in enumerate(_MONTH_NAMES, 1)} | {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_ZONES: dict[str, float] = {
    "": 0,
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "jst": 9, "kst": 9}
_ZONES |= {"ist": 5.5, "idt": 3, "pkt": 5, "ict": 7, "wib": 7, "hkt": 8, "sgt": 8, "msk": 3, "trt": 3, "sast": 2}
_ZONES |= {"wat": 1, "cat": 2, "eat": 3, "brt": -3, "akst": -9, "akdt": -8, "hst": -10}
# Abbreviations that several countries use: whose is taken, and the others that would show it to be the wrong one.
SHARED_ZONES = {"ist": ("India's, +05:30", {"gmt", "idt"}), "cst": ("North America's, -06:00", set())}
_NUMBER = re.compile(r"[+-]?[0-9]{1,19}(?:[.,][0-9]{1,20})?(?:e[+-]?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{4}|[0-9]{6})")
_ISO = r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?"
_NAIVE_LINES = re.compile(rf"(?:{_ISO}\n)*+")
_ZONED_LINES = re.compile(rf"(?:{_ISO}(?:Z|[+-][01][0-9]:[0-5][0-9])\n)*+")
_WRITTEN = re.compile(
    r"""(?: (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
            (?P<a>[0-9]{1,4}|[a-zä]{3,9}) (?P<mark>[-./ ])\ ? (?P<b>[0-9]{1,2}|[a-zä]{3,9}) [-./, ]{1,2}
            (?P<c>[0-9]{4}|[0-9]{1,2})(?![0-9:]) [t,_ ]*
          | (?P<days>[0-9]{1,5})\ days?,?\ )?
        (?: (?P<hour>[0-9]{1,5}) [:.] (?P<minute>[0-5][0-9]) (?:[:.](?P<second>[0-6][0-9](?:[.,][0-9]+)?))?
            \ ?(?:(?P<half>[ap])\.?m\.?)? \ ?(?P<zone>[a-z]{0,4})
            (?:(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)? )?""",
    re.VERBOSE,
)


class Form(IntEnum):
    NONE = 0  # not a time
    NUMBER = 1
    CLOCK = 2
    DATE = 3
    ZONED = 4


class Order(IntEnum):
    """What a date shows of the order of day and month. Under EITHER and DOTTED it was read with the day first."""

    PLAIN = 0
    EITHER = 1
    DAY_FIRST = 2
    MONTH_FIRST = 3
    DOTTED = 4  # those who write dates with dots put the day first, unless something shows otherwise


class Stamp(NamedTuple):
    """`wall` is the time on the local clock, which is `offset` ahead of UTC."""

    form: Form
    wall: int = 0
    offset: int = 0
    order: Order = Order.PLAIN


def read_time(text: str) -> Stamp:
    if len(text) > 60:
        return Stamp(Form.NONE)
    with suppress(ValueError):
        if text[4:5] == "-" or text[8:9] == "T":
            return _from_datetime(datetime.fromisoformat(text))
        if match := _COMPACT.fullmatch(text):
            return _from_datetime(datetime.fromisoformat(f"{match[1]}T{match[2]}"))
    text = " ".join(text.lower().split())
    with suppress(ValueError, KeyError, OverflowError):
        if _NUMBER.fullmatch(text):
            return _from_number(float(text.replace(",", ".")))
        if (match := _WRITTEN.fullmatch(text)) and (match["a"] or match["hour"]):
            return _from_words(match)
    return Stamp(Form.NONE)


def read_times(texts: list[str]) -> Ints:
    """The fields of their stamps, a row for each field. Times that are all in ISO form are read at once."""
    joined = "\n".join([*texts, ""])
    with suppress(ValueError):
        if _NAIVE_LINES.fullmatch(joined) and len(wall := np.array(texts, "datetime64[us]").astype(np.int64)):
            return np.array(np.broadcast_arrays(Form.DATE, wall, 0, Order.PLAIN))
        if _ZONED_LINES.fullmatch(joined) and texts:
            full = joined.replace("Z", "+00:00").split("\n")[:-1]
            wall = np.array([text[:-6] for text in full], "datetime64[us]").astype(np.int64)
            zones = [text[-6:] for text in full]
            offsets = {zone: read_time(f"00:00{zone}").offset for zone in set(zones)}
            return np.array(np.broadcast_arrays(Form.ZONED, wall, [offsets[zone] for zone in zones], Order.PLAIN))
    return np.array(list(map(read_time, texts)), np.int64).reshape(-1, len(Stamp._fields)).T


def _from_datetime(moment: datetime) -> Stamp:
    if (offset := moment.utcoffset()) is None:
        return Stamp(Form.DATE, (moment - EPOCH) // _TICK)
    return Stamp(Form.ZONED, (moment - _UTC_EPOCH + offset) // _TICK, offset // _TICK)


def _from_number(number: float) -> Stamp:
    """Seconds, unless it is too large for that: then Unix time in milli-, micro- or nanoseconds."""
    while abs(number) >= 1e11:
        number /= 1000
    return Stamp(Form.NUMBER, round(number * SECOND))


def _from_words(match: re.Match[str]) -> Stamp:
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = hour * 3600 + int(match["minute"] or 0) * 60 + float((match["second"] or "0").replace(",", "."))
    wall = round(seconds * SECOND) + int(match["days"] or 0) * DAY
    offset = round(_ZONES[match["zone"] or ""] * HOUR)
    if match["sign"]:
        offset += int(match["sign"] + "1") * (int(match["hours"]) * 60 + int(match["minutes"] or 0)) * 60 * SECOND
    if not match["a"]:
        return Stamp(Form.CLOCK, wall, offset)
    if wall > DAY:
        raise ValueError
    day, order = _read_date(match["a"], match["b"], match["c"], match["mark"])
    form = Form.ZONED if match["zone"] or match["sign"] else Form.DATE
    return Stamp(form, wall + (day - EPOCH.date()).days * DAY, offset, order)


def _read_date(a: str, b: str, c: str, mark: str) -> tuple[date, Order]:
    def month(text: str) -> int:
        return int(text) if text.isdigit() else _MONTHS[text[:3]]

    if a.isdigit() and len(a) == 4:
        return date(int(a), month(b), int(c)), Order.PLAIN
    year = int(c) + 2000 * (len(c) < 4)
    if not a.isdigit():
        return date(year, month(a), int(b)), Order.PLAIN
    if not b.isdigit():
        return date(year, month(b), int(a)), Order.PLAIN
    if int(b) > 12:
        return date(year, int(a), int(b)), Order.MONTH_FIRST
    return date(year, int(b), int(a)), Order.DAY_FIRST if int(a) > 12 else Order.DOTTED if mark == "." else Order.EITHER


def clock_text(wall: int) -> str:
    """Hours, which go on past 24, minutes and seconds."""
    seconds, fraction = divmod(abs(wall), SECOND)
    text = f"{'-' if wall < 0 else ''}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{text}.{fraction:06}" if fraction else text


def write_time(stamp: Stamp) -> str:
    if stamp.form is Form.NUMBER:
        return f"{stamp.wall / SECOND:.6f}".rstrip("0").rstrip(".")
    if stamp.form is Form.CLOCK:
        return clock_text(stamp.wall)
    day = EPOCH.date() + timedelta(stamp.wall // DAY)
    text = f"{day} {clock_text(stamp.wall % DAY)}"
    return text + f"{'-' if stamp.offset < 0 else '+'}{clock_text(abs(stamp.offset))[:5]}" * (stamp.form is Form.ZONED)


def utc_text(microseconds: int) -> str:
    """A stream's time stamp, as in `2026-03-02T08:00:00.020000Z`."""
    return (EPOCH + timedelta(microseconds=microseconds)).isoformat(timespec="microseconds") + "Z"
