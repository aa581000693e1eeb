"""Writes the states, taps and impedances of a circuit's branches and shunts into a net."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ecsim.formats.changes import CardChanges, Changes
from ecsim.formats.pandapower.labels import SIDES, bus_indices
from ecsim.models.three_winding import pairs_of, star_of
from ecsim.netlist.circuit import Circuit

_OF_LINES = {"r": "r_ohm_per_km", "x": "x_ohm_per_km", "b": "c_nf_per_km"}
_WINDINGS = list(SIDES["trafo3w"])


def put(table: pd.DataFrame, index: Any, column: str, values: Any) -> None:
    """Into a column of numbers, even if it held whole ones or was missing."""
    table[column] = table[column].astype(float) if column in table else np.nan
    table.loc[index, column] = values


def write(net: Any, changes: Changes) -> None:
    for cards in (changes[letter] for letter in "LTS"):
        _write_states(net, cards)
    _write_lines(net, changes["L"], changes.circuit)
    _write_transformers(net, changes["T"])
    if changes.circuit.phases == 1:
        _write_shunts(net, changes["Y"], changes.circuit)


def _write_states(net: Any, cards: CardChanges) -> None:
    """One winding of three is taken out by a switch."""
    for row in cards.take("off", among=cards.of("line", "trafo", "trafo3w", "impedance", "switch")).tolist():
        key, index, side = cards.origin[["table", "identifier", "side"]][row].tolist()
        if key == "switch" or side:
            legs = cards.of(key) & (cards.origin["identifier"] == index)
            if key == "switch":
                net.switch.loc[index, "closed"] = cards.on[row]
            elif not cards.on[row]:
                pandapower.create_switch(net, net.trafo3w.at[index, f"{side}_bus"], index, "t3", closed=False)
            if side:
                net.trafo3w.loc[index, "in_service"] = cards.on[legs].any()
        else:
            net[key].loc[index, "in_service"] = cards.on[row]


def _write_lines(net: Any, cards: CardChanges, circuit: Circuit) -> None:
    old, new, index = cards.old.values, cards.new.values, cards.origin["identifier"]
    for key, column in _OF_LINES.items():
        if len(rows := cards.take(key, among=cards.of("line"))):
            line, ohms = net.line.loc[index[rows]], circuit.buses.kv[cards.old.nodes[rows, 0]] ** 2 / circuit.base_mva
            per_km = 1e9 / (2 * np.pi * net.f_hz * ohms * line.parallel) if key == "b" else ohms * line.parallel
            with np.errstate(all="ignore"):
                scaled = line[column] * new[key][rows] / old[key][rows]
            put(
                net.line, line.index, column, np.where(old[key][rows], scaled, new[key][rows] * per_km / line.length_km)
            )
    for key in "rxb":
        if len(rows := cards.take(key, among=cards.of("impedance"))):
            table = net.impedance.loc[index[rows]]
            base = table.sn_mva / net.sn_mva
            change = (new[key] - old[key])[rows] * (0.5 / base if key == "b" else base)
            for column in ("bf_pu", "bt_pu") if key == "b" else (f"{key}ft_pu", f"{key}tf_pu"):
                put(net.impedance, table.index, column, table[column] + change)
    for key in "rx":
        rows = cards.take(key, among=cards.of("xward"))
        ohms = circuit.buses.kv[cards.old.nodes[rows, 0]] ** 2 / circuit.base_mva
        put(net.xward, index[rows], f"{key}_ohm", new[key][rows] * ohms)
    cards.take("r", "x", among=cards.of("tcsc"))  # its control sets these, and the power flow shows if that matters
    # A switch has one figure for both.
    if len(rows := cards.take("r", "x", among=cards.of("switch"))):
        factors = np.hypot(new["r"], new["x"])[rows] / np.hypot(old["r"], old["x"])[rows]
        put(net.switch, index[rows], "z_ohm", net.switch.z_ohm.loc[index[rows]] * factors)


def _write_transformers(net: Any, cards: CardChanges) -> None:
    old, new = cards.old.values, cards.new.values
    with np.errstate(all="ignore"):
        factors = np.nan_to_num((new["r"] + 1j * new["x"]) / (old["r"] + 1j * old["x"]), nan=1.0)
    for row in cards.take("shift", among=cards.origin["side"] != "hv").tolist():
        key, index, side = cards.origin[["table", "identifier", "side"]][row].tolist()
        column = f"shift_{side}_degree" if side else "shift_degree"
        put(net[key], index, column, net[key].at[index, column] + new["shift"][row] - old["shift"][row])
    for row in cards.take("tap", "r", "x").tolist():
        key, index, side = cards.origin[["table", "identifier", "side"]][row].tolist()
        ratio = new["tap"][row] / old["tap"][row]
        referred = _move_tap(net[key], index, side, ratio) if abs(ratio - 1) > 1e-12 else 1.0
        _scale_impedance(net[key], index, side, factors[row] * referred)
        for column in ("pfe_kw", "i0_percent") if key == "trafo" else ():
            put(net.trafo, index, column, net.trafo.at[index, column] / referred)


def _move_tap(table: pd.DataFrame, index: int, side: str, ratio: float) -> float:
    """Raises a card's ratio by this factor: with a plain tap changer if there is one, at a position that need not be
    whole, and otherwise by a rated voltage. Gives the factor by which that lowers the card's impedance."""
    row = table.loc[index]
    step, changer = row.get("tap_step_percent", np.nan) / 100, row.get("tap_side")
    steps = row.get("tap_pos", np.nan) - row.get("tap_neutral", np.nan)
    others = (row.get(column) for column in ("tap_step_degree", "tap_dependency_table", "tap_at_star_point"))
    plain = str(row.get("tap_changer_type")) == "Ratio" and not any(pd.notna(each) and each for each in others)
    plain = plain and bool(np.isfinite(steps * step) and step) and side in ("", changer)
    winding = changer if plain else side or "hv"
    turns = ratio if winding == "hv" else 1 / ratio
    if plain:
        put(table, index, "tap_pos", row.tap_neutral + ((1 + step * steps) * turns - 1) / step)
    else:
        put(table, index, f"vn_{winding}_kv", row[f"vn_{winding}_kv"] * turns)
    return 1.0 if winding == "hv" else ratio**2


