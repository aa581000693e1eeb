"""`Y`, `D`, `G`, `V` and the meters in three phases. Powers are totals, which a card's legs share evenly."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ecsim.models import demand, generator, pmu, rtu, shunt, slack
from ecsim.models.arrays import Complexes, Expr, Mask
from ecsim.models.card import Card, Columns, Dimension, Fault, MeterCard, Param, given
from ecsim.models.phases import line, wires

SUMMED = {"p": rtu.p, "q": rtu.q, "vm": pmu.vm}  # what a meter can read of all phases at once; of `vm`, the mean
_SHARES = ("pz", "pi", "qz", "qi")
_LEGS = wires.PH, wires.ACROSS


@lru_cache(maxsize=256)
def read_zip(text: str) -> Mapping[str, float]:
    try:
        shares = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        shares = []
    shares *= 2 if len(shares) == 3 else 1
    if len(shares) != 6 or not all(abs(sum(part) - 1) < 1e-3 for part in (shares[:3], shares[3:])):
        raise ValueError('give the shares of impedance, current and power, which add up to 1: zip="0.3 0.2 0.5"')
    return dict(zip(_SHARES, (*shares[:2], *shares[3:5])))


def drawn(
    vm: Expr, p: Expr, q: Expr, v: Expr, pexp: Expr, qexp: Expr, vmin: Expr, vmax: Expr, vlow: Expr, **shares: Expr
) -> tuple[Expr, Expr]:
    """OpenDSS's rules. Above `vmax` a load is an impedance. Below `vmin` its current falls in a straight line to that
    of its rated impedance at `vlow`. The exponents hold only between the limits."""
    u = vm / v
    edge = ca.fmin(ca.fmax(u, vmin), vmax)
    rise = ca.fmax(u - vlow, 0) / ca.fmax(vmin - vlow, 1e-9)
    found = []
    for rated, exponent, share in zip((p, q), (pexp, qexp), demand.drawn(edge, 1, 1, **shares)):
        below = u * (ca.fmin(u, vlow) + rise * (share / edge - vlow))
        above = share * (u / edge) ** 2
        found.append(rated * ca.if_else(u < vmin, below, ca.if_else(u > vmax, above, share * u**exponent)))
    return found[0], found[1]


def _varies(values: Columns) -> Mask:
    limited = (values["vmin"] > 0) | np.isfinite(values["vmax"])
    return demand.varies(values) | limited | (values["pexp"] != 0) | (values["qexp"] != 0)


def _check_demand(values: Columns) -> Iterable[Fault]:
    yield Fault(given(values, "zip") & given(values, *_SHARES), "zip", "has both zip= and shares such as pz=")
    yield Fault(values["vmin"] > values["vmax"], "vmin", "has vmin above vmax")
    yield Fault(values["vlow"] > np.nan_to_num(values["vmin"]), "vlow", "needs vmin= to be at least vlow")


def _check_meter(card: Card, values: Columns) -> Iterable[Fault]:
    yield Fault(values["ph"] > 1, "ph", "reads one phase", "across= reads between two, and neither key all of them")
    yield Fault(values["across"] > 1, "across", "reads across one pair of wires")
    for key in (key for key in card.by_key if key not in SUMMED):
        hint = "only p, q and vm can be read of all phases at once"
        yield Fault(given(values, key) & ~given(values, "ph", "across"), key, f"needs ph= or across= for {key}", hint)


def _on_legs(card: Card, example: str, more: tuple[Param, ...] = (), **changes: object) -> Card:
    def check(values: Columns) -> Iterable[Fault]:
        yield from card.check(values)
        yield from wires.check(values)
        if isinstance(card, MeterCard):
            yield from _check_meter(card, values)
        if card is demand.CARD:
            yield from _check_demand(values)
        if card is generator.CARD:
            yield Fault(given(values, "remote"), "remote", "can hold only its own bus in three phases")

    name, keys = f"{card.name} in three phases", (*card.attributes, *_LEGS, *more)
    common = {"check": check, "base_factor": wires.on_legs, "alternatives": (*card.alternatives, ("ph", "across"))}
    return replace(card, name=name, example=example, attributes=keys, **common | changes)  # type: ignore[arg-type]


SHUNT = _on_legs(shunt.CARD, "Y611 611 ph=c b=100kVAr", (wires.RATED,))
GENERATOR = _on_legs(generator.CARD, "G1 house across=ab p=5kW q=0")
PMU = _on_legs(pmu.CARD, "PMU1 632 ph=a vm=2.45kV va=-2.5")
RTU = _on_legs(rtu.CARD, "R1 632 branch=L1 ph=b p=330kW q=120kVAr")
DEMAND = _on_legs(
    demand.CARD,
    'D2 645 across=bc p=230kW q=132kVAr zip="1 0 0"',
    (Param("zip", Dimension.WORD, "the three shares, or three each for `p` and `q`", read=lambda t: len(read_zip(t))),),
    params=(
        *demand.CARD.params,
        wires.RATED,
        Param("pexp", Dimension.NUMBER, "`p` also goes with this power of the voltage", 0.0),
        Param("qexp", Dimension.NUMBER, "`q` also goes with this power of the voltage", 0.0),
        Param("vmin", Dimension.NUMBER, "below this share of `v` it turns towards an impedance", 0.0, low=0.0),
        Param("vmax", Dimension.NUMBER, "above this share of `v` it is an impedance", math.inf, positive=True),
        Param("vlow", Dimension.NUMBER, "below this share of `v` it is its rated impedance", 0.0, low=0.0),
    ),
    varies=_varies,
    drawn=drawn,
)
UNBALANCE = 0.01  # EN 50160 allows a negative sequence of 2% in 95% of the time
SEQUENCES = np.array([[wires.NOMINAL[phase] ** k for phase in wires.PHASES] for k in (1, 2, 0)])  # each in a, b and c


def phase_voltages(values: Columns) -> Complexes:
    """Of each source's three phases, over its positive sequence."""
    u2, u0 = (
        np.nan_to_num(values[k]) * np.exp(1j * np.radians(np.nan_to_num(values[f"{k}_angle"]))) for k in ("u2", "u0")
    )
    return np.column_stack([np.ones(len(u2)), u2, u0]) @ SEQUENCES


SOURCE = replace(
    slack.CARD,
    name="source in three phases",
    doc="A voltage behind an impedance. It is balanced but for `u2` and `u0`. An estimate finds its size and its "
    "unbalance, and takes its angle as the reference.",
    example="V1 src vm=1.02 r=0.16ohm x=0.64ohm",
    attributes=(
        replace(wires.PH, doc="its phases, each 120° behind the last; `abc` if left out"),
        Param("r", Dimension.IMPEDANCE, "positive-sequence resistance"),
        Param("x", Dimension.IMPEDANCE, "positive-sequence reactance"),
        *line.ZERO_SEQUENCE,
        Param("u2", Dimension.FRACTION, "its negative sequence over its positive one", low=0.0, high=1.0),
        Param("u2_angle", Dimension.ANGLE, "by which that leads in its first phase"),
        Param("u0", Dimension.FRACTION, "likewise its zero sequence", low=0.0, high=1.0),
        Param("u0_angle", Dimension.ANGLE, "by which that leads"),
        Param(
            "unbalance",
            Dimension.FRACTION,
            "in an estimate, the deviation of its negative and zero sequences; 1% if left out",
            low=0.0,
            high=1.0,
        ),
    ),
)
