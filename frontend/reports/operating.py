"""Losses, loading and violations, in words."""

from __future__ import annotations

import math

import numpy as np

from ecsim.reports import phases
from ecsim.reports.display import in_engineering_units
from ecsim.results.base import BaseResult, Columns, height

_NAMED = 3
_SURE = 0.975  # a violation that is less likely than this lies within two deviations of its limit


def voltage_range(result: BaseResult) -> str:
    """Over the buses, or in a three-phase grid over their phases."""
    table = result.tables.get("nodes") or result.tables["buses"]
    vm = np.where(np.array(table["phase"]) == "n", np.nan, table["vm"]) if "phase" in table else table["vm"]
    low, high, names = np.nanargmin(vm), np.nanargmax(vm), result.bus_names
    return f"Voltages run from {vm[low]:.4f} p.u. at bus {names[low]} to {vm[high]:.4f} at bus {names[high]}."


def sentences(result: BaseResult) -> list[str]:
    """For the verdict of a power flow or an estimate."""
    losses, branches, broken = result.summary["losses_mw"], result.tables["branches"], result.tables["violations"]
    found = phases.unbalance(result)
    found += [f"Losses are {_power(result, losses)}."] if math.isfinite(losses) and height(branches) else []
    if np.isfinite(branches["loading"]).any() and "overload" not in broken["kind"]:
        k = np.nanargmax(branches["loading"])
        loading = _uncertain(branches["loading"][k], branches["loading_sd"][k], "%", 1)
        found.append(f"The highest loading is {loading}, on {branches['name'][k]}.")
    return found


def limits(result: BaseResult) -> list[str]:
    """The worst violations, a line each."""
    broken = result.tables["violations"]
    size = height(broken)
    if size <= 1:
        return [f"1 limit is broken: {violation(broken, 0)}."] if size else []
    named = [f"  {violation(broken, row)}" for row in range(min(size, _NAMED))]
    return [f"{size:,} limits are broken{', among them' * (size > _NAMED)}:", *named]


def violation(table: Columns, row: int) -> str:
    kind, element, value, sd, limit = (table[key][row] for key in ("kind", "element", "value", "sd", "limit"))
    element += f".{table['phase'][row]}" if "phase" in table else ""
    doubt = " (within its uncertainty)" * bool(table["probability"][row] < _SURE)
    if kind == "overload":
        return f"{element} is loaded to {_uncertain(value, sd, '%', 1)}{doubt}"
    side = "below" if kind == "undervoltage" else "above"
    volts = f" ({table['value_kv'][row]:.5g} kV)" * math.isfinite(table["value_kv"][row])
    return f"bus {element} is at {_uncertain(value, sd, '', 4)} p.u.{volts}, {side} {limit:.4g}{doubt}"


def _uncertain(value: float, sd: float, unit: str, decimals: int) -> str:
    """With more decimals where the deviation needs them."""
    if not 0 < sd < math.inf:
        return f"{value:.{decimals}f}{unit}"
    decimals += min(max(-math.floor(math.log10(sd)) - decimals, 0), 3)
    return f"{value:.{decimals}f}{unit} ± {sd:.{decimals}f}{unit}"


def _power(result: BaseResult, mw: float) -> str:
    per_unit = round(mw / result.circuit.base_mva, 10) + 0.0
    if not in_engineering_units(result):
        return f"{per_unit:.4g} per unit"
    mw = mw if per_unit else 0.0
    return f"{mw:,.2f} MW" if abs(mw) >= 1 else f"{1000 * mw:.4g} kW"
