"""Which voltages and flows the readings determine: the support of the Jacobian's null space.

Topology settles most of a grid at once. What is left is decided on the Jacobian at a generic state, without
weights and with admittances clipped to a modest range, so that ill-conditioning is never taken for a null space.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ecsim.engine.estimation.circuitry import Circuitry
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.estimation.weights import Measured, in_radians
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.meters import read_meters
from ecsim.engine.mna.network import Network, components
from ecsim.engine.solvers.null_space import null_vectors, unit_rows
from ecsim.engine.solvers.problem import Regularisation
from ecsim.models import rtu
from ecsim.models.arrays import Floats, Ints, Mask

_NULL = 1e-11  # a singular value below this, of rows of unit length, counts as zero
_MOVES = 1e-7  # an entry above this, of a null vector whose entries are near 1, counts as not zero
_FAINT = 1e-5  # the same at no load, where taps and charging still drive a little current
_ADMITTANCE_SPAN = 30.0


@dataclass(frozen=True, eq=False)
class Observability:
    """`free` marks the unknowns that are not determined, and `powers` the terminals whose P and Q are.

    `by_topology` says that complete pairs of readings reach every bus from a voltage phasor or reference.
    `weak` marks the metered buses that topology does not settle, where a fit can have several minima.
    """

    buses: Mask
    powers: Mask
    free: Mask
    by_topology: bool
    weak: Mask

    @cached_property
    def held(self) -> Regularisation:
        weak = self.free.copy()
        weak[: 2 * len(self.weak)] |= self.weak.repeat(2)
        return Regularisation(self.free, weak)

    def islands(self, network: Network) -> Ints:
        """Labels the groups of buses that are tied by known flows, or whose voltages are all known."""
        known = self.powers[network.end_terminals(0)] | self.powers[network.end_terminals(1)]
        ends = network.ends
        tied = network.live & (known | network.ideal)
        seen = np.flatnonzero(self.buses)
        leader = np.zeros(network.buses, int)
        leader[network.island[seen]] = seen
        return components(network.buses, np.vstack([ends[tied], np.column_stack([seen, leader[network.island[seen]]])]))


def counted(pairing: Pairing) -> Mask:
    """A current magnitude with no angle has two solutions, so it never makes anything observable."""
    return pairing.present & ~(pairing.readings.of("im") & (pairing.partner < 0))


def analyse(pairing: Pairing) -> Observability:
    network = pairing.network
    known, by_topology = _by_topology(pairing)
    free = np.ones(network.size, bool)
    free[: 2 * network.buses] = np.repeat(~known, 2)
    free[network.first_parameter :] = False  # each has its stated value
    powers = np.append(known, True)[network.terminal_bus]
    open_question = free.copy()
    open_question[: 2 * network.buses] &= np.repeat(pairing.metered, 2)
    if open_question.any():
        free[open_question], powers = _by_null_space(pairing, open_question)
        powers &= np.append(pairing.metered, True)[network.terminal_bus]
    buses = ~free[: 2 * network.buses].reshape(-1, 2).any(axis=1)
    return Observability(buses, powers, free, by_topology and not open_question.any(), pairing.metered & ~known)


def _by_topology(pairing: Pairing) -> tuple[Mask, bool]:
    network, n = pairing.network, pairing.network.buses
    complete = pairing.complete_terminals
    measured = network.live & (complete[network.end_terminals(0)] | complete[network.end_terminals(1)])
    open_ends = network.ends[network.live & ~measured]
    has_open_end = np.bincount(open_ends[open_ends >= 0], minlength=n) > 0
    lacking = has_open_end & ~(complete[:n] | network.circuit.zero_injection)  # a known injection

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


def through_losses(pairing: Pairing, seen: Observability) -> Mask:
    """The observable buses that would not be in a lossless grid at no load. They are seen only through losses, which
    are the same for a flow in either direction, so another state may fit the readings as well."""
    columns = np.ones(pairing.network.size, bool)
    columns[: 2 * pairing.network.buses] = np.repeat(seen.weak, 2)
    if not (seen.weak & seen.buses).any():
        return np.zeros(len(seen.buses), bool)
    columns[columns] = _by_null_space(pairing, columns, variety=0.0)[0]
    return seen.buses & columns[: 2 * len(seen.buses)].reshape(-1, 2).any(axis=1)


def _by_null_space(pairing: Pairing, columns: Mask, variety: float = 1.0) -> tuple[Mask, Mask]:
    """Which of these unknowns a null vector moves, and which terminals' powers none does."""
    actual, circuit = pairing.network, pairing.network.circuit
    typical = actual.typical_strength
    span = typical / _ADMITTANCE_SPAN, typical * _ADMITTANCE_SPAN
    network = Network(circuit, actual.parameters, admittance_range=span, lossless=not variety)
    random = np.random.default_rng(0)
    state = _generic_state(network, pairing, random, variety)
    tamed = Pairing(network, pairing.terminal, pairing.present)
    rows = ReadingRows(tamed, counted(pairing))
    values, leads = read_meters(circuit.readings, pairing.terminal, network.voltages(state), network.currents(state))
    ones = np.ones(len(values))
    rows.load(
        Measured(values, *in_radians(circuit.readings, values, 1.0, leads), ones, 1e-6 * typical * ones)
    ).residuals(state)
    units = sparse.diags_array(network.units)
    jacobian = unit_rows(rows.equations.jacobian() @ units)[:, np.flatnonzero(columns)]
    vectors = np.zeros((network.size, 3))
    vectors[columns] = null_vectors(
        jacobian[np.diff(jacobian.indptr) > 0], random.standard_normal((columns.sum(), 3)), _NULL if variety else _FAINT
    )
    everywhere = network.meter_probes(np.arange(len(network.terminal_bus)))
    powers = Equations(network, [Block(Kernel(part), everywhere) for part in (rtu.p, rtu.q)])
    powers.evaluate(state)
    change = np.abs(unit_rows(powers.jacobian() @ units) @ vectors).max(axis=1)
    return np.abs(vectors[columns]).max(axis=1) > _MOVES, (change.reshape(2, -1) < _MOVES).all(axis=0)


