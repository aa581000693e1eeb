"""`G`: a generator."""

import math
from collections.abc import Iterable

import numpy as np

from ecsim.models import sizing
from ecsim.models.card import Columns, DeviceCard, Dimension, Fault, Param, Schedule, given


def stamp(values: Columns) -> Schedule:
    """Output is positive on the card and a schedule counts what is drawn, so signs and limits turn over."""
    holds = given(values, "vm")
    return Schedule(
        p=-values["p"],
        q=np.where(holds, 0.0, -sizing.reactive(values)),
        vm=values["vm"],
        q_low=np.where(holds, -values["qmax"], 0.0),
        q_high=np.where(holds, -values["qmin"], 0.0),
        remote=values["remote"],
        share=values["share"],
    )


def check(values: Columns) -> Iterable[Fault]:
    yield Fault(given(values, "q") & given(values, "vm"), "q", "has both q= and vm=", "a generator holds one of them")
    yield Fault(
        given(values, "pf") & given(values, "vm"), "pf", "has both pf= and vm=", "a generator holds one of them"
    )
    yield from sizing.check(values)
    yield Fault(values["qmin"] > values["qmax"], "qmin", "has qmin above qmax")
    yield Fault(given(values, "remote") & given(values, "q"), "remote", "has remote= with q=", "give it vm= instead")


def incomplete(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, "p") | ~given(values, "q", "pf", "vm"), "", "needs p= and either vm= or q=")


CARD = DeviceCard(
    letter="G",
    name="generator",
    doc="A generator that holds `p` and `vm`, or `p` and `q`. Output is positive.",
    example="G2 2 p=0.4 vm=1.01 qmin=-0.4 qmax=0.5",
    params=(
        Param("p", Dimension.ACTIVE, "active output"),
        Param("q", Dimension.REACTIVE, "reactive output"),
        Param("vm", Dimension.VOLTAGE, "voltage set point", positive=True),
        Param("qmin", Dimension.REACTIVE, "least reactive output, used with `qlim`", -math.inf),
        Param("qmax", Dimension.REACTIVE, "greatest reactive output, used with `qlim`", math.inf),
        Param("remote", Dimension.BUS, "the bus that is held at `vm`, if not its own"),
        Param("share", Dimension.NUMBER, "its weight among generators that hold one bus", 1.0, positive=True),
    ),
    attributes=sizing.KEYS,
    alternatives=(("q", "pf"),),
    check=check,
    stamp=stamp,
    incomplete=incomplete,
)
