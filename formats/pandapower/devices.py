"""What a net's buses draw and supply, as D, V and G cards."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_bus, idx_gen

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.buses import BusMap, names_of
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.control_initialisation import ControlState
from ecsim.formats.pandapower.grid import DEMANDS, Grid
from ecsim.formats.pandapower.labels import label, origins_in
from ecsim.formats.pandapower.schema import in_service
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.draft import Draft, rounded

SHARES = {"pz": "const_z_p_percent", "pi": "const_i_p_percent", "qz": "const_z_q_percent", "qi": "const_i_q_percent"}
_POWERS = (("p", "mw"), ("q", "mvar"))
_CONNECTIONS = ("wye", "delta")  # what `type` holds where it names no class
_UNLIMITED = 1e9  # MVAr: what pandapower writes where there is no limit
_NEWTON_LIKE = ("nr", "iwamoto_nr", "bfsw")  # pandapower's other algorithms take every load as constant power


def add_demands(draft: Draft, grid: Grid, bus_map: BusMap, unknown: Mask, omissions: Omissions) -> pd.DataFrame:
    """One D card for all that a bus draws, but for the static generators, which are returned.

    `unknown` marks buses that need one although they have no element.
    """
    net = grid.net
    rows = np.flatnonzero(grid.holding(*DEMANDS) | unknown)
    values = {"p": grid.bus[:, idx_bus.PD] / net.sn_mva, "q": grid.bus[:, idx_bus.QD] / net.sn_mva}
    values |= _shares(grid, omissions)
    static = _static_generators(grid, np.any([values.get(key, 0 * values["p"]) != 0 for key in SHARES], axis=0))
    for key in "pq":
        supplied = np.bincount(static.bus, static[key], len(values[key]))
        values[key] = np.where(np.isclose(-values[key], supplied, rtol=1e-12, atol=0), 0.0, values[key] + supplied)
    nodes, loads = bus_map.node[rows], _by_type(grid, "load").sort_values("p").groupby("bus")["class"].last()
    columns = {key: rounded(column[rows]) for key, column in values.items()}
    columns["class"] = loads.reindex(rows, fill_value="").to_numpy(object)
    columns["origin"] = grid.origins(rows)
    draft.add("D", [f"D{bus_map.buses.names[node]}" for node in nodes], nodes, columns)
    for key in ("asymmetric_load", "asymmetric_sgen"):
        phases = np.array([[numbers(net[key], f"{p}_{k}_{unit}") for k in "abc"] for p, unit in _POWERS])
        uneven = np.ptp(phases, axis=1).any(axis=0) & in_service(net[key])
        omissions.note(key, net[key].index[uneven], "taken as balanced")
    return static


def add_static_generators(draft: Draft, grid: Grid, static: pd.DataFrame, bus_map: BusMap) -> None:
    """A G card for each type of them at a bus."""
    nodes, repeats = bus_map.node[static.bus], static.groupby("bus").cumcount()
    names = [f"G{bus_map.buses.names[node]}" + f"_{k + 1}" * (k > 0) for node, k in zip(nodes, repeats)]
    columns = {key: rounded(static[key].to_numpy()) for key in "pq"} | {"class": static["class"].to_numpy(object)}
    draft.add("G", names, nodes, columns | {"origin": grid.origins(static.bus.to_numpy(int))})


def classes_of(table: pd.DataFrame) -> list[str]:
    """The `class` that each element's `type` names."""
    types = table["type"].astype(object).tolist() if "type" in table else [""] * len(table)
    return [re.sub(r"\W+", "_", each) if isinstance(each, str) and each not in _CONNECTIONS else "" for each in types]


def _by_type(grid: Grid, key: str) -> pd.DataFrame:
    """The `p` and `q` of a table's elements, by `bus` and by the `class` that their `type` names."""
    net = grid.net
    table = net[key][net._is_elements[key]]
    scaling = numbers(table, "scaling") / net.sn_mva
    powers = {part: np.nan_to_num(numbers(table, f"{part}_{unit}") * scaling) for part, unit in _POWERS}
    found = pd.DataFrame(
        {"bus": table.bus.to_numpy(int), "class": pd.Series(classes_of(table), dtype=object), **powers}
    )
    return found.groupby(["bus", "class"], as_index=False).sum()


def _static_generators(grid: Grid, netted: Mask) -> pd.DataFrame:
    """Those that supply something, but for the buses where they stay `netted` in the demand."""
    found = _by_type(grid, "sgen")
    return found[(found.p != 0) & ~netted[found.bus]]


def _shares(grid: Grid, omissions: Omissions) -> dict[str, Floats]:
    """As in `runpp`, the plain mean of the shares of a bus's loads applies to all that the bus draws. Of fused buses
    it keeps the mean of the one that it comes to last, going through a set of their indices."""
    net, stored = grid.net, grid.net.get("user_pf_options") or {}
    loads = net.load[net._is_elements["load"]]
    shares = pd.DataFrame({key: np.nan_to_num(numbers(loads, column)) / 100 for key, column in SHARES.items()})
    varying = shares.to_numpy().any(axis=1)
    if not stored.get("voltage_depend_loads", True) or not varying.any():
        return {}
    means = shares.groupby(loads.bus.to_numpy()).mean()
    visited = grid.index.get_indexer(list(set(grid.index[net.load.bus].tolist())))
    visited = visited[np.isin(visited, means.index)]
    by_group = means.loc[visited].groupby(grid.group[visited]).last().reindex(grid.group, fill_value=0.0)
    if stored.get("algorithm", "nr") not in _NEWTON_LIKE:
        omissions.note("load", loads.index[varying], "follows the voltage, which the stored algorithm would ignore")
    if grid.option("enforce_q_lims"):
        shared = varying & np.isin(grid.group[loads.bus], grid.group[sources(grid).bus])
        message = "follows the voltage, but a generator at its limit there does not, as it would in pandapower"
        omissions.note("load", loads.index[shared], message)
    return {key: by_group[key].to_numpy() for key in SHARES}


