"""Which phase each customer and each lateral is on.

A move takes a part's voltage readings and its current to another phase. The linearised fit scores all moves at once,
and new fits of the sample check the best. Each row's mean is taken off its residuals, so that no meter's offset counts.
The flows on the mains join only when the voltages alone have settled, since at first they would favour moves that
merely make up the totals.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.calibration.fits import Grid, Sample, fit, is_plausible
from ecsim.engine.estimation.fitting import WeightedFit
from ecsim.engine.mna.coupling import incidence
from ecsim.models import sizing
from ecsim.models.arrays import Complexes, Floats, Mask, Sparse
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections
from ecsim.netlist.options import Options
from ecsim.netlist.phases.single_phase import Part, moved, single_phase_parts
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.netlist.switching import Topology

log = logging.getLogger(__name__)

_EXPECTED = 0.02  # parts that are not where the record has them, before any is found
_TIE = 5.0  # of the objective
_SAMPLES = 48  # random errors that stand in for the projection on the residuals
_NEAR_BEST = 0.3  # of the best move's gain: those that are made together with it
_SINGLE_TRIES, _MOST_SWEEPS = 2, 100
_STRAINED, _MOST_STRAINED = 2.0, 8  # a mean squared residual, and the parts past it that are tried on every phase
_OUTLYING = 5.0  # times the median objective: a snapshot that a gross error has spoilt
_FORECASTS = 1.0  # for loads with no meter, unless the option is given


@dataclass(frozen=True)
class PhaseFinding:
    """`alternatives` are the other phases that fit about as well."""

    name: str
    stated: str
    estimated: str
    alternatives: tuple[str, ...]


def find_phases(
    circuit: Circuit, options: Options, sample: Sequence[Sample], topology: Topology
) -> tuple[dict[Part, str], list[PhaseFinding]]:
    """The phase of each of the circuit's parts that is on another than stated. The `sample` is all of one topology."""
    parts = {part.name: part for part in single_phase_parts(circuit)}
    if not parts or len(sample) < 2:
        return {}, []
    readings, options = circuit.readings, replace(options, forecasts=options.forecasts or _FORECASTS)
    in_parts = np.isin(np.arange(len(readings)), np.concatenate([part.readings for part in parts.values()]))
    on_mains = (readings.branch >= 0) | np.isin(readings.bus, circuit.tables["V"].nodes)
    on_mains &= ~readings.of(*VOLTAGE_KEYS) & ~in_parts
    for left_out in (on_mains, on_mains & False) if on_mains.any() else (on_mains,):
        best = _descend(_Assignment(circuit, _Data(circuit, options, sample, topology, left_out), parts))
        circuit = best.circuit
    scores = dict(zip(best.moves, best.scores[0])) if best.fits and best.moves else {}
    findings = [
        PhaseFinding(
            part.name,
            parts[part.name].phase,
            part.phase,
            tuple(other for other in part.others if scores.get((part, other), np.inf) < _TIE),
        )
        for part in best.strays
    ]
    return {parts[each.name]: each.estimated for each in findings}, findings


def _penalties(count: int) -> Floats:
    """Of the objective, for each further one of so many parts that is not where the record has it. Where many are not,
    one more is that much less of a surprise."""
    share = np.minimum((np.arange(count + 1) + _EXPECTED) / (count + 10), 0.2)
    return 2 * np.log(2 * (1 - share) / share)


def _descend(current: _Assignment) -> _Assignment:
    for _ in range(_MOST_SWEEPS if current.fits else 0):
        for proposals in current.proposals():
            best = min(map(current.after, proposals), key=lambda each: each.cost, default=current)
            if best.cost < current.cost:
                log.info("phases: the cost falls from %.0f to %.0f", current.cost, best.cost)
                current = best
                break
        else:
            break
    return current


class _Data:
    """The sample with one set of readings. A value that is missing or held is its reading's mean, as loose as that
    reading's spread."""

    def __init__(
        self, circuit: Circuit, options: Options, sample: Sequence[Sample], topology: Topology, left_out: Mask
    ) -> None:
        self.options, self.topology, self.corrections = options, topology, Corrections.of(circuit)
        values = np.ma.masked_invalid([each.values for each in sample])
        self.stale = values.mask | ~np.array([each.new for each in sample])
        self.values = np.where(left_out, np.nan, np.where(values.mask, values.mean(axis=0).filled(np.nan), values))
        self.spread = values.std(axis=0).filled(0.0) * ~circuit.readings.of("va", "ia", "phi", "pf")


