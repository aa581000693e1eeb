"""How far one snapshot's weighted fit can be trusted. Each part is worked out on first use."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ecsim.engine.diagnosis.baddata import Screen, Verdict
from ecsim.engine.estimation.observability import ambiguous
from ecsim.engine.estimation.weighted import Estimate, Structure, Weighted, drift
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.solution import ChiSquared, Deviations, Findings
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models import pmu
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import name_some

_UNDETERMINED = 0.9  # the meters leave a parameter at least this share of its stated deviation
_VAGUE = 0.05


class Assessment:
    """With `robust` or `baddata=remove`, the estimate that counts is the one without the removed readings."""

    def __init__(self, weighted: Weighted, values: Floats, present: Mask) -> None:
        self.weighted, self.values, self.present = weighted, values, present
        self._robust = weighted.options.method == "robust"
        self.removes = self._robust or weighted.options.baddata == "remove"
        self._held: tuple[Estimate, Sensitivity, int] | None = None

    @cached_property
    def first(self) -> Estimate:
        return self.weighted.fit(self.values, self.present)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.weighted, self.values, self.present)

    @cached_property
    def verdict(self) -> Verdict:
        if len(self.first.fit.conflicts) or (not self._robust and self._plainly_clean()):
            return Verdict(self.first, *np.zeros((2, len(self.values)), bool))
        at_hand = self.sensitivity(self.first) if self.first.fit.converged and not self._robust else None
        if at_hand:
            self.weighted.yardstick = self.first.problem, at_hand.redundancy
        return self._screen.run(self.first, at_hand, self._robust)

    def _plainly_clean(self) -> bool:
        """Judges by an earlier snapshot's redundancies. When no deviation has changed by more than a factor, no
        normalised residual is off by more than its square."""
        problem, fit = self.first.problem, self.first.fit
        if not (
            fit.converged and self.weighted.yardstick and self.weighted.yardstick[0].equations is problem.equations
        ):
            return False
        earlier, redundancy = self.weighted.yardstick
        squares = problem.weights * problem.residuals(fit.state) ** 2
        allowed = redundancy * (self._screen.limit / (1.05 * drift(earlier, problem) ** 2)) ** 2
        return bool(np.all((squares < allowed) | (squares < 1e-12)))

    def suspects(self) -> Mask:
        return self.verdict.bad

    @property
    def final(self) -> Estimate:
        return self.verdict.cleaned if self.removes else self.first

    def sensitivity(self, estimate: Estimate) -> Sensitivity:
        gain = self.weighted.gain
        if not (self._held and self._held[0] is estimate and self._held[2] == gain.factorisations):
            self._held = estimate, self.weighted.sensitivity(estimate), gain.factorisations
        return self._held[1]

    def findings(self) -> Findings:
        final, blank = self.final, Findings.none(len(self.values))
        normalized, redundancy, test, unsure = blank.normalized, blank.redundancy, None, []
        if final.fit.converged:
            sensitivity, reading = self.sensitivity(final), final.structure.rows.reading
            soft = final.problem.sd[: len(reading)] > 0
            normalized[reading[soft]] = np.abs(sensitivity.normalized[: len(reading)][soft])
            redundancy[reading[soft]] = sensitivity.redundancy[: len(reading)][soft]
            freedom = sensitivity.degrees_of_freedom
            limit = float(chdtri(freedom, self.weighted.options.alpha)) if freedom else np.nan
            test = ChiSquared(final.fit.objective, freedom, limit)
            names = self.weighted.network.circuit.buses.names
            unsure = [names[k] for k in np.flatnonzero(ambiguous(final.structure.pairing, final.structure.seen))]
        verdict = self.verdict
        for suspect, score in verdict.scores.items():
            if verdict.removed[suspect] and np.isnan(normalized[suspect]):
                normalized[suspect] = score
        removed = verdict.removed & self.removes
        notes = self._doubts(verdict)
        if unsure:
            notes += (f"Bus {name_some(unsure)}: seen only through losses, so another state may fit as well.",)
        limit = self._screen.limit
        return Findings(normalized, redundancy, verdict.bad, removed, limit, test, verdict.rivals, notes, tuple(unsure))

    def _doubts(self, verdict: Verdict) -> tuple[str, ...]:
        rest, network = verdict.cleaned.structure.rows.circuitry, self.weighted.network
        circuit, notes = network.circuit, []
        rows = np.array(verdict.doubted, int)
        zero = np.unique(
            rest.zero[(rows[rows >= rest.zero_rows.start] - rest.zero_rows.start) % max(len(rest.zero), 1)]
        )
        if len(zero):
            buses = name_some(circuit.buses.names[k] for k in zero)
            notes.append(f"The readings contradict the zero injection at bus {buses}: is a D or G card missing?")
        for row in rows[rows < rest.zero_rows.start]:
            parameter = network.parameters[row - rest.parameters.start]
            name = f"{circuit.branches.names[parameter.branch]}.{parameter.key}"
            notes.append(f"The readings put {name} far outside its stated deviation: widen that.")
        return tuple(notes)

    def deviations(self) -> Deviations:
        return deviations(self.sensitivity(self.final), self.final.fit.state, self.final.structure)


def deviations(sensitivity: Sensitivity, state: Floats, structure: Structure) -> Deviations:
    pairing, known, network = structure.pairing, structure.seen.buses, structure.pairing.network
    probes = network.meter_probes(np.arange(network.buses))
    polar = Equations(network, [Block(Kernel(pmu.vm), probes), Block(Kernel(pmu.va), probes)])
    polar.evaluate(state)
    parameters = sparse.eye_array(len(network.parameters), network.size, k=network.first_parameter)
    sd = np.sqrt(sensitivity.variances(sparse.vstack([polar.jacobian(), parameters], format="csr")).clip(min=0.0))
    vm, va, of_parameters = np.split(sd, [network.buses, 2 * network.buses])
    # The gain matrix holds a constraint only firmly, which would leave it a small deviation.
    exact = pairing.present & pairing.readings.exact
    vm[pairing.readings.bus[exact & pairing.readings.of("vm")]] = 0.0
    va[np.append(pairing.readings.bus[exact & pairing.readings.of("va")], pairing.references[0])] = 0.0
    notes = []
    if sensitivity.sampled:
        notes.append("The gain matrix is ill-conditioned, so deviations and normalised residuals are sampled (±4%).")
    if len(vague := np.flatnonzero(known & (np.maximum(vm, va) > _VAGUE))):
        buses = name_some(network.circuit.buses.names[k] for k in vague)
        notes.append(f"Bus {buses}: observable, but too weakly to rely on (deviation above {_VAGUE:g} p.u.).")
    names = network.circuit.branches.names
    unsure = [p for p, found in zip(network.parameters, of_parameters) if not determined(p.sd, found)]
    if unsure:
        listed = name_some(f"{names[parameter.branch]}.{parameter.key}" for parameter in unsure)
        notes.append(f"The meters cannot determine {listed}: the value shown is essentially the one stated.")
    return Deviations(np.where(known, vm, np.nan), np.where(known, np.degrees(va), np.nan), of_parameters, tuple(notes))


def determined(stated_sd: float, sd: float) -> bool:
    return bool(sd < _UNDETERMINED * stated_sd)
