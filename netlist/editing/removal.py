"""Takes cards out of a circuit, and renumbers what is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ecsim.models.arrays import Ints, Mask
from ecsim.models.card import Dimension
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import BUS_KEYS, Buses, Circuit
from ecsim.netlist.editing.targets import card_rows, part_rows, swept, unknown, without_warnings
from ecsim.netlist.elaboration.assembly import noting_unused_readings
from ecsim.netlist.elaboration.directives import prints_on


def remove(circuit: Circuit, names: Sequence[str]) -> Circuit:
    gone = {letter: np.zeros(len(table), bool) for letter, table in circuit.tables.items()}
    inner = []
    for name in names:
        found = card_rows(circuit, name) or part_rows(circuit, name)
        if not found:
            raise unknown(circuit, name, "card")
        for letter, rows in found.items():
            gone[letter][rows] = True
        inner.append(f"{name}.".lower())
    stays = np.ones(len(circuit.branches), bool)
    for letter, rows in circuit.branches.rows.items():
        stays[rows] = ~gone[letter]
    tables = {letter: table.take(np.flatnonzero(~gone[letter])) for letter, table in circuit.tables.items()}
    for letter, table in tables.items():
        if len(orphans := np.flatnonzero(~np.append(stays, True)[table.branch])):
            meters, branch = name_some(table.names[row] for row in orphans), table.branch[orphans[0]]
            hint = "remove them in the same call, or switch the branch off with set"
            raise InputError.of(f"{circuit.branches.names[branch]} still has meters: {meters}", hint=hint)
        tables[letter] = replace(table, branch=_renumbering(stays)[table.branch])
    removed = {circuit.tables[letter].names[row] for letter in "DG" for row in np.flatnonzero(gone[letter]).tolist()}
    for meter, device in zip(tables["R"].names, tables["R"].note("device")) if removed else ():
        if device in removed:
            raise InputError.of(f"{device} still has the meter {meter}", hint="remove both in the same call")
    rows_gone = {letter: np.flatnonzero(rows) for letter, rows in gone.items()}
    edited = _without_idle_buses(replace(without_warnings(circuit, rows_gone), tables=tables), tuple(inner))
    edited = noting_unused_readings(replace(edited, prints=prints_on(edited, circuit.prints)))
    return swept(edited, partial(remove, names=names))


def _renumbering(stays: Mask) -> Ints:
    """From old indices to new ones. The last entry keeps -1 as it is."""
    return np.append(np.cumsum(stays) - 1, -1)


def _without_idle_buses(circuit: Circuit, inner: tuple[str, ...]) -> Circuit:
    """A bus that no card names is gone, as from a netlist, unless `.bus` said something of it. One whose name starts
    with one of `inner` was part of what has been removed."""
    buses = circuit.buses
    columns = {key: column for key, column in vars(buses).items() if isinstance(column, np.ndarray)}
    stays = np.any([buses.zero, buses.off, *(~np.isnan(getattr(buses, key)) for key in BUS_KEYS)], axis=0)
    stays = np.append(stays & ~np.array([name.lower().startswith(inner) for name in buses.names], bool), False)
    references = {
        letter: [key for key, param in table.card.numbers.items() if param.dimension is Dimension.BUS]
        for letter, table in circuit.tables.items()
    }
    for letter, table in circuit.tables.items():
        stays[table.nodes] = True
        for key in references[letter]:
            stays[np.nan_to_num(table.values[key], nan=-1).astype(int)] = True
    stays, tables = stays[:-1], {}
    new = _renumbering(stays)
    for letter, table in circuit.tables.items():
        named = {key: new[np.nan_to_num(table.values[key], nan=-1).astype(int)] for key in references[letter]}
        values = {**table.values, **{key: np.where(bus < 0, np.nan, bus) for key, bus in named.items()}}
        tables[letter] = replace(table, nodes=new[table.nodes], values=values)
    remaining = Buses.named(
        [name for name, kept in zip(buses.names, stays.tolist()) if kept],
        comments={int(new[bus]): label for bus, label in buses.comments.items() if stays[bus]},
        **{key: column[stays] for key, column in columns.items()},
    )
    return replace(circuit, buses=remaining, tables=tables)
