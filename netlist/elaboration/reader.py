"""From a netlist's text to its circuit."""

from __future__ import annotations

import gc
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models import CARDS
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration import wiring
from ecsim.netlist.elaboration.directives import read_prints, read_settings
from ecsim.netlist.elaboration.grouping import BUS, TRUTH, Layout
from ecsim.netlist.elaboration.hierarchy import check_size, define, flatten
from ecsim.netlist.elaboration.includes import Includer
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.meter_models import read_model
from ecsim.netlist.elaboration.scope import Definition, Reported, Scope
from ecsim.netlist.elaboration.steps import Step, read_steps
from ecsim.netlist.elaboration.tabulate import Tabulator
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.units import Amount


@contextmanager
def paused_collector() -> Iterator[None]:
    """Reading makes many small objects and few cycles; collecting while it runs makes it slower than linear."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@dataclass(frozen=True, eq=False)
class Deck:
    """A netlist that has been scanned once and can be elaborated at any point of its `.step`s."""

    title: str
    top: Definition
    sources: list[Source]
    steps: list[Step]

    def __len__(self) -> int:
        return math.prod(len(step.values) for step in self.steps)

    def points(self) -> Iterator[dict[str, float]]:
        for amounts in itertools.product(*(step.values for step in self.steps)):
            yield {step.name: amount.value for step, amount in zip(self.steps, amounts)}

    def circuit(self, index: int) -> Circuit:
        chosen = np.unravel_index(index, [len(step.values) for step in self.steps])
        point = {step.name.lower(): step.values[k] for step, k in zip(self.steps, chosen)}
        try:
            with paused_collector():
                return self.elaborate(Log(), point)
        except InputError as error:
            at = "at the step " + ", ".join(f"{name}={value:g}{unit}" for name, (value, unit) in point.items())
            raise InputError([replace(entry, trail=(*entry.trail, at)) for entry in error.diagnostics]) from None

    def elaborate(self, log: Log, point: dict[str, Amount]) -> Circuit:
        scope = Scope(self.top, log, known=dict(point))
        for name in self.top.params:
            with suppress(Reported):
                scope.lookup(name)
        for model in self.top.models.values():
            read_model(model, scope)
        layout = Layout(flatten(scope))
        settings = read_settings(layout.directives, scope)
        kv = np.full(len(layout.bus_names) + 1, np.nan)
        tabulator = Tabulator(settings.mva or 100.0, kv, self.sources, layout.bus_index)
        bus, truth, *tables = (
            tabulator.tabulate(card, layout.groups[card.letter]) for card in (BUS, TRUTH, *CARDS.values())
        )
        circuit = Circuit(
            title=self.title if settings.title is None else settings.title,
            buses=wiring.gather_buses(layout.bus_names, bus, truth),
            tables={rows.table.card.letter: rows.table for rows in tables},
            base_mva=tabulator.mva,
            options=Options(**settings.options, stated=frozenset(settings.options)),
            analyses=tuple(settings.analyses),
            sources=self.sources,
            readings_files=tuple(settings.readings_files),
        )
        wiring.check_names(tables)
        wiring.bind_meters(circuit, tables, layout.rejected)
        wiring.check_buses(circuit, tables, bus, truth, layout.rejected)
        is_library = self.top.subcircuits or self.top.models
        if not (log.errors or is_library or any(len(rows.table) for rows in tables)):
            log.error("the netlist has no cards", self.sources[0].position(1), "the first line is only a title")
        prints = read_prints(settings.prints, scope, circuit)
        log.raise_errors()
        return replace(circuit, prints=prints, warnings=log.diagnostics)


def read_netlist(source: Source) -> Circuit:
    """With `.step`, the circuit has each parameter at its `.param` value and holds the points in `sweep`."""
    log = Log()
    with paused_collector():
        includer = Includer(log)
        title = includer.read(source)
        top = define(includer.statements, log)
        check_size(top, log)
        stepped = [s for s in top.body if s.words[0].lower() == ".step"]
        deck = Deck(title, top, includer.sources, read_steps(stepped, Scope(top, log)))
        undefined = {step.name.lower(): step.values[0] for step in deck.steps if step.name.lower() not in top.params}
        circuit = deck.elaborate(log, undefined)
    return replace(circuit, sweep=deck) if deck.steps else circuit
