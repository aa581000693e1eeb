"""The one-line diagram and the charts as one matplotlib figure."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from ecsim.models.errors import InputError, did_you_mean
from ecsim.netlist.writer import one_line
from ecsim.reports.charts import Chart, charts, featured, step_charts
from ecsim.reports.diagram import canvas
from ecsim.reports.diagram.scene import Scene, scene
from ecsim.reports.verdict import verdict
from ecsim.results.base import BaseResult

_STYLE = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none", "font.size": 9}  # text stays text
_WIDTH, _TALLEST, _TITLE, _LEGEND, _CHART, _MARGIN = 12.0, 9.0, 0.85, 0.75, 2.9, 0.2  # inches


class Picture(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png")
        return image.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def save_picture(results: Sequence[BaseResult], path: Path, kind: str) -> None:
    with _styled():
        picture(results).savefig(path, format=kind, dpi=130)


def picture(results: Sequence[BaseResult], colour: str = "voltage", around: str | None = None) -> Figure:
    """Its parts are placed by hand, in inches, so that the diagram's labels can be fitted before it is drawn."""
    result = featured(results)[-1]
    found = (step_charts(results) if result.step else charts(result))[:4]
    network, place, tall = None, None, 0.0
    if "buses" in result.tables:
        network = scene(result)
        place = _checked(network, colour, around)
        size = canvas.window(network, place)[1]
        tall = max(size.imag * canvas.scale_for(size, 72 * complex(_WIDTH - 2 * _MARGIN, _TALLEST)) / 72, 2.0)
    top = _TITLE + tall + _LEGEND * bool(network)
    height = top + _CHART * ((len(found) + 1) // 2)

    def box(left: float, top: float, wide: float, tall: float) -> tuple[float, float, float, float]:
        return left / _WIDTH, 1 - (top + tall) / height, wide / _WIDTH, tall / height

    said = verdict(result)
    lines = textwrap.wrap(one_line(" ".join([f"{said.heading}.", *said.lines])), 160, max_lines=2)
    with _styled():
        figure = Picture(figsize=(_WIDTH, height))
        figure.suptitle(one_line(result.circuit.title)[:110], y=1 - 0.1 / height, size=12, weight="bold")
        figure.text(0.5, 1 - 0.4 / height, "\n".join(lines), ha="center", va="top")
        if network:
            axes = figure.add_axes(box(_MARGIN, _TITLE, _WIDTH - 2 * _MARGIN, tall))
            canvas.draw(axes, network, network.colourings[colour], place)
        wide = _WIDTH / min(max(len(found), 1), 2)
        for k, chart in enumerate(found):
            _chart(figure.add_axes(box(k % 2 * wide + 0.9, top + k // 2 * _CHART + 0.3, wide - 1.3, 2.05)), chart)
    return figure


def draw_on(axes: Any, results: Sequence[BaseResult], colour: str, around: str | None) -> Figure:
    """The diagram alone, on the caller's axes."""
    result = featured(results)[-1]
    if "buses" not in result.tables:
        raise InputError.of("this result has no diagram to draw on these axes")
    network = scene(result)
    place = _checked(network, colour, around)
    with _styled():
        canvas.draw(axes, network, network.colourings[colour], place)
    return axes.figure


def _checked(network: Scene, colour: str, around: str | None) -> int | None:
    """The place that `around` names."""
    if colour not in network.colourings:
        raise InputError.of(
            f"this result cannot be coloured by '{colour}'", hint=f"use {', '.join(network.colourings)}"
        )
    if around is None:
        return None
    if not (found := network.places.find(str(around), bus_first=True)):
        raise InputError.of(f"there is no bus or card '{around}'", hint=did_you_mean(str(around), network.places.names))
    return found[0]


def _chart(axes: Any, chart: Chart) -> None:
    for trace in chart.traces:
        style = {"color": trace.colour, "label": trace.label}
        if trace.kind == "band":
            axes.fill_between(trace.x, trace.y, trace.top, alpha=0.25, **style)
        elif trace.kind == "bars":
            axes.bar(trace.x, trace.y, 0.92 * (trace.x[1] - trace.x[0]), **style)
        elif trace.kind == "segments":
            axes.plot(trace.x, trace.y, linewidth=1.0, **style)
        else:
            axes.plot(trace.x, trace.y, {"line": "-", "dots": "o", "level": "--"}[trace.kind], markersize=3, **style)
    axes.set(title=one_line(chart.title), xlabel=chart.x_label, ylabel=one_line(chart.y_label))
    axes.ticklabel_format(axis="y", useOffset=False)
    if chart.ticks:
        texts = [one_line(text)[:22] for text in chart.ticks.values()]
        crowded = len(texts) * max(map(len, texts)) > 66
        texts = [text if len(text) <= 9 or not crowded else "…" + text[-8:] for text in texts]
        axes.set_xticks(list(chart.ticks), texts, **{"rotation": 35, "ha": "right", "size": 7} if crowded else {})
    if any(trace.label for trace in chart.traces):
        axes.legend(fontsize=8, ncols=3)
    axes.grid(alpha=0.3)
