"""Numbers with suffixes, and their conversion to per unit."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ecsim.models.arrays import Floats, Texts
from ecsim.models.card import LENGTHS, Dimension
from ecsim.models.errors import EcsimError, did_you_mean

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
SUFFIX = r"(?:[A-Za-zµμΩ]+(?:/(?i:km|mi|m|kft|ft)\b)?|%|°)?"
_NEED_BASE = "kV", "kA", "ohm", "S", "nF"
_LITERAL = re.compile(rf"([+-]?{NUMBER})({SUFFIX})")

_SCALES = {"t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "mil": 25.4e-6}
_SCALES |= {"n": 1e-9, "p": 1e-12, "f": 1e-15}
_SPELLINGS = {
    "MW": {"GW": 1e3, "MW": 1.0, "kW": 1e-3, "W": 1e-6},
    "MVAr": {"MVAr": 1.0, "kVAr": 1e-3, "VAr": 1e-6},
    "MVA": {"MVA": 1.0, "kVA": 1e-3, "VA": 1e-6},
    "MWh": {"GWh": 1e3, "MWh": 1.0, "kWh": 1e-3, "Wh": 1e-6},
    "MVArh": {"MVArh": 1.0, "kVArh": 1e-3, "VArh": 1e-6},
    "kV": {"kV": 1.0, "V": 1e-3, "kVln": math.sqrt(3), "Vln": math.sqrt(3) / 1e3},
    "kA": {"kA": 1.0, "A": 1e-3},
    "ohm": {"ohm": 1.0, "ohms": 1.0, "Ω": 1.0, "kohm": 1e3, "mohm": 1e-3},
    "S": {"S": 1.0, "mS": 1e-3, "uS": 1e-6, "µS": 1e-6, "μS": 1e-6},
    "deg": {"deg": 1.0, "°": 1.0, "rad": 180 / math.pi, "mrad": 0.18 / math.pi},
    "%": {"%": 0.01},
    "pu": {"pu": 1.0},
    "Hz": {"Hz": 1.0},
    "nF": {"nF": 1.0, "pF": 1e-3, "uF": 1e3, "µF": 1e3, "μF": 1e3},
    "km": {name: km for name, km in LENGTHS.items() if name != "m"},  # m alone is SPICE's milli
}
_SPELLINGS |= {
    f"{unit}/km": {f"{name}/{per}": size / km for name, size in _SPELLINGS[unit].items() for per, km in LENGTHS.items()}
    for unit in ("ohm", "S", "nF")
}
_SUFFIXES = {"": (1.0, "")} | {scale: (factor, "") for scale, factor in _SCALES.items()}
_SUFFIXES |= {name.lower(): (factor, unit) for unit, names in _SPELLINGS.items() for name, factor in names.items()}
_SPELT = {name.lower(): name for names in _SPELLINGS.values() for name in names}

UNITS = {
    Dimension.NUMBER: (),
    Dimension.ACTIVE: ("MW", "MVA"),
    Dimension.REACTIVE: ("MVAr", "MVA"),
    Dimension.VOLTAGE: ("kV",),
    Dimension.CURRENT: ("kA",),
    Dimension.IMPEDANCE: ("ohm",),
    Dimension.CONDUCTANCE: ("S", "MW", "MVA"),
    Dimension.SUSCEPTANCE: ("S", "MVAr", "MVA"),
    Dimension.ANGLE: ("deg",),
    Dimension.APPARENT: ("MVA", "MW"),
    Dimension.BUS: (),
    Dimension.WORD: (),
    Dimension.FRACTION: (),
    Dimension.LENGTH: ("km",),
    Dimension.CAPACITANCE: ("nF",),
    Dimension.ENERGY: ("MWh",),
}
_ENERGIES = {Dimension.ACTIVE: "MWh", Dimension.REACTIVE: "MVArh"}  # a reading in these stands as if of one hour
# Per-unit values from which a plain number was more likely meant in this unit.
IMPLAUSIBLE = {
    Dimension.ACTIVE: (10.0, "MW"),
    Dimension.REACTIVE: (10.0, "MVAr"),
    Dimension.VOLTAGE: (2.0, "kV"),
    Dimension.CURRENT: (20.0, "A"),
    Dimension.APPARENT: (20.0, "MVA"),
}


class BadValue(EcsimError):
    """A value that cannot be read. Whoever knows its place turns it into a diagnostic."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.message, self.hint = message, hint


class NoBase(BadValue):
    """A value in a unit that needs a voltage base, where there is none."""

    def __init__(self, unit: str) -> None:
        super().__init__(f"a value in {unit} needs one voltage base", "give it with .bus NAME kv=...")


