"""The network diagram and the charts as one matplotlib figure."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import cm, colors, rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ecsim.netlist.writer import one_line
from ecsim.reports.charts import RED, Chart, charts, featured, step_charts
from ecsim.reports.diagram import COLOURS, Diagram, diagram
from ecsim.reports.verdict import verdict
from ecsim.results.outcome import Outcome

_STYLE = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none", "font.size": 9}  # text stays text


def save_picture(outcomes: Sequence[Outcome], path: Path, kind: str) -> None:
    outcome = featured(outcomes)[-1]
    found = (step_charts(outcomes) if outcome.step else charts(outcome))[:4]
    heights = [1.6] * ("buses" in outcome.tables) + [1.0] * ((len(found) + 1) // 2) or [1.0]
    said = verdict(outcome)
    lines = [
        one_line(outcome.circuit.title)[:120],
        *textwrap.wrap(one_line(f"{said.heading}. {said.headline}"), 130)[:3],
    ]
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(10, 0.8 + 2.7 * sum(heights)), layout="constrained")
        figure.suptitle("\n".join(lines))
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        if drawn := int("buses" in outcome.tables):
            _network(figure, figure.add_subplot(grid[0, :]), diagram(outcome))
        for k, chart in enumerate(found):
            _chart(figure.add_subplot(grid[drawn + k // 2, k % 2 if len(found) > 1 else slice(None)]), chart)
        figure.savefig(path, format=kind, dpi=110)


def _chart(axes: Any, chart: Chart) -> None:
    for trace in chart.traces:
        style = {"color": trace.colour, "label": trace.label}
        if trace.kind == "band":
            axes.fill_between(trace.x, trace.y, trace.top, alpha=0.25, **style)
        elif trace.kind == "bars":
            axes.bar(trace.x, trace.y, 0.92 * (trace.x[1] - trace.x[0]), **style)
        else:
            axes.plot(trace.x, trace.y, {"line": "-", "dots": "o", "level": "--"}[trace.kind], markersize=3, **style)
    axes.set(title=one_line(chart.title), xlabel=chart.x_label, ylabel=one_line(chart.y_label))
    if chart.ticks:
        axes.set_xticks(list(chart.ticks), [one_line(text)[:22] for text in chart.ticks.values()])
    if any(trace.label for trace in chart.traces):
        axes.legend()
    axes.grid(alpha=0.3)


def _network(figure: Any, axes: Any, found: Diagram) -> None:
    size, unknown = 160 if len(found.names) <= 40 else 45, np.isnan(found.vm)
    points, fills = found.points * [1, -1], np.array(found.colours())
    styles = ["--" if off else "-" for off in found.edge_off] or "-"
    lines = LineCollection(
        points[found.edges], colors=np.where(found.edge_suspect, RED, "#98a1ad"), linestyles=styles, zorder=1
    )
    axes.add_collection(lines)
    for chosen, marker, label in (
        (~found.pmu & ~unknown, "o", ""),
        (found.pmu & ~unknown, "s", "PMU"),
        (unknown, "X", "not solved"),
    ):
        if chosen.any():
            axes.scatter(
                *points[chosen].T, size, fills[chosen], marker=marker, edgecolors="#334", label=label, zorder=2
            )
    if found.suspect.any():
        axes.scatter(*points[found.suspect].T, 2.6 * size, "none", edgecolors=RED, linewidths=2, label="suspect meter")
    for name, point in zip(found.names, points):
        axes.annotate(
            one_line(name)[:20], point, (0, np.sqrt(size) * 0.75), textcoords="offset points", ha="center", size=7
        )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, markerscale=0.7)
    axes.set_title(found.caption)
    axes.margins(0.07)
    axes.set_axis_off()
    scale = cm.ScalarMappable(
        colors.Normalize(1 - found.span, 1 + found.span), colors.LinearSegmentedColormap.from_list("vm", COLOURS)
    )
    figure.colorbar(scale, ax=axes, label="vm (p.u.)", shrink=0.7, pad=0.01)
