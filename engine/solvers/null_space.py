"""The null space of a sparse matrix, by inverse iteration on its regularised augmented system."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.solvers.gain import scale_rows, squared
from ecsim.models.arrays import Floats, Sparse


def unit_rows(matrix: Sparse) -> Sparse:
    return scale_rows(matrix, 1 / np.sqrt(squared(matrix).sum(axis=1) + 1e-300))


def null_vectors(matrix: Sparse, vectors: Floats, epsilon: float) -> Floats:
    """Projects `vectors` on the null space. Each pass shrinks a singular direction σ by ε²/(σ² + ε²)."""
    m, n = matrix.shape
    if not m:
        return vectors
    system = sparse.block_array([[-epsilon * sparse.eye_array(m), matrix], [matrix.T, epsilon * sparse.eye_array(n)]])
    lu = splu(system.tocsc())
    for _ in range(3):
        vectors = lu.solve(np.vstack([np.zeros((m, vectors.shape[1])), epsilon * vectors]))[m:]
    return vectors
