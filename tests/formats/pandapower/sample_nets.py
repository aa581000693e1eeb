"""Nets for the tests of the pandapower importer. Expected values come from pandapower's own `runpp`."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

import ecsim

CABLE = {"r_ohm_per_km": 0.161, "x_ohm_per_km": 0.117, "c_nf_per_km": 273.0, "max_i_ka": 0.362}
STORED_OPTIONS = {
    "calculate_voltage_angles": False,
    "trafo_model": "pi",
    "trafo3w_losses": "star",
    "trafo_loading": "power",
    "switch_rx_ratio": 0.5,
    "enforce_p_lims": True,
    "enforce_q_lims": True,
    "delta_q": 0.05,
    "voltage_depend_loads": False,
    "consider_line_temperature": True,
    "neglect_open_switch_branches": True,
    "distributed_slack": True,
    "tdpf": True,
    "check_connectivity": True,
    "algorithm": "nr",
    "init": "dc",
    "max_iteration": 40,
    "ac": False,
}
WEATHER = {"tdpf": True, "wind_speed_m_per_s": 0.6, "wind_angle_degree": 45.0, "conductor_outer_diameter_m": 0.02}
WEATHER |= {"air_temperature_degree_celsius": 35.0, "reference_temperature_degree_celsius": 20.0, "emissivity": 0.5}
WEATHER |= {"solar_radiation_w_per_sq_m": 900.0, "solar_absorptivity": 0.5}


@cache
def _empty():
    return pp.create_empty_network()


@cache
def _feeder():
    net = copy.deepcopy(_empty())
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 4, **CABLE)
    pp.create_loads(net, [2, 3], [3.0, 2.0], [1.0, 0.7])
    return net


def feeder():
    """110 kV at bus 0, a transformer to bus 1, and cables to the loads at buses 2 and 3."""
    return copy.deepcopy(_feeder())


def solved(net):
    pp.runpp(net, tolerance_mva=1e-9, numba=False, max_iteration=50)
    return net


def reread(circuit):
    return ecsim.parse(ecsim.write(circuit))


def distance(result, table):
    """The largest difference from a table of bus results. A bus must be dead in both or in neither."""
    ours = result.voltage[[result.bus_names.index(f"b{index}") for index in table.index]]
    theirs = (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()
    return np.abs(np.nan_to_num(ours) - np.nan_to_num(theirs)).max()


def said(circuit):
    return [warning.message for warning in circuit.warnings]


def meter(net, injections=True):
    """Exact readings of a solved net."""
    rows = [("v", "bus", index, bus.vm_pu, 0.004, None) for index, bus in net.res_bus.iterrows()]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        if injections:
            rows += [(kind, "bus", index, value, 0.01, None) for index, value in net.res_bus[f"{kind}_{unit}"].items()]
        for table, side in (("line", "from"), ("line", "to"), ("trafo", "hv"), ("trafo", "lv")):
            flows = net[f"res_{table}"][f"{kind}_{side}_{unit}"]
            rows += [(kind, table, index, value, 0.01, side) for index, value in flows.items()]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
    net.measurement = pd.DataFrame(rows, columns=columns).assign(name=None)
    return net


def random_net(seed):
    """Three voltage levels with scattered indices, and a random choice of elements, states and stored options."""
    random = np.random.default_rng(seed)
    between, net = random.uniform, copy.deepcopy(_empty())

    def chance(share=0.5):
        return bool(random.random() < share)

    def some(choices):
        return choices[random.integers(len(choices))]

    net.sn_mva, net.f_hz = some([1, 10, 100]), some([50.0, 60.0])
    index = random.choice(90, 11, replace=False).tolist()
    pp.create_buses(net, 11, [110] * 3 + [20] * 7 + [10], index=index)
    hv, mv, lv = index[:3], index[3:10], index[10]
    pp.create_ext_grid(net, hv[0], between(1, 1.03), between(-20, 20))
    starts, ends = [hv[0], hv[1], *mv[:4], mv[1]], [hv[1], hv[2], *mv[1:5], mv[4]]
    lines = pp.create_lines_from_parameters(
        net, starts, ends, between(1, 4, 7), **CABLE, index=random.choice(50, 7, replace=False)
    )
    net.line = net.line.assign(g_us_per_km=2.0, parallel=random.integers(1, 3, 7), df=between(0.7, 1, 7), **WEATHER)
    net.line = net.line.assign(temperature_degree_celsius=between(20, 80, 7), alpha=0.004)
    net.line.loc[lines[-1], "in_service"] = chance(0.8)
    taps = {"tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio", "tap_pos": random.integers(-2, 3)}
    pp.create_transformer_from_parameters(
        net, hv[1], mv[0], 25, 112, some([20, 20.5]), 0.4, 12, 14, 0.3, 150, some(["hv", "lv"]), **taps,
        tap_step_degree=some([0, 20]), parallel=some([1, 2]), df=0.9, index=4,
    )  # fmt: skip
    if chance():
        net.trafo = net.trafo.assign(leakage_resistance_ratio_hv=0.3, leakage_reactance_ratio_hv=0.2)
    pp.create_transformer3w_from_parameters(
        net, hv[2], mv[3], lv, 110, 21, 10.5, 40, 25, 15, 10, 11, 12, 0.3, 0.3, 0.3, 30, 0.2, 150, 30,
        tap_side=some(["hv", "mv", "lv"]), **taps, tap_step_degree=0, tap_at_star_point=chance(), index=2,
        in_service=chance(0.8),
    )  # fmt: skip
    pp.create_switch(net, mv[4], mv[5], "b", closed=chance(0.85), z_ohm=some([0, 0, 0.3]), in_ka=0.4)
    pp.create_switch(net, mv[4], lines[-1], "l", closed=chance())
    pp.create_switch(net, mv[3], 2, "t3", closed=chance())
    pp.create_switch(net, mv[0], 4, "t", closed=chance(0.9))
    pp.create_impedance(net, mv[2], mv[6], 0.02, 0.05, 10, xtf_pu=0.06 if chance(0.1) else 0.05, bf_pu=0.01, bt_pu=0.03)
    net.bus.loc[some([mv[6], mv[5], lv]), "in_service"] = chance(0.7)
    pp.create_loads(net, [*mv[1:], lv, mv[1]], between(0, 2, 8), between(0, 0.6, 8), scaling=between(0.5, 1, 8))
    if chance():
        net.load[list(net.load.filter(like="const_"))] = between(0, 50, (8, 4))
    limits = {"min_q_mvar": -0.3, "max_q_mvar": 0.3, "min_p_mw": 0.0, "max_p_mw": 0.8}
    phases = {"p_a_mw": 0.2, "p_b_mw": 0.1, "q_c_mvar": 0.1}
    makers = [
        lambda **on: pp.create_sgen(net, some(mv), 1.0, 0.5, scaling=0.9, **limits, **on),
        lambda **on: pp.create_gen(net, mv[2], 1.0, 1.01, scaling=0.9, slack_weight=0.5, **limits, **on),
        lambda **on: pp.create_storage(net, some(mv), -0.5, 2, 0.1, **on),
        lambda **on: pp.create_motor(net, some(mv), 0.4, 0.85, 92, 80, **on),
        lambda **on: pp.create_shunt(net, some(mv), -0.5, 0.01, vn_kv=21, step=2, max_step=3, **on),
        lambda **on: pp.create_ward(net, some(mv), 0.3, 0.1, 0.2, -0.1, **on),
        lambda **on: pp.create_xward(net, mv[1], 0.3, 0.1, 0.2, -0.1, 1, 9, 1.0, **on),
        lambda **on: pp.create_asymmetric_load(net, some(mv), **phases, **on),
        lambda **on: pp.create_asymmetric_sgen(net, some(mv), **phases, **on),
        lambda **on: pp.create_dcline(net, mv[0], mv[4], some([1, -1]), 2, 0.02, 1.01, 1.005, max_q_to_mvar=1, **on),
        lambda **on: DiscreteTapControl(net, 4, 0.99, 1.01, **on),
    ]
    for make in makers:
        if chance():
            make(in_service=chance(0.85))
    if flexible := chance(0.35):
        some([_svc, _ssc, _tcsc, _dc_link])(net, hv, mv, chance())
    stored = {key: value for key, value in STORED_OPTIONS.items() if chance(0.04 if key == "ac" else 0.2)}
    pp.set_user_pf_options(net, **stored)
    if flexible or "tdpf" in stored:  # pandapower then starts flat, and does not get across a large shift
        net.trafo["shift_degree"] = net.trafo3w["shift_mv_degree"] = net.trafo3w["shift_lv_degree"] = 0.0
        net.ext_grid["va_degree"] /= 10
    return net


def _svc(net, hv, mv, controlled):
    pp.create_svc(net, hv[2], 500, -800, 1.015, 140, controllable=controlled)


def _ssc(net, hv, mv, controlled):
    pp.create_ssc(net, hv[2], 5, 50, 1.015)


def _tcsc(net, hv, mv, controlled):
    pp.create_tcsc(net, hv[0], hv[2], 1, -10, -1, 150, controllable=False)


def _dc_link(net, hv, mv, controlled):
    start, end = pp.create_bus_dc(net, 150), pp.create_bus_dc(net, 150)
    pp.create_line_dc_from_parameters(net, start, end, 10, 0.1, 1)
    for bus, bus_dc, mode, value in ((hv[1], start, "vm_pu", 1.0), (hv[2], end, "p_mw", 2.0)):
        control = {"control_mode_ac": "q_mvar", "control_value_ac": 1, "control_mode_dc": mode}
        pp.create_vsc(net, bus, bus_dc, 0.1, 5, 0.15, **control, control_value_dc=value)
