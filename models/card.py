"""How a card is declared. One declaration drives parsing, checks, the writer and the reference."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from ecsim.models.arrays import Expr, Floats, Mask, Texts
from ecsim.models.phasor import Phasor

Columns = Mapping[str, Floats]
LENGTHS = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "kft": 0.3048, "ft": 0.0003048}
CORRECTIONS = {"gain": 1.0, "offset": 0.0, "angle": 0.0}  # a reading's known errors, each with its value for none


class Dimension(Enum):
    """What a value measures, which decides the units it may be written in."""

    NUMBER = "plain number"
    ACTIVE = "active power"
    REACTIVE = "reactive power"
    VOLTAGE = "voltage"
    CURRENT = "current"
    IMPEDANCE = "impedance"
    CONDUCTANCE = "conductance"
    SUSCEPTANCE = "susceptance"
    ANGLE = "angle"
    APPARENT = "apparent power"
    BUS = "bus"  # a name in the netlist, and its index in a table
    FRACTION = "percentage"
    LENGTH = "length"
    CAPACITANCE = "capacitance"
    WORD = "word"
    ENERGY = "energy"


@dataclass(frozen=True)
class Param:
    """A key of a card. Values are per unit, degrees, km or nF; NaN marks one that was left out.

    A reading has `measure`, its value for a voltage and the current leaving the bus (angles in radians), and a
    default deviation: `sd` in the reading's unit plus `relative` times its size. A key of one `end` of a branch
    takes that bus's voltage base. A word has `read`, which gives its number or raises ValueError.
    `unknown` is what to write in order to estimate a key that can take no deviation itself.
    """

    key: str
    dimension: Dimension
    doc: str
    default: float = math.nan
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    estimable: bool = False
    measure: Callable[[Phasor, Phasor], Expr] | None = None
    sd: float = 0.0
    relative: float = 0.0
    end: int | None = None
    read: Callable[[str], float] | None = None
    unknown: str = ""

    def admits(self, values: Floats) -> Mask:
        return ~((values < self.low) | (values > self.high) | (self.positive & (values <= 0)))

    @property
    def corrections(self) -> tuple[str, ...]:
        """Those that a reading can have. A magnitude has no angle, and an angle nothing else."""
        if self.dimension in (Dimension.ANGLE, Dimension.NUMBER):
            return ("angle",) if self.measure else ()
        is_magnitude = self.positive or self.low == 0
        return tuple(kind for kind in CORRECTIONS if self.measure and not (is_magnitude and kind == "angle"))

    @property
    def limits(self) -> str:
        if self.positive:
            return "above 0"
        if self.dimension is Dimension.FRACTION:
            return f"between {self.low:.0%} and {self.high:.0%}"
        if math.isfinite(self.high):
            return f"between {self.low:g} and {self.high:g}"
        return f"at least {self.low:g}" if math.isfinite(self.low) else ""


@dataclass(frozen=True)
class Fault:
    """The rows of a table that break a rule, and the key to point at."""

    rows: Mask
    key: str
    message: str
    hint: str = ""


def no_faults(values: Columns) -> Iterable[Fault]:
    return ()


@dataclass(frozen=True)
class Bases:
    """The system's bases, and the voltage base at each node of each card. NaN where there is none."""

    mva: float
    hz: float
    kv: Floats


@dataclass(frozen=True)
class Derived:
    """What a nameplate makes of a parameter: as written, times `factor`, plus `offset` (NaN where it gives none)."""

    factor: Floats | float = 1.0
    offset: Floats | float = math.nan


def nothing_derived(values: Columns, bases: Bases) -> Mapping[str, Derived]:
    return {}


