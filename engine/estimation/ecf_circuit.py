"""The paper's optimisation problem, solved by IPOPT."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from ecsim.engine.estimation.ecf_sources import Coverage, Sources
from ecsim.engine.mna.equations import Equations, probe
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.switches import loop_closers, undetermined_flows
from ecsim.engine.solvers.ipopt import Ipopt
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask
from ecsim.models.phasor import Phasor
from ecsim.netlist.options import Options

# The objective is near 1e-6, where IPOPT's tolerances would stop it 1e-4 p.u. short.
_SCALE = 1e6
_CONSISTENT = 1e-8  # an objective below this means readings with next to no noise
# Turning every phasor by one small angle changes neither term; this pull on the PMU sources settles on the middle.
_PULL = 1e-6
_TOL = 1e-8  # of the scaled problem, unless `tol` is stated


@dataclass(frozen=True, eq=False)
class Outcome:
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
        self._nlp = self._stamp()
        self._solver = self._build(self._nlp)

    def _build(self, nlp: dict[str, Expr]) -> Ipopt:
        tol = self.options.tol if "tol" in self.options.stated else _TOL
        settings = {"tol": tol, "mu_strategy": "adaptive", "bound_relax_factor": 0.0, "constr_viol_tol": 1e-8}
        settings |= {"acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 5}
        return Ipopt(nlp, self.options.max_iter, **settings)

    def _stamp(self) -> dict[str, Expr]:
        network, gpmu = self.network, self.options.gpmu
        unknowns, middles = ca.MX.sym("x", self._size), ca.MX.sym("middle", len(self._bounded))
        state = unknowns[: network.size]

        def pick(slots: Ints) -> Phasor:
            return Phasor(*(unknowns[part.tolist(), 0] for part in slots))

        def voltage(nodes: Ints) -> Phasor:
            return pick(network.voltage_probes(nodes))

        def current(terminals: Ints) -> Phasor:
            return Phasor(*(probe(network, rows, state) for rows in network.current_probes(terminals)))

        terminals = np.concatenate([self._injections, self._channels])
        far = np.hstack([self._behind, network.voltage_probes(np.arange(network.buses, network.nodes))])
        through, leak = pmu.stamp(voltage(network.terminal_bus[terminals]), pick(far), pick(self._slots[1]), gpmu)
        admittance, closers = pick(self._slots[2]), loop_closers(network)
        balances = [
            current(terminals) - through,
            current(self._rtus) - rtu.stamp(voltage(self._rtus), admittance.re, admittance.im),
            current(np.flatnonzero(self.coverage.zero)),
            current(network.end_terminals(0)[closers]),
            voltage(np.flatnonzero(network.circuit.buses.off)),
        ]
        laws = Equations(network, network.laws(0) + network.laws(1, ~closers)).symbolic(state)
        constraints = ca.vertcat(*(part for balance in balances for part in (balance.re, balance.im)), laws)

        is_rtu = self._bounded >= self._size - 2 * len(self._rtus)
        away = unknowns[self._bounded.tolist(), 0] - middles
        objective = ca.sum1(leak.square()) + ca.dot(ca.DM(self.options.rtu_weight * is_rtu), away * away)
        self._objective = ca.Function("objective", [unknowns, middles], [objective])
        pull = ca.dot(ca.DM(_PULL * ~is_rtu), away * away)
        return {"x": unknowns, "p": middles, "f": _SCALE * (objective + pull), "g": constraints}

    @cached_property
    def known_flows(self) -> Mask:
        coverage, n = self.coverage, self.network.buses
        free = coverage.has_voltage & ~(coverage.has_current[:n] | coverage.has_rtu | coverage.zero)
        unknown = undetermined_flows(self.network, free)
        return np.concatenate([np.ones(n, bool), ~unknown, ~unknown])

    def solve(self, sources: tuple[Sources, Sources, Sources], voltage: Complexes) -> Outcome:
        """`voltage` is the linear circuit's solution, from which IPOPT starts."""
        network = self.network
        low, high, middle = (np.hstack([getattr(s, key) for s in sources]).ravel() for key in ("low", "high", "middle"))
        bus = np.tile(network.terminal_bus[np.concatenate([s.place for s in sources])], 2)
        involved = np.zeros(network.buses, bool)
        involved[bus[low > high + 1e-12]] = True
        if involved.any():
            return Outcome("infeasible", None, 0, np.nan, involved)
        high = np.maximum(low, high)
        start = np.zeros(self._size)
        start[: network.size] = network.flat_state(
            np.concatenate([voltage, voltage[network.terminal_bus[self._channels]]])
        )
        start[self._bounded] = middle = middle.clip(low, high)
        bounds = np.array([[-np.inf], [np.inf]]).repeat(self._size, axis=1)
        bounds[:, self._bounded] = low, high

        def attempt(start: Floats, bounds: Floats) -> tuple[Floats | None, str, int]:
            answer = self._solver(x0=start, p=middle, lbx=bounds[0], ubx=bounds[1])
            return answer.x if answer.optimal and answer.violation < 1e-6 else None, answer.status, answer.iterations

        unknowns, status, iterations = attempt(start, bounds)
        if unknowns is not None:
            if float(self._objective(unknowns, middle)) < _CONSISTENT:
                # What error is left is the barrier's. If no bound is needed, the answer without them has none.
                unbarred, _, more = attempt(unknowns, np.where(bounds[0] == bounds[1], bounds, [[-np.inf], [np.inf]]))
                iterations += more
                if unbarred is not None and np.abs(unbarred - unbarred.clip(*bounds)).max() < 1e-8:
                    unknowns = unbarred
            objective = float(self._objective(unknowns, middle))
            held = np.full(network.buses, complex(np.nan))
            held[self._pmus] = unknowns[self._slots[0][0]] + 1j * unknowns[self._slots[0][1]]
            return Outcome("solved", unknowns[: network.size].copy(), iterations, objective, involved, held)
        if status != "Maximum_Iterations_Exceeded":
            involved[bus[self._strained(start, middle, (high - low) / 2)]] = True
        return Outcome("infeasible" if involved.any() else "not_converged", None, iterations, np.nan, involved)

    def _strained(self, start: Floats, middle: Floats, half: Floats) -> Mask:
        """Solves the circuit with the bounds as weights, and returns those that its solution oversteps."""
        half = half + 1e-7
        away = (self._nlp["x"][self._bounded.tolist(), 0] - middle) / half
        solver = self._build({"x": self._nlp["x"], "f": ca.sumsqr(away), "g": self._nlp["g"]})
        strain = np.abs(solver(x0=start).x[self._bounded] - middle) / half
        return strain > max(1.0, 0.1 * strain.max())
