"""pandapower's JSON and Excel files, of any version, as a `net` of today's."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from ecsim.formats.changes import warning
from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.decoding import DamagedError, decode, table_of_columns, typed, unquoted
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist import limits
from ecsim.netlist.syntax.source import check_readable, detect_encoding

_ALWAYS_WRITTEN = "line trafo trafo3w impedance switch load sgen gen ext_grid shunt ward xward measurement f_hz"
_UNREAD = ("controller", "std_types", "version", "format_version")
_JSON_CELLS = ("object", "q_min_characteristic", "q_max_characteristic")


def _document(path: Path) -> dict[str, Any]:
    check_readable(path)
    at, data = Position(str(path)), path.read_bytes()
    text = data.decode(detect_encoding(data), "replace")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        place = Position(at.file, error.lineno, error.colno, text.split("\n")[error.lineno - 1].rstrip("\r"))
        raise InputError.of(f"this is not JSON: {error.msg}", place) from None
    if isinstance(document, str) and document.lstrip().startswith(("{", '"')):
        document = unquoted(document)
    if not isinstance(document, dict) or not (document.get("_class") == "pandapowerNet" or "bus" in document):
        raise _not_a_network(at)
    return document


def read_json(path: Path, omissions: Omissions) -> Any:
    at, document = Position(str(path)), _document(path)
    try:
        contents = decode(document)
    except DamagedError as error:
        raise InputError.of(f"the file is damaged at {error}", at) from None
    if not isinstance(contents, dict) or "bus" not in contents:
        raise _not_a_network(at)
    if isinstance(contents.get("parameters"), dict):  # versions 1.4 and 1.5
        contents |= contents.pop("parameters")["parameter"]
    if isinstance(contents["bus"], pd.DataFrame):  # the versions before 1.6 leave out their empty tables
        omissions.note(
            "entry", [key for key in _ALWAYS_WRITTEN.split() if key not in contents], "missing from the file"
        )
    return _upgraded(contents, at)


def as_json(net: Any, old: Any, source: Path | None) -> tuple[str, tuple[Diagnostic, ...]]:
    """The `net`, which was read from the JSON file `source` as `old`. What has not changed is that file's own text, as
    are its drawings, types and controllers, which were not read. A file of another kind or version loses those."""
    own = unquoted(_document(source).get("_object", {})) if source else {}
    current = str(own.get("format_version", "")).split(".")[0] == str(net.format_version).split(".")[0]
    kept = {
        key: entry for key, entry in own.items() if current and (key in _UNREAD or _same(net.get(key), old.get(key)))
    }
    had_controllers, net["controller"] = len(net.controller) > 0, net.controller.iloc[:0]
    for key in ("bus", "line") if current else ():
        net[key]["geo"] = decode(own[key]).get("geo")
    document = json.loads(pandapower.to_json(net))
    document["_object"] |= kept
    lost = "standard types, drawings" + ", controllers" * had_controllers
    said = () if current else (warning(f"the source is not JSON of this pandapower, so these are left out: {lost}"),)
    return json.dumps(document, indent=2), said


def _same(new: Any, old: Any) -> bool:
    return (
        new.equals(old)
        if isinstance(new, pd.DataFrame)
        else not isinstance(old, pd.DataFrame) and repr(new) == repr(old)
    )


def read_excel(path: Path, omissions: Omissions) -> Any:
    at, sheets = Position(str(path)), _sheets(path)
    if "bus" not in sheets or "parameters" not in sheets:
        raise _not_a_network(at)
    dtypes: dict[str, dict[str, str]] = {}
    if "dtypes" in sheets:
        for table, column, dtype in sheets.pop("dtypes")[["element", "column", "dtype"]].to_numpy():
            dtypes.setdefault(table, {})[column] = dtype
    omissions.note(
        "entry", [key for key in _ALWAYS_WRITTEN.split() if key in dtypes.keys() - sheets], "missing from the file"
    )
    parameters = sheets.pop("parameters")
    contents = dict((parameters["parameter"] if "parameter" in parameters else parameters.iloc[0]).dropna())
    for name, sheet in sheets.items():
        if name == "user_pf_options":
            contents[name] = dict(sheet.iloc[0].dropna())
        elif not name.endswith(("_std_types", "_profiles")):
            sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy()
            for column in sheet.columns.intersection(_JSON_CELLS):
                sheet[column] = [decode(unquoted(cell)) for cell in sheet[column]]
            contents[name] = typed(sheet, dtypes.get(name))
    return _upgraded(contents, at)


def _sheets(path: Path) -> dict[str, pd.DataFrame]:
    check_readable(path)
    at = Position(str(path))
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= limits.FILE_BYTES:
            text_stays: dict[str, Any] = {"dtype": object, "keep_default_na": False, "na_values": [""]}
            return pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl", **text_stays)
    except Exception as error:  # a damaged workbook fails in the zip, the XML or the cells, each in its own way
        raise InputError.of(f"this cannot be read as an Excel workbook: {error}", at) from None
    raise InputError.of(f"the workbook unpacks to more than the limit of {limits.FILE_BYTES // 2**20} MB", at)


def _not_a_network(at: Position) -> InputError:
    return InputError.of("this is not a pandapower network", at, "save one with pandapower.to_json or to_excel")


def _upgraded(contents: dict[str, Any], at: Position) -> Any:
    """pandapower brings the tables up to date. It is not shown drawings and controllers, which could only stop it."""
    net = pandapower.create_empty_network(add_stdtypes=False)
    for key, value in contents.items():
        if isinstance(net.get(key), pd.DataFrame) or key == "bus_geodata":
            value = table_of_columns(value) if isinstance(value, dict) else value
            if not isinstance(value, pd.DataFrame):
                if key.startswith(("res_", "_")) or key == "bus_geodata":
                    continue
                raise InputError.of(f"the file is damaged at {key}: it is not a table", at)
        if not key.startswith("_") and key not in ("std_types", "dtypes", "line_geodata"):
            net[key] = value
    for costs in ("polynomial_cost", "piecewise_linear_cost"):
        net.pop(costs, None)
    places = _places(net)
    for table in ("bus", "line", "bus_dc", "line_dc"):
        net[table]["geo"] = None
    controllers, net["controller"] = net.controller, pd.DataFrame(columns=["object", "initial_run"])
    pandapower.convert_format(net)
    net["controller"] = controllers
    net.bus["geo"] = places
    return net


def _places(net: Any) -> Any:
    """Before version 3, the buses' coordinates had a table of their own."""
    old = net.pop("bus_geodata", pd.DataFrame())
    if not len(old) or not old.index.is_unique:
        return net.bus.get("geo")
    if "x" in old and "y" in old:
        return pd.Series([{"coordinates": point} for point in zip(old.x, old.y)], old.index, object)
    return old.get("geo")
