"""A scene as data for the page's script, in hundredths of a cell."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from ecsim.models.arrays import Complexes
from ecsim.reports import attention
from ecsim.reports.diagram.scene import Scene
from ecsim.reports.diagram.symbols import OWN, SYMBOLS

_LISTED = 200  # concerns of one kind; the diagram marks them all


def _numbers(points: Complexes) -> list[int]:
    """x and y in turn."""
    return np.rint(100 * np.ascontiguousarray(points).view(float)).astype(int).ravel().tolist()


def strokes(symbol: str) -> list[dict[str, str]]:
    """The attributes of its SVG polylines."""
    return [
        {
            "points": " ".join(f"{100 * point.real:.1f},{100 * point.imag:.1f}" for point in stroke.points),
            "fill": stroke.fill.replace(OWN, "currentColor"),
            "stroke": stroke.edge.replace(OWN, "currentColor"),
        }
        for stroke in SYMBOLS[symbol]
    ]


def scene_data(scene: Scene) -> dict[str, Any]:
    """A symbol's position counts from the start of its bus or branch, which keeps the numbers short."""
    drawing, places = scene.drawing, scene.places
    starts = np.concatenate([drawing.bars[:, 0], drawing.routes[:, 0]]).round(2)
    return {
        "names": places.names,
        "titles": {k: title for k, title in enumerate(scene.titles) if title != places.names[k]},
        "values": scene.values,
        "cards": list(places.attached),
        "cardPlaces": list(places.attached.values()),
        "bars": _numbers(drawing.bars),
        "routes": _numbers(drawing.routes),
        "ends": places.circuit.branches.nodes.ravel().tolist(),
        "open": (len(drawing.bars) + np.flatnonzero(~places.circuit.branches.live)).tolist(),
        "symbols": [
            {
                "name": placed.symbol,
                "strokes": strokes(placed.symbol),
                "at": _numbers(placed.at - starts[placed.owner]),
                "turn": np.rint(np.angle(placed.turn, deg=True)).astype(int).tolist(),
                "owner": placed.owner.tolist(),
                "off": np.flatnonzero(~placed.live).tolist(),
            }
            for placed in drawing.symbols
        ],
        "colourings": {
            name: {"colours": found.colours, "classes": (found.classes + ord("0")).astype("u1").tobytes().decode()}
            for name, found in scene.colourings.items()
        },
        "markColours": attention.COLOURS,
        "marks": [{"kind": kind, "colour": attention.COLOURS[kind], "at": at} for kind, at in scene.marks.items()],
    }


def listed(scene: Scene) -> tuple[list[attention.Concern], Counter[str]]:
    """The concerns that the page lists, and how many there are of each kind."""
    counts, found = Counter[str](), []
    for concern in scene.concerns:
        counts[concern.kind] += 1
        found += [concern] * (counts[concern.kind] <= _LISTED)
    return found, counts
