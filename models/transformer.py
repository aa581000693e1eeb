"""`T`: a transformer or phase shifter, in MATPOWER's form."""

import math

from ecsim.models import line, nameplate
from ecsim.models.arrays import Expr
from ecsim.models.card import RATINGS, BranchCard, Dimension, Param
from ecsim.models.phasor import Phasor


def stamp(
    v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, tap: Expr, shift: Expr, **rest: Expr
) -> tuple[Phasor, Phasor]:
    """An ideal transformer of ratio tap·e^(j·shift) at the from end, then a line."""
    back = Phasor.polar(1, shift * (-math.pi / 180))
    i_from, i_to = line.past_end_shunts(v_from, v_to, i_from, i_to, rest)
    return line.pi_model(v_from * back * (1 / tap), v_to, i_from * back * tap, i_to, *(rest[key] for key in "rxbg"))


CARD = BranchCard(
    letter="T",
    name="transformer",
    model_type="transformer",
    doc="A transformer or phase shifter: an ideal ratio at the from end, then a pi model. Ohms refer to the to end. "
    "With `leg` it is one winding of a star, whose `uk` and `ur` may be negative. "
    "With `tap2` the tap changer is on the second winding.",
    example="T23 2 3 r=0 x=0.08 tap=0.98",
    params=(
        *line.PI_MODEL,
        Param(
            "tap",
            Dimension.NUMBER,
            "off-nominal ratio, on top of any nameplate's",
            1.0,
            low=1e-6,
            high=1e6,
            estimable=True,
        ),
        Param("shift", Dimension.ANGLE, "angle by which the to side lags", 0.0, estimable=True),
        *line.END_SHUNTS,
    ),
    attributes=(*RATINGS, *nameplate.KEYS),
    flags=("off", "leg", "tap2"),
    derive=nameplate.derive,
    alternatives=(("ur", "pk"), ("shift", "group")),
    check=nameplate.check,
    stamp=stamp,
)
