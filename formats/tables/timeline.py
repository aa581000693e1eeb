"""Puts the times of a series in order."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from itertools import count

import numpy as np

from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.times import (
    DAY,
    EPOCH,
    HOUR,
    SHARED_ZONES,
    Form,
    Order,
    Stamp,
    clock_text,
    read_times,
    write_time,
)
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import InputError

_REMEMBERED = 2**18  # texts whose code is kept, where the texts themselves are not needed
_BLANK = -1  # in place of a form: not even a label
_FORM_NAMES = {
    Form.NUMBER: "a plain number",
    Form.CLOCK: "no date",
    Form.DATE: "a date and no offset from UTC",
    Form.ZONED: "an offset from UTC",
}


class Timeline:
    """Gives each time, as it is written, a code. After `settle`, `wall` and `instant` hold each code's time on the
    local clock and on one that is never put back."""

    def __init__(self, keeps_texts: bool) -> None:
        self.texts: list[str] = []
        self._keeps_texts = keeps_texts
        self._codes: dict[str, int] = {}
        self._stamps = array("b"), array("q"), array("q"), array("b")
        self._firsts: dict[tuple[Form, Order], tuple[str, Callable[..., InputError]]] = {}
        self._day_in_doubt: int | None = None
        self._zones: set[str] = set()
        self.form = Form.NONE
        self.wall = self.instant = np.zeros(0, np.int64)

    def codes(self, texts: list[str], sheet: Sheet, lines: Ints, place: int) -> Ints:
        codes = self._codes
        if not self._keeps_texts and len(codes) > _REMEMBERED:
            codes.clear()
        new = [text for text in dict.fromkeys(texts) if text not in codes]
        codes.update(zip(new, count(len(self._stamps[0]))))
        forms, _, _, orders = stamps = read_times(new)
        for first in np.sort(np.unique(forms * len(Order) + orders, return_index=True)[1]).tolist():
            if (kind := (Form(forms[first]), Order(orders[first]))) not in self._firsts:
                self._firsts[kind] = new[first], partial(sheet.refusal, int(lines[texts.index(new[first])]), place)
        self._zones.update(text[-4:].lower().lstrip("0123456789: ") for text in new if text[-1:] in "tT")
        if "" in new:
            forms[new.index("")] = _BLANK
        for store, column in zip(self._stamps, stamps):
            store.frombytes(column.astype(store.typecode).tobytes())
        if self._keeps_texts:
            self.texts += new
        return np.fromiter(map(codes.__getitem__, texts), np.int32, len(texts))

    def settle(self, dates: str, spans_matter: bool) -> Mask:
        """Returns which codes are times. If none is, they are labels, which keep the order in which they came."""
        self._codes.clear()
        forms, self.wall, offsets, orders = (np.frombuffer(column, column.typecode) for column in self._stamps)
        seen = {form: first for (form, _), first in reversed(self._firsts.items()) if form}
        if len(seen) > 1:
            (odd, (text, refusal)), *_, (usual, (other, _)) = seen.items()
            message = f"the time {text} has {_FORM_NAMES[odd]}, but {other} has {_FORM_NAMES[usual]}"
            raise refusal(message, "write all times in one form")
        if not seen:
            if spans_matter:
                text, refusal = next(iter(self._firsts.values()))
                raise refusal(f"cannot read '{text[:60]}' as a time", "write it like 2026-03-01 08:15:00")
            self.wall = self.instant = np.arange(len(forms))
            return forms == Form.NONE
        for zone, (_, others) in SHARED_ZONES.items():
            if zone in self._zones and self._zones & others:
                message = f"{zone.upper()} has another meaning beside {min(self._zones & others).upper()}"
                raise next(iter(seen.values()))[1](message, "write the offset from UTC, as in +01:00")
        self.form, timed = next(iter(seen)), forms > 0
        if self._month_first(dates, orders, offsets, timed, spans_matter):
            self.wall = _swapped(self.wall, (orders == Order.EITHER) | (orders == Order.DOTTED))
        self.instant = self.wall - offsets if offsets.any() else self.wall
        self._stamps = array("b"), array("q"), array("q"), array("b")
        return timed

    @property
    def remarks(self) -> list[str]:
        return [
            f"{zone.upper()} is taken as {whose}." for zone, (whose, _) in SHARED_ZONES.items() if zone in self._zones
        ]

    def _month_first(self, dates: str, orders: Ints, offsets: Ints, timed: Mask, spans_matter: bool) -> bool:
        firsts = {order: first for (_, order), first in self._firsts.items()}
        shown = [name for name, order in (("dmy", Order.DAY_FIRST), ("mdy", Order.MONTH_FIRST)) if order in firsts]
        decided = dates if dates != "auto" else shown[0] if shown else ""
        if wrong := [name for name in shown if name != decided]:
            text, refusal = firsts[Order.DAY_FIRST if wrong[0] == "dmy" else Order.MONTH_FIRST]
            reason = f"dates={dates} says otherwise" if dates != "auto" else f"{firsts[Order.DAY_FIRST][0]} has not"
            raise refusal(f"{text} has the {'day' if wrong[0] == 'dmy' else 'month'} first, but {reason}")
        if decided or Order.EITHER not in firsts:
            return decided == "mdy"
        one, other = ((wall - offsets)[timed] for wall in (self.wall, _swapped(self.wall, orders == Order.EITHER)))
        same_order = np.array_equal(np.argsort(one, kind="stable"), np.argsort(other, kind="stable"))
        if np.ptp(one - other) if spans_matter else not same_order:
            text, refusal = firsts[Order.EITHER]
            message = f"cannot tell whether {text} has the day or the month first, and here it matters"
            raise refusal(message, "say which with the option dates=dmy or dates=mdy")
        if one[0] != other[0]:
            self._day_in_doubt = int(self.wall[timed].min()) // DAY
        return False

    def written(self, instant: int, offset: int) -> str:
        """A time that the series does not have. A date that could be read either way stays so."""
        if self._day_in_doubt is None:
            return write_time(Stamp(self.form, instant + offset, offset))
        day = EPOCH + timedelta(self._day_in_doubt)
        return f"{day:%d/%m/%Y} {clock_text(instant + offset - self._day_in_doubt * DAY)}"


def _calendar(wall: Ints) -> tuple[Ints, Ints, Ints]:
    """The year's first month, then the month and the day, both counted from 0."""
    days = (wall // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    january = months.astype("datetime64[Y]").astype("datetime64[M]")
    return january, (months - january).astype(int), (days - months).astype(int)


def _swapped(wall: Ints, chosen: Mask) -> Ints:
    january, month, day = _calendar(wall[chosen])
    found = wall.copy()
    found[chosen] = ((january + day).astype("datetime64[D]") + month).astype(np.int64) * DAY + wall[chosen] % DAY
    return found


def unfold(times: Ints, channels: Ints, values: Floats) -> list[int]:
    """Local times, in the file's order, repeat an hour when summer time ends. This moves the second pass and all that
    follows on by an hour, in place, and returns the start of each such hour.

    It goes by the nights on which clocks are put back, and only if no channel's times step back there more than once.
    """
    days = np.arange(times.min() // DAY, times.max() // DAY + 1)
    _, month, day = _calendar(days * DAY)
    sundays = days[(days % 7 == 3) & (((month == 9) & (day >= 24)) | (np.isin(month, (3, 10)) & (day < 7)))]
    found = []
    for midnight in (sundays[::-1][:200] * DAY).tolist():
        night = np.flatnonzero((times >= midnight + HOUR) & (times < midnight + 4 * HOUR) & (channels >= 0))
        night = night[np.argsort(channels[night], kind="stable")]
        when, who, what = times[night], channels[night], values[night]
        back = (np.diff(when) < 0) | ((np.diff(when) == 0) & (np.abs(np.diff(what)) > 0))
        steps = 1 + np.flatnonzero(back & (np.diff(who) == 0))
        hours = np.unique(when[np.append(steps, steps - 1)] // HOUR)
        if len(hours) == 1 and len(np.unique(who[steps])) == len(steps):
            start, turn = int(hours[0]) * HOUR, np.full(who.max() + 1, len(night))
            turn[who[steps]] = steps
            again = night[(np.arange(len(night)) >= turn[who]) & (when < start + HOUR)]
            times[times >= start + HOUR] += HOUR
            times[again] += HOUR
            found.append(start)
    return found[::-1]
