"""The nodal admittance matrix, and the kind of array in which matrices are handed to users."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ecsim.engine.mna.coupling import incidence
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Sparse
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components


class NamedMatrix(sparse.csr_array):
    """A scipy sparse array with `row_names` and `column_names`. What is computed from it has none."""

    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()

    @classmethod
    def of(cls, matrix: Sparse, rows: Sequence[str], columns: Sequence[str]) -> NamedMatrix:
        named = cls(matrix)
        named.eliminate_zeros()
        named.sort_indices()
        named.row_names, named.column_names = list(rows), list(columns)
        return named


def admittance(circuit: Circuit) -> NamedMatrix:
    """Y, per unit, with I = Y·V for the currents that are injected. Nodes that closed switches join are one, under
    their names joined by `+`."""
    none = np.zeros(0, int)
    passive = {letter: table.take(none) if letter in "DGVPR" else table for letter, table in circuit.tables.items()}
    network = Network(replace(circuit, tables=passive, prints=()), eliminated=True)
    if (rigid := network.explicit & ~network.ideal).any():
        names = name_some(network.circuit.branches.names[k] for k in np.flatnonzero(rigid))
        raise InputError.of(f"{names}: a ratio with no impedance has no admittance", hint="give it a small x")
    count = network.buses
    drawn = network.probes[network.current_probes(np.arange(count))[0]]
    nodal = -(drawn[:, : 2 * count : 2] - 1j * drawn[:, 1 : 2 * count : 2])
    if phasing := network.circuit.phasing:  # what holds a floating section's potential is no part of the grid
        nodal = nodal - network.typical_strength * phasing.anchors
    joined = components(count, network.ends[network.ideal])
    members: dict[int, list[str]] = {}
    for label, name in zip(joined.tolist(), network.circuit.buses.names):
        members.setdefault(label, []).append(name)
    fused = incidence(np.argsort(list(members))[joined], len(members))
    labels = ["+".join(group) for group in members.values()]
    return NamedMatrix.of(fused.T @ nodal @ fused, labels, labels)
