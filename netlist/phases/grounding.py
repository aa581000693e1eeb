"""What ties the wires of a three-phase circuit to ground, and the reference for a section that nothing ties."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Complexes, Ints, Mask, Sparse
from ecsim.netlist.graph import components
from ecsim.netlist.table import GROUND

_ROUNDING = 1e-11  # of a sum of admittances that cancel
_WIDEST = 300  # nodes in an anchor, which joins them all in the gain matrix; so many shunts are reference enough


class Grounding:
    def __init__(self) -> None:
        self._joined = [np.zeros((0, 2), int)]
        self._shunts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]

    def join(self, these: Ints, those: Ints) -> None:
        """Nodes, or a node and ground, between which a wire or a winding conducts."""
        self._joined.append(np.column_stack([these.ravel(), those.ravel()]))

    def earth(self, nodes: Ints) -> None:
        self.join(nodes, np.full(nodes.size, GROUND))

    def shunt(self, plus: Ints, minus: Ints, admittance: Complexes) -> None:
        """One that is no row of a table."""
        self._shunts += [(plus, plus, admittance), (minus, minus, admittance)]
        self._shunts += [(plus, minus, -admittance), (minus, plus, -admittance)]

    def shunts(self, number: Ints, count: int) -> Sparse:
        """As a nodal admittance matrix, with the nodes under their final `number`."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._shunts))
        kept = (rows != GROUND) & (columns != GROUND) & (values != 0)
        return sparse.csr_array((values[kept], (number[rows[kept]], number[columns[kept]])), (count, count))

    def sections(self, count: int) -> Ints:
        """Labels so many nodes by what is joined as yet, with -1 for all that is joined to ground."""
        section = components(count + 1, np.vstack(self._joined) % (count + 1))
        return np.where(section[:-1] == section[-1], -1, section[:-1])

    def anchors(self, number: Ints, bus: Ints, wires: Mask, shunts: Sparse) -> Sparse:
        """A row for each section that floats, at its first node, which is zero at the section's true potential.

        Only the `shunts` tie such a section to ground, and their currents add up to nothing. Drawing a large multiple
        of that sum therefore changes no solution, but makes the equations regular. With no shunts, the row is the
        zero-sequence voltage of the section's first bus.
        """
        count = len(bus)
        section = components(count + 1, number[np.vstack(self._joined)] % (count + 1))
        floating = np.flatnonzero(wires & (section[:-1] != section[-1]))
        _, first, which = np.unique(section[floating], return_index=True, return_inverse=True)
        leader = floating[first][which]
        members = sparse.csr_array((np.ones(len(floating)), (leader, floating)), (count, count))
        leaks = members @ shunts
        leaks = sparse.csr_array(leaks.multiply(abs(leaks) > _ROUNDING * (members @ abs(shunts))))
        leaks.eliminate_zeros()
        width = np.diff(leaks.indptr)
        bare = (width[leader] == 0) & (bus[floating] == bus[leader])
        level = sparse.csr_array((np.ones(bare.sum()), (leader[bare], floating[bare])), (count, count))
        rows = sparse.diags_array(1.0 * (width <= _WIDEST)) @ leaks + level
        return sparse.csr_array(sparse.diags_array(1 / (abs(rows).sum(axis=1) + 1e-300)) @ rows)