def add_settled(draft: Draft, grid: Grid, bus_map: BusMap, controls: ControlState) -> None:
    for key, table in controls.drawn.items():
        powers = {"p": numbers(table, "p_mw"), "q": numbers(table, "q_mvar")}
        values = {name: rounded(column / grid.net.sn_mva) for name, column in powers.items()}
        values["origin"] = origins_in(key, table.index)
        draft.add("D", [f"D{key}{index}" for index in table.index], bus_map.node[table.bus.to_numpy(int)], values)


def add_sources(draft: Draft, grid: Grid, bus_map: BusMap, omissions: Omissions, at: Position) -> None:
    """Each slack bus has a V card, and each external grid, generator and end of a DC line a G card."""
    table = sources(grid)
    table = table.iloc[np.argsort(~bus_map.fed[table.bus] | (table.key == "dcline"), kind="stable")]
    group = grid.group[table.bus]
    held = table.vm.groupby(group).transform("first").to_numpy()
    angle = table.va.groupby(group).transform("first").to_numpy()
    clash = ~np.isclose(table.vm, held) | (np.abs(table.va - angle) > 1e-9).to_numpy()
    if clash.any() and not len(grid.net.measurement):
        rivals = table[group == group[clash][0]]
        raise InputError.of(f"{name_some(map(label, rivals.key, rivals.index))} hold one bus at different voltages", at)
    crossed = (table.qmin > table.qmax).to_numpy()
    for rows, message in (
        (clash, "another source holds its bus at another voltage, which is used"),
        (crossed, "its least reactive power is above its greatest, so both are left out"),
    ):
        for key, index in zip(table.key[rows], table.index[rows]):
            omissions.note(key, [index], message)

    nodes = bus_map.node[table.bus]
    first = np.unique(nodes, return_index=True)[1]
    first = first[bus_map.slack[table.bus.to_numpy()[first]]]
    names = [f"V{bus_map.buses.names[node]}" for node in nodes[first]]
    traced = origins_in(table.key.to_numpy(), table.index, side=table.side.to_numpy(), name=table["name"].to_numpy())
    draft.add("V", names, nodes[first], {"vm": held[first], "va": np.nan_to_num(angle[first]), "origin": traced[first]})
    powers = {"p": table.p.to_numpy()}
    for key in ("qmin", "qmax"):
        powers[key] = np.where((table[key].abs() < _UNLIMITED) & ~crossed, table[key], np.nan)
    values = {key: rounded(column / grid.net.sn_mva) for key, column in powers.items()}
    labels = np.array(list(map(label, table.key, table.index, table["name"])), object)
    values |= {"vm": held, "label": labels, "origin": traced}
    draft.add("G", [f"G{k + 1}" for k in range(len(table))], nodes, values)


def sources(grid: Grid) -> pd.DataFrame:
    """Whatever holds a voltage, under its own index, with the `key` of its table. Powers are in MW and MVAr."""
    net = grid.net
    columns = {"p": idx_gen.PG, "vm": idx_gen.VG, "qmin": idx_gen.QMIN, "qmax": idx_gen.QMAX}
    parts = []
    for key in ("ext_grid", "gen", "xward"):
        table, span = net[key][net._is_elements[key]], grid.sources.get(key, slice(0))
        part: dict[str, Any] = {name: grid.gen[span, column] for name, column in columns.items()}
        part |= {"bus": grid.gen_bus[span], "key": key, "side": "", "name": names_of(table), "va": np.nan}
        if key == "ext_grid":
            va = numbers(table, "va_degree") * bool(grid.option("calculate_voltage_angles"))
            part |= {"qmin": np.nan, "qmax": np.nan, "va": va}
        parts.append(pd.DataFrame(part, table.index))
    table = net.dcline[in_service(net.dcline)]
    sent = numbers(table, "p_mw")
    received = np.abs(sent) * (1 - numbers(table, "loss_percent") / 100) - numbers(table, "loss_mw")
    for end, receives in (("from", sent <= 0), ("to", sent > 0)):
        part = {"p": np.where(receives, received, -np.abs(sent)), "vm": numbers(table, f"vm_{end}_pu")}
        part |= {"qmin": numbers(table, f"min_q_{end}_mvar") - grid.option("delta")}
        part |= {"qmax": numbers(table, f"max_q_{end}_mvar") + grid.option("delta")}
        part |= {
            "bus": numbers(table, f"{end}_bus").astype(int),
            "key": "dcline",
            "side": end,
            "name": names_of(table),
            "va": np.nan,
        }
        ends = pd.DataFrame(part, table.index)
        parts.append(ends[in_service(net.bus)[ends.bus]])
    return pd.concat(parts)
