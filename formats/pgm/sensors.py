"""power-grid-model's sensors as meters. Sensor 12 is the card R12, or P12 if it reads a phasor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Protocol

import numpy as np

from ecsim.formats.assembly import ENORMOUS
from ecsim.formats.fields import Omissions
from ecsim.formats.pgm.branches import Terminals
from ecsim.formats.pgm.dataset import FIELDS, PHASES, Component, Dataset, in_any_phase
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.table import INJECTION, Spread

SOURCE, SHUNT, LOAD, GENERATOR, NODE = 2, 3, 4, 5, 9  # of `measured_terminal_type`; the rest are branch ends
_TERMINAL_TYPES = 10
_APPLIANCES = {SOURCE: ("source",), LOAD: ("sym_load", "asym_load"), GENERATOR: ("sym_gen", "asym_gen")}
_SENSORS = [name for name in FIELDS if name.endswith("_sensor")]
_UNITS = {"vm": "V", "p": "W", "q": "VAr", "im": "A"}
_TO_PHASE_A = np.exp(2j * np.pi / PHASES * np.arange(PHASES))

Ends = Mapping[int, list[Terminals]]


class Metered(Protocol):
    """What takes the meters: a balanced grid, or one phase of another. Values are a balanced grid's per unit."""

    base_mva: float
    omissions: Omissions

    @property
    def kv(self) -> Floats: ...

    def add(
        self, letter: str, names: list[str], nodes: Ints, values: Mapping[str, Floats], live: Mask, **rest: Any
    ) -> None: ...


@dataclass(frozen=True, eq=False)
class _Powers:
    """Power sensors. `values` and `sd` are per unit with a column each for P and Q, positive when leaving the bus."""

    part: Component
    kinds: Ints
    values: Floats
    sd: Floats


def _has_value(part: Component) -> Mask:
    """On any phase."""
    return np.any([in_any_phase(~np.isnan(part.get(f"{key}_measured"))) for key in "upqi"], axis=0)


def any_reading(dataset: Dataset) -> bool:
    return any(_has_value(dataset[name]).any() for name in _SENSORS)


def note_blank(dataset: Dataset, omissions: Omissions) -> None:
    """Files often leave the values to a separate update."""
    for part in (dataset[name] for name in _SENSORS):
        omissions.note(part.name, part.ids[~_has_value(part)], "has no measured value, and is left out")


def on_phase(dataset: Dataset, phase: int) -> Dataset:
    """With each sensor as the balanced one that reads what it reads on this phase. As in the model, a symmetric
    sensor reads every phase alike."""
    found = dict(dataset)
    for part in (dataset[name] for name in _SENSORS):
        columns = {key: part.get(key) for key in part.cells if key.endswith(("_measured", "sigma"))}
        if part.by_phase and part.name.startswith("asym_"):
            factors = {"u": np.sqrt(3), "p": PHASES, "q": PHASES, "i": 1}
            columns = {key: column[:, phase] if column.ndim > 1 else column for key, column in columns.items()}
            columns = {key: c * (1 if "angle" in key else factors[key[0]]) for key, c in columns.items()}
        else:
            absolute = part.get("angle_measurement_type", 1.0) == 1
            for key in columns.keys() & {"u_angle_measured", "i_angle_measured"}:
                columns[key] = columns[key] - absolute * 2 * np.pi / PHASES * phase
        cells = {**part.cells, **{key: column.tolist() for key, column in columns.items()}}
        found[part.name] = replace(part, cells=cells, by_phase=False)
    return found


def any_sensor(dataset: Dataset, form: str = "") -> bool:
    return any(len(dataset[name]) for name in _SENSORS if name.startswith(form))


def measured_objects(dataset: Dataset, kind: int) -> Floats:
    parts = [dataset[name] for name in _SENSORS]
    return np.concatenate([part.need("measured_object")[part.get("measured_terminal_type") == kind] for part in parts])


def add_sensors(grid: Metered, dataset: Dataset, ends: Ends) -> Ints:
    """Returns the buses at which a voltage is read."""
    forms = ("sym", "asym")
    alive = [_add_voltages(grid, dataset[f"{form}_voltage_sensor"], dataset["node"]) for form in forms]
    powers = [_powers(grid, dataset[f"{form}_power_sensor"]) for form in forms]
    nodes = dataset["node"].ids
    places = {**ends, NODE: [Terminals(nodes, np.arange(len(nodes)), np.full(len(nodes), INJECTION))]}
    for found in powers:
        rows = ~np.isin(found.kinds, list(_APPLIANCES))
        buses, branches = _locate(found.part, found.kinds, places, rows)
        values = np.where(rows[:, None], found.values, np.nan)
        _add_powers(grid, found.part.names("R"), buses, branches, values, found.sd)
    _add_appliance_powers(grid, dataset, powers)
    for form in forms:
        _add_currents(grid, dataset[f"{form}_current_sensor"], ends)
    return np.concatenate(alive)


