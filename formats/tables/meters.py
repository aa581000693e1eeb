"""Turns the rows of a table of readings into a circuit's meters, states and tap positions."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ecsim.formats.tables.net_energies import netted
from ecsim.formats.tables.rows import Rows, read_rows
from ecsim.formats.tables.tag_map import CONTROLS
from ecsim.models import CARDS
from ecsim.models.arrays import Ints, Mask
from ecsim.models.card import Dimension, MeterCard
from ecsim.models.errors import InputError
from ecsim.models.phases.wires import meter_base
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.editing.targets import swept
from ecsim.netlist.elaboration.assembly import noting_unused_readings
from ecsim.netlist.options import Analysis
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.switching import switched
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.units import unit_factors
from ecsim.netlist.table import INJECTION, Spread, Table

_ANGLES = {"vm": "va", "im": "ia"}  # a magnitude that has its angle beside it is a PMU's
_VOLTAGES = [key for key, param in QUANTITIES.items() if param.dimension is Dimension.VOLTAGE] + ["va"]


class _TableSource(Source):
    """A table among a circuit's files."""


def with_readings(circuit: Circuit, source: Any) -> Circuit:
    """Adds a table of readings, from a file or a DataFrame. If no estimate is asked for, `.se` replaces `.pf`."""
    return _apply(circuit, read_rows(circuit, source), estimate=True)


def with_stated_readings(circuit: Circuit) -> Circuit:
    """Adds the tables that the netlist names with `.readings`."""
    for file in circuit.readings_files:
        try:
            circuit = _apply(circuit, read_rows(circuit, file.path), estimate=False)
        except InputError as error:
            last = error.diagnostics[-1]
            named = replace(last, trail=(*last.trail, f"the table is named at {file.position}"))
            raise InputError([*error.diagnostics[:-1], named]) from None
    return circuit


def _apply(circuit: Circuit, rows: Rows, estimate: bool) -> Circuit:
    tables = dict(circuit.tables)
    for letter, table in _meters(circuit, netted(rows)).items():
        tables[letter] = Table.joined([tables[letter], table])
    changed = replace(
        circuit,
        buses=replace(circuit.buses, zero=_zero(circuit, rows)),
        tables=tables,
        sources=(*circuit.sources, _TableSource(rows.name, "", rows.path and rows.path.absolute())),
        warnings=(*circuit.warnings, *rows.warnings),
        readings_files=(),
    )
    if estimate and len(changed.readings) and all(analysis.kind == "pf" for analysis in circuit.analyses):
        prints = tuple(replace(item, analysis="") if item.analysis == "pf" else item for item in circuit.prints)
        changed = replace(changed, analyses=(Analysis("se"),), prints=prints)
    changed = noting_unused_readings(_controlled(changed, rows))
    lowered(changed)  # for any fault that no single cell has
    return swept(changed, partial(_apply, rows=rows, estimate=estimate))


def _zero(circuit: Circuit, rows: Rows) -> Mask:
    """Any meter card ends its bus's zero injection, but a row does so only if it reads that injection.

    So the other buses that get a meter are declared zero, which a later table may undo.
    """
    metered, ended, by_table = np.zeros((3, len(circuit.buses)), bool)
    reads = ~np.isin(rows.keys, CONTROLS)
    metered[rows.bus[reads]] = True
    ended[rows.bus[reads & (rows.branch == INJECTION) & ~np.isin(rows.keys, _VOLTAGES) & ~np.isinf(rows.sd)]] = True
    earlier = [k for k, source in enumerate(circuit.sources) if isinstance(source, _TableSource)]
    for _, table in circuit.cards(MeterCard):
        by_table[table.nodes[np.isin(table.source, earlier) & (table.line > 0)]] = True
    return (circuit.buses.zero & ~(ended & by_table)) | (circuit.zero_injection & metered & ~ended)


def _cards(rows: Rows) -> dict[tuple[str, int, int, str, int], dict[str, int]]:
    """The row for each key of each card. A terminal has one card, and more only where a quantity is read again."""
    parts = [f"{leg} {device}" for leg, device in zip(rows.legs.tolist(), rows.devices.tolist())]
    places = list(zip(rows.keys.tolist(), rows.bus.tolist(), rows.branch.tolist(), parts))
    totals = Counter(places)
    seen: Counter[tuple[str, int, int, str]] = Counter()
    cards: dict[tuple[str, int, int, str, int], dict[str, int]] = {}
    for row, place in enumerate(places):
        key, bus, branch, leg = place
        if key not in CONTROLS:
            phasor = seen[place] < totals[_ANGLES.get(key, ""), bus, branch, leg]
            letter = "R" if key in CARDS["R"].by_key and not phasor else "P"
            repeat = seen[place] - (0 if phasor else totals[_ANGLES.get(key, ""), bus, branch, leg])
            cards.setdefault((letter, bus, branch, leg, repeat), {})[key] = row
            seen[place] += 1
    return cards


