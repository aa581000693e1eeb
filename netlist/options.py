"""The keys of `.options` and of the analysis directives, declared once."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

from ecsim.models.errors import InputError, did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.syntax.units import BadValue, plain_number

_SWITCH = {"1": True, "true": True, "on": True, "yes": True, "0": False, "false": False, "off": False, "no": False}


def _choice(doc: str, *choices: str) -> Any:
    return field(default=choices[0], metadata={"doc": doc, "choices": choices})


def _number(default: float, doc: str, low: float = 1e-100, high: float = 1e100) -> Any:
    return field(default=default, metadata={"doc": doc, "low": low, "high": high})


@dataclass(frozen=True)
class Options:
    method: str = _choice("the estimator", "auto", "ecf", "wls", "linear", "robust")
    baddata: str = _choice("name suspect readings, drop them and solve again, or do not look", "flag", "remove", "off")
    solver: str = _choice("how `wls` is solved: sparse Gauss-Newton or IPOPT", "gn", "ipopt")
    gpmu: float = _number(10.0, "`ecf`: the conductance beside each PMU current source")
    rtu_weight: float = _number(1.0, "`ecf`: the weight of the RTU terms")
    sigmas: float = _number(3.0, "`ecf`: deviations from a reading to its bounds")
    sd_floor: float = _number(1e-5, "the least deviation of a reading that is not exact, per unit or radians")
    alpha: float = _number(0.01, "the chance that clean readings raise a bad-data alarm", 1e-12, 0.5)
    tol: float = _number(1e-9, "a solver stops when its step is below this", 1e-16, 1.0)
    max_iter: int = _number(500, "the most iterations of one solve", 1, 100_000)
    start: str = _choice("`.pf` starts from the voltages of `.bus`, or ignores them", "given", "flat")
    qlim: bool = field(default=False, metadata={"doc": "`.pf` holds generators to their reactive limits"})
    runs: int = _number(100, "`.mc`: how many draws", 1, limits.RUNS)
    seed: int = _number(0, "`.mc`: the seed of the draws", 0, 2**53)
    noise: str = _choice("`.mc`: even within one deviation, as in the paper, or normal", "uniform", "gaussian", "none")

    def updated(self, settings: Mapping[str, object]) -> Options:
        """A copy with these keys set, from text or from Python values."""
        try:
            return replace(self, **{key.lower(): read_option(key, value) for key, value in settings.items()})
        except BadValue as fault:
            raise InputError.of(fault.message, hint=fault.hint) from None


DECLARED = {entry.name: entry for entry in fields(Options)}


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
    if isinstance(default, bool):
        text = text.removesuffix(".0")
        if text not in _SWITCH:
            raise BadValue(f"{key} is on or off, not '{value}'")
        return _SWITCH[text]
    if isinstance(default, str):
        if text not in rules["choices"]:
            choices = ", ".join(rules["choices"])
            raise BadValue(f"{key} is one of {choices}, not '{value}'", did_you_mean(text, rules["choices"]))
        return text
    number = float(value) if isinstance(value, Real) else plain_number(text)
    if not rules["low"] <= number <= rules["high"]:
        wanted = "above 0" if rules["high"] == 1e100 else f"between {rules['low']:g} and {rules['high']:g}"
        raise BadValue(f"{key} must be {wanted}, not {value}")
    if isinstance(default, int):
        if number != math.floor(number):
            raise BadValue(f"{key} must be a whole number, not {value}")
        return int(number)
    return number
