"""Fits a set of readings by weighted least squares."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from ecsim.engine.estimation import observability, restarts
from ecsim.engine.estimation.device_priors import DevicePriors
from ecsim.engine.estimation.device_rows import device_probe_groups
from ecsim.engine.estimation.flow_start import flow_start
from ecsim.engine.estimation.pairing import ABSOLUTE_KEYS, Pairing
from ecsim.engine.estimation.structure import Structure
from ecsim.engine.estimation.weights import Measured, Weighting
from ecsim.engine.mna.kron_reduction import kron_reduced
from ecsim.engine.mna.meters import Totals, summed, terminals, usable
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.parameters import uncertain_parameters
from ecsim.engine.mna.pattern import gain_pattern
from ecsim.engine.solvers.gain import Gain
from ecsim.engine.solvers.gauss_newton import GaussNewton
from ecsim.engine.solvers.problem import Fit, Problem, Regularisation
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models import rtu
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.readings import VOLTAGE_KEYS

log = logging.getLogger(__name__)

FEW_ITERATIONS = 40  # a fit that is right converges in far fewer
POOR_FIT = 10.0  # a mean squared residual, in deviations, that no noise explains
_STRUCTURES_KEPT = 3
_WEAK_ITERATIONS, _WEAK_WORK = 60, 500_000  # a weakly determined fit gets the first, or the second over its unknowns
_PRIOR_WIDTHS = (5.0, 2.0)  # to try in turn, where the readings alone do not converge
_COARSE_FLOW, _COARSE_VOLTAGE = 1e-3, 1e-2  # the floors at which continuation starts, in the readings' units
_LONE_WIDTHS = (300, 100, 30, 10, 3)  # narrowed gently, or a current can be caught flowing the wrong way
ROUGH_TOL = 1e-3  # of a fit that only prepares another


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """`regularised` says that the readings alone have no proper minimum, and the fit keeps a weak prior. At the `tied`
    buses another minimum was found that is just as good. A `warm` one began at an earlier snapshot's."""

    structure: Structure
    problem: Problem
    fit: Fit
    regularised: bool = False
    tied: Mask = False
    warm: bool = False

    def member(self, k: int) -> WeightedFit:
        """Of a bundle."""
        return replace(self, problem=self.problem.member(k), fit=self.fit.member(k))

    def reading_residuals(self) -> tuple[Floats, Floats]:
        """Each reading's row less its estimate, as it is and in deviations; NaN if it has no row."""
        rows, problem, fit = self.structure.rows, self.problem, self.fit
        if not fit.converged or not len(rows.reading):
            return np.full(len(rows.chosen), np.nan), np.full(len(rows.chosen), np.nan)
        errors = -(problem.residuals(fit.state) if fit.residuals is None else fit.residuals)
        return rows.by_reading(errors), rows.by_reading(errors * np.sqrt(problem.weights))