def _names(circuit: Circuit, letter: str, buses: list[int], branches: list[int], legs: list[str]) -> list[str]:
    """`legs` are what else tells the cards at one terminal apart."""
    taken, names = {name.lower() for name in circuit.tables[letter].names}, []
    repeats: Counter[str] = Counter()
    for bus, branch, leg in zip(buses, branches, legs):
        name = stem = {"R": "RTU", "P": "PMU"}[letter] + circuit.buses.names[bus]
        if branch != INJECTION:
            name = stem = f"{stem}_{circuit.branches.names[branch]}"
        if leg:
            name = stem = f"{stem}_{leg}"
        while name.lower() in taken:
            repeats[stem] += 1
            name = f"{stem}_{repeats[stem] + 1}"
        taken.add(name.lower())
        names.append(name)
    return names


def _meters(circuit: Circuit, rows: Rows) -> dict[str, Table]:
    cards, tables = _cards(rows), {}
    first = 1 + max(int(table.order.max(initial=0)) for table in circuit.tables.values())
    for letter in {place[0] for place in cards}:
        members = [keys for place, keys in cards.items() if place[0] == letter]
        leaders = np.array([next(iter(keys.values())) for keys in members])
        values, spreads, notes, legs = {}, {}, {}, rows.legs[leaders]
        for key, size in (("ph", 1), ("across", 2)) if legs.any() else ():
            notes[key] = np.array([leg if len(leg) == size else "" for leg in legs], object)
            values[key] = np.where(notes[key] == "", np.nan, 1.0)
        devices = rows.devices[leaders]
        if letter == "R" and devices.any():
            notes["device"], values["device"] = devices, np.where(devices == "", np.nan, 1.0)
        for key in {key for keys in members for key in keys}:
            chosen = np.array([keys.get(key, -1) for keys in members])
            units, kv = _picked(rows.units, chosen, ""), circuit.buses.kv[rows.bus[leaders]]
            if legs.any():
                kv = kv * [meter_base(QUANTITIES[key].dimension, leg, unit) for leg, unit in zip(legs, units)]
            factors = unit_factors(units, QUANTITIES[key].dimension, circuit.base_mva, kv)
            values[key] = _picked(rows.values, chosen, np.nan) / factors
            sd, relative = _picked(rows.sd, chosen, np.nan) / factors, _picked(rows.relative, chosen, np.nan)
            spreads[key] = Spread.blank(len(members), sd=sd, relative=relative)
            plain = "deg" if QUANTITIES[key].dimension is Dimension.ANGLE else "pu"
            notes[f"{key}.unit"] = np.where((chosen >= 0) & (units == "") & np.isnan(values[key]), plain, units)
            notes[f"{key}.tag"] = _picked(rows.tags, chosen, "")
            notes[f"{key}.scale"] = _picked(rows.scales, chosen, 1.0)
            for note, column in (("register", rows.registers), ("export", rows.exports)):
                if (picked := _picked(column, chosen, "")).any():
                    notes[f"{key}.{note}"] = picked
        bus, branch = rows.bus[leaders], rows.branch[leaders]
        tables[letter] = Table.build(
            circuit.tables[letter].card,
            _names(circuit, letter, bus.tolist(), branch.tolist(), np.where(devices == "", legs, devices).tolist()),
            bus,
            first + leaders,
            values,
            spreads=spreads,
            notes=notes,
            branch=branch,
            source=np.full(len(members), len(circuit.sources)),
            line=rows.lines[leaders],
        )
    return tables


def _picked(column: Any, rows: Ints, blank: Any) -> Any:
    return np.where(rows >= 0, column[rows], blank)


def _controlled(circuit: Circuit, rows: Rows) -> Circuit:
    """With the states and tap positions of the rows, and their tags on the branches."""
    if not (chosen := np.isin(rows.keys, CONTROLS)).any():
        return circuit
    tables, settings = dict(circuit.tables), np.full((len(CONTROLS), len(circuit.branches)), np.nan)
    for key, setting in zip(CONTROLS, settings):
        row_of = np.full(len(circuit.branches), -1)
        row_of[rows.branch[rows.keys == key]] = np.flatnonzero(rows.keys == key)
        setting[:] = _picked(rows.values, row_of, np.nan)
        for letter, branches in circuit.branches.rows.items():
            table, tagged = tables[letter], np.where(_picked(rows.tags, row_of, "") != "", row_of, -1)[branches]
            if (tagged >= 0).any():
                columns = {f"{key}.tag": rows.tags, f"{key}.scale": rows.scales}
                notes = {note: _picked(column, tagged, table.note(note)) for note, column in columns.items()}
                tables[letter] = replace(table, notes={**table.notes, **notes})
    branches = np.unique(rows.branch[chosen])
    return switched(replace(circuit, tables=tables), branches, *settings[:, branches])
