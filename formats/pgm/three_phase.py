"""A power-grid-model input file as the circuit of its asymmetric calculation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.formats.assembly import with_analysis
from ecsim.formats.fields import Omissions
from ecsim.formats.pgm import sensors, wiring
from ecsim.formats.pgm.branches import Terminals
from ecsim.formats.pgm.dataset import DEFAULT_RX, DEFAULT_SK, LOADS, Component, Dataset
from ecsim.formats.pgm.wiring import Cards
from ecsim.formats.phase_text import number, ohms
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.phases.wires import PHASES, ROOT_3
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import printable

_LAWS = ("", ' zip="1 0 0"', ' zip="0 1 0"')  # by a load's type


class _Phase:
    """Writes the meters of one phase, from the per-unit values of the balanced meters that stand for them."""

    base_mva = 1.0

    def __init__(self, cards: Cards, phase: str, omissions: Omissions) -> None:
        self._cards, self._phase, self.omissions, self.kv = cards, phase, omissions, np.array(cards.volts) / 1e3

    def add(
        self, letter: str, names: list[str], nodes: Ints, values: Mapping[str, Floats], live: Mask, **rest: Any
    ) -> None:
        volts, watts = 1e3 * self.kv[nodes] / ROOT_3, np.full(len(nodes), 1e6 * self.base_mva / len(PHASES))
        bases = {"vm": (volts, "V"), "p": (watts, "W"), "q": (watts, "VAr"), "im": (watts / volts, "A")}
        for row, (name, bus, branch) in enumerate(zip(names, nodes.tolist(), rest["branch"].tolist())):
            keys = [f"branch={self._cards.branches[branch]}"] if branch >= 0 else []
            for key, spread in rest["spreads"].items():
                base, unit = (bases[key][0][row], bases[key][1]) if key in bases else (1.0, "")
                if np.isfinite(values[key][row] + spread.sd[row]):  # an infinite deviation says nothing
                    keys.append(f"{key}={number(values[key][row] * base)}{unit}+-{number(spread.sd[row] * base)}{unit}")
            if len(keys) > (branch >= 0):
                self._cards.add(f"{name}_{self._phase}", bus, " ".join([f"ph={self._phase}", *keys]))


def circuit(dataset: Dataset, title: str, omissions: Omissions) -> Circuit:
    nodes = dataset["node"]
    cards, metered = Cards(nodes), sensors.any_reading(dataset)
    alive = [_add_sources(cards, dataset, metered)]
    ends = wiring.add_branches(cards, dataset)
    ends[sensors.SHUNT] = [_add_shunts(cards, dataset)]
    for name, sign in LOADS.items():
        _add_loads(cards, dataset[name], nodes, sign, metered)
    sensors.note_blank(dataset, omissions)
    for k, phase in enumerate(PHASES):
        alive.append(sensors.add_sensors(_Phase(cards, phase, omissions), sensors.on_phase(dataset, k), ends))

    island = components(len(cards.buses), np.array(cards.joined, int).reshape(-1, 2))
    dead = ~np.isin(island, island[np.concatenate(alive)])
    omissions.note("node", nodes.ids[dead[: len(nodes)]], "no source feeds it, so it is off")
    for name, volts, off in zip(cards.buses, cards.volts, dead.tolist()):
        cards.define(f".bus {name} kv={number(volts / 1e3)}" + " off" * off)
    found = cards.circuit(printable(title), nodes.hz, omissions)
    labels = {k: name for k, name in enumerate(nodes.cells.get("name", ())) if name and isinstance(name, str)}
    found = replace(found, buses=replace(found.buses, comments=labels))
    return with_analysis(found, Options())


def _add_sources(cards: Cards, dataset: Dataset, metered: bool) -> Ints:
    """Returns the buses that are fed."""
    part = dataset["source"]
    buses, live = part.rows_in(dataset["node"].ids, "node", "node"), part.status()
    strength, rx = part.get("sk", DEFAULT_SK), part.get("rx_ratio", DEFAULT_RX)
    part.refuse(strength <= 0, "sk is not above 0")
    positive = np.array(cards.volts)[buses] ** 2 / strength * (rx + 1j) / np.hypot(1, rx)
    zero, va = positive * part.get("z01_ratio", 1.0), np.degrees(part.get("u_ref_angle", 0.0))
    vm = part.get("u_ref", 1.0) if metered else np.nan_to_num(part.need("u_ref", live), nan=1.0)
    for k, name in enumerate(cards.each(part, "V")):
        cards.add(
            name, buses[k], f"vm={number(vm[k])} va={number(va[k])} {ohms(positive[k])} {ohms(zero[k], '0')}", live[k]
        )
    return buses[live]


def _add_shunts(cards: Cards, dataset: Dataset) -> Terminals:
    """A shunt with a sensor stands on a bus of its own, behind a switch that carries the meter."""
    part = dataset["shunt"]
    buses, live = part.rows_in(dataset["node"].ids, "node", "node"), part.status()
    positive, zero = (part.need(f"g{k}") + 1j * part.need(f"b{k}") for k in "10")
    read, ends = np.isin(part.ids, sensors.measured_objects(dataset, sensors.SHUNT)), []
    for k, (name, bus) in enumerate(zip(cards.each(part, "Y"), buses.tolist())):
        if read[k]:
            bus, switch = cards.behind_switch(f"shunt{part.ids[k]}", bus)
            ends.append((buses[k], switch))
        cards.add_shunt(name, bus, positive[k], zero[k], live[k])
    return wiring.terminals(part.ids[read], ends)


def _add_loads(cards: Cards, part: Component, nodes: Component, sign: int, metered: bool) -> None:
    """An asymmetric one is a card for each phase. A generator that follows the voltage is a negative demand."""
    buses, live = part.rows_in(nodes.ids, "node", "node").tolist(), part.status()
    legs = {f"_{phase}": f"ph={phase} " for phase in PHASES} if part.name.startswith("asym_") else {"": ""}
    p, q = (part.get(f"{key}_specified").reshape(len(part), len(legs)) for key in "pq")
    stated = ~np.isnan(p + q).any(axis=1)
    if not metered:
        part.refuse(live & ~stated & ~np.isnan([p, q]).all(axis=(0, 2)), "p_specified or q_specified is missing")
    for row, (stem, kind) in enumerate(zip(cards.each(part, ""), part.choice("type", len(_LAWS), stated).tolist())):
        letter, factor = ("G", 1e-3) if sign < 0 and kind == 0 else ("D", sign * 1e-3)
        for k, (ending, leg) in enumerate(legs.items()):
            power = f"p={number(factor * p[row, k])}kW q={number(factor * q[row, k])}kVAr" if stated[row] else ""
            cards.add(f"{letter}{stem}{ending}", buses[row], leg + power + _LAWS[kind], live[row])
