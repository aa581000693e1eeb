"""Sources, loads, and whatever generates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ecsim.formats.opendss.conductors import opened
from ecsim.formats.opendss.sheet import Element, Sheet, cards_of, connection, leg_kv, legs_of, rated
from ecsim.formats.opendss.shunts import has_wires
from ecsim.formats.phase_text import number, ohms
from ecsim.models.arrays import Complexes
from ecsim.models.phases.wires import EARTH, PHASES, ROOT_3

GENERATING = ("generator", "pvsystem", "storage", "isource", "indmach012")
_SHARES = {2: "1 0 0", 3: "0 0 1 1 0 0", 5: "0 1 0", 7: "0 0 1 1 0 0"}  # by load model
_FIXED_Q = (6, 7)  # load models whose Q no multiplier changes
_CUT_OFF_BAND = 0.03  # per unit above a ZIP load's cut-off voltage, within which it fades
_EVEN = 1e-6
_OPEN = 1e6  # ohms; scripts write x0=1e99 for a source that is not grounded
_NEAR_NOMINAL = 0.2


def source_kv(source: Element) -> float:
    """To ground. With more than one phase, `basekv` is between neighbours."""
    return source["basekv"] / (2 * math.sin(math.pi / source["phases"]) if source["phases"] > 1 else 1)


def add_sources(sheet: Sheet) -> None:
    for source in (opened(sheet, element) for element in sheet.elements("vsource")):
        (end, back), size, sequence = source.terminals, source["phases"], source["sequence"].lower()
        if set(back.wires) != {EARTH} or len(set(end.wires) & set(PHASES)) < size:
            raise sheet.refuse(source, "is not between phases and ground")
        if source["on"] and abs(source["frequency"] - sheet.hz) > _EVEN:
            hint = "put `Set DefaultBaseFrequency` before `New Circuit`"
            why = f"has {source['frequency']:g} Hz, so OpenDSS gives it no voltage in a circuit of {sheet.hz:g} Hz"
            raise sheet.refuse(source, why, hint)
        sheet.wired[end.bus].update(end.wires)
        vm = f"vm={number(source['pu'] * source_kv(source) * ROOT_3 / sheet.kv[end.bus])}"
        if size == len(PHASES) and sequence != "zero":
            wires = end.wires if sequence == "positive" else end.wires[0] + end.wires[:0:-1]
            z1, z2, z0 = (complex(*np.clip(source[key], -_OPEN, _OPEN)) for key in ("z1", "z2", "z0"))
            if source["model"] == "Ideal":
                z1 = z2 = z0 = 1 / source.admittance[0, 0]
            keys = [f"ph={wires}"] * (wires != PHASES) + [ohms(z1), ohms(z0, "0")]
            sheet.add("V", source, end.bus, vm, f"va={number(source['angle'])}", *keys)
            if abs(z1 - z2) > _EVEN * abs(z1):
                sheet.note(source, "z2 is taken to be z1")
            continue
        impedance = np.linalg.inv(source.admittance[:size, :size])
        for k, wire in enumerate(end.wires):
            angle = source["angle"] - (360 * k / size if sequence != "zero" else 0)
            sheet.add("V", source, end.bus, vm, f"va={number(angle)}", f"ph={wire}", ohms(impedance[k, k]))
        if size > 1 and abs(impedance[0, 1]) > _EVEN * abs(impedance[0, 0]):
            sheet.note(source, "the coupling of its phases is left out")


def _power(kva: complex) -> str:
    return f"p={number(kva.real)}kW q={number(kva.imag)}kVAr"


def _across(sheet: Sheet, bus: str, legs: list[str]) -> Complexes:
    """In kV, as OpenDSS solved it."""
    return np.array([sheet.volts.get((bus, leg[0]), 0j) - sheet.volts.get((bus, leg[1]), 0j) for leg in legs])


def add_loads(sheet: Sheet) -> None:
    for written in sheet.elements("load"):
        load = opened(sheet, written)
        bus, model, phases = load.terminals[0].bus, load["model"], load["phases"]
        legs, kv = (
            legs_of(load.terminals[0].wires, phases, load["isdelta"]),
            leg_kv(load["kv"], phases, load["isdelta"]),
        )
        if "currents" in load.data and not _follows_its_law(load, np.abs(_across(sheet, bus, legs)) / kv):
            sheet.note(load, "beyond the voltage limits of its model, so it is held at the power that OpenDSS found")
            add_solved(sheet, "D", written, legs)
            continue
        factors, law = load_factors(sheet, load), []
        p, q = load["kw"] * factors[0], load["kvar"] * factors[1]
        if model == 8:
            parts = [np.array(part) for part in (load["zipv"][:3], load["zipv"][3:6])]
            shares = np.concatenate([part / part.sum() if part.sum() else [0, 0, 1] for part in parts])
            law.append(f'zip="{" ".join(map(number, shares))}"')
        elif model == 4:
            law.append(f"pexp={number(load['cvrwatts'])} qexp={number(load['cvrvars'])}")
        elif model in _SHARES:
            law.append(f'zip="{_SHARES[model]}"')
        if model != 2:
            low, high = max(load["vminpu"], 0), max(load["vminpu"], load["vmaxpu"])
            law.append(f"vmin={number(low)} vmax={number(high)} vlow={number(min(low, load['vlowpu']))}")
        for card in cards_of(legs):
            if has_wires(sheet, load, bus, card):
                power = _power(complex(p, q) * len(card) / len(legs))
                share = kv / sheet.nominal(bus, card[0])  # far from 1, it would be taken for a slip of the unit
                volts = rated(card, kv) if abs(share - 1) < _NEAR_NOMINAL else f"{number(share)}pu"
                sheet.add("D", load, bus, connection(card), power, f"v={volts}", *law)


def load_factors(sheet: Sheet, load: Element) -> tuple[float, float]:
    """What it draws at its rated voltage, over its `kw` and its `kvar`."""
    factor = sheet.found["loadmult"] if load["status"] == 0 else 1.0
    if load["model"] == 8:
        return factor * sum(load["zipv"][:3]), factor * sum(load["zipv"][3:6])
    return factor, 1.0 if load["model"] in _FIXED_Q else factor


def _follows_its_law(load: Element, vm: Complexes) -> bool:
    """The rarer models have rules of their own beyond their limits, and a ZIP load can drop out."""
    if load["model"] == 8:
        cut_off = load["zipv"][6]
        whole = abs(sum(load["zipv"][:3]) - 1) + abs(sum(load["zipv"][3:6]) - 1) < _EVEN
        if whole:
            return cut_off <= 0 or vm.min() > cut_off + _CUT_OFF_BAND
    return load["vminpu"] <= vm.min() and vm.max() <= load["vmaxpu"]


def add_generation(sheet: Sheet) -> None:
    """At the power that dispatch, weather and the inverters' controls settled on."""
    for unit in (element for kind in GENERATING for element in sheet.elements(kind) if element["on"]):
        first, last = unit.terminals[0], unit.terminals[-1]
        if unit.kind == "isource":
            if set(last.wires) != {EARTH}:
                raise sheet.refuse(unit, "is not between phases and ground")
            unit = replace(unit, data=unit.data | {"isdelta": False, "model": ""})
        if unit.kind in ("isource", "indmach012") or unit["model"] not in ("", "1", "4", "7"):
            sheet.note(unit, "held at the power that OpenDSS found, whatever the voltage")
        add_solved(sheet, "G", unit, legs_of(first.wires + EARTH, unit["phases"], unit["isdelta"]))


