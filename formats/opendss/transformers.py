"""Transformers and regulators, with the taps that their controls settled on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ecsim.formats.opendss.conductors import opened
from ecsim.formats.opendss.sheet import Element, Sheet, Terminal, cards_of, connection, leg_kv, legs_of, rated
from ecsim.formats.opendss.shunts import add_admittance
from ecsim.formats.phase_text import number
from ecsim.models.phases.wires import EARTH, PHASES, span

_SOLID = 1e6  # siemens, which OpenDSS takes for a neutral impedance of 0
_DISTINCT = 1.3  # a ratio that no tap can turn round, so that it is plain which side is the higher


@dataclass(frozen=True)
class Winding:
    """`kv` is across one leg, at the neutral tap. `r` is in percent."""

    bus: str
    legs: list[str]
    kv: float
    delta: bool = False
    tap: float = 1.0
    step: float = 0.0
    r: float = 0.0


def windings(unit: Element) -> list[Winding]:
    phases, deltas, kvs = unit["phases"], [conn == "delta" for conn in unit["conns"]], unit["kvs"]
    # A delta is wound in the direction that makes the low side lag by 30°, or with leadlag=lead, lead.
    backwards = deltas[0] != deltas[1] and deltas[kvs[0] < kvs[1]] != _leads(unit)
    return [
        Winding(
            end.bus,
            legs_of(end.wires, phases, deltas[k], -1 if backwards else 1),
            leg_kv(kvs[k], phases, deltas[k]),
            deltas[k],
            unit["taps"][k],
            (unit["maxtap"][k] - unit["mintap"][k]) / max(unit["numtaps"][k], 1),
            unit["%rs"][k],
        )
        for k, end in enumerate(unit.terminals)
    ]


def _leads(unit: Element) -> bool:
    return unit["leadlag"].lower() in ("lead", "euro")


def add_transformers(sheet: Sheet) -> None:
    models: dict[tuple[str, str], str] = {}
    for unit in (opened(sheet, element) for element in sheet.elements("transformer")):
        sides = windings(unit)
        if len(sides) > 3 or unit["phases"] > len(PHASES):
            raise sheet.refuse(unit, "has more than three windings or phases")
        for side, end, r, x in zip(sides, unit.terminals, unit["rneut"], unit["xneut"]):
            sheet.wired[side.bus].update(*side.legs)
            if r >= 0 and not side.delta and end.wires[-1] != EARTH:
                add_admittance(sheet, unit, side.bus, [end.wires[-1] + EARTH], 1 / complex(r, x) if r or x else _SOLID)
            elif end.wires[-1] in PHASES and not side.delta and unit["ppm_antifloat"] > 0:
                # OpenDSS's leak at a star point, here a phase. It sets the potential of a section that floats.
                leak = -0.5e-9j * unit["ppm_antifloat"] * unit["kvas"][0] / unit["phases"] / side.kv**2
                add_admittance(sheet, unit, side.bus, [end.wires[-1] + EARTH], leak)
        if any(leg[0] == leg[1] for side in sides for leg in side.legs):
            raise sheet.refuse(unit, "has a winding with both ends on one node")
        if all(len(cards_of(side.legs)) == 1 for side in sides):
            _add_unit(sheet, unit, sides, models)
            continue
        for k in range(unit["phases"]):  # its windings are not alike, so each phase is a card
            data = {"phases": 1, "kvas": [kva / unit["phases"] for kva in unit["kvas"]], "xfmrcode": ""}
            ends = [Terminal(side.bus, side.legs[k]) for side in sides]
            one = replace(unit, terminals=ends, data=unit.data | data)
            _add_unit(sheet, one, [replace(side, legs=side.legs[k : k + 1]) for side in sides], models)


def _add_unit(sheet: Sheet, unit: Element, sides: list[Winding], models: dict[tuple[str, str], str]) -> None:
    """`models` has the name of each code's `.model`, by its values."""
    split = _is_centre_tapped(unit, sides)
    if len(sides) == 3 and not split:
        _add_star(sheet, unit, sides)
        return
    first, second = sides[:2]
    changer = sheet.found["regulated"].get(unit.name, 2 if second.tap != 1 else 1 if first.tap != 1 else 0)
    changer = min(changer, 1) if split else changer
    wiring, plate = _centre_tap(unit, sides) if split else _two_windings(unit, first, second)
    volts = (rated(side.legs, side.kv * (1 if changer == k else side.tap)) for k, side in enumerate(sides[:2], 1))
    plate = "s={}kVA v1={} v2={} ".format(number(unit["kvas"][0]), *volts) + plate + _core(unit) + _leak(unit)
    if code := unit["xfmrcode"]:
        if (code, plate) not in models:
            models[code, plate] = sheet.unique("model", code)
            sheet.define(f".model {models[code, plate]} transformer {plate}")
        plate = f"model={models[code, plate]}"
    flags = ["regulator"] * (changer == 2) + ["core2"] * bool(_core(unit))
    tap = _tap(sides[changer - 1]) if changer else ""
    sheet.add("T", unit, first.bus, _apart(sheet, unit, first, second), wiring, plate, tap, *flags)


