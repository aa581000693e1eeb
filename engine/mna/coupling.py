"""Three phases: the conductors of one card, whose laws are coupled and whose ends lie across its terminals.

With T the connection, the ends have the voltages u = Tᴴ·v, and the terminals the currents T·(j + shunt·u). Each
conductor's own stamp relates j to the voltages u − series·j.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse
from ecsim.models.errors import InputError, Position
from ecsim.models.phases.line import RETURN
from ecsim.models.phases.wires import NOMINAL
from ecsim.netlist.circuit import Circuit, Phasing

# At no load, and as shares of a typical branch's: the impedance that stands in for none, and a leak at every node.
_LEAST_IMPEDANCE, _LEAK = 1e-3, 1e-11
_WIDEST = 1e13


def incidence(places: Ints, count: int) -> Sparse:
    """A row for each place, with a 1 in its column. That of ground, -1, is empty."""
    rows = np.flatnonzero(places >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), (len(places), count))


class Coupling:
    """`impedance` is, for each conductor, the least that any pattern of currents meets in its card."""

    def __init__(self, circuit: Circuit, phasing: Phasing, laws: Complexes) -> None:
        self.circuit, self.phasing, self._laws, count = circuit, phasing, laws, len(laws)
        self.returns = np.zeros(count, bool)
        self.returns[circuit.branches.rows.get(RETURN.letter, [])] = True
        sizes = np.bincount(phasing.card)
        self.first = (np.cumsum(sizes) - sizes)[phasing.card]
        self._cards = [np.flatnonzero(sizes[phasing.card] == size).reshape(-1, size) for size in np.unique(sizes)]
        self._series, self.impedance = [], np.zeros(count)
        own = np.linalg.det(laws[:, :, 2:])
        for members in self._cards:
            rows, columns = np.broadcast_arrays(count + members[:, :, None], count + members[:, None, :])
            self._series.append(phasing.series[rows.ravel(), columns.ravel()].reshape(rows.shape))
            unit, returns = np.eye(members.shape[1]), self.returns[members, None]
            block = self._series[-1] + own[members, None] * ~returns * unit
            block += returns * unit * np.abs(block).sum(axis=(1, 2), keepdims=True)
            values = np.linalg.svd(block, compute_uv=False)
            self.impedance[members] = values[:, -1:]
            for first in members[values[:, 0] > _WIDEST * np.maximum(values[:, -1], 1.0), 0]:
                name = circuit.branches.names[first].rpartition(".")[0]
                at = Position(circuit.sources[0].name) if circuit.sources else None
                message = f"the impedances of {name} are more than {_WIDEST:g} times apart, which rounding cannot hold"
                raise InputError.of(message, at, "give the largest a smaller value")

    def whole_cards(self, chosen: Mask) -> Mask:
        """The conductors, but for return wires, of the cards that have a chosen one."""
        return np.isin(self.phasing.card, self.phasing.card[chosen]) & ~self.returns

    def probes(self, across: Sparse, scale: Floats, unknowns: Ints, errors: Sparse) -> tuple[Sparse, Sparse, Sparse]:
        """From the state's phasors to the terminals' currents, and to the voltages and the currents j that the
        conductors' stamps see, given u as `across`.

        The explicit ones have their j at `unknowns`, and the others -1 there. `errors` are currents beside j.
        """
        own = self._admittance(scale) @ across + incidence(unknowns, across.shape[1])
        return self._terminals(own + errors, across), across - self.phasing.series @ own, own

    def between_nodes(self, typical: float) -> Sparse:
        """The admittances that belong to no conductor, with each anchor as strong as a `typical` branch."""
        return self.phasing.shunts + typical * self.phasing.anchors

    def _admittance(self, scale: Floats, added: Floats | None = None) -> Sparse:
        """From the ends' voltages u to the conductors' own currents j, times each one's `scale`, which is 0 where they
        have no such form. `added` is a further impedance in each."""
        count, entries = len(scale), [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
        for members, series in zip(self._cards, self._series):
            used = scale[members[:, 0]] != 0
            members, series, size = members[used], series[used], members.shape[1]
            if added is not None:
                series = series + added[members, None] * np.eye(size)
            # By card, law, conductor, the law's term and that term's conductor.
            laws = np.einsum("calt,ab->clatb", self._laws[members], np.eye(size))
            laws[:, :, :, 3] -= np.einsum("cal,cab->clab", self._laws[members][..., 1], series)
            of_voltages, of_currents = (part.reshape(-1, 2 * size, 2 * size) for part in np.split(laws, 2, axis=3))
            blocks = -np.linalg.solve(of_currents, of_voltages) * scale[members[:, :1], None]
            places, (card, row, column) = np.hstack([members, count + members]), np.nonzero(blocks)
            entries.append((places[card, row], places[card, column], blocks[card, row, column]))
        rows, columns, values = (np.concatenate(part) for part in zip(*entries))
        return sparse.csr_array((values, (rows, columns)), (2 * count, 2 * count))

    def across(self, ends: Ints, width: int) -> Sparse:
        """From the state's phasors to u, for conductors with these nodes."""
        return sparse.csr_array(self.phasing.connection.conj().T) @ incidence(ends.T.ravel(), width)

    def _terminals(self, own: Sparse, across: Sparse) -> Sparse:
        """From the same to the terminals' currents, given the matrices for j and for u."""
        live = sparse.diags_array(np.tile(self.circuit.branches.live, 2) * 1.0)
        return self.phasing.connection @ (own + live @ self.phasing.shunt @ across)

    def nodal(self, shunt: Complexes, typical: float) -> Sparse:
        """The nodes' admittance matrix, with a little impedance in each switch and a little leak at each node."""
        branches, count = self.circuit.branches, len(shunt)
        added = (self.impedance < _LEAST_IMPEDANCE / typical) * _LEAST_IMPEDANCE / typical
        across = self.across(branches.nodes, count)
        currents = self._terminals(self._admittance(branches.live * 1.0, added) @ across, across)
        nodal = incidence(branches.nodes.T.ravel(), count).T @ currents + self.between_nodes(typical)
        return nodal + sparse.diags_array(shunt + _LEAK * typical)

    def no_load(self, shunt: Complexes, typical: float, island: Ints) -> Complexes:
        """The voltages that the sources give with nothing drawn: one linear solve, which gets every winding's shift
        right. An island with no source has nominal voltages at its first bus."""
        phasing, sources, count = self.phasing, self.circuit.tables["V"], len(island)
        nodal = self.nodal(shunt, typical)
        leader = np.unique(island, return_index=True)[1][island]
        held = ~np.isin(island, island[sources.nodes]) & (phasing.bus == phasing.bus[leader]) & phasing.outer
        held[leader[~np.isin(island, island[held]) & ~np.isin(island, island[sources.nodes])]] = True
        voltage = np.zeros(count, complex)
        voltage[held] = [NOMINAL.get(wire, 0.0) for wire in phasing.wire[held]]
        voltage[sources.nodes[:, 0]] = sources.values["vm"] * np.exp(1j * np.radians(sources.values["va"]))
        held[sources.nodes] = True
        if len(free := np.flatnonzero(~held)):
            rows = sparse.csr_array(nodal)[free]
            voltage[free] = splu(rows[:, free].tocsc(), "MMD_AT_PLUS_A").solve(-(rows @ voltage))
        return voltage
