"""Controls that no card has. pandapower's own power flow settles them once, and the netlist holds them there."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.schema import applied_options, in_service

_SHUNT_DEVICES = ("svc", "ssc", "vsc", "vsc_stacked")
_DC_TABLES = ("bus_dc", "line_dc", "load_dc", "source_dc", "vsc_bipolar")
_HELD = "as pandapower's power flow finds it"


@dataclass(frozen=True)
class ControlState:
    """`drawn` has, by table, each device's bus, p_mw and q_mvar. `series` has each TCSC's buses and x_ohm."""

    drawn: dict[str, pd.DataFrame] = field(default_factory=dict)
    series: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["from_bus", "to_bus", "x_ohm"]))


def initialise_controls(net: Any, omissions: Omissions) -> ControlState:
    """Takes the FACTS devices and the DC grid out of `net`, and writes what the options settle into its tables."""
    options = applied_options(net)
    devices = {key: net[key][in_service(net[key])] for key in (*_SHUNT_DEVICES, "tcsc") if len(net[key])}
    devices = {key: table for key, table in devices.items() if len(table)}
    modes = [key for key in ("distributed_slack", "tdpf") if options.get(key)]
    solved, failure = _solved(net, options) if devices or modes else (None, "")
    for key in (*_SHUNT_DEVICES, "tcsc", *_DC_TABLES):
        net[key] = net[key].iloc[:0]
    if solved is None:
        message = f"left out, as pandapower's power flow does not solve this net ({failure})"
        omissions.note("stored option", modes, message)
        for key, table in devices.items():
            omissions.note(key, table.index, message)
        return ControlState()
    if "distributed_slack" in modes:
        _share_slack(net, solved, omissions)
    if "tdpf" in modes:
        heated = numbers(solved.res_line, "r_ohm_per_km")
        net.line["r_ohm_per_km"] = np.where(np.isnan(heated), net.line.r_ohm_per_km, heated)
        net.line["temperature_degree_celsius"] = 20.0  # so that it is not corrected again
        omissions.note("stored option", ["tdpf"], f"each line's resistance is held {_HELD}")
    if "ssc" in devices:
        solved.res_ssc["p_mw"] = _ssc_losses(solved)
    drawn = {}
    for key, table in devices.items():
        omissions.note(key, table.index, f"its {'reactance' if key == 'tcsc' else 'power'} is held {_HELD}")
        powers = solved[f"res_{key}"].reindex(table.index, columns=["p_mw", "q_mvar", "x_ohm"])
        drawn[key] = table.filter(["bus", "from_bus", "to_bus"]).join(powers.fillna({"p_mw": 0.0, "q_mvar": 0.0}))
    return ControlState(drawn, drawn.pop("tcsc").dropna()) if "tcsc" in drawn else ControlState(drawn)


def _solved(net: Any, options: dict[str, Any]) -> tuple[Any, str]:
    net = copy.deepcopy(net)
    net["user_pf_options"] = options
    try:
        pandapower.runpp(net, numba=False, lightsim2grid=False, max_iteration=50)
    except Exception as error:  # whatever the cause, the rest of the grid can still be converted
        return None, str(error).split("\n")[0] or type(error).__name__
    return net, ""


def _ssc_losses(solved: Any) -> Any:
    """pandapower's results leave out what the coupling resistance draws."""
    table, result = solved.ssc, solved.res_ssc
    outer = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    inner = result.vm_internal_pu * np.exp(1j * np.radians(result.va_internal_degree))
    drop_kv = np.abs(outer - inner) * table.bus.map(solved.bus.vn_kv)
    return table.r_ohm * drop_kv**2 / (table.r_ohm**2 + table.x_ohm**2)


def _share_slack(net: Any, solved: Any, omissions: Omissions) -> None:
    """Every external grid keeps the angle at which it gives its share, and every generator its output."""
    output = solved.res_gen.p_mw.reindex(net.gen.index)
    net.gen["p_mw"], net.gen["scaling"] = output.fillna(0.0), 1.0
    net.gen = net.gen.drop(columns=["min_p_mw", "max_p_mw"], errors="ignore")
    angles = solved.res_bus.va_degree.loc[net.ext_grid.bus].to_numpy()
    net.ext_grid["va_degree"] = np.where(np.isnan(angles), net.ext_grid.va_degree, angles)
    net.gen["slack"] = net.gen.slack & (np.abs(solved.res_bus.va_degree.loc[net.gen.bus].to_numpy()) < 1e-12)
    omissions.note("stored option", ["distributed_slack"], f"each generator's share is held {_HELD}")
    sharing = in_service(net.xward) & (numbers(net.xward, "slack_weight") > 0)
    omissions.note("xward", net.xward.index[sharing], "its share of the distributed slack is left out")
