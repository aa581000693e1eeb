"""The network as a drawing: all of a small grid, or the neighbourhood of what needs attention in a large one."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.results.outcome import Outcome

_WHOLE, _PART, _CENTRES = 300, 120, 6
COLOURS = ("#b2182b", "#ef8a62", "#f7f7f7", "#67a9cf", "#2166ac")  # ColorBrewer's RdBu, from low voltage to high


@dataclass(frozen=True, eq=False)
class Diagram:
    """`points` lie in the unit square. `edges` index the drawn buses. The colours span 1 ± `span` p.u."""

    caption: str
    names: list[str]
    points: Floats
    vm: Floats
    pmu: Mask
    suspect: Mask
    edges: Ints
    edge_names: list[str]
    edge_off: Mask
    edge_suspect: Mask
    span: float

    def colours(self) -> list[str]:
        stops = np.array([[int(colour[k : k + 2], 16) for k in (1, 3, 5)] for colour in COLOURS])
        levels = 1 + self.span * np.linspace(-1, 1, len(COLOURS))
        channels = np.array([np.interp(np.nan_to_num(self.vm), levels, channel) for channel in stops.T]).T.astype(int)
        return ["#888888" if np.isnan(vm) else "#{:02x}{:02x}{:02x}".format(*rgb) for vm, rgb in zip(self.vm, channels)]


def diagram(outcome: Outcome) -> Diagram:
    circuit, tables = outcome.circuit, outcome.tables
    readings, branches, vm = circuit.readings, circuit.branches, tables["buses"]["vm"]
    bad = np.zeros(0, int)
    if "readings" in tables:
        bad = np.flatnonzero(tables["readings"]["bad"])
        bad = bad[np.argsort(-np.nan_to_num(tables["readings"]["normalized_residual"][bad]))]
    shown, caption = np.arange(len(vm)), ""
    if len(vm) > _WHOLE:
        unseen = np.flatnonzero(np.isnan(vm) & ~circuit.buses.off)
        centres, about = (
            [*readings.bus[bad][: _CENTRES - min(len(unseen), 2)], *unseen],
            "suspect meters and unsolved buses",
        )
        if not centres:
            centres, about = [np.nanargmin(vm), np.nanargmax(vm)], "lowest and the highest voltage"
        shown = _neighbourhood(circuit, centres[:_CENTRES])
        caption = f"{len(shown)} of {len(vm):,} buses, around the {about}."
    names = [circuit.buses.names[k] for k in shown]
    drawn = np.flatnonzero(np.isin(branches.nodes, shown).all(axis=1))
    return Diagram(
        caption,
        names,
        _layout(nx.Graph(circuit.graph.subgraph(names)), names),
        vm[shown],
        np.isin(shown, circuit.tables["P"].nodes[circuit.live(circuit.tables["P"])]),
        np.isin(shown, readings.bus[bad]),
        np.searchsorted(shown, branches.nodes[drawn]),
        [branches.names[k] for k in drawn],
        ~branches.live[drawn],
        np.isin(drawn, readings.branch[bad]),
        max(0.05, np.ceil(100 * np.nanmax(np.abs(vm[shown] - 1), initial=0.0)) / 100),
    )


def _neighbourhood(circuit: Circuit, centres: list[int]) -> Ints:
    graph = circuit.graph
    found: set[int] = set()
    for centre in centres:
        reached = [circuit.buses.names[centre]]
        reached += [bus for _, (_, bus) in zip(range(_PART // len(centres) - 1), nx.bfs_edges(graph, reached[0]))]
        found.update(graph.nodes[name]["index"] for name in reached)
    return np.array(sorted(found))


def _layout(graph: nx.Graph, names: list[str]) -> Floats:
    """Each connected part is laid out by its graph distances, and the parts are shelved by size."""
    place = {name: k for k, name in enumerate(names)}
    parts = sorted(
        (sorted(part, key=place.__getitem__) for part in nx.connected_components(graph)),
        key=lambda p: (-len(p), place[p[0]]),
    )
    points, shelf_width = np.zeros((len(names), 2)), 1.5 * np.sqrt(len(names) + 2 * len(parts))
    x = y = height = 0.0
    for part in parts:
        size = np.sqrt(len(part))
        if x and x + size > shelf_width:
            x, y, height = 0.0, y + height, 0.0
        ordered = nx.Graph()
        ordered.add_nodes_from(part)
        ordered.add_edges_from(graph.edges(part))
        found = np.zeros((1, 2))
        if len(part) > 1:
            start = nx.spring_layout(ordered, seed=1, iterations=100)
            found = np.array(list(nx.kamada_kawai_layout(ordered, pos=start, weight=None).values()))
            found = (found - found.mean(axis=0)) @ np.linalg.svd(found - found.mean(axis=0))[2].T  # long axis across
        points[[place[name] for name in part]] = (x, y) + _unit(found) * (size - 1)
        x, height = x + size - 0.3, max(height, size - 0.3)
    return _unit(points)


def _unit(points: Floats) -> Floats:
    extent = np.ptp(points, axis=0)
    flat = extent <= 1e-3 * extent.max()
    return np.where(flat, 0.5, (points - points.min(axis=0)) / np.where(flat, 1.0, extent))
