"""The paper's optimisation problem. CasADi solves it by IPOPT, or first tries SQP if it is large."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy import sparse

from ecsim.engine.estimation.ecf_sources import Coverage, Sources
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.switches import loop_closers, undetermined_flows
from ecsim.engine.solvers.ipopt import Ipopt
from ecsim.engine.solvers.sqp import Program, Sqp
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask
from ecsim.models.phasor import Phasor
from ecsim.netlist.options import Options

# The objective is near 1e-6, where IPOPT's tolerances would stop it 1e-4 p.u. short.
_SCALE, _SQP_SCALE = 1e6, 1e2
_SQP_FROM = 3000  # unknowns
_CONSISTENT = 1e-8  # an objective below this means readings with next to no noise
# Turning every phasor by one small angle changes neither term; this pull on the PMU sources settles on the middle.
_PULL = 1e-6
_TOL = 1e-8  # of the scaled problem, unless `tol` is stated


@dataclass(frozen=True, eq=False)
class PaperOptimum:
    """`involved` marks the buses whose meters cannot all be within their bounds."""

    status: str
    state: Floats | None
    iterations: int
    objective: float
    involved: Mask
    pmu_sources: Complexes | None = None


class PaperCircuit:
    """The unknowns are the network's state, then the injection PMUs' voltage sources, the PMU current sources and
    the RTUs' G and B. Any other PMU's voltage source is its bus's own voltage."""

    def __init__(self, coverage: Coverage, options: Options) -> None:
        self.coverage, self.options = coverage, options
        n = coverage.network.buses
        self._channels = n + np.flatnonzero(coverage.has_current[n:])
        self.network = network = Network(coverage.network.circuit, moved=self._channels)
        self._injections = np.flatnonzero(coverage.has_current[:n])
        self._rtus, self._pmus = np.flatnonzero(coverage.has_rtu), np.flatnonzero(coverage.has_voltage)
        counts = len(self._injections), len(self._injections) + len(self._channels), len(self._rtus)
        starts = network.size + 2 * np.cumsum([0, *counts])
        behind, currents, admittances = (np.arange(a, b).reshape(-1, 2).T for a, b in pairwise(starts))
        voltages = 2 * np.arange(n) + np.arange(2)[:, None]
        voltages[:, self._injections] = behind
        self._slots = voltages[:, self._pmus], currents, admittances
        self._behind, self._size = behind, int(starts[-1])
        self._bounded = np.hstack(self._slots).ravel()
        self._program = self._stamp()

    @cached_property
    def _nlp(self) -> dict[str, Expr]:
        return self._program.nlp(_SCALE)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return self._build(self._nlp)

    @cached_property
    def _sqp(self) -> Sqp | None:
        suits = self._size > _SQP_FROM and not {"tol", "max_iter"} & self.options.stated
        return Sqp(self._program, _SQP_SCALE) if suits and Sqp.available() else None

    def _build(self, nlp: dict[str, Expr]) -> Ipopt:
        tol = self.options.tol if "tol" in self.options.stated else _TOL
        settings = {"tol": tol, "mu_strategy": "adaptive", "bound_relax_factor": 0.0, "constr_viol_tol": 1e-8}
        settings |= {"acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 5}
        return Ipopt(nlp, self.options.max_iter, **settings)

    def _stamp(self) -> Program:
        """A linear stamp works on matrices as it does on symbols: each row is a linear form in the unknowns."""
        network, unknowns, closers = (
            self.network,
            sparse.eye_array(self._size, format="csr"),
            loop_closers(self.network),
        )
        state = unknowns[: network.size]

        def pick(slots: Ints) -> Phasor:
            return Phasor(*(unknowns[part] for part in slots))

        def current(terminals: Ints) -> Phasor:
            return Phasor(*(network.probes[rows] @ state for rows in network.current_probes(terminals)))

        def drawn(x: Expr) -> Expr:
            re, im, g, b = (x[part.tolist(), 0] for part in (*network.voltage_probes(self._rtus), *self._slots[2]))
            found = rtu.stamp(Phasor(re, im), g, b)
            return ca.vertcat(found.re, found.im)

        terminals = np.concatenate([self._injections, self._channels])
        near = network.voltage_probes(network.terminal_bus[terminals])
        far = np.hstack([self._behind, network.voltage_probes(np.arange(network.buses, network.nodes))])
        through, leak = pmu.stamp(pick(near), pick(far), pick(self._slots[1]), self.options.gpmu)
        balances = [
            current(self._rtus),
            current(terminals) - through,
            current(np.flatnonzero(self.coverage.zero)),
            current(network.end_terminals(0)[closers]),
            pick(network.voltage_probes(np.flatnonzero(network.circuit.buses.off))),
        ]
        laws = Equations(network, network.laws(0) + network.laws(1, ~closers))
        laws.evaluate(network.flat_state())
        rows = [*(part for balance in balances for part in (balance.re, balance.im)), laws.jacobian() @ state]
        weights = np.zeros(self._size)
        weights[self._bounded], weights[self._slots[2]] = _PULL, self.options.rtu_weight
        return Program(sparse.vstack([leak.re, leak.im]), weights, sparse.vstack(rows), drawn)

    def _objective(self, unknowns: Floats, middles: Floats) -> float:
        """The paper's, without the pull."""
        away = (unknowns - middles)[self._slots[2]]
        return float(np.sum((self._program.squares @ unknowns) ** 2) + self.options.rtu_weight * np.sum(away**2))

    @cached_property
    def known_flows(self) -> Mask:
        coverage, n = self.coverage, self.network.buses
        free = coverage.has_voltage & ~(coverage.has_current[:n] | coverage.has_rtu | coverage.zero)
        unknown = undetermined_flows(self.network, free)
        return np.concatenate([np.ones(n, bool), ~unknown, ~unknown])

    def solve(self, sources: tuple[Sources, Sources, Sources], voltage: Complexes) -> PaperOptimum:
        """`voltage` is the linear circuit's solution, which is the start."""
        network = self.network
        low, high, middle = (np.hstack([getattr(s, key) for s in sources]).ravel() for key in ("low", "high", "middle"))
        bus = np.tile(network.terminal_bus[np.concatenate([s.place for s in sources])], 2)
        involved = np.zeros(network.buses, bool)
        involved[bus[low > high + 1e-12]] = True
        if involved.any():
            return PaperOptimum("infeasible", None, 0, np.nan, involved)
        high = np.maximum(low, high)
        start = np.zeros(self._size)
        start[: network.size] = network.flat_state(
            np.concatenate([voltage, voltage[network.terminal_bus[self._channels]]])
        )
        start[self._bounded] = middle = middle.clip(low, high)
        middles = start.copy()
        bounds = np.array([[-np.inf], [np.inf]]).repeat(self._size, axis=1)
        bounds[:, self._bounded] = low, high

        def attempt(start: Floats, bounds: Floats) -> tuple[Floats | None, str, int]:
            given = {"x0": start, "p": middles, "lbx": bounds[0], "ubx": bounds[1]}
            optimum = (self._sqp and self._sqp(**given)) or self._ipopt(**given)
            return (
                optimum.x if optimum.optimal and optimum.violation < 1e-6 else None,
                optimum.status,
                optimum.iterations,
            )

        unknowns, status, iterations = attempt(start, bounds)
        if unknowns is not None:
            if self._objective(unknowns, middles) < _CONSISTENT:
                # What error is left is the barrier's. If no bound is needed, the answer without them has none.
                unbarred, _, more = attempt(unknowns, np.where(bounds[0] == bounds[1], bounds, [[-np.inf], [np.inf]]))
                iterations += more
                if unbarred is not None and np.abs(unbarred - unbarred.clip(*bounds)).max() < 1e-8:
                    unknowns = unbarred
            objective = self._objective(unknowns, middles)
            held = np.full(network.buses, complex(np.nan))
            held[self._pmus] = unknowns[self._slots[0][0]] + 1j * unknowns[self._slots[0][1]]
            return PaperOptimum("solved", unknowns[: network.size].copy(), iterations, objective, involved, held)
        if status != "Maximum_Iterations_Exceeded":
            involved[bus[self._strained(start, middle, (high - low) / 2)]] = True
        return PaperOptimum("infeasible" if involved.any() else "not_converged", None, iterations, np.nan, involved)

    def _strained(self, start: Floats, middle: Floats, half: Floats) -> Mask:
        """Solves the circuit with the bounds as weights, and returns those that its solution oversteps."""
        half = half + 1e-7
        away = (self._nlp["x"][self._bounded.tolist(), 0] - middle) / half
        solver = self._build({"x": self._nlp["x"], "f": ca.sumsqr(away), "g": self._nlp["g"]})
        strain = np.abs(solver(x0=start).x[self._bounded] - middle) / half
        return strain > max(1.0, 0.1 * strain.max())
