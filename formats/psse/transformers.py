"""PSS/E's transformers. Each winding is an ideal ratio at its bus, and the impedances lie between the ratios."""

from __future__ import annotations

import numpy as np

from ecsim.formats.psse.grid import Control, Grid
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.models.three_winding import star_of

PAIRS = ("1_2", "2_3", "3_1")
WINDING_OUT = (4, 2, 3)  # the status that takes winding 1, 2 or 3 alone out of service
_VOLTAGE_CONTROL, _FLOW_CONTROLS = 1, (3, 5)


def add_transformers(grid: Grid) -> None:
    """Those of two windings, and then three legs for each of the others."""
    records = grid["transformer"]
    bus = np.array([grid.buses_at(records, "ibus"), grid.buses_at(records, "jbus"), grid.buses_at(records, "kbus", -1)])
    three = bus[2] >= 0
    records.refuse(~three & (bus[0] == bus[1]), "has both ends on one bus")
    status = records.code("stat", 1, range(5))
    records.refuse(~three & (status > 1), "needs STAT to be 0 or 1")
    on = np.array([(status != 0) & (status != out) for out in WINDING_OUT])
    ratio = np.array([_ratio(grid, winding, bus[winding - 1], three | (winding < 3)) for winding in (1, 2, 3)])
    shift = np.array([records.number(f"ang{winding}") for winding in (1, 2, 3)])
    pairs = np.array([_impedance(grid, pair, three | (pair == PAIRS[0])) for pair in PAIRS])
    factors = np.array([_correction(grid, winding + 1, ratio[winding], shift[winding]) for winding in range(3)])
    magnetising = _magnetising(grid, bus[0])
    ratings = [grid.rating(records, f"wdg{winding}rate1", "xfrrat") for winding in (1, 2, 3)]
    for winding in range(3):
        _note_control(grid, winding + 1, on[winding] & (three | (winding == 0)) & ~grid.buses.off[bus[winding]])

    def values(z: Complexes, tap: Floats, angle: Floats, shunt: Complexes) -> dict[str, Floats]:
        return {"r": z.real, "x": z.imag, "tap": tap, "shift": angle, "g_from": shunt.real, "b_from": shunt.imag}

    plain = values(pairs[0] * factors[0] * ratio[1] ** 2, ratio[0] / ratio[1], shift[0], magnetising) | ratings[0]
    plain["origin"] = records.origins()
    grid.add_branches("T", bus[:2, ~three].T, {key: column[~three] for key, column in plain.items()}, on[0, ~three])

    by_pair = records.code("zcod", 0, (0, 1)) == 1
    pairs = np.where(by_pair, pairs * factors, pairs)
    z = star_of(pairs) * np.where(by_pair, 1, factors)
    legs = values(z, ratio, shift, np.outer([1, 0, 0], magnetising))
    legs |= {key: np.array([rating[key] for rating in ratings]) for key in ratings[0]}
    legs["origin"] = np.array([records.origins(side) for side in "123"])
    stars = len(grid["bus"]) + np.arange(three.sum())
    grid.buses.off[stars] = ~(on & ~grid.buses.off[bus]).any(axis=0)[three]
    ends = np.column_stack([bus[:, three].T.ravel(), stars.repeat(3)])
    grid.add_branches("T", ends, {key: leg[:, three].T.ravel() for key, leg in legs.items()}, on[:, three].T.ravel())


def _nominal(grid: Grid, winding: int, bus: Ints, needed: Mask) -> Floats:
    """The winding's nominal voltage, per unit of its bus's base."""
    records, kv = grid["transformer"], grid.buses.kv[bus]
    nominal = records.number(f"nomv{winding}")
    records.refuse(needed & (nominal != 0) & np.isnan(kv), f"has NOMV{winding}, but its bus has no base voltage")
    return np.where(needed & (nominal != 0), nominal / kv, 1.0)


def _ratio(grid: Grid, winding: int, bus: Ints, present: Mask) -> Floats:
    """CW says whether WINDV is per unit of the bus's base, in kV, or per unit of the winding's nominal voltage."""
    records, kv = grid["transformer"], grid.buses.kv[bus]
    code = records.code("cw", 1, (1, 2, 3))
    records.refuse(present & (code == 2) & np.isnan(kv), "has its ratio in kV, but its bus has no base voltage")
    unit = np.where(code == 2, kv, 1.0)
    given = records.number(f"windv{winding}", unit)
    grid.note(records, present & (given == 0), "a ratio of 0 is taken as nominal, as in MATPOWER")
    ratio = np.where(given == 0, 1, given / unit) * _nominal(grid, winding, bus, present & (code == 3))
    records.refuse(present & ~((ratio > 1e-3) & (ratio < 1e3)), f"has no usable WINDV{winding}")
    return ratio


