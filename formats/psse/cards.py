"""From PSS/E's records to a circuit of the grid that it solves with every tap and shunt where it stands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecsim.formats.fields import Fields, in_use
from ecsim.formats.psse.converters import add_dc_lines, add_facts, add_multi_terminal_lines, vsc_suppliers
from ecsim.formats.psse.grid import Control, Grid
from ecsim.formats.psse.layout import FIELDS
from ecsim.formats.psse.machines import add_induction_machines, add_suppliers, generators
from ecsim.formats.psse.records import Records, numbers
from ecsim.formats.psse.stored import is_solution
from ecsim.formats.psse.transformers import add_transformers
from ecsim.models.arrays import Floats, Ints
from ecsim.models.errors import Diagnostic
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.options import Analysis, Options

_ZERO_IMPEDANCE = 1e-4  # the default of THRSHZ
_VOLTAGE_MODES = 2  # a switched shunt with a higher MODSW follows another device


def from_records(path: Path, tables: Mapping[str, Records], warnings: tuple[Diagnostic, ...]) -> Circuit:
    with np.errstate(all="ignore"):
        grid = Grid(path, tables)
        _add_lines(grid)
        add_transformers(grid)
        _add_switches(grid)
        _add_shunts(grid)
        _add_loads(grid)
        add_induction_machines(grid)
        add_dc_lines(grid)
        add_multi_terminal_lines(grid)
        add_suppliers(grid, [generators(grid), *vsc_suppliers(grid), add_facts(grid)])
        _read_substations(grid)
        circuit = grid.draft.circuit()
        solved = is_solution(circuit, grid.voltage)
    grid.note(grid["gne"], grid["gne"].in_service(), "a user's own model is left out")
    if grid.setting("solver", "areain", 0):
        grid.controls.append(Control(grid["area"], grid["area"].number("isw") != 0, "its interchange is not held"))
    for control in grid.controls:
        grid.note(control.records, control.active & ~(np.bool_(solved) & control.at_rest), control.message)
    for records in tables.values():
        _review(grid, records)
    limited = grid.setting("solver", "varlim", 0) >= 0
    return replace(
        circuit,
        options=Options(qlim=limited, qrelease=limited),
        analyses=(Analysis("pf"),),
        warnings=warnings + grid.omissions.warnings,
    )


def _review(grid: Grid, records: Records) -> None:
    if records.kind not in FIELDS and len(records):
        grid.omissions.note("the table", [f"'{records.kind}'"], "not known, and left out")
        return
    for key, cells in records.columns.items():
        if loss := FIELDS.get(records.kind, Fields()).loss(key):
            used = in_use(records.texts(key)) & (numbers(cells) != 0)
            grid.note(records, used & (records.number("stat", 1) != 0), loss.consequence)


def _ends(grid: Grid, records: Records) -> Ints:
    ends = np.column_stack([grid.buses_at(records, "ibus"), grid.buses_at(records, "jbus")])
    records.refuse(ends[:, 0] == ends[:, 1], "has both ends on one bus")
    return ends


def _reactance(grid: Grid, r: Floats | float, x: Floats) -> Floats:
    """PSS/E gives both ends of a branch one voltage if it has no resistance and a reactance within THRSHZ."""
    return np.where((r == 0) & (np.abs(x) <= grid.setting("general", "thrshz", _ZERO_IMPEDANCE)), 0.0, x)


def _add_lines(grid: Grid) -> None:
    line = grid["acline"]
    r = line.number("rpu")
    values = {
        "r": r,
        "x": _reactance(grid, r, line.number("xpu", None)),
        "b": line.number("bpu"),
        "origin": line.origins(),
    }
    values |= {f"{part}_{end}": line.number(part + bus) for part in "gb" for end, bus in (("from", "i"), ("to", "j"))}
    grid.add_branches("L", _ends(grid, line), values | grid.rating(line, "rate1", "nxfrat"), line.in_service())


def _add_switches(grid: Grid) -> None:
    switch = grid["sysswd"]
    x = _reactance(grid, 0.0, switch.number("xpu", _ZERO_IMPEDANCE))
    closed = switch.code("stat", 1, (0, 1, 2)) > 0  # 2 is stuck closed
    values = {"x": x, "origin": switch.origins()} | grid.rating(switch, "rate1", "nxfrat")
    grid.add_branches(np.where(x == 0, "S", "L"), _ends(grid, switch), values, closed)


def _add_shunts(grid: Grid) -> None:
    for shunt, susceptance in ((grid["bus"], "bl"), (grid["fixshunt"], "bl"), (grid["swshunt"], "binit")):
        g, b = shunt.number("gl") / grid.mva, shunt.number(susceptance) / grid.mva
        rows = (g != 0) | (b != 0) | (shunt.kind != "bus")
        values = {"g": g[rows], "b": b[rows], "origin": shunt.origins()[rows]}
        grid.add_one_ports("Y", grid.buses_at(shunt, "ibus")[rows], values, shunt.in_service()[rows])
    bus, mode, remote = grid.buses_at(shunt, "ibus"), shunt.number("modsw", 1), grid.find(shunt.number("swreg"))
    resting = grid.in_band(np.where(remote < 0, bus, remote), shunt.number("vswlo", 1), shunt.number("vswhi", 1))
    active = (mode != 0) & shunt.in_service() & ~grid.buses.off[bus]
    message = "held at its present value, from which its control may move it"
    grid.controls.append(Control(shunt, active, message, resting | (mode > _VOLTAGE_MODES)))


def _add_loads(grid: Grid) -> None:
    load = grid["load"]
    bus, on, generating = grid.buses_at(load, "ibus"), load.in_service(), load.number("dgenm") != 0
    p = [load.number("pl") - generating * load.number("dgenp"), load.number("ip"), load.number("yp")]
    q = [load.number("ql") - generating * load.number("dgenq"), load.number("iq"), -load.number("yq")]
    parts = np.array([p, q]) / grid.mva  # by P or Q, then by the power of the voltage
    # Parts that add up to nothing cannot be written as shares of their sum, so each gets a card.
    cancel = (np.abs(parts.sum(axis=1)) < 1e-6 * np.abs(parts).sum(axis=1)).any(axis=0)
    alone = np.eye(3)[:, :, None]
    cards = [(np.where(cancel, parts * alone[0], parts), np.ones(len(load), bool))]
    cards += [(parts * alone[k], cancel & parts[:, k].any(axis=0)) for k in (1, 2)]
    for columns, rows in cards:
        values: dict[str, Floats] = {"origin": load.origins()[rows]}
        for key, (constant, current, impedance) in zip("pq", columns[:, :, rows]):
            total = constant + current + impedance
            values |= {key: total, f"{key}i": current / total, f"{key}z": impedance / total}
        grid.add_one_ports("D", bus[rows], values, on[rows])


def _read_substations(grid: Grid) -> None:
    """Takes the coordinates, and checks that the switches leave each bus in one piece, as the circuit has it."""
    station, node, switch, terminal = (grid[kind] for kind in ("sub", "subnode", "subswd", "subterm"))
    bus, home = grid.buses_at(node, "ibus"), node.rows_in(station, isub="isub")
    lat, lon = station.number("lati")[home], station.number("long")[home]
    placed = ((lat != 0) | (lon != 0)) & (np.abs(lat) <= 90) & (np.abs(lon) <= 180)
    grid.buses.lat[bus[placed]], grid.buses.lon[bus[placed]] = lat[placed], lon[placed]
    ends = np.column_stack([switch.rows_in(node, isub="isub", inode=key) for key in ("inode", "jnode")])
    on = node.in_service()
    reactive = (switch.number("stat", 1) != 0) & (_reactance(grid, 0.0, switch.number("xpu")) != 0)
    grid.note(switch, reactive, "the reactance of a switch in it is left out")
    piece = components(len(node), ends[(switch.number("stat", 1) != 0) & on[ends].all(axis=1)])
    used, first = terminal.rows_in(node, isub="isub", inode="inode"), np.zeros(len(grid.buses), int)
    first[bus[used]] = piece[used]
    apart = bus[used][(piece[used] != first[bus[used]]) | ~on[used]]
    split = np.isin(np.arange(len(grid["bus"])), apart) & ~grid.buses.off[: len(grid["bus"])]
    grid.note(grid["bus"], split, "open switches in its substation part it, but it is taken as one bus")
