"""Fits a set of readings by weighted least squares, reusing whatever an earlier fit has worked out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecsim.engine.estimation import observability
from ecsim.engine.estimation.linear import LinearRows
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.reading_rows import WeightedRows
from ecsim.engine.mna.meters import on_live_terminals, terminals
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.gain import Gain, Unsettled, gain_pattern
from ecsim.engine.solvers.gauss_newton import Fit, GaussNewton
from ecsim.engine.solvers.problem import Problem
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.options import Options

_STRUCTURES_KEPT = 3
_EFFORT = 500_000
_STEADYING = (5.0, 2.0)  # how wide a prior to try, where the readings alone do not converge
_BLUR = 1e-3  # of a voltage across a typical branch


class Structure:
    """What follows from which readings are present, whatever their values."""

    def __init__(self, pairing: Pairing) -> None:
        self.pairing = pairing

    @cached_property
    def seen(self) -> observability.Observability:
        return observability.analyse(self.pairing)

    @cached_property
    def rows(self) -> WeightedRows:
        """A lone current magnitude is left out where nothing else determines that current."""
        pairing = self.pairing
        return WeightedRows(
            pairing, observability.counted(pairing) | (pairing.present & self.seen.powers[pairing.terminal])
        )

    @cached_property
    def lone(self) -> Mask:
        """A current's magnitude or angle with no partner is far from linear."""
        return self.rows.chosen & self.pairing.readings.of("im", "pf", "phi", "ia") & (self.pairing.partner < 0)

    @cached_property
    def one_minimum(self) -> bool:
        """Whether any reasonable start leads to the same fit."""
        return not (self.seen.delicate.any() or self.lone.any())

    @cached_property
    def guide_rows(self) -> WeightedRows:
        """The well-behaved rows, with a prior wherever they may not suffice."""
        return WeightedRows(self.pairing, self.rows.chosen & ~self.lone, self.seen.delicate)

    @cached_property
    def steadied_rows(self) -> WeightedRows:
        return WeightedRows(self.pairing, self.rows.chosen, self.seen.delicate) if self.lone.any() else self.guide_rows

    @cached_property
    def start_rows(self) -> LinearRows:
        return LinearRows(self.pairing, loose=not self.seen.by_topology)


@dataclass(frozen=True, eq=False)
class Estimate:
    """`steadied` says that the readings alone have no proper minimum, and the fit keeps a weak prior."""

    structure: Structure
    problem: Problem
    fit: Fit
    steadied: bool = False


