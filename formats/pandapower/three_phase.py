"""From a net to the three-phase circuit that pandapower's `runpp_3ph` would solve."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.fields import Omissions, in_use
from ecsim.formats.pandapower.labels import bus_name
from ecsim.formats.pandapower.schema import applied_options, in_service
from ecsim.formats.phase_text import CardText, number, ohms
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.origins import PANDAPOWER, Origin
from ecsim.netlist.writer import one_line

_DEVICES = {"load": "D", "asymmetric_load": "D", "sgen": "G", "asymmetric_sgen": "G"}
_CONVERTED = {"bus", "line", "trafo", "switch", "ext_grid", "shunt", *_DEVICES}
_ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial", "vector_group"),
}
# Columns that only the balanced conversion applies, with the values at which they change nothing.
_BALANCED_ONLY: dict[str, dict[str, tuple[object, ...]]] = {
    "trafo": {
        "tap_step_degree": (0,),
        "tap_dependency_table": (0,),
        "tap_changer_type": ("Ratio", "Symmetrical"),
        "tap2_pos": (),
    },
    "shunt": {"step_dependency_table": (0,)},
}
_GROUPS = ("dyn", "ynyn")
_VOLTAGE_FACTOR = 1.1  # IEC 60909's, on an external grid's impedance
_STIFF = 1e-3  # the loads' share of a short-circuit power, below which the source's negative sequence does not show
_LEGS = {"wye": ("ph=a", "ph=b", "ph=c"), "delta": ("across=ab", "across=bc", "across=ca")}


def is_uneven(net: Any) -> bool:
    tables = (net[key][in_service(net[key])] for key in ("asymmetric_load", "asymmetric_sgen"))
    return any(np.ptp(_phase_powers(table), axis=1).any() for table in tables if len(table))


def obstacle(net: Any) -> str:
    """Why the net has no three-phase circuit, or nothing."""
    for key, table in net.items():
        is_equipment = isinstance(table, pd.DataFrame) and table.columns.str.endswith("bus").any()
        if is_equipment and key not in _CONVERTED and not key.startswith(("res_", "_")) and in_service(table).any():
            return f"its table {key} is not converted in three phases"
    for key, columns in _ZERO_SEQUENCE.items():
        lacking = net[key].reindex(columns=list(columns)).isna()
        if lacking.any(axis=None):
            column = lacking.any().idxmax()
            return f"{key} {lacking[column].idxmax()} has no {column}"
    for index, row in net.trafo.iterrows():
        if str(row.vector_group).lower() not in _GROUPS:
            return f"trafo {index} is {row.vector_group}, and only Dyn and YNyn are converted in three phases"
    for key, neutral in _BALANCED_ONLY.items():
        for column in net[key].columns.intersection(list(neutral)):
            used = in_use(net[key][column].to_numpy(), neutral[column]) & in_service(net[key])
            if used.any():
                return f"{key} {net[key].index[used][0]} has a {column} that is not converted in three phases"
    return ""


def convert(net: Any, omissions: Omissions, title: str, at: Position) -> Circuit:
    if why := obstacle(net):
        raise InputError.of(f"this net cannot be converted in three phases, since {why}", at)
    cards = CardText(at)
    _buses(cards, net)
    _lines(cards, net)
    _transformers(cards, net, omissions)
    _switches(cards, net, omissions)
    _sources(cards, net, omissions)
    _devices(cards, net, omissions)
    _shunts(cards, net)
    omissions.note("measurement", net.measurement.index, "left out: in three phases, give it in a table of readings")
    omissions.note("stored option", applied_options(net), "left out in three phases")
    of_voltage = in_use(net.load.filter(like="const_").to_numpy().tolist()) & in_service(net.load)
    omissions.note("load", net.load.index[of_voltage], "draws a constant power, as in runpp_3ph")
    return cards.circuit(title, float(net.f_hz), omissions)


def _given(row: pd.Series, key: str, default: float = 0.0) -> float:
    return default if pd.isna(value := row.get(key)) else float(value)


def _name(row: pd.Series) -> str:
    return "" if pd.isna(row.get("name")) else one_line(str(row["name"]))


def _write(cards: CardText, card: str, key: str, index: Any, row: pd.Series, side: str = "") -> None:
    origin = Origin(PANDAPOWER, key, index, name=_name(row))
    cards.write(card + " off" * (not row.get("in_service", True)) + f" ; {origin.label}", origin._replace(side=side))


def _buses(cards: CardText, net: Any) -> None:
    for index, row in net.bus.iterrows():
        limits = {key: _given(row, column) for key, column in (("vmin", "min_vm_pu"), ("vmax", "max_vm_pu"))}
        stated = "".join(f" {key}={number(value)}" for key, value in limits.items() if 0 < value < 2)
        cards.define(
            f".bus {bus_name(index)} kv={number(row.vn_kv)}{stated}{' off' * (not row.in_service)} ; {_name(row)}"
        )


def _ends(cards: CardText, net: Any, kind: str, index: object, name: str, buses: tuple[int, int]) -> str:
    """A branch's two nodes. An end whose switch is open moves to a bus of its own."""
    switch = net.switch
    opened = set(switch.bus[(switch.et == kind) & (switch.element == index) & ~switch.closed.astype(bool)])
    if opened - set(buses):
        raise InputError.of(
            f"an open switch of {name} is at bus {min(opened - set(buses))}, which is neither of its ends"
        )
    nodes = [f"{name}_open{end}" if bus in opened else bus_name(bus) for end, bus in enumerate(buses, 1)]
    for node, bus in zip(nodes, buses):
        if bus in opened:
            cards.define(f".bus {node} kv={number(net.bus.vn_kv[bus])}")
            first = switch.index[(switch.et == kind) & (switch.element == index) & (switch.bus == bus)][0]
            cards.write(f"S{node} {bus_name(bus)} {node} off", Origin(PANDAPOWER, "switch", first))
    return " ".join(nodes)


