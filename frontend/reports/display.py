"""How a column is shown to a person: its heading with the unit, a multiple that suits the grid, and its digits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecsim.results.base import BaseResult, Columns

_SUFFIXES = {"kv": "kV", "mw": "MW", "mvar": "MVAr", "ka": "kA", "km": "km", "mwh": "MWh"}
_BANDS = ("vm_mean", "vm_p5", "vm_p50", "vm_p95")
_UNITS = dict.fromkeys(("vm", "vr", "vi", "vm_sd", "vm_error", "vm_min", "vm_max"), "pu")
_UNITS |= dict.fromkeys(("p_from", "q_from", "p_to", "q_to"), "pu")
_UNITS |= dict.fromkeys(("va", "va_sd", "va_error"), "deg") | dict.fromkeys(("loading", "loading_sd"), "%")
_UNITS["unbalance"] = "%"
_UNITS |= dict.fromkeys(_BANDS, "pu") | {"loading_max": "%"}
_SMALLER = {"kV": "V", "MW": "kW", "MVAr": "kVAr", "kA": "A"}
_FORMATS = {"vm": ".5f", "va": ".4f", "normalized_residual": ".1f", "loading": ".1f", "probability": ".2f"}
_FORMATS |= dict.fromkeys(("vm_sd", "va_sd", "vm_error", "va_error", "sd", "loading_sd"), ".2g")
_FORMATS |= {"vm_min": ".5f", "vm_max": ".5f", "unbalance": ".2f", "distance_km": ".3f"}
_FORMATS |= dict.fromkeys(_BANDS, ".5f") | {"loading_max": ".1f", "mean_normalized_residual": ".2f", "bias": ".2f"}
_FORMATS |= {"peak": ".5g", "hours": ".4g", "loss_mwh": ".4g"}
_FIGURES = 5  # of the largest value in a column


@dataclass(frozen=True, eq=False)
class Shown:
    """`format` is as for Python's `format`: `.Nf` or `.Ng`."""

    name: str
    unit: str
    values: Any
    format: str

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def text(self, row: int) -> str:
        value = self.values[row]
        if value is None or isinstance(value, str):
            return value or ""
        if math.isnan(value):
            return "-"
        text = format(value, self.format)
        return text.lstrip("-") if float(text) == 0 else text


def _split(key: str) -> tuple[str, str]:
    """A column's name without its unit, and the unit."""
    name, _, suffix = key.rpartition("_")
    return (name or "base", _SUFFIXES[suffix]) if suffix in _SUFFIXES else (key, _UNITS.get(key, ""))


def heading(key: str) -> str:
    return Shown(*_split(key), (), "").heading


def shown(columns: Columns) -> dict[str, Shown]:
    """Columns of one kind share a multiple: a street is shown in V and kW, and currents below 100 kA in A."""
    largest: dict[str, float] = {}
    for key, column in columns.items():
        if (unit := _split(key)[1].replace("MVAr", "MW")) in _SMALLER:
            largest[unit] = np.fmax.reduce(np.abs(column), initial=largest.get(unit, 0.0))
    found = {}
    for key, column in columns.items():
        (name, unit), form = _split(key), _FORMATS.get(key, ".6g")
        if unit in _SMALLER:
            size = largest[unit.replace("MVAr", "MW")]
            if 0 < size < (100 if unit == "kA" else 1):
                unit, column, size = _SMALLER[unit], 1000 * column, 1000 * size
            decimals = _FIGURES - 1 - math.floor(math.log10(size or 1)) + (unit[-1] == "V" or name == "loss")
            form = form if key == "kv" else f".{min(max(decimals, 1), 6)}f"
        elif unit == "pu" and key[0] in "pq":
            form = ".5f"
        found[key] = Shown(name, unit, column, form)
    return found


def in_engineering_units(result: BaseResult) -> bool:
    units = result.units or result.circuit.options.units
    return units == "si" or (units == "auto" and bool(np.isfinite(result.circuit.buses.kv).any()))


def is_blank(column: Any) -> bool:
    if isinstance(column, np.ndarray):
        return column.dtype.kind == "f" and bool(np.isnan(column).all())
    return all(cell is None or cell == "" for cell in column)