def add_solved(sheet: Sheet, letter: str, unit: Element, legs: list[str]) -> None:
    """One card if its legs share the power evenly, and otherwise one for each."""
    bus, wires = unit.terminals[0].bus, unit.terminals[0].wires
    legs = [leg for leg in legs if leg[0] != leg[1]]
    volts, currents = _across(sheet, bus, legs), np.array(unit["currents"], float).view(complex)[: len(wires)]
    named = sorted(set(wires) - {EARTH})
    drawn = np.array([[wire == each for each in wires] for wire in named]) @ currents
    incidence = np.array([[(wire == leg[0]) - (wire == leg[1]) for leg in legs] for wire in named], np.float64)
    powers = volts * (np.linalg.pinv(incidence) @ drawn).conj()
    even = np.divide(powers.mean(), volts, out=np.zeros_like(volts), where=volts != 0).conj()
    evenly = np.abs(incidence @ even - drawn).max(initial=0) <= _EVEN * np.abs(drawn).max(initial=0) + 1e-9
    for card in cards_of(legs) if evenly else [[leg] for leg in legs]:
        if has_wires(sheet, unit, bus, card):
            power = (powers.mean() * len(card) if evenly else powers[legs.index(card[0])]) * (
                -1 if letter == "G" else 1
            )
            power = np.round(power, 7 - math.ceil(math.log10(abs(power) + 1e-3)))  # the rest is the solver's tolerance
            sheet.add(letter, unit, bus, connection(card), _power(power), suffix="" if evenly else card[0].strip(EARTH))