def _scale_impedance(table: pd.DataFrame, index: int, side: str, factor: complex) -> None:
    if abs(factor - 1) < 1e-12:
        return
    row, names = table.loc[index], [f"_{winding}" for winding in _WINDINGS] if side else [""]
    size, r = (np.array([row[f"{key}{name}_percent"] for name in names], float) for key in ("vk", "vkr"))
    pairs = r + 1j * np.sign(size) * np.sqrt(size**2 - r**2)
    if side:  # each pair's figures are on the lesser rating of its two windings
        ratings = np.array([row[f"sn{name}_mva"] for name in names], float)
        lesser = np.minimum(ratings, np.roll(ratings, -1))
        star = star_of(pairs / lesser)
        star[_WINDINGS.index(side)] *= factor
        pairs = pairs_of(star) * lesser
    else:
        pairs *= factor
    for name, z in zip(names, pairs.tolist()):
        put(table, index, f"vk{name}_percent", np.copysign(abs(z), z.imag))
        put(table, index, f"vkr{name}_percent", z.real)


def _write_shunts(net: Any, cards: CardChanges, circuit: Circuit) -> None:
    """One card stands for all the shunts of a bus, so its change is a further one."""
    rows, added = cards.take("g", "b", "off", among=cards.origin["identifier"] != -1), cards.take_added()
    buses = np.append(cards.old.nodes[rows, 0], added.nodes[:, 0])
    g, b = (np.append(cards.change(key)[rows], added.values[key]) * circuit.base_mva for key in "gb")
    for bus, p, q in zip(bus_indices(net, circuit)[buses].tolist(), g.tolist(), (-b).tolist()):
        pandapower.create_shunt(net, bus, q, p, name="estimate")
