"""Works out what the columns of a table of readings are."""

from __future__ import annotations

import difflib
import re

from ecsim.formats.tables.cells import text_of, word_of
from ecsim.formats.tables.sheet import Sheet
from ecsim.models.errors import Diagnostic, InputError

_MOST_WARNINGS = 20
_PLACES = ("bus", "from", "to", "branch", "circuit", "side", "device")
_COLUMNS = ("type", *_PLACES, "value", "sigma", "unit", "tag", "scale", "phase", "register")
HEADINGS = {name: name for name in (*_COLUMNS, "quality", "element", "elementtype")}
HEADINGS |= {"sd": "sigma", "stddev": "sigma", "measurementtype": "type", "units": "unit"}
HEADINGS |= {"frombus": "from", "tobus": "to", "ckt": "circuit"}
_REMARKS = re.compile(r"|unnamed:\d+|index|id|no|nr|name|(comment|note|remark|description)s?")


def find_columns(sheet: Sheet) -> tuple[dict[str, int], list[Diagnostic]]:
    """The place of each column that is read, and warnings of the others."""
    words = list(map(word_of, sheet.headings))
    columns: dict[str, int] = {}
    said = []
    for place, word in enumerate(words):
        if word in HEADINGS and columns.setdefault(name := HEADINGS[word], place) != place:
            said.append(sheet.fault(sheet.line, place, f"there is already a column for `{name}`"))
    if "element" in columns and "elementtype" not in columns:  # only pandapower's table has both
        columns.setdefault("branch", columns.pop("element"))
    if "elementtype" in columns and "name" in words:  # its names serve as tags, if they can
        names = [name.lower() for block in sheet.blocks() for name in block.texts(words.index("name")) if name]
        if len(set(names)) == len(names):
            columns.setdefault("tag", words.index("name"))
    others = [place for place, word in enumerate(words) if word not in HEADINGS and not _REMARKS.fullmatch(word)]
    absent = [word for word, name in HEADINGS.items() if name not in columns]
    for place in others[:_MOST_WARNINGS]:
        # Passing over a misspelt `branch` would turn every flow into an injection.
        heading, close = text_of(sheet.headings[place]), difflib.get_close_matches(words[place][:40], absent, 1, 0.75)
        if close:
            hint = f"did you mean '{HEADINGS[close[0]]}'? If not, give it a name less like that"
            said.append(sheet.fault(sheet.line, place, f"a table has no column '{heading}'", hint))
        else:
            hint = f"those that are read: {', '.join(_COLUMNS)}"
            said.append(sheet.fault(sheet.line, place, f"the column '{heading}' is not read", hint, "warning"))
    if "type" not in columns or not columns.keys() & {"bus", "from", "branch", "element", "device"}:
        hint = "the header row is like type,bus,branch,value,sigma,unit; values by time go to --series"
        said = [entry for entry in said if entry.severity == "error"]
        said.append(
            sheet.fault(sheet.line, 0, f"the table has no column `{'bus' if 'type' in columns else 'type'}`", hint)
        )
    if any(entry.severity == "error" for entry in said):
        raise InputError(said)
    return columns, said
