"""`T` in three phases: identical single-phase units, whose windings sit on legs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ecsim.models import nameplate, transformer
from ecsim.models.arrays import Complexes, Expr, Floats, Texts
from ecsim.models.card import Bases, Columns, Derived, Dimension, Fault, Param, given
from ecsim.models.phases import wires
from ecsim.models.phases.wires import EARTH, NOMINAL, PHASES, Legs
from ecsim.models.phasor import Phasor

STAR = "s"  # a star point that is on no wire of the bus
WORDS = ("group", "ph", "across", "ph2", "across2")
_SPLIT = -1.0
_GROUP = re.compile(r"(YN|[YD])(yn|[yda])([0-9]{1,2})", re.IGNORECASE)
_HALF_R, _HALF_X = 1.5, 1.2  # from the primary to one half, over that to both, with interlaced windings (Kersting)
# Of these, the first pair that is in phase gives a vector group. Any other would be the same transformer.
_FIRST_LEGS = {"y": ("ag", "bg", "cg", "ga", "gb", "gc"), "d": ("ab", "ac", "bc", "ba", "ca", "cb")}


def _read_group(text: str) -> float:
    return _SPLIT if text.lower() == "split" else nameplate.clock_number(text)


@lru_cache(maxsize=256)
def windings(group: str, ph: str, across: str, ph2: str, across2: str, steps_up: bool = False) -> tuple[Legs, Legs]:
    """The legs of the units' first windings, and of their second. ValueError says why there are none."""
    first = wires.legs(ph, across)
    if not group:
        second = wires.legs(ph2, across2) if ph2 or across2 else first
        if len(first) != len(second):
            raise ValueError(f"has {len(first)} windings at its from end, but {len(second)} at its to end")
        return first, second
    if group.lower() == "split":
        ends = ph2.lower() or "ab"
        if len(first) != 1 or across2 or len(ends.removesuffix("n")) != 2 or not set(ends[:2]) <= set(PHASES):
            raise ValueError("is centre-tapped, so it needs one leg, as in ph=b or across=ab, and ph2= is ab or abn")
        centre = ends[2:] or EARTH
        return first * 2, (ends[0] + centre, centre + ends[1])
    if not (match := _GROUP.fullmatch(group)):
        raise ValueError("has a zigzag winding, which is not modelled; Dyn with the same clock number is the nearest")
    if across or across2:
        raise ValueError("has both a vector group and across=")
    kinds, lag = [match[1].lower(), match[2].lower().replace("a", "yn")], np.radians(nameplate.HOUR * int(match[3]))
    kinds, lag = (kinds[::-1], -lag) if steps_up else (kinds, lag)
    for one, other in ((a, b) for b in _FIRST_LEGS[kinds[1][0]] for a in _FIRST_LEGS[kinds[0][0]]):
        turn = (NOMINAL[other[0]] - NOMINAL[other[1]]) / (NOMINAL[one[0]] - NOMINAL[one[1]])
        if abs(np.angle(turn * np.exp(-1j * lag))) < 1e-6:
            return _three(one, kinds[0], ph.lower() or PHASES), _three(other, kinds[1], ph2.lower() or PHASES)
    raise ValueError(f"cannot be {group}: the clock number is odd between a star and a delta, and otherwise even")


def _three(leg: str, kind: str, ph: str) -> Legs:
    if sorted(ph[:3]) != list(PHASES) or ph[3:] not in (("",) if kind == "d" else ("", "n", EARTH)):
        raise ValueError("has a vector group, so it needs all three phases, and n only on a star")
    star = ph[3:] or (EARTH if kind == "yn" else STAR)
    return tuple(leg.translate(str.maketrans(PHASES + EARTH, ph[k:3] + ph[:k] + star)) for k in range(3))


def _base_factor(param: Param, words: Mapping[str, Texts]) -> Floats:
    def factor(*texts: str) -> float:
        if texts[0].lower() not in ("", "split"):  # as on the balanced card
            return 1.0
        try:
            return wires.leg_base(param.dimension, windings(*texts)[param.end != 0])
        except ValueError:  # it is reported when the card is connected
            return 1.0

    if param.dimension is Dimension.CURRENT:  # a rating, of the current in a line
        return np.ones(len(words["ph"]))
    return np.array([factor(*texts) for texts in zip(*(words[key] for key in WORDS))])


