"""A power-grid-model input file as a circuit, by default that of its symmetric calculation. Node 7 is the bus b7."""

from __future__ import annotations

from itertools import compress
from pathlib import Path

import numpy as np

from ecsim.formats.assembly import Assembly
from ecsim.formats.fields import Omissions
from ecsim.formats.pgm import sensors, three_phase
from ecsim.formats.pgm.branches import Terminals, add_branches
from ecsim.formats.pgm.dataset import DEFAULT_RX, DEFAULT_SK, HZ, LOADS, Component, Dataset, in_any_phase, read_dataset
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options

_TRANSMISSION_VOLTS = 60e3  # a grid mostly below this gets the model's own base of 1 MVA, and one above it 100
_CONSTANT_IMPEDANCE, _CONSTANT_CURRENT = 1, 2
_ZERO_SEQUENCE = (("line", "r0"), ("line", "x0"), ("line", "c0"), ("shunt", "g0"), ("shunt", "b0"))
_CAPACITANCES = (("line", "c1"), ("asym_line", "c1"), ("asym_line", "c_aa"))


def from_pgm(path: Path, phases: int | None = None, hz: float = HZ) -> Circuit:
    omissions = Omissions(Position(str(path)))
    dataset = read_dataset(path, omissions, hz)
    with np.errstate(all="ignore"):  # what comes out infinite or undefined is refused by name
        if phases == 3 or (phases is None and _is_asymmetric(dataset)):
            return three_phase.circuit(dataset, path.stem, omissions)
        return balanced_circuit(dataset, path.stem, omissions)


def _is_asymmetric(dataset: Dataset) -> bool:
    """Whether the file is meant for the asymmetric calculation, and has the data for it. If it has sensors, they
    decide, since loads play no part in an estimate."""
    powers = (dataset[name].get(f"{key}_specified") for name in ("asym_load", "asym_gen") for key in "pq")
    unbalanced = len(dataset["asym_line"]) > 0 or any((np.ptp(power, axis=1) > 0).any() for power in powers)
    wanted = sensors.any_sensor(dataset, "asym_") if sensors.any_sensor(dataset) else unbalanced
    lacking = (np.isnan(dataset[name].get(key)).any() for name, key in _ZERO_SEQUENCE)
    return wanted and not len(dataset["generic_branch"]) and not any(lacking)


def balanced_circuit(dataset: Dataset, title: str, omissions: Omissions) -> Circuit:
    nodes = dataset["node"]
    volts = nodes.positive("u_rated")
    grid = Assembly(title, 100.0 if np.median(volts) > _TRANSMISSION_VOLTS else 1.0, omissions, nodes.at)
    labels = [name if isinstance(name, str) else "" for name in nodes.cells.get("name", ())]
    grid.add_buses(nodes.names("b"), volts / 1e3, labels)
    terminals = add_branches(grid, dataset)
    metered = sensors.any_reading(dataset)
    fed = _add_sources(grid, dataset, metered)
    for name, sign in LOADS.items():
        _add_loads(grid, dataset[name], nodes, sign, metered)
    terminals[sensors.SHUNT] = [_add_shunts(grid, dataset)]
    sensors.note_blank(dataset, omissions)
    with_voltage = sensors.add_sensors(grid, dataset, terminals)

    # The model solves only what a source feeds. An island with a voltage reading is alive all the same.
    island = grid.groups()
    dead = ~np.isin(island, island[np.concatenate([fed, with_voltage])])
    omissions.note("node", nodes.ids[dead[: len(nodes)]], "no source feeds it, so it is off")
    charged = any((dataset[name].get(key, 0.0) != 0).any() for name, key in _CAPACITANCES)
    return grid.circuit(dead, Options(), (f"Capacitances are taken at {nodes.hz:g} Hz",) if charged else ())


