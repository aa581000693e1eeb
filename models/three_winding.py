"""`T` with three nodes: a three-winding transformer, which stands for a star of three two-winding ones."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ecsim.models import nameplate, transformer
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.card import Card, Columns, Dimension, Fault, Param, given

WINDINGS = "123"
PAIRS = ("12", "13", "23")
_GROUP = re.compile(r"(?:YN|ZN|[YDZ])0?" + r"(?:yn|zn|[ydza])([0-9]{1,2})" * 2, re.IGNORECASE)


def clock_numbers(group: str) -> float:
    """Both in one number, as the digits of base 12."""
    match = _GROUP.fullmatch(group)
    if not match or max(map(int, match.groups())) > 11:
        raise ValueError("a vector group is three windings and two clock numbers from 0 to 11, such as YNyn0d5")
    return 12.0 * int(match[1]) + int(match[2])


def _smaller_rating(values: Columns, pair: str) -> Floats:
    return np.minimum(values[f"s{pair[0]}"], values[f"s{pair[1]}"])


def star_of(pairs: Complexes) -> Complexes:
    """The impedances of the legs, from those between windings 1 and 2, 2 and 3, and 3 and 1, all on one base."""
    return np.asarray(pairs.sum(axis=0) / 2 - pairs[[1, 2, 0]])


def pairs_of(star: Complexes) -> Complexes:
    """The reverse of `star_of`."""
    return np.asarray(star + star[[1, 2, 0]])


def legs(values: Columns) -> Sequence[Columns]:
    """The keys of the `T` card from each winding's bus to the star point, which has the first bus's voltage base."""
    between = {}
    for pair in PAIRS:
        s, uk = _smaller_rating(values, pair), values[f"uk{pair}"]
        ur = np.nan_to_num(np.fmax(values[f"ur{pair}"], values[f"pk{pair}"] / s))
        between[pair] = (ur + 1j * np.sqrt(uk**2 - ur**2)) / s
    found = []
    for winding, clock in zip(WINDINGS, (np.nan, *np.divmod(values["group"], 12))):
        s = values[f"s{winding}"]
        z = s * sum(z if winding in pair else -z for pair, z in between.items()) / 2
        leg = {"s": s, "v1": values[f"v{winding}"], "v2": values["v1"], "ur": z.real}
        found.append(leg | {"uk": np.copysign(np.abs(z), z.imag), "shift": np.full(len(s), -nameplate.HOUR) * clock})
    found[0] |= {key: values[key] for key in ("p0", "i0", "step", "pos", "tap")}
    return found


def check(values: Columns) -> Iterable[Fault]:
    for key in (*(f"s{winding}" for winding in WINDINGS), *(f"uk{pair}" for pair in PAIRS)):
        yield Fault(~given(values, key), "", f"needs {key}=")
    for pair in PAIRS:
        yield Fault(values[f"uk{pair}"] == 0, f"uk{pair}", f"needs uk{pair} to be above 0")
        yield from nameplate.check_short_circuit(values, pair, _smaller_rating(values, pair))
    yield from nameplate.check_tap_changer(values)


CARD = Card(
    letter="T3",
    name="three-winding transformer",
    model_type="transformer",
    doc="A `T` card with three nodes, from the highest voltage down. Each pair's figures are on its smaller rating.",
    example="T1 hv mv lv s1=63MVA s2=38MVA s3=25MVA uk12=10% uk13=17% uk23=6% group=YNyn0d5",
    nodes=("first", "second", "third"),
    params=(
        *(Param(f"s{w}", Dimension.APPARENT, "rated power of each winding", positive=True) for w in WINDINGS),
        *(
            Param(f"v{w}", Dimension.VOLTAGE, "rated voltage of each winding", positive=True, end=end)
            for end, w in enumerate(WINDINGS)
        ),
        *(nameplate.fraction(f"uk{pair}", "short-circuit voltage of each pair") for pair in PAIRS),
        *(nameplate.fraction(f"ur{pair}", "its resistive part") for pair in PAIRS),
        *(Param(f"pk{pair}", Dimension.ACTIVE, "load loss, in place of that", low=0.0) for pair in PAIRS),
        *nameplate.NO_LOAD,
        Param("group", Dimension.WORD, "vector group, such as `YNyn0d5`", read=clock_numbers),
        *nameplate.TAP_CHANGER,
        transformer.CARD.by_key["tap"],
    ),
    alternatives=tuple((f"ur{pair}", f"pk{pair}") for pair in PAIRS),
    check=check,
)
OWN_KEYS = frozenset(CARD.numbers.keys() - transformer.CARD.numbers.keys())