def _add_meters(
    grid: Metered, letter: str, names: list[str], buses: Ints, branches: Ints, **readings: tuple[Floats, Floats]
) -> None:
    """Each reading is its values and their deviations. Rows with no value at all get no card."""
    rows = np.any([~np.isnan(values) for values, _ in readings.values()], axis=0)
    columns, spreads = {}, {}
    for key, (values, sd) in readings.items():
        columns[key], absent = values[rows], np.isnan(values[rows])
        columns[f"{key}.unit"] = np.where(absent, "", _UNITS.get(key, "")).astype(object)
        spreads[key] = Spread.blank(len(absent), sd=np.where(absent, np.nan, _capped(sd[rows])))
    grid.add(
        letter, list(compress(names, rows)), buses[rows], columns, rows[rows], spreads=spreads, branch=branches[rows]
    )


def _present(grid: Metered, part: Component, *columns: Floats) -> Mask:
    """The sensors that have a value, and on every phase if they read by phase."""
    present = np.any([~in_any_phase(np.isnan(column)) for column in columns], axis=0)
    if part.by_phase and part.name.startswith("asym_"):
        message = "reads only some phases, so it is left out of a balanced grid; phases=3 uses it"
        grid.omissions.note(part.name, part.ids[~present & _has_value(part)], message)
        grid.omissions.note(part.name, part.ids[present], "its phases are merged into one balanced reading")
    return present


def _sigma(part: Component, key: str, rows: Mask) -> Floats:
    sigma = part.need(key, rows)
    part.refuse(in_any_phase(sigma < 0) & rows, f"{key} is negative")
    return sigma


def _capped(sd: Floats) -> Floats:
    """Users write a huge sigma to switch a sensor off, and its square may overflow."""
    return np.where(sd > ENORMOUS, np.inf, sd)


def _locate(part: Component, kinds: Ints, places: Ends, rows: Mask) -> tuple[Ints, Ints]:
    """The bus and the branch of each sensor."""
    buses, branches = np.zeros((2, len(part)), int)
    part.refuse(rows & ~np.isin(kinds, list(places)), "this measured_terminal_type does not suit such a sensor")
    for kind, terminals in places.items():
        ids, at_bus, on_branch = map(np.concatenate, zip(*(vars(entry).values() for entry in terminals)))
        chosen = rows & (kinds == kind)
        found = part.rows_in(ids, "measured_object", "component with that measured_terminal_type", chosen)[chosen]
        buses[chosen], branches[chosen] = at_bus[found], on_branch[found]
    return buses, branches


def _polar(size: Floats, angle: Floats, turns: Complexes) -> tuple[Floats, Floats]:
    """One magnitude and angle in degrees: of three phases the positive sequence, or with no angles the mean."""
    if size.ndim == 1:
        return size, np.degrees(angle)
    phasor = (size * np.exp(1j * angle) * turns).mean(axis=1)
    return np.where(np.isnan(phasor), size.mean(axis=1), np.abs(phasor)), np.angle(phasor, deg=True)


def _add_voltages(grid: Metered, part: Component, nodes: Component) -> Ints:
    """u_sigma holds across the phasor as well as along it. A reading by phase is to ground."""
    buses, volts = part.rows_in(nodes.ids, "measured_object", "node"), part.get("u_measured")
    present = _present(grid, part, volts)
    part.refuse(in_any_phase(volts < 0), "u_measured is negative")
    base = grid.kv[buses] * 1e3 / (np.sqrt(3) if volts.ndim > 1 else 1)
    size, angle = _polar(volts, part.get("u_angle_measured"), _TO_PHASE_A)
    grid.omissions.note(part.name, part.ids[size == 0], "reads 0 V, and is left out")
    vm, sd = np.where(size > 0, size / base, np.nan), _capped(_sigma(part, "u_sigma", present) / base)
    phasor, injection = ~np.isnan(vm + angle), np.full(len(part), INJECTION)
    _add_meters(grid, "R", part.names("R"), buses, injection, vm=(np.where(phasor, np.nan, vm), sd))
    vm_va = {"vm": (np.where(phasor, vm, np.nan), sd), "va": (np.where(phasor, angle, np.nan), np.degrees(sd / vm))}
    _add_meters(grid, "P", part.names("P"), buses, injection, **vm_va)
    return buses[(vm > 0) & np.isfinite(sd)]