def _impedance(grid: Grid, pair: str, present: Mask) -> Complexes:
    """CZ says whether it is on the case's base or the windings', or given as a loss in watts and a magnitude."""
    records = grid["transformer"]
    code = records.code("cz", 1, (1, 2, 3))
    r, x = records.number(f"r{pair}"), records.number(f"x{pair}", None, present)
    base = np.where(code == 1, grid.mva, records.positive(f"sbase{pair}", grid.mva, present & (code > 1)))
    too_lossy = present & (code == 3) & (np.abs(r / 1e6 / base) > np.abs(x))
    records.refuse(too_lossy, "has a load loss too large for its impedance")
    return from_fields(r, x, code, base) * grid.mva / base


def from_fields(r: Floats, x: Floats, code: Ints | float, base: Floats) -> Complexes:
    """An impedance on its own `base`, from the fields R and X under this CZ."""
    loss = r / 1e6 / base
    with np.errstate(invalid="ignore"):
        return np.where(code == 3, loss + 1j * np.sign(x) * np.sqrt(x**2 - loss**2), r + 1j * x)


def to_fields(z: complex, code: float, base: float) -> tuple[float, float]:
    """The reverse of `from_fields`."""
    return (z.real * base * 1e6, float(np.copysign(abs(z), z.imag))) if code == 3 else (z.real, z.imag)


def _magnetising(grid: Grid, bus: Ints) -> Complexes:
    """At the first bus. With CM=2 it is a no-load loss in watts and an exciting current, at the nominal voltage."""
    records = grid["transformer"]
    first, second = records.number("mag1"), records.number("mag2")
    tested = (records.code("cm", 1, (1, 2)) == 2) & ((first != 0) | (second != 0))
    g, y = first / 1e6 / grid.mva, second * records.positive("sbase1_2", grid.mva, tested) / grid.mva
    from_test = (g - 1j * np.sqrt(np.maximum(y**2 - g**2, 0))) / _nominal(grid, 1, bus, tested) ** 2
    return np.where(tested, from_test, first + 1j * second)


def _correction(grid: Grid, winding: int, ratio: Floats, shift: Floats) -> Complexes:
    """The factor that a winding's table gives at its ratio or, for a phase shifter, at its angle."""
    records, points = grid["transformer"], grid["impcor"]
    wanted, table, tap = records.number(f"tab{winding}"), points.number("itable"), points.number("tap")
    listed = points.number("refact") + 1j * points.number("imfact")
    shifter = np.isin(np.abs(records.number(f"cod{winding}")), _FLOW_CONTROLS)
    missing = (wanted != 0) & ~np.isin(wanted, table)
    grid.note(records, missing, "its impedance correction table is not in the file")
    factors = np.ones(len(records), complex)
    for number in np.unique(wanted[(wanted != 0) & ~missing]):
        rows, own = wanted == number, (table == number) & (listed != 0)
        if not own.any() or (np.diff(tap[own]) < 0).any():
            points.refuse(np.arange(len(points)) == np.argmax(table == number), "needs points in ascending order")
        by_angle = shifter[rows] | (tap[own][0] <= 0)
        factors[rows] = np.interp(np.where(by_angle, shift[rows], ratio[rows]), tap[own], listed[own])
    return factors


def _note_control(grid: Grid, winding: int, live: Mask) -> None:
    records = grid["transformer"]
    mode, bus = records.number(f"cod{winding}"), grid.find(np.abs(records.number(f"cont{winding}")))
    band = records.number(f"vmi{winding}", 0.9), records.number(f"vma{winding}", 1.1)
    resting = (mode != _VOLTAGE_CONTROL) | grid.in_band(bus, *band)
    active = live & (mode > 0) & ((mode != _VOLTAGE_CONTROL) | (bus >= 0))
    message = "held at its present tap, from which its control may move it"
    grid.controls.append(Control(records, active, message, resting))