def _generic_state(network: Network, pairing: Pairing, random: np.random.Generator, variety: float) -> Floats:
    """A random state in which the zero injections, the switches' laws and the reference angles hold. The rank depends
    on that: a current that is not zero changes when its whole group of buses turns."""
    n, none = network.buses, (np.zeros(0, int), np.zeros(0))
    state = network.flat_state(np.exp(variety * (random.uniform(-0.1, 0.1, n) + 1j * random.uniform(-0.2, 0.2, n))))
    currents, phasors = slice(2 * n, network.first_parameter), slice(0, network.first_parameter)
    state[currents] = variety * network.units[currents] * random.standard_normal(network.first_parameter - 2 * n)
    rest = Circuitry(network, 0, none, pairing.metered)
    laws = Equations(network, rest.blocks)
    laws.evaluate(state, rest.data)
    units = network.units[phasors]
    linear = unit_rows(laws.jacobian()[rest.sd == 0][:, phasors] @ sparse.diags_array(units))
    lawful = state.copy()
    lawful[phasors] = null_vectors(linear, (state[phasors] / units)[:, None], _NULL)[:, 0] * units
    dead = network.in_island_with(np.abs(network.voltages(lawful)) < _FAINT)  # nothing there can hold up a voltage
    voltage = network.voltages(lawful)
    voltage[dead] = network.voltages(state)[dead]
    buses, angles = pairing.references
    turn = np.zeros(n)
    turn[network.island[buses]] = angles - np.angle(voltage[buses])
    lawful[phasors].view(complex)[:] *= np.exp(1j * turn[network.island[network.phasor_buses]])
    return lawful