def _apart(sheet: Sheet, unit: Element, first: Winding, second: Winding) -> str:
    """The to bus. Windings on one bus, as in a grounding bank, are kept apart by a switch."""
    if first.bus != second.bus:
        return second.bus
    bus, wires = sheet.new_bus(f"{unit.name}_end2", second.bus), sorted(set("".join(second.legs)) - {EARTH})
    sheet.add("S", unit, bus, second.bus, f"ph={''.join(wires)}")
    return bus


def _short_circuit(r: float, x: float, suffix: str = "") -> str:
    return f"uk{suffix}={number(math.copysign(math.hypot(r, x), x))}% ur{suffix}={number(r)}%"


def _core(unit: Element) -> str:
    loss, current = unit["%noloadloss"], math.hypot(unit["%noloadloss"], unit["%imag"])
    return f" p0={number(loss * unit['kvas'][0] / 100)}kW i0={number(current)}%" if current else ""


def _leak(unit: Element) -> str:
    return f" ppm={number(unit['ppm_antifloat'])}" if unit["ppm_antifloat"] > 0 else ""


def _tap(side: Winding) -> str:
    position = (side.tap - 1) / side.step if side.step > 0 else math.nan
    if math.isfinite(position) and abs(position - round(position)) < 1e-6:
        return f"step={number(100 * side.step)}% pos={round(position)}"
    return f"step={number(100 * (side.tap - 1))}% pos=1"


def _two_windings(unit: Element, first: Winding, second: Winding) -> tuple[str, str]:
    """The wiring, as a vector group where there is one, and the impedance."""
    plate = _short_circuit(first.r + second.r, unit["xscarray"][0])
    ends = [end.wires for end in unit.terminals]
    ratio = unit["kvs"][0] / unit["kvs"][1]
    if not all(wires in ("abcg", "abcn") for wires in ends) or 1 / _DISTINCT < ratio < _DISTINCT:
        same = first.legs == second.legs
        return connection(first.legs) + ("" if same else " " + connection(second.legs, "2")), plate
    high, low = ("d" if side.delta else "yn" for side in ((first, second) if ratio > 1 else (second, first)))
    clock = 0 if high == low else 11 if _leads(unit) else 1
    stars = [f" {key}=abcn" for key, side in (("ph", first), ("ph2", second)) if side.legs[0][1] == "n"]
    return f"group={high.upper()}{low}{clock}" + "".join(stars), plate


def _is_centre_tapped(unit: Element, sides: list[Winding]) -> bool:
    """Two equal halves in series, with their joint on ground or the neutral."""
    if len(sides) != 3 or unit["phases"] != 1:
        return False
    _, one, other = sides
    start, joint, centre, end = tuple(one.legs[0] + other.legs[0])
    to_one, to_other, between = unit["xscarray"]
    equal = (one.bus, one.kv, one.tap, one.r, to_one) == (other.bus, other.kv, other.tap, other.r, to_other)
    in_series = joint == centre and joint not in PHASES and start != end and {start, end} <= set(PHASES)
    return equal and in_series and 0 < between < 4 * to_one


def _centre_tap(unit: Element, sides: list[Winding]) -> tuple[str, str]:
    primary, one, other = sides
    to_half, _, between = unit["xscarray"]
    ends = one.legs[0][0] + other.legs[0][1] + one.legs[0][1].replace(EARTH, "")
    wiring = f"{connection(primary.legs)} group=split" + (f" ph2={ends}" if ends != "ab" else "")
    whole = _short_circuit(primary.r + one.r / 2, to_half - between / 4)
    return wiring, f"{whole} {_short_circuit(primary.r + one.r, to_half, '_half')}"


def _add_star(sheet: Sheet, unit: Element, sides: list[Winding]) -> None:
    """Three windings, as a leg from each to a bus that stands for the core."""
    x12, x13, x23 = unit["xscarray"]
    star, kva = sheet.new_bus(f"{unit.name}_star", sides[0].bus), unit["kvas"][0]
    for k, (side, x) in enumerate(zip(sides, (x12 + x13 - x23, x12 + x23 - x13, x13 + x23 - x12)), 1):
        wiring = f"{connection(side.legs)} ph2={PHASES[: len(side.legs)]}"
        plate = f"s={number(kva)}kVA v1={rated(side.legs, side.kv)} {_short_circuit(side.r, x / 2)}{_leak(unit)}"
        tap = _tap(side) if side.tap != 1 or sheet.found["regulated"].get(unit.name) == k else ""
        sheet.add("T", unit, side.bus, star, wiring, plate, tap, "leg", suffix=str(k))
    if core := complex(unit["%noloadloss"], -unit["%imag"]) / 100:
        side = sides[1]
        for legs in cards_of(side.legs):
            add_admittance(sheet, unit, side.bus, legs, core * kva / 1e3 / len(side.legs) / (side.kv * side.tap) ** 2)


def line_to_line(side: Winding) -> float:
    """The base that a winding's rating implies for its bus."""
    return side.kv * math.sqrt(3) / span(side.legs[0])
