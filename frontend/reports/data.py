"""Results as JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ecsim.netlist.syntax.units import NUMBER
from ecsim.results.outcome import Outcome, plain

FORMAT = 1
_FORMULA = re.compile(rf"'*\s*(?![+-]{NUMBER}\Z)[=+@-]|'*[\t\r]")


def document(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    return {"format": FORMAT, "title": outcomes[0].circuit.title, "analyses": [entry.to_dict() for entry in outcomes]}


def json_text(outcomes: Sequence[Outcome]) -> str:
    return json.dumps(document(outcomes), allow_nan=False) + "\n"


def guarded(text: str) -> str:
    """A spreadsheet would run text that starts like a formula; after a quote it stays text."""
    return "'" + text if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_line(cells: Iterable[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(guarded(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue()[:-2] + "\n"


def csv_text(outcomes: Sequence[Outcome]) -> str:
    """Each result's first table. With several results, more columns say which one a row belongs to."""
    tables = []
    for number, outcome in enumerate(outcomes, 1):
        table = {"bus" if key == "name" else key: plain(c) for key, c in next(iter(outcome.tables.values())).items()}
        if len(outcomes) > 1:
            labels = {"entry": number, "analysis": outcome.analysis, "status": outcome.status}
            labels |= {f"step.{name}": value for name, value in outcome.step.items()}
            count = len(next(iter(table.values())))
            table |= {key: [value] * count for key, value in labels.items()}
        tables.append(table)
    keys = list(dict.fromkeys(key for table in tables for key in table))
    lines = [csv_line(keys)]
    for table in tables:
        blank = [None] * len(next(iter(table.values())))
        lines += map(csv_line, zip(*(table.get(key, blank) for key in keys)))
    return "".join(lines)
