"""From a netlist's text to its circuit."""

from __future__ import annotations

import gc
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.card import Card
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Buses, Circuit
from ecsim.netlist.elaboration.assembly import extend
from ecsim.netlist.elaboration.hierarchy import outline
from ecsim.netlist.elaboration.includes import Includer
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import Definition, Scope
from ecsim.netlist.elaboration.steps import Step, read_steps
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.statements import Statement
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
    body: list[Statement]
    sources: list[Source]
    titled: set[Source]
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
        start = Circuit(self.title, Buses.named([]), {}, sources=self.sources)
        circuit = extend(start, self.body, Scope(self.top, log, known=dict(point)), self.titled)
        is_library = self.top.subcircuits or self.top.models
        if not (is_library or circuit.cards(Card) or len(circuit.buses)):
            raise log.refuse("the netlist has no cards", self.sources[0].position(1), "the first line is only a title")
        return circuit


def read_netlist(source: Source) -> Circuit:
    """With `.step`, the circuit has each parameter at its `.param` value and holds the points in `sweep`."""
    log = Log()
    with paused_collector():
        includer = Includer(log)
        title = includer.read(source)
        top, body = outline(includer.statements, log)
        steps = read_steps([s for s in body if s.words[0].lower() == ".step"], Scope(top, log))
        deck = Deck(title, top, body, includer.sources, includer.titled, steps)
        undefined = {step.name.lower(): step.values[0] for step in deck.steps if step.name.lower() not in top.params}
        circuit = deck.elaborate(log, undefined)
    return replace(circuit, sweep=deck) if deck.steps else circuit
