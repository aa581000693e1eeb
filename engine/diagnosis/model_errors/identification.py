"""A snapshot whose model is in question too: what is wrong with it, and which readings are suspect all the same."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import WILD
from ecsim.engine.diagnosis.bad_data.persistent import PersistentBadData
from ecsim.engine.diagnosis.model_errors.changes import (
    Change,
    MissingInjection,
    MissingUnit,
    ParameterError,
    card_of,
    written,
)
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, Rescaled
from ecsim.engine.diagnosis.model_errors.search import Search
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.diagnosis.statistics import BadData
from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.notes import Note, about
from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit

_HYSTERESIS = 9.0  # an error that was there a moment ago needs so much less evidence
_NEAR_TIES = 3  # that are mentioned


@dataclass(frozen=True, eq=False)
class ModelError:
    """`change` applies to `circuit`. `values` and `sds` are the estimates of its parameters, or the P and Q drawn."""

    circuit: Circuit
    change: Change
    alternatives: tuple[Change, ...] = ()
    values: tuple[float, ...] = ()
    sds: tuple[float, ...] = ()
    fixed: bool = False


@dataclass
class Memory:
    """What explained the last snapshot, which is tried first on the next, and by how much it beat the stated model."""

    hypothesis: Hypothesis | None = None
    margin: float = 0.0
    persistent: PersistentBadData = field(default_factory=PersistentBadData)


class ModelErrorIdentification(ResidualAnalysis):
    def __init__(self, fitter: Fitter, values: Floats, memory: Memory) -> None:
        super().__init__(fitter, values, memory.persistent)
        self._memory, self._search, self._written = memory, Search(), written(self.circuit)
        self._fixes = fitter.options.model_errors == "fix"

    @cached_property
    def hypothesis(self) -> Hypothesis:
        """With only the errors of the model: bad meters are for the screen of its snapshot to find."""
        stated, memory = Hypothesis(self, self), self._memory
        if not (found := self._recalled(stated)):
            found = self._with_units(stated)
            found = found if self._clear(found) else self._searched(found)
            memory.margin = stated.cost - found.cost if found.model_changes else 0.0
        found = found.without(*(set(found.changes) - set(found.model_changes)))
        memory.hypothesis = (
            Hypothesis(found.snapshot, found.snapshot, found.changes, found.alternatives)
            if found.model_changes
            else None
        )
        return found

    def _with_units(self, stated: Hypothesis) -> Hypothesis:
        slip = MissingUnit.of(self._written)
        return min(stated, stated.having((slip,)), key=lambda hypothesis: hypothesis.cost) if slip else stated

    def _clear(self, hypothesis: Hypothesis) -> bool:
        if len(hypothesis.ignored[0]):
            return False
        return bool(hypothesis.snapshot.as_before) or (
            hypothesis.explains_all if self._looks else hypothesis.passes_chi_squared
        )

    def _recalled(self, stated: Hypothesis) -> Hypothesis | None:
        """The last snapshot's errors, if they are all still there and no other has come."""
        if not (earlier := self._memory.hypothesis):
            return None
        again = earlier.of(self, earlier.changes)
        if again.objective == np.inf or not np.array_equal(again.ignored[0], earlier.ignored[0]):
            return None
        # A large change with nothing to fit does not pass by chance, so `fix` can spare the stated model its fit.
        certain = self._fixes and self._memory.margin > WILD**2 and again.passes_chi_squared
        if not certain and again.cost > stated.cost + _HYSTERESIS:
            return None
        accounted = again.passes_chi_squared or bool(again.snapshot.as_before)
        if any(_is_gone(change, again) for change in again.model_changes if change.free or not accounted):
            return None
        return again if accounted or self._search.run(again).model_changes == again.model_changes else None

    def _searched(self, start: Hypothesis) -> Hypothesis:
        found = self._search.run(start)
        if not found.model_changes or (found.explains_all and found.changes == found.model_changes):
            return found
        # A change that leaves its own neighbourhood unexplained has only made the best of something else.
        mended = found.without(*(set(found.changes) - set(found.model_changes)))
        left, phasing = mended.snapshot.own_bad_data.unexplained, mended.snapshot.circuit.phasing
        left = phasing.bus[left] if phasing else left
        return mended.without(
            *(each for each in mended.model_changes if np.isin(each.buses(self._written), left).any())
        )

    @cached_property
    def errors(self) -> tuple[ModelError, ...]:
        hypothesis = self.hypothesis
        return tuple(
            ModelError(
                self._written, change, self._alternatives(change), *_sizes(change, hypothesis.snapshot), self._fixes
            )
            for change in hypothesis.model_changes
        )

    def _alternatives(self, change: Change) -> tuple[Change, ...]:
        by_element = {
            alternative.element(self._written): alternative
            for alternative in self.hypothesis.alternatives.get(change, [])[::-1]
        }
        by_element.pop(change.element(self._written), None)
        return tuple(by_element.values())[::-1]

    @cached_property
    def bad_data(self) -> BadData:
        """The suspects are those of the mended model. `robust` leaves out what it must to fit the stated one.

        One reading with the wrong sign or unit is a bad reading all the same, for as long as it is not mended.
        """
        if not self.hypothesis.model_changes:
            return self.own_bad_data
        angles = self.circuit.readings.of("pf", "phi", "ia")  # each of these turns a whole current round
        rescaled = (each for each in self.hypothesis.model_changes if isinstance(each, Rescaled))
        lone = (each for each in rescaled if len(each.readings) == 1 and not angles[each.readings[0]])
        if not (hypothesis := self.hypothesis.without(*lone)).model_changes:
            return self.own_bad_data
        mended = hypothesis.snapshot.own_bad_data
        if self._robust:
            return replace(
                self.own_bad_data,
                bad=mended.bad,
                alternatives=mended.alternatives,
                doubted=[],
                unexplained=mended.unexplained,
            )
        removed = mended.removed & self.present
        cleaned = (
            self.fitter.fit(self.measured, self.present & ~removed) if self._removes and removed.any() else self.first
        )
        return replace(mended, cleaned=cleaned, removed=removed, doubted=[])

    def warnings(self) -> tuple[Note, ...]:
        return self.model_notes() + super().warnings()

    def model_notes(self) -> tuple[Note, ...]:
        hypothesis, circuit = self.hypothesis, self._written
        kind = "mended" if self._fixes else "model_error"
        notes = tuple(Note(kind, [error.change.element(circuit)], (error,)) for error in self.errors)
        notes += about("flow_when_open", circuit.branches.names, np.unique(hypothesis.ignored[0]))
        calls = [(each.instead, each.change) for each in self._search.near_ties]
        calls += [
            (meter.readings, alternative)
            for meter, alternatives in hypothesis.alternatives.items()
            for alternative in alternatives
            if isinstance(meter, BadMeter) and not isinstance(alternative, BadMeter)
        ]
        bad = hypothesis.snapshot.own_bad_data.bad if calls else []
        likeliest = {blamed: change for blamed, change in calls[::-1] if bad[blamed[0]]}
        for blamed, change in list(likeliest.items())[:_NEAR_TIES]:
            error = ModelError(circuit, change, values=getattr(change, "values", ()))
            notes += (Note("or_model", [circuit.readings.names[k] for k in blamed], (error,)),)
        return notes


