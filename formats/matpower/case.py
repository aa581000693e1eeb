"""A grid in MATPOWER's matrices, and the two kinds of file that hold one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.fields import Fields, Omissions, in_use
from ecsim.formats.matpower.matlab import Workspace, unevaluated
from ecsim.formats.matpower.matlab_expressions import Unknown
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.syntax.source import check_readable, decoded, read_bytes

REQUIRED = ("baseMVA", "bus", "gen", "branch")
_COLUMNS = {"baseMVA": 1, "bus": 10, "gen": 8, "branch": 11, "Vpmu": 5, "Ipmu": 5, "RTU": 7}
_FIELDS = Fields(
    applied=" ".join([*_COLUMNS, "bus_name gen_name branch_name"]),
    harmless="version gencost areas if reserves softlims gentype genfuel dclinecost order userfcn bus_coord* bus_geo "
    "A l u N H Cw fparm z0 zl zu et success iterations f x mu var lin nle nli nlc qdc cost raw g dg",
)
# The columns that MATPOWER defines. Those that are not applied are for its optimal power flow, or are results.
_DEFINED = {"bus": 17, "gen": 25, "branch": 21}


@dataclass(frozen=True, eq=False)
class Script:
    """A `.m` file as it was read. `rows` has the places of each row in its `text`, for the matrices that are written
    out as they are used. `variables` has each matrix's name, and a statement at `end` would be the last."""

    data: bytes
    text: str
    rows: Mapping[str, list[int]]
    variables: Mapping[str, str]
    end: int


@dataclass(frozen=True)
class Case:
    """`locate(table, row)` is where a row was written. `labels` has the names of a table's rows, if it has any."""

    name: str
    tables: Mapping[str, Floats]
    locate: Callable[[str, int], Position]
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()
    script: Script | None = None

    def refuse(self, table: str, rows: Mask, message: str) -> None:
        if rows.any():
            found = np.flatnonzero(rows)[:20].tolist()
            raise InputError([Diagnostic(f"row {k + 1} of {table} {message}", self.locate(table, k)) for k in found])


def build_case(name: str, fields: Mapping[str, Any], locate: Callable[[str, int], Position]) -> Case:
    if missing := [key for key in REQUIRED if key not in fields]:
        raise InputError.of(f"this is not a MATPOWER case: it does not define {', '.join(missing)}", locate("", 0))
    tables = {}
    for key, columns in _COLUMNS.items():
        if key not in fields:
            continue
        table = np.atleast_2d(fields[key]) if not isinstance(fields[key], list | dict) else np.array([[""]])
        if table.dtype.kind not in "biuf" or table.ndim != 2:
            raise InputError.of(f"{key} is not a matrix of real numbers", locate(key, 0))
        if table.size and table.shape[1] < columns:
            raise InputError.of(f"{key} has {table.shape[1]} columns, but needs {columns}", locate(key, 0))
        tables[key] = table.astype(float) if table.size else np.zeros((0, columns))
    if tables["baseMVA"].size != 1 or not 1e-50 < tables["baseMVA"][0, 0] < 1e50:
        raise InputError.of("baseMVA must be one positive number", locate("baseMVA", 0))
    if not len(tables["bus"]):
        raise InputError.of("the case has no buses", locate("bus", 0))
    omissions = Omissions()
    for key, value in fields.items():
        if _FIELDS.loss(key) and _is_table(value):
            omissions.note("the table", [f"'{key}'"], "not modelled, and left out", locate(key, 0))
    for key, count in _DEFINED.items():
        extra = [k + 1 for k in range(count, tables[key].shape[1]) if in_use(tables[key][:, k]).any()]
        omissions.note(f"{key} column", extra, "not one of MATPOWER's, and left out", locate(key, 0))
    labels = {key: names for key in _DEFINED if (names := _names(fields.get(f"{key}_name"), len(tables[key])))}
    return Case(name, tables, locate, labels, omissions.warnings)


def _names(value: Any, count: int) -> list[str]:
    names = list(value) if isinstance(value, list | np.ndarray) and getattr(value, "ndim", 1) == 1 else []
    usable = len(names) == count and all(isinstance(name, str) for name in names)
    return [name.strip() for name in names] if usable else []


def _is_table(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 1 and value.dtype.kind in "biuf"
    return isinstance(value, Unknown | dict)


def read_m_file(path: Path) -> Case:
    source = decoded(data := read_bytes(path), path)
    workspace = Workspace(source).read()
    variables, outputs = workspace.variables, workspace.outputs
    paths: dict[str, tuple[str, ...]]
    if len(outputs) == 1 or (not outputs and not all(key in variables for key in REQUIRED)):
        struct = outputs[0] if outputs else _only_struct(variables, path)
        fields = variables.get(struct)
        if isinstance(fields, Unknown):
            raise unevaluated(source, "the grid", fields)
        fields = fields if isinstance(fields, dict) else {}
        paths = {key: (struct, key) for key in fields}
    else:  # version 1 returns the matrices one by one
        paths = {key: (name,) for key, name in zip(REQUIRED, outputs or REQUIRED) if name in variables}
        fields = {key: variables[name] for key, (name,) in paths.items()}
    for key in _COLUMNS:
        if isinstance(fields.get(key), Unknown):
            raise unevaluated(source, key, fields[key])

    def locate(table: str, row: int) -> Position:
        offsets = workspace.origins.get(paths.get(table, ()))
        if not offsets:
            return source.position(0)
        row_by_row = isinstance(fields[table], np.ndarray) and len(fields[table]) == len(offsets)
        return source.position_at(offsets[row if row_by_row else 0])

    rows = {key: workspace.origins[own] for key, own in paths.items() if own in workspace.plain}
    script = Script(data, source.text, rows, {key: ".".join(own) for key, own in paths.items()}, workspace.end)
    case = replace(build_case(path.stem, fields, locate), script=script)
    return replace(case, warnings=source.warnings + case.warnings) if case.labels else case


def read_mat_file(path: Path) -> Case:
    from scipy.io import loadmat

    check_readable(path)
    try:
        variables = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy raises many kinds on a damaged or HDF5 file
        hint = "save it with: save -v7 FILE mpc"
        raise InputError.of(f"cannot read this .mat file: {error}", Position(str(path)), hint) from None
    plain = all(key in variables for key in REQUIRED)
    fields = variables if plain else variables.get(_only_struct(variables, path), {})
    return build_case(path.stem, fields, lambda table, row: Position(str(path)))


def _only_struct(variables: Mapping[str, Any], path: Path) -> str:
    found = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(found) > 1 and "mpc" not in found:
        raise InputError.of(f"the file holds several cases ({', '.join(found)})", Position(str(path)), "name one mpc")
    return "mpc" if "mpc" in variables or not found else found[0]
