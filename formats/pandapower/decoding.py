"""pandapower's JSON as tables and plain values.

pandapower's own decoder imports and calls whatever a file names, so no text of a file ever reaches it. The shapes
known here are rebuilt from their data, and any other object becomes an inert `Foreign`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.util import characteristic

_CURVES = {
    curve.__name__: curve
    for curve in (
        characteristic.Characteristic,
        characteristic.SplineCharacteristic,
        characteristic.LogSplineCharacteristic,
    )
}
_CURVE_DATA = ("x_vals", "y_vals", "_x_vals", "_y_vals", "interpolator_kind", "kwargs", "kind", "fill_value")
_WHOLE = [f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)]


class DamagedError(ValueError):
    """A value that does not have the shape which it claims."""


@dataclass(frozen=True)
class Foreign:
    """Stands for a controller or another Python object."""

    kind: str


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value and "_class" not in value:
        return {key: _entry(key, entry) for key, entry in value.items()}
    module, kind, inner = value.get("_module"), str(value.get("_class")), value.get("_object")
    if kind == "pandapowerNet":
        return decode(unquoted(inner))
    if kind == "DataFrame":
        return _table(unquoted(inner), value.get("orient", "columns"), value.get("dtype"))
    if kind == "GeoDataFrame":
        return _features(unquoted(inner), value.get("dtype"))
    if kind in _CURVES:
        return _curve(kind, decode(unquoted(inner)))
    if module == "builtins" and kind in ("tuple", "set", "frozenset"):
        return tuple(decode(inner))
    if module == "numpy":
        return _number(kind, decode(inner))
    return Foreign(kind)


def unquoted(value: Any) -> Any:
    """Some versions write an object as a string of JSON, and a program that passes one on may quote it again."""
    while isinstance(value, str):
        value = json.loads(value)
    return value


def _entry(key: str, value: Any) -> Any:
    try:
        return decode(value)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        reason = error if isinstance(error, DamagedError) else "it is not as pandapower writes it"
        raise DamagedError(f"{key}: {reason}") from None


def _number(kind: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return value.lower() == "true" if kind.startswith("bool") else float(value) if kind.startswith("float") else value


def _curve(kind: str, data: Mapping[str, Any]) -> Any:
    """Tap-dependent impedances and reactive capability curves are points to interpolate."""
    defaults: dict[str, Any] = {"kwargs": {}, "interpolator_kind": "Pchip" if kind.startswith("Log") else "interp1d"}
    points = {key: data[key] for key in _CURVE_DATA if key in data}
    return _CURVES[kind].from_dict(defaults | points | {"_interpolator": None})


def _table(data: Any, orient: str, dtypes: Any) -> pd.DataFrame:
    if orient == "columns":
        return table_of_columns(decode(data))
    columns, index, rows = data["columns"], data["index"], data["data"]
    if len(rows) != len(index) or any(not isinstance(row, list) or len(row) != len(columns) for row in rows):
        raise DamagedError("its rows do not match its index and columns")
    cells = [[decode(cell) if isinstance(cell, dict | list) else cell for cell in row] for row in rows]
    return typed(pd.DataFrame(cells, index, columns, dtype=object), dtypes)


def _features(collection: Any, dtypes: Any) -> pd.DataFrame:
    rows = {int(row["id"]): decode(row["properties"] | {"geo": row["geometry"]}) for row in collection["features"]}
    return typed(pd.DataFrame.from_dict(rows, orient="index", dtype=object), dtypes)


def table_of_columns(columns: Mapping[str, Any]) -> pd.DataFrame:
    """The form of version 1: for each column, a mapping from index to cell."""
    return typed(pd.DataFrame(columns, dtype=object), {})


def typed(table: pd.DataFrame, dtypes: Any) -> pd.DataFrame:
    """A table of Python objects, with its columns in their stated types."""
    dtypes = dtypes if isinstance(dtypes, dict) else {}
    index = table.index
    if all(str(label).removesuffix(".0").isdecimal() for label in index):
        index = pd.Index([int(str(label).removesuffix(".0")) for label in index], dtype=np.int64)
    if not table.columns.is_unique:
        raise DamagedError("two of its columns have one name")
    columns = {name: _cast(column, str(dtypes.get(name))).array for name, column in table.items()}
    return pd.DataFrame(columns, index)


def _cast(column: pd.Series, dtype: str) -> pd.Series:
    """A cast that would change a cell is not made, so that the checks can name that cell."""
    blank = column.isna()
    if dtype in ("object", "string", "str", "category"):
        return column.where(~blank, None)
    try:
        if dtype in ("bool", "boolean", *_WHOLE):
            cast = column.astype(dtype)
            if (cast.isna() == blank).all() and (cast[~blank].astype(object) == column[~blank]).all():
                return cast
        elif dtype.lower().startswith("float"):
            return column.astype(float)
    except (ValueError, TypeError, OverflowError):
        pass
    if pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float") or (
        blank.any() and pd.api.types.infer_dtype(column) == "integer"
    ):
        return column.astype(float)
    return column.infer_objects()