def _lines(cards: CardText, net: Any) -> None:
    for index, row in net.line.iterrows():
        nodes = _ends(cards, net, "l", index, f"L{index}", (row.from_bus, row.to_bus))
        keys = {key: f"{number(row[f'{key}_ohm_per_km'] / row.parallel)}ohm/km" for key in ("r", "x", "r0", "x0")}
        keys |= {key: f"{number(row[f'{key}_nf_per_km'] * row.parallel)}nF/km" for key in ("c", "c0")}
        keys |= {"g": f"{number(leak * row.parallel)}uS/km"} if (leak := _given(row, "g_us_per_km")) else {}
        keys["len"] = f"{number(row.length_km)}km"
        if 0 < (rating := _given(row, "max_i_ka") * _given(row, "df", 1.0) * row.parallel) < np.inf:
            keys["imax"] = f"{number(rating)}kA"
        _write(cards, f"L{index} {nodes} " + " ".join(map("=".join, keys.items())), "line", index, row)


def _transformers(cards: CardText, net: Any, omissions: Omissions) -> None:
    for index, row in net.trafo.iterrows():
        nodes = _ends(cards, net, "t", index, f"T{index}", (row.hv_bus, row.lv_bus))
        is_delta, mva = row.vector_group.lower() == "dyn", row.sn_mva * row.parallel
        clock = round((_given(row, "shift_degree") / 30 - is_delta) / 2) * 2 + is_delta
        if not np.isclose(30 * clock, _given(row, "shift_degree")):
            omissions.note("trafo", [index], f"shifts by {30 * clock}°, as its vector group has to")
        card = f"T{index} {nodes} s={number(mva)}MVA v1={number(row.vn_hv_kv)}kV v2={number(row.vn_lv_kv)}kV"
        card += f" uk={number(row.vk_percent)}% ur={number(row.vkr_percent)}% p0={number(row.pfe_kw * row.parallel)}kW"
        card += f" i0={number(row.i0_percent)}% group={'Dyn' if is_delta else 'YNyn'}{clock % 12}"
        lv_kv, position = row.vn_lv_kv, _given(row, "tap_pos", np.nan) - _given(row, "tap_neutral", np.nan)
        has_changer = pd.notna(row.get("tap_changer_type")) and row.get("tap_side") in ("hv", "lv")
        if has_changer and np.isfinite(position) and (step := _given(row, "tap_step_percent")):
            card += f" step={number(step)}% pos={number(position)}" + " tap2" * (row.tap_side == "lv")
            lv_kv *= 1 + step * position / 100 * (row.tap_side == "lv")
        if is_delta and (_given(row, "rn_ohm") or _given(row, "xn_ohm")):
            omissions.note("trafo", [index], "is grounded through rn_ohm and xn_ohm, which runpp_3ph leaves out")
        if not is_delta:
            omissions.note("trafo", [index], "has its positive-sequence impedance in the zero sequence too")
        elif abs(neutral := _neutral(row) * lv_kv**2 / mva) > 0 and row.in_service:
            card += " ph2=abcn"
            cards.write(f"LT{index}_ground {nodes.split()[1]} 0 ph=n {ohms(neutral)}")
        _write(cards, card, "trafo", index, row)


