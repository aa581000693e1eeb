"""A series' history, or its latest snapshot, as data for the page's script."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from ecsim.models.arrays import Floats
from ecsim.reports.attention import Places
from ecsim.reports.diagram import colouring
from ecsim.results.base import plain
from ecsim.results.history import OF_READINGS, FrameTime, History

_STEPS = 65_534  # of 16 bits; one more stands for no value
_ONE_SIDE = {"vm_sd": "high", "loading_sd": "high", "broken": "high", "live": "low"}


def history_data(history: History, places: Places, engineering: bool) -> dict[str, Any]:
    circuit, columns = places.circuit, {}
    for key in history.low:
        factor = circuit.reading_factors if key in OF_READINGS else 1.0
        sides = {"low": history.low[key], "high": history.high[key]}
        if key in _ONE_SIDE or np.array_equal(sides["low"], sides["high"], equal_nan=True):
            sides = {"low": sides[_ONE_SIDE.get(key, "low")]}
        columns[key] = {side: _packed(values * factor) for side, values in sides.items()}
    readings = circuit.readings
    return {
        "frames": [frame_data(each, places) for each in history.times],
        "stretch": history.stretch,
        "columns": columns,
        "limits": {"voltage": colouring.VOLTAGES, "loading": colouring.LOADINGS},
        "buses": plain({"vmin": circuit.buses.vmin, "vmax": circuit.buses.vmax, "kv": circuit.buses.kv}),
        "baseMva": None if engineering else circuit.base_mva,
        "inVolts": engineering and circuit.phases == 1,
        "readings": {"names": readings.names, "tags": readings.tags, "units": readings.units},
        "readingPlaces": [places.of_reading(k) for k in range(len(readings))],
    }


def frame_data(frame: FrameTime, places: Places) -> dict[str, Any]:
    found = {"time": frame.time, "x": frame.elapsed, "wall": plain(frame.wall)}
    if frame.suspects:
        found["suspect"] = sorted({places.of_reading(k) for k in frame.suspects})
    if frame.errors:
        found["model error"] = sorted({place for each in frame.errors for place in places.of_error(*each)})
    return found


def _packed(values: Floats) -> dict[str, Any]:
    """Each element's values as steps from its least to its greatest."""
    low = np.nan_to_num(np.fmin.reduce(values, initial=np.inf), posinf=0.0, neginf=0.0)
    step = np.nan_to_num(np.fmax.reduce(values, initial=-np.inf) - low, posinf=0.0, neginf=0.0) / _STEPS
    with np.errstate(invalid="ignore"):
        steps = np.where(np.isfinite(values), np.rint((values - low) / np.where(step > 0, step, 1)), _STEPS + 1)
    parts = {"base": low.astype("<f4"), "step": step.astype("<f4"), "steps": steps.astype("<u2")}
    return {key: base64.b64encode(part.tobytes()).decode() for key, part in parts.items()}
