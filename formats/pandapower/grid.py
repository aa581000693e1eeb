"""A net in per unit. pandapower's own code makes its branches, shunts and injections, so its models are kept."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower import auxiliary, pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.labels import origins_in
from ecsim.formats.pandapower.schema import BUS_COLUMNS, applied_options, in_service
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.graph import components
from ecsim.netlist.origins import Origins

DEMANDS = ("load", "sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")


@dataclass(frozen=True, eq=False)
class Grid:
    """PYPOWER's matrices. The net's buses come first, in its order, then those that pandapower adds.

    `net` names a bus by that row, and `index` has the indices that it had. `spans` gives each table's rows of
    `branch`, and `sources` its rows of `gen`. Buses that ideal switches join have one `group`.
    """

    net: Any
    index: pd.Index
    bus: Floats
    branch: Floats
    gen: Floats
    spans: dict[str, slice]
    sources: dict[str, slice]
    group: Ints

    @property
    def ends(self) -> Ints:
        return self.branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)

    @property
    def gen_bus(self) -> Ints:
        return self.gen[:, idx_gen.GEN_BUS].astype(int)

    @property
    def kv(self) -> Floats:
        return self.bus[:, idx_bus.BASE_KV]

    def option(self, key: str) -> Any:
        return self.net._options[key]

    def marked(self, rows: Any) -> Mask:
        return np.isin(np.arange(len(self.bus)), rows)

    def origins(self, rows: Ints) -> Origins:
        """Of cards that stand for all the elements of a kind at these buses."""
        return origins_in("bus", np.append(self.index, np.full(len(self.bus) - len(self.index), -1))[rows])

    def holding(self, *tables: str) -> Mask:
        """The buses with an element in service from one of these tables."""
        return self.marked(np.concatenate([self.net[key].bus.to_numpy()[in_service(self.net[key])] for key in tables]))


def renumber(net: Any) -> pd.Index:
    """Numbers the buses by row, since pandapower makes arrays as long as the largest index. Returns the old index."""
    index = net.bus.index
    for key, columns in BUS_COLUMNS.items():
        for column in columns if len(net[key]) else ():
            net[key][column] = index.get_indexer(net[key][column])
    net.switch["element"] = np.where(net.switch.et == "b", index.get_indexer(net.switch.element), net.switch.element)
    net.bus = net.bus.reset_index(drop=True)
    return index


def per_unit_grid(net: Any, index: pd.Index, omissions: Omissions) -> Grid:
    """As `runpp` builds it, except that no bus is fused or dropped: meters need their own buses, and no slack."""
    switch, on = net.switch, in_service(net.bus)
    ideal = ((switch.et == "b") & switch.closed & (switch.z_ohm <= 0)).to_numpy(bool)
    pairs = switch[["bus", "element"]].to_numpy(int)[ideal]
    group = components(len(index), pairs[on[pairs].all(axis=1)])
    _level_bases(net, index, group, omissions)
    switch["z_ohm"] = np.where(ideal, 1.0, switch.z_ohm)
    _set_options(net)
    net["_pd2ppc_lookups"] = {}
    net["_is_elements"] = auxiliary._select_is_elements_numba(net)
    ppc = pd2ppc._init_ppc(net)
    for step in (
        pd2ppc._build_bus_ppc,
        pd2ppc._build_bus_dc_ppc,
        pd2ppc._build_branch_ppc,
        pd2ppc._calc_pq_elements_and_add_on_ppc,
        pd2ppc._calc_shunts_and_add_on_ppc,
        pd2ppc._switch_branches,
        pd2ppc._branches_with_oos_buses,
        pd2ppc._build_gen_ppc,
    ):
        step(net, ppc)
    bus, branch, gen = (np.real(ppc[key]) for key in ("bus", "branch", "gen"))
    spans, sources = (
        {key: slice(*span) for key, span in lookup.items()}
        for lookup in (net._pd2ppc_lookups["branch"], net._gen_order)
    )
    if "switch" in spans:
        branch[spans["switch"]][ideal[net._impedance_bb_switches], idx_brch.BR_R : idx_brch.BR_X + 1] = 0.0
    group = np.append(group, np.arange(len(index), len(bus)))
    return Grid(net, index, bus, branch, gen, spans, sources, group)


def _set_options(net: Any) -> None:
    """The defaults of `runpp` under the stored options. Voltage dependence is worked out with the D cards."""
    stored = applied_options(net)
    defaults = {
        key: parameter.default
        for key, parameter in inspect.signature(pandapower.runpp).parameters.items()
        if parameter.default is not parameter.empty and key != "run_control"
    }
    own = {"init": "flat", "numba": False, "lightsim2grid": False, "voltage_depend_loads": False}
    own |= {"distributed_slack": False, "tdpf": False}
    auxiliary._init_runpp_options(net, **defaults | stored | own)
    net._options.update(stored | own)  # as `runpp` does last, so that a stored "auto" counts as true


def _level_bases(net: Any, index: pd.Index, group: Ints, omissions: Omissions) -> None:
    """Fused buses are one bus to pandapower, with the base of the one that has a source, or else a load."""
    kv = net.bus.vn_kv.to_numpy()
    rank = np.zeros(len(kv))
    for weight, tables in ((1, ("load", "motor", "sgen", "shunt", "ward", "xward")), (2, ("ext_grid", "gen"))):
        for key in tables:
            rank[net[key].bus.to_numpy(int)[in_service(net[key])]] = weight
    by_rank = np.argsort(-rank, kind="stable")
    common = kv[by_rank[np.unique(group[by_rank], return_index=True)[1]]][group]
    omissions.note("bus", index[common != kv], "takes the vn_kv of the bus that a closed switch joins it to")
    if len(net.shunt):
        net.shunt["vn_kv"] = net.shunt.vn_kv.astype(float).fillna(net.shunt.bus.map(net.bus.vn_kv))
    net.bus["vn_kv"] = common
