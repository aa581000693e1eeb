"""An estimate in the tables where pandapower's own estimator leaves one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.pandapower.labels import SIDES, bus_name
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.origins import PANDAPOWER

Tables = Mapping[str, Mapping[str, Any]]  # a result's
_TWO_ENDS = {"from": (0, 0), "to": (0, 1)}


def fill(net: Any, circuit: Circuit, tables: Tables) -> None:
    """What is not observable is NaN. As in `res_bus`, a bus's power includes its shunts'."""
    names = list(map(bus_name, net.bus.index))
    if circuit.phases != 1:
        nodes = pd.DataFrame(tables["nodes"]).set_index(["phase", "bus"])
        parts = {f"{key}_{k}_{unit}": nodes[key][k] for key, unit in (("vm", "pu"), ("va", "degree")) for k in "abc"}
        net["res_bus_3ph_est"] = pd.DataFrame(parts).reindex(names).set_axis(net.bus.index)
        return
    buses, branches = pd.DataFrame(tables["buses"]).set_index("name"), pd.DataFrame(tables["branches"])
    found = {"vm_pu": buses.vm, "va_degree": buses.va}
    found |= {"p_mw": buses.p_mw + buses.shunt_mw, "q_mvar": buses.q_mvar + buses.shunt_mvar}
    net["res_bus_est"] = pd.DataFrame(found).reindex(names).set_axis(net.bus.index)
    origins = pd.DataFrame(circuit.branch_origins)
    for key in ("line", "trafo", "trafo3w", "impedance", "switch") if len(origins) else ():
        own = (origins["format"] == PANDAPOWER) & (origins["table"] == key)
        rows = branches[own].assign(side=origins.side[own]).set_axis(origins.identifier[own].astype(int))
        net[f"res_{key}_est"] = _of_branches(key, rows, buses).reindex(net[key].index)
    vm = net.res_bus_est.vm_pu[net.shunt.bus].to_numpy()
    kv = net.bus.vn_kv[net.shunt.bus].to_numpy()
    factor = (vm * kv / net.shunt.vn_kv.astype(float).fillna(pd.Series(kv, net.shunt.index))) ** 2
    factor *= net.shunt.step * net.shunt.in_service
    net["res_shunt_est"] = pd.DataFrame(
        {"p_mw": net.shunt.p_mw * factor, "q_mvar": net.shunt.q_mvar * factor, "vm_pu": vm}
    )


def _of_branches(key: str, rows: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    found, sides = {}, SIDES.get(key, _TWO_ENDS)
    for side, (_, end) in sides.items():
        leg, at = rows[rows.side.isin(["", side])], ("from", "to")[end]
        for quantity, unit in (("p", "mw"), ("q", "mvar"), ("i", "ka")):
            found[f"{quantity}_{side}_{unit}"] = leg[f"{quantity}_{at}_{unit}"]
        for quantity, unit in (("vm", "pu"), ("va", "degree")) if key in SIDES else ():
            found[f"{quantity}_{side}_{unit}"] = leg[at].map(buses[quantity])
    table = pd.DataFrame(found)
    table["pl_mw"], table["ql_mvar"] = (
        sum(table[f"{k}_{side}_{unit}"] for side in sides) for k, unit in (("p", "mw"), ("q", "mvar"))
    )
    if key in ("line", "switch"):
        table["i_ka"] = np.fmax(table.i_from_ka, table.i_to_ka)
    if key == "trafo3w":
        star = rows["to"][rows.side == "hv"]
        table["vm_internal_pu"], table["va_internal_degree"] = star.map(buses.vm), star.map(buses.va)
    return table.assign(loading_percent=rows.loading.groupby(level=0).max())