def derive(values: Columns, bases: Bases) -> Mapping[str, Derived]:
    """The windings make the phase shift, and a regulator is a transformer seen from its to end."""
    turned, outside = values["regulator"] > 0, np.where(values["core2"] > 0, np.nan, 1.0)
    v1, v2 = (np.where(turned, values[a], values[b]) for a, b in (("v2", "v1"), ("v1", "v2")))
    plate = {**values, "v1": v1, "v2": v2, "p0": values["p0"] * outside, "i0": values["i0"] * outside}
    return {key: found for key, found in nameplate.derive(plate, bases).items() if key != "shift"}


def coupling(values: Columns, size: int) -> tuple[Complexes, Complexes]:
    """What the units' own stamps leave out: an impedance between their second windings, and a shunt at each of those.

    The halves of a centre-tapped winding are two units that share the primary's leakage.
    """
    split, s, raised = values["group"] == _SPLIT, values["s"], values["regulator"] + values["tap2"] > 0
    v2 = np.nan_to_num(values["v2"], nan=1.0) * np.where(raised, nameplate.tap_factor(values), 1.0)
    core = np.nan_to_num(nameplate.magnetising(values) * s / v2**2) * values["core2"]
    series, shunt = np.zeros((len(s), size, size), complex), core[:, None] * np.ones(size)
    if split.any():
        whole, per_unit = values["r"] + 1j * values["x"], v2**2 / s
        r = np.where(np.isnan(values["ur_half"]), _HALF_R * whole.real, values["ur_half"] * per_unit)
        x = np.sqrt(((values["uk_half"] * per_unit) ** 2 - r**2).clip(min=0.0))
        half = r + 1j * np.where(np.isnan(x), _HALF_X * whole.imag, x)
        series[split] = (half / 2 - whole)[split, None, None] * np.array([[1, -1], [-1, 1]])
        shunt[split] *= [2, 0]
    return series, shunt


def check(values: Columns) -> Iterable[Fault]:
    split, halves = values["group"] == _SPLIT, given(values, "uk_half", "ur_half")
    yield from nameplate.check(values)
    yield from wires.check(values)
    yield from wires.check(values, "2")
    yield Fault(
        halves & ~(split & given(values, "uk")), "", "has a half winding's figures, which need group=split and uk="
    )
    yield Fault(values["uk_half"] <= values["uk"], "uk_half", "needs uk_half to be above uk")
    yield Fault(values["ur_half"] > values["uk_half"], "ur_half", "has ur_half above uk_half")
    yield Fault(split & (values["regulator"] > 0), "", "is centre-tapped, so it cannot be a regulator")
    yield Fault(values["regulator"] * values["tap2"] > 0, "", "has both regulator and tap2", "leave out tap2")
    yield Fault((values["ppm"] > 0) & ~given(values, "s"), "ppm", "has ppm= but no s=")


CARD = replace(
    transformer.CARD,
    name="transformer in three phases",
    doc="One to three identical units, connected by `group` or else leg by leg. With `regulator` the tap raises the to "
    "side. With `core2` the no-load current is drawn at the to side's terminals, as in OpenDSS.",
    example="T1 src 650 group=Dyn1 s=5MVA uk=8% ur=1%",
    attributes=(
        *(param for param in transformer.CARD.attributes if param.key != "group"),
        Param("group", Dimension.WORD, "vector group, such as `Dyn1`, or `split` for a centre tap", read=_read_group),
        wires.PH,
        wires.ACROSS,
        replace(wires.PH, key="ph2", doc="the same at the to end, if it differs"),
        replace(wires.ACROSS, key="across2", doc="the same at the to end, if it differs"),
        nameplate.fraction("uk_half", "`split`: short-circuit voltage with one half shorted, on `s`"),
        nameplate.fraction("ur_half", "its resistive part"),
        Param("ppm", Dimension.NUMBER, "millionths of `s` that leak from each winding to ground", low=0.0),
    ),
    flags=(*transformer.CARD.flags, "regulator", "core2"),
    derive=derive,
    base_factor=_base_factor,
    check=check,
)


def _turned(v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, **values: Expr) -> tuple[Phasor, Phasor]:
    ends = {f"{key}_{a}": values[f"{key}_{b}"] for key in "gb" for a, b in (("from", "to"), ("to", "from"))}
    return transformer.stamp(v_to, v_from, i_to, i_from, **values | ends | {"shift": -values["shift"]})


REGULATOR = replace(CARD, letter="regulator", name="regulator", stamp=_turned)
