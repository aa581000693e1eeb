"""A network that pypowsybl has loaded, as a circuit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes import meters
from ecsim.formats.cgmes.branches import Branches
from ecsim.formats.cgmes.buses import add_buses
from ecsim.formats.cgmes.cim import Cim
from ecsim.formats.cgmes.equipment import equipment_table
from ecsim.formats.cgmes.fields import EQUIPMENT
from ecsim.formats.cgmes.injections import add_injections
from ecsim.formats.cgmes.measurements import Discretes
from ecsim.formats.cgmes.model import Model
from ecsim.formats.cgmes.taps import settle_positions
from ecsim.formats.fields import Omissions
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options

BASE_MVA = 100.0


def to_circuit(network: Any, cim: Cim, title: str, omissions: Omissions, at: Position) -> Circuit:
    discretes = Discretes.read(cim, omissions)
    settle_positions(Model(network, cim, discretes, omissions))
    model = Model(network, cim, discretes, omissions)  # afresh, since impedances and ratios follow the positions
    if not len(network.get_bus_breaker_view_buses(attributes=[])):
        raise InputError([*InputError.of("this model has no bus", at).diagnostics, *omissions.warnings])
    grid = Assembly(title, BASE_MVA, omissions, at)
    bus_rows = add_buses(grid, model)
    branches = Branches(grid, model, bus_rows)
    analogs = meters.read_analogs(model)
    equipment, places = meters.with_own_buses(grid, equipment_table(model, bus_rows, branches.boundary), analogs)
    fed = add_injections(grid, model, equipment, bus_rows)
    with_voltage = meters.add_meters(grid, model, analogs, pd.concat([*branches.places, places]))
    _name_what_is_missing(model)

    island = grid.groups()
    dead = ~np.isin(island, island[np.concatenate([fed, with_voltage])])
    if dead.all():  # with no set points nothing feeds the grid, but it can still be metered
        dead[:] = False
    stranded = equipment["live"] & (dead & ~grid.is_stub())[equipment["bus"]] & equipment[["p", "q"]].any(axis=1)
    omissions.note("equipment", equipment["name"][stranded], "nothing feeds its bus, which is off")
    return grid.circuit(dead, Options() if model.solved else Options(qlim=True, qrelease=True))


def _name_what_is_missing(model: Model) -> None:
    """pypowsybl passes over equipment that it cannot connect. An injection on the boundary becomes part of its line."""
    cim, lines = model.cim, model.table("boundary_lines")
    known = {*model.terminals.index.get_level_values(0), *lines.get("CGMES.EquivalentInjection", ())}
    lost = [mrid for mrid in cim.of_class(*EQUIPMENT.split(), "Equipment") if mrid not in known]
    for mrid, name in zip(lost, cim.names(lost)):
        model.omissions.note(cim.classes[mrid], [name], "pypowsybl cannot place it in the grid, so it is left out")