class Fitter:
    """The fits of one network. It keeps patterns and orderings, and no fit depends on an earlier one."""

    def __init__(self, network: Network, options: Options) -> None:
        _require_source(network)
        _require_powers(network)
        self.network, self.options = (network := kron_reduced(network)), options
        self.terminal = terminals(network)
        self.usable = usable(network, self.terminal)
        self.weighting = Weighting(network, self.terminal, options)
        self._coarse = self.weighting.units * np.where(self.weighting.flows, _COARSE_FLOW, _COARSE_VOLTAGE)
        self._structures: dict[bytes, Structure] = {}
        self._sensitivities: WeakKeyDictionary[WeightedFit, Sensitivity] = WeakKeyDictionary()

    @cached_property
    def gain(self) -> Gain:
        network, totals = self.network, Totals.of(self.network)
        flows = self.terminal[~network.circuit.readings.of(*VOLTAGE_KEYS)]
        assumed = np.arange(network.buses if self.options.forecasts or network.coupling else 0)
        sums = summed(network, rtu.p, totals.nodes, totals.terminals).inputs[::2]
        return Gain(gain_pattern(network, np.concatenate([flows, assumed]), [sums, *device_probe_groups(network)]))

    def structure(self, present: Mask) -> Structure:
        key = np.packbits(present).tobytes()
        found = self._structures.pop(key, None) or self._new_structure(present)
        self._structures[key] = found
        if len(self._structures) > _STRUCTURES_KEPT:
            del self._structures[next(iter(self._structures))]
        return found

    def _new_structure(self, present: Mask) -> Structure:
        """No power factor is assumed where the readings settle every bus without."""
        if self.network.device_unknowns.common_pf >= 0 and not self.options.forecasts:
            plain = Pairing(self.network, self.terminal, present, assumes=False)
            if not plain.apart.any() and observability.is_settled(plain):
                return Structure(plain)
        return Structure(Pairing(self.network, self.terminal, present))

    def solver(self, problem: Problem, structure: Structure, tol: float | None = None) -> GaussNewton:
        return GaussNewton(problem, self.gain, structure.observable.held, tol or self.options.tol)

    def _solve(self, problem: Problem, structure: Structure, start: Floats, most: int) -> Fit:
        return self.solver(problem, structure).solve(start, most)

    def linear_start(self, structure: Structure, measured: Measured) -> Floats:
        """One solve of the linear circuit."""
        network, rows = self.network, structure.linear_rows()
        problem = rows.load(measured.at_least(self._coarse) if structure.observable.weak.any() else measured)
        state, others = network.flat_state(0.0), np.arange(network.size) >= 2 * network.nodes
        residuals = problem.residuals(state)
        try:
            self.gain.factor(problem, Regularisation(others, others), once=True)
        except FloatingPointError:
            return network.flat_state()
        state += self.gain.solve(problem.equations.gradient(problem.weights * residuals), residuals[problem.exact])[0]
        self.gain.release()
        state = network.completed(state)
        voltage = network.voltages(state)
        voltage *= rows.rescale(state, measured)
        absurd = ~(((np.abs(voltage) > 1e-3) | network.neutral) & (np.abs(voltage) < 1e6))
        voltage[absurd] = network.level[absurd]
        if network.device_unknowns.count:
            network.device_values(state)[:] = DevicePriors(structure.pairing.devices, network, measured).start()
        return np.nan_to_num(state)

    def start(self, structure: Structure, measured: Measured, most: int) -> tuple[Floats, int]:
        """A state from which the readings converge to their most plausible minimum, and the iterations spent.

        Where there can be several minima, it is found by continuation (graduated non-convexity): from wide
        deviations and a prior of ordinary voltages to the problem itself.
        """
        return self.cold_start(structure, measured, most) if measured.held is None else (measured.held, 0)

    def cold_start(self, structure: Structure, measured: Measured, most: int) -> tuple[Floats, int]:
        """The same, whether or not a state is `held`."""
        if structure.one_minimum and (state := flow_start(structure.pairing, measured)) is not None:
            return state, 0
        state, spent = self.linear_start(structure, measured), 0
        for problem in self._continuation(structure, measured):
            fit = self.solver(problem, structure, ROUGH_TOL).solve(state, most)
            state, spent = fit.state if fit.converged else state, spent + fit.iterations
        return state, spent

    def _continuation(self, structure: Structure, measured: Measured) -> Iterator[Problem]:
        if structure.observable.weak.any():
            yield structure.smooth_rows.load(measured.at_least(self._coarse), prior_width=1.0)
            yield structure.smooth_rows.load(measured.at_least(self._coarse / 10), prior_width=2.0)
        if structure.lone.any() and not self.network.device_unknowns.has_levels:  # else these give the directions
            yield structure.smooth_rows.load(measured, prior_width=1e3)
            for width in _LONE_WIDTHS:
                wide = np.where(structure.lone, width * np.maximum(measured.sd, measured.floor), measured.sd)
                yield structure.rows.load(replace(measured, sd=wide))

    def fit(
        self, measured: Measured, present: Mask, near: Floats | None = None, most: int | None = None
    ) -> WeightedFit:
        """The fit of the `present` readings: from the state `near` if that converges, and else from a cold start.

        `most` lowers the limit on the iterations of each solve.
        """
        structure = self.structure(present)
        problem = structure.rows.load(measured)
        most = min(most or self.options.max_iter, self.options.max_iter)
        if near is not None and (fit := self._solve(problem, structure, near, most)).converged:
            weighted = WeightedFit(structure, problem, fit)
        else:
            weighted = self._cold(structure, problem, measured, most)
        weighted.fit.state[:] = self.network.completed(weighted.fit.state)
        log_fit(weighted)
        return weighted

    def _cold(self, structure: Structure, problem: Problem, measured: Measured, most: int) -> WeightedFit:
        start, spent = self.start(structure, measured, most)
        weak = structure.observable.weak.any()
        affordable = max(_WEAK_ITERATIONS, _WEAK_WORK // self.network.size) if weak else most
        fit = self._solve(problem, structure, start, min(affordable, most))
        spent += fit.iterations
        diverged = not fit.converged or np.abs(self.network.voltages(fit.state - start)).max() > 1
        for width in _PRIOR_WIDTHS if diverged and weak and not len(fit.conflicts) else ():
            held = self._solve(structure.regularised_rows.load(measured, width), structure, start, most)
            spent += held.iterations
            if held.converged:
                held = replace(
                    held,
                    iterations=spent,
                    objective=problem.objective(problem.residuals(held.state))[0],
                    residuals=None,
                )
                return WeightedFit(structure, problem, held, regularised=True)
        weighted = WeightedFit(structure, problem, replace(fit, iterations=spent))
        return self._other_minima(weighted, most) if fit.converged and weak else weighted

    def _other_minima(self, weighted: WeightedFit, most: int) -> WeightedFit:
        refit = partial(self._solve, weighted.problem, weighted.structure, most=min(_WEAK_ITERATIONS, most))
        fit, tied = restarts.search(weighted.structure, weighted.fit, refit)
        return replace(weighted, fit=fit, tied=tied)

    def sensitivity(self, weighted: WeightedFit) -> Sensitivity:
        """The statistics of a fit, which are kept for as long as it is."""
        if weighted not in self._sensitivities:
            held = weighted.structure.observable.held
            self._sensitivities[weighted] = Sensitivity(weighted.problem, weighted.fit, self.gain, held)
        return self._sensitivities[weighted]


class TolerantFitter(Fitter):
    """The same readings on a network with an error current in each branch. Its fits start from the `exact` one's."""

    def __init__(self, exact: Fitter) -> None:
        super().__init__(exact.network.variant(tolerant=True), exact.options)
        self.exact = exact

    def _new_structure(self, present: Mask) -> Structure:
        exact = self.exact.structure(present)
        return Structure(exact.pairing.on(self.network), exact)

    def extended(self, state: Floats) -> Floats:
        """A state of the exact network, with no error currents."""
        network, at = self.network, self.exact.network.error_unknowns.stop
        state = np.insert(state, at, np.zeros(2 * len(network.branch_errors)))
        state[at : network.error_unknowns.stop] = -(network.probes[network.error_probes.T.ravel()] @ state)
        return state

    def linear_start(self, structure: Structure, measured: Measured) -> Floats:
        return self.extended(self.exact.linear_start(self.exact.structure(structure.pairing.present), measured))

    def fit(
        self, measured: Measured, present: Mask, near: Floats | None = None, most: int | None = None
    ) -> WeightedFit:
        """The priors are held at the state `near`, if there is one."""
        return super().fit(measured if near is None else replace(measured, held=near), present, near, most)

    def _other_minima(self, weighted: WeightedFit, most: int) -> WeightedFit:
        return weighted  # the exact model's fit has looked for them


class Model:
    """The fitters of one circuit: `exact`, and `tolerant` once that is needed."""

    def __init__(self, circuit: Circuit, options: Options) -> None:
        self.network = Network(circuit, uncertain_parameters(circuit), forecasts=options.forecasts)
        self.exact = Fitter(self.network, options)

    @cached_property
    def tolerant(self) -> TolerantFitter:
        return TolerantFitter(self.exact)


def log_fit(weighted: WeightedFit) -> None:
    fit = weighted.fit
    ending = "converged" if fit.converged else "did not converge"
    log.info(
        "%s of %d rows %s in %d iterations, objective %.6g",
        "warm fit" if weighted.warm else "fit",
        len(weighted.problem.sd),
        ending,
        fit.iterations,
        fit.objective,
    )


def _require_powers(network: Network) -> None:
    """Only P and Q add up over the devices at one node."""
    circuit, readings = network.circuit, network.circuit.readings
    if readings.has_devices:
        for k in np.flatnonzero(network.devices.read_among_others & ~readings.of("p", "q", *VOLTAGE_KEYS))[:1].tolist():
            message = f"{readings.names[k]} is of {readings.devices[k]} alone, which shares its place with others"
            at = circuit.position(readings.tables[readings.table[k]], readings.row[k])
            raise InputError.of(message, at, "of such a device, give p, q and vm")


def _require_source(network: Network) -> None:
    """One fixed angle leaves those between the phases all but open, so a balanced source has to give them."""
    circuit = network.circuit
    if circuit.phasing and not (len(circuit.tables["V"]) or circuit.readings.of(*ABSOLUTE_KEYS).any()):
        at = Position(circuit.sources[0].name) if circuit.sources else None
        message = "with no PMU, a three-phase estimate needs a source for the angles between its phases"
        raise InputError.of(message, at, "add one where the grid is fed, such as: V1 src")
