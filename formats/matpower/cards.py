"""From MATPOWER's matrices to a circuit of the grid that its `runpf` would solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ecsim.formats.matpower.case import Case, Script, read_m_file, read_mat_file
from ecsim.models import rtu
from ecsim.models.arrays import Floats, Ints, Mask, Texts
from ecsim.models.errors import Diagnostic, name_some
from ecsim.models.interval import Interval
from ecsim.netlist.circuit import Buses, Circuit
from ecsim.netlist.draft import Draft, first_of_each, named_by_bus, rounded
from ecsim.netlist.graph import components
from ecsim.netlist.options import Analysis
from ecsim.netlist.origins import MATPOWER, Origins, origins
from ecsim.netlist.table import Spread

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
_MUST_BE_FINITE = {
    "bus": {"bus number": 0, "type": 1, "Pd": 2, "Qd": 3, "Gs": 4, "Bs": 5},
    "gen": {"bus": 0, "Pg": 1, "status": 7},
    "branch": {"from bus": 0, "to bus": 1, "r": 2, "x": 3, "b": 4, "ratio": 8, "angle": 9, "status": 10},
}


@dataclass(frozen=True, eq=False)
class Original:
    """A `.m` file, its matrices, and the circuit that it `stated`."""

    stated: Circuit
    script: Script
    tables: Mapping[str, Floats]


def from_m_file(path: Path) -> Circuit:
    circuit = from_case(case := read_m_file(path))
    assert case.script
    return replace(circuit, original=Original(circuit, case.script, case.tables))


def from_mat_file(path: Path) -> Circuit:
    return from_case(read_mat_file(path))


def _usable(table: Floats, column: int) -> Floats:
    """Bases, ratings and limits, for which 0 or Inf means that there is none."""
    values = table[:, column] if column < table.shape[1] else np.zeros(len(table))
    return np.where((values > 0) & (values < 1e50), values, np.nan)


def _labels(case: Case, table: str) -> Texts:
    return np.array(case.labels.get(table) or [""] * len(case.tables[table]), object)


def _origins(case: Case, table: str) -> Origins:
    """A bus goes by its number, and anything else by its row, counted from 1."""
    rows = np.arange(len(case.tables[table]))
    identifiers = case.tables["bus"][:, 0].astype(int) if table == "bus" else rows + 1
    return origins(len(rows), format=MATPOWER, table=table, identifier=identifiers, name=_labels(case, table), row=rows)


def from_case(case: Case) -> Circuit:
    _check(case)
    bus, mva = case.tables["bus"], float(case.tables["baseMVA"][0, 0])
    names = [str(int(number)) for number in bus[:, 0]]
    vmax, vmin = _usable(bus, 11), _usable(bus, 12)
    buses = Buses.named(
        names,
        kv=_usable(bus, 9),
        vm=_usable(bus, 7),
        va=np.where(np.abs(bus[:, 8]) < 1e50, bus[:, 8], np.nan),
        vmin=np.where(vmin >= vmax, np.nan, vmin),  # equal limits pin a slack for the optimal power flow
        vmax=np.where(vmin >= vmax, np.nan, vmax),
        off=bus[:, 1] == ISOLATED,
        comments={k: name for k, name in enumerate(_labels(case, "bus")) if name},
    )
    draft = Draft(Circuit(case.name, buses, {}, mva, analyses=(Analysis("pf"),)))
    ends = _add_branches(case, draft)
    of_buses = _origins(case, "bus")
    for letter, keys, columns in (("Y", "gb", bus[:, 4:6]), ("D", "pq", bus[:, 2:4])):
        rows = np.flatnonzero(columns.any(axis=1))
        values = {key: rounded(column / mva) for key, column in zip(keys, columns[rows].T)}
        draft.add(letter, [letter + names[k] for k in rows.tolist()], rows, values | {"origin": of_buses[rows]})
    warnings = case.warnings + _add_generators(case, draft, buses, ends)
    if any(len(case.tables.get(key, ())) for key in ("Vpmu", "Ipmu", "RTU")):
        return draft.circuit(buses=_add_meters(case, draft, buses), analyses=(Analysis("se"),), warnings=warnings)
    return draft.circuit(warnings=warnings)


def _check(case: Case) -> None:
    for table, columns in _MUST_BE_FINITE.items():
        for name, column in columns.items():
            case.refuse(table, ~(np.abs(case.tables[table][:, column]) < 1e15), f"has no usable {name}")
    numbers, kinds = case.tables["bus"][:, :2].T
    case.refuse("bus", (numbers < 1) | (numbers % 1 != 0), "needs a positive whole bus number")
    repeated = np.ones(len(numbers), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    case.refuse("bus", repeated, "repeats an earlier bus number")
    case.refuse("bus", ~np.isin(kinds, (PQ, PV, SLACK, ISOLATED)), "has a type other than 1, 2, 3 or 4")
    branch = case.tables["branch"]
    case.refuse("branch", ~np.isin(branch[:, 10], (0, 1)), "has a status other than 0 or 1")
    case.refuse("branch", branch[:, 8] < 0, "has a negative ratio")


def _bus_rows(case: Case, table: str, column: int = 0) -> Ints:
    numbers, wanted = case.tables["bus"][:, 0], case.tables[table][:, column]
    by_number = np.argsort(numbers)
    rows = by_number[np.searchsorted(numbers, wanted, sorter=by_number).clip(max=len(numbers) - 1)]
    case.refuse(table, numbers[rows] != wanted, "names a bus that is not in the bus table")
    return rows


def _add_branches(case: Case, draft: Draft) -> Ints:
    """Returns the ends of the branches that are in service."""
    branch = case.tables["branch"]
    ends = np.column_stack([_bus_rows(case, "branch", 0), _bus_rows(case, "branch", 1)])
    r, x, b, ratio, shift, status = branch[:, [2, 3, 4, 8, 9, 10]].T
    tap, loop = np.where(ratio == 0, 1.0, ratio), ends[:, 0] == ends[:, 1]
    values = {"r": r, "x": x, "b": b, "tap": tap, "shift": shift, "label": _labels(case, "branch")}
    values["origin"] = _origins(case, "branch")
    values["s"] = rounded(_usable(branch, 5) / case.tables["baseMVA"][0, 0])
    with np.errstate(all="ignore"):  # a branch from a bus to itself is the sum of its admittances, to ground
        turned = np.abs(1 - np.exp(1j * np.radians(shift)) / tap) ** 2
        shunt = np.where(turned == 0, 0, turned / (r + 1j * x)) + 0.5j * b * (1 + tap**-2)
    case.refuse("branch", loop & ~(np.abs(shunt) < 1e15), "short-circuits its bus")
    letters = np.select([loop, (ratio != 0) | (shift != 0)], ["Y", "T"], "L")
    for letter in "LTY":
        rows = np.flatnonzero(letters == letter)
        stem, nodes, columns = letter, ends, values
        if letter == "Y":
            stem, nodes, columns = "Yloop", ends[:, 0], {"g": shunt.real, "b": shunt.imag, "origin": values["origin"]}
        names, columns = [f"{stem}{row + 1}" for row in rows.tolist()], {key: c[rows] for key, c in columns.items()}
        draft.add(letter, names, nodes[rows], columns, flags={"off": status[rows] == 0}, rank=rows)
    draft.skip(len(branch))
    return ends[(branch[:, 10] != 0) & (case.tables["bus"][ends, 1] != ISOLATED).all(axis=1)]


def _add_generators(case: Case, draft: Draft, buses: Buses, ends: Ints) -> tuple[Diagnostic, ...]:
    bus, gen, mva = case.tables["bus"], case.tables["gen"], case.tables["baseMVA"][0, 0]
    at, n = _bus_rows(case, "gen"), len(bus)
    on = (gen[:, 7] > 0) & ~buses.off[at]
    regulated = np.isin(bus[:, 1], (PV, SLACK))
    usable = (gen[:, 5] > 0) & (gen[:, 5] < 1e15)
    case.refuse("gen", on & regulated[at] & ~usable, "has no usable Vg")
    holds = regulated[at] & usable
    case.refuse("gen", ~holds & ~(np.abs(gen[:, 2]) < 1e15), "has no usable Qg")
    warnings = []

    def warn(rows: Mask, message: str) -> None:
        if rows.any():
            listed = name_some(buses.names[k] for k in np.flatnonzero(rows))
            warnings.append(
                Diagnostic(f"bus {listed}: {message}", case.locate("bus", int(np.argmax(rows))), "", "warning")
            )

    setpoint = np.full(n, np.nan)
    setpoint[at[on & holds]] = gen[on & holds, 5]  # the last generator of a bus wins, as in runpf
    supplied = ~np.isnan(setpoint)
    warn(
        np.isin(np.arange(n), at[on & holds & (gen[:, 5] != setpoint[at])]),
        "its generators differ in Vg; the last is used",
    )
    warn(regulated & ~supplied, "no generator is in service, so it changes from a PV or slack bus to a PQ bus")

    slack = supplied & (bus[:, 1] == SLACK)
    island = components(n, ends)
    candidates = np.flatnonzero(supplied & ~np.isin(island, island[slack]))
    promoted = np.isin(np.arange(n), candidates[first_of_each(island[candidates])])
    warn(promoted, "its island has no slack, so it changes from a PV bus to the slack")
    slack |= promoted
    case.refuse("bus", slack & np.isnan(buses.va), "is a slack with no usable Va")
    rows = np.flatnonzero(slack)
    held = {"vm": setpoint[rows], "va": buses.va[rows], "origin": _origins(case, "bus")[rows]}
    draft.add("V", [f"V{buses.names[k]}" for k in rows], rows, held)

    qmax, qmin = (np.where(np.abs(gen[:, column]) < 1e50, gen[:, column], np.nan) for column in (3, 4))
    crossed = qmin > qmax
    warn(np.isin(np.arange(n), at[crossed]), "a generator's Qmin is above its Qmax, so its limits are left out")
    powers = {"p": gen[:, 1], "q": np.where(holds, np.nan, gen[:, 2])}
    powers |= {"qmin": np.where(crossed, np.nan, qmin), "qmax": np.where(crossed, np.nan, qmax)}
    values = {key: rounded(column / mva) for key, column in powers.items()}
    values["vm"] = np.where(holds, np.where(on, setpoint[at], gen[:, 5]), np.nan)
    values |= {"label": _labels(case, "gen"), "origin": _origins(case, "gen")}
    draft.add("G", [f"G{row + 1}" for row in range(len(gen))], at, values, flags={"off": gen[:, 7] <= 0})
    return tuple(warnings)


def _add_meters(case: Case, draft: Draft, buses: Buses) -> Buses:
    """The tables of the paper's authors, which count generation as positive. Vm and Va hold the true state."""
    n = len(buses)
    metered = np.zeros(n, bool)

    def read(table: str, pairs: int) -> tuple[Ints, list[Interval]]:
        if table not in case.tables:
            return np.zeros(0, int), [Interval(np.zeros(0), np.zeros(0))] * pairs
        cells, rows = case.tables[table][:, 1 : 1 + 2 * pairs], _bus_rows(case, table)
        case.refuse(table, ~(np.abs(cells) < 1e15).all(axis=1), "holds a value that is not a number")
        metered[rows] = True
        return rows, [Interval(*np.sort(cells[:, 2 * k : 2 * k + 2]).T) for k in range(pairs)]

    def add(letter: str, stem: str, rows: Ints, bounds: dict[str, Interval]) -> None:
        names = named_by_bus(stem, buses.names, rows)
        spreads = {key: Spread.blank(len(rows), low=rounded(b.low), high=rounded(b.high)) for key, b in bounds.items()}
        draft.add(letter, names, rows, {key: (s.low + s.high) / 2 for key, s in spreads.items()}, spreads=spreads)

    at_v, (vr, vi) = read("Vpmu", 2)
    at_i, injected = read("Ipmu", 2)
    rows = np.concatenate([at_v, np.setdiff1d(at_i, at_v)])
    has_current = np.isin(rows, at_i) & np.isin(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    bounds = {}
    for key, part in (("vr", vr), ("vi", vi)):
        bounds[key] = Interval(
            *(np.append(end, np.full(len(rows) - len(at_v), np.nan)) for end in (part.low, part.high))
        )
    for key, part in zip(("ir", "ii"), injected):
        totals = (np.bincount(at_i, end, n)[rows] for end in (part.low, part.high))
        bounds[key] = -Interval(*(np.where(has_current, total, np.nan) for total in totals))
    add("P", "PMU", rows, bounds)

    rows, (p, q, vm) = read("RTU", 3)
    if len(rows):
        case.refuse("RTU", vm.low <= 0, "has a voltage bound that is not positive")
    add("R", "RTU", rows, dict(zip("gb", rtu.admittance_of_power(vm, -p, -q))))
    known = ~np.isnan(buses.vm + buses.va) & ~buses.off
    true_vm, true_va = (np.where(known, column, np.nan) for column in (buses.vm, buses.va))
    return replace(buses, zero=~metered & ~buses.off, true_vm=true_vm, true_va=true_va)
