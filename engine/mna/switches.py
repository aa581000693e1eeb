"""Ideal switches: the currents in them that Kirchhoff's laws leave open."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Mask


def loop_closers(network: Network) -> Mask:
    """One switch for each loop of closed switches. Opening these changes no voltage."""
    closers = np.zeros(len(network.live), bool)
    if network.ideal.any():
        from networkx.utils import UnionFind

        joined = UnionFind()
        for branch, (start, end) in zip(np.flatnonzero(network.ideal), network.ends[network.ideal].tolist()):
            closers[branch] = joined[start] == joined[end]
            joined.union(start, end)
    return closers


def undetermined_flows(network: Network, free: Mask) -> Mask:
    """The switches that lie on a loop of switches, or between two buses whose injections are `free`."""
    unknown = np.zeros(len(network.live), bool)
    if network.ideal.any():
        import networkx as nx

        ends = network.ends[network.ideal].tolist()
        graph = nx.MultiGraph(map(tuple, ends))
        graph.add_edges_from(("source", bus) for bus in np.flatnonzero(free).tolist() if bus in graph)
        bridges = set(map(frozenset, nx.bridges(graph)))
        unknown[network.ideal] = [frozenset(pair) not in bridges for pair in ends]
    return unknown
