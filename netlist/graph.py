"""What a set of branches connects."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ecsim.models.arrays import Ints


def components(n: int, ends: Ints) -> Ints:
    """Labels `n` nodes by what the pairs in `ends` connect. Ground, -1, connects nothing."""
    start, end = ends.T[:, (ends[:, 0] >= 0) & (ends[:, 1] >= 0)].astype(np.int32)
    if not len(start):
        return np.arange(n)
    starts = np.append(0, np.cumsum(np.bincount(start, minlength=n))).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(start)), end[np.argsort(start)], starts), (n, n))
    return connected_components(graph, connection="weak")[1]
