"""A smallest set of new PMUs that makes every bus observable, as an integer program."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ecsim.engine.estimation.observability import analyse
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.mna.meters import terminals, usable
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Ints, Mask, Sparse
from ecsim.models.errors import SolveError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft
from ecsim.netlist.phases.lowering import require_balanced
from ecsim.netlist.table import INJECTION

_SECONDS = 60.0


@dataclass(frozen=True)
class Placement:
    """Each PMU reads its bus's voltage and the current of every live branch there. `proven` says that no smaller
    set exists; otherwise the search ran out of time, or lone readings might allow one."""

    buses: list[str]
    branches: list[list[str]]
    proven: bool


def _pairing(circuit: Circuit) -> Pairing:
    require_balanced(circuit, "placing PMUs")
    network = Network(circuit)
    terminal = terminals(network)
    return Pairing(network, terminal, usable(network, terminal))


def place_pmus(circuit: Circuit) -> Placement:
    pairing = _pairing(circuit)
    network, on = pairing.network, ~circuit.buses.off
    observable = analyse(pairing)
    wanting = network.in_island_with(on & ~observable.buses) & on
    # Once an island has a PMU, what was known against its reference angle needs a PMU to tie it to.
    loose = network.in_island_with(pairing.references[0]) & wanting
    group = observable.islands(network)
    anchored = np.zeros(network.buses, bool)
    anchored[group[observable.buses & ~loose | ~wanting]] = True
    injections = (pairing.complete_terminals[: network.buses] | circuit.zero_injection) & wanting
    chosen, proven = _cover(network, group, ~anchored & np.isin(np.arange(network.buses), group), injections)
    # The program counts equations, and equations can be dependent; the Jacobian has the last word.
    while len(chosen) and (left := on & ~analyse(_pairing(_with_pmus(circuit, chosen))).buses).any():
        more = _cover(network, np.arange(network.buses), left, np.zeros(network.buses, bool))[0]
        chosen, proven = np.union1d(chosen, more), False
    lone = pairing.present & (pairing.partner < 0) & ~circuit.readings.of("vm", "im")
    branch, bus = _channels(circuit, chosen)
    names = np.array(circuit.branches.names, object)
    lists = [names[part].tolist() for part in np.split(branch, np.searchsorted(bus, chosen[1:]))][: len(chosen)]
    return Placement([circuit.buses.names[k] for k in chosen], lists, proven and not (lone.any() and len(chosen) > 1))


def _cover(network: Network, group: Ints, needed: Mask, injections: Mask) -> tuple[Ints, bool]:
    """Each needed group is seen by a PMU on or beside it, or is the one unknown of a known injection beside it."""
    n = network.buses
    if not needed.any():
        return np.zeros(0, int), True
    ends = network.ends[network.live & (network.ends >= 0).all(axis=1)]
    bus, beside = np.hstack([ends.T, ends.T[::-1], np.tile(np.arange(n), (2, 1))])
    reach = _ones(group[beside], bus, (n, n))[np.flatnonzero(needed)].tocoo()
    usable = np.flatnonzero(injections[reach.col])
    slots = np.arange(len(usable))
    island = network.island[np.unique(group, return_index=True)[1]][np.flatnonzero(needed)]
    dark = np.setdiff1d(island, network.island[~needed[group]])  # injections alone determine no voltage
    covered = sparse.hstack([reach, _ones(reach.row[usable], slots, (reach.shape[0], len(usable)))])
    constraints = [
        LinearConstraint(covered, lb=1),
        LinearConstraint(_ones(reach.col[usable], n + slots, (n, n + len(usable))), ub=1),
        LinearConstraint(_ones(network.island, np.arange(n), (n, n + len(usable)))[dark], lb=1),
    ]
    is_pmu = np.arange(n + len(usable)) < n
    options = {"time_limit": _SECONDS, "mip_rel_gap": 0.0}
    found = milp(is_pmu * 1.0, constraints=constraints, integrality=is_pmu, bounds=Bounds(0, 1), options=options)
    if found.x is None:
        raise SolveError(f"no placement was found in {_SECONDS:g} s")
    return np.flatnonzero(found.x[:n] > 0.5), found.status == 0


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    matrix = sparse.csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), shape)
    matrix.data[:] = 1.0
    return matrix


def _channels(circuit: Circuit, buses: Ints) -> tuple[Ints, Ints]:
    """Each live branch at these buses, and the bus, in order of bus."""
    branches = circuit.branches
    branch, end = np.nonzero(np.isin(branches.nodes, buses) & branches.live[:, None])
    by_bus = np.argsort(branches.nodes[branch, end], kind="stable")
    return branch[by_bus], branches.nodes[branch, end][by_bus]


def _with_pmus(circuit: Circuit, buses: Ints) -> Circuit:
    """The new PMUs go in a table of their own, and the zero injections stay as they are."""
    branch, bus = _channels(circuit, buses)
    draft = Draft(circuit)
    for at, channel, keys in ((buses, np.full(len(buses), INJECTION), ("vr", "vi")), (bus, branch, ("ir", "ii"))):
        draft.add("P", [""] * len(at), at, dict.fromkeys(keys, np.ones(len(at))), branch=channel)
    added = draft.circuit().tables["P"]
    return replace(
        circuit, tables={**circuit.tables, "new": added}, buses=replace(circuit.buses, zero=circuit.zero_injection)
    )
