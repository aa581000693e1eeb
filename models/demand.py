"""`D`: a demand, of constant power unless shares of it follow the voltage."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ecsim.models import sizing
from ecsim.models.arrays import Expr, Mask
from ecsim.models.card import Columns, DeviceCard, Dimension, Fault, Param, Schedule, given

_SHARES = (
    Param("pz", Dimension.NUMBER, "the share of `p` that is a constant impedance", 0.0),
    Param("pi", Dimension.NUMBER, "the share of `p` that is a constant current", 0.0),
    Param("qz", Dimension.NUMBER, "the share of `q` that is a constant impedance", 0.0),
    Param("qi", Dimension.NUMBER, "the share of `q` that is a constant current", 0.0),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadCard(DeviceCard):
    """In the rows that `varies` marks, the active and reactive power drawn are `drawn(vm, **params)`."""

    varies: Callable[[Columns], Mask]
    drawn: Callable[..., tuple[Expr, Expr]]


def drawn(vm: Expr, p: Expr, q: Expr, pz: Expr, pi: Expr, qz: Expr, qi: Expr) -> tuple[Expr, Expr]:
    """The ZIP model: power goes with the square of the voltage, with the voltage, or with neither."""
    return p * (pz * vm**2 + pi * vm + 1 - pz - pi), q * (qz * vm**2 + qi * vm + 1 - qz - qi)


def varies(values: Columns) -> Mask:
    return np.any([values[share.key] != 0 for share in _SHARES], axis=0)


def stamp(values: Columns) -> Schedule:
    return Schedule(p=np.nan_to_num(values["p"]), q=np.nan_to_num(sizing.reactive(values)))


def incomplete(values: Columns) -> Iterable[Fault]:
    yield Fault(~given(values, "p", "q"), "", "needs p= and q=")


CARD = LoadCard(
    letter="D",
    name="demand",
    doc="A load. Consumption is positive, and what the shares leave is constant power. "
    "An estimate needs no values: it only notes the connection.",
    example="D3 3 p=1.5 q=0.8",
    params=(
        Param("p", Dimension.ACTIVE, "active demand at 1 p.u."),
        Param("q", Dimension.REACTIVE, "reactive demand at 1 p.u."),
        *_SHARES,
    ),
    attributes=sizing.KEYS,
    alternatives=(("q", "pf"),),
    check=sizing.check,
    stamp=stamp,
    incomplete=incomplete,
    varies=varies,
    drawn=drawn,
)
