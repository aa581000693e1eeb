"""What is worth plotting for a result, as numbers. The page and the picture draw the same charts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecsim.models.arrays import Floats, Ints
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.phases.lowering import lowered
from ecsim.reports.terminal import step_table
from ecsim.results.base import BaseResult
from ecsim.results.phases import distances

BLUE, RED, GREY = "#2166ac", "#c62828", "#666666"
_CYCLE = (BLUE, "#e08214", "#1b7837", "#762a83", RED, GREY)
_PALE = "#c4c8ce"
_POINTS, _LABELLED = 600, 20


@dataclass(frozen=True, eq=False)
class Trace:
    """`kind` is line, dots, bars, level (a dashed line), band (from `y` up to `top`) or segments (each between a
    pair of points, which a NaN follows)."""

    kind: str
    x: Floats
    y: Floats
    label: str = ""
    colour: str = BLUE
    top: Floats | None = None


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_label: str
    y_label: str
    traces: list[Trace]
    ticks: dict[float, str] = field(default_factory=dict)


def charts(result: BaseResult) -> list[Chart]:
    tables = result.tables
    if result.analysis == "series":
        found = _over_time(result)
    else:
        found = _along_feeder(result) if "nodes" in tables else [_profile(result)]
        if "readings" in tables:
            found.append(_residuals(result))
        if "draws" in tables:
            found += [_histogram(key, tables["draws"][key]) for key in ("sum_sq", "xi", "max_abs")]
    return [
        chart for chart in found if any(np.isfinite(trace.y).any() for trace in chart.traces if trace.kind != "level")
    ]


def _thinned(size: int) -> Ints:
    return np.unique(np.linspace(0, size - 1, min(size, _POINTS)).round().astype(int))


def _profile(result: BaseResult) -> Chart:
    buses = result.tables["buses"]
    vm, half = buses["vm"], 1.96 * buses["vm_sd"]
    if len(vm) <= _LABELLED:
        shown, label, ticks = np.arange(len(vm)), "bus", {float(k): name for k, name in enumerate(buses["name"])}
        x = shown * 1.0
    else:
        order = np.argsort(vm)[: int(np.isfinite(vm).sum())]
        x = _thinned(len(order)) * 1.0
        shown, label, ticks = order[x.astype(int)], "buses, from the lowest voltage to the highest", {}
    traces = [Trace("dots" if ticks else "line", x, vm[shown], "" if np.isnan(half).all() else "estimate")]
    if not np.isnan(half).all():
        traces.insert(0, Trace("band", x, (vm - half)[shown], "95% interval", top=(vm + half)[shown]))
    return Chart("Voltage profile", label, "vm (p.u.)", [*traces, *_limits(result, x)], ticks)


def _limits(result: BaseResult, x: Floats) -> Iterator[Trace]:
    """Those that all buses have in common."""
    for limits, name in ((result.circuit.buses.vmin, "vmin"), (result.circuit.buses.vmax, "vmax")):
        if len(x) and len(common := np.unique(limits[np.isfinite(limits)])) == 1:
            yield Trace("level", np.array([np.nanmin(x), np.nanmax(x)]), common[[0, 0]], name, GREY)


def _segments(x: Floats, y: Floats, label: str, colour: str) -> Trace:
    """`x` and `y` have a row for each segment."""
    x, y = (np.column_stack([pairs, np.full(len(pairs), np.nan)]).ravel() for pairs in (x, y))
    return Trace("segments", x, y, label, colour)


def _along_feeder(result: BaseResult) -> list[Chart]:
    """Each phase's voltage, drawn conductor by conductor, and the unbalance, against the distance from the source."""
    circuit, nodes, buses = lowered(result.circuit), result.tables["nodes"], result.tables["buses"]
    assert circuit.phasing
    along, label = buses["distance_km"], "distance from the source (km)"
    if np.isnan(along).all():
        along, label = distances(circuit.phasing.circuit, by_length=False), "branches from the source"
    if np.isnan(along).all():
        along, label = np.arange(1.0, len(along) + 1), "bus, in the netlist's order"
    wire, half = np.array(nodes["phase"]), 1.96 * nodes["vm_sd"]
    x = along[circuit.phasing.bus[: len(wire)]]
    vm = np.where((wire == "n") | np.isnan(x), np.nan, nodes["vm"])
    ends = circuit.branches.nodes[circuit.branches.live]
    ends = ends[((ends >= 0) & (ends < len(wire))).all(axis=1)]
    ends = ends[np.isfinite(vm[ends]).all(axis=1)]
    # The two wires of a centre-tapped secondary are opposite, and are not the phases whose letters they have.
    bus, turn = circuit.phasing.bus[: len(wire)], np.exp(1j * np.radians(nodes["va"])) * (wire != "n")
    opposed = np.hypot(np.bincount(bus, turn.real), np.bincount(bus, turn.imag)) < 0.5
    split = (opposed & (np.char.str_len(buses["phases"]) == 2))[bus]
    groups = {"centre-tapped": (split, _PALE)}
    groups |= {f"phase {phase}": ((wire == phase) & ~split, colour) for phase, colour in zip(PHASES, _CYCLE)}
    traces, few = [], len(wire) <= _POINTS // 2
    for name, (chosen, colour) in groups.items():
        own, rows = ends[chosen[ends[:, 1]]], np.flatnonzero(chosen & np.isfinite(vm))
        if len(rows):
            traces.append(_segments(x[own], vm[own], name, colour))
            traces += [Trace("dots", x[rows], vm[rows], "", colour)] * few
        if few and len(rows := rows[half[rows] > 0]):
            traces.append(_segments(x[rows, None] * [1, 1], vm[rows, None] + half[rows, None] * [-1, 1], "", colour))
    title = "Voltage profile" + ", with 95% intervals" * bool(few and (half > 0).any())
    rows = np.flatnonzero(np.isfinite(buses["unbalance"] + along))
    rows = rows[np.argsort(buses["unbalance"][rows])][_thinned(len(rows))]
    return [
        Chart(title, label, "vm (p.u.)", [*traces, *_limits(result, x)]),
        Chart("Voltage unbalance", label, "V2/V1 (%)", [Trace("dots", along[rows], buses["unbalance"][rows].round(6))]),
    ]