def _neutral(row: pd.Series) -> complex:
    """The grounding impedance, per unit, that gives a Dyn transformer the zero sequence of pandapower's T model."""

    def impedance(size: float, resistance: float) -> complex:
        return complex(resistance, np.sqrt(size**2 - resistance**2)) / 100

    leakage = impedance(row.vk0_percent or row.vk_percent, row.vkr0_percent or row.vkr_percent)
    magnetising = abs(leakage) * row.mag0_percent / 100 * complex(row.mag0_rx, 1) / np.hypot(row.mag0_rx, 1)
    high = row.si0_hv_partial * leakage
    zero = leakage - high + high * magnetising / (high + magnetising)
    grounding = complex(_given(row, "rn_ohm"), _given(row, "xn_ohm")) * row.sn_mva / row.vn_lv_kv**2
    return (zero - impedance(row.vk_percent, row.vkr_percent)) / 3 + grounding


def _switches(cards: CardText, net: Any, omissions: Omissions) -> None:
    for index, row in net.switch[net.switch.et == "b"].iterrows():
        nodes, resistance = f"{bus_name(row.bus)} {bus_name(row.element)}", _given(row, "z_ohm")
        card = (
            f"LS{index} {nodes} {ohms(resistance * (2 + 1j) / np.sqrt(5))}" if resistance > 0 else f"S{index} {nodes}"
        )
        if resistance > 0 and row.closed:
            omissions.note("switch", [index], "has z_ohm in each phase, which runpp_3ph takes otherwise")
        _write(cards, card + " off" * (not row.closed), "switch", index, row)


def _sources(cards: CardText, net: Any, omissions: Omissions) -> None:
    load = sum(np.abs(_phase_powers(net[key])).sum() for key in ("asymmetric_load", "asymmetric_sgen"))
    for index, row in net.ext_grid.iterrows():
        card, power = (
            f"V{index} {bus_name(row.bus)} vm={number(row.vm_pu)} va={number(row.va_degree)}",
            _given(row, "s_sc_max_mva", np.inf),
        )
        x = _VOLTAGE_FACTOR * net.bus.vn_kv[row.bus] ** 2 / power / np.hypot(_given(row, "rx_max"), 1)
        if x0 := _given(row, "x0x_max", 1.0) * x:
            card += " " + ohms(x0 * complex(_given(row, "r0x0_max"), 1), "0")
        if load > _STIFF * power:
            omissions.note("ext_grid", [index], "has no impedance in the negative sequence, unlike in runpp_3ph")
        _write(cards, card, "ext_grid", index, row)


def _phase_powers(table: pd.DataFrame) -> np.ndarray:
    """In MVA, by element and phase."""
    p, q = (table[[f"{key}_{k}_{unit}" for k in "abc"]].to_numpy(float) for key, unit in (("p", "mw"), ("q", "mvar")))
    return np.nan_to_num((p + 1j * q) * table.scaling.to_numpy(float)[:, None])


def _devices(cards: CardText, net: Any, omissions: Omissions) -> None:
    """An asymmetric one has a card for each phase on which it has any power."""

    def powers(value: complex) -> str:
        return f"p={number(1e3 * value.real)}kW q={number(1e3 * value.imag)}kVAr"

    for key, letter in _DEVICES.items():
        table, is_even = net[key], not key.startswith("asymmetric")
        unconnected = ~table["type"].isin(_LEGS) & in_service(table)
        omissions.note(key, table.index[unconnected], "connected in star, though runpp_3ph would leave it out")
        for k, (index, row) in enumerate(table.iterrows()):
            delta, bus, ending = row["type"] == "delta", bus_name(row.bus), ""
            if unconnected[k] and isinstance(row["type"], str) and row["type"]:
                ending = " class=" + re.sub(r"\W+", "_", row["type"])
            if is_even:
                legs = "across=abc" if delta else "ph=abc"
                power = powers(complex(row.p_mw, row.q_mvar) * row.scaling)
                _write(cards, f"{letter}{index} {bus} {legs} {power}{ending}", key, index, row)
                continue
            each = _phase_powers(table.iloc[[k]])[0]
            for phase, leg, value in zip("abc", _LEGS["delta" if delta else "wye"], each):
                if value or not each.any():
                    _write(cards, f"{letter}{index}{phase} {bus} {leg} {powers(value)}{ending}", key, index, row, phase)


def _shunts(cards: CardText, net: Any) -> None:
    for index, row in net.shunt.iterrows():
        factor = row.step * (net.bus.vn_kv[row.bus] / _given(row, "vn_kv", net.bus.vn_kv[row.bus])) ** 2
        keys = f"g={number(row.p_mw * factor)}MW b={number(-row.q_mvar * factor)}MVAr"
        _write(cards, f"Y{index} {bus_name(row.bus)} {keys}", "shunt", index, row)
