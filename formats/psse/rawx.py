"""PSS/E's RAWX files: the same records in JSON, with their fields named."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ecsim.formats.psse.cards import from_records
from ecsim.formats.psse.records import Records
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.syntax.source import read_source


def from_rawx(path: Path) -> Circuit:
    source, at = read_source(path), Position(str(path))
    try:
        document = json.loads(source.text, parse_int=str, parse_float=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise InputError.of(f"this is not JSON: {error.msg}", source.position(error.lineno, error.colno)) from None
    except RecursionError:
        raise InputError.of("this JSON nests too deeply", at) from None
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict):
        raise InputError.of("this is not a RAWX file: it has no object named 'network'", at)
    tables = {kind.lower(): _records(kind.lower(), table, at) for kind, table in network.items()}
    if len(tables.get("caseid", ())) != 1:
        raise InputError.of("the table 'caseid' needs one row, which gives the case's base", at)
    return from_records(path, tables, source.warnings)


def _records(kind: str, table: Any, at: Position) -> Records:
    keys, rows = (table.get("fields"), table.get("data")) if isinstance(table, dict) else (None, None)
    if not (isinstance(keys, list) and isinstance(rows, list)):
        raise InputError.of(f"the table '{kind}' needs a list of 'fields' and a list of 'data'", at)
    keys = [str(key).lower().replace("-", "_") for key in keys]
    if len(set(keys)) < len(keys):
        raise InputError.of(f"the table '{kind}' names a field twice", at)
    rows = [rows] if rows and not isinstance(rows[0], list) else rows  # a set of parameters is a single row
    for number, row in enumerate(rows, 1):
        # PSS/E itself writes some rows with more cells than it names. Those can be passed over if they say nothing.
        if not isinstance(row, list) or not all(map(_is_blank, row[len(keys) :])):
            raise InputError.of(f"row {number} of the table '{kind}' does not fit its {len(keys)} fields", at)
    columns = {
        key: ["" if k >= len(row) or row[k] is None else str(row[k]) for row in rows] for k, key in enumerate(keys)
    }
    return Records(kind, columns, len(rows), lambda row: at)


def _is_blank(cell: Any) -> bool:
    return cell is None or not str(cell).strip(" 0.")