def _add_currents(grid: Metered, part: Component, ends: Ends) -> None:
    """A local angle is that by which the current lags its node's voltage, and a global one is a PMU's."""
    amperes, angles = part.get("i_measured"), part.get("i_angle_measured")
    present = _present(grid, part, amperes)
    part.refuse(in_any_phase(amperes < 0), "i_measured is negative")
    buses, branches = _locate(part, part.choice("measured_terminal_type", _TERMINAL_TYPES), ends, present)
    with_angle = present & ~in_any_phase(np.isnan(angles))
    is_global = part.choice("angle_measurement_type", 2, with_angle) == 1
    size, angle = _polar(amperes, angles, np.where(is_global[:, None], _TO_PHASE_A, 1))
    base = grid.base_mva * 1e3 / np.sqrt(3) / grid.kv[buses]
    sd = _sigma(part, "i_sigma", present) / base
    angle_sd = np.degrees(_sigma(part, "i_angle_sigma", with_angle))
    for letter, key, rows in (("R", "phi", present & ~is_global), ("P", "ia", is_global)):
        readings = {"im": (np.where(rows, size / base, np.nan), sd), key: (np.where(rows, angle, np.nan), angle_sd)}
        _add_meters(grid, letter, part.names(letter), buses, branches, **readings)


def _powers(grid: Metered, part: Component) -> _Powers:
    """power_sigma is that of the apparent power, so P and Q have half its variance each."""
    kinds = part.choice("measured_terminal_type", _TERMINAL_TYPES)
    p, q = part.get("p_measured"), part.get("q_measured")
    present = _present(grid, part, p, q)
    separate = present & in_any_phase(~np.isnan(part.get("p_sigma")) | ~np.isnan(part.get("q_sigma")))
    shared = _sigma(part, "power_sigma", present & ~separate) / np.sqrt(2)
    values, sd = np.stack([p, q], axis=1), np.stack([_sigma(part, f"{key}_sigma", separate) for key in "pq"], axis=1)
    if p.ndim > 1:  # as the model does, the total keeps the relative error of one phase
        values, sd, shared = values.sum(axis=2), PHASES * np.sqrt((sd**2).mean(axis=2)), PHASES * shared
    sign = np.where(np.isin(kinds, (SOURCE, GENERATOR, NODE)), -1, 1)[:, None]
    watts = grid.base_mva * 1e6
    return _Powers(
        part, kinds, sign * values / watts, _capped(np.where(separate[:, None], sd, shared[:, None]) / watts)
    )


def _add_powers(grid: Metered, names: list[str], buses: Ints, branches: Ints, values: Floats, sd: Floats) -> None:
    _add_meters(grid, "R", names, buses, branches, p=(values[:, 0], sd[:, 0]), q=(values[:, 1], sd[:, 1]))


def _add_appliance_powers(grid: Metered, dataset: Dataset, powers: list[_Powers]) -> None:
    """A meter reads all that its bus draws. The sensors of a node's only appliance are such meters. Where a node has
    several, their sum is the meter Rb7, provided that each of them is measured."""
    nodes = dataset["node"]
    for found in powers:
        for kind, names in _APPLIANCES.items():
            ids = np.concatenate([dataset[name].ids for name in names])
            found.part.rows_in(ids, "measured_object", " or ".join(names), found.kinds == kind)
    parts = [dataset[name] for names in _APPLIANCES.values() for name in names]
    ids = np.concatenate([part.ids for part in parts])
    node = np.concatenate([part.rows_in(nodes.ids, "node", "node") for part in parts])
    live = np.concatenate([part.status() for part in parts])
    crowd = np.bincount(node[live], minlength=len(nodes))

    weights, weighted = np.zeros((2, len(ids), 2))
    pooled = []
    for found in powers:
        part, rows = found.part, np.isin(found.kinds, list(_APPLIANCES)) & ~np.isnan(found.values).all(axis=1)
        read = np.zeros(len(part), int)
        read[rows] = part.rows_in(ids, "measured_object", "component", rows)[rows]
        if not rows.any():
            continue
        grid.omissions.note(part.name, part.ids[rows & ~live[read]], "its appliance is off, so it is left out")
        alone, shared = (rows & live[read] & test for test in (crowd[node[read]] == 1, crowd[node[read]] > 1))
        values = np.where(alone[:, None], found.values, np.nan)
        _add_powers(grid, part.names("R"), node[read], np.full(len(part), INJECTION), values, found.sd)
        weight = np.where(np.isnan(found.values), 0, np.maximum(found.sd, 1 / ENORMOUS) ** -2.0)[shared]
        np.add.at(weights, read[shared], weight)
        np.add.at(weighted, read[shared], weight * np.nan_to_num(found.values[shared]))
        pooled.append((part, shared, node[read]))

    total, variance = np.zeros((2, len(nodes), 2))
    np.add.at(total, node[live], (weighted / weights)[live])  # NaN where an appliance has no reading
    np.add.at(variance, node[live], 1 / weights[live])
    total[crowd < 2] = np.nan
    _add_powers(grid, nodes.names("Rb"), np.arange(len(nodes)), np.full(len(nodes), INJECTION), total, variance**0.5)
    for part, shared, buses in pooled:
        message = "another appliance at its node is not measured, so it says nothing of the state and is left out"
        grid.omissions.note(part.name, part.ids[shared & np.isnan(total[buses]).all(axis=1)], message)
