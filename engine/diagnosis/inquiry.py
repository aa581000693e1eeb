"""A snapshot whose model is in question too: what is wrong with it, and which readings are suspect all the same."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.account import Account
from ecsim.engine.diagnosis.assessment import Assessment
from ecsim.engine.diagnosis.baddata import WILD
from ecsim.engine.diagnosis.changes import Change, Injection, InOhms, Misstated, card_of, written
from ecsim.engine.diagnosis.meter_changes import BadMeter, Rescaled
from ecsim.engine.diagnosis.search import Search
from ecsim.engine.diagnosis.standing import Standing
from ecsim.engine.diagnosis.verdict import Verdict
from ecsim.engine.estimation.fitting import Fitter
from ecsim.engine.notes import Note, about
from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit

_LOYALTY = 9.0  # an error that was there a moment ago needs so much less evidence
_CLOSE_CALLS = 3  # that are mentioned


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

    account: Account | None = None
    margin: float = 0.0
    standing: Standing = field(default_factory=Standing)


class Inquiry(Assessment):
    def __init__(self, fitter: Fitter, values: Floats, memory: Memory) -> None:
        super().__init__(fitter, values, memory.standing)
        self._memory, self._search, self._written = memory, Search(), written(self.circuit)
        self._fixes = fitter.options.model_errors == "fix"

    @cached_property
    def account(self) -> Account:
        """With only the errors of the model: bad meters are for the screen of its snapshot to find."""
        stated, memory = Account(self, self), self._memory
        if not (found := self._recalled(stated)):
            found = self._with_units(stated)
            found = found if self._clear(found) else self._searched(found)
            memory.margin = stated.cost - found.cost if found.mends else 0.0
        found = found.without(*(set(found.changes) - set(found.mends)))
        memory.account = Account(found.snapshot, found.snapshot, found.changes, found.rivals) if found.mends else None
        return found

    def _with_units(self, stated: Account) -> Account:
        slip = InOhms.of(self._written)
        return min(stated, stated.having((slip,)), key=lambda account: account.cost) if slip else stated

    def _clear(self, account: Account) -> bool:
        if len(account.ignored[0]):
            return False
        return bool(account.snapshot.as_before) or (account.settled if self._looks else account.passes)

    def _recalled(self, stated: Account) -> Account | None:
        """The last snapshot's errors, if they are all still there and no other has come."""
        if not (earlier := self._memory.account):
            return None
        again = earlier.of(self, earlier.changes)
        if again.objective == np.inf or not np.array_equal(again.ignored[0], earlier.ignored[0]):
            return None
        # A large change with nothing to fit does not pass by chance, so `fix` can spare the stated model its fit.
        certain = self._fixes and self._memory.margin > WILD**2 and again.passes
        if not certain and again.cost > stated.cost + _LOYALTY:
            return None
        accounted = again.passes or bool(again.snapshot.as_before)
        if any(_is_gone(change, again) for change in again.mends if change.free or not accounted):
            return None
        return again if accounted or self._search.run(again).mends == again.mends else None

    def _searched(self, start: Account) -> Account:
        found = self._search.run(start)
        if not found.mends or (found.settled and found.changes == found.mends):
            return found
        # A change that leaves its own neighbourhood unexplained has only made the best of something else.
        mended = found.without(*(set(found.changes) - set(found.mends)))
        left, phasing = mended.snapshot.screened.unexplained, mended.snapshot.circuit.phasing
        left = phasing.bus[left] if phasing else left
        return mended.without(*(each for each in mended.mends if np.isin(each.buses(self._written), left).any()))

    @cached_property
    def errors(self) -> tuple[ModelError, ...]:
        account = self.account
        return tuple(
            ModelError(self._written, change, self._rivals(change), *_sizes(change, account.snapshot), self._fixes)
            for change in account.mends
        )

    def _rivals(self, change: Change) -> tuple[Change, ...]:
        by_element = {rival.element(self._written): rival for rival in self.account.rivals.get(change, [])[::-1]}
        by_element.pop(change.element(self._written), None)
        return tuple(by_element.values())[::-1]

    @cached_property
    def verdict(self) -> Verdict:
        """The suspects are those of the mended model. `robust` leaves out what it must to fit the stated one.

        One reading with the wrong sign or unit is a bad reading all the same, for as long as it is not mended.
        """
        if not self.account.mends:
            return self.screened
        angles = self.circuit.readings.of("pf", "phi", "ia")  # each of these turns a whole current round
        rescaled = (each for each in self.account.mends if isinstance(each, Rescaled))
        lone = (each for each in rescaled if len(each.readings) == 1 and not angles[each.readings[0]])
        if not (account := self.account.without(*lone)).mends:
            return self.screened
        mended = account.snapshot.screened
        if self._robust:
            return replace(
                self.screened, bad=mended.bad, rivals=mended.rivals, doubted=[], unexplained=mended.unexplained
            )
        removed = mended.removed & self.present
        cleaned = (
            self.fitter.fit(self.measured, self.present & ~removed) if self._removes and removed.any() else self.first
        )
        return replace(mended, cleaned=cleaned, removed=removed, doubted=[])

    def doubts(self) -> tuple[Note, ...]:
        return self.model_notes() + super().doubts()

    def model_notes(self) -> tuple[Note, ...]:
        account, circuit = self.account, self._written
        kind = "mended" if self._fixes else "model_error"
        notes = tuple(Note(kind, [error.change.element(circuit)], (error,)) for error in self.errors)
        notes += about("flow_when_open", circuit.branches.names, np.unique(account.ignored[0]))
        calls = [(each.instead, each.change) for each in self._search.close_calls]
        calls += [
            (meter.readings, rival)
            for meter, rivals in account.rivals.items()
            for rival in rivals
            if isinstance(meter, BadMeter) and not isinstance(rival, BadMeter)
        ]
        bad = account.snapshot.screened.bad if calls else []
        likeliest = {blamed: change for blamed, change in calls[::-1] if bad[blamed[0]]}
        for blamed, change in list(likeliest.items())[:_CLOSE_CALLS]:
            error = ModelError(circuit, change, values=getattr(change, "values", ()))
            notes += (Note("or_model", [circuit.readings.names[k] for k in blamed], (error,)),)
        return notes