def _add_sources(grid: Assembly, dataset: Dataset, metered: bool) -> Ints:
    """Returns the buses that are fed. The model's power flow has an impedance behind each source. Its estimate has
    none, and counts angles from the source's node."""
    part = dataset["source"]
    buses, live = part.rows_in(dataset["node"].ids, "node", "node"), part.status()
    values = {"vm": part.get("u_ref") if metered else part.need("u_ref", live)}
    if not metered:
        strength, rx = part.get("sk", DEFAULT_SK), part.get("rx_ratio", DEFAULT_RX)
        part.refuse(strength <= 0, "sk is not above 0")
        x = grid.base_mva * 1e6 / strength / np.hypot(1, rx)
        inner = grid.add_buses(part.names("source"), grid.kv[buses])
        closed = np.ones((len(part), 2), bool)
        impedance = {"r": rx * x, "x": x, "origin": part.origins()}
        grid.add_branches("L", part.names("L"), np.column_stack([inner, buses]), impedance, closed)
        buses, values["va"] = inner, np.degrees(part.get("u_ref_angle", 0.0))
    elif all(not np.isnan(dataset[name].get("p_specified")).any() for name in LOADS):
        message = "its impedance and angle play no part in an estimate and are left out, which changes a power flow"
        grid.omissions.note("source", part.ids[live], message)
    grid.add("V", part.names("V"), buses, values | {"origin": part.origins()}, live)
    return buses[live]


def _total(power: Floats) -> Floats:
    return power.sum(axis=1) if power.ndim > 1 else power


def _add_loads(grid: Assembly, part: Component, nodes: Component, sign: int, metered: bool) -> None:
    """A generator whose output follows the voltage is a negative demand, since only the D card has such shares."""
    buses, live = part.rows_in(nodes.ids, "node", "node"), part.status()
    p, q = part.get("p_specified"), part.get("q_specified")
    stated = ~in_any_phase(np.isnan(p) | np.isnan(q))
    if not metered:
        part.refuse(live & ~stated & in_any_phase(~np.isnan(p) | ~np.isnan(q)), "p_specified or q_specified is missing")
    if p.ndim > 1:
        unbalanced = stated & live & ((np.ptp(p, axis=1) > 0) | (np.ptp(q, axis=1) > 0))
        grid.omissions.note(part.name, part.ids[unbalanced], "its unequal phases are added up, as if balanced")
    kind = part.choice("type", 3, stated)
    power = {key: np.where(stated, _total(column), np.nan) / (grid.base_mva * 1e6) for key, column in zip("pq", (p, q))}

    def add(letter: str, rows: Mask, values: dict[str, Floats]) -> None:
        names, values = list(compress(part.names(letter), rows)), values | {"origin": part.origins()}
        grid.add(letter, names, buses[rows], {key: column[rows] for key, column in values.items()}, live[rows])

    generator = (sign < 0) & (kind == 0)
    add("G", generator, power)
    demand = {key: sign * column for key, column in power.items()}
    demand |= dict.fromkeys(("pz", "qz"), (kind == _CONSTANT_IMPEDANCE) * 1.0)
    add("D", ~generator, demand | dict.fromkeys(("pi", "qi"), (kind == _CONSTANT_CURRENT) * 1.0))


def _add_shunts(grid: Assembly, dataset: Dataset) -> Terminals:
    """A shunt with a sensor stands on a bus of its own, behind a switch that carries the meter."""
    part = dataset["shunt"]
    buses, live = part.rows_in(dataset["node"].ids, "node", "node"), part.status()
    ohms = grid.kv[buses] ** 2 / grid.base_mva
    rows = np.isin(part.ids, sensors.measured_objects(dataset, sensors.SHUNT))
    outer = buses[rows]
    buses[rows], switches = grid.behind_switches(list(compress(part.names("shunt"), rows)), outer)
    values = {"g": part.need("g1") * ohms, "b": part.need("b1") * ohms, "origin": part.origins()}
    grid.add("Y", part.names("Y"), buses, values, live)
    return Terminals(part.ids[rows], outer, switches)
