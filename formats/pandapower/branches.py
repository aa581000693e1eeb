"""A net's branches as L and T cards, with their ratings, and its shunts as Y cards."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower.buses import BusMap, names_of
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.control_initialisation import ControlState
from ecsim.formats.pandapower.grid import Grid
from ecsim.formats.pandapower.labels import SIDES, origins_in
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.draft import Draft, rounded
from ecsim.netlist.origins import labels_of, origins

_COLUMNS = {
    "r": idx_brch.BR_R,
    "x": idx_brch.BR_X,
    "b": idx_brch.BR_B,
    "g": idx_brch.BR_G,
    "tap": idx_brch.TAP,
    "shift": idx_brch.SHIFT,
}
_ROUNDING = 1e-12  # what pandapower's T model leaves of two equal shunts' difference, per unit


def add_branches(draft: Draft, grid: Grid, bus_map: BusMap, omissions: Omissions, at: Position) -> None:
    """Row 7 of pandapower's branch matrix is L8 or T8. Its label has the table and the index."""
    branch, ends = grid.branch, grid.ends
    on = branch[:, idx_brch.BR_STATUS] != 0
    values = {key: branch[:, column].copy() for key, column in _COLUMNS.items()}
    for key, column in (("g_to", idx_brch.BR_G_ASYM), ("b_to", idx_brch.BR_B_ASYM)):
        values[key] = np.where(np.abs(branch[:, column]) < _ROUNDING, 0.0, branch[:, column] / 2)
    uneven = branch[:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]]
    values["r"] += uneven[:, 0] / 2
    values["x"] += uneven[:, 1] / 2
    usable = np.isfinite(list(values.values())).all(axis=0)
    traced, wound = origins(len(branch)), np.zeros(len(branch), bool)
    for key, span in grid.spans.items():
        table = _table(grid, key)
        windings = list(SIDES[key]) if key == "trafo3w" else [""]
        index = np.tile(table.index, len(windings))
        traced[span] = origins_in(
            key, index, side=np.repeat(windings, len(table)), name=names_of(table) * len(windings)
        )
        wound[span] = key.startswith("trafo")
        if (faulty := (on & ~usable)[span]).any():
            listed = name_some(map(str, np.unique(index[faulty])))
            raise InputError.of(f"{key} {listed}: its data give no finite impedance and ratio", at)
        differs = (on & (np.abs(uneven) > _ROUNDING).any(axis=1))[span]
        omissions.note(key, index[differs], "it differs in its two directions, and their mean is used")
    values |= _ratings(grid) | _tap_changers(grid)
    loops = ends[:, 0] == ends[:, 1]
    for letter, chosen in (("L", ~wound), ("T", wound)):
        rows = np.flatnonzero(chosen & usable & ~loops)
        columns = {key: rounded(column[rows]) for key, column in values.items()}
        columns |= {"label": labels_of(traced[rows]), "origin": traced[rows]}
        names = [f"{letter}{row + 1}" for row in rows.tolist()]
        draft.add(letter, names, bus_map.node[ends[rows]], columns, flags={"off": ~on[rows]}, rank=rows)
    draft.skip(len(branch))
    _add_shunts(draft, grid, bus_map, values, loops & on)


def add_series_devices(draft: Draft, grid: Grid, bus_map: BusMap, controls: ControlState) -> None:
    table = controls.series
    ends = table[["from_bus", "to_bus"]].to_numpy(int)
    x = numbers(table, "x_ohm") * grid.net.sn_mva / grid.kv[ends[:, 0]] ** 2
    values = {"x": rounded(x), "origin": origins_in("tcsc", table.index)}
    draft.add("L", [f"Ltcsc{index}" for index in table.index], bus_map.node[ends], values)


def _table(grid: Grid, key: str) -> pd.DataFrame:
    """The rows that became branches."""
    return grid.net.switch[grid.net._impedance_bb_switches] if key == "switch" else grid.net[key]


