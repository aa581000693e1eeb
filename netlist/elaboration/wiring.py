"""Checks that span cards: names, what each meter is bound to, and how the buses are used."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ecsim.models.card import DeviceCard, MeterCard
from ecsim.models.errors import did_you_mean
from ecsim.netlist.circuit import BUS_KEYS, Buses, Circuit
from ecsim.netlist.device_names import devices_by_name
from ecsim.netlist.elaboration.tabulate import Rows, find_branch
from ecsim.netlist.elaboration.windings import legs_by_transformer
from ecsim.netlist.syntax.units import is_energy
from ecsim.netlist.table import GROUND, INJECTION, Table


def gather_buses(known: Buses, names: list[str], bus: Rows, truth: Rows) -> Buses:
    """`names` begin with those of the buses that are `known` already."""
    buses = Buses.named(names)
    for key, column in vars(known).items():
        if isinstance(column, np.ndarray):
            getattr(buses, key)[: len(known)] = column
    targets = {key: getattr(buses, key) for key in BUS_KEYS}
    for rows, columns in ((bus, targets), (truth, {"vm": buses.true_vm, "va": buses.true_va})):
        nodes = rows.table.nodes[:, 0]
        for key, column in columns.items():
            values = rows.table.values[key]
            given = np.flatnonzero(~np.isnan(values) & (nodes != GROUND))
            new = given[np.isnan(column[nodes[given]])][::-1]
            column[nodes[new]] = values[new]
            for row in given[column[nodes[given]] != values[given]].tolist():
                rows.error(row, f"bus {names[nodes[row]]} already has {key}={column[nodes[row]]:g}", key)
    for row in np.flatnonzero(np.isnan(truth.table.values["vm"] + truth.table.values["va"])).tolist():
        if len(truth.statements[row].keys) < 2:
            truth.error(row, ".truth needs both vm= and va=")
    nodes = bus.table.nodes[:, 0]
    for flag, mask in (("zero", buses.zero), ("off", buses.off)):
        mask[nodes[bus.table.flags[flag] & (nodes != GROUND)]] = True
    labels = zip(nodes.tolist(), bus.labels)
    return replace(buses, comments={**known.comments, **{k: label for k, label in labels if label and k != GROUND}})


def check_names(tables: list[Rows], known: Mapping[str, Table]) -> None:
    for rows in tables:
        folded = [name.lower() for name in rows.table.names]
        if folded and (earlier_cards := known.get(rows.table.card.letter)):
            taken = set(map(str.lower, earlier_cards.names))
            for row in (row for row, name in enumerate(folded) if name in taken):
                rows.error(row, f"the name '{rows.table.names[row]}' is already used", hint="change that card with set")
        if len(set(folded)) == len(folded):
            continue
        first: dict[str, int] = {}
        for row, name in enumerate(folded):
            if (earlier := first.setdefault(name, row)) != row:
                at = rows.statements[earlier].at_word()
                rows.error(row, f"the name '{rows.table.names[row]}' is already used at {at}")


def bind_meters(circuit: Circuit, tables: list[Rows], rejected: set[str]) -> None:
    """Fills each meter table's `branch` column."""
    if not any(rows.branch_names for rows in tables):
        return
    branches = circuit.branches
    stars = {name: branches.rows["T"][legs] for name, legs in legs_by_transformer(circuit).items()}
    star_of = {-2 - k: legs for k, legs in enumerate(stars.values())}  # stands for whichever leg touches the meter
    index = dict(zip(stars, star_of)) | dict(zip(map(str.lower, branches.names), range(len(branches))))
    for rows in tables:
        table = rows.table
        named = np.fromiter(rows.branch_names, int)
        table.branch[named] = [
            INJECTION if rows.scopes[row].prefix else index.get(text.lower(), INJECTION)
            for row, text in rows.branch_names.items()
        ]
        for row in named[table.branch[named] == INJECTION].tolist():
            scope, statement, text = rows.scopes[row], rows.statements[row], rows.branch_names[row]
            if (scope.prefix + text).lower() not in rejected:
                with scope.reading(statement, partial(statement.at_pair, "branch")):
                    table.branch[row] = find_branch(text, scope, index, branches.names)
        for row in np.flatnonzero(table.branch < -1).tolist():
            legs = star_of[table.branch[row]]
            table.branch[row] = legs[np.argmax(branches.nodes[legs, 0] == table.nodes[row, 0])]
        bound = np.flatnonzero(table.branch >= 0)
        names = [*circuit.buses.names, "0"]
        for row in bound[(branches.nodes[table.branch[bound]] != table.nodes[bound]).all(axis=1)].tolist():
            start, end = (names[node] for node in branches.nodes[table.branch[row]])
            message = f"{branches.names[table.branch[row]]} does not touch bus {names[table.nodes[row, 0]]}"
            rows.error(row, message, "branch", f"it runs from {start} to {end}")
        for row in bound[~branches.live[table.branch[bound]] & circuit.live(table)[bound]].tolist():
            message = f"{branches.names[table.branch[row]]} is off, so {table.names[row]}'s flow readings are not used"
            rows.scopes[row].warn(rows.statements[row], message, rows.statements[row].at_pair("branch"))