def _residuals(result: BaseResult) -> Chart:
    readings, limit = result.tables["readings"], result.summary["residual_threshold"]
    size, bad = readings["normalized_residual"], readings["bad"]
    shown = np.argsort(-np.nan_to_num(size))[: 2 * _POINTS]
    traces = [
        Trace("dots", rows + 1.0, size[rows], *style)
        for rows, style in ((shown[~bad[shown]], ()), (shown[bad[shown]], ("suspect", RED)))
        if len(rows)
    ]
    traces.append(Trace("level", np.array([0.0, len(size) + 1.0]), np.array([limit, limit]), "threshold", GREY))
    which = f" (the largest {len(shown):,})" if len(shown) < len(size) else ""
    return Chart(f"Normalised residuals{which}", "reading, in the netlist's order", "deviations", traces)


def _histogram(name: str, values: Floats) -> Chart:
    values = values[np.isfinite(values)]
    spread = len(values) > 1 and np.ptp(values) > 1e-9 * np.abs(values).max()
    counts, edges = np.histogram(values, min(30, 5 + len(values) // 8)) if spread else (np.zeros(0), np.zeros(1))
    return Chart(f"Distribution of {name}", name, "runs", [Trace("bars", (edges[1:] + edges[:-1]) / 2, counts * 1.0)])


def _over_time(result: BaseResult) -> list[Chart]:
    """Thinning keeps each stretch's extreme, so that no dip or alarm disappears."""
    rows = result.tables["snapshots"]
    starts = _thinned(len(rows["time"]))
    x = starts * 1.0
    ticks = {float(k): rows["time"][k] for k in np.linspace(0, len(rows["time"]) - 1, 3).round().astype(int)}
    high, low, objective = (
        f.reduceat(rows[key], starts) for f, key in ((np.fmax, "vm_max"), (np.fmin, "vm_min"), (np.fmax, "objective"))
    )
    fit = [Trace("line", x, objective)]
    for label, colour, marked in (
        ("suspect readings", RED, list(map(bool, rows["suspects"]))),
        ("not solved in full", GREY, np.array(rows["status"]) != "solved"),
    ):
        if (hit := np.logical_or.reduceat(marked, starts)).any():
            fit.append(Trace("dots", x[hit], np.nan_to_num(objective[hit]), label, colour))
    voltages = [Trace("line", x, high, "highest"), Trace("line", x, low, "lowest", _CYCLE[1])]
    return [
        Chart("Voltage over time", "time", "vm (p.u.)", voltages, ticks),
        Chart("Objective over time", "time", "objective", fit, ticks),
    ]


def step_charts(results: Sequence[BaseResult]) -> list[Chart]:
    """One chart for each column of the table of steps."""
    table, names = step_table(results), list(results[0].step)
    kinds = np.array(table["analysis"])
    x, label = (np.array(table[names[0]]), names[0]) if len(names) == 1 else (np.arange(1.0, len(kinds) + 1), "row")
    found = []
    for key in [key for key in table if key not in (*names, "analysis", "status")][:6]:
        y, traces = np.array(table[key], float), []
        for colour, kind in zip(_CYCLE, dict.fromkeys(table["analysis"])):
            rows = np.flatnonzero(kinds == kind)
            rows = rows[np.argsort(x[rows])][_thinned(len(rows))]
            if np.isfinite(y[rows]).any():
                traces += [Trace("line", x[rows], y[rows], kind, colour), Trace("dots", x[rows], y[rows], "", colour)]
        found += [Chart(f"{key} by step", label, key, traces)] if traces else []
    return found


def featured(results: Sequence[BaseResult]) -> list[BaseResult]:
    """The results to show in full: of a sweep, the first that failed or else the last point's."""
    if not results[0].step:
        return list(results)
    chosen = next((result for result in results if result.status != "solved"), results[-1])
    return [result for result in results if result.step == chosen.step]
