"""Draws charts and symbols as inline SVG. Every piece of text is escaped by `_tag`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from markupsafe import Markup

from ecsim.models.arrays import Floats
from ecsim.reports.charts import Chart, Trace
from ecsim.reports.diagram.symbols import SYMBOLS
from ecsim.reports.diagram.web import strokes

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 540, 300, 70, 20, 28, 46
Scale = Callable[[Floats], Floats]


def _tag(name: str, *content: str, **attributes: object) -> Markup:
    pairs = (
        (key.strip("_").replace("_", "-"), f"{v:.1f}" if isinstance(v, float) else v) for key, v in attributes.items()
    )
    listed = Markup("").join(Markup(' {}="{}"').format(*pair) for pair in pairs)
    return Markup("<{0}{1}>{2}</{0}>").format(name, listed, Markup("").join(content))


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else "…" + text[1 - most :]


def _axis(values: Floats, start: float, end: float) -> tuple[Scale, Floats]:
    """The scale from data to pixels, and round values to mark."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    pad = 0.05 * (high - low) if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1.0
    low, high = low - pad, high + pad
    power = 10 ** math.floor(math.log10((high - low) / 5))
    stride = next(power * k for k in (1, 2, 5, 10) if (high - low) / (power * k) <= 6)
    ticks = stride * np.arange(math.ceil(low / stride), math.floor(high / stride) + 1.0)
    return (lambda data: start + (data - low) / (high - low) * (end - start)), ticks


def chart(found: Chart) -> Markup:
    xs = [trace.x for trace in found.traces]
    ys = [column for trace in found.traces for column in (trace.y, trace.top) if column is not None]
    for bars in (trace for trace in found.traces if trace.kind == "bars"):
        half = (bars.x[1] - bars.x[0]) / 2
        xs, ys = [*xs, bars.x - half, bars.x + half], [*ys, np.zeros(1)]
    across, x_ticks = _axis(np.concatenate(xs), _LEFT, _WIDTH - _RIGHT)
    up, y_ticks = _axis(np.concatenate(ys), _HEIGHT - _BOTTOM, _TOP)
    labels = found.ticks or {value: f"{value:.6g}" for value in x_ticks.tolist()}
    parts = []
    for value, y in zip(y_ticks.tolist(), up(y_ticks).tolist()):
        parts.append(_tag("line", x1=_LEFT, x2=_WIDTH - _RIGHT, y1=y, y2=y, class_="grid"))
        parts.append(_tag("text", f"{value:.7g}", x=_LEFT - 6, y=y + 4, text_anchor="end"))
    for text, x in zip(labels.values(), across(np.array(list(labels))).tolist()):
        text = _short(text, max(4, min(22, 72 // len(labels))))
        x = min(x, _WIDTH - 3.3 * len(text))
        parts.append(_tag("text", text, x=x, y=_HEIGHT - _BOTTOM + 16, text_anchor="middle"))
    parts.append(_tag("text", found.x_label, x=(_LEFT + _WIDTH) // 2, y=_HEIGHT - 6, text_anchor="middle"))
    parts.append(_tag("text", _short(found.y_label, 24), x=4, y=14))
    right = float(_WIDTH - _RIGHT)
    for trace in found.traces:
        parts += _marks(trace, across, up)
    for trace in (trace for trace in reversed(found.traces) if trace.label):
        right -= 6.3 * len(trace.label) + 26
        parts.append(
            _tag(
                "rect",
                x=right,
                y=5,
                width=10,
                height=10,
                fill=trace.colour,
                opacity="0.3" if trace.kind == "band" else "1",
            )
        )
        parts.append(_tag("text", trace.label, x=right + 14, y=14))
    return _tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=found.title)


def _marks(trace: Trace, across: Scale, up: Scale) -> Iterator[Markup]:
    x, y, known = across(trace.x), up(trace.y), np.isfinite(trace.y)
    if trace.kind == "dots":
        radius = "3.5" if len(x) < 100 else "2"
        yield _tag(
            "g",
            *(_tag("circle", cx=a, cy=b, r=radius) for a, b in zip(x[known].tolist(), y[known].tolist())),
            fill=trace.colour,
        )
    elif trace.kind == "segments":
        pairs = np.unique(np.column_stack([x[::3], y[::3], x[1::3], y[1::3]]).round(1), axis=0).tolist()
        path = "".join("M{},{}L{},{}".format(*pair) for pair in pairs)
        yield _tag("path", d=path, fill="none", stroke=trace.colour, stroke_width="1.2", stroke_linecap="round")
    elif trace.kind == "bars":
        width, floor = float(x[1] - x[0]), float(up(np.zeros(1))[0])
        for a, b in zip(x.tolist(), y.tolist()):
            yield _tag("rect", x=a - width / 2, y=b, width=0.92 * width, height=floor - b, fill=trace.colour)
    else:
        for run in np.split(np.flatnonzero(known), np.flatnonzero(np.diff(np.flatnonzero(known)) > 1) + 1):
            points = list(zip(x[run], y[run]))
            style = {"fill": "none", "stroke": trace.colour, "stroke_width": "1.6", "stroke_linecap": "round"}
            if trace.top is not None:
                points += zip(x[run][::-1], up(trace.top)[run][::-1])
                style |= {"fill": trace.colour, "opacity": "0.25"}
            elif trace.kind == "level":
                style["stroke_dasharray"] = "5 4"
            yield _tag("polyline", points=" ".join(f"{a:.1f},{b:.1f}" for a, b in points + points[-1:]), **style)


def symbol(name: str) -> Markup:
    """For the diagram's legend."""
    across = np.concatenate([stroke.points.real for stroke in SYMBOLS[name]])
    low, high = 100 * across.min() - 2, 100 * across.max() + 2
    parts = (_tag("polyline", **stroke) for stroke in strokes(name))
    return _tag(
        "svg", *parts, viewBox=f"{low:.0f} -10 {high - low:.0f} 20", width=high - low, height=20, class_="symbol"
    )
