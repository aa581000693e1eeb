"""Positions for a connected graph, before they are rounded to cells. `graph` is its symmetric adjacency matrix."""

from __future__ import annotations

import numpy as np
from scipy import fft, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from ecsim.models.arrays import Complexes, Ints, Sparse

_STEPS, _LAST_STEP = 70, 0.03
_EXACT = 150  # the most buses for which every pair's repulsion is summed
_NEAREST, _MESH = 10, 160


def tree(graph: Sparse, source: int) -> Complexes:
    """Downward from the source, with each bus centred over the ends that it feeds."""
    order, parent = csgraph.breadth_first_order(graph, source)
    width = np.zeros(len(order))
    for bus in order[:0:-1]:
        width[bus] = max(width[bus], 1)
        width[parent[bus]] += width[bus]
    corner, taken = np.zeros(len(order), complex), np.zeros(len(order))
    for bus in order[1:]:
        corner[bus] = corner[parent[bus]] + taken[parent[bus]] + 1j
        taken[parent[bus]] += width[bus]
    return 2 * corner.real + width + 1j * corner.imag


def sprung(graph: Sparse, random: np.random.Generator, coarsest: int) -> Complexes:
    """Branches pull and all buses repel, from a graph of at most `coarsest` groups to ever finer ones.

    After Y. Hu, "Efficient, high-quality force-directed graph drawing", The Mathematica Journal 10(1), 2005.
    """
    size = graph.shape[0]
    if size <= coarsest:
        points = _by_distances(graph)
    else:
        group = _groups(graph, random)
        merge = sparse.csr_array((np.ones(size), (group, np.arange(size))))
        coarse = sparse.triu(merge @ graph @ merge.T, 1).sign()
        points = sprung(sparse.csr_array(coarse + coarse.T), random, coarsest)[group] * np.sqrt(size / merge.shape[0])
    points = points + 0.2 * random.normal(size=2 * size).view(complex)
    start, end = graph.nonzero()
    for count, step in enumerate(np.geomspace(1.5, _LAST_STEP, _STEPS)):
        if size <= _EXACT:
            push = _repulsion(points[:, None] - points).sum(axis=1)
        else:
            if count % 5 == 0:  # what is far changes slowly
                far, near, cell = _far_field(points)
            apart = points[:, None] - points[near]
            push = far + (_repulsion(apart) - _repulsion(apart, cell)).sum(axis=1)
        span = points[end] - points[start]
        force = push + _sums(start, span * np.abs(span), size)
        points = points + step * force / np.maximum(np.abs(force), 1.0)
    return points


def _by_distances(graph: Sparse) -> Complexes:
    """Classical scaling of the distances in the graph. Unlike a random start, it leaves no twist in a mesh."""
    squares = csgraph.shortest_path(graph, unweighted=True) ** 2
    squares -= squares.mean(axis=0)
    values, vectors = np.linalg.eigh((squares.mean(axis=1, keepdims=True) - squares) / 2)
    axes = vectors * np.sqrt(np.abs(values)) * np.where(vectors[0] > 0, -1, 1)  # whichever signs LAPACK chose
    return axes[:, -1] + 1j * axes[:, max(len(axes) - 2, 0)]


def _groups(graph: Sparse, random: np.random.Generator) -> Ints:
    """Small connected groups: each bus joins a neighbour, the calmer the likelier."""
    degree = np.diff(graph.indptr)
    weight = (degree[graph.indices] + np.repeat(degree, degree)) * random.uniform(1, 2, graph.nnz)
    order = np.lexsort((weight, np.repeat(np.arange(len(degree)), degree)))
    chosen = graph.indices[order[graph.indptr[:-1]]]
    links = sparse.csr_array(
        (np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1, dtype=chosen.dtype)), graph.shape
    )
    return csgraph.connected_components(links)[1]


def _repulsion(apart: Complexes, softening: float = 0.01) -> Complexes:
    """By the inverse square, which crowds the rim less than the usual inverse distance."""
    square = apart.real**2 + apart.imag**2 + softening**2
    return apart / (square * np.sqrt(square))


def _far_field(points: Complexes) -> tuple[Complexes, Ints, float]:
    """The repulsion on each bus, blurred over the cells of a mesh; its nearest buses; and the size of a cell."""
    places, side = points.view(float).reshape(-1, 2), min(int(1.5 * np.sqrt(len(points))), _MESH)
    cell = np.ptp(places, axis=0).max() / (side - 1)
    x, y = np.rint((places - places.min(axis=0)) / cell).astype(int).T
    density = np.bincount(2 * side * x + y, minlength=4 * side**2).reshape(2 * side, 2 * side)
    offsets = cell * fft.fftfreq(2 * side, 1 / (2 * side))
    field = fft.ifft2(fft.fft2(density) * fft.fft2(_repulsion(offsets[:, None] + 1j * offsets, cell)))
    return field[x, y], KDTree(places).query(places, _NEAREST)[1], cell


def _sums(index: Ints, values: Complexes, size: int) -> Complexes:
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)
