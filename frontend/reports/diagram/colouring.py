"""The ways to colour a diagram. Each sorts the buses and then the branches into a few classes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.results.base import Columns

PLAIN, UNKNOWN = "#5b6573", "#b4bac2"
VOLTAGES = (0.9, 0.95, 0.98, 1.02, 1.05, 1.1)
# Red, orange and purple are the marks'.
_LOW_TO_HIGH = ("#3d2a0a", "#7a5c1e", "#a8a632", "#2f9e6e", "#3aa0d8", "#2452b8", "#0b1f5c")
LOADINGS = (25, 50, 80, 100)
_UNBALANCES = (0.5, 1, 2, 3)
_CALM_TO_ALARM = ("#74a9cf", "#2f9e6e", "#d9a406", "#e8590c", "#a50026")
_LEVELS = ("#c2255c", "#2f9e6e", "#2452b8", "#e8590c", "#7b2d9e", "#0c8599", "#8c6d1f")


@dataclass(frozen=True, eq=False)
class Colouring:
    """`classes` index `colours`. The last two colours are for what is not known and what has no such value."""

    title: str
    labels: list[str]
    colours: tuple[str, ...]
    classes: Ints


def shown_voltage(buses: Columns) -> Floats:
    """Of a bus with several phases, the one furthest from nominal."""
    if "phases" not in buses:
        return buses["vm"]
    low: Floats = buses["vm_min"]
    high: Floats = buses["vm_max"]
    return np.where(1 - low > high - 1, low, high)


def colourings(circuit: Circuit, tables: Mapping[str, Columns]) -> dict[str, Colouring]:
    """Those for which the tables have values, by name."""
    buses = tables["buses"]
    ends, dead = circuit.branches.nodes, np.concatenate([np.isnan(buses["vm"]), ~circuit.branches.live])
    ends = np.where(ends < 0, ends[:, ::-1], ends)

    def coloured(title: str, labels: list[str], colours: tuple[str, ...], classes: Floats) -> Colouring:
        classes = np.where(dead, len(colours), np.nan_to_num(classes, nan=len(colours) + 1))
        return Colouring(title, labels, (*colours, UNKNOWN, PLAIN), classes.astype(int))

    def banded(title: str, values: Floats, limits: tuple[float, ...], colours: tuple[str, ...]) -> Colouring:
        labels = [f"< {limits[0]:g}", *(f"{a:g}–{b:g}" for a, b in pairwise(limits)), f"> {limits[-1]:g}"]
        classes = np.digitize(values.round(9), limits, right=True)
        return coloured(title, labels, colours, np.where(np.isnan(values), np.nan, classes))

    def with_branches(values: Floats) -> Floats:
        return np.concatenate([values, values[ends].mean(axis=1)])

    title = "Voltage, worst phase (p.u.)" if "phases" in buses else "Voltage (p.u.)"
    found = {"voltage": banded(title, with_branches(shown_voltage(buses)), VOLTAGES, _LOW_TO_HIGH)}
    if np.isfinite(buses.get("unbalance", np.nan)).any():
        found["unbalance"] = banded("Unbalance (%)", with_branches(buses["unbalance"]), _UNBALANCES, _CALM_TO_ALARM)
    loading = tables.get("branches", {}).get("loading", np.zeros(0))
    if np.isfinite(loading).any():
        values = np.concatenate([np.full(len(circuit.buses), np.nan), loading])
        found["loading"] = banded("Loading (%)", values, LOADINGS, _CALM_TO_ALARM)
    if (spread := 100 * buses.get("vm_sd", np.zeros(0)))[np.isfinite(spread)].any():
        limits = _round_steps(np.nanmax(spread), len(_CALM_TO_ALARM) - 1)
        found["uncertainty"] = banded("Deviation of voltage (%)", with_branches(spread), limits, _CALM_TO_ALARM)
    levels, counts = np.unique(circuit.buses.kv[np.isfinite(circuit.buses.kv)], return_counts=True)
    if len(levels) > 1:
        levels = np.sort(levels[np.argsort(-counts, kind="stable")[: len(_LEVELS)]])[::-1]
        matches = circuit.buses.kv[:, None] == levels
        level = np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)
        classes = np.concatenate([level, np.where(level[ends[:, 0]] == level[ends[:, 1]], level[ends[:, 0]], np.nan)])
        found["level"] = coloured("Voltage level (kV)", [f"{kv:g}" for kv in levels], _LEVELS[: len(levels)], classes)
    return found


def _round_steps(top: float, count: int) -> tuple[float, ...]:
    """The last few of 1, 2, 5, 10... that lie below `top`."""
    power = int(np.floor(np.log10(top)))
    steps = [float(f"{digit}e{exponent}") for exponent in range(power - count, power + 1) for digit in (1, 2, 5)]
    return tuple(step for step in steps if step < top)[-count:]