class _Assignment:
    """The fits of the sample, with the parts where `circuit` has them. They leave out what `earlier` did."""

    def __init__(
        self, circuit: Circuit, data: _Data, stated: dict[str, Part], earlier: _Assignment | None = None
    ) -> None:
        self.circuit, self.data, self.stated = circuit, data, stated
        self.parts = [part for part in single_phase_parts(circuit) if part.name in stated]
        self.strays = [part for part in self.parts if part.phase != stated[part.name].phase]
        grid = Grid(circuit, data.corrections, data.options, np.zeros(len(circuit.readings), bool))
        self.model = grid.model(data.topology)
        self.fits: dict[int, WeightedFit] = {}
        near = None
        for k in earlier.fits if earlier else range(len(data.values)):
            measured, present = grid.measure(self.model.exact, data.values[k], 1.0)
            sd = np.where(data.stale[k] & (measured.sd > 0), np.hypot(measured.sd, data.spread), measured.sd)
            if is_plausible(weighted := fit(self.model.exact, replace(measured, sd=sd), present, near)):
                self.fits[k], near = weighted, weighted.fit.state
        if self.fits and not earlier:
            limit = _OUTLYING * np.median([each.fit.objective for each in self.fits.values()]) + 4 * _TIE
            self.fits = {k: each for k, each in self.fits.items() if each.fit.objective <= limit}
        self._complete = bool(self.fits) and (not earlier or len(self.fits) == len(earlier.fits))

    @cached_property
    def _residuals(self) -> Floats:
        """By snapshot and row, about each row's mean."""
        found = np.array([each.problem.residuals(each.fit.state) for each in self.fits.values()])
        return found - np.average(found, axis=0, weights=self._weights + 1e-300)

    @cached_property
    def _weights(self) -> Floats:
        return np.array([each.problem.weights for each in self.fits.values()])

    @cached_property
    def cost(self) -> float:
        misfit = float(np.sum(self._weights * self._residuals**2)) if self._complete else np.inf
        return misfit + _penalties(len(self.stated))[: len(self.strays)].sum()

    @cached_property
    def moves(self) -> list[tuple[Part, str]]:
        return [(part, other) for part in self.parts for other in part.others]

    @cached_property
    def scores(self) -> tuple[Floats, Floats]:
        """What each move adds to the cost, and samples whose products are the overlaps of two moves' effects."""
        fits = list(self.fits.values())
        usual = fits[int(np.argsort([each.fit.objective for each in fits])[len(fits) // 2])]
        sensitivity, random = self.model.exact.sensitivity(usual), np.random.default_rng(0)
        probes = [sensitivity.response(random.standard_normal(len(usual.problem.sd)))[1] for _ in range(_SAMPLES)]
        projected = np.sqrt(sensitivity.gain.weights[:, None] / _SAMPLES) * np.column_stack(probes)
        forces = self._weights * self._residuals
        multipliers = np.array([each.fit.multipliers for each in fits])
        forces[:, usual.problem.exact] = multipliers - multipliers.mean(axis=0)
        effects, slopes, samples = _Effects(self, usual), np.zeros(len(self.moves)), []
        for weighted, force in zip(fits, forces):
            errors = effects.at(weighted).T
            slopes += errors @ force
            samples.append(errors @ projected)
        overlaps = np.hstack(samples - np.mean(samples, axis=0))
        home = [self.stated[part.name].phase for part, _ in self.moves]
        strays = [(other != phase) - (part.phase != phase) for (part, other), phase in zip(self.moves, home)]
        penalty = _penalties(len(self.stated))[len(self.strays)]
        return 2 * slopes + np.sum(overlaps**2, axis=1) + penalty * np.array(strays), overlaps

    def proposals(self) -> list[list[dict[Part, str]]]:
        """To be tried in turn: the best moves together, the very best alone, and all those of the strained parts."""
        if not self.moves:
            return []
        scores, overlaps = self.scores
        singles = [dict([self.moves[k]]) for k in np.argsort(scores)[:_SINGLE_TRIES] if scores[k] < 0]
        together: dict[Part, str] = {}
        left, buses = scores.copy(), np.array([part.bus for part, _ in self.moves])
        while left[best := int(np.argmin(left))] < min(_NEAR_BEST * scores.min(), 0.0):
            together.update([self.moves[best]])
            left = np.where(buses == buses[best], np.inf, left + 2 * overlaps @ overlaps[best])
        first = [together, *singles] if len(together) > 1 else singles
        return [*([each] for each in first), [{part: other} for part in self._strained() for other in part.others]]

    def after(self, moves: dict[Part, str]) -> _Assignment:
        """Itself, if these moves give no circuit."""
        try:
            return _Assignment(moved(self.circuit, moves), self.data, self.stated, self)
        except InputError:
            return self

    def _strained(self) -> list[Part]:
        """The parts that fit worst, if they fit badly. With few meters these bend the fit too far for its scores."""
        rows, squares = next(iter(self.fits.values())).structure.rows, np.zeros(len(self.circuit.readings))
        squares[rows.reading] = np.mean(self._weights * self._residuals**2, axis=0)[rows.of_readings]
        strain = np.array([squares[part.readings].max() for part in self.parts])
        return [self.parts[k] for k in np.argsort(-strain)[:_MOST_STRAINED] if strain[k] > _STRAINED]


class _Effects:
    """What each move adds to the rows of a fit."""

    def __init__(self, assignment: _Assignment, usual: WeightedFit) -> None:
        self._network, self._rows = assignment.model.exact.network, usual.structure.rows
        phasing, readings, moves = self._network.circuit.phasing, assignment.circuit.readings, assignment.moves
        assert phasing
        node = {place: k for k, place in enumerate(zip(phasing.bus[phasing.outer].tolist(), phasing.wire))}
        self._nodes = np.array([(node[part.bus, part.phase], node[part.bus, other]) for part, other in moves])
        self._neutrals = np.array([node.get((part.bus, "n"), -1) for part, _ in moves])
        move = np.repeat(np.arange(len(moves)), [len(part.readings) for part, _ in moves])
        reading = np.concatenate([part.readings for part, _ in moves])
        members = incidence(self._rows.reading_of, len(readings)) @ incidence(reading, len(readings)).T
        members = members @ incidence(move, len(moves))
        drawn = np.append(readings.branch < 0, False)[self._rows.reading_of]
        self._p, self._q, self._vm = (
            sparse.diags_array(np.append(readings.of(key), False)[self._rows.reading_of] * kept * 1.0) @ members
            for key, kept in (("p", drawn), ("q", drawn), ("vm", True))
        )
        usual.problem.residuals(usual.fit.state)
        self._of_probes = self._rows.stack.equations.probe_jacobian.tocsr()
        self._impedances = self._driving_point(assignment)

    def _driving_point(self, assignment: _Assignment) -> Complexes:
        """Of each move's two nodes, with the sources held."""
        network = assignment.model.network
        assert network.coupling
        free = np.setdiff1d(np.arange(network.buses), network.circuit.tables["V"].nodes)
        nodal = sparse.csr_array(network.coupling.nodal(network.shunt, network.typical_strength))
        solve, places = splu(nodal[free][:, free].tocsc(), "MMD_AT_PLUS_A").solve, np.searchsorted(free, self._nodes)
        found = np.zeros((len(places), 2, 2), complex)
        for place in np.unique(places):
            move, end = np.nonzero(places == place)
            found[move, :, end] = solve(np.eye(1, len(free), place, complex)[0])[places[move]]
        return found

    def at(self, weighted: WeightedFit) -> Sparse:
        """The fit goes on seeing a moved voltage meter at its old node, so the row gets the difference of the two."""
        read = weighted.problem.residuals(weighted.fit.state) + weighted.problem.target
        p, q = self._p.T @ read, self._q.T @ read
        q = np.where(self._q.sum(axis=0) > 0, q, p * sizing.tangent(sizing.ORDINARY_PF))
        voltage = np.append(self._network.voltages(weighted.fit.state), 0.0)
        before = voltage[self._nodes] - voltage[self._neutrals, None]
        relief = np.divide(p + 1j * q, before.T, out=np.zeros_like(before.T), where=before.T != 0).T.conj() * [1, -1]
        after = np.abs(before + np.einsum("mij,mj->mi", self._impedances, relief))
        places = self._network.current_probes(self._nodes.ravel()).T.ravel(), np.arange(len(p)).repeat(4)
        shifts = sparse.csr_array((relief.copy().view(float).ravel(), places), (self._of_probes.shape[1], len(p)))
        rise = sparse.diags_array((after[:, 1] - after[:, 0]) / np.maximum(np.abs(before[:, 0]), 1e-9))
        return self._of_probes @ shifts + sparse.diags_array(read) @ self._vm @ rise
