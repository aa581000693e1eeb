"""What a load or a generator is known by where no meter reads it: its size, its power factor and its class."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ecsim.models.arrays import Floats, Ints
from ecsim.models.card import Columns, Dimension, Fault, Param, given

ORDINARY_PF = 0.95  # of a load that states none
SIZES = ("p", "energy", "s")  # the first of these that a card has is its size
_HOURS_A_YEAR = 8760.0

KEYS = (
    Param("s", Dimension.APPARENT, "rating, as its size for `forecasts`", low=0.0),
    Param("energy", Dimension.ENERGY, "a year's energy, likewise", low=0.0),
    Param("pf", Dimension.NUMBER, "power factor, for `q`; negative if `q` opposes `p`", low=-1.0, high=1.0),
    Param("class", Dimension.WORD, "a name for those that rise and fall together", read=len),
)


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(given(values, "pf") & given(values, "q"), "pf", "has both q= and pf=", "leave one out")
    yield Fault(values["pf"] == 0, "pf", "has a power factor of 0", "give q= instead")


def tangent(pf: Floats | float) -> Floats:
    """Q over P."""
    with np.errstate(all="ignore"):
        return np.sqrt(1 - np.square(pf)) / pf


def reactive(values: Columns) -> Floats:
    """`q`, or what `pf` makes of `p`."""
    return np.where(given(values, "q"), values["q"], values["p"] * tangent(values["pf"]))


def size(values: Columns, ordinary_pf: float) -> tuple[Floats, Floats, Ints]:
    """The active power at a level of 1, Q over P, and the place in `SIZES` of the key that gives the first."""
    with np.errstate(all="ignore"):
        ratio = np.where(given(values, "pf"), tangent(values["pf"]), values["q"] / values["p"])
    ratio = np.where(np.isfinite(ratio), ratio, tangent(ordinary_pf))
    powers = np.array([values["p"], values["energy"] / _HOURS_A_YEAR, values["s"] / np.hypot(1, ratio)])
    key = np.argmax(~np.isnan(powers), axis=0)
    return powers[key, np.arange(len(key))], ratio, key
