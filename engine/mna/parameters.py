"""The network's parameters that are to be estimated, and their places among the probes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import BranchCard, ShuntCard
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.phases.lowering import lowered


@dataclass(frozen=True)
class Parameter:
    """A parameter to estimate, with the value and deviation on its card, which is a `row` of the table `letter`."""

    element: str
    letter: str
    row: int
    key: str
    value: float
    sd: float

    @property
    def name(self) -> str:
        return f"{self.element}.{self.key}"


def uncertain_parameters(circuit: Circuit) -> list[Parameter]:
    """In three phases, the conductors of a card share the parameter of the first."""
    circuit, found = lowered(circuit), []
    for card, table in (*circuit.cards(BranchCard), *circuit.cards(ShuntCard)):
        names, first = table.names, np.ones(len(table), bool)
        if circuit.phasing and isinstance(card, BranchCard) and table.spreads:
            names = [name.rpartition(".")[0] for name in names]
            first = np.diff(circuit.phasing.card[circuit.branches.rows[card.letter]], prepend=-1) != 0
        for key, spread in table.spreads.items():
            values, sd = table.values[key], spread.deviation(table.values[key])
            rows = np.flatnonzero((sd > 0) & circuit.live(table) & first).tolist()
            found += [Parameter(names[row], card.letter, row, key, values[row], sd[row]) for row in rows]
    return sorted(found, key=lambda parameter: circuit.tables[parameter.letter].order[parameter.row])


def lay_out(
    circuit: Circuit, parameters: list[Parameter], explicit: Mapping[str, Mask], first: int
) -> tuple[Floats, dict[str, Ints], Ints]:
    """The probes' constant part; by card, the probes of its `explicit` rows' parameters, which begin at `first`; and
    those of the uncertain ones."""
    constants, by_card = [np.zeros(first)], {}
    for card, table in (*circuit.cards(BranchCard), *circuit.cards(ShuntCard)):
        chosen = np.flatnonzero(explicit[card.letter])
        shape = len(card.params), len(chosen)
        by_card[card.letter] = sum(map(len, constants)) + np.arange(shape[0] * shape[1]).reshape(shape)
        constants += [table.values[key][chosen] for key in card.by_key]
    offset = np.concatenate(constants)
    uncertain = np.zeros(len(parameters), int)
    for k, parameter in enumerate(parameters):
        key = list(circuit.tables[parameter.letter].card.by_key).index(parameter.key)
        chosen, probes = explicit[parameter.letter], by_card[parameter.letter][key]
        uncertain[k] = probes[chosen[: parameter.row].sum()]
        if circuit.phasing and (rows := circuit.branches.rows.get(parameter.letter)) is not None:
            probes[circuit.phasing.card[rows[chosen]] == circuit.phasing.card[rows[parameter.row]]] = uncertain[k]
    offset[uncertain] = 0.0
    return offset, by_card, uncertain
