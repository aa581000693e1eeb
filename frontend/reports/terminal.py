"""The report on standard output."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecsim.netlist.syntax.source import printable
from ecsim.reports.verdict import verdict
from ecsim.results.outcome import Columns, Outcome

_WHOLE, _CUT = 60, 20  # a table of more than the first number of rows is cut to the second
_FULL_STEPS = 5
_FORMATS = {"vm": ".5f", "va": ".4f", "normalized_residual": ".1f"}
_FORMATS |= dict.fromkeys(("vm_sd", "va_sd", "vm_error", "va_error", "sd"), ".2g")


def render(outcomes: Sequence[Outcome]) -> str:
    lines = [outcomes[0].circuit.title]
    brief = bool(outcomes[0].step) and (len(outcomes) > _FULL_STEPS or bool(outcomes[0].circuit.prints))
    for outcome in outcomes:
        found = verdict(outcome)
        if not brief:
            lines += ["", found.heading, found.headline, *found.details, *_tables(outcome)]
        elif found.level != "good" and len(lines) < 100:
            lines += ["", found.heading, found.headline, *outcome.summary.get("notes", ())]
    if outcomes[0].step:
        lines += ["", *table(step_table(outcomes), 1000, 1000)]
    return "\n".join(printable(line).rstrip() for line in lines)


def step_table(outcomes: Sequence[Outcome]) -> Columns:
    """A row for each result: its step, its status, and what `.print` asks for or else its voltage range."""
    rows = []
    for outcome in outcomes:
        vm = outcome.tables["buses"]["vm"]
        shown = outcome.summary.get("print") or {"lowest vm": np.fmin.reduce(vm), "highest vm": np.fmax.reduce(vm)}
        rows.append({**outcome.step, "analysis": outcome.analysis, "status": outcome.status, **shown})
    return {key: [row.get(key, math.nan) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}


def _tables(outcome: Outcome) -> list[str]:
    tables, lines = outcome.tables, []
    if "readings" in tables and tables["readings"]["bad"].any():
        readings = tables["readings"]
        rows = np.flatnonzero(readings["bad"])
        rows = rows[np.argsort(-np.nan_to_num(readings["normalized_residual"][rows]), kind="stable")]
        names = {"suspect": [outcome.circuit.readings.names[k] for k in rows]}
        lines += [
            "",
            *table(names | {key: readings[key][rows] for key in ("measured", "estimated", "normalized_residual")}),
        ]
    if len(tables.get("parameters", {}).get("element", ())):
        found = tables["parameters"]
        names = {"parameter": [f"{a}.{b}" for a, b in zip(found["element"], found["quantity"])]}
        lines += ["", *table(names | {key: found[key] for key in ("stated", "estimated", "sd")})]
    if "buses" in tables and not np.isnan(tables["buses"]["vm"]).all():
        buses = tables["buses"]
        shown = {key: c for key, c in buses.items() if key in _FORMATS and not np.isnan(c).all()}
        lines += ["", *table({"bus": buses["name"], **shown})]
    if printed := outcome.summary.get("print"):
        lines += ["", *table({"print": list(printed), "value": list(printed.values())})]
    return lines


def cell(value: Any, key: str) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "-"
    text = format(value, _FORMATS.get(key, ".6g"))
    return text.lstrip("-") if float(text) == 0 else text


def table(columns: Columns, whole: int = _WHOLE, cut: int = _CUT) -> list[str]:
    size = len(next(iter(columns.values())))
    shown = size if size <= whole else cut
    texts = [[key, *(cell(value, key) for value in column[:shown])] for key, column in columns.items()]
    widths = [max(map(len, column)) for column in texts]
    lines = [
        "  ".join(text.rjust(width) if k else text.ljust(width) for k, (text, width) in enumerate(zip(row, widths)))
        for row in zip(*texts)
    ]
    return lines + (
        [f"... and {size - shown:,} more; -o results.csv or -o report.html has them all"] if shown < size else []
    )
