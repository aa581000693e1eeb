"""A net's buses: their names, limits and places, and which of them are alive."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.control_initialisation import ControlState
from ecsim.formats.pandapower.grid import DEMANDS, Grid
from ecsim.formats.pandapower.labels import bus_name, label
from ecsim.models.arrays import Ints, Mask
from ecsim.netlist.circuit import Buses
from ecsim.netlist.graph import components

_DEAD_VOLTAGE = 0.1  # per unit; a reading below it is the noise of a meter on a dead bus
_NO_UPPER_LIMIT = 2.0  # what pandapower fills in for max_vm_pu


@dataclass(frozen=True, eq=False)
class BusMap:
    """`node` is the circuit's bus for each row of the grid. `fed` and `slack` are by row, too."""

    buses: Buses
    node: Ints
    fed: Mask
    slack: Mask


def names_of(table: pd.DataFrame) -> list[str]:
    names = table["name"].astype(object) if "name" in table else pd.Series("", table.index)
    return [str(name).strip() for name in names.where(names.notna(), "")]


def lay_out(grid: Grid, controls: ControlState, omissions: Omissions) -> BusMap:
    """The buses that a slack feeds come first, which gives the added ones their numbers."""
    net, n, real = grid.net, len(grid.bus), len(grid.index)
    on = grid.bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    slack = grid.bus[:, idx_bus.BUS_TYPE] == idx_bus.REF

    def reached(sources: Mask, ends: Ints) -> Mask:
        island = components(n, ends[on[ends].all(axis=1)])
        return on & np.isin(island, island[sources & on])

    ends = grid.ends[grid.branch[:, idx_brch.BR_STATUS] != 0]
    fed = reached(slack, ends)
    ends = np.vstack([ends, controls.series[["from_bus", "to_bus"]].to_numpy(int)])
    alive = reached(slack | _metered(grid), ends) if slack.any() or len(net.measurement) else on
    if not alive.any():
        alive = on
    occupied = grid.holding(*DEMANDS, "gen")
    omissions.note("bus", grid.index[(on & ~alive & occupied)[:real]], "no slack reaches it, so it is switched off")
    if not slack.any() and not len(net.measurement):
        omissions.note("table", ["ext_grid"], "none is in service, and no gen is a slack, so there is no power flow")

    rows = np.argsort(~fed, kind="stable")
    names = [bus_name(index) for index in grid.index]
    names = [names[row] if row < real else f"aux{node + 1}" for node, row in enumerate(rows.tolist())]
    labels = names_of(net.bus) + _inner_labels(net)
    low, high = numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")
    crossed = low >= high
    omissions.note("bus", grid.index[low > high], "min_vm_pu is above max_vm_pu, so both are left out")
    x, y = np.array([_point(geo) for geo in net.bus.get("geo", [None] * real)]).T
    own = {"x": x, "y": y, "vmin": np.where((low > 0) & (low < _NO_UPPER_LIMIT) & ~crossed, low, np.nan)}
    own["vmax"] = np.where((high > 0) & (high < _NO_UPPER_LIMIT) & ~crossed, high, np.nan)
    columns = {key: np.append(column, np.full(n - real, np.nan)) for key, column in own.items()}
    columns |= {"kv": grid.kv, "off": ~alive}
    columns |= {key: np.where(slack, grid.bus[:, k], np.nan) for key, k in (("vm", idx_bus.VM), ("va", idx_bus.VA))}
    node = np.argsort(rows)
    comments = {int(node[row]): text for row, text in enumerate(labels) if text}
    buses = Buses.named(names, comments=comments, **{key: column[rows] for key, column in columns.items()})
    return BusMap(buses, node, fed, slack)


def _metered(grid: Grid) -> Mask:
    """The buses whose voltage is read as alive, be it at the bus or at a branch."""
    table = grid.net.measurement
    table = table[(table.measurement_type == "v").to_numpy() & (numbers(table, "value") > _DEAD_VOLTAGE)]
    rows = [grid.index.get_indexer(numbers(table[table.element_type == "bus"], "element"))]
    for key in grid.spans.keys() & {"line", "trafo", "trafo3w"}:
        found = grid.net[key].index.get_indexer(numbers(table[table.element_type == key], "element"))
        rows.append(grid.ends[grid.spans[key]][found[found >= 0]].ravel())
    return grid.marked(np.concatenate(rows))


def _inner_labels(net: Any) -> list[str]:
    return [f"inside {label(key, index)}" for key in ("xward", "trafo3w") for index in net[key].index]


def _point(geo: Any) -> tuple[float, float]:
    """From a GeoJSON point, or the middle of a busbar's line. A drawing cannot matter, so a bad one is passed over."""
    try:
        while isinstance(geo, str):
            geo = json.loads(geo)
        x, y = np.array(geo["coordinates"], float).reshape(-1, 2).mean(axis=0).tolist()
    except (ValueError, TypeError, LookupError, OverflowError):
        return math.nan, math.nan
    return (x, y) if abs(x) + abs(y) < 1e15 else (math.nan, math.nan)
