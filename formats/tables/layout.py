"""Works out what the columns of a series are."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from ecsim.formats.tables.blocks import Block
from ecsim.formats.tables.cells import UNREADABLE, Formula, split_heading, text_of, word_of
from ecsim.formats.tables.sheet import Sheet
from ecsim.formats.tables.tag_map import TagMap
from ecsim.formats.tables.times import Form, read_time

_TIME = re.compile(r"time|date|stamp|zeit|datum|heure|hora|fecha|^(t|ts|day|hour)$")
_INDEX = re.compile(r"|unnamed:\d+|index|level\d")
_LIKE_A_READING = re.compile(r".*\.[a-z]{1,5}")
_QUALITY = re.compile(r"(.*?)[\s._:/-]*(?:quality|qualität|qual|status|flag)(?:\.\d+)?", re.IGNORECASE | re.DOTALL)
_VALUE = re.compile(r"[\s._:/-]value$", re.IGNORECASE)
_LONG = {
    "tag": ("tag", "tagname", "point", "pointname", "signal", "channel", "reading", "variable", "name", "tagid"),
    "value": ("value", "values", "val", "wert"),
    "quality": ("quality", "qual", "qualität", "qualitycode", "status", "flag"),
    "unit": ("unit", "units", "uom", "einheit"),
}
_LONG_WORDS = {word for words in _LONG.values() for word in words}
_DATED = (Form.DATE, Form.ZONED, Form.CLOCK)
_SAMPLE = 20


@dataclass(frozen=True)
class TimeColumn:
    """The time stands at `place`, or the date does and the time of day is at `clock`."""

    place: int
    clock: int | None = None

    def texts(self, block: Block) -> list[str]:
        texts = block.texts(self.place)
        if self.clock is None:
            return texts
        days = (re.sub(r"[ T]00:00:00(\.0+)?$", "", text) if len(text) > 10 else text for text in texts)
        return [f"{day} {clock}{':00' * clock.isdigit()}".strip() for day, clock in zip(days, block.texts(self.clock))]


@dataclass(frozen=True)
class SheetLayout:
    """A long sheet has `roles`. A wide one has the name of each column of values, and the place of its quality."""

    times: list[TimeColumn]
    roles: dict[str, int]
    names: dict[int, str]
    quality: dict[int, int]
    others: list[int]


def is_heading(tag_map: TagMap, cell: str) -> bool:
    if not cell or len(cell) > 1000:
        return False
    if _name(tag_map, cell):
        return True
    return not cell[0].isdigit() and (
        (word := word_of(cell)) in _LONG_WORDS or bool(len(word) < 20 and _TIME.match(word))
    )


def _name(tag_map: TagMap, heading: str) -> str:
    """A tag may itself end in brackets."""
    if tag_map.knows(whole := text_of(heading)):
        return whole
    name = split_heading(heading)[0]
    return next((known for known in (name, _VALUE.sub("", name)) if tag_map.knows(known)), "")


def find_layout(sheet: Sheet, tag_map: TagMap) -> SheetLayout:
    names = {place: name for place, heading in enumerate(sheet.headings) if (name := _name(tag_map, heading))}
    words = {place: word_of(heading) for place, heading in enumerate(sheet.headings) if place not in names}
    places = {word: place for place, word in reversed(words.items())}
    roles = {role: places[word] for role, options in _LONG.items() for word in options[::-1] if word in places}
    if "tag" in roles and "value" in roles:
        names, quality = {}, {}
    else:
        roles, quality = {}, _quality_places(sheet, names)
        sheet.take_units_row()
    taken = {*names, *roles.values(), *quality.values()}
    rest = [place for place in range(len(sheet.headings)) if place not in taken]
    times = _time_columns(sheet, rest, sorted(names), min(taken, default=1))
    assert sheet.first
    for column in times:
        for line, cell in zip(sheet.first.lines.tolist(), sheet.first.columns[column.place][:_SAMPLE].tolist()):
            if isinstance(cell, Formula) or cell == UNREADABLE:
                raise sheet.refusal(line, column.place, f"the time {cell[:60]} has no stored value that can be read")
    timed = {place for column in times for place in (column.place, column.clock)}
    others = [place for place in rest if place not in timed and not _INDEX.fullmatch(word_of(sheet.headings[place]))]
    return SheetLayout(times, roles, names, quality, others)


def _quality_places(sheet: Sheet, names: dict[int, str]) -> dict[int, int]:
    """`RG.vm quality` belongs to that reading, one of several `Quality` to its neighbour, and a single one to all."""
    named = {name.lower(): place for place, name in names.items()}
    found, plain = {}, []
    for place, heading in enumerate(sheet.headings):
        if place not in names and len(heading) < 1000 and (match := _QUALITY.fullmatch(text_of(heading))):
            if not match[1]:
                plain.append(place)
            elif (owner := named.get(split_heading(match[1])[0].lower())) is not None:
                found[owner] = place
    if len(plain) == 1:
        return (dict.fromkeys(names, plain[0]) if "qual" in sheet.headings[plain[0]].lower() else {}) | found
    return {place - 1: place for place in plain if place - 1 in names} | found


def _time_columns(sheet: Sheet, rest: list[int], readings: list[int], first_taken: int) -> list[TimeColumn]:
    if (block := sheet.first) is None:
        raise sheet.refusal(sheet.line, 0, "the series has no rows")
    words = {place: word_of(sheet.headings[place]) for place in rest}
    named = [place for place in rest if _TIME.search(words[place])]
    forms = {place: _form(block, place) for place in (*named, *rest[:_SAMPLE])}
    if rest and sheet.line and read_time(text_of(sheet.headings[rest[0]])).form in _DATED:
        raise sheet.refusal(sheet.line, 0, "found no header row", "add one, such as time,tag,value")
    columns = []
    for place in (place for place in sorted(forms) if forms[place] in _DATED or place in named):
        beside = [other for other in (place + 1, place - 1) if other in forms]
        hours = (k for k in beside if forms[k] is Form.CLOCK or (forms[k] is Form.NUMBER and words[k] == "hour"))
        is_day = forms[place] is Form.DATE or (forms[place] is not Form.CLOCK and words[place] in ("date", "datum"))
        columns.append(TimeColumn(place, next(hours, None) if is_day else None))
    columns = [column for column in columns if column.place not in {other.clock for other in columns}]
    own = [column for column in columns if column.place in named and forms[column.place]]
    if len(own) > 1 and readings and all(a.place + 1 in readings or a.clock is not None for a in own):
        return own  # each value, or group of values, has its times to the left of it
    if columns:
        return [max(columns, key=lambda c: (c.place in named and forms[c.place] > 0, forms[c.place] in _DATED))]
    leading = [place for place in rest if place < first_taken or not readings]
    labels = [k for k in leading if not _LIKE_A_READING.fullmatch(split_heading(sheet.headings[k])[0].lower())]
    if not labels or words[labels[0]] == "type":  # that would be a table of readings
        raise sheet.refusal(
            sheet.line, 0, "the first column must be the time", "add a column `time` before the readings"
        )
    return [TimeColumn(next((place for place in labels if not _INDEX.fullmatch(words[place])), labels[0]))]


def _form(block: Block, place: int) -> Form:
    """That of most of the column's first times."""
    forms = Counter(read_time(text_of(cell)).form for cell in block.columns[place][:_SAMPLE].tolist())
    return max(forms, key=lambda form: (form > 0, forms[form]))
