"""Adds statements to a circuit. A netlist is read by adding its statements to an empty one."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ecsim.models import three_winding
from ecsim.models.card import MeterCard
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration import wiring
from ecsim.netlist.elaboration.card_models import read_model, with_matrices, with_models
from ecsim.netlist.elaboration.cells import CellReader
from ecsim.netlist.elaboration.directives import Settings, prints_on, read_prints, read_settings
from ecsim.netlist.elaboration.grouping import BUS, TRUTH, CardGrouper
from ecsim.netlist.elaboration.hierarchy import flatten
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import Reported, Scope
from ecsim.netlist.elaboration.tabulate import Rows, Tabulator
from ecsim.netlist.elaboration.unit_checks import check_units
from ecsim.netlist.elaboration.windings import with_stars
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.table import Table

_UNUSED = "only a power flow is asked for, so the readings are not used"


def extend(
    start: Circuit,
    body: list[Statement],
    scope: Scope,
    titled: Collection[Source] = (),
    replacing: Callable[[Table, Table], Table] | None = None,
) -> Circuit:
    """`titled` are the included files that are netlists of their own. With `replacing`, the cards take the place of
    those with their names: it makes a table from the old one and the new rows."""
    if start.tables and scope.definition.phases > start.phases:
        raise InputError.of(".phases cannot be added to a circuit", hint="put it in the netlist")
    phases = scope.definition.phases = max(scope.definition.phases, start.phases)
    _read_definitions(scope)
    layout, statements = CardGrouper(start.buses.names, scope.cards), flatten(body, scope)
    layout.sort(with_models(with_matrices(statements) if phases == 3 else statements, scope.cards, layout.rejected))
    settings = read_settings(
        layout.directives, scope, Settings(mva=start.base_mva if start.tables else None, hz=start.hz)
    )
    kv = np.append(start.buses.kv, np.full(len(layout.bus_names) - len(start.buses) + 1, np.nan))
    first_order = max((int(table.order.max(initial=-1)) + 1 for table in start.tables.values()), default=0)
    reader = CellReader(settings.mva or 100.0, kv, layout.bus_index)
    tabulator = Tabulator(reader, settings.hz, start.sources, first_order)

    bus, truth, triple = (
        tabulator.tabulate(card, layout.groups[card.letter]) for card in (BUS, TRUTH, three_winding.CARD)
    )
    made = {letter: tabulator.tabulate(card, layout.groups[letter]) for letter, card in scope.cards.items()}
    if phases == 3:
        _refuse_balanced_only(truth, triple)
    else:
        made["T"] = with_stars(made["T"], triple, tabulator)
    tables = list(made.values())
    buses = wiring.gather_buses(start.buses, layout.bus_names, bus, truth)
    circuit = replace(
        start,
        title=start.title if settings.title is None else settings.title,
        buses=replace(buses, kv=np.where(np.isnan(buses.kv), kv[:-1], buses.kv)),
        base_mva=reader.mva,
        hz=settings.hz,
        phases=phases,
        options=start.options.updated(settings.options),
        readings_files=(*start.readings_files, *settings.readings_files),
        definitions=_kept(scope) or start.definitions,
    )
    wiring.check_names(tables, {} if replacing else start.tables)
    meters = [rows for rows in tables if isinstance(rows.table.card, MeterCard)]
    circuit = _with_tables(circuit, [rows for rows in tables if not isinstance(rows.table.card, MeterCard)], replacing)
    wiring.bind_meters(circuit, meters, layout.rejected)
    wiring.bind_devices(circuit, made["R"], layout.rejected)
    wiring.check_energies(made["R"])
    circuit = _with_tables(circuit, meters, replacing)
    wiring.check_buses(circuit, tables, bus, truth, layout.rejected, len(start.buses))
    check_units(circuit, [rows for rows in (bus, truth, triple, *tables) if len(rows.table)])
    prints = prints_on(circuit, start.prints) + read_prints(settings.prints, scope, circuit)
    scope.log.raise_errors()

    asked = [(analysis, at) for analysis, at in settings.analyses if at.source not in titled]
    if not asked and not start.analyses:  # an included netlist's own will do, but for a power flow that ignores meters
        asked = [(analysis, at) for analysis, at in settings.analyses if analysis.kind != "pf" or not _metered(circuit)]
    circuit = replace(
        circuit,
        prints=prints,
        analyses=(*start.analyses, *(analysis for analysis, _ in asked)),
        warnings=(*start.warnings, *scope.log.diagnostics),
    )
    circuit = noting_unused_readings(circuit, asked[0][1].at_word() if asked else None)
    lowered(circuit)  # for the faults in how its phases are connected
    return circuit


def _refuse_balanced_only(truth: Rows, triple: Rows) -> None:
    if len(truth.table):
        truth.error(0, ".truth cannot be given in three phases", hint=".mc takes the true state from the power flow")
    for row, name in enumerate(triple.table.names):
        hint = "write its star: a T card with the flag leg from each winding's bus to one more bus"
        triple.error(row, f"{name} has three windings, which one card cannot have in three phases", hint=hint)


def noting_unused_readings(circuit: Circuit, at: Position | None = None) -> Circuit:
    """With the warning that no analysis uses its readings, if that is so, and otherwise without."""
    noted = [warning for warning in circuit.warnings if warning.message == _UNUSED]
    unused = {analysis.kind for analysis in circuit.analyses} == {"pf"} and _metered(circuit)
    if unused == bool(noted):
        return circuit
    warning = Diagnostic(_UNUSED, at, "add .se to estimate the state from them", "warning")
    others = tuple(warning for warning in circuit.warnings if warning.message != _UNUSED)
    return replace(circuit, warnings=(*others, warning) if unused else others)


def _metered(circuit: Circuit) -> bool:
    return bool(circuit.readings_files) or bool(circuit.attached(MeterCard).any())


def _read_definitions(scope: Scope) -> None:
    """For their faults, which count even where nothing uses them."""
    for name in scope.definition.params:
        with suppress(Reported):
            scope.lookup(name)
    for model in scope.definition.models.values():
        read_model(model, scope)


def _kept(scope: Scope) -> Scope | None:
    top = scope.definition
    return replace(scope, log=Log()) if top.params or top.models or top.subcircuits or scope.known else None


def _with_tables(circuit: Circuit, made: list[Rows], replacing: Callable[[Table, Table], Table] | None) -> Circuit:
    tables = dict(circuit.tables)
    for rows in made:
        old, new = circuit.tables.get(rows.table.card.letter), rows.table
        if old and new:
            new = replacing(old, new) if replacing else Table.joined([old, new])
        tables[new.card.letter] = old if old and not new else new
    return replace(circuit, tables=tables)