def _add_shunts(draft: Draft, grid: Grid, bus_map: BusMap, values: dict[str, Floats], loops: Mask) -> None:
    """A branch with both ends on one bus is a shunt there: the sum of its four admittances."""
    shunt = (grid.bus[:, idx_bus.GS] + 1j * grid.bus[:, idx_bus.BS]) / grid.net.sn_mva
    r, x, b, g, tap, shift, g_to, b_to = (values[key][loops] for key in (*_COLUMNS, "g_to", "b_to"))
    across = np.abs(1 - np.exp(-1j * np.radians(shift)) / tap) ** 2
    series = np.divide(across, r + 1j * x, out=np.zeros(len(r), complex), where=across > 0)
    np.add.at(shunt, grid.ends[loops, 0], series + (g + 1j * b) / 2 * (1 + tap**-2) + g_to + 1j * b_to)
    rows = np.flatnonzero(shunt)
    nodes = bus_map.node[rows]
    columns = {"g": rounded(shunt.real[rows]), "b": rounded(shunt.imag[rows]), "origin": grid.origins(rows)}
    draft.add("Y", [f"Y{bus_map.buses.names[node]}" for node in nodes], nodes, columns)


def _tap_changers(grid: Grid) -> dict[str, Floats]:
    """Those that a T card can move as pandapower would: plain ratio steps on the high-voltage side."""
    step, pos = np.full((2, len(grid.branch)), np.nan)
    if "trafo" in grid.spans:
        table, span = grid.net.trafo, grid.spans["trafo"]
        kind = table.reindex(columns=["tap_side", "tap_changer_type"]).astype(str)
        plain = ((kind.tap_side == "hv") & (kind.tap_changer_type == "Ratio")).to_numpy()
        for column in ("tap_step_degree", "tap_dependency_table", "tap_dependent_impedance"):
            plain = plain & (np.nan_to_num(numbers(table, column)) == 0)
        steps = numbers(table, "tap_step_percent") / 100
        positions = numbers(table, "tap_pos") - numbers(table, "tap_neutral")
        plain &= (steps != 0) & (np.abs(steps) < 0.5) & (np.abs(steps * positions) < 1)
        step[span], pos[span] = np.where(plain, [steps, positions], np.nan)
    return {"step": step, "pos": pos}


def _ratings(grid: Grid) -> dict[str, Floats]:
    """Those that pandapower's loading_percent divides by. Each winding of three is rated at its outer end."""
    n, by_power = len(grid.branch), grid.option("trafo_loading") == "power"
    ka, mva = np.full((n, 2), np.nan), np.full(n, np.nan)
    for key, span in grid.spans.items():
        table = _table(grid, key)
        derating = numbers(table, "df") * numbers(table, "parallel")
        if key in ("line", "switch"):
            ka[span] = (numbers(table, "max_i_ka") * derating if key == "line" else numbers(table, "in_ka"))[:, None]
        elif key in SIDES:
            for side, (part, end) in SIDES[key].items():
                rows = span.start + part * len(table) + np.arange(len(table))
                rated = numbers(table, "sn_mva") * derating if key == "trafo" else numbers(table, f"sn_{side}_mva")
                if by_power:
                    mva[rows] = rated
                else:
                    ka[rows, end] = rated / (math.sqrt(3) * numbers(table, f"vn_{side}_kv"))
    start, end = (ka * math.sqrt(3) * grid.kv[grid.ends]).T
    alike = np.isclose(start, end, rtol=1e-14, atol=0)
    ratings = {"s": mva, "imax": np.where(alike, start, np.nan)}
    ratings |= {"imax_from": np.where(alike, np.nan, start), "imax_to": np.where(alike, np.nan, end)}
    return {key: np.where((s > 0) & np.isfinite(s), s / grid.net.sn_mva, np.nan) for key, s in ratings.items()}
