"""Values that were more likely meant in another unit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecsim.formats.tables.tag_map import size_of
from ecsim.models.arrays import Floats
from ecsim.models.card import Dimension
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES, Readings
from ecsim.netlist.syntax.units import IMPLAUSIBLE

HIGHEST_VM = IMPLAUSIBLE[Dimension.VOLTAGE][0]
ORDINARY_VM = 0.7, 1.3
_FITTING_VM = 0.8, 1.2  # what another unit must make of a voltage to be offered
FAR_OFF = 10  # a power or current this many times the netlist's, which another unit would bring near it


class WrongUnit(NamedTuple):
    """`unit` is what it would fit, or several with "or" between. It is `certain` if it makes no sense as it stands."""

    message: str
    unit: str
    certain: bool


def suspect(
    circuit: Circuit,
    key: str,
    bus: int,
    value: float,
    unit: str,
    usual: float = math.nan,
    leg: str = "",
    beside: float = 0.0,
) -> WrongUnit | None:
    """The unit that was more likely meant, if any. `usual` is the size of the same reading in the netlist, per unit,
    if it has one, and `beside` is from `sizes_beside`."""
    dimension, kv = QUANTITIES[key].dimension, circuit.buses.kv[bus]
    read = f"{key} of {value:g} {unit}" if unit else f"{key} of {value:g} has no unit, so it"
    if key == "vm":
        vm = value * size_of(circuit, key, bus, unit, leg)
        if (
            not vm > 0
            or leg == "n"
            or ORDINARY_VM[0] <= vm <= ORDINARY_VM[1]
            or usual >= HIGHEST_VM
            or (unit == "pu" and vm < HIGHEST_VM)
        ):
            return None
        if not kv > 0:
            message = f"{read} is {vm:g} per unit; for kV, the bus needs .bus {circuit.buses.names[bus]} kv=..."
            return WrongUnit(message, "kV or V", True) if vm >= HIGHEST_VM else None
        for other in ("kV", "V", "kVln", "Vln", "pu", "%"):
            if _FITTING_VM[0] <= value * size_of(circuit, key, bus, other, leg) <= _FITTING_VM[1]:
                return WrongUnit(f"{read} is {vm:.4g} per unit on a {kv:g} kV bus", other, vm >= HIGHEST_VM or not unit)
        return None
    if unit or dimension not in IMPLAUSIBLE:
        return None
    limit, stem = IMPLAUSIBLE[dimension][0], IMPLAUSIBLE[dimension][1].lstrip("Mk")
    units = [prefix + stem for prefix in ("M", "k", "") if prefix != "M" or stem not in ("A", "V")]
    other = " or ".join(units)
    if usual > 0:
        if abs(value) <= FAR_OFF * max(usual, beside):
            return None
        known = units if kv > 0 or dimension in (Dimension.ACTIVE, Dimension.REACTIVE) else []
        near = [each for each in known if 0.5 < abs(value * size_of(circuit, key, bus, each, leg) / usual) < 2]
        other = near[0] if near else other
        if near and abs(value) < limit:
            return WrongUnit(f"{read} is in per unit, and {abs(value) / usual:,.0f} times the netlist's", other, False)
    return WrongUnit(f"{read} is in per unit, which is very large", other, False) if abs(value) >= limit else None


def sizes_beside(readings: Readings) -> Floats:
    """What each reading is to be compared with, besides its own value: the apparent power on its card, or for a Q
    with no P there, the median power. P or Q alone can be near zero at one time and not at another."""
    sizes = np.nan_to_num(np.abs(readings.values))
    beside = np.zeros(len(sizes))
    for keys in (("p", "q"), ("g", "b"), ("ir", "ii")):
        chosen = readings.of(*keys)
        _, card = np.unique(readings.order[chosen], return_inverse=True)
        beside[chosen] = np.sqrt(np.bincount(card, sizes[chosen] ** 2))[card]
    powers = readings.of("p", "q") & (sizes > 0)
    if powers.any():
        beside[readings.of("q") & (beside == sizes)] = np.median(sizes[powers])
    return beside
