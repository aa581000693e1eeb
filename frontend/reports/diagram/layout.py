"""Gives each bus a cell of its own: by its coordinates if it has any, and otherwise by the grid's connections."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from ecsim.models.arrays import Complexes, Floats, Ints, Sparse
from ecsim.netlist.circuit import Circuit
from ecsim.reports.diagram import embedding

_SMALL = 400  # buses, up to which the slower and better methods are used
_WIDEST_TREE, _DEEPEST_TREE = 44, 24  # cells; a larger tree could not be read on one screen
_COARSEST = (256, 64, 32, 16, 8, 4)  # each gives another drawing, and a small grid keeps the clearest
_SWEEPS = 6
_CLOSE, _ROOMY = 1.3, 1.6  # cells between neighbours, with and without polishing
_MOVES = np.array([complex(x, y) for x in range(-3, 4) for y in range(-3, 4)])
# What a flaw costs, in cells of branch length.
_CROSSING, _THROUGH_A_BUS, _LEVEL, _SLANT, _SHOULDER = 2.5, 8.0, 1.0, 0.4, 1.5


def layout(circuit: Circuit) -> Complexes:
    size, ends = len(circuit.buses), circuit.branches.nodes
    ends = ends[(ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1])].astype(np.int32)
    links = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (size, size))
    graph = (links + links.T).sign()
    given = _coordinates(circuit)
    island = csgraph.connected_components(graph)[1]
    mapped = np.isin(island, island[~np.isnan(given)])
    parts = [np.flatnonzero(mapped)] if mapped.any() else []
    drawn = [_snapped(_map(graph[part][:, part], given[part])) for part in parts]
    rest = np.flatnonzero(~mapped)
    rest = rest[np.argsort(island[rest], kind="stable")]
    ordered, rank, start = graph[rest][:, rest], _source_rank(circuit), 0
    for members in np.split(rest, np.flatnonzero(np.diff(island[rest])) + 1) if len(rest) else ():
        own = slice(start, start := start + len(members))
        parts.append(members)
        drawn.append(_schematic(ordered[own, own], int(rank[members].argmax()), size <= _SMALL))
    cells = np.zeros(size, complex)
    for part, points in zip(parts, _shelved(drawn)):
        cells[part] = points
    return cells


def _coordinates(circuit: Circuit) -> Complexes:
    """Of the kind that more buses have. One place for all, such as a file's 0, 0, says nothing."""
    buses = circuit.buses
    east = buses.lon.copy()
    if len(known := np.flatnonzero(~np.isnan(east + buses.lat))):
        east = ((east - east[known[0]] + 180) % 360 - 180) * np.cos(np.radians(buses.lat[known].mean()))
    given = max(east - 1j * buses.lat, buses.x - 1j * buses.y, key=lambda points: np.isfinite(points).sum())
    return given if len(np.unique(given[np.isfinite(given)])) > 1 else np.full(len(buses), complex(np.nan))


def _source_rank(circuit: Circuit) -> Floats:
    """Highest for the bus to hang a tree from: a slack source's, or else the one at the highest voltage."""
    rank = np.nan_to_num(circuit.buses.kv)
    rank[circuit.tables["V"].nodes] += 1 + rank.max(initial=0)
    return rank


def _map(graph: Sparse, given: Complexes) -> Complexes:
    """Scaled so that few buses share a cell. One with no coordinates goes amid its neighbours."""
    points, free = given.copy(), np.isnan(given)
    if free.any():
        laplacian = sparse.csr_array(csgraph.laplacian(graph), dtype=complex)[free]
        points[free] = spsolve(laplacian[:, free].tocsc(), -laplacian[:, ~free] @ given[~free])
    places = np.unique(given[~free])
    # Buses a few metres apart in a substation must not set the scale of a country.
    gap = max(_typical_gap(places), np.abs(places - places.mean()).max() / (4 + len(given) / 3))
    return _CLOSE * np.sqrt(len(given) / len(places)) * (points - points.mean()) / gap


def _schematic(graph: Sparse, source: int, polish: bool) -> Complexes:
    size = graph.shape[0]
    if size == 1:
        return np.zeros(1, complex)
    if size <= _SMALL and graph.nnz // 2 - (size - 1) <= 1 + size // 25:  # radial, but for a few loops
        cells = embedding.tree(graph, source)
        if np.ptp(cells.real) <= _WIDEST_TREE and np.ptp(cells.imag) <= _DEEPEST_TREE:
            return cells
    links, random = np.array(sparse.triu(graph).nonzero()).T, np.random.default_rng(0)
    tries = [embedding.sprung(graph, random, coarsest) for coarsest in (_COARSEST if polish else _COARSEST[:1])]
    points = min(tries, key=lambda points: _crossings(points[links])) if polish else tries[0]
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))  # the long axis across
    points = points.conj() if points[source].imag > 0 else points
    cells = _snapped(points * (_CLOSE if polish else _ROOMY) / _typical_gap(points))
    return _polished(cells, links) if polish else cells


