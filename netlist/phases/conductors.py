"""Gathers the conductors of a three-phase circuit. Each is an ordinary two-port, and a card's are coupled.

A conductor's own current is that of a wire or a winding. A connection matrix turns those into the currents at the
card's terminals, and its conjugate transpose turns the terminals' voltages into those across the windings.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Complexes, Ints, Mask, Sparse
from ecsim.models.phases import line
from ecsim.models.phases.wires import EARTH, Legs, span
from ecsim.netlist.table import Table


@dataclass(frozen=True, eq=False)
class End:
    """One end of several like cards: the wire of each terminal, the terminals' nodes card by card, and `connection`
    with a row for each terminal and a column for each conductor: one for all the cards, or one for each."""

    wires: Sequence[str]
    nodes: Ints
    connection: Complexes

    @classmethod
    def straight(cls, wires: Sequence[str], nodes_of: Callable[[str], Ints]) -> End:
        return cls(wires, np.column_stack([nodes_of(wire) for wire in wires]), np.eye(len(wires)))

    @classmethod
    def across(cls, legs: Legs, nodes_of: Callable[[str], Ints]) -> End:
        wires = sorted(set("".join(legs)) - {EARTH})
        signs = [[((wire == leg[0]) - (wire == leg[1])) / span(leg) for leg in legs] for wire in wires]
        return replace(cls.straight(wires, nodes_of), connection=np.array(signs))


class Conductors:
    """They are numbered as they are added. `card` labels those that belong together, and `element` is the branch
    that they were written as, or -1. An end that is `idle` only repeats a terminal of its card, and carries nothing.

    Each of the `bridges` is a winding between two phases: their nodes, a conductor of its card, and which end of that.
    """

    def __init__(self) -> None:
        self.nodes, self.idle = np.zeros((0, 2), int), np.zeros((0, 2), bool)
        self.card, self.element, self.live = np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool)
        self.wires: list[str] = []
        self.bridges = np.zeros((0, 4), int)
        self._tables: dict[str, list[Table]] = defaultdict(list)
        self._entries: dict[str, list[tuple[Ints, Ints, Complexes]]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self.card)

    def add(
        self,
        table: Table,
        live: Mask,
        ends: tuple[End, End],
        element: Ints | int = -1,
        share: float = 1.0,
        series: Complexes | None = None,
        shunts: tuple[Complexes, Complexes] | None = None,
    ) -> Ints:
        """Each row of `table` becomes one conductor for each column of the ends' connections, with the row's values.
        Its per-unit values are those of a branch of which each conductor is this `share`.

        `series` is an impedance between their to ends, and `shunts` are admittances at each end. Returns their numbers.
        """
        count, own = len(table), ends[0].connection.shape[-1]
        size = max(own, *(len(end.wires) for end in ends))
        numbers = len(self) + np.arange(count * size).reshape(count, size)
        labels = next((end.wires for end in ends if len(set(end.wires)) == size), [str(k + 1) for k in range(size)])
        idle = np.array([np.arange(size) >= len(end.wires) for end in ends])
        nodes = np.stack([end.nodes[:, np.where(spare, 0, np.arange(size))] for end, spare in zip(ends, idle)], axis=2)
        self.nodes = np.vstack([self.nodes, nodes.reshape(-1, 2)])
        self.idle = np.vstack([self.idle, np.tile(idle.T, (count, 1))])
        self.card = np.append(self.card, numbers[:, 0].repeat(size))
        self.element = np.append(self.element, np.broadcast_to(element, count).repeat(size))
        self.live = np.append(self.live, live.repeat(size))
        self.wires += list(labels) * count

        returns = Table.build(line.RETURN, table.names, table.nodes, table.order, {})
        for source, places in ((table, slice(0, own)), (returns, slice(own, size))):
            if width := places.stop - places.start:
                rows = replace(source, notes={}).take(np.arange(count).repeat(width))
                names = [f"{name}.{label}" for name in table.names for label in labels[places]]
                flags = {**rows.flags, "off": ~live.repeat(width)}
                made = replace(rows, names=names, order=numbers[:, places].ravel(), flags=flags)
                self._tables[source.card.letter].append(made)
        for side, end in enumerate(ends):
            self._enter("connection", numbers, side, end.connection * np.sqrt(share))
            if shunts is not None:
                self._enter("shunt", numbers, side, shunts[side])
        if series is not None:
            self._enter("series", numbers, 1, series)
        return numbers

    def bridge(self, ends: tuple[End, End], sides: tuple[Legs, Legs], numbers: Ints) -> None:
        """Notes those windings of the cards with these conductors that lie between two phases."""
        for side, (end, legs) in enumerate(zip(ends, sides)):
            for leg in (leg for leg in legs if span(leg) > 1):
                nodes = end.nodes[:, [end.wires.index(wire) for wire in leg]]
                found = np.column_stack([nodes, numbers[:, 0], np.full(len(nodes), side)])
                self.bridges = np.vstack([self.bridges, found])

    def _enter(self, matrix: str, numbers: Ints, side: int, blocks: Complexes) -> None:
        blocks = np.broadcast_to(blocks, (len(numbers), *blocks.shape[-2:]))
        card, row, column = np.nonzero(blocks)
        places = 2 * numbers + side
        self._entries[matrix].append((places[card, row], places[card, column], blocks[card, row, column]))

    def matrix(self, name: str, place: Ints, terminal: Ints | None = None) -> Sparse:
        """With the from ends and then the to ends along each side, and each conductor at its `place`. A `terminal`
        takes over the row of each to end."""
        none = np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex)
        rows, columns, values = (np.concatenate(part) for part in zip(none, *self._entries[name]))
        if terminal is not None:
            rows = np.where(rows % 2, 2 * terminal[rows // 2] + 1, rows)
        index = tuple(place[k // 2] + k % 2 * len(self) for k in (rows, columns))
        return sparse.csr_array((values, index), (2 * len(self), 2 * len(self)))

    def tables(self, place: Ints, number: Ints) -> dict[str, Table]:
        """With each conductor at its `place`, and the nodes under their final `number`."""
        found = {}
        for letter, parts in self._tables.items():
            table = Table.joined(parts)
            table = replace(table, nodes=number[self.nodes[table.order]], order=place[table.order])
            found[letter] = table.take(np.argsort(table.order))
        return found
