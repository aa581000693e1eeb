"""The power-flow equations: the mismatch between what the buses are scheduled to draw and what the network delivers."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel, split
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.switches import loop_closers
from ecsim.engine.powerflow.demands import Demands
from ecsim.models import rtu
from ecsim.models.arrays import Floats, Ints, Sparse

_FRAMED_P = Kernel(lambda v, i, frame, own: rtu.p(v * own + frame, i), 3, 1)
_FRAMED_Q = Kernel(lambda v, i, frame, own: rtu.q(v * own + frame, i), 3, 1)


class Balance:
    """The unknowns are each bus's angle and log-magnitude, and the explicit branches' currents. Rows and unknowns
    of what is held are left out, as are those of islands with no slack.

    Of the plants that hold one voltage, the leader's reactive power is free. The row of each other one says that it
    draws its share of the leader's.
    """

    def __init__(self, network: Network, demands: Demands) -> None:
        self.network, self.demands = network, demands
        n = network.buses
        self.slack = ~np.isnan(demands.va)
        self.energised = network.in_island_with(self.slack)
        alive = np.append(self.energised, False)[network.ends].any(axis=1)
        closers = loop_closers(network)
        probes = network.meter_probes(np.arange(n))
        laws = network.laws(0, alive) + network.laws(1, alive & ~closers)
        kernels = (_FRAMED_P, _FRAMED_Q) if network.coupling else (Kernel(rtu.p), Kernel(rtu.q))
        self.equations = Equations(network, [*(Block(kernel, probes) for kernel in kernels), *laws])
        self._frames = self._idle_frames() if network.coupling else ()
        self.target = np.zeros(self.equations.size)
        self.target[:n], self.target[n : 2 * n] = demands.p, demands.q + demands.q_at_limits
        self.angles = np.flatnonzero(self.energised & ~self.slack)
        self.magnitudes = np.flatnonzero(self.energised & np.isnan(demands.vm))
        self.rows: Ints = np.concatenate([self.angles, n + self._balanced(), np.arange(2 * n, self.equations.size)])
        opened = np.column_stack([alive & ~closers, alive])[network.explicit].ravel()
        currents = 2 * n + np.flatnonzero(opened.repeat(2))
        self.columns: Ints = np.concatenate([2 * self.angles + 1, 2 * self.magnitudes, currents])
        self._sharing = self._share_rows()

    def _idle_frames(self) -> list[tuple[Floats, ...]]:
        """In three phases, a node that draws nothing balances its current. Its power would also be zero at no voltage,
        and would lose the sum of currents that sets a floating section's potential."""
        network, demands = self.network, self.demands
        idle = (demands.p == 0) & (demands.q == 0) & ~demands.regulating
        idle[np.concatenate([np.zeros(0, int), *(loads.bus for loads in demands.loads)])] = False
        frame = idle * network.frame(network.flat_state())
        return [(frame.real.copy(), frame.imag.copy(), 1.0 * ~idle)] * 2

    def _balanced(self) -> Ints:
        """The buses whose reactive rows count, each in the place of its own magnitude if that is unknown, which
        keeps the Jacobian's diagonal strong."""
        demands, plants = self.demands, self.demands.plants
        counted = self.energised.copy()
        counted[plants.bus[demands.leader == np.arange(len(plants.bus))]] = False
        buses = self.magnitudes.copy()
        buses[~counted[buses]] = np.flatnonzero(counted & ~np.isnan(demands.vm))
        return buses

    def _share_rows(self) -> Sparse:
        """What takes a share of its leader's reactive row from each follower's, or None if there are none."""
        plants, leader, n, size = self.demands.plants, self.demands.leader, self.network.buses, self.equations.size
        follows = (self.demands.side == 0) & (leader != np.arange(len(leader)))
        if not follows.any():
            return None
        index = n + plants.bus[follows], n + plants.bus[leader[follows]]
        ratios = plants.share[follows] / plants.share[leader[follows]]
        return sparse.eye_array(size, format="csr") - sparse.csr_array((ratios, index), (size, size))

    def _surplus(self, state: Floats) -> Floats:
        surplus, n = self.equations.evaluate(state, self._frames) - self.target, self.network.buses
        for loads in self.demands.loads:
            surplus[: 2 * n] -= loads.excess(np.abs(self.network.voltages(state)))[0]
        return surplus

    def reactive(self, state: Floats) -> Floats:
        """What each plant that holds a voltage draws."""
        return self._surplus(state)[self.network.buses + self.demands.plants.bus]

    def mismatch(self, state: Floats) -> Floats:
        """In every row, those left out too."""
        return self._surplus(state) if self._sharing is None else self._sharing @ self._surplus(state)

    def jacobian(self, state: Floats) -> Sparse:
        """Of every row, at the state of the last `mismatch`."""
        n, voltage = self.network.buses, self.network.voltages(state)
        scale = np.ones(self.network.size // 2, complex)
        scale[:n] = self.network.frame(state)
        polar = split(sparse.diags_array(scale, format="csr")).tocsc()[:, self.columns]
        jacobian = self.equations.jacobian() @ polar
        for loads in self.demands.loads:
            rows = np.concatenate([self.magnitudes, n + self.magnitudes])
            columns = np.tile(len(self.angles) + np.arange(len(self.magnitudes)), 2)
            jacobian -= sparse.csr_array((loads.excess(np.abs(voltage))[1][rows], (rows, columns)), jacobian.shape)
        return jacobian if self._sharing is None else self._sharing @ jacobian

    def expand(self, change: Floats) -> Floats:
        full = np.zeros(self.network.size)
        full[self.columns] = change
        return full

    def advance(self, state: Floats, change: Floats) -> Floats:
        step = self.expand(change)
        self.network.voltages(step)[:] *= self.network.frame(state)
        return self.network.turn(state, step)

    def with_currents(self, state: Floats) -> Floats:
        """The state with the explicit branches' currents that fit its voltages best."""
        first, mismatch = len(self.angles) + len(self.magnitudes), self.mismatch(state)[self.rows]
        slopes, change = self.jacobian(state)[self.rows][:, first:], np.zeros(len(self.columns))
        if slopes.shape[1]:
            normal = slopes.T @ slopes + 1e-12 * sparse.eye_array(slopes.shape[1])
            change[first:] = factorise(normal, pivoting=0.0).solve(-slopes.T @ mismatch)
        return state + self.expand(change)

    def hold(self, state: Floats) -> Floats:
        """The state with every set point put in."""
        state, demands = state.copy(), self.demands
        voltage = self.network.voltages(state)
        angle = np.where(self.slack, demands.va, np.angle(voltage))
        voltage[:] = np.where(np.isnan(demands.vm), np.abs(voltage), demands.vm) * np.exp(1j * angle)
        return state

    @cached_property
    def flat_state(self) -> Floats:
        """Voltages as level as the set points, taps and phase shifts allow: a least-squares fit of the branches'
        no-load ratios, so that little current circulates. In three phases, the voltages at no load."""
        network, n = self.network, self.network.buses
        if network.coupling:
            return self.hold(network.flat_state())
        joined = np.flatnonzero(network.live & (network.ends >= 0).all(axis=1))
        index = np.arange(len(joined)).repeat(2), network.ends[joined].ravel()
        incidence = sparse.csr_array((np.tile([-1.0, 1.0], len(joined)), index), (len(joined), n))
        weighted = incidence.T @ sparse.diags_array(network.strength[joined])
        laplacian, ratio = (weighted @ incidence).tocsr(), np.log(network.ratio[joined])
        parts = []
        for held, wanted, free in (
            (np.log(self.demands.vm), ratio.real, self.magnitudes),
            (self.demands.va, ratio.imag, self.angles),
        ):
            part = np.nan_to_num(held)
            if len(free):
                part[free] = factorise(laplacian[free][:, free]).solve((weighted @ wanted - laplacian @ part)[free])
            parts.append(part)
        return network.flat_state(np.exp(parts[0] + 1j * parts[1]))


def factorise(matrix: Sparse, symmetric: bool = True, pivoting: float = 0.01) -> Sparse:
    """A grid's matrix has a symmetric pattern and a strong diagonal, which halves the fill of the default. Its
    factors are so sparse that taking columns in panels only costs time. The laws of a feeder's many legs have
    no diagonal, and need the default."""
    if not symmetric:
        return splu(matrix.tocsc(), relax=1, panel_size=1)
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, relax=1, panel_size=1, options=options)
