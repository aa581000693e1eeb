"""What an edit reaches: the cards behind a name, the warnings about them, and each point of a sweep."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.models.card import Card
from ecsim.models.errors import InputError, Position, did_you_mean
from ecsim.netlist.circuit import Circuit, Sweep
from ecsim.netlist.elaboration.hierarchy import card_letter
from ecsim.netlist.elaboration.windings import legs_by_transformer

Rows = dict[str, Ints]  # by the letter of their table


def index_of(names: list[str], name: object) -> int | None:
    if str(name) in names:
        return names.index(str(name))
    folded = str(name).lower()
    return next((k for k, known in enumerate(names) if known.lower() == folded), None)


def card_rows(circuit: Circuit, name: str) -> Rows:
    table = circuit.tables.get(card_letter(str(name) or " "))
    row = index_of(table.names, name) if table else None
    return {} if table is None or row is None else {table.card.letter: np.array([row])}


def part_rows(circuit: Circuit, name: str) -> Rows:
    """The cards that a three-winding transformer or a subcircuit call became."""
    if legs := legs_by_transformer(circuit).get(str(name).lower()):
        return {"T": np.array(legs)}
    prefix = f"{name}.".lower()
    rows = {
        card.letter: np.flatnonzero([known.lower().startswith(prefix) for known in table.names])
        for card, table in circuit.cards(Card)
    }
    return {letter: found for letter, found in rows.items() if len(found)}


def unknown(circuit: Circuit, name: str, kind: str) -> InputError:
    names = [known for table in circuit.tables.values() for known in table.names]
    hint = did_you_mean(str(name), names + (circuit.buses.names if "bus" in kind else []))
    return InputError.of(f"there is no {kind} '{name}'", hint=hint)


def without_warnings(circuit: Circuit, cards: Rows, source: str = "") -> Circuit:
    """Without those about these cards as they were read, or as an earlier edit of this name left them."""
    if not circuit.warnings:
        return circuit
    places = (circuit.position(circuit.tables[letter], row) for letter, rows in cards.items() for row in rows.tolist())
    lines = {(at.file, at.line, at.text[:400]) for at in places if at}

    def stale(at: Position | None) -> bool:
        return at is not None and (at.file == source or (at.file, at.line, at.text[:400]) in lines)

    return replace(circuit, warnings=tuple(warning for warning in circuit.warnings if not stale(warning.position)))


@dataclass(frozen=True)
class EditedSweep:
    """The points of `.step`, each with the same edit."""

    sweep: Sweep
    edit: Callable[[Circuit], Circuit]

    def points(self) -> Iterator[dict[str, float]]:
        return self.sweep.points()

    def __len__(self) -> int:
        return len(self.sweep)

    def circuit(self, index: int) -> Circuit:
        return self.edit(self.sweep.circuit(index))


def swept(circuit: Circuit, edit: Callable[[Circuit], Circuit]) -> Circuit:
    return replace(circuit, sweep=EditedSweep(circuit.sweep, edit)) if circuit.sweep else circuit
