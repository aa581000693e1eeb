"""`Y`: a fixed admittance to ground."""

from collections.abc import Iterable

from ecsim.models.arrays import Expr
from ecsim.models.card import Columns, Dimension, Fault, Param, ShuntCard, given
from ecsim.models.phasor import Phasor


def stamp(v: Phasor, g: Expr, b: Expr) -> Phasor:
    return v * Phasor(g, b)


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, "g", "b"), "", "needs g= or b=")


CARD = ShuntCard(
    letter="Y",
    name="shunt",
    doc="A fixed admittance to ground. It is part of the network, so a meter of the bus's injection does not see it.",
    example="Y3 3 b=0.19",
    params=(
        Param("g", Dimension.CONDUCTANCE, "conductance", 0.0, estimable=True),
        Param("b", Dimension.SUSCEPTANCE, "susceptance; a capacitor is positive", 0.0, estimable=True),
    ),
    check=check,
    stamp=stamp,
)
