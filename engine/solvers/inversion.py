"""Selected inversion: the entries of a sparse matrix's inverse where its factor has entries (Takahashi's equations)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Floats, Ints, Sparse


@lru_cache(maxsize=1024)
def _above_diagonal(width: int, size: int) -> Ints:
    return np.flatnonzero(~np.tri(width, size, dtype=bool))


class _Group(NamedTuple):
    """Supernodes of one shape and one height in the tree, and where their numbers are: their `columns`, their `entries`
    in the factor, the part of their parents' blocks that is `known`, and the room `kept` for their own blocks."""

    width: int
    size: int
    columns: Ints
    entries: Ints
    known: Ints | None
    kept: Ints | None


class SelectedInversion:
    """For A[order][:, order] = (I + lower)·diag(pivots)·(I + lower)ᵀ, with `lower` in CSC form and its zeros stored,
    gives the entries of A⁻¹ on the symmetric `pattern` of A.

    Columns with one structure form a supernode. Each takes the block of the inverse that it needs from its parent's
    dense block, so the work is small dense products from the root of the elimination tree down.
    """

    def __init__(self, lower: Sparse, order: Ints, pattern: Sparse) -> None:
        n, starts, rows = len(order), lower.indptr, lower.indices
        counts = np.diff(starts)
        parent = np.where(counts > 0, np.append(rows, 0)[starts[:-1]], -1)
        joins = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
        self._starts = starts
        self._first = first = np.flatnonzero(np.append(True, ~joins))
        last = np.append(first[1:], n) - 1
        self._above = np.where(parent[last] >= 0, np.searchsorted(first, parent[last], side="right") - 1, -1)
        self._widths = last + 1 - first
        self._sizes = counts[first] + 1
        self._heights = _heights(self._above)
        self._kept = np.concatenate([[0], np.cumsum(self._sizes.astype(int) ** 2 * (self._heights > 0))])

        # Where each supernode's outer rows stand in its parent's block, which is the parent's first column.
        keys = np.repeat(np.arange(n, dtype=np.int64), counts) * n + rows
        self._outer = outer = np.concatenate([[0], np.cumsum(counts[last])])
        owner = np.repeat(np.arange(len(first)), counts[last])
        outer_rows, head = rows[starts[last][owner] + np.arange(outer[-1]) - outer[owner]], first[self._above[owner]]
        self._places = np.searchsorted(keys, head * n + outer_rows, side="right") - starts[head]

        # Where each entry of the pattern stands among those of the factor, which the diagonal follows.
        rank = np.argsort(order)
        one, other = rank[pattern.indices], np.repeat(rank, np.diff(pattern.indptr))
        wanted = np.searchsorted(keys, np.minimum(one, other) * n + np.maximum(one, other))
        self._wanted = np.where(one == other, len(keys) + one, wanted).astype(np.int32)
        self._pattern = pattern
        self._plan: list[_Group] | None = None

    def planned(self) -> SelectedInversion:
        """Itself, keeping every index for the next factor of the same structure."""
        self._plan = self._plan or list(self._groups())
        return self

    def _groups(self) -> Iterator[_Group]:
        n, sizes, kept = len(self._starts), self._sizes, self._kept
        shapes = (-self._heights * n + self._widths) * n + sizes
        by_shape = np.argsort(shapes)
        for nodes in np.split(by_shape, np.flatnonzero(np.diff(shapes[by_shape])) + 1):
            width, size, up = int(self._widths[nodes[0]]), int(sizes[nodes[0]]), self._above[nodes, None]
            columns = self._first[nodes, None] + np.arange(width)
            entries = self._starts[columns[:, :1]] + np.arange(len(_above_diagonal(width, size)))
            known = None
            if size > width:
                place = self._places[self._outer[nodes, None] + np.arange(size - width)]
                known = (kept[up] + place * sizes[up])[:, :, None] + place[:, None]
            room = kept[nodes, None] + np.arange(size * size) if self._heights[nodes[0]] else None
            yield _Group(width, size, columns, entries, known, room)

    def __call__(self, lower: Floats, pivots: Floats) -> Sparse:
        """From the factor's entries."""
        blocks, values = np.empty(self._kept[-1]), np.empty(len(lower) + len(pivots))
        diagonal = values[len(lower) :]
        for width, size, columns, entries, known_at, kept_at in self._plan or self._groups():
            count, filled = len(columns), _above_diagonal(width, size)
            upper, block = np.zeros((count, width, size)), np.empty((count, size, size))
            upper.reshape(count, -1)[:, filled] = lower[entries]
            undo: Any = _identity(width) - upper[:, :, :width]
            if width > 2:  # else the square of that triangle is zero, and this is its inverse
                undo = np.linalg.inv(upper[:, :, :width] + _identity(width))
            corner = (undo / pivots[columns][:, None]) @ undo.mT
            if known_at is not None:
                block[:, width:, width:] = known = blocks[known_at]
                reach = undo @ upper[:, :, width:]
                block[:, :width, width:] = side = -reach @ known
                block[:, width:, :width] = side.mT
                corner -= side @ reach.mT
            block[:, :width, :width] = (corner + corner.mT) / 2  # rounding's unsymmetric part would grow down the tree
            flat = block.reshape(count, -1)
            values[entries], diagonal[columns] = flat[:, filled], flat[:, : width * (size + 1) : size + 1]
            if kept_at is not None:
                blocks[kept_at] = flat
        del blocks
        return sparse.csr_array(
            (values[self._wanted], self._pattern.indices, self._pattern.indptr), self._pattern.shape
        )


@lru_cache(maxsize=256)
def _identity(size: int) -> Floats:
    return np.eye(size)


def _heights(parents: Ints) -> Ints:
    """Above the leaves, of a forest whose children come before their parents."""
    heights = [0] * (len(parents) + 1)
    for node, parent in enumerate(parents.tolist()):
        heights[parent] = max(heights[parent], heights[node] + 1)
    return np.array(heights[:-1])
