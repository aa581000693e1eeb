"""Model-error identification: what is wrong with the model in one snapshot, and which readings are bad all the same."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import BadData
from ecsim.engine.diagnosis.model_errors.changes import Change, MissingUnit, written
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis, MendedModels
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, Rescaled
from ecsim.engine.diagnosis.model_errors.search import Search
from ecsim.engine.diagnosis.model_errors.sizes import ModelError, sized
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.notes import Note, about

log = logging.getLogger(__name__)

_NEAR_TIES = 3  # that are mentioned


class ModelErrorIdentification:
    """`errors` are those of the best `hypothesis`, which leaves bad meters to the residual analysis of its model."""

    def __init__(self, stated: ResidualAnalysis, models: MendedModels) -> None:
        self._stated = stated
        self._written = written(stated.circuit)
        self._search = Search()
        self._fixes = stated.fitter.options.model_errors == "fix"
        found = self._with_units(Hypothesis(models, stated, stated))
        if not self._needs_no_search(found):
            log.info("the readings do not fit the model; searching for errors in it")
            found = self._searched(self._with_units(Hypothesis(models, stated.cold, stated.cold)))
        self.hypothesis = found.without_bad_meters()
        self.errors = tuple(map(self._error, self.hypothesis.model_changes))

    def _with_units(self, stated: Hypothesis) -> Hypothesis:
        missing = MissingUnit.of(self._written)
        return min(stated, stated.having((missing,)), key=lambda each: each.cost) if missing else stated

    def _needs_no_search(self, hypothesis: Hypothesis) -> bool:
        if len(hypothesis.ignored[0]):
            return False
        return hypothesis.explains_all if self._stated.tests_readings else hypothesis.passes_chi_squared

    def _searched(self, start: Hypothesis) -> Hypothesis:
        found = self._search.run(start)
        if not found.model_changes or (found.explains_all and found.changes == found.model_changes):
            return found
        # A change that leaves its own neighbourhood unexplained has only made the best of something else.
        mended = found.without_bad_meters()
        left, phasing = mended.analysis.bad_data.unexplained, mended.analysis.circuit.phasing
        left = phasing.bus[left] if phasing else left
        return mended.without(*(each for each in mended.changes if np.isin(each.buses(self._written), left).any()))

    def _error(self, change: Change) -> ModelError:
        by_element: dict[str, Change] = {}
        for alternative in self.hypothesis.alternatives.get(change, []):
            by_element.setdefault(alternative.element(self._written), alternative)
        by_element.pop(change.element(self._written), None)
        error = sized(change, self.hypothesis.analysis)
        return replace(error, alternatives=tuple(by_element.values()), fixed=self._fixes)

    def bad_data(self, removes: bool) -> BadData:
        """The suspects of the mended model, with a fit of the stated one that `removes` them or not.

        `robust` leaves out what it must to fit the stated model. One reading with the wrong sign or unit is a bad
        reading all the same, for as long as it is not mended.
        """
        stated = self._stated
        if not self.errors:
            return stated.bad_data
        angles = stated.circuit.readings.of("pf", "phi", "ia")  # each of these turns a whole current round
        rescaled = (each for each in self.hypothesis.changes if isinstance(each, Rescaled))
        lone = (each for each in rescaled if len(each.readings) == 1 and not angles[each.readings[0]])
        hypothesis = self.hypothesis.without(*lone)
        if not hypothesis.changes:
            return stated.bad_data
        mended = hypothesis.analysis.bad_data
        if stated.robust:
            return replace(mended, cleaned=stated.bad_data.cleaned, removed=stated.bad_data.removed, doubted=[])
        removed, cleaned = mended.removed & stated.present, stated.first
        if removes and removed.any():
            cleaned = stated.fitter.fit(stated.measured, stated.present & ~removed)
        return replace(mended, cleaned=cleaned, removed=removed, doubted=[])

    def notes(self) -> tuple[Note, ...]:
        """A note for each error, for flows on open branches, and for errors that nearly tie with a bad meter."""
        hypothesis, circuit = self.hypothesis, self._written
        kind = "mended" if self._fixes else "model_error"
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
