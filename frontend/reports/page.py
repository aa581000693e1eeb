"""The HTML report: one page that needs nothing else. Users' text enters it only escaped, or as JSON data."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from ecsim.netlist.circuit import Circuit
from ecsim.reports import svg
from ecsim.reports.charts import charts, featured, step_charts
from ecsim.reports.diagram import diagram
from ecsim.reports.terminal import cell, step_table
from ecsim.reports.verdict import count, verdict
from ecsim.results.outcome import Columns, Outcome, plain
from ecsim.version import VERSION

_MOST_ROWS = 80_000  # in the tables of one kind, over the whole page
_NOTEBOOK_ROWS = 12
_DIGITS = {"normalized_residual": 3, "vm_sd": 2, "va_sd": 2, "vm": 7, "va": 7}


@cache
def _environment() -> Environment:
    loader = FunctionLoader(lambda name: files("ecsim.reports").joinpath(name).read_text("utf-8"))
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.globals.update(svg=svg, version=VERSION)
    return environment


def page(outcomes: Sequence[Outcome]) -> str:
    shown, sections = featured(outcomes), []
    if outcomes[0].step:
        sections.append(_sweep(outcomes))
    for outcome in shown:
        tables = {name: _table(outcome, name, _MOST_ROWS // len(shown)) for name in outcome.tables}
        drawing = diagram(outcome) if "buses" in tables else None
        sections.append({"verdict": verdict(outcome), "diagram": drawing, "charts": charts(outcome), "tables": tables})
    for section in sections:
        section["tables"] = {name: table for name, table in section["tables"].items() if table["total"]}
    circuit = outcomes[0].circuit
    data = {"tables": [table for section in sections for table in section["tables"].values()]}
    payload = json.dumps(data | _netlist(circuit, data["tables"]), separators=(",", ":"), allow_nan=False)
    template = _environment().get_template("page.html")
    return template.render(
        title=circuit.title or "ecsim", sections=sections, data=Markup(payload.replace("<", "\\u003c"))
    )


def _sweep(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    failed = sum(outcome.status != "solved" for outcome in outcomes)
    doubtful = sum(verdict(outcome).level != "good" for outcome in outcomes)
    headline = f"{count(len(outcomes), 'result')}: {failed:,} not solved, {doubtful - failed:,} with doubtful readings."
    said = {"heading": "Steps", "level": "doubtful" if doubtful else "good", "headline": headline}
    said_too = {"details": ["One step is shown in full below."]}
    table = _packed({key: np.array(c) if isinstance(c[0], float) else c for key, c in step_table(outcomes).items()})
    return {"verdict": said | said_too, "diagram": None, "charts": step_charts(outcomes), "tables": {"steps": table}}


def _table(outcome: Outcome, name: str, most: int) -> dict[str, Any]:
    columns = {key: column for key, column in outcome.tables[name].items() if key not in ("vr", "vi")}
    total = len(next(iter(columns.values())))
    rows = np.arange(total)
    if name == "readings":
        readings = outcome.circuit.readings
        marks = [columns.pop(key) for key in ("removed", "bad", "critical")]
        columns["note"] = np.select(marks, ["removed", "suspect", "critical"], "").tolist()
        columns["line"], columns["file"] = np.zeros((2, total), int)
        for number, table in enumerate(readings.tables):
            own = readings.table == number
            columns["line"][own], columns["file"][own] = table.line[readings.row[own]], table.source[readings.row[own]]
        rows = np.lexsort((-np.nan_to_num(columns["normalized_residual"]), ~marks[1]))
    elif name == "snapshots" and total > most:
        rows = np.argsort(
            [status == "solved" and not names for status, names in zip(columns["status"], columns["suspects"])],
            kind="stable",
        )
    chosen = rows[:most].tolist()
    kept = {key: c[chosen] if isinstance(c, np.ndarray) else [c[k] for k in chosen] for key, c in columns.items()}
    return _packed(kept) | {"total": total}


def _packed(columns: Columns) -> dict[str, Any]:
    """Columns with their numbers cut to the digits worth showing, and without those that are wholly unknown."""
    packed = {}
    for key, column in columns.items():
        values = plain(column)
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            values = [value and float(f"{value:.{_DIGITS.get(key, 6)}g}") for value in values]
        if any(value is not None for value in values) or key == "vm":
            packed[key] = values
    return {"columns": packed, "total": len(next(iter(columns.values())))}


def _netlist(circuit: Circuit, tables: list[dict[str, Any]]) -> dict[str, Any]:
    """The lines that the readings link to: the whole of a short file, else just the meters' own lines."""
    linked: dict[int, set[int]] = {}
    for columns in (table["columns"] for table in tables if "line" in table["columns"]):
        for file, line in zip(columns["file"], columns["line"]):
            linked.setdefault(file, set()).update([line] if line else [])
    sources = {}
    for file, lines in linked.items():
        if lines:
            source = circuit.sources[file]
            numbers = range(1, len(source.lines) + 1) if len(source.text) < 300_000 else sorted(lines)
            name = source.path.name if source.path else source.name
            sources[file] = {"name": name, "numbers": list(numbers), "lines": [source.lines[k - 1] for k in numbers]}
    return {"sources": sources}


def fragment(outcomes: Sequence[Outcome]) -> str:
    """For a notebook: the verdict, a chart and the first rows, with no script."""
    sections = []
    for outcome in featured(outcomes):
        columns = step_table(outcomes) if len(outcomes) > 1 and outcome.step else next(iter(outcome.tables.values()))
        rows = [
            [cell(value, key) for key, value in zip(columns, row)]
            for row in zip(*(c[:_NOTEBOOK_ROWS] for c in columns.values()))
        ]
        more = len(next(iter(columns.values()))) - len(rows)
        sections.append(
            {
                "verdict": verdict(outcome),
                "charts": charts(outcome)[:2],
                "keys": list(columns),
                "rows": rows,
                "more": more,
            }
        )
    return _environment().get_template("notebook.html").render(title=outcomes[0].circuit.title, sections=sections)
