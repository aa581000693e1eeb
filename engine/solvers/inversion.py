"""Selected inversion: the entries of a sparse matrix's inverse where its factor has entries (Takahashi's equations)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Floats, Ints, Sparse


@lru_cache(maxsize=1024)
def _above_diagonal(width: int, size: int) -> Ints:
    return np.flatnonzero(~np.tri(width, size, dtype=bool))


def selected_inverse(lower: Sparse, pivots: Floats, order: Ints) -> Sparse:
    """For A[order][:, order] = (I + lower)·diag(pivots)·(I + lower)ᵀ, with `lower` in CSC form and its zeros stored.

    Columns with one structure form a supernode. Each takes the block of the inverse that it needs from its parent's
    dense block, so the work is small dense products from the root of the elimination tree down. Supernodes of one
    shape and one height in the tree are worked on together.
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
    del keys

    widths, sizes, heights = last + 1 - first, counts[first] + 1, _heights(above)
    kept = np.concatenate([[0], np.cumsum(sizes.astype(int) ** 2 * (heights > 0))])
    blocks, values, diagonal = np.empty(kept[-1]), np.empty(len(data)), np.empty(n)
    shapes = (-heights * (n + 1) + widths) * (n + 1) + sizes
    by_shape = np.argsort(shapes)
    for nodes in np.split(by_shape, np.flatnonzero(np.diff(shapes[by_shape])) + 1):
        width, size, up = int(widths[nodes[0]]), int(sizes[nodes[0]]), above[nodes, None]
        filled, own = _above_diagonal(width, size), first[nodes, None] + np.arange(width)
        entries = starts[own[:, :1]] + np.arange(len(filled))
        upper, block = np.zeros((len(nodes), width, size)), np.empty((len(nodes), size, size))
        upper.reshape(len(nodes), -1)[:, filled] = data[entries]
        undo = np.linalg.inv(upper[:, :, :width] + np.eye(width))
        corner = (undo / pivots[own][:, None]) @ undo.mT
        if size > width:
            place = places[outer[nodes, None] + np.arange(size - width)]
            block[:, width:, width:] = known = blocks[(kept[up] + place * sizes[up])[:, :, None] + place[:, None]]
            reach = undo @ upper[:, :, width:]
            block[:, :width, width:] = side = -reach @ known
            block[:, width:, :width] = side.mT
            corner -= side @ reach.mT
        block[:, :width, :width] = (corner + corner.mT) / 2  # rounding's unsymmetric part would grow down the tree
        flat = block.reshape(len(nodes), -1)
        values[entries], diagonal[own] = flat[:, filled], flat[:, : width * (size + 1) : size + 1]
        if heights[nodes[0]]:
            blocks[kept[nodes, None] + np.arange(size * size)] = flat
    del blocks
    i, j = (order[index].astype(np.int32) for index in (rows, np.repeat(np.arange(n), counts)))
    index = np.concatenate([i, j, order.astype(np.int32)]), np.concatenate([j, i, order.astype(np.int32)])
    return sparse.csr_array((np.concatenate([values, values, diagonal]), index), (n, n))


def _heights(parents: Ints) -> Ints:
    """Above the leaves, of a forest whose children come before their parents."""
    heights = [0] * (len(parents) + 1)
    for node, parent in enumerate(parents.tolist()):
        heights[parent] = max(heights[parent], heights[node] + 1)
    return np.array(heights[:-1])
