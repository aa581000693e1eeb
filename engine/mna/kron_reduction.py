"""Kron reduction of a feeder's idle stretches: the buses that draw nothing and are no junction.

Such buses are most of a feeder. Their zero injections would be long chains of constraints, which cost time and make
the gain matrix ill-conditioned. Their voltages follow linearly from those at the ends of each stretch instead.
"""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.mna.kernels import split
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Ints, Mask, Sparse
from ecsim.netlist.circuit import Phasing
from ecsim.netlist.graph import components

_WORTHWHILE = 500  # nodes; below this each keeps its constraint, which the search for model errors can doubt


def kron_reduced(network: Network) -> Network:
    """With the same state and probes, but no probe depends on the `idle` nodes' unknowns. `completed` fills them in."""
    phasing = network.circuit.phasing
    if not phasing or network.expansion is not None or (idle := _idle(network, phasing)).sum() < _WORTHWHILE:
        return network
    width = network.first_parameter // 2
    real = network.probes[: 2 * network.phasors : 2]
    phasors = sparse.csr_array(real[:, : 2 * width : 2] - 1j * real[:, 1 : 2 * width : 2])
    try:
        weights = _interpolation(phasors[network.nodes + 1 + np.flatnonzero(idle)], np.flatnonzero(idle))
    except RuntimeError:  # a stretch whose potential its ends do not set
        return network
    expansion = weights + sparse.diags_array(np.append(~idle, np.ones(width - len(idle))), format="csr")
    reduced, parameters = copy(network), network.probes[2 * network.phasors :, 2 * width :]
    reduced.idle = idle
    reduced.expansion = sparse.block_diag([split(expansion), sparse.eye_array(parameters.shape[1])], format="csr")
    reduced.probes = sparse.block_diag([split(phasors @ expansion), parameters], format="csr")
    return reduced


def _idle(network: Network, phasing: Phasing) -> Mask:
    count, bus = len(phasing.circuit.buses), phasing.bus
    busy = ~(network.circuit.zero_injection & phasing.outer & network.in_island_with(network.circuit.readings.bus))
    errors = np.arange(network.error_unknowns.start // 2, network.error_unknowns.stop // 2)
    busy[np.delete(network.phasor_buses, errors)[network.nodes :]] = True
    busy[phasing.anchors.indices] = busy[np.diff(phasing.anchors.indptr) > 0] = True
    ends = np.append(bus, -1)[network.ends]
    stays = np.bincount(bus, busy, count) > 0
    # An open branch may be closed in truth, which only a constraint at its ends can show.
    stays[ends[(network.explicit | ~network.live)[:, None] & (ends >= 0)]] = True
    # So may a single-phase branch be on another phase, and the bus that it leaves has to show that.
    wires = np.append(np.bincount(bus[phasing.outer], minlength=count), 0)[ends]
    stays[ends[(wires > 2) & (wires[:, ::-1] < wires) & (ends >= 0).all(axis=1, keepdims=True)]] = True
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for one, other in ends[network.live & (ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1])].tolist():
        neighbours[one].add(other)
        neighbours[other].add(one)
    dead_ends = [k for k in np.flatnonzero(~stays).tolist() if len(neighbours[k]) == 1]
    for leaf in dead_ends:  # the list grows as they are pruned
        for parent in neighbours[leaf]:
            neighbours[parent].discard(leaf)
            if len(neighbours[parent]) == 1 and not stays[parent]:
                dead_ends.append(parent)
    return ~(stays | (np.array(list(map(len, neighbours))) > 2))[bus]


def _interpolation(injections: Sparse, idle: Ints) -> Sparse:
    """The idle nodes' voltages in terms of the others, from the rows of their injections.

    A stretch borders on a few nodes only, so one solve with a column for each stretch's k-th serves them all.
    """
    width, inner = injections.shape[1], injections[:, idle]
    stretch = components(len(idle), np.column_stack(inner.nonzero()))
    entries = injections.tocoo()
    outside = ~np.isin(entries.col, idle)
    row, node = entries.row[outside], entries.col[outside]
    borders, which = np.unique(stretch[row].astype(np.int64) * width + node, return_inverse=True)
    slot = np.arange(len(borders)) - np.searchsorted(borders // width, borders // width)
    drive = np.zeros((len(idle), slot.max(initial=0) + 1), complex)
    drive[row, slot[which]] = -entries.data[outside]
    border = np.full((stretch.max() + 1, drive.shape[1]), -1)
    border[borders // width, slot] = borders % width
    weights = splu(inner.tocsc(), "MMD_AT_PLUS_A").solve(drive)
    row, column = np.nonzero(border[stretch] >= 0)
    return sparse.csr_array((weights[row, column], (idle[row], border[stretch[row], column])), (width, width))
