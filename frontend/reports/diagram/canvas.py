"""A scene on matplotlib axes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.font_manager import FontProperties
from matplotlib.legend_handler import HandlerBase
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from ecsim.models.arrays import Complexes, Floats, Mask
from ecsim.netlist.writer import one_line
from ecsim.reports import attention
from ecsim.reports.diagram.colouring import PLAIN, UNKNOWN, Colouring
from ecsim.reports.diagram.scene import Scene
from ecsim.reports.diagram.symbols import INK, OWN, PAPER, SYMBOLS

# In points to a cell: the most that is used, and the least at which each thing can be read.
_LARGEST, _WITH_NAMES, _WITH_SYMBOLS, _WITH_VOLTAGES, _WITH_FLOWS = 90, 9, 16, 34, 45
_NEIGHBOURHOOD = np.array([12, 8])  # the least cells across and down
_MOST_LABELS, _OVERVIEW_LABELS, _MOST_RINGS = 500, 25, 200
_BACKING = {"facecolor": PAPER, "edgecolor": "none", "alpha": 0.7, "pad": 0}


def _xy(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def window(scene: Scene, around: int | None) -> tuple[complex, complex]:
    """The centre and the size of what is drawn, in cells."""
    if around is not None:
        centres, ends = scene.drawing.centres, scene.places.circuit.branches.nodes
        buses = len(scene.drawing.bars)
        joined = ends[(ends == around).any(axis=1)] if around < buses else ends[around - buses]
        reach = np.abs(_xy(centres[joined[joined >= 0]] - centres[around])).max(axis=0, initial=0)
        return centres[around], complex(*np.clip(2 * reach + 2, _NEIGHBOURHOOD, 3 * _NEIGHBOURHOOD))
    corners = _xy(scene.drawing.bars.ravel())
    return complex(*(corners.max(axis=0) + corners.min(axis=0)) / 2), complex(*np.ptp(corners, axis=0)) + 2 + 1.4j


def scale_for(size: complex, room: complex) -> float:
    """Points to a cell."""
    return min(room.real / size.real, room.imag / size.imag, _LARGEST)


def draw(axes: Any, scene: Scene, colouring: Colouring, around: int | None) -> None:
    """The axes must have their final size, since labels are fitted to it."""
    room = complex(*axes.bbox.size) * 72 / axes.figure.dpi
    centre, size = window(scene, around)
    scale = scale_for(size, room)
    low, high = centre - room / scale / 2, centre + room / scale / 2
    axes.set(xlim=(low.real, high.real), ylim=(high.imag, low.imag))
    axes.set_axis_off()

    drawing, buses = scene.drawing, len(scene.drawing.bars)
    colours, weight = np.array(colouring.colours)[colouring.classes], np.clip(scale / 40, 0.4, 1.2)
    at = drawing.centres
    inside = (at.real > low.real) & (at.real < high.real) & (at.imag > low.imag) & (at.imag < high.imag)
    ends, live = scene.places.circuit.branches.nodes, scene.places.circuit.branches.live
    near = inside[ends].any(axis=1)  # a line that only passes by is left out
    for kind, places in scene.marks.items():
        halos = [_xy(drawing.bars[k] if k < buses else drawing.routes[k - buses]) for k in places]
        style = {"linewidths": 4 + 6 * weight, "alpha": 0.35, "capstyle": "round"}
        axes.add_collection(LineCollection(halos, colors=attention.COLOURS[kind], zorder=1, **style))
        if scale < _WITH_SYMBOLS and len(places) <= _MOST_RINGS:
            axes.scatter(*_xy(at[places]).T, 110, "none", edgecolors=attention.COLOURS[kind], linewidths=2, zorder=2.5)
    for chosen, dashes in ((near & live, "-"), (near & ~live, (0, (4, 3)))):
        style = {"colors": colours[buses:][chosen], "linewidths": weight, "linestyles": dashes}
        axes.add_collection(LineCollection(_xy(drawing.routes[chosen]), **style))
    bar = {"linewidths": 0.6 + 3 * weight, "capstyle": "projecting"}
    axes.add_collection(LineCollection(_xy(drawing.bars), colors=colours[:buses], **bar))
    if scale >= _WITH_SYMBOLS:
        feet = drawing.routes[near][:, ::3].ravel()  # a dot tells a connection from a crossing
        axes.scatter(feet.real, feet.imag, (2 * weight) ** 2, INK, linewidths=0, zorder=3)
        _symbols(axes, scene, colours, np.append(inside[:buses], near), weight)
    _labels(axes, scene, inside, scale)
    _legend(axes, scene, colouring, scale >= _WITH_SYMBOLS)


def _symbols(axes: Any, scene: Scene, colours: Any, seen: Mask, weight: float) -> None:
    for placed in scene.drawing.symbols:
        rows = seen[placed.owner]
        own = np.where(placed.live, colours[placed.owner], UNKNOWN)[rows]
        for stroke in SYMBOLS[placed.symbol]:
            shapes = _xy(placed.at[rows, None] + placed.turn[rows, None] * stroke.points)
            fill, edge = (own if paint == OWN else paint for paint in (stroke.fill, stroke.edge))
            style = {"facecolors": fill, "edgecolors": edge, "linewidths": 0.9 * weight, "zorder": 3}
            axes.add_collection(PolyCollection(shapes, closed=False, **style))


def _labels(axes: Any, scene: Scene, inside: Mask, scale: float) -> None:
    """What needs attention first, then the buses from the busiest, then the branches. One with no room is left out."""
    buses, ends = len(scene.drawing.bars), scene.places.circuit.branches.nodes
    marked = dict.fromkeys(k for places in scene.marks.values() for k in places if inside[k])
    if scale < _WITH_NAMES:
        wanted, boxes, wires = list(marked)[:_OVERVIEW_LABELS], np.zeros((0, 2), complex), np.zeros(0, complex)
    else:
        by_degree = np.argsort(-np.bincount(ends[ends >= 0], minlength=buses), kind="stable").tolist()
        others = [*by_degree, *range(buses, len(inside) if scale >= _WITH_FLOWS else 0)]
        wanted = [k for k in dict.fromkeys([*marked, *others]) if inside[k]][:_MOST_LABELS]
        routes = scene.drawing.routes[inside[ends].any(axis=1)]
        boxes, wires = _obstacles(scene, inside), np.linspace(routes[:, :-1], routes[:, 1:], 12).ravel()
    size = float(np.clip(scale / 5.5, 6.5 if len(wanted) < 200 else 5, 8))
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    centre, frame = complex(left + right, top + bottom) / 2, complex(right - left, bottom - top) / 2
    for k in wanted:
        name, value = one_line(scene.places.names[k])[:26], scene.values[k]
        forms = [(one_line(scene.titles[k]), value), (name, value), (name,)]
        for form in forms[0 if scale >= _WITH_FLOWS else 1 if scale >= _WITH_VOLTAGES or k in marked else 2 :]:
            kept = [text for text in form if text]
            half = complex(max(_width(line, size) for line in kept) + 2, 1.2 * size * len(kept) + 1) / scale / 2
            spots = np.array(list(_spots(scene, k, half)))
            clear = ~_overlap(spots[:, None] - boxes[:, 0], half + boxes[:, 1]).any(axis=1)
            if len(spots := spots[clear & _overlap(spots - centre, frame - half)]):
                spot = spots[_overlap(spots[:, None] - wires, half).sum(axis=1).argmin()]
                boxes = np.vstack([boxes, [spot, half]])
                style = {"size": size, "color": INK if k < buses else PLAIN, "ha": "center", "va": "center"}
                axes.text(spot.real, spot.imag, "\n".join(kept), bbox=_BACKING, linespacing=1.05, **style)
                break


def _obstacles(scene: Scene, inside: Mask) -> Complexes:
    """The centre and half the size of each busbar and symbol."""
    bars = scene.drawing.bars[inside[: len(scene.drawing.bars)]]
    found = [np.column_stack([bars.mean(axis=1), np.diff(bars).ravel() / 2 + 0.04j])]
    for placed in scene.drawing.symbols:
        middles = (placed.at + placed.turn * SYMBOLS[placed.symbol][-1].points.mean())[inside[placed.owner]]
        found.append(np.column_stack([middles, np.full(len(middles), 0.075 + 0.075j)]))
    return np.vstack(found)


def _overlap(distance: Complexes, reach: Any) -> Mask:
    return (np.abs(distance.real) < np.real(reach)) & (np.abs(distance.imag) < np.imag(reach))


def _width(text: str, size: float) -> float:
    return 1.05 * text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]


def _spots(scene: Scene, place: int, half: complex) -> Iterator[complex]:
    """Where a label's centre may go, best first: by the ends of a busbar, or beside the middle of a branch."""
    bars, routes = scene.drawing.bars, scene.drawing.routes
    left, right = bars[place] if place < len(bars) else routes[place - len(bars), 1:3].mean() + np.array([-0.04, 0.04])
    above = (half.imag + 0.08) * 1j
    for shift in (0, -above, above):
        yield from (right + half.real + 0.08 + shift, left - half.real - 0.08 + shift)
    for shift in (-above, above, -above - 0.3j, above + 0.3j):  # the last two clear generators and loads
        yield from (right + shift, left + shift, (left + right) / 2 + shift)


