"""The sparsity of the gain matrix, which follows from where the meters are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ecsim.engine.mna.kernels import split
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Ints, Sparse


def gain_pattern(network: Network, terminals: Ints, others: Sequence[Ints]) -> Sparse:
    """Every position that the gain matrix can fill with meters at `terminals`, whatever they read, and with rows that
    depend on the probes in a column of any of the `others`."""
    probes = network.probes
    metered = np.zeros(len(network.terminal_bus), bool)
    metered[terminals] = True
    metered[: network.buses] |= network.circuit.zero_injection
    metered[: network.buses] &= ~network.idle
    metered[network.end_terminals(0)] = True
    metered[network.end_terminals(1)] &= network.explicit  # otherwise the from end has the same unknowns
    metered[network.buses :] |= bool(network.coupling or len(network.branch_errors))
    chosen = np.concatenate([np.flatnonzero(metered), np.flatnonzero(~metered[: network.buses])])
    current = network.current_probes(chosen)[0]
    current[int(metered.sum()) :] = 2 * network.nodes
    groups = [np.vstack([current, network.voltage_probes(network.terminal_bus[chosen])[0]])]
    groups += [network.error_probes[:1]]
    groups += [block.inputs for block in network.laws(0)[::2] if len(block)]
    groups += [group for group in others if group.size]
    # The two parts of a phasor fill the same positions, so the work is done on pairs of unknowns.
    ones = np.ones(probes.nnz, np.float32)
    by_pair = sparse.csr_array((ones, probes.indices // 2, probes.indptr), (probes.shape[0], (network.size + 1) // 2))
    support = sparse.vstack([sum(by_pair[rows] for rows in group) for group in groups], format="csr")
    support.sum_duplicates()
    pairs = support.T.tocsr() @ support
    pairs = (pairs + sparse.eye_array(pairs.shape[0]) if network.idle.any() else pairs).tocsc()
    pattern = split(pairs.T).T
    pattern.resize(network.size, network.size)
    return pattern