def bind_devices(circuit: Circuit, rows: Rows, rejected: set[str]) -> None:
    """Gives each `device=` of these meters its card's full name, and checks that they suit each other."""
    table, names = rows.table, circuit.buses.names
    if "device" not in table.notes:
        return
    known = devices_by_name(circuit)
    for row in np.flatnonzero(table.notes["device"] != "").tolist():
        text, meter, scope = table.notes["device"][row], table.names[row], rows.scopes[row]
        while (scope.prefix + text).lower() not in known and scope.caller:
            scope = scope.caller
        if not (device := known.get((scope.prefix + text).lower())):
            if text.lower() not in rejected:
                hint = did_you_mean(text, [device.name for device in known.values()])
                rows.error(row, f"there is no load or generator '{text}'", "device", hint)
            continue
        table.notes["device"][row] = device.name
        needs_leg = len(device.leg) and not (table.note("ph")[row] or table.note("across")[row])
        if table.branch[row] >= 0:
            rows.error(row, f"{meter} has both branch= and device=", "device", "a meter reads one of them")
        elif device.bus != table.nodes[row, 0]:
            message = f"{device.name} is at bus {names[device.bus]}, not at {names[table.nodes[row, 0]]}"
            rows.error(row, message, "device", f"put {meter} at {names[device.bus]}")
        elif needs_leg and table.note("vm.unit")[row] in ("V", "kV"):
            hint = f"add {'ph' if len(device.leg) == 1 else 'across'}={device.leg}"
            rows.error(row, f"{meter} needs the phase that its volts are of", "vm", hint)


def check_energies(rows: Rows) -> None:
    table = rows.table
    for key in (key for key in table.notes if key.endswith((".register", ".export"))):
        for row in np.flatnonzero(table.notes[key] != "").tolist():
            if not is_energy(table.note(f"{key[0]}.unit")[row]):
                rows.error(row, f"{key}= is for an energy", key, f"give {key[0]} its unit, as in p=?kWh or q=?kVArh")


def check_buses(circuit: Circuit, tables: list[Rows], bus: Rows, truth: Rows, rejected: set[str], known: int) -> None:
    """The first `known` buses were there before these cards."""
    names = circuit.buses.names
    nodes = np.concatenate([rows.table.nodes.ravel() for rows in tables])
    uses = np.bincount(nodes[nodes != GROUND], minlength=len(names) + 1)
    uses[bus.table.nodes] += 2
    uses[GROUND] = uses[:known] = 2

    def suggest(node: int) -> str:
        others = [names[k] for k in np.flatnonzero(uses[:-1]).tolist() if k != node]
        return "" if names[node].isdigit() else did_you_mean(names[node], others)

    for row in np.flatnonzero(uses[truth.table.nodes[:, 0]] == 0).tolist():
        if names[node := truth.table.nodes[row, 0]].lower() not in rejected:
            statement = truth.statements[row]
            truth.scopes[row].error(statement, f"there is no bus '{names[node]}'", statement.at_word(1), suggest(node))
    for rows in () if circuit.readings_files else tables:  # a row of a table may be a node's second use
        for row, end in np.argwhere(uses[rows.table.nodes] == 1)[:20].tolist():
            if names[node := rows.table.nodes[row, end]].lower() not in rejected:
                statement = rows.statements[row]
                hint = suggest(node) or "check its spelling, or declare it with .bus"
                rows.scopes[row].warn(
                    statement, f"node '{names[node]}' is used only once", statement.at_word(1 + end), hint
                )
    _check_zero_injection(circuit, tables)


def _check_zero_injection(circuit: Circuit, tables: list[Rows]) -> None:
    zero = np.append(circuit.zero_injection, False)
    declared = np.append(circuit.buses.zero, False)
    for rows in tables:
        table, nodes = rows.table, rows.table.nodes[:, 0]
        if isinstance(table.card, MeterCard) and not circuit.readings_files:
            suspect, reason = zero[nodes] & ~declared[nodes], "is off, so an estimate takes its bus to draw nothing"
            hint = "add a D card if something is connected there"
        elif isinstance(table.card, DeviceCard):
            suspect, reason = declared[nodes] & circuit.live(table), "sits on a bus that is declared zero"
            hint = "an estimate takes that bus to draw nothing"
        else:
            continue
        for row in np.flatnonzero(suspect)[:5].tolist():
            rows.scopes[row].warn(rows.statements[row], f"{table.names[row]} {reason}", hint=hint)
