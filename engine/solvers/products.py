"""Products of sparse matrices whose patterns stay the same. The terms are listed once; each product is then a gather
and a matrix times a vector, which takes a fraction of the time of a general one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Floats, Ints, Sparse


def runs(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The ranges of these `lengths` one after another, and where each begins among them."""
    bounds = np.append(0, np.cumsum(lengths))
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths), bounds


def _places(pattern: Sparse, rows: Ints, columns: Ints) -> Ints:
    """Where these entries stand among the pattern's own, or -1."""
    numbered = sparse.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape)
    return numbered[rows, columns] - 1 if len(rows) else np.zeros(0, int)


def _ones(matrix: Sparse) -> Sparse:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


class TimesConstant:
    """A matrix with the pattern of `left`, times `right`. Every product has the same `pattern`."""

    def __init__(self, left: Sparse, right: Sparse) -> None:
        right = right.copy()
        right.eliminate_zeros()
        self.pattern = _ones(left) @ _ones(right)
        self.pattern.sort_indices()
        lengths = np.diff(right.indptr)[left.indices]
        terms, bounds = runs(right.indptr[left.indices], lengths)
        rows = np.repeat(np.arange(left.shape[0]), np.diff(bounds[left.indptr]))
        places = _places(self.pattern, rows, right.indices[terms])
        self._terms = sparse.csc_array(
            (right.data[terms], places.astype(np.int32), bounds.astype(np.int32)), (self.pattern.nnz, left.nnz)
        )

    def __call__(self, entries: Floats) -> Sparse:
        return sparse.csr_array((self._terms @ entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


def count_pairs(rows: Sparse) -> int:
    lengths = np.diff(rows.indptr).astype(int)
    return int(lengths @ (lengths + 1)) // 2


class Pairs:
    """Each pair of entries in a row of a matrix A, which has the sorted pattern of `rows`, and the place of their
    product in `upper`, the upper triangle of AᵀA in CSC form. It is `complete` if that has a place for them all."""

    def __init__(self, rows: Sparse, upper: Sparse) -> None:
        self._row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        self._height = rows.shape[0]
        first = rows.indptr[self._row]
        lengths = np.arange(1, rows.nnz + 1) - first
        self._partners, bounds = runs(first, lengths)
        places = _places(upper.T, np.repeat(rows.indices, lengths), rows.indices[self._partners])
        self.complete = bool(places.min(initial=0) >= 0)
        index = places.clip(min=0).astype(np.int32), bounds.astype(np.int32)
        self._terms = sparse.csc_array((np.empty(len(places)), *index), (upper.nnz, rows.nnz))

    def _loaded(self, entries: Floats) -> Sparse:
        entries.take(self._partners, out=self._terms.data, mode="clip")
        return self._terms

    def gram(self, entries: Floats) -> Floats:
        """The upper triangle of AᵀA, from the entries of A."""
        return self._loaded(entries) @ entries

    def quadratic_forms(self, entries: Floats, folded: Floats) -> Floats:
        """aᵀMa for each row a. `folded` is the upper triangle of M, doubled off the diagonal."""
        return np.bincount(self._row, entries * (self._loaded(entries).T @ folded), self._height)