class _SymbolKey(HandlerBase):
    """Draws a symbol in a legend."""

    def create_artists(self, _: Any, symbol: str, *box: Any) -> list[Any]:
        _, _, width, height, _, transform = box
        strokes = SYMBOLS[symbol]
        middle = np.concatenate([stroke.points for stroke in strokes]).real
        origin = complex(width / 2 - 25 * (middle.max() + middle.min()), height / 2)
        return [
            PathPatch(
                Path(_xy(origin + 50 * stroke.points)),
                facecolor=stroke.fill.replace(OWN, INK),
                edgecolor=stroke.edge.replace(OWN, INK),
                linewidth=0.8,
                transform=transform,
            )
            for stroke in strokes
        ]


def _legend(axes: Any, scene: Scene, colouring: Colouring, with_symbols: bool) -> None:
    def line(colour: str, **style: Any) -> Line2D:
        return Line2D([], [], color=colour, **{"linewidth": 4, "solid_capstyle": "butt"} | style)

    style = {"frameon": False, "fontsize": 8, "columnspacing": 1.2, "handletextpad": 0.5, "loc": "upper center"}
    scale = {colouring.title: line("none")} | dict(zip(colouring.labels, map(line, colouring.colours)))
    scale |= {"off or not known": line(UNKNOWN)} if np.any(colouring.classes == len(colouring.labels)) else {}
    axes.add_artist(axes.legend(scale.values(), scale, ncols=len(scale), bbox_to_anchor=(0.5, 0), **style)).set_clip_on(
        False
    )
    keys: dict[str, Any] = {placed.symbol: placed.symbol for placed in scene.drawing.symbols if with_symbols}
    if not scene.places.circuit.branches.live.all():
        keys["open"] = line(UNKNOWN, linewidth=1, linestyle="--")
    keys |= {kind: line(attention.COLOURS[kind], linewidth=8, alpha=0.35) for kind in scene.marks}
    if keys:
        anchor = 0.5, -0.22 * axes.figure.dpi / axes.bbox.height
        handlers = {str: _SymbolKey()}
        axes.legend(keys.values(), keys, ncols=min(len(keys), 12), bbox_to_anchor=anchor, handler_map=handlers, **style)
