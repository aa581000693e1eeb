"""The report on standard output."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ecsim.netlist.syntax.source import printable
from ecsim.reports.display import in_engineering_units, is_blank, shown
from ecsim.reports.verdict import Verdict, verdict
from ecsim.results.base import BaseResult, Columns, height, pick

_WHOLE, _CUT = 60, 20  # a table of more than the first number of rows is cut to the second
_FULL_STEPS = 5


def render(results: Sequence[BaseResult]) -> str:
    lines = [results[0].circuit.title]
    brief = bool(results[0].step) and (len(results) > _FULL_STEPS or bool(results[0].circuit.prints))
    for result in results:
        found = verdict(result)
        if not brief:
            lines += ["", *in_full(found), *_tables(result)]
        elif found.level != "good" and len(lines) < 100:
            lines += ["", found.heading, *found.lines, *other_notes(result, found)]
    if results[0].step:
        lines += ["", *table(step_table(results), 1000, 1000)]
    return "\n".join(printable(line).rstrip() for line in lines)


def in_full(found: Verdict) -> list[str]:
    """The verdict, the table of alternatives and the details, with blank lines between them."""
    alternatives = table(found.alternatives_table) if found.alternatives else []
    return [
        found.heading,
        *found.lines,
        *(line for part in (alternatives, found.details) if part for line in ("", *part)),
    ]


def other_notes(result: BaseResult, found: Verdict) -> list[str]:
    return [note for note in result.summary.get("notes", ()) if note not in found.warnings]


def step_table(results: Sequence[BaseResult]) -> Columns:
    """A row for each result: its step, its status, and what `.print` asks for or else its voltage range."""
    rows = []
    for result in results:
        buses = result.tables["buses"]
        low, high = (buses[key if key in buses else "vm"] for key in ("vm_min", "vm_max"))
        values = result.summary.get("print") or {"lowest vm": np.fmin.reduce(low), "highest vm": np.fmax.reduce(high)}
        rows.append({**result.step, "analysis": result.analysis, "status": result.status, **values})
    return {key: [row.get(key, math.nan) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}


def _tables(result: BaseResult) -> list[str]:
    tables, engineering = result.tables, in_engineering_units(result)
    if result.analysis == "series":
        keys = ["element", "kind", "peak", "peak_time", "snapshots", "hours"]
        return ["", *table(_filled(tables["violations"], keys))] if height(tables["violations"]) > 1 else []
    found = [_suspects(result)] if "readings" in tables else []
    if "parameters" in tables:
        columns = tables["parameters"]
        names = {"parameter": [f"{a}.{b}" for a, b in zip(columns["element"], columns["quantity"])]}
        found.append(names | {key: columns[key] for key in ("stated", "estimated", "sd")})
    if "levels" in tables:
        keys = ["section", "kind", "class", "of", "devices", "level", "level_sd", *["p_mw"] * engineering]
        found.append(_filled(tables["levels"], keys))
    if "violations" in tables:
        columns = tables["violations"]
        keys = ["element", "phase", "value", "sd", "limit", "unit", *["value_kv", "limit_kv"] * engineering]
        found.append({"violation": columns["kind"]} | _filled(columns, [*keys, "probability", "label"]))
    if "buses" in tables and not is_blank(tables.get("nodes", tables["buses"])["vm"]):
        keys = ["vm", "va", "vm_sd", "va_sd", "vm_error", "va_error"]
        keys = ["vm_kv", *keys, "p_mw", "q_mvar"] if engineering else keys
        if "nodes" in tables:
            found.append(_filled(tables["nodes"], ["bus", "phase", *keys]))
        else:
            found.append({"bus": tables["buses"]["name"]} | _filled(tables["buses"], [*keys, "label"]))
        if "conductors" in tables and engineering and height(tables["conductors"]) <= _WHOLE:
            keys = ["branch", "phase", "from", "to", "p_from_mw", "q_from_mvar", "i_from_ka", "loading", "loading_sd"]
            found.append(_filled(tables["conductors"], keys))
        elif "branches" in tables:
            found.append(_flows(tables["branches"], engineering))
    if printed := result.summary.get("print"):
        found.append({"print": list(printed), "value": list(printed.values())})
    return [line for columns in found if height(columns) for line in ("", *table(columns))]


def _filled(columns: Columns, keys: Sequence[str]) -> Columns:
    return {key: columns[key] for key in keys if key in columns and not is_blank(columns[key])}


def _suspects(result: BaseResult) -> Columns:
    """In the units in which they were given, unless the option asks for per unit."""
    readings = result.tables["readings"]
    rows = np.flatnonzero(readings["bad"])
    found = pick(readings, rows[np.argsort(-np.nan_to_num(readings["normalized_residual"][rows]), kind="stable")])
    columns = {"suspect": [f"{a}.{b}" for a, b in zip(found["element"], found["quantity"])]} | _filled(found, ["tag"])
    if (result.units or result.circuit.options.units) == "pu":
        columns |= {key: found[key] for key in ("measured", "estimated")}
    else:
        columns |= {key: found[f"{key}_in_unit"] for key in ("measured", "estimated")} | {"unit": found["unit"]}
    return columns | {"normalized_residual": found["normalized_residual"]}


def _flows(branches: Columns, engineering: bool) -> Columns:
    """Where not all can be shown, the most loaded come first."""
    keys = ("p_from_mw", "q_from_mvar", "i_from_ka", "loss_mw") if engineering else ("p_from", "q_from", "p_to", "q_to")
    columns = {"branch": branches["name"]} | _filled(branches, ["from", "to", *keys, "loading", "loading_sd", "label"])
    if height(columns) <= _WHOLE:
        return columns
    return pick(columns, np.lexsort(-np.nan_to_num([np.abs(branches["p_from"]), branches["loading"]])))


def table(columns: Columns, whole: int = _WHOLE, cut: int = _CUT) -> list[str]:
    """Names stand to the left, and numbers to the right."""
    size = height(columns)
    count = size if size <= whole else cut
    cells: list[list[str]] = []
    for column in shown(columns).values():
        texts = [column.heading, *map(column.text, range(count))]
        align = str.ljust if not cells or isinstance(column.values[0], str | None) else str.rjust
        cells.append([align(text, max(map(len, texts))) for text in texts])
    more = [f"... and {size - count:,} more; -o results.xlsx or -o results.json has them all"] * (count < size)
    return ["  ".join(row) for row in zip(*cells)] + more
