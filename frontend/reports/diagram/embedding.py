"""Positions for a connected graph, before they are rounded to cells. `graph` is its symmetric adjacency matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ecsim.models.arrays import Complexes, Floats, Sparse

_BRANCH_LENGTH = 1.9  # cells
_CELLS_PER_BUS = 3.5
_PIVOTS, _STRESS_STEPS, _PACKING_STEPS = 30, 150, 30
_ASPECT = 1.6  # width over height, as on a screen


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


def stressed(graph: Sparse) -> Complexes:
    """Distances on the page follow those in the graph: stress majorisation (Gansner, Koren and North, 2004).

    It is dense, and so for small graphs.
    """
    distance = csgraph.shortest_path(graph, unweighted=True)
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    points = _scaled(graph)
    for _ in range(_STRESS_STEPS):
        pull = weight * distance / np.maximum(np.abs(points[:, None] - points), 1e-9)
        points = inverse @ (pull.sum(axis=1) * points - pull @ points)
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))  # the long axis across
    return _BRANCH_LENGTH * points


def packed(graph: Sparse) -> Complexes:
    """Short branches at an even density, as a chip's cells are placed: SimPL (Kim, Lee and Markov, 2010).

    Each step pulls the branches tight, with every bus tied ever more firmly to where an even spread would put it.
    """
    links, size = graph.tocoo(), graph.shape[0]
    points = _spread(_scaled(graph))
    for tie in np.geomspace(0.002, 0.7, _PACKING_STEPS):
        # Weights of 1/length leave a few branches long, so that most can be short.
        springs = sparse.csr_array((1 / (1 + np.abs(points[links.row] - points[links.col])), (links.row, links.col)))
        system = (csgraph.laplacian(springs) + tie * sparse.eye_array(size)).tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        points = _spread(factors.solve(tie * points.real) + 1j * factors.solve(tie * points.imag))
    return points


def _scaled(graph: Sparse) -> Complexes:
    """Classical scaling from the distances to a few far-apart buses: pivot MDS (Brandes and Pich, 2006)."""
    size = graph.shape[0]
    rows, nearest = [], np.full(size, np.inf)
    for _ in range(min(size, _PIVOTS)):
        rows.append(csgraph.shortest_path(graph, unweighted=True, indices=int(nearest.argmax())))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.array(rows).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(squares, full_matrices=False)[0][:, :2]
    axes *= np.where(axes[0] > 0, -1, 1)  # the first bus at the top left, whichever sign LAPACK chose
    axes += np.random.default_rng(0).normal(0, 1e-4, axes.shape)  # parts buses that have the same neighbours
    return axes[:, 0] + 1j * axes[:, 1]


def _spread(points: Complexes) -> Complexes:
    """Evenly over an ellipse, in the same order: columns of equal count, each sorted from top to bottom."""
    size = len(points)
    columns = int(np.sqrt(size * _ASPECT))
    column = np.empty(size, int)
    column[np.argsort(points.real)] = np.arange(size) * columns // size
    order = np.lexsort((points.imag, column))
    counts = np.bincount(column)
    down: Floats = np.empty(size)
    down[order] = (np.arange(size) - np.repeat(counts.cumsum() - counts, counts) + 0.5) / np.repeat(counts, counts)
    return np.sqrt(_CELLS_PER_BUS) * (column + 1j * down * size / columns)
