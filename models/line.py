"""`L`: a line, as a pi model."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ecsim.models.arrays import Expr
from ecsim.models.card import RATINGS, Bases, BranchCard, Columns, Derived, Dimension, Fault, Param, given
from ecsim.models.phasor import Phasor

PI_MODEL = (
    Param("r", Dimension.IMPEDANCE, "series resistance", 0.0, estimable=True),
    Param("x", Dimension.IMPEDANCE, "series reactance", 0.0, estimable=True),
    Param("b", Dimension.SUSCEPTANCE, "total charging susceptance, half at each end", 0.0, estimable=True),
    Param("g", Dimension.CONDUCTANCE, "total shunt conductance, half at each end", 0.0, estimable=True),
)
END_SHUNTS = (
    Param("b_from", Dimension.SUSCEPTANCE, "further susceptance at the from bus", 0.0, end=0),
    Param("g_from", Dimension.CONDUCTANCE, "further conductance at the from bus", 0.0, end=0),
    Param("b_to", Dimension.SUSCEPTANCE, "further susceptance at the to bus", 0.0, end=1),
    Param("g_to", Dimension.CONDUCTANCE, "further conductance at the to bus", 0.0, end=1),
)


def pi_model(
    v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, r: Expr, x: Expr, b: Expr, g: Expr
) -> tuple[Phasor, Phasor]:
    """What passes one end's shunt arrives at the other's, and drops the voltage across r + jx."""
    half_shunt = Phasor(g / 2, b / 2)
    series = v_to * half_shunt - i_to
    return i_from - v_from * half_shunt - series, v_from - v_to - series * Phasor(r, x)


def past_end_shunts(
    v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, values: dict[str, Expr]
) -> tuple[Phasor, Phasor]:
    """The currents that are left for the rest of the branch."""
    return (
        i_from - v_from * Phasor(values["g_from"], values["b_from"]),
        i_to - v_to * Phasor(values["g_to"], values["b_to"]),
    )


def stamp(
    v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, r: Expr, x: Expr, b: Expr, g: Expr, **shunts: Expr
) -> tuple[Phasor, Phasor]:
    return pi_model(v_from, v_to, *past_end_shunts(v_from, v_to, i_from, i_to, shunts), r, x, b, g)


def derive(values: Columns, bases: Bases) -> Mapping[str, Derived]:
    siemens = 2 * math.pi * bases.hz * values["c"] * 1e-9
    return {"b": Derived(offset=siemens * np.fmax(*bases.kv.T) ** 2 / bases.mva)}


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, "r", "x"), "", "needs r= or x=", "for a connection with no impedance, use an S card")
    yield Fault(given(values, "c") & (np.abs(values["b"]) > 0), "b", "has both c= and b=", "leave out b=")


CARD = BranchCard(
    letter="L",
    name="line",
    doc="A line or cable, as a pi model. With `len`, give `r`, `x`, `g` and `b` or `c` per length.",
    model_type="line",
    example="L12 1 2 r=0.01 x=0.03 b=0.02",
    params=(*PI_MODEL, *END_SHUNTS),
    attributes=(
        Param("c", Dimension.CAPACITANCE, "capacitance, for `b`; needs `.base hz=`", low=0.0, unknown="b=0+-10%"),
        Param("len", Dimension.LENGTH, "length", positive=True),
        *RATINGS,
    ),
    derive=derive,
    alternatives=(("b", "c"),),
    check=check,
    stamp=stamp,
)