class Mended(ResidualAnalysis):
    """The snapshot of a mended model, which remembers what was wrong with the stated one."""

    def __init__(self, identification: ModelErrorIdentification) -> None:
        vars(self).update(vars(identification.hypothesis.snapshot))
        self._notes = identification.model_notes()

    def warnings(self) -> tuple[Note, ...]:
        return self._notes + super().warnings()


def _is_gone(change: Change, hypothesis: Hypothesis) -> bool:
    if not isinstance(change, ParameterError):
        return hypothesis.without(change).cost + _HYSTERESIS < hypothesis.cost
    (table, row), (values, sds) = card_of(hypothesis.circuit, change.branch), _sizes(change, hypothesis.snapshot)
    return all(
        (value - table.values[key][row]) ** 2 < _HYSTERESIS * sd**2 for key, value, sd in zip(change.keys, values, sds)
    )


def _sizes(change: Change, snapshot: ResidualAnalysis) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if not isinstance(change, MissingInjection | ParameterError):
        return (), ()
    network, estimate = snapshot.fitter.network, snapshot.own_bad_data.cleaned
    state = estimate.fit.state
    if isinstance(change, MissingInjection):
        phasing = network.circuit.phasing
        node = np.argmax((phasing.bus == change.bus) & (phasing.wire == change.wire)) if phasing else change.bus
        power = network.voltages(state)[node] * network.currents(state)[node].conjugate()
        return (float(power.real), float(power.imag)), ()
    names, element = [parameter.name for parameter in network.parameters], change.element(snapshot.circuit)
    own = network.first_parameter + np.array([names.index(f"{element}.{key}") for key in change.keys])
    rows = network.probes[network.parameter_probes[own - network.first_parameter]]
    variances = snapshot.fitter.sensitivity(estimate).variances(rows)
    return tuple(state[own].tolist()), tuple(np.sqrt(variances.clip(min=0.0)).tolist())
