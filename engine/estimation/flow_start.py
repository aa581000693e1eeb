"""A start from the flows alone. P and Q at one end of a branch give the ratio of its voltages, so where such branches
reach every bus, the logarithms of the voltages follow from one Laplacian: a small part of the linear circuit's cost."""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.weights import Measured
from ecsim.models.arrays import Floats
from ecsim.netlist.graph import components

_INCONSISTENT = 0.05  # a ratio that misses by this much is a gross error, or a loop whose shifts add up to a full turn
_WEIGHT_SPAN = 1e6


def flow_start(pairing: Pairing, measured: Measured) -> Floats | None:
    """Nothing if the readings do not suit it."""
    network, n, value, bus = pairing.network, pairing.network.buses, measured.value, pairing.readings.bus
    (p, q), vm, (references, angles) = pairing.pairs("p", "q"), pairing.index["vm"], pairing.references
    p, q = p[pairing.terminal[p] >= n], q[pairing.terminal[p] >= n]
    if len(p) < max(n - len(references), 1) or network.size > 2 * n or network.coupling or not len(references):
        return None
    end, branch = np.divmod(pairing.terminal[p] - n, len(network.live))
    near, far = network.ends[branch, end], network.ends[branch, 1 - end]
    sized = network.in_island_with(bus[vm]).all()
    if far.min(initial=0) < 0 or not sized or components(n, np.column_stack([near, far])).max() + 1 != len(references):
        return None
    size = np.full(n, pairing.usual_vm(value))
    size[bus[vm]] = value[vm]
    own, mutual = network.admittance[end, end, branch], network.admittance[end, 1 - end, branch]
    with np.errstate(all="ignore"):
        ratio = np.log(((value[p] - 1j * value[q]) / size[near] ** 2 - own) / mutual)
    weight = np.abs(mutual) ** 2 / (measured.sd[p] ** 2 + measured.sd[q] ** 2 + measured.floor[p] ** 2)
    weight = (weight / np.median(weight)).clip(1 / _WEIGHT_SPAN, _WEIGHT_SPAN)

    def at_buses(forces: Floats) -> Floats:
        return np.bincount(far, forces, n) - np.bincount(near, forces, n)

    diagonal = np.bincount(near, weight, n) + np.bincount(far, weight, n) + 1.0 * np.isin(np.arange(n), references)
    index = np.append(np.minimum(near, far), np.arange(n)), np.append(np.maximum(near, far), np.arange(n))
    solve = qdldl.Solver(sparse.csc_matrix((np.append(-weight, diagonal), index), (n, n)), upper=True).solve
    log = solve(at_buses(weight * ratio.real)) + 1j * solve(at_buses(weight * ratio.imag))
    if not np.all(np.abs(log[far] - log[near] - ratio) < _INCONSISTENT):
        return None
    island, shift = network.island, np.zeros(n, complex)
    shift[island[references]] = 1j * (angles - log[references].imag)
    misses = np.bincount(island[bus[vm]], np.log(value[vm]) - log.real[bus[vm]], n)
    shift += misses / np.bincount(island[bus[vm]], minlength=n).clip(min=1)
    return network.flat_state(np.exp(log + shift[island]))