class Amount(NamedTuple):
    """A number in the first unit of its family (MW, kV, deg...). A percentage is held as a fraction."""

    value: float
    unit: str = ""


def _hint(suffix: str) -> str:
    """For a slip of the pen. A unit of another size, or an energy, is not one: its number would then be wrong."""
    if re.fullmatch(r"(?i)[kmg]?(w|va|var)-?h(rs?)?", suffix):
        return "an energy is in Wh, kWh, MWh, VArh, kVArh or MVArh"
    known = (name for names in _SPELLINGS.values() for name in names)
    return did_you_mean(suffix, (name for name in known if name[0].lower() == suffix[:1].lower()))


def with_suffix(value: float, suffix: str) -> Amount:
    try:
        factor, unit = _SUFFIXES[suffix.lower()]
    except KeyError:
        raise BadValue(f"unknown suffix '{suffix}'", _hint(suffix)) from None
    value = value / 100 if unit == "%" else value * factor
    if not abs(value) < 1e100:
        raise BadValue("this number is too large")
    return Amount(value, unit)


def literal(text: str) -> Amount | None:
    match = _LITERAL.fullmatch(text)
    return with_suffix(float(match[1]), match[2]) if match else None


def plain_number(text: str) -> float:
    amount = literal(text)
    if amount is None or amount.unit not in ("", "%", "pu"):
        raise BadValue(f"'{text}' is not a plain number")
    return amount.value


def spelling(suffix: str) -> str:
    """A unit as it is properly written, or nothing for a suffix that is no unit."""
    return _SPELT.get(suffix.lower(), "")


def is_energy(unit: str) -> bool:
    return _SUFFIXES.get(unit.lower(), (1.0, ""))[1] in _ENERGIES.values()


def plain_unit(dimension: Dimension) -> str:
    """What a number with no unit means."""
    return {Dimension.NUMBER: "", Dimension.ANGLE: "deg"}.get(dimension, "pu")


def per_unit(amount: Amount, dimension: Dimension, mva: float, kv: float) -> float:
    """Three-phase power and line-to-line voltage are the bases. Angles come out in degrees, lengths in km and
    capacitances in nF. A value per length stays one, per km."""
    value, unit = amount.value, amount.unit.removesuffix("/km")
    if not unit or (unit in ("pu", "%") and dimension is not Dimension.ANGLE):
        return value
    if unit not in UNITS[dimension] and unit != _ENERGIES.get(dimension):
        usual = ("%",) if dimension is Dimension.FRACTION else UNITS[dimension][:1]
        raise BadValue(f"{unit} is not a unit of {dimension.value}", f"use {usual[0]}" if usual else "leave it out")
    if unit in _NEED_BASE and not kv > 0:
        raise NoBase(unit)
    return float(_converted(value, unit, mva, kv))


def column_per_unit(numbers: Floats, suffix: str, mva: float, kv: Floats) -> Floats:
    """The same to the last bit, for numbers with one suffix that `per_unit` takes. NaN where a base is missing."""
    factor, unit = _SUFFIXES[suffix.lower()]
    numbers = numbers / 100 if unit == "%" else numbers * factor
    return np.asarray(_converted(numbers, unit.removesuffix("/km"), mva, np.where(kv > 0, kv, np.nan)))


def _converted(value: Any, unit: str, mva: float, kv: Any) -> Any:
    if unit in ("", "pu", "%", "deg", "km", "nF"):
        return value
    if unit in ("MW", "MVAr", "MVA", "MWh", "MVArh"):
        return value / mva
    if unit == "kV":
        return value / kv
    if unit == "kA":
        return value * math.sqrt(3) * kv / mva
    return value * mva / kv**2 if unit == "ohm" else value * kv**2 / mva


def unit_factors(units: Texts, dimension: Dimension, mva: float, kv: Floats) -> Floats:
    """How many of each unit make one per unit, or one degree, at each voltage base. NaN where a base is missing."""
    factors = np.ones(len(units))
    for unit in set(units.tolist()) - {""}:
        rows = np.flatnonzero(units == unit)
        bases, which = np.unique(kv[rows], return_inverse=True)
        amount = with_suffix(1.0, unit)
        needs_base = amount.unit in ("kV", "kA", "ohm", "S")
        sizes = [
            per_unit(amount, dimension, mva, base) if base > 0 or not needs_base else math.nan
            for base in bases.tolist()
        ]
        factors[rows] = 1 / np.array(sizes)[which]
    return factors
