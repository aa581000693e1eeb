"""The symbols, after IEC 60617. Each is drawn along the real axis, and turned to follow its line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.models.arrays import Complexes

PAPER, INK, OWN = "#ffffff", "#26303c", "own"  # the last is the colour of the symbol's bus or branch


@dataclass(frozen=True, eq=False)
class Stroke:
    points: Complexes
    fill: str = "none"
    edge: str = OWN


def _line(*points: complex, fill: str = "none", edge: str = OWN) -> Stroke:
    return Stroke(np.array(points, complex), fill, edge)


def _shape(*corners: complex, fill: str, edge: str = OWN) -> Stroke:
    return _line(*corners, corners[0], fill=fill, edge=edge)


def _circle(centre: complex, radius: float, fill: str = "none", edge: str = OWN) -> Stroke:
    return Stroke(centre + radius * np.exp(2j * np.pi * np.linspace(0, 1, 33)), fill, edge)


def _square(centre: complex, half: float, fill: str, edge: str = OWN) -> Stroke:
    return _shape(*(centre + half * (1 + 1j) * 1j**k for k in range(4)), fill=fill, edge=edge)


_WAVE = np.linspace(-1, 1, 17)
SYMBOLS = {
    "transformer": [_circle(-0.055, 0.09, PAPER), _circle(0.055, 0.09, PAPER), _circle(-0.055, 0.09)],
    "closed switch": [_square(0, 0.06, OWN)],
    "open switch": [_square(0, 0.06, PAPER)],
    "slack source": [
        _line(0, 0.14),
        _square(0.22, 0.08, PAPER),
        _line(0.14 - 0.08j, 0.3 + 0.08j),
        _line(0.14 + 0.08j, 0.3 - 0.08j),
        _shape(0.14, 0.22 + 0.08j, 0.3, 0.22 - 0.08j, fill="none"),
    ],
    "generator": [
        _line(0, 0.13),
        _circle(0.215, 0.085, PAPER),
        Stroke(0.215 - 0.025 * np.sin(np.pi * _WAVE) + 0.05j * _WAVE),
    ],
    "load": [_line(0, 0.17), _shape(0.17 - 0.055j, 0.28, 0.17 + 0.055j, fill=OWN)],
    "shunt": [
        _line(0, 0.11),
        _line(0.15, 0.22),
        *(_line(x - half * 1j, x + half * 1j) for x, half in ((0.11, 0.06), (0.15, 0.06), (0.22, 0.05), (0.25, 0.03))),
        _line(0.28 - 0.01j, 0.28 + 0.01j),
    ],
    "flow of P": [_shape(-0.045 - 0.04j, 0.055, -0.045 + 0.04j, -0.02, fill=OWN)],
    "RTU": [_circle(0, 0.03, PAPER, INK)],
    "PMU": [_shape(0.048, 0.048j, -0.048, -0.048j, fill="#ffd23f", edge=INK)],
}
