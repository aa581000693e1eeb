"""`.pf`: Newton's method with step limiting, then source stepping when that fails or lands on a low solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from scipy import sparse

from ecsim.engine.mna.network import Network
from ecsim.engine.mna.switches import undetermined_flows
from ecsim.engine.notes import Note, about
from ecsim.engine.powerflow.balance import Balance, factorise
from ecsim.engine.powerflow.demands import gather_demands
from ecsim.engine.powerflow.limits import solve_within_limits
from ecsim.engine.solution import Solution, status_of
from ecsim.models.arrays import Floats, Ints, Sparse
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.options import Options

_ANGLE_STEP, _MAGNITUDE_STEP = 0.6, 0.25  # the most that one iteration turns a branch or scales a voltage
_NEWTON_ITERATIONS, _STEPPING_ITERATIONS = 20, 7
_SMALLEST_STRIDE = 1e-3
_STORED = 0.02  # per unit: a start this near to a solution was meant as that solution


@dataclass(frozen=True, eq=False)
class _Point:
    """`shared` is the power, by island, that all its buses take on in the slack's place."""

    state: Floats
    shared: Floats


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One solve, with the plants on these sides of their ranges."""

    side: Ints
    method: str
    iterations: int
    notes: tuple[Note, ...]


class _Solver:
    def __init__(self, balance: Balance, options: Options) -> None:
        self.balance, self.options, self.network = balance, options, balance.network
        self.iterations = 0
        self._lu: Sparse = None
        island, n = self.network.island, self.network.buses
        size = np.where(balance.energised, np.abs(balance.demands.p) + 1e-9, 0.0)
        self._share = np.zeros(len(balance.target))
        self._share[:n] = size / (np.bincount(island, size, n)[island] + 1e-300)
        slacks = np.flatnonzero(balance.slack)
        self._slack_rows = sparse.csr_array((np.ones(len(slacks)), (island[slacks], slacks)), (n, len(self._share)))
        self._row_island = np.append(island, np.zeros(len(self._share) - n, int))
        self._column_island = island[self.network.phasor_buses.repeat(2)[balance.columns]]

    def newton(
        self, point: _Point, relief: Floats | float, tol: float, most: int, share: bool = False
    ) -> _Point | None:
        """Solves mismatch = relief. With `share`, the slack keeps to its schedule and `shared` is solved for."""
        balance, state, shared = self.balance, point.state, point.shared
        previous = np.inf
        for _ in range(min(most, self.options.max_iter) if len(balance.rows) else 0):
            self.iterations += 1
            mismatch = balance.mismatch(state) - relief + self._share * shared[self._row_island]
            jacobian = balance.jacobian(state)
            try:
                self._lu = factorise(jacobian[balance.rows], not self.network.coupling)
            except RuntimeError:
                return None
            change, extra = self._lu.solve(-mismatch[balance.rows]), np.zeros(len(shared))
            if share:  # one more unknown and row per island, eliminated by a second solve
                response = self._lu.solve(-self._share[balance.rows])
                slope = self._slack_rows @ (jacobian @ response + self._share)
                np.divide(-(self._slack_rows @ (mismatch + jacobian @ change)), slope, out=extra, where=slope != 0)
                change += response * extra[self._column_island]
            moves = self.network.voltages(balance.expand(change))
            ends = self.network.ends[self.network.live]
            turn = np.abs(np.diff(moves.imag[ends[ends.min(axis=1) >= 0]])).max(initial=0.0)
            reach, size = max(turn / _ANGLE_STEP, np.abs(moves.real).max() / _MAGNITUDE_STEP), np.abs(moves).max()
            if not reach < 1e3:
                return None
            length = 1 / max(reach, 1.0)
            state, shared = balance.advance(state, length * change), shared + length * extra
            settled = size < tol or previous / 2 < size < 1e-8  # no longer shrinking: rounding
            if settled and np.abs(change).max() < 1e4 * max(tol, 1e-8):
                return _Point(state, shared)
            previous = size
        return None if len(balance.rows) else point

    def looks_operable(self, state: Floats) -> bool:
        """On the high-voltage solution no branch is near its limit, and the Jacobian has not passed through a
        singularity on the way from no load, so its determinant still has the same sign."""
        balance, network = self.balance, self.network
        voltage = network.voltages(state)
        live = balance.energised & ~network.neutral
        joined = network.live & np.append(live, False)[network.ends].all(axis=1)
        start, end = (voltage / network.level)[network.ends[joined].T]
        ratio = 1.0 if network.coupling else network.ratio[joined]
        if np.abs(np.angle(start * ratio / end)).max(initial=0.0) > np.pi / 3:
            return False
        if not len(balance.magnitudes):
            return True
        if np.abs(voltage[live & np.isnan(balance.demands.vm)]).min(initial=1.0) < 0.6:
            return False
        balance.mismatch(balance.flat_state)
        try:
            return _determinant_sign(self._lu) == _determinant_sign(
                factorise(balance.jacobian(balance.flat_state)[balance.rows], not network.coupling)
            )
        except RuntimeError:
            return False

    def step_sources(self) -> tuple[Floats, float]:
        """Raises the injections from those of the flat state to the scheduled ones; returns how far it came.

        On the way losses do not match generation, and one slack behind a weak branch cannot make up for that. So
        all buses share the difference, which is handed back to the slack at the end.
        """
        flat = self.balance.flat_state
        relief = self.balance.mismatch(flat)
        origin = _Point(flat, np.zeros(self.network.buses))

        def raising(share: bool) -> Callable[[_Point, float], _Point | None]:
            return lambda point, t: self.newton(point, (1 - t) * relief, 1e-3, _STEPPING_ITERATIONS, share)

        def handing_back(point: _Point, t: float) -> _Point | None:
            return self.newton(_Point(point.state, (1 - t) * full.shared), 0.0, 1e-3, _STEPPING_ITERATIONS)

        full, reached = _follow(origin, raising(True))
        point, reached = _follow(full, handing_back) if reached == 1 else (full, 0.0)
        if reached < 1:
            point, reached = _follow(origin, raising(False))
        final = self.newton(point, 0.0, self.options.tol, _NEWTON_ITERATIONS) if reached == 1 else None
        return (final.state, 1.0) if final else (point.state, min(reached, 0.999))

    def solve(self, start: Floats) -> tuple[Floats | None, str, tuple[Note, ...]]:
        """The state if there is one, the method that found it, and notes."""
        point = _Point(self.balance.hold(start), np.zeros(self.network.buses))
        direct = self.newton(point, 0.0, self.options.tol, _NEWTON_ITERATIONS)
        if direct and self.looks_operable(direct.state):
            return direct.state, "newton", ()
        state, reached = self.step_sources()
        if reached == 1:
            if not direct:
                return state, "homotopy", ()
            if np.allclose(direct.state, state, rtol=0, atol=1e-6):
                return state, "newton", ()
            if self.network.coupling and self._lowest(direct.state) > self._lowest(state):
                return direct.state, "newton", ()  # at no load, a star that floats has no Jacobian to compare with
            return state, "homotopy", self._of_stored(point.state, direct.state, state)
        if direct:
            return direct.state, "newton", (Note("low_solution"),)
        return None, "homotopy", self._explain(state, reached)

    def _lowest(self, state: Floats) -> float:
        """The lowest voltage, over that at no load."""
        live = self.balance.energised & ~self.network.neutral
        return float(np.abs(self.network.voltages(state)[live] / self.network.level[live]).min(initial=1.0))

    def _of_stored(self, start: Floats, near: Floats, found: Floats) -> tuple[Note, ...]:
        """A note if the start was itself a solution, the one `near` it, and is not that which was `found`."""
        stored, solved, taken = (self.network.voltages(state) for state in (start, near, found))
        live = self.balance.energised
        if np.abs(solved - stored)[live].max() > _STORED or np.abs(taken - stored)[live].max() < _STORED:
            return ()
        bus = int(np.argmax(np.abs(taken - stored) * live))
        return (Note("stored_left", [self.network.circuit.buses.names[bus]], (abs(stored[bus]), abs(taken[bus]))),)

    def _explain(self, state: Floats, reached: float) -> tuple[Note, ...]:
        """Least squares from the last point that solved leaves the mismatch where the grid is weakest."""
        balance, names, n = self.balance, self.network.circuit.buses.names, self.network.buses
        magnitude = np.where(balance.energised & ~self.network.neutral, np.abs(self.network.voltages(state)), np.inf)
        lowest = int(np.argmin(magnitude))
        notes: tuple[Note, ...] = (Note("no_solution", [names[lowest]], (reached, magnitude[lowest])),)
        damping, mismatch = 1e-3, balance.mismatch(state)[balance.rows]
        for _ in range(20):
            balance.mismatch(state)
            jacobian = balance.jacobian(state)[balance.rows]
            try:
                normal = jacobian.T @ jacobian + damping * sparse.eye_array(len(mismatch))
                change = factorise(normal, pivoting=0.0).solve(-jacobian.T @ mismatch)  # it is positive definite
            except RuntimeError:
                break
            moved = balance.advance(state, change)
            trial = balance.mismatch(moved)[balance.rows]
            better = np.sum(trial**2) < np.sum(mismatch**2)
            state, mismatch, damping = (moved, trial, damping / 3) if better else (state, mismatch, damping * 10)
        left = np.zeros(len(balance.target))
        left[balance.rows] = mismatch
        size = np.hypot(left[:n], left[n : 2 * n])
        worst = np.argsort(-size)[: min(3, np.count_nonzero(size > 1e-9))]
        low = self.network.low_impedance & ~self.network.ideal
        notes += about("mismatch", names, worst, *size[worst])
        return notes + about("low_impedance", self.network.circuit.branches.names, low)


def _determinant_sign(lu: Sparse) -> int:
    order = np.arange(len(lu.perm_r))
    cycles = sum(int(components(len(order), np.column_stack([order, perm])).max()) for perm in (lu.perm_r, lu.perm_c))
    return (cycles + int(np.sum(lu.U.diagonal() < 0))) % 2


def _follow(point: _Point, solve_at: Callable[[_Point, float], _Point | None]) -> tuple[_Point, float]:
    reached, stride = 0.0, 0.25
    while reached < 1 and stride > _SMALLEST_STRIDE:
        goal = min(1.0, reached + stride)
        found = solve_at(point, goal)
        point, reached, stride = (found, goal, 2 * stride) if found else (point, reached, (goal - reached) / 3)
    return point, reached


def _start(balance: Balance, options: Options) -> Floats:
    network, demands = balance.network, balance.demands
    buses, phasing = network.circuit.buses, network.circuit.phasing
    if network.coupling and phasing and phasing.held_by_loads:
        # Of the voltages that a floating node can take, that of the loads as impedances leads to the operable one.
        loads = (demands.p - 1j * demands.q) * ~network.dead
        voltage = network.coupling.no_load(network.shunt + loads, network.typical_strength, network.island)
        return balance.with_currents(network.flat_state(voltage))
    if options.start == "flat":
        return balance.flat_state
    vm, va = buses.vm, np.radians(buses.va)
    if np.isnan(vm + va).any():
        level = balance.network.voltages(balance.flat_state)
        vm, va = np.where(np.isnan(vm), np.abs(level), vm), np.where(np.isnan(va), np.angle(level), va)
    return balance.network.flat_state(vm * np.exp(1j * va))


def power_flow(circuit: Circuit, options: Options) -> Solution:
    started = perf_counter()
    network = Network(circuit)
    circuit = network.circuit
    demands, names, n = gather_demands(network), circuit.buses.names, network.buses
    balance = Balance(network, demands)
    stamped, attempts = perf_counter(), list[_Attempt]()

    def solve(equations: Balance, start: Floats) -> Floats | None:
        solver = _Solver(equations, options)
        state, method, notes = solver.solve(start)
        attempts.append(_Attempt(equations.demands.side, method, solver.iterations, notes))
        return state

    with np.errstate(all="ignore"):
        balance, state, hunting = solve_within_limits(balance, _start(balance, options), solve, options)
    notes = next(attempt.notes for attempt in reversed(attempts) if attempt.side is balance.demands.side)
    plants = demands.plants
    for kind, chosen in (("at_limit", balance.demands.side != 0), ("hunting", hunting), ("cut_off", plants.cut_off)):
        notes += about(kind, names, np.sort(plants.bus[chosen]))
    if circuit.phasing and circuit.phasing.ungrounded:
        notes += (Note("ungrounded", circuit.phasing.ungrounded),)
    energised = balance.energised & ~network.dead
    notes += about("dark", names, ~energised & ~circuit.buses.off)
    powered = np.append(energised, True)[network.terminal_bus]
    known_p, known_q = (
        powered & np.concatenate([np.ones(n, bool), np.tile(~undetermined_flows(network, free), 2)])
        for free in (demands.sources, demands.regulating)
    )
    return Solution(
        "pf",
        "homotopy" if any(attempt.method == "homotopy" for attempt in attempts) else "newton",
        "not_converged" if state is None else status_of(energised, circuit),
        network,
        state,
        energised,
        known_p,
        known_q,
        sum(attempt.iterations for attempt in attempts),
        notes=notes,
        timings={"stamp": stamped - started, "solve": perf_counter() - stamped},
    )
