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
from ecsim.reports import attention, svg
from ecsim.reports.charts import charts, featured, step_charts
from ecsim.reports.diagram import web
from ecsim.reports.diagram.frames import history_data
from ecsim.reports.diagram.scene import scene
from ecsim.reports.display import in_engineering_units, is_blank, shown
from ecsim.reports.terminal import step_table
from ecsim.reports.verdict import Verdict, count, verdict
from ecsim.results.base import BaseResult, Columns, height, pick, plain
from ecsim.results.series import SeriesSummary
from ecsim.version import VERSION

_MOST_ROWS = 5_000  # in the tables of one kind, over the whole page
_NOTEBOOK_ROWS = 12
_FIRST = {"buses": ("name", "phases", "vm", "vm_kv", "va")}
_FIRST |= {"branches": ("name", "from", "to", "loading", "loading_sd")}
_PER_UNIT_FLOWS = ("p_from", "q_from", "p_to", "q_to")  # they come last, and a large grid's page does without them


@cache
def _environment() -> Environment:
    loader = FunctionLoader(lambda name: files("ecsim.reports").joinpath(name).read_text("utf-8"))
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.globals.update(svg=svg, listed=web.listed, colours=attention.COLOURS, version=VERSION)
    return environment


def render_page(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def page(results: Sequence[BaseResult], live: bool = False) -> str:
    """A `live` one asks the server that it came from for the latest snapshot."""
    in_full, sections = featured(results), [_sweep(results)] if results[0].step else []
    for result in in_full:
        tables = {name: _table(result, name, _MOST_ROWS // len(in_full)) for name in _in_order(result)}
        drawn = scene(result) if "buses" in tables else None
        section: dict[str, Any] = {"verdict": verdict(result), "scene": drawn, "tables": tables}
        section |= {"charts": [], "history": None}
        if isinstance(result, SeriesSummary) and drawn:
            section["history"] = history_data(result.statistics.history, drawn.places, in_engineering_units(result))
        else:
            section["charts"] = charts(result)
        sections.append(section)
    every_table = [table for section in sections for table in section["tables"].values()]
    data = {
        "sections": [
            {"tables": s["tables"], "scene": s["scene"] and web.scene_data(s["scene"]), "history": s["history"]}
            for s in sections
        ],
        "sources": _sources(results[0].circuit, every_table),
    }
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return render_page(
        "page.html", title=results[0].circuit.title or "ecsim", sections=sections, data=Markup(payload), live=live
    )


def _in_order(result: BaseResult) -> list[str]:
    return sorted(
        (name for name, c in result.tables.items() if height(c)),
        key=lambda name: (name != "violations", name == "snapshots"),
    )


def _sweep(results: Sequence[BaseResult]) -> dict[str, Any]:
    failed = sum(result.status != "solved" for result in results)
    doubtful = sum(verdict(result).level != "good" for result in results)
    headline = f"{count(len(results), 'result')}: {failed:,} not solved, {doubtful - failed:,} more in doubt."
    said = Verdict("Steps", "doubtful" if doubtful else "good", headline, details=["One step is shown in full below."])
    table = _packed({key: np.array(c) if isinstance(c[0], float) else c for key, c in step_table(results).items()})
    return {"verdict": said, "scene": None, "charts": step_charts(results), "tables": {"steps": table}, "history": None}


def _table(result: BaseResult, name: str, most: int) -> dict[str, Any]:
    """Buses and branches are given in full, since the diagram shows their rows. Of other tables, `most` rows."""
    columns = {key: column for key, column in result.tables[name].items() if key not in ("vr", "vi")}
    total = height(columns)
    if name in _FIRST:
        keys = sorted(dict.fromkeys([*_FIRST[name], *columns]), key=_PER_UNIT_FLOWS.__contains__)
        left_out = _PER_UNIT_FLOWS if total > most else ()
        return _packed({key: columns[key] for key in keys if key in columns and key not in left_out})
    rows = np.arange(total)
    if name == "readings":
        columns = _readings(result)
        rows = np.lexsort((-np.nan_to_num(columns["normalized_residual"]), ~result.tables[name]["bad"]))
    elif name in ("nodes", "conductors"):
        most *= 4
    elif name == "snapshots":
        quiet = [status == "solved" and not names for status, names in zip(columns["status"], columns["suspects"])]
        rows = np.argsort(quiet, kind="stable") if total > most else rows
    return _packed(pick(columns, rows[:most])) | {"total": total}


def _readings(result: BaseResult) -> Columns:
    table, readings = result.tables["readings"], result.circuit.readings
    columns = {key: table[key] for key in ("element", "quantity", "tag")}
    columns |= {key: table[f"{key}_in_unit"] for key in ("measured", "estimated")} | {"unit": table["unit"]}
    if np.any(result.circuit.reading_factors != 1):
        columns |= {f"{key} [pu, deg]": table[key] for key in ("measured", "estimated")}
    marks = [table[key] for key in ("removed", "bad", "critical")]
    columns["normalized_residual"] = table["normalized_residual"]
    columns["note"] = np.select(marks, ["removed", "suspect", "critical"], "").tolist()
    columns["line"], columns["file"] = np.zeros((2, len(readings)), int)
    for number, meters in enumerate(readings.tables):
        own = readings.table == number
        columns["line"][own], columns["file"][own] = meters.line[readings.row[own]], meters.source[readings.row[own]]
    return columns


def _packed(columns: Columns) -> dict[str, Any]:
    """Columns with their numbers cut to the digits that are shown, and without those that are wholly blank."""
    found = {key: column for key, column in shown(columns).items() if key == "vm" or not is_blank(column.values)}
    packed = {key: plain(column.values) for key, column in found.items()}
    for key, column in found.items():
        if isinstance(column.values, np.ndarray) and column.values.dtype.kind == "f":
            packed[key] = [value and (float(format(value, column.format)) or 0) for value in packed[key]]
    return {
        "columns": packed,
        "headings": {key: column.heading for key, column in found.items()},
        "decimals": {key: int(column.format[1:-1]) for key, column in found.items() if column.format[-1] == "f"},
        "total": height(columns),
    }


def _sources(circuit: Circuit, tables: list[dict[str, Any]]) -> dict[int, Any]:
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
            sources[file] = {"name": name, "numbers": list(numbers), "lines": [source.line(k) for k in numbers]}
    return sources


def fragment(results: Sequence[BaseResult]) -> str:
    """For a notebook: the verdict, a chart and the first rows, with no script."""
    sections = []
    for result in featured(results):
        columns = step_table(results) if len(results) > 1 and result.step else next(iter(result.tables.values()))
        kept = [c for key, c in shown(columns).items() if key not in ("vr", "vi") and not is_blank(c.values)]
        rows = [[column.text(row) for column in kept] for row in range(min(height(columns), _NOTEBOOK_ROWS))]
        sections.append(
            {
                "verdict": verdict(result),
                "charts": charts(result)[:2],
                "keys": [column.heading for column in kept],
                "rows": rows,
                "more": height(columns) - len(rows),
            }
        )
    return _environment().get_template("notebook.html").render(title=results[0].circuit.title, sections=sections)
