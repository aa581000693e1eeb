"""Which voltages and flows the readings determine: the support of the Jacobian's null space.

Topology settles most of a grid at once, and the null space itself decides what is left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.rank import NullSpace
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.problem import Regularisation
from ecsim.models.arrays import Ints, Mask
from ecsim.netlist.graph import components


@dataclass(frozen=True, eq=False)
class Observability:
    """`free` marks the unknowns that are not determined, and `powers` the terminals whose P and Q are.

    `by_topology` says that complete pairs of readings reach every bus from a voltage phasor or reference.
    `weak` marks the metered buses that topology does not settle, where a fit can have several minima.
    No row depends on the unknowns of the `idle` ones.
    """

    buses: Mask
    powers: Mask
    free: Mask
    by_topology: bool
    weak: Mask
    idle: Mask = False

    @cached_property
    def held(self) -> Regularisation:
        free = self.free.copy()
        free[: 2 * len(self.weak)] |= np.broadcast_to(self.idle, len(self.weak)).repeat(2)
        weak = free.copy()
        weak[: 2 * len(self.weak)] |= self.weak.repeat(2)
        return Regularisation(free, weak)

    def extended(self, at: int, count: int) -> Observability:
        """With so many more unknowns, which have priors, before the one `at` this place."""
        return replace(self, free=np.insert(self.free, at, np.zeros(count, bool)))

    def islands(self, network: Network) -> Ints:
        """Labels the groups of buses that are tied by known flows, or whose voltages are all known."""
        known = self.powers[network.end_terminals(0)] | self.powers[network.end_terminals(1)]
        ends = network.ends
        tied = network.live & (known | network.ideal)
        observable = np.flatnonzero(self.buses)
        leader = np.zeros(network.buses, int)
        leader[network.island[observable]] = observable
        return components(
            network.buses, np.vstack([ends[tied], np.column_stack([observable, leader[network.island[observable]]])])
        )


def counted(pairing: Pairing) -> Mask:
    """A current's magnitude with no angle has two solutions, and so has an angle with no magnitude or power beside
    it. Neither makes anything observable."""
    readings, alone = pairing.readings, pairing.partner < 0
    return pairing.present & ~(alone & (readings.of("im") | (readings.of("pf", "phi", "ia") & ~pairing.beside_power)))


def is_settled(pairing: Pairing) -> bool:
    """Whether topology alone shows every metered bus to be observable."""
    known, _ = _as_power_flow(pairing) if pairing.network.coupling else _by_topology(pairing)
    return bool(np.all(known | ~pairing.metered))


def analyse(pairing: Pairing) -> Observability:
    network = pairing.network
    known, by_topology = _as_power_flow(pairing) if network.coupling else _by_topology(pairing)
    free = np.ones(network.size, bool)
    free[: 2 * network.buses] = np.repeat(~known, 2)
    free[network.first_parameter :] = free[network.error_unknowns] = False  # each has a prior
    powers = np.append(known, True)[network.terminal_bus]
    open_question = free.copy()
    open_question[: 2 * network.buses] &= np.repeat(pairing.metered, 2)
    if open_question.any():
        null = NullSpace(pairing, counted(pairing), open_question)
        free = free & ~open_question | null.moved
        powers = null.fixed_powers() & np.append(pairing.metered, True)[network.terminal_bus]
    buses = ~free[: 2 * network.buses].reshape(-1, 2).any(axis=1)
    settled = by_topology and not open_question.any()
    return Observability(buses, powers, free, settled, pairing.metered & ~known, network.idle)


def _as_power_flow(pairing: Pairing) -> tuple[Mask, bool]:
    """In three phases a flow in one wire settles nothing, so only this case is told by topology: an island with one
    source, whose size and angle the readings give, and with every other injection known."""
    network, sources = pairing.network, pairing.network.circuit.tables["V"].nodes[:, 0]
    lacking = ~pairing.known_injections & ~network.circuit.buses.off
    lacking[sources] = np.bincount(network.island[sources], minlength=network.buses)[network.island[sources]] > 1
    sized, phasors = (buses[~network.neutral[buses]] for buses in (pairing.buses_with("vm"), pairing.phasor_buses))
    anchored = network.in_island_with(np.append(np.intersect1d(pairing.references[0], sources), phasors))
    known = network.in_island_with(sources) & ~network.in_island_with(lacking)
    return known & anchored & network.in_island_with(np.append(sized, phasors)), True


def _by_topology(pairing: Pairing) -> tuple[Mask, bool]:
    network, n = pairing.network, pairing.network.buses
    complete = pairing.complete_terminals
    measured = network.live & (complete[network.end_terminals(0)] | complete[network.end_terminals(1)])
    open_ends = network.ends[network.live & ~measured]
    has_open_end = np.bincount(open_ends[open_ends >= 0], minlength=n) > 0
    lacking = has_open_end & ~pairing.known_injections

    def reached(buses: Ints | Mask, label: Ints) -> Mask:
        marked = np.zeros(2 * n, bool)
        marked[label[buses]] = True
        return marked[label]

    # A complete flow gives the voltage at one end from that at the other, so one anchor fixes a whole group. So it
    # does a whole island, if only one group there lacks injections: that is a power flow with the group as slack.
    group = components(n, network.ends[measured | network.ideal])
    slacks = np.flatnonzero(lacking)[np.unique(group[lacking], return_index=True)[1]]
    group = np.where(np.bincount(network.island[slacks], minlength=n)[network.island] <= 1, n + network.island, group)
    references = pairing.references[0]
    anchored = reached(pairing.phasor_buses, group)
    has_angle = reached(np.concatenate([references, pairing.buses_with("va")]), group)
    known = anchored | (has_angle & reached(pairing.buses_with("vm"), group))
    by_anchors = bool(np.all(anchored | ~known | reached(references, group)))
    # A patch with every injection known and known voltages around it is a power flow too.
    ends = network.ends[network.live]
    inside = np.append(~known, False)[ends]
    patch = components(n, ends[inside.all(axis=1)])
    border = inside.any(axis=1) & np.append(known, False)[ends].any(axis=1)
    known |= reached(ends[border][inside[border]], patch) & ~reached(lacking & ~known, patch)
    return known, by_anchors


def lossless(pairing: Pairing, observable: Observability) -> NullSpace | None:
    """What would be left open in a lossless grid at no load. An observable bus among that is seen only through losses,
    which are the same for a flow in either direction, so another state may fit the readings as well."""
    if pairing.network.coupling or not (observable.weak & observable.buses).any():
        return None
    columns = np.ones(pairing.network.size, bool)
    columns[: 2 * pairing.network.buses] = np.repeat(observable.weak, 2)
    return NullSpace(pairing, counted(pairing), columns, lossless=True)
