"""The null space of the readings' Jacobian (numerical observability analysis).

It is taken at a generic state, without weights and with admittances clipped to a modest range, so that
ill-conditioning is never taken for a null space.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.estimation.row_blocks import RowStack
from ecsim.engine.estimation.virtual_measurements import VirtualMeasurements
from ecsim.engine.estimation.weights import Measured, in_radians
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.meters import read_meters
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.null_space import Projector, unit_rows
from ecsim.models import rtu
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse

_NULL = 1e-11  # a singular value below this, of rows of unit length, counts as zero
_FAINT = 1e-5  # the same at no load, where taps and charging still drive a little current
_MOVES = 1e-7  # an entry above this, of a null vector whose entries are near 1, counts as not zero
_ADMITTANCE_SPAN = 30.0
_SAMPLES = 3  # random null vectors


class NullSpace:
    """Of the `chosen` readings, among the unknowns in `columns`. `moved` marks those that a null vector changes."""

    def __init__(self, pairing: Pairing, chosen: Mask, columns: Mask, lossless: bool = False) -> None:
        actual, circuit, random = pairing.network, pairing.network.circuit, np.random.default_rng(0)
        span = actual.typical_strength / _ADMITTANCE_SPAN, actual.typical_strength * _ADMITTANCE_SPAN
        self._network = network = actual.variant(admittance_range=span, lossless=lossless)
        self._state = _generic_state(network, pairing, random, 0.0 if lossless else 1.0)
        self._columns, self._units = columns, sparse.diags_array(network.units)
        jacobian = self._jacobian(Pairing(network, pairing.terminal, pairing.present, pairing.assumes), chosen)
        if lossless:  # no current has no angle, but a power and its angle give both P and Q at any other
            angles = chosen & circuit.readings.of("pf", "phi", "ia") & (pairing.partner < 0)
            jacobian = sparse.vstack([jacobian, self._powers(pairing.terminal[angles])], format="csr")
        jacobian = jacobian[:, np.flatnonzero(columns)]
        self._project = Projector(jacobian[np.diff(jacobian.indptr) > 0], _FAINT if lossless else _NULL)
        self._vectors = np.zeros((network.size, _SAMPLES))
        self._vectors[columns] = self._project(random.standard_normal((columns.sum(), _SAMPLES)))
        self.moved: Mask = np.abs(self._vectors).max(axis=1) > _MOVES

    def _jacobian(self, pairing: Pairing, chosen: Mask) -> Sparse:
        network, state, rows = self._network, self._state, ReadingRows(pairing, chosen)
        phasors = network.voltages(state), network.currents(state)
        values, leads = read_meters(pairing.readings, pairing.terminal, *phasors, pairing.totals)
        values[pairing.apart] = 1.0
        ones, faint = np.ones(len(values)), np.full(len(values), _MOVES * network.typical_strength)
        rows.load(Measured(values, *in_radians(pairing.readings, values, 1.0, leads), ones, faint)).residuals(state)
        return unit_rows(rows.stack.equations.jacobian() @ self._units)

    def _powers(self, terminals: Ints) -> Sparse:
        probes = self._network.meter_probes(terminals)
        powers = Equations(self._network, [Block(Kernel(part), probes) for part in (rtu.p, rtu.q)])
        powers.evaluate(self._state)
        return unit_rows(powers.jacobian() @ self._units)

    def fixed_powers(self) -> Mask:
        """The terminals whose P and Q no null vector changes."""
        change = np.abs(self._powers(np.arange(len(self._network.terminal_bus))) @ self._vectors).max(axis=1)
        return (change.reshape(2, -1) < _MOVES).all(axis=0)

    def direction(self, bus: int, random: np.random.Generator) -> Complexes:
        """A null vector that moves this bus by 1 and no other by more, as relative changes of the voltages."""
        vector = np.zeros(self._network.size)
        vector[2 * bus : 2 * bus + 2] = random.standard_normal(2)
        vector[self._columns] = self._project(vector[self._columns, None])[:, 0]
        change = self._network.voltages(vector) / self._network.voltages(self._state)
        return change / np.maximum(np.abs(change), abs(change[bus]))


def _generic_state(network: Network, pairing: Pairing, random: np.random.Generator, variety: float) -> Floats:
    """A random state in which the zero injections, the switches' laws and the reference angles hold. The rank depends
    on that: a current that is not zero changes when its whole group of buses turns."""
    n, none = network.buses, (np.zeros(0, int), np.zeros(0))
    spread = np.exp(variety * (random.uniform(-0.1, 0.1, n) + 1j * random.uniform(-0.2, 0.2, n)))
    state = network.flat_state(np.where(network.neutral, spread - 1, network.level * spread))
    currents, phasors = slice(2 * n, network.first_parameter), slice(0, network.first_parameter)
    state[currents] = variety * network.units[currents] * random.standard_normal(network.first_parameter - 2 * n)
    virtual = VirtualMeasurements(network, none, pairing.metered)
    laws = RowStack(network, virtual.blocks).problem(virtual.values)
    laws.residuals(state)
    units = network.units[phasors]
    linear = unit_rows(laws.equations.jacobian()[laws.exact][:, phasors] @ sparse.diags_array(units))
    lawful = state.copy()
    lawful[phasors] = Projector(linear, _NULL)((state[phasors] / units)[:, None])[:, 0] * units
    # Nothing in such an island can hold up a voltage.
    dead = network.in_island_with((np.abs(network.voltages(lawful)) < _FAINT) & ~network.neutral)
    voltage = network.voltages(lawful)
    voltage[dead] = network.voltages(state)[dead]
    buses, angles = pairing.references
    turn = np.zeros(n)
    turn[network.island[buses]] = angles - np.angle(voltage[buses])
    lawful[phasors].view(complex)[:] *= np.exp(1j * turn[network.island[network.phasor_buses]])
    return lawful
