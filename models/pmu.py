"""`P`: a phasor measurement unit (section III-A of the paper)."""

from collections.abc import Iterable

from ecsim.models.arrays import Expr
from ecsim.models.card import Columns, Dimension, Fault, MeterCard, Param, given
from ecsim.models.interval import Interval
from ecsim.models.phasor import Phasor

ACCURACY = 0.0002  # Table II of the paper
ANGLE_SD = 0.01


def vr(v: Phasor, i: Phasor) -> Expr:
    return v.re


def vi(v: Phasor, i: Phasor) -> Expr:
    return v.im


def vm(v: Phasor, i: Phasor) -> Expr:
    return v.magnitude()


def va(v: Phasor, i: Phasor) -> Expr:
    return v.angle()


def ir(v: Phasor, i: Phasor) -> Expr:
    return i.re


def ii(v: Phasor, i: Phasor) -> Expr:
    return i.im


def im(v: Phasor, i: Phasor) -> Expr:
    return i.magnitude()


def ia(v: Phasor, i: Phasor) -> Expr:
    return i.angle()


def voltage_along(v: Phasor, i: Phasor, frame: Phasor) -> Expr:
    """The voltage's component along a unit phasor."""
    return v.dot(frame)


def current_along(v: Phasor, i: Phasor, frame: Phasor) -> Expr:
    """The current's component along a unit phasor. Unlike magnitude and angle, it is smooth at zero current."""
    return i.dot(frame)


def voltage_turn(v: Phasor, i: Phasor, frame: Phasor) -> Expr:
    """The voltage's angle from a unit phasor, which does not jump at ±180°."""
    return (v * frame.conj()).angle()


def current_turn(v: Phasor, i: Phasor, frame: Phasor, faint: Expr) -> Expr:
    """The current's angle from a unit phasor. It fades out below `faint`, since no current has no angle."""
    return (i * frame.conj()).angle() * i.square() / (i.square() + faint * faint)


def stamp(v_near: Phasor, v_far: Phasor, source: Phasor, gpmu: float) -> tuple[Phasor, Phasor]:
    """A current source in parallel with `gpmu`: the current from near to far, and the conductance's share of it."""
    leak = (v_near - v_far) * gpmu
    return source + leak, leak


def rectangular(magnitude: Interval, angle: Interval) -> tuple[Interval, Interval]:
    return magnitude * angle.cos(), magnitude * angle.sin()


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, *CARD.by_key), "", "has no reading", "give vm= va= or ir= ii=, for example")


CARD = MeterCard(
    letter="P",
    name="PMU",
    model_type="pmu",
    doc="A phasor meter of a bus's voltage, of the current leaving the bus, or of both.",
    example="PMU1 1 vm=1.02 va=0",
    params=(
        Param("vr", Dimension.VOLTAGE, "voltage, real part", measure=vr, relative=ACCURACY),
        Param("vi", Dimension.VOLTAGE, "voltage, imaginary part", measure=vi, relative=ACCURACY),
        Param("vm", Dimension.VOLTAGE, "voltage magnitude", positive=True, measure=vm, relative=ACCURACY),
        Param("va", Dimension.ANGLE, "voltage angle", measure=va, sd=ANGLE_SD),
        Param("ir", Dimension.CURRENT, "current, real part", measure=ir, relative=ACCURACY),
        Param("ii", Dimension.CURRENT, "current, imaginary part", measure=ii, relative=ACCURACY),
        Param("im", Dimension.CURRENT, "current magnitude", low=0.0, measure=im, relative=ACCURACY),
        Param("ia", Dimension.ANGLE, "current angle", measure=ia, sd=ANGLE_SD),
    ),
    check=check,
)
