"""Looks for the hypothesis of least cost: one change at a time, and then each again in the light of the rest.

The linear problem says which changes are worth a fit, and the fits decide. A hypothesis's cost counts the bad meters
that it leaves, so a change is taken only if it explains the readings better than they do.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from ecsim.engine.diagnosis.model_errors.candidates import TIE, Candidates
from ecsim.engine.diagnosis.model_errors.changes import BranchChange, Change, ParameterError, StatusError, card_of
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis
from ecsim.engine.diagnosis.model_errors.linearised import Candidate
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter
from ecsim.engine.diagnosis.model_errors.sizes import as_fitted
from ecsim.models import switch

log = logging.getLogger(__name__)

_FITS, _BUDGET = 6, 48  # the most in one step, and in all
_PROGRESS = 0.75  # of the misfit: what a change that does not pay may leave, for the search to go on
_RESTARTS = 2
_ROUNDING = 1e-7  # of a cost
_AHEAD = 3  # changes as good as the last, within which a rival must be reached


class Search:
    """`near_ties` are changes that fit about as well as the bad readings which were preferred to them.

    `rival` is the cost of another explanation, such as a tolerance. The search ends where it will not get near that.
    """

    def __init__(self, rival: float = math.inf) -> None:
        self._rival = rival
        self.near_ties: list[Candidate] = []
        self._fits = 0
        self._passed_over: list[Hypothesis] = []

    def run(self, start: Hypothesis) -> Hypothesis:
        """The best hypothesis that extends this one, whose own changes are not questioned.

        Of two wrong statuses, either alone can fit worse than a bad meter or a parameter. So where those are what it
        ends with, it starts again from the statuses that it passed over.
        """
        best = self._revised(self._grown(start), len(start.changes))
        for other in sorted(self._passed_over, key=lambda each: each.fit_cost)[:_RESTARTS]:
            if not (best.explains_all and all(isinstance(change, StatusError) for change in best.changes)):
                best = min(best, self._revised(self._grown(other), len(start.changes)), key=_cost)
        return best

    def _grown(self, hypothesis: Hypothesis) -> Hypothesis:
        """One of several errors may not pay until the others are mended, so it goes on while the misfit falls."""
        best = hypothesis
        while (further := self._step(hypothesis)) and (
            self._pays(hypothesis, further) or further.fit_cost < _PROGRESS * hypothesis.fit_cost
        ):
            hypothesis = further
            best = min(best, further, key=_cost)
        return best

    def _pays(self, before: Hypothesis, after: Hypothesis) -> bool:
        return _AHEAD * (before.cost - after.cost) > max(after.cost - self._rival, 0.0)

    def _revised(self, hypothesis: Hypothesis, first: int) -> Hypothesis:
        """With each change but the last left out, or replaced by a better one."""
        for change in hypothesis.changes[first:-1]:
            without = hypothesis.without(change)
            other = min(without, self._step(without) or without, key=_cost)
            if other.cost <= hypothesis.cost:
                hypothesis = replace(other, alternatives=hypothesis.alternatives | other.alternatives)
        return hypothesis

    def _step(self, before: Hypothesis) -> Hypothesis | None:
        """The hypothesis with the one further change of least cost, if any lowers the misfit."""
        if self._fits > _BUDGET or before.explains_all:
            return None
        found = Candidates(before)
        self.near_ties += found.near_ties
        trials: dict[Hypothesis, Candidate] = {}
        for candidate in found.ranked:
            if len(trials) >= _FITS and not isinstance(candidate.change, BadMeter):
                continue
            if not trials or found.may_match(candidate, *min(trials.items(), key=lambda item: item[0].fit_cost)):
                trials |= self._tried(before, candidate, found)
        if not before.plausible and not before.changes and not any(trial.plausible for trial in trials):
            for candidate in found.of_units():
                trials |= self._tried(before, candidate, found)
        ranked = sorted((trial for trial in trials if trial.fit_cost < before.fit_cost), key=lambda each: each.fit_cost)
        near = (trial for trial in ranked if trial.fit_cost < (ranked[0].fit_cost + before.fit_cost) / 2)
        # A closing brings its meters into the fit, and they may lay bare a bad reading that hardly showed before.
        closings = (trial for trial in trials if _closes(trial.changes[-1]) and trial.cost < before.cost)
        ranked = sorted(dict.fromkeys([*near, *closings]), key=_cost) or ranked[:1]
        best = _first_of_equals(ranked) if ranked else None
        if not before.changes:
            self._passed_over += [
                trial
                for trial in trials
                if trial is not best and trial.fit_cost < before.fit_cost and isinstance(trial.changes[-1], StatusError)
            ]
        if best:
            alternatives = [trial.changes[-1] for trial in ranked if trial is not best and trial.cost < best.cost + TIE]
            if before.cost < best.cost + TIE and trials[best].instead:
                alternatives.append(BadMeter(trials[best].instead))
            tried = {trial.changes[-1] for trial in trials}
            unfitted = found.alike(trials[best]) if len(trials) >= _FITS else []
            best.alternatives[best.changes[-1]] = alternatives + [each for each in unfitted if each not in tried]
        return best

    def _tried(self, before: Hypothesis, candidate: Candidate, found: Candidates) -> dict[Hypothesis, Candidate]:
        """The fit of this change if its size is a possible one, and after that of a bad meter, those of its units."""
        kept = tuple(change for change in before.changes if not _supersedes(candidate.change, change))
        trial = before.having((*kept, candidate.change))
        self._fits += 1 if trial.analysis.first.fit.converged else _FITS
        log.info("hypothesis %s: cost %.1f", trial, trial.fit_cost)
        if not (fitted := as_fitted(candidate.change, before.circuit, trial.analysis)):
            return {}
        trial.changes = (*kept, fitted)
        tried = {trial: candidate}
        if isinstance(candidate.change, BadMeter) and trial.plausible:
            meter = candidate.change.element(before.circuit)
            doubted = [each for each in before.changes if isinstance(each, BadMeter)]
            whole = before.without(*(each for each in doubted if each.element(before.circuit) == meter))
            for rescaled in found.of_meter(candidate, trial.analysis.first.fit.state):
                tried |= self._tried(whole, rescaled, found)
        return tried


def _cost(hypothesis: Hypothesis) -> float:
    return hypothesis.cost


def _first_of_equals(ranked: list[Hypothesis]) -> Hypothesis:
    """The best. Where rounding alone sets branches apart, as it does those in series, a switch comes first, and then
    the one written first."""
    best, equals = ranked[0], {}
    for trial in ranked:
        change = trial.changes[-1]
        alike = isinstance(change, type(best.changes[-1])) and math.isclose(trial.cost, best.cost, rel_tol=_ROUNDING)
        if alike and isinstance(change, BranchChange):
            equals[trial] = card_of(trial.circuit, change.branch)[0].card is not switch.CARD, change.branch
    return min(equals, key=equals.__getitem__, default=best)


def _supersedes(new: Change, old: Change) -> bool:
    """A branch that is open has no parameter to estimate."""
    return isinstance(new, StatusError) and isinstance(old, ParameterError) and new.branch == old.branch


def _closes(change: Change) -> bool:
    return isinstance(change, StatusError) and change.closed
