"""Selected inversion: the entries of a sparse matrix's inverse where its factor has entries (Takahashi's equations)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from ecsim.models.arrays import Floats, Ints, Mask, Sparse


@lru_cache(maxsize=1024)
def _above_diagonal(width: int, size: int) -> Mask:
    return ~np.tri(width, size, dtype=bool)


def selected_inverse(lower: Sparse, pivots: Floats, order: Ints) -> Sparse:
    """For A[order][:, order] = (I + lower)·diag(pivots)·(I + lower)ᵀ, with `lower` in CSC form and its zeros stored.

    Columns with one structure form a supernode. Each takes the block of the inverse that it needs from its
    parent's dense block, so the work is small dense products from the root of the elimination tree down.
    """
    n, starts, rows, data = len(pivots), lower.indptr, lower.indices, lower.data
    counts = np.diff(starts)
    parent = np.where(counts > 0, np.append(rows, 0)[starts[:-1]], -1)
    joins = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
    first = np.flatnonzero(np.append(True, ~joins))
    last = np.append(first[1:], n) - 1
    above = np.where(parent[last] >= 0, np.searchsorted(first, parent[last], side="right") - 1, -1)

    # Where each supernode's outer rows stand in its parent's block, which is the parent's first column.
    keys = np.repeat(np.arange(n, dtype=np.int64), counts) * n + rows
    outer = np.concatenate([[0], np.cumsum(counts[last])])
    owner = np.repeat(np.arange(len(first)), counts[last])
    outer_rows, head = rows[starts[last][owner] + np.arange(outer[-1]) - outer[owner]], first[above[owner]]
    places = np.searchsorted(keys, head * n + outer_rows, side="right") - starts[head]

    waiting = np.bincount(above[above >= 0], minlength=len(first)).tolist()
    blocks: dict[int, Floats] = {}
    values, diagonal, reciprocal = np.empty(len(data)), np.empty(n), 1 / pivots
    columns = (first, last + 1, starts[first], starts[last + 1], outer[:-1], outer[1:], above)
    for node, (a, b, begin, end, left, right, up) in reversed(list(enumerate(zip(*(c.tolist() for c in columns))))):
        width = b - a
        size = width + right - left
        filled = _above_diagonal(width, size)
        upper = np.zeros((width, size))
        upper[filled] = data[begin:end]
        undo = dtrtri(upper[:, :width], unitdiag=1)[0]
        undo.flat[:: width + 1] = 1.0
        block = np.empty((size, size))
        corner = (undo * reciprocal[a:b]).dot(undo.T)
        if up >= 0:
            place = places[left:right]
            block[width:, width:] = known = blocks[up].take(place, 0).take(place, 1)
            reach = undo.dot(upper[:, width:])
            block[:width, width:] = side = -reach.dot(known)
            block[width:, :width] = side.T
            corner -= side.dot(reach.T)
            waiting[up] -= 1
            if not waiting[up]:
                del blocks[up]
        block[:width, :width] = (corner + corner.T) / 2  # rounding's unsymmetric part would grow down the tree
        if waiting[node]:
            blocks[node] = block
        values[begin:end], diagonal[a:b] = block[:width][filled], block.diagonal()[:width]
    i, j = order[rows], order[np.repeat(np.arange(n), counts)]
    index = np.concatenate([i, j, order]), np.concatenate([j, i, order])
    return sparse.csr_array((np.concatenate([values, values, diagonal]), index), (n, n))
