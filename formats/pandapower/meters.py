"""pandapower's measurement table as meter cards. Its signs are the netlist's: power that leaves the bus."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.buses import BusMap, names_of
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.grid import DEMANDS, Grid
from ecsim.formats.pandapower.labels import SIDES, origins_in, terminals
from ecsim.models.arrays import Ints, Mask
from ecsim.models.card import Dimension
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft, rounded
from ecsim.netlist.options import Analysis
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.syntax.units import unit_factors
from ecsim.netlist.table import INJECTION, Spread

_KINDS = {"v": ("R", "vm", "pu"), "p": ("R", "p", "MW"), "q": ("R", "q", "MVAr"), "i": ("R", "im", "kA")}
_KINDS |= {"va": ("P", "va", "deg"), "ia": ("P", "ia", "deg")}
_NOWHERE = -1


def empty_buses(grid: Grid) -> Mask:
    """pandapower's estimator takes no bus to draw nothing, except those that it adds and, in effect, the empty ones
    that switches join to a measured one."""
    measured = _injection_read(grid, "p") | _injection_read(grid, "q")
    empty = ~grid.holding(*DEMANDS) & ~measured & np.isin(grid.group, grid.group[measured])
    return empty | (np.arange(len(grid.bus)) >= len(grid.index))


def _injection_read(grid: Grid, kind: str) -> Mask:
    table = grid.net.measurement
    usable = np.isfinite(numbers(table, "value") + numbers(table, "std_dev"))
    table = table[((table.element_type == "bus") & (table.measurement_type == kind)).to_numpy(bool) & usable]
    return grid.marked(grid.index.get_indexer(numbers(table, "element")))


def add_measurements(circuit: Circuit, grid: Grid, bus_map: BusMap, omissions: Omissions, at: Position) -> Circuit:
    """Measurement 12 becomes the card R12, or P12 if it is an angle."""
    table = grid.net.measurement
    values, sds = numbers(table, "value"), numbers(table, "std_dev")
    if (negative := sds < 0).any():
        raise InputError.of(f"measurement {name_some(map(str, table.index[negative]))}: std_dev is negative", at)
    kinds = table.measurement_type.astype(str).to_numpy()
    bus, branch = _places(circuit, grid, bus_map)
    kept = np.ones(len(table), bool)
    for rows, reason in (
        (~np.isin(kinds, list(_KINDS)), f"its measurement_type is none of {', '.join(_KINDS)}"),
        (~table.element_type.isin(["bus", *SIDES]).to_numpy(), "it is not on a bus, line, trafo or trafo3w"),
        (bus == _NOWHERE, "the net has no such element and side"),
        (~np.isfinite(values), "it has no value"),
        (((kinds == "v") & (values <= 0)) | ((kinds == "i") & (values < 0)), "no live bus has such a magnitude"),
    ):
        omissions.note("measurement", table.index[rows & kept], f"left out, as {reason}")
        kept &= ~rows
    dead = circuit.buses.off[bus] | ~np.append(circuit.branches.live, True)[branch]
    omissions.note("measurement", table.index[kept & dead], "not used, as its element is out of service or not fed")
    omissions.note("measurement", table.index[kept & np.isnan(sds)], "not used, as its std_dev is blank or infinite")
    sds = np.where(np.isnan(sds), np.inf, sds)

    draft, floor = Draft(circuit), circuit.options.sd_floor
    names = np.array(names_of(table), object)
    for kind, (letter, key, unit) in _KINDS.items():
        rows = np.flatnonzero(kept & (kinds == kind))
        dimension, units = QUANTITIES[key].dimension, np.full(len(rows), unit, object)
        factors = unit_factors(units, dimension, circuit.base_mva, circuit.buses.kv[bus[rows]])
        sd = sds[rows] / factors
        floor = (np.radians(sd) if dimension is Dimension.ANGLE else sd).min(initial=floor, where=sd > 0)
        columns = {key: values[rows] / factors, f"{key}.unit": units, "label": names[rows]}
        columns["origin"] = origins_in("measurement", table.index[rows], name=names[rows])
        cards = [f"{letter}{index}" for index in table.index[rows]]
        spreads = {key: Spread.blank(len(rows), sd=sd)}
        draft.add(letter, cards, bus[rows], columns, spreads=spreads, branch=branch[rows], rank=rows)
    draft.skip(len(table))
    if not kept.any():
        return circuit
    _add_xward_set_points(draft, grid, bus_map)
    options = circuit.options
    if floor < options.sd_floor:
        options = replace(options, sd_floor=max(float(floor) / 2, 1e-100))
    return draft.circuit(analyses=(Analysis("se", {"method": "wls"}),), options=options)


def _places(circuit: Circuit, grid: Grid, bus_map: BusMap) -> tuple[Ints, Ints]:
    """The bus and the branch of each measurement. A side is given by its name, or by the index of its bus."""
    table, known = grid.net.measurement, terminals(circuit)
    elements, side_bus = numbers(table, "element"), grid.index.get_indexer(numbers(table, "side"))
    rows = grid.index.get_indexer(elements)
    bus = np.where((table.element_type == "bus").to_numpy() & (rows >= 0), bus_map.node[rows], _NOWHERE)
    branch = np.full(len(table), INJECTION)
    for key, sides in SIDES.items():
        found = grid.net[key].index.get_indexer(elements)
        on_table = (table.element_type == key).to_numpy() & (found >= 0)
        for side in sides if on_table.any() else ():
            named = (table.side.astype(str) == side).to_numpy()
            for row in np.flatnonzero(
                on_table & (named | (side_bus == grid.net[key][f"{side}_bus"].to_numpy()[found]))
            ):
                bus[row], branch[row] = known.get((key, int(elements[row]), side), (_NOWHERE, INJECTION))
    return bus, branch


def _add_xward_set_points(draft: Draft, grid: Grid, bus_map: BusMap) -> None:
    """No meter can be inside an extended ward. Its set points stand in for whichever of p and q its bus lacks, so they
    fix the inner voltage and move nothing else."""
    if "xward" not in grid.sources:
        return
    table = grid.net.xward[grid.net._is_elements["xward"]]
    nodes, first = bus_map.node[grid.gen_bus[grid.sources["xward"]]], ~table.bus.duplicated().to_numpy()
    for key, stands_for, values in (("p", "p", np.zeros(len(table))), ("vm", "q", table.vm_pu.to_numpy())):
        rows = np.flatnonzero(~(_injection_read(grid, stands_for)[table.bus] & first))
        names = [f"Rxward{index}_{key}" for index in table.index[rows]]
        exact = {key: Spread.blank(len(rows), sd=np.zeros(len(rows)))}
        draft.add("R", names, nodes[rows], {key: rounded(values[rows])}, spreads=exact)
