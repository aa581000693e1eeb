"""The wires of a bus, and the legs between them on which loads, windings and meters sit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from ecsim.models.arrays import Floats, Texts
from ecsim.models.card import Columns, Dimension, Fault, Param, given

PHASES, WIRES, EARTH = "abc", "abcn", "g"
ROOT_3 = math.sqrt(3)
NOMINAL = {wire: np.exp(-2j * np.pi / 3 * k) for k, wire in enumerate(PHASES)} | {"n": 0j, EARTH: 0j}

Legs = tuple[str, ...]  # each is two letters: the wire that its current leaves, and the one that it returns to


def count_wires(text: str) -> float:
    named = text.lower().replace(EARTH, "")
    if not 0 < len(text) <= len(WIRES) or not set(named) <= set(WIRES) or len(set(named)) < len(named):
        raise ValueError("name each of the wires a, b, c and n at most once, as in ph=abc; g is ground")
    return len(text)


@lru_cache(maxsize=256)
def legs(ph: str, across: str = "") -> Legs:
    """Each wire of `ph` to ground, or the pairs of `across`, in which abc is a delta and abcn a star."""
    found = [] if across else [wire + EARTH for wire in ph.lower() or PHASES]
    for word in across.lower().split():
        if len(word) > 2 and word[-1] == "n":
            found += [wire + "n" for wire in word[:-1]]
        else:
            found += [a + b for a, b in zip(word, word[1:] + word[0])] if sorted(word) == list(PHASES) else [word]
    return tuple(found)


def count_legs(text: str) -> float:
    found = legs("", text)
    fits = all(len(leg) == len(set(leg)) == 2 and set(leg) <= {*WIRES, EARTH} for leg in found)
    if not (fits and text.strip() and len(set(map(frozenset, found))) == len(found) <= len(PHASES)):
        raise ValueError('write a pair such as bc or an, abc for a delta, abcn for a star, or pairs as in "ab cb"')
    if len(set(map(span, found))) > 1:
        raise ValueError("legs between phases and legs to neutral or ground need a card each")
    return len(found)


def span(leg: str) -> float:
    """A leg's nominal voltage over that from a phase to ground."""
    return ROOT_3 if set(leg) <= set(PHASES) else 1.0


def leg_base(dimension: Dimension, found: Legs) -> float:
    """The voltage base of a card's values over its bus's, so that 1 p.u. is nominal on any leg and powers are totals.

    Volts are line to line on a card with three legs, and otherwise across the leg. Ohms and siemens are each leg's.
    """
    across = span(found[0]) / ROOT_3
    if dimension is Dimension.VOLTAGE:
        return 1.0 if len(found) == len(PHASES) else across
    return across / ROOT_3 if dimension is Dimension.CURRENT else across * math.sqrt(len(found))


def meter_base(dimension: Dimension, leg: str, unit: str) -> float:
    """The same for a reading on a phase such as `a`, across a pair, or with no `leg` in total."""
    return leg_base(dimension, (leg.lower().ljust(2, EARTH),)) if leg and "vln" not in unit.lower() else 1.0


def on_legs(param: Param, words: Mapping[str, Texts]) -> Floats:
    """The `base_factor` of a card at one bus."""
    return np.array([leg_base(param.dimension, legs(*pair)) for pair in zip(words["ph"], words["across"])])


def check(values: Columns, side: str = "") -> Iterable[Fault]:
    ph, across = "ph" + side, "across" + side
    yield Fault(given(values, ph) & given(values, across), across, f"has both {ph}= and {across}=", "leave one out")


PH = Param("ph", Dimension.WORD, "its phases, each to ground", read=count_wires)
ACROSS = Param("across", Dimension.WORD, "its legs: `bc`, `an`, a delta `abc` or a star `abcn`", read=count_legs)
RATED = Param(
    "v", Dimension.VOLTAGE, "rated voltage: line to line with three legs, else across one", 1.0, positive=True
)