class Weighted:
    def __init__(self, network: Network, options: Options) -> None:
        self.network, self.options = network, options
        self.terminal = terminals(network)
        self._blur = max(options.sd_floor, _BLUR * network.typical_strength)
        self.usable = on_live_terminals(network, self.terminal)
        self._structures: dict[bytes, Structure] = {}
        self._last: Estimate | None = None
        self.yardstick: tuple[Problem, Floats] | None = None  # a recent snapshot and its rows' redundancies

    @cached_property
    def gain(self) -> Gain:
        return Gain(
            gain_pattern(self.network, self.terminal[~self.network.circuit.readings.of("vm", "va", "vr", "vi")])
        )

    def forget(self) -> None:
        """Makes the next fit independent of the earlier ones, to the last bit."""
        self._last = self.yardstick = None

    def structure(self, present: Mask) -> Structure:
        key = np.packbits(present).tobytes()
        found = self._structures.pop(key, None) or Structure(Pairing(self.network, self.terminal, present))
        self._structures[key] = found
        if len(self._structures) > _STRUCTURES_KEPT:
            del self._structures[next(iter(self._structures))]
        return found

    def solver(self, problem: Problem, structure: Structure) -> GaussNewton:
        return GaussNewton(problem, self.gain, structure.seen.unsettled, self.options.tol)

    def start(self, structure: Structure, values: Floats) -> Floats:
        """One solve of the linear circuit."""
        network, rows = self.network, structure.start_rows
        floor = self._blur if structure.seen.delicate.any() else self.options.sd_floor
        problem, state = rows.load(values, floor), network.flat_state(0.0)
        residuals = problem.residuals(state)
        try:
            others = np.arange(network.size) >= 2 * network.nodes
            self.gain.factor(problem, Unsettled(others, others))
        except FloatingPointError:
            return network.flat_state()
        state += self.gain.solve(problem.equations.gradient(problem.weights * residuals), residuals[problem.exact])[0]
        voltage = network.voltages(state)
        voltage *= rows.rescale(state, values, self.options.sd_floor)
        size = np.abs(voltage)
        lost = ~((size > 1e-3) & (size < 1e6))
        voltage[lost] = 1.0
        return np.nan_to_num(state)

    def approach(self, structure: Structure, values: Floats) -> tuple[Floats, int]:
        """A state from which the readings converge to their most plausible minimum, and the iterations spent.

        Where there can be several minima, it follows the fit from blurred readings and a prior of ordinary voltages.
        """
        state, spent = self.start(structure, values), 0
        for problem, tol in self._stages(structure, values):
            fit = GaussNewton(problem, self.gain, structure.seen.unsettled, tol).solve(state, self.options.max_iter)
            state, spent = fit.state if fit.converged else state, spent + fit.iterations
        return state, spent

    def _stages(self, structure: Structure, values: Floats) -> Iterator[tuple[Problem, float]]:
        floor = self.options.sd_floor
        if structure.seen.delicate.any():
            yield structure.guide_rows.load(values, self._blur, slack=1.0), 1e-3
            yield structure.guide_rows.load(values, max(floor, self._blur / 10), slack=2.0), 1e-3
        if structure.lone.any():
            yield structure.guide_rows.load(values, floor, slack=1e3), 1e-6
            problem = structure.rows.load(values, floor)
            rows = np.flatnonzero(structure.lone[structure.rows.reading])
            for factor in (300, 100, 30, 10, 3):  # gently, or a current can be caught flowing the wrong way
                sd = problem.sd.copy()
                sd[rows] = factor * np.maximum(sd[rows], floor)
                yield replace(problem, sd=sd), 1e-4

    def fit(self, values: Floats, present: Mask, near: Floats | None = None) -> Estimate:
        """`near` is a state to start from. Without it, the last fit is the start if that can make no difference."""
        structure, most = self.structure(present), self.options.max_iter
        problem = structure.rows.load(values, self.options.sd_floor)
        fit = None
        if near is not None:
            fit = self.solver(problem, structure).solve(near, most)
        elif self._last and structure.one_minimum:
            fit = self.solver(problem, structure).resume(self._last.fit, most, self._factor_suits(problem))
        estimate = (
            Estimate(structure, problem, fit) if fit and fit.converged else self._afresh(structure, problem, values)
        )
        self._last = estimate if estimate.fit.converged else None
        return estimate

    def _afresh(self, structure: Structure, problem: Problem, values: Floats) -> Estimate:
        start, spent = self.approach(structure, values)
        # A barely determined corner can take any number of steps, which only a small grid can afford.
        patience = max(60, _EFFORT // self.network.size) if structure.seen.delicate.any() else self.options.max_iter
        fit = self.solver(problem, structure).solve(start, min(patience, self.options.max_iter))
        spent += fit.iterations
        strayed = not fit.converged or np.abs(self.network.voltages(fit.state - start)).max() > 1
        for slack in _STEADYING if strayed and structure.seen.delicate.any() and not len(fit.conflicts) else ():
            steadied = structure.steadied_rows.load(values, self.options.sd_floor, slack=slack)
            held = self.solver(steadied, structure).solve(start, self.options.max_iter)
            spent += held.iterations
            if held.converged:
                objective = float(np.sum(problem.weights * problem.residuals(held.state) ** 2))
                return Estimate(structure, problem, replace(held, iterations=spent, objective=objective), True)
        return Estimate(structure, problem, replace(fit, iterations=spent))

    def _factor_suits(self, problem: Problem) -> bool:
        """A factorisation with far heavier weights would give short steps that look like convergence."""
        earlier = self.gain.problem
        return bool(earlier and earlier.equations is problem.equations and drift(earlier, problem) < 1.7)

    def sensitivity(self, estimate: Estimate) -> Sensitivity:
        return Sensitivity(estimate.problem, estimate.fit, self.gain, estimate.structure.seen.unsettled)


def drift(first: Problem, second: Problem) -> float:
    """The largest factor by which a row's deviation differs between two snapshots."""
    ratio = (first.sd + 1e-300) / (second.sd + 1e-300)
    return float(max(ratio.max(initial=1.0), 1 / ratio.min(initial=1.0)))