class Mended(Assessment):
    """The snapshot of a mended model, which remembers what was wrong with the stated one."""

    def __init__(self, inquiry: Inquiry) -> None:
        vars(self).update(vars(inquiry.account.snapshot))
        self._notes = inquiry.model_notes()

    def doubts(self) -> tuple[Note, ...]:
        return self._notes + super().doubts()


def _is_gone(change: Change, account: Account) -> bool:
    if not isinstance(change, Misstated):
        return account.without(change).cost + _LOYALTY < account.cost
    (table, row), (values, sds) = card_of(account.circuit, change.branch), _sizes(change, account.snapshot)
    return all(
        (value - table.values[key][row]) ** 2 < _LOYALTY * sd**2 for key, value, sd in zip(change.keys, values, sds)
    )


def _sizes(change: Change, snapshot: Assessment) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if not isinstance(change, Injection | Misstated):
        return (), ()
    network, estimate = snapshot.fitter.network, snapshot.screened.cleaned
    state = estimate.fit.state
    if isinstance(change, Injection):
        phasing = network.circuit.phasing
        node = np.argmax((phasing.bus == change.bus) & (phasing.wire == change.wire)) if phasing else change.bus
        power = network.voltages(state)[node] * network.currents(state)[node].conjugate()
        return (float(power.real), float(power.imag)), ()
    names, element = [parameter.name for parameter in network.parameters], change.element(snapshot.circuit)
    own = network.first_parameter + np.array([names.index(f"{element}.{key}") for key in change.keys])
    rows = network.probes[network.parameter_probes[own - network.first_parameter]]
    variances = snapshot.fitter.sensitivity(estimate).variances(rows)
    return tuple(state[own].tolist()), tuple(np.sqrt(variances.clip(min=0.0)).tolist())