def _typical_gap(points: Complexes) -> float:
    """Between a point and its nearest, where they are rather crowded."""
    places = points.view(float).reshape(-1, 2)
    return float(np.quantile(KDTree(places).query(places, 2)[0][:, 1], 0.3))


def _crossings(lines: Complexes) -> int:
    parted = _parts(lines[:, :1], lines[:, 1:], *lines.T)
    return int(np.sum(parted & parted.T))


def _around(centre: complex) -> Iterator[complex]:
    """Every cell, in rings about this one."""
    yield centre
    for radius in count(1):
        for along in sorted(range(1 - radius, radius + 1), key=abs):
            yield from (centre + complex(along, radius) * turn for turn in (1, -1, 1j, -1j))


def _snapped(points: Complexes) -> Complexes:
    """Each point in turn takes the nearest cell that is free."""
    taken: dict[complex, None] = {}
    searches: dict[complex, Iterator[complex]] = {}
    for wanted in points.round().tolist():
        search = searches.setdefault(wanted, _around(wanted)) if wanted in taken else [wanted]
        taken[next(cell for cell in search if cell not in taken)] = None
    return np.array(list(taken))


def _polished(cells: Complexes, links: Ints) -> Complexes:
    """Moves one bus at a time to the nearby cell in which its branches are shortest and clearest."""
    for _ in range(_SWEEPS):
        before = cells.copy()
        for bus in range(len(cells)):
            own, others = (links == bus).any(axis=1), np.delete(cells, bus)
            choices = np.append(cells[bus], np.setdiff1d(cells[bus] + _MOVES, cells))
            costs = _costs(choices, cells[links[own].sum(axis=1) - bus], others, cells[links[~own]])
            cells[bus] = choices[costs.argmin()]
        if (cells == before).all():
            break
    return cells


def _costs(choices: Complexes, neighbours: Complexes, buses: Complexes, lines: Complexes) -> Floats:
    """For each choice of cell for a bus, given the other buses and the ends of the other lines."""
    reach = np.abs(neighbours - choices[0]).max() + 5
    buses = buses[np.abs(buses - choices[0]) < reach]
    start, end = lines[np.abs(lines - choices[0]).min(axis=1) < reach].T
    here, there = choices[:, None, None], neighbours[:, None]
    span = neighbours - choices[:, None]
    crossings = _parts(here, there, start, end) & _parts(start, end, here, there)
    touches = _touches(here, there, buses).sum(axis=(1, 2)) + _touches(start, end, choices[:, None]).sum(axis=1)
    shape = np.abs(span) + _LEVEL * (span.imag == 0) + _SLANT * (span.real != 0)
    crowding = (np.abs(choices[:, None] - buses) == 1) * np.where(choices.imag[:, None] == buses.imag, 1, 0.3)
    flaws = _CROSSING * crossings.sum(axis=(1, 2)) + _THROUGH_A_BUS * touches + _SHOULDER * crowding.sum(axis=1)
    return shape.sum(axis=1) + flaws


def _parts(start: Complexes, end: Complexes, one: Complexes, other: Complexes) -> np.ndarray:
    """Whether the two points lie on opposite sides of the line."""
    along = (end - start).conj()
    return ((one - start) * along).imag * ((other - start) * along).imag < -1e-9


def _touches(start: Complexes, end: Complexes, point: Complexes) -> np.ndarray:
    """Whether the line runs through the point's cell, somewhere between its ends."""
    place = (point - start) / (end - start)
    return (place.real > 0.01) & (place.real < 0.99) & (np.abs(place.imag * (end - start)) < 0.6)


def _shelved(parts: list[Complexes]) -> list[Complexes]:
    """Side by side in rows, the largest first."""
    parts = [part - complex(part.real.min(), part.imag.min()) for part in parts]
    sizes = [(part.real.max() + 2, part.imag.max() + 1.0) for part in parts]
    shelf = max([1.6 * np.sqrt(sum(width * height for width, height in sizes)), *(width for width, _ in sizes)])
    x = y = bottom = 0.0
    for k in sorted(range(len(parts)), key=lambda k: -len(parts[k])):
        width, height = sizes[k]
        if x + width > shelf:
            x, y = 0.0, bottom + 1
        parts[k], x, bottom = parts[k] + complex(x, y), x + width, max(bottom, y + height)
    return parts
