"""How long each snapshot of a series stands for: until the next one, unless a gap follows."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from copy import copy
from datetime import timedelta
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ecsim.formats.tables.times import DAY, EPOCH, HOUR, Form, Order, Stamp, read_time

Item = TypeVar("Item")
_NEIGHBOURS = 8  # steps on either side, from which the usual one is taken
_GAP = 4.5  # times the upper quartile of those
_MONTH = 28 * DAY


class Span(NamedTuple):
    """`hours` is NaN where the times do not tell. `gap` is the hours that follow it with no snapshot, and `wall` its
    time on the local clock in seconds, if it has a date or a time of day."""

    hours: float
    gap: float
    wall: float


class Spans(Generic[Item]):
    """Takes items with their times, and gives each back with its span a few items later.

    Where the step to the next time is a gap, goes back as at the end of summer time, or is unknown, a snapshot stands
    for as long as the one before. `dates` is the option of that name.
    """

    def __init__(self, dates: str) -> None:
        self._month_first = dates == "mdy"
        self._waiting: deque[tuple[Item, Stamp]] = deque()
        self._steps: deque[float] = deque(maxlen=2 * _NEIGHBOURS + 1)
        self._last = np.nan

    def add(self, item: Item, time: str) -> Iterator[tuple[Item, Span]]:
        stamp = self._stamp(time)
        if self._waiting:
            self._steps.append(_step(self._waiting[-1][1], stamp))
        self._waiting.append((item, stamp))
        if len(self._waiting) > _NEIGHBOURS + 1:
            yield self._next()

    def rest(self) -> Iterator[tuple[Item, Span]]:
        """Those still waiting, as if the series ended here. They go on waiting."""
        ended = copy(self)
        ended._waiting = self._waiting.copy()
        while ended._waiting:
            yield ended._next()

    def _stamp(self, time: str) -> Stamp:
        stamp = read_time(time)
        self._month_first |= stamp.order is Order.MONTH_FIRST
        if self._month_first and stamp.order in (Order.EITHER, Order.DOTTED):
            read = EPOCH + timedelta(microseconds=stamp.wall)
            wall = (read.replace(month=read.day, day=read.month) - EPOCH) // timedelta(microseconds=1)
            return Stamp(stamp.form, wall, stamp.offset)
        return stamp

    def _next(self) -> tuple[Item, Span]:
        item, stamp = self._waiting.popleft()
        steps = list(self._steps)
        step = steps.pop(-len(self._waiting)) if self._waiting else np.nan
        gap = 0.0
        if step != self._last:
            step, gap = self._judged(step, [each for each in steps if each == each], stamp)
        self._last = step
        is_clock = stamp.form > Form.NUMBER or stamp.wall > 10_000 * DAY
        return item, Span(step / HOUR, gap / HOUR, stamp.wall / 1e6 if is_clock else np.nan)

    def _judged(self, step: float, others: list[float], stamp: Stamp) -> tuple[float, float]:
        """The span and the gap."""
        if sum(each < 0 for each in (step, *others)) > sum(each > 0 for each in (step, *others)):  # the newest is first
            step, others = -step, [-each for each in others]
        others = sorted(each for each in others if each > 0)
        before = self._last if self._last == self._last else others[len(others) // 2] if others else np.nan
        if not step > 0 or (step == before + HOUR and _may_spring_forward(stamp)):
            return before, 0.0
        if others and step > _GAP * others[3 * (len(others) - 1) // 4]:
            return before, step - before
        return step, 0.0


def _step(one: Stamp, other: Stamp) -> float:
    step = (other.wall - other.offset) - (one.wall - one.offset)
    in_doubt = Order.EITHER in (one.order, other.order) and abs(step) >= _MONTH - DAY  # it may be one day
    return float(step) if one.form == other.form != Form.NONE and not in_doubt else np.nan


def _may_spring_forward(stamp: Stamp) -> bool:
    """Whether a local time is in a night on which some country's summer time begins."""
    if stamp.form is not Form.DATE:
        return False
    moment = EPOCH + timedelta(microseconds=stamp.wall)
    return moment.weekday() == 6 and moment.month in (3, 9, 10) and moment.hour < 3
