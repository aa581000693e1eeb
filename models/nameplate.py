"""A transformer's nameplate, in the terms of IEC 60076-1, and the pi model that follows from it."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from ecsim.models.arrays import Complexes, Floats
from ecsim.models.card import Bases, Columns, Derived, Dimension, Fault, Param, given

HOUR = 30.0  # degrees to one step of a vector group's clock number
_GROUP = re.compile(r"(YN|ZN|[YDZ])(yn|zn|[ydza])([0-9]{1,2})", re.IGNORECASE)


def clock_number(group: str) -> float:
    """5 for Dyn5: the low-voltage winding lags by five times 30°."""
    match = _GROUP.fullmatch(group)
    if not match or int(match[3]) > 11:
        raise ValueError("a vector group is two windings and a clock number from 0 to 11, such as Dyn5 or YNd11")
    return float(match[3])


def fraction(key: str, doc: str, most: float = 1.0, signed: bool = False, unknown: str = "") -> Param:
    return Param(key, Dimension.FRACTION, doc, low=-most if signed else 0.0, high=most, unknown=unknown)


NO_LOAD = (
    Param("p0", Dimension.ACTIVE, "no-load loss", low=0.0, unknown="g=0+-10%"),
    fraction("i0", "no-load current", unknown="b=0+-10%"),
)
TAP_CHANGER = (
    fraction("step", "change of the first winding's voltage with each tap position", 0.5, signed=True),
    Param("pos", Dimension.NUMBER, "tap position, in steps from neutral", unknown="tap=1+-5%"),
)
KEYS = (
    Param("v1", Dimension.VOLTAGE, "rated voltage at the from end; its bus's base if left out", positive=True, end=0),
    Param("v2", Dimension.VOLTAGE, "rated voltage at the to end, likewise", positive=True, end=1),
    fraction("uk", "short-circuit voltage, on `s`", signed=True, unknown="x=0+-10%"),
    fraction("ur", "its resistive part", signed=True, unknown="r=0+-10%"),
    Param("pk", Dimension.ACTIVE, "load loss at rated current, for `ur`", low=0.0, unknown="r=0+-10%"),
    *NO_LOAD,
    Param("group", Dimension.WORD, "vector group, such as `Dyn5`", read=clock_number),
    *TAP_CHANGER,
    Param("neutral", Dimension.NUMBER, "the neutral position, if `pos` does not count from it"),
)


def tap_factor(values: Columns) -> Floats:
    """The tapped winding's voltage over its rated one."""
    return 1 + np.nan_to_num(values["step"] * (values["pos"] - np.nan_to_num(values.get("neutral", 0.0))))


def tapped(values: Columns) -> dict[str, Floats]:
    """The tap changer's factors on the pi model. That is seen from the second winding, and so follows its turns."""
    turns, second = tap_factor(values), values["tap2"] > 0
    ohms = np.where(second, turns**2, 1.0)
    return {"tap": np.where(second, 1 / turns, turns), "r": ohms, "x": ohms, "g": 1 / ohms, "b": 1 / ohms}


def magnetising(values: Columns) -> Complexes:
    """The no-load admittance, on the rating. Rounded figures can put i0 below the loss's own current."""
    loss = np.nan_to_num(values["p0"] / values["s"])
    return loss - 1j * np.sqrt(np.fmax(values["i0"] ** 2 - loss**2, 0))


def derive(values: Columns, bases: Bases) -> Mapping[str, Derived]:
    """Half of the leakage impedance lies on each side of the magnetising branch. That T is turned into its exact pi."""
    v1, v2 = (np.nan_to_num(values[key], nan=1.0) for key in ("v1", "v2"))
    s, uk = values["s"], values["uk"]
    ur = np.nan_to_num(np.fmax(values["ur"], values["pk"] / s))
    z = (ur + 1j * np.sign(uk) * np.sqrt(uk**2 - ur**2)) * v2**2 / s
    y = magnetising(values) * s / v2**2
    series, shunt = z * (1 + z * y / 4), y / (1 + z * y / 4)
    kv = np.nan_to_num(bases.kv, nan=1.0)
    steps_up = (v1 * kv[:, 0] < v2 * kv[:, 1]) & ~np.isnan(bases.kv).any(axis=1)
    factors, parts = tapped(values), {"r": series.real, "x": series.imag, "g": shunt.real, "b": shunt.imag}
    return {
        **{key: Derived(factors[key], factors[key] * part) for key, part in parts.items()},
        "tap": Derived(factor=v1 / v2 * factors["tap"]),
        "shift": Derived(offset=np.where(steps_up, -HOUR, HOUR) * values["group"]),
    }


def check_tap_changer(values: Columns) -> Iterable[Fault]:
    yield Fault(
        given(values, "pos") & ~given(values, "step"), "", "has pos= but no step=", "add step=, as in step=1.5%"
    )
    yield Fault(tap_factor(values) <= 0, "pos", "is tapped down to no voltage at all")


def check_short_circuit(values: Columns, pair: str, s: Floats) -> Iterable[Fault]:
    """Of the keys uk, ur and pk that end in `pair`, on the rating `s`."""
    uk, ur, pk = (key + pair for key in ("uk", "ur", "pk"))
    yield Fault(given(values, ur) & given(values, pk), pk, f"has both {ur}= and {pk}=", f"leave out {pk}=")
    hint = f"{ur} is the resistive part of {uk}: check both, and their %"
    yield Fault(np.abs(values[ur]) > np.abs(values[uk]), ur, f"has {ur} above {uk}", hint)
    yield Fault(values[pk] > np.abs(values[uk]) * s, pk, f"has more load loss than {uk} allows", "check its unit")


def check(values: Columns) -> Iterable[Fault]:
    plate, whole = given(values, "uk"), values["leg"] == 0
    yield Fault(~given(values, "r", "x", "uk"), "", "needs r= or x=, or s= and uk=", "with no impedance, use an S card")
    yield Fault(plate & ~given(values, "s"), "", "has uk= but no s=", "add the rated power, as in s=25MVA")
    yield Fault(whole & (values["uk"] <= 0), "uk", "needs uk to be above 0")
    yield Fault(whole & (values["ur"] < 0), "ur", "needs ur to be at least 0")
    lacking = given(values, "r", "x") & ~plate & given(values, "ur", "pk", "p0", "i0")
    yield Fault(lacking, "", "has losses from a nameplate but no uk=", "give s= and uk= in place of r= and x=")
    for key, source in (("r", "uk"), ("x", "uk"), ("g", "p0"), ("b", "i0"), ("shift", "group")):
        both = given(values, source) & (np.abs(values[key]) > 0)
        yield Fault(both, key, f"has both {source}= and {key}=", f"leave out {key}=")
    yield Fault(values["p0"] > values["s"], "p0", "has a no-load loss above its rating", "check its unit")
    yield from check_short_circuit(values, "", values["s"])
    yield from check_tap_changer(values)
