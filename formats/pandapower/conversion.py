"""From a net to a circuit of the grid that pandapower's `runpp` would solve."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower import branches, checks, devices, meters, schema, three_phase
from ecsim.formats.pandapower.buses import lay_out
from ecsim.formats.pandapower.control_initialisation import initialise_controls
from ecsim.formats.pandapower.grid import per_unit_grid, renumber
from ecsim.models.errors import Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft
from ecsim.netlist.options import Analysis, Options

_ONE_AT_A_TIME = 2  # a value of enforce_q_lims


def convert(net: Any, omissions: Omissions, at: Position, phases: int | None = None) -> Circuit:
    """This uses the net up. Unless `phases` says, it has three if its loads are uneven and nothing would be lost."""
    checks.check(net, at)
    title = net.name if isinstance(net.name, str) and net.name else Path(at.file).stem
    checks.make_regular(net)
    schema.review(net, omissions)
    if phases is None and three_phase.is_uneven(net) and not (len(net.measurement) or three_phase.obstacle(net)):
        phases = 3
    if phases == 3:
        checks.check_optional(net, at)
        return three_phase.convert(net, omissions, title, at)
    index = renumber(net)
    controls = initialise_controls(net, omissions)
    grid = per_unit_grid(net, index, omissions)
    bus_map = lay_out(grid, controls, omissions)

    buses, unknown = bus_map.buses, np.zeros(len(grid.bus), bool)
    if len(net.measurement):
        held = [table.bus for table in controls.drawn.values()]
        supplied = grid.marked(np.concatenate([devices.sources(grid).bus, *held]))
        empty = meters.empty_buses(grid)
        unknown = ~empty & ~supplied
        buses = replace(buses, zero=(empty & ~supplied)[np.argsort(bus_map.node)] & ~buses.off)
    limited = grid.option("enforce_q_lims")
    if limited == _ONE_AT_A_TIME:
        omissions.note("stored option", ["enforce_q_lims"], "generators reach their limits at once, not one by one")
    options = Options().updated({"qlim": True} if limited else {})

    draft = Draft(Circuit(title, buses, {}, float(net.sn_mva), options, (Analysis("pf"),)))
    branches.add_branches(draft, grid, bus_map, omissions, at)
    branches.add_series_devices(draft, grid, bus_map, controls)
    static = devices.add_demands(draft, grid, bus_map, unknown, omissions)
    devices.add_settled(draft, grid, bus_map, controls)
    devices.add_sources(draft, grid, bus_map, omissions, at)
    devices.add_static_generators(draft, grid, static, bus_map)
    circuit = draft.circuit()
    if len(net.measurement):
        circuit = meters.add_measurements(circuit, grid, bus_map, omissions, at)
    return replace(circuit, warnings=omissions.warnings)