def given(values: Columns, *keys: str) -> Mask:
    """The rows that have at least one of `keys`."""
    return np.any([~np.isnan(values[key]) for key in keys], axis=0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Card:
    """`check` sees the values as written, before defaults are filled in, with flags as columns too.

    `params` are what the stamp takes. `attributes` are further keys, such as ratings, that it never sees; `derive`
    works parameters out from them. Of each pair of `alternatives`, a card has one at most. `base_factor`
    gives, from the card's words, a key's voltage base over its bus's.
    """

    letter: str
    name: str
    doc: str
    example: str
    nodes: tuple[str, ...] = ("bus",)
    params: tuple[Param, ...] = ()
    flags: tuple[str, ...] = ("off",)
    check: Callable[[Columns], Iterable[Fault]] = no_faults
    attributes: tuple[Param, ...] = ()
    derive: Callable[[Columns, Bases], Mapping[str, Derived]] = nothing_derived
    alternatives: tuple[tuple[str, str], ...] = ()
    model_type: str = ""
    base_factor: Callable[[Param, Mapping[str, Texts]], Floats] | None = None

    def __post_init__(self) -> None:
        _DECLARED.setdefault((self.letter, self.name), self)

    @cached_property
    def by_key(self) -> dict[str, Param]:
        return {param.key: param for param in self.params}

    @cached_property
    def numbers(self) -> dict[str, Param]:
        """Every key that holds a number, and so has a column in the card's table."""
        return {param.key: param for param in (*self.params, *self.attributes)}

    def displaced_by(self, keys: Iterable[str]) -> set[str]:
        """These keys and their alternatives."""
        keys = set(keys)
        return keys.union(*(pair for pair in self.alternatives if keys.intersection(pair)))

    @cached_property
    def series_keys(self) -> tuple[str, ...]:
        """The keys that say how this card's values are named in a series, scaled and corrected."""
        readings = (f"{param.key}.{note}" for param in self.params if param.measure for note in ("tag", "scale"))
        energies = (f"{key}.{note}" for key in "pq" if "device" in self.numbers for note in ("register", "export"))
        corrections = (f"{param.key}.{kind}" for param in self.params for kind in param.corrections)
        controls = *["state.tag"] * (len(self.nodes) == 2), *["pos.tag"] * ("pos" in self.numbers)
        return (*readings, *energies, *corrections, *controls)

    @property
    def with_article(self) -> str:
        """An abbreviation goes by the sound of its first letter: an RTU."""
        vowels = "AEFHILMNORSX" if self.name.isupper() else "aeiou"
        return f"{'an' if self.name[0] in vowels else 'a'} {self.name}"

    def __reduce__(self) -> tuple[Callable[[str, str], Card], tuple[str, str]]:
        return _declared, (self.letter, self.name)


_DECLARED: dict[tuple[str, str], Card] = {}


def _declared(letter: str, name: str) -> Card:
    """Cards are compared by identity, so a pickled one comes back as the declared one."""
    return _DECLARED[letter, name]


RATINGS = (
    Param("s", Dimension.APPARENT, "rated power", positive=True),
    Param("imax", Dimension.CURRENT, "rated current", positive=True),
    Param("imax_from", Dimension.CURRENT, "rated current of the from end alone", positive=True, end=0),
    Param("imax_to", Dimension.CURRENT, "rated current of the to end alone", positive=True, end=1),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class BranchCard(Card):
    """A linear two-port. `stamp(v_from, v_to, i_from, i_to, **params)` gives its current law and its voltage
    law as two phasors that are zero when the laws hold. Both currents flow into the branch."""

    nodes: tuple[str, ...] = ("from", "to")
    attributes: tuple[Param, ...] = RATINGS
    stamp: Callable[..., tuple[Phasor, Phasor]]


@dataclass(frozen=True, kw_only=True, eq=False)
class ShuntCard(Card):
    """A linear element to ground. `stamp(v, **params)` is the current that it draws."""

    stamp: Callable[..., Phasor]


@dataclass(frozen=True)
class Schedule:
    """What a table of devices asks of a power flow: power drawn, and a voltage to hold (NaN for none)."""

    p: Floats | float = 0.0
    q: Floats | float = 0.0
    vm: Floats | float = math.nan
    va: Floats | float = math.nan
    q_low: Floats | float = 0.0
    q_high: Floats | float = 0.0
    remote: Floats | float = math.nan  # the bus whose voltage is held, if not the device's own
    share: Floats | float = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class DeviceCard(Card):
    """Something that draws or supplies power. `incomplete` finds rows with too little for a power flow."""

    stamp: Callable[[Columns], Schedule]
    incomplete: Callable[[Columns], Iterable[Fault]] = no_faults


@dataclass(frozen=True, kw_only=True, eq=False)
class MeterCard(Card):
    """A meter: every parameter is a reading. It also takes `branch=`, `model=`, `KEY.tag=` and `KEY.scale=`."""
