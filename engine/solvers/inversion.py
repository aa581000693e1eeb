"""Selected inversion: the entries of a sparse matrix's inverse where its factor has entries (Takahashi's equations)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from ecsim.models.arrays import Floats, Ints, Sparse

_CHUNK = 2**17
_PADDING = 4000  # entries of a block: what one more shape may add to the work of a group


class _Group(NamedTuple):
    """Supernodes of one level of the tree, padded to one shape, and where their numbers are: their `entries` in the
    factor, the part of their parents' blocks that is `known`, and the room `kept` for their own blocks."""

    entries: Ints
    known: Ints | None
    kept: slice | None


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
        self._depths = counts[last]
        levels = _levels(self._above)
        self._members = _alike(levels, self._widths, self._depths)
        self._padded, self._kept = np.zeros((2, len(first)), int), np.full(len(first), -1)
        has_children, used = np.isin(np.arange(len(first)), self._above), np.zeros(levels.max() + 1, int)
        for nodes in self._members:
            width, size = self._widths[nodes].max(), self._widths[nodes].max() + self._depths[nodes].max()
            self._padded[:, nodes], level = [[width], [size]], levels[nodes[0]]
            if has_children[nodes].any():
                self._kept[nodes] = 1 + used[level] + size**2 * np.arange(len(nodes))
                used[level] += size**2 * len(nodes)
        # The levels take turns in two parts of the room. Its first number is a zero, which padding reads.
        self._kept += (self._kept > 0) * (levels % 2) * used[::2].max()
        self._room = 1 + used[::2].max() + used[1::2].max(initial=0)

        # Where each supernode's outer rows stand in its parent's block, which is the parent's first column.
        keys = np.repeat(np.arange(n, dtype=np.int64) * n, counts)
        keys += rows
        self._outer = outer = np.concatenate([[0], np.cumsum(counts[last])])
        owner = np.repeat(np.arange(len(first)), counts[last])
        outer_rows, head = rows[starts[last][owner] + np.arange(outer[-1]) - outer[owner]], first[self._above[owner]]
        places, up = np.searchsorted(keys, head * n + outer_rows, side="right") - starts[head], self._above[owner]
        self._places = places + (places >= self._widths[up]) * (self._padded[0] - self._widths)[up]

        # Where each entry of the pattern stands among those of the factor, which the diagonal follows.
        rank = np.argsort(order).astype(np.int32)
        ranks = rank[pattern.indices], np.repeat(rank, np.diff(pattern.indptr))
        self._wanted = np.empty(pattern.nnz, np.int32)
        for start in range(0, pattern.nnz, _CHUNK):
            one, other = (each[start : start + _CHUNK].astype(np.int64) for each in ranks)
            wanted = np.searchsorted(keys, np.minimum(one, other) * n + np.maximum(one, other))
            self._wanted[start : start + _CHUNK] = np.where(one == other, len(keys) + one, wanted)
        self._pattern = pattern
        self._plan: list[_Group] | None = None

    def planned(self) -> SelectedInversion:
        """Itself, keeping every index for the next factor of the same structure."""
        self._plan = self._plan or list(self._groups())
        return self

    def _groups(self) -> Iterator[_Group]:
        diagonal, zero = self._starts[-1], self._starts[-1] + len(self._starts) - 1
        for nodes in self._members:
            (width, size), own, depth = self._padded[:, nodes[0]].tolist(), self._widths[nodes], self._depths[nodes]
            along, across = np.arange(width), np.arange(size)
            is_column, is_outer = along < own[:, None], np.arange(size - width) < depth[:, None]
            columns = np.where(is_column, self._first[nodes, None] + along, 0)
            rows = np.where(across < width, across, across - width + own[:, None])
            filled = is_column[:, :, None] & np.hstack([is_column, is_outer])[:, None] & (across > along[:, None])
            entries = np.where(filled, (self._starts[columns] - along - 1)[:, :, None] + rows[:, None], zero)
            entries[:, along, along] = np.where(is_column, diagonal + columns, zero + 1)
            known, up, start = None, self._above[nodes, None], self._kept[nodes[0]]
            if size > width:
                place = self._places[np.where(is_outer, self._outer[nodes, None] + across[: size - width], 0)]
                known = (self._kept[up] + place * self._padded[1][up])[:, :, None] + place[:, None]
                if not is_outer.all():
                    known *= is_outer[:, :, None] & is_outer[:, None]
            yield _Group(entries, known, slice(start, start + len(nodes) * size**2) if start > 0 else None)

    def __call__(self, lower: Floats, pivots: Floats) -> Sparse:
        """From the factor's entries."""
        factor, blocks = np.concatenate([lower, pivots, [0.0, 1.0]]), np.zeros(self._room)
        for entries, known_at, kept_at in self._plan or self._groups():
            factor[-2:] = 0.0, 1.0
            upper, (count, width, size) = factor.take(entries), entries.shape
            block = (blocks[kept_at] if kept_at else np.empty(count * width * size)).reshape(count, -1, size)
            diagonal = upper.reshape(count, -1)[:, :: size + 1]
            own, diagonal[:] = diagonal[:, None].copy(), 1.0
            undo = _inverse_of_unit_triangles(upper[:, :, :width])
            corner = (undo / own) @ undo.mT
            if known_at is not None:
                known, reach = blocks.take(known_at), undo @ upper[:, :, width:]
                block[:, :width, width:] = side = -reach @ known
                corner -= side @ reach.mT
                if kept_at:
                    block[:, width:, :width], block[:, width:, width:] = side.mT, known
            block[:, :width, :width] = (corner + corner.mT) / 2  # rounding's unsymmetric part would grow down the tree
            factor[entries] = block[:, :width]
        del blocks
        return sparse.csr_array(
            (factor[self._wanted], self._pattern.indices, self._pattern.indptr), self._pattern.shape
        )


def _inverse_of_unit_triangles(triangles: Floats) -> Floats:
    width = triangles.shape[1]
    if width <= 2:
        return 2 * np.eye(width) - triangles
    return np.array([dtrtri(each.T, True, True)[0].T for each in triangles])


def _alike(levels: Ints, widths: Ints, depths: Ints) -> list[Ints]:
    """Groups of supernodes, from the root down. Shapes share one where padding them costs less than another would."""

    def cost(count: int, width: int, depth: int) -> int:
        return count * ((width + depth) ** 2 + (width > 2) * (300 + 5 * width**2))

    order = np.lexsort((depths, widths, levels))
    shapes = np.array([levels, widths, depths])[:, order]
    bounds = np.flatnonzero(np.diff(shapes, prepend=-1, append=-1).any(axis=0)).tolist()
    starts, last, group = [], -1, (0, 0, 0)
    for start, end, (level, width, depth) in zip(bounds, bounds[1:], shapes[:, bounds[:-1]].T.tolist()):
        own = end - start, width, depth
        joined = group[0] + end - start, width, max(group[2], depth)
        if level == last and cost(*joined) < cost(*group) + cost(*own) + _PADDING:
            group = joined
        else:
            starts.append(start)
            last, group = level, own
    return np.split(order, starts[1:])


def _levels(parents: Ints) -> Ints:
    """Below the roots, of a forest whose children come before their parents."""
    levels = [-1] * (len(parents) + 1)
    for node, parent in reversed(list(enumerate(parents.tolist()))):
        levels[node] = levels[parent] + 1
    return np.array(levels[:-1])
