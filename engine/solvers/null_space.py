"""The null space of a sparse matrix, by inverse iteration on its regularised augmented system."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.solvers.gain import scale_rows, squared
from ecsim.models.arrays import Floats, Sparse

_PASSES = 3


def unit_rows(matrix: Sparse) -> Sparse:
    return scale_rows(matrix, 1 / np.sqrt(squared(matrix).sum(axis=1) + 1e-300))


class Projector:
    """Projects vectors on the null space. Each pass shrinks a singular direction σ by ε²/(σ² + ε²)."""

    def __init__(self, matrix: Sparse, epsilon: float) -> None:
        self._epsilon, (self._rows, columns) = epsilon, matrix.shape
        upper, lower = (epsilon * sparse.eye_array(size) for size in (self._rows, columns))
        augmented = [[-upper, matrix], [matrix.T, lower]]
        self._lu: Sparse = splu(sparse.block_array(augmented).tocsc()) if self._rows else None

    def __call__(self, vectors: Floats) -> Floats:
        for _ in range(_PASSES if self._lu else 0):
            right = np.vstack([np.zeros((self._rows, vectors.shape[1])), self._epsilon * vectors])
            vectors = self._lu.solve(right)[self._rows :]
        return vectors
