"""The keys of `.options` and of the analysis directives, declared once."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any

from ecsim.models.errors import InputError, did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.syntax.units import NUMBER, BadValue, plain_number

_SWITCH = {"1": True, "true": True, "on": True, "yes": True, "0": False, "false": False, "off": False, "no": False}
_SECONDS = {"": 1.0, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def _choice(doc: str, *choices: str) -> Any:
    return field(default=choices[0], metadata={"doc": doc, "choices": choices})


def _number(default: float, doc: str, low: float = 1e-100, high: float = 1e100) -> Any:
    return field(default=default, metadata={"doc": doc, "low": low, "high": high})


def _duration(doc: str) -> Any:
    return field(default=None, metadata={"doc": doc})


@dataclass(frozen=True)
class Options:
    """Durations are in seconds. `stated` names the keys that were given, even if at their defaults."""

    method: str = _choice("the estimator", "auto", "ecf", "wls", "linear", "robust")
    baddata: str = _choice("name suspect readings, drop them and solve again, or do not look", "flag", "remove", "off")
    solver: str = _choice("how `wls` is solved: sparse Gauss-Newton or IPOPT", "gn", "ipopt")
    gpmu: float = _number(10.0, "`ecf`: the conductance beside each PMU current source")
    rtu_weight: float = _number(1.0, "`ecf`: the weight of the RTU terms")
    sigmas: float = _number(3.0, "`ecf`: deviations from a reading to its bounds")
    sd_floor: float = _number(
        1e-5,
        "the least deviation of a reading that is not exact, per unit or radians; "
        "unless it is stated, `wls` scales it to the grid's own power",
    )
    alpha: float = _number(0.01, "the chance that clean readings raise a bad-data alarm", 1e-12, 0.5)
    tol: float = _number(1e-9, "a solver stops when its step is below this", 1e-16, 1.0)
    max_iter: int = _number(500, "the most iterations of one solve", 1, 100_000)
    start: str = _choice("`.pf` starts from the voltages of `.bus`, or ignores them", "given", "flat")
    qlim: bool = field(default=False, metadata={"doc": "`.pf` holds generators to their reactive limits"})
    runs: int = _number(100, "`.mc`: how many draws", 1, limits.RUNS)
    seed: int = _number(0, "`.mc`: the seed of the draws", 0, 2**53)
    noise: str = _choice("`.mc`: even within one deviation, as in the paper, or normal", "uniform", "gaussian", "none")
    ecf_limit: float = _number(0.005, "how far, per unit, any bus of an `ecf` answer may be from the weighted estimate")
    forecasts: float = _number(
        0.0, "the deviation, such as `30%`, of an unmetered load from its size times its section's level", 0, 10
    )
    model_errors: str = _choice("name errors in the grid's model, mend them, or do not look", "flag", "fix", "off")
    units: str = _choice("the terminal's units; `auto` is `si` where there are voltage bases", "auto", "pu", "si")
    unlisted: str = _choice("a series: readings with no column keep their values, or are left out", "keep", "drop")
    every: float | None = _duration("a series: the time between snapshots, such as `15min`, `4s` or `1h`")
    max_age: float | None = _duration("a series: how long a value stays in use")
    dates: str = _choice("a series: whether 01/03/2026 has the day or the month first", "auto", "dmy", "mdy")
    write: str = _choice("a series: the states alone, or deviations and flows too", "states", "sd", "flows", "all")
    qrelease: bool = field(
        default=False,
        metadata={"doc": "with `qlim`, a generator at a limit holds its voltage again when it can, as in PSS/E"},
    )
    wait: float | None = _duration("a stream: how long a time stamp waits for a late source; 100ms if not stated")
    max_lag: float | None = _duration("a stream: how far behind it may fall before it skips ahead; 500ms if not stated")
    tolerance: str | float = field(
        default="auto",
        metadata={
            "doc": "the deviation of every branch's `x`, such as `3%`; `auto` estimates it if the misfit is "
            "widespread, and `off` takes the model as exact",
            "low": 0,
            "high": 0.5,
        },
    )
    tolerance_r: float = _number(0.0, "that of `r`; 8/3 of `tolerance` if not stated", 0, 1)
    tolerance_b: float = _number(0.0, "that of `b`; 5/3 of `tolerance` if not stated", 0, 1)
    interval: float | None = _duration(
        "the time that a reading of energy is of; in a series, its spacing if not stated"
    )
    widen_vm: float = _number(1.0, "a factor on the deviations of `vm`, for what calibration left uncertain", 1, 1e6)
    widen_va: float = _number(1.0, "that of `va`", 1, 1e6)
    widen_flows: float = _number(1.0, "that of flows and loadings", 1, 1e6)
    stated: frozenset[str] = field(default=frozenset(), repr=False)

    def __post_init__(self) -> None:
        changed = {key for key, entry in DECLARED.items() if getattr(self, key) != entry.default}
        object.__setattr__(self, "stated", self.stated | changed)

    def updated(self, settings: Mapping[str, object]) -> Options:
        """A copy with these keys set, from text or from Python values."""
        try:
            read = {key.lower(): read_option(key, value) for key, value in settings.items()}
        except BadValue as fault:
            raise InputError.of(fault.message, hint=fault.hint) from None
        return replace(self, **read, stated=self.stated.union(read))


DECLARED = {entry.name: entry for entry in fields(Options) if entry.metadata}


@dataclass(frozen=True)
class Analysis:
    """`.pf`, `.se` or `.mc`, with the keys written on that line."""

    kind: str
    settings: Mapping[str, object] = field(default_factory=dict)


def read_option(key: str, value: object) -> Any:
    key = key.lower()
    if key not in DECLARED:
        raise BadValue(f"unknown option '{key}'", did_you_mean(key, DECLARED) or f"options: {', '.join(DECLARED)}")
    default, rules, text = DECLARED[key].default, DECLARED[key].metadata, str(value).lower()
    if default is None:
        return _read_duration(key, value)
    if isinstance(default, bool):
        text = text.removesuffix(".0")
        if text not in _SWITCH:
            raise BadValue(f"{key} is on or off, not '{value}'")
        return _SWITCH[text]
    if key == "tolerance":
        if text in ("auto", "off"):
            return text
        if not re.match(r"[+-]?[\d.]", text):
            raise BadValue(f"tolerance is auto, off or a share such as 3%, not '{value}'")
    elif isinstance(default, str):
        if text not in rules["choices"]:
            choices = ", ".join(rules["choices"])
            raise BadValue(f"{key} is one of {choices}, not '{value}'", did_you_mean(text, rules["choices"]))
        return text
    number = float(value) if isinstance(value, Real) else plain_number(text)
    if not rules["low"] <= number <= rules["high"]:
        wanted = "above 0" if rules["high"] == 1e100 else f"between {rules['low']:g} and {rules['high']:g}"
        as_share = key.startswith("tolerance") and rules["high"] < number <= 100 * rules["high"]
        raise BadValue(
            f"{key} must be {wanted}, not {value}", f"write {number:g}% if that is meant" if as_share else ""
        )
    if isinstance(default, int):
        if number != math.floor(number):
            raise BadValue(f"{key} must be a whole number, not {value}")
        return int(number)
    return number


def _read_duration(key: str, value: object) -> float | None:
    text = str(value.total_seconds() if isinstance(value, timedelta) else value).lower().strip()
    if text == "none":
        return None
    match = re.fullmatch(rf"({NUMBER}) ?([a-z]*)", text)
    if not match or match[2] not in _SECONDS:
        hint = f"write {match[1]}min" if match and match[2].startswith("m") else "its units are ms, s, min, h and d"
        raise BadValue(f"{key} is a duration such as 15min, not '{value}'", hint)
    seconds = float(match[1]) * _SECONDS[match[2]]
    if not (seconds < 1e12 and (seconds >= 1e-6 or (seconds == 0 and key in ("max_age", "wait", "max_lag")))):
        raise BadValue(f"{key} must be between 1e-06 and 1e+12 seconds, not {value}")
    return seconds
