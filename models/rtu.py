"""`R`: a remote terminal unit (section III-B of the paper)."""

from collections.abc import Iterable

import casadi as ca

from ecsim.models import pmu
from ecsim.models.arrays import Expr
from ecsim.models.card import Columns, Dimension, Fault, MeterCard, Param, given
from ecsim.models.interval import Interval
from ecsim.models.phasor import Phasor


def power(v: Phasor, i: Phasor) -> Phasor:
    return v * i.conj()


def p(v: Phasor, i: Phasor) -> Expr:
    return power(v, i).re


def q(v: Phasor, i: Phasor) -> Expr:
    return power(v, i).im


def g(v: Phasor, i: Phasor) -> Expr:
    return p(v, i) / v.square()


def b(v: Phasor, i: Phasor) -> Expr:
    return q(v, i) / v.square()


def phi(v: Phasor, i: Phasor) -> Expr:
    return power(v, i).angle()


def pf(v: Phasor, i: Phasor) -> Expr:
    return ca.cos(phi(v, i))


def lag_along(v: Phasor, i: Phasor, frame: Phasor) -> Expr:
    """The component of im·e^(j·phi) along a unit phasor: smooth at zero current."""
    return power(v, i).dot(frame) / v.magnitude()


def lag_turn(v: Phasor, i: Phasor, frame: Phasor, faint: Expr) -> Expr:
    """phi, counted from a unit phasor."""
    return pmu.current_turn(v, power(v, i), frame, faint)


def stamp(v: Phasor, g: Expr, b: Expr) -> Phasor:
    """The current drawn: Ir = G·Vr + B·Vi, Ii = G·Vi − B·Vr."""
    return v * Phasor(g, -b)


def admittance_of_current(vm: Interval, im: Interval, phi: Interval) -> tuple[Interval, Interval]:
    return pmu.rectangular(im / vm, phi)


def admittance_of_power(vm: Interval, p: Interval, q: Interval) -> tuple[Interval, Interval]:
    return p / (vm * vm), q / (vm * vm)


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, *CARD.by_key), "", "has no reading", "give vm= p= q= or vm= im= pf=, for example")
    yield Fault(
        (values["lead"] > 0) & ~given(values, "pf"), "", "has 'lead' but no pf=", "phi= and q= carry their own sign"
    )


CARD = MeterCard(
    letter="R",
    name="RTU",
    model_type="rtu",
    doc="A conventional meter. Power is positive when it leaves the bus. With `lead`, the current behind `pf` leads.",
    example="RTU2 2 vm=0.974 im=0.59 pf=0.87",
    flags=("off", "lead"),
    params=(  # the deviations of vm, im and pf are the paper's Table II
        Param("vm", Dimension.VOLTAGE, "voltage magnitude", positive=True, measure=pmu.vm, relative=0.004),
        Param("im", Dimension.CURRENT, "current magnitude", low=0.0, measure=pmu.im, relative=0.004),
        Param("pf", Dimension.NUMBER, "cos(phi); negative for generation", low=-1, high=1, measure=pf, relative=0.006),
        Param("phi", Dimension.ANGLE, "angle by which the current lags the voltage", measure=phi, sd=0.35),
        Param("p", Dimension.ACTIVE, "active power", measure=p, relative=0.01),
        Param("q", Dimension.REACTIVE, "reactive power", measure=q, relative=0.01),
        Param("g", Dimension.CONDUCTANCE, "p / vm²", measure=g, relative=0.01),
        Param("b", Dimension.SUSCEPTANCE, "q / vm²", measure=b, relative=0.01),
    ),
    attributes=(Param("device", Dimension.WORD, "the one load or generator that it reads", read=len),),
    check=check,
)
