"""Model-error identification: what is wrong with the model in one snapshot, and which readings are bad all the same."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import BadData
from ecsim.engine.diagnosis.model_errors.changes import Change, MissingUnit, written
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis, MendedModels
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, Rescaled
from ecsim.engine.diagnosis.model_errors.search import Search
from ecsim.engine.diagnosis.model_errors.sizes import ModelError, sized, stands_out
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.notes import Note, about

log = logging.getLogger(__name__)

_BAD_SHARE = 0.05  # of the meters at its own buses, or else one: what a change may leave unexplained
_NEAR_TIES = 3  # that are mentioned


class ModelErrorIdentification:
    """`errors` are those of the best `hypothesis`, which leaves bad meters to the residual analysis of its model.

    The search goes on from the changes of an `earlier` hypothesis, if one is given, and has to beat the cost of a
    `rival`. With `model_errors=off` there is no search.
    """

    def __init__(
        self, stated: ResidualAnalysis, models: MendedModels, earlier: Hypothesis | None = None, rival: float = np.inf
    ) -> None:
        self.stated = stated
        self._written = written(stated.circuit)
        self._search = Search(rival)
        self._choice = stated.fitter.options.model_errors
        self._best = Hypothesis(models, stated, stated)
        if self._choice != "off" and not (found := self._with_units(self._best)).explains_all:
            log.info("the readings do not fit the model; searching for errors in it")
            start = Hypothesis(models, stated.cold, stated.cold, (), dict(earlier.alternatives if earlier else {}))
            self._best = self._searched(start.having(earlier.changes) if earlier else self._with_units(start))
        elif self._choice != "off":
            self._best = found
        self.hypothesis = self._best.without_bad_meters()

    @cached_property
    def errors(self) -> tuple[ModelError, ...]:
        return tuple(map(self._error, self.hypothesis.changes))

    @property
    def cost(self) -> float:
        return self._best.cost

    @property
    def leaves_unexplained(self) -> bool:
        """Whether the search has left more bad readings side by side than bad meters would give."""
        return self._choice != "off" and bool(len(self.hypothesis.analysis.bad_data.unexplained))

    def _with_units(self, stated: Hypothesis) -> Hypothesis:
        missing = MissingUnit.of(self._written)
        return min(stated, stated.having((missing,)), key=lambda each: each.fit_cost) if missing else stated

    def _searched(self, start: Hypothesis) -> Hypothesis:
        """A change that leaves its own neighbourhood unexplained, or hardly differs from what is stated, has only
        made the best of something else."""
        found = self._search.run(start)
        for change in found.model_changes:
            meters = self._written.readings.order[found.bad_readings_beside(change)]
            there = self._written.readings.order[np.isin(self._written.readings.bus, change.buses(self._written))]
            allowed = max(1.0, _BAD_SHARE * len(np.unique(there)))
            if len(np.unique(meters)) > allowed and not isinstance(change, MissingUnit):
                log.info("%s leaves its neighbourhood unexplained", change.element(self._written))
                found = found.without(change)
            elif not stands_out(change, self._written, found.analysis):
                found = found.without(change)
        return found

    def _error(self, change: Change) -> ModelError:
        by_element: dict[str, Change] = {}
        for alternative in self.hypothesis.alternatives.get(change, []):
            by_element.setdefault(alternative.element(self._written), alternative)
        by_element.pop(change.element(self._written), None)
        error = sized(change, self.hypothesis.analysis)
        return replace(error, alternatives=tuple(by_element.values()), fixed=self._choice == "fix")

    def bad_data(self, fitted: ResidualAnalysis, removes: bool) -> BadData:
        """The suspects of the mended model, with a fit like `fitted`'s that `removes` them or not.

        `robust` leaves out what it must to fit the stated model. One reading with the wrong sign or unit is a bad
        reading all the same, for as long as it is not mended.
        """
        hypothesis = self.hypothesis
        if self._choice != "fix" and hypothesis.changes:
            angles = fitted.circuit.readings.of("pf", "phi", "ia")  # each of these turns a whole current round
            rescaled = (each for each in hypothesis.changes if isinstance(each, Rescaled))
            hypothesis = hypothesis.without(
                *(each for each in rescaled if len(each.readings) == 1 and not angles[each.readings[0]])
            )
        found = hypothesis.analysis.bad_data
        if hypothesis.analysis.fitter is fitted.fitter and hypothesis.analysis.allowance == fitted.allowance:
            return found
        found = replace(found, doubted=found.doubted if hypothesis.analysis.fitter is fitted.fitter else [])
        if fitted.robust and hypothesis.analysis.fitter is not fitted.fitter:
            return replace(found, cleaned=fitted.bad_data.cleaned, removed=fitted.bad_data.removed)
        removed, cleaned = found.removed & fitted.present, fitted.first
        if (removes or found.doubted) and removed.any():
            cleaned = fitted.fitter.fit(fitted.measured, fitted.present & ~removed)
        return replace(found, cleaned=cleaned, removed=removed)

    def notes(self) -> tuple[Note, ...]:
        """A note for each error, for flows on open branches, and for errors that nearly tie with a bad meter."""
        hypothesis, circuit = self.hypothesis, self._written
        if self._choice == "off":
            return ()
        kind = "mended" if self._choice == "fix" else "model_error"
        notes = tuple(Note(kind, [error.change.element(circuit)], (circuit, error)) for error in self.errors)
        notes += about("flow_when_open", circuit.branches.names, np.unique(hypothesis.ignored[0]))
        ties = [(each.instead, each.change) for each in self._search.near_ties]
        for meter, alternatives in hypothesis.alternatives.items():
            if isinstance(meter, BadMeter):
                ties += [(meter.readings, each) for each in alternatives if not isinstance(each, BadMeter)]
        likeliest = {blamed: change for blamed, change in ties[::-1] if hypothesis.analysis.bad_data.bad[blamed[0]]}
        for blamed, change in list(likeliest.items())[:_NEAR_TIES]:
            names = [circuit.readings.names[k] for k in blamed]
            notes += (Note("or_model", names, (circuit, ModelError.unfitted(change))),)
        return notes
