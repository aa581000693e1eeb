"""Looks for the hypothesis of least cost: one change at a time, and then each again in the light of the rest.

The linear problem says which changes are worth a fit, and the fits decide. A bad meter competes on equal terms.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import WILD
from ecsim.engine.diagnosis.model_errors import conventions
from ecsim.engine.diagnosis.model_errors.changes import Change
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis
from ecsim.engine.diagnosis.model_errors.linearised import Candidate, LinearisedFit, largest
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, VarianceInflation
from ecsim.engine.diagnosis.model_errors.phase_errors import phase_errors
from ecsim.engine.diagnosis.model_errors.screening import MultiplierScreening
from ecsim.engine.diagnosis.model_errors.variance_inflation import find_inflation

log = logging.getLogger(__name__)

TIE = 5.0  # hypotheses whose costs are closer than this are about as good
_STEPS, _METERS_IN_A_ROW, _FITS = 12, 3, 6  # the most: changes, bad meters with no other change between, fits in a step
_TIED_METERS, _LOOK_AHEAD = 4, 6  # the worst readings: that may each be the bad one, and that may all be bad
_BUDGET, _FAILURE = 48, 6  # fits after which the search makes do with what it has; what one that fails counts as
_FORKS = 2  # changes that came second, from which the search starts again
_CURVATURE = 0.15  # the share by which the linear problem can misjudge a wild error
_SOUND = 2.0  # a mean squared residual that needs no explanation
_MOST = 0.95  # of an excess in the objective


class Search:
    """`near_ties` are changes that fit as well as the bad reading which was preferred to them."""

    def __init__(self) -> None:
        self.near_ties: list[Candidate] = []
        self._tried: dict[frozenset[Change], Hypothesis] = {}
        self._forks: list[Hypothesis] = []
        self._fits, self._contested = 0, False

    def run(self, hypothesis: Hypothesis) -> Hypothesis:
        """The best hypothesis that extends this one, whose own changes are not questioned."""
        start = len(hypothesis.changes)
        found = self._finish(hypothesis, start)
        # Two errors side by side can each look like something else for as long as the other is not mended.
        for fork in self._forks[:_FORKS]:
            if sum(change.free for change in found.changes[start:]) > 1 and not set(fork.model_changes) <= set(
                found.model_changes
            ):
                found = min(found, self._finish(fork, start), key=_prospect)
        return found

    def _finish(self, hypothesis: Hypothesis, start: int) -> Hypothesis:
        found = self._grow(hypothesis)
        if len(found.changes) > start + 1 and isinstance(inflated := found.changes[-1], VarianceInflation):
            # What came before it was judged by deviations that were too small.
            found = self._grow(found.having((*found.changes[:start], inflated)))
        return self._revise(found, start) if self._contested else found

    def _revise(self, hypothesis: Hypothesis, start: int) -> Hypothesis:
        for change in hypothesis.changes[start:-1]:
            without = self._trial(hypothesis, tuple(other for other in hypothesis.changes if other != change))
            other = (not without.explains_all and self._step(without, True)) or without
            if other.cost <= hypothesis.cost:
                hypothesis = replace(other, alternatives=hypothesis.alternatives | other.alternatives)
        return hypothesis

    def _grow(self, hypothesis: Hypothesis) -> Hypothesis:
        meters = 0
        while len(hypothesis.changes) < _STEPS and meters <= _METERS_IN_A_ROW and not hypothesis.explains_all:
            if not (better := self._step(hypothesis, False)):
                break
            hypothesis, last = better, better.changes[-1]
            meters = meters + 1 if isinstance(last, BadMeter) else 0
            if isinstance(last, VarianceInflation):
                break
        return hypothesis

    def _trial(self, hypothesis: Hypothesis, changes: tuple[Change, ...]) -> Hypothesis:
        key = frozenset(changes)
        if key not in self._tried:
            self._tried[key] = hypothesis.having(changes)
            self._fits += 1 if self._tried[key].objective < np.inf else _FAILURE
            log.info("hypothesis %s: cost %.1f", _described(self._tried[key]), self._tried[key].cost)
        found = self._tried[key]
        found.changes, found.alternatives = changes, dict(hypothesis.alternatives)
        return found

    def _step(self, hypothesis: Hypothesis, thorough: bool) -> Hypothesis | None:
        """The hypothesis with the one further change that lowers its cost most. Unless it is `thorough`, it leaves an
        ordinary bad meter to the residual analysis."""
        if self._fits > _BUDGET or not (linear := hypothesis.linearised()):
            return None
        if hypothesis.objective == np.inf and linear.objective < _SOUND * len(linear.residuals):
            return None  # the readings agree, and it is only the fit that has failed
        inflation, noisy = find_inflation(hypothesis, linear)
        candidates = self._candidates(hypothesis, linear)
        meters = _worst_meters(linear)
        groups = _conventions(hypothesis, linear, [*candidates, *meters])
        if inflation and all(each.drop < linear.objective / 2 for each in (*candidates, *groups)):
            return hypothesis.having((*hypothesis.changes, inflation))
        if meters and not (candidates or thorough or noisy or _needs_a_fit(hypothesis, meters[0])):
            meters = []
        self._contested |= bool(candidates)

        trials: list[Hypothesis] = []
        queue = sorted([*candidates, *groups, *meters], key=lambda each: -_gain(each, linear))
        expected = {each.change: each.drop for each in queue}
        for each in queue:
            is_meter = isinstance(each.change, BadMeter)
            if len(trials) >= _FITS and not is_meter:
                continue
            if trials and not _may_match(each, min(trials, key=_cost), hypothesis, linear, expected):
                continue
            trials.append(self._trial(hypothesis, (*hypothesis.changes, each.change)))
            trials += self._rescaled(hypothesis, trials[-1], each) if is_meter else []
        if not any(trial.plausible for trial in trials) and not hypothesis.plausible and not hypothesis.changes:
            trials += [hypothesis.having((change,)) for change in conventions.of_groups(hypothesis.analysis, True)]
        ranked = _ranked(trials, hypothesis)
        self._tried = {key: kept for key, kept in self._tried.items() if kept in [hypothesis, *list(ranked)[:2]]}
        if not ranked:
            return None
        (best, least), *others = ranked.items()
        best.alternatives[best.changes[-1]] = [other.changes[-1] for other, cost in others if cost < least + TIE]
        if len(trials) >= _FITS and (leader := best.changes[-1]) in expected:  # the rest can only be judged unfitted
            alike = (
                each
                for each, drop in expected.items()
                if type(each) is type(leader) and each.free == leader.free and drop > expected[leader] - TIE
            )
            fitted = {trial.changes[-1] for trial in trials}
            best.alternatives[leader] += [each for each in alike if each not in fitted]
        if best.changes[-1].free:  # a load transfer begins with a closing that by itself need not help
            closings = [trial for trial in trials if getattr(trial.changes[-1], "closed", False) and trial.plausible]
            seconds = [other for other, _ in others if not other.changes[-1].free]
            self._forks += list(dict.fromkeys(closings[:1] + seconds))[:_FORKS]
        return best

    def _candidates(self, hypothesis: Hypothesis, linear: LinearisedFit) -> list[Candidate]:
        """The changes to branches and buses that may do better than bad meters."""
        screening, threshold, phasing = MultiplierScreening(linear), linear.threshold, linear.network.circuit.phasing
        (branches, penalties), ranked = hypothesis.ignored, []
        if not (hypothesis.passes_chi_squared and hypothesis.analysis.passes_residual_test):
            ranked = [each for site in screening.likeliest().tolist() for each in screening.candidates(site)]
            ranked += phase_errors(screening) if phasing else []
        # Among many bad readings, some lie side by side by chance.
        found, chance = {}, 4 * np.log(max(1.0, np.sum(linear.squares > threshold**2) / 3))
        for each in ranked:
            if each.drop > threshold**2 and each.lead + _slack(each.drop) > chance - TIE:
                found[each.change] = each
            elif (
                len(each.instead) == 1
                and each.lead > threshold**2 - each.change.penalty(threshold) - TIE / 2
                and not phasing
            ):
                self.near_ties.append(each)
        for branch in np.unique(branches).tolist():  # the fit has not seen their readings, so only a new one can tell
            each = next(screening.candidates(int(np.argmax(phasing.element == branch)) if phasing else branch))
            found[each.change] = Candidate(each.change, max(each.drop, 0.0) + penalties[branches == branch].sum())
        changed = {change.element(hypothesis.circuit) for change in hypothesis.model_changes if not change.free}
        fresh = (each for each in found.values() if each.change not in hypothesis.changes)
        return [each for each in fresh if each.change.element(hypothesis.circuit) not in changed]

    def _rescaled(self, hypothesis: Hypothesis, without: Hypothesis, meter: Candidate) -> list[Hypothesis]:
        """A modest error in one reading can look like a reversal by chance."""
        assert isinstance(meter.change, BadMeter)
        if not without.plausible or (meter.drop < WILD**2 and meter.change.free < 2):
            return []
        found = conventions.of_meter(hypothesis.analysis, meter.change.readings[0], without.analysis.first.fit.state)
        return [self._trial(hypothesis, (*hypothesis.changes, change)) for change in dict.fromkeys(found)]


def _described(hypothesis: Hypothesis) -> str:
    return ", ".join(f"{change.kind} {change.element(hypothesis.circuit)}" for change in hypothesis.changes) or "none"


def _cost(hypothesis: Hypothesis) -> float:
    return hypothesis.cost


def _ranked(trials: list[Hypothesis], before: Hypothesis) -> dict[Hypothesis, float]:
    """Those that are an improvement, with their costs, the best first.

    A change with free values also takes up part of a bad meter nearby. So those that come near the best are compared
    as they would be with such meters left out.
    """
    trials = sorted((trial for trial in trials if trial.cost < before.cost), key=_cost)
    near = [trial for trial in trials if trial.cost < (trials[0].cost + before.cost) / 2]
    look_ahead = len(near) > 1 and (trials[0].changes[-1].free or not trials[0].explains_all)
    costs = {trial: _prospect(trial) if look_ahead and trial in near else trial.cost for trial in trials}
    return dict(sorted(costs.items(), key=lambda item: item[1]))


def _prospect(hypothesis: Hypothesis) -> float:
    """What it would cost with its worst readings left out."""
    if not hypothesis.plausible or hypothesis.explains_all or not (linear := hypothesis.linearised()):
        return hypothesis.cost
    drop, penalty, _ = linear.identify_bad_data(linear.residuals, largest(linear.squares, _LOOK_AHEAD))
    return hypothesis.cost + penalty - drop + _slack(drop)


def _gain(candidate: Candidate, linear: LinearisedFit) -> float:
    """Where the drops are alike for all that the linear problem can tell, the change with least freedom is first."""
    return (
        candidate.drop - candidate.change.penalty(linear.threshold) - candidate.change.free * _slack(candidate.drop) / 3
    )


def _slack(drop: float) -> float:
    return _CURVATURE * drop * min(1.0, drop / (10 * WILD**2))


def _may_match(
    candidate: Candidate, best: Hypothesis, before: Hypothesis, linear: LinearisedFit, expected: dict[Change, float]
) -> bool:
    """Whether a fit is worth making, after the `best` so far."""
    threshold = linear.threshold
    penalty, leader = candidate.change.penalty(threshold), best.changes[-1]
    if best.passes_chi_squared and not len(best.ignored[0]) and penalty > leader.penalty(threshold) + TIE:
        return False
    if isinstance(leader, BadMeter) and set(leader.readings) & set(candidate.instead):
        return True
    start = before.cost if before.plausible else len(before.changes) * threshold**2 + linear.objective
    slack = _slack(candidate.drop)
    if leader in expected:  # then it is known how far off the linear problem is
        missed = abs(start - expected[leader] + leader.penalty(threshold) - best.cost)
        slack = min(slack, slack / 8 + 3 * missed) if best.passes_chi_squared else max(slack, missed)
    return not start - candidate.drop - slack + penalty > best.cost + TIE


def _worst_meters(linear: LinearisedFit) -> list[Candidate]:
    """The worst one, and if its error is wild, those that cannot be told from it."""
    order, squares = linear.meter, linear.squares
    found: dict[int, Candidate] = {}
    for row in largest(squares, _TIED_METERS).tolist():
        if order[row] not in found and (not found or squares[row] > max(WILD**2, 0.98 * squares.max())):
            drop, _, blamed = linear.identify_bad_data(linear.residuals, np.flatnonzero(order == order[row]))
            found[order[row]] = Candidate(BadMeter(tuple(blamed)), drop)
    return [each for each in found.values() if each.drop]


def _needs_a_fit(hypothesis: Hypothesis, meter: Candidate) -> bool:
    """Whether a bad meter may hide an error of the model, or be one, or be the real cause of one that was found."""
    circuit, ends = hypothesis.circuit, hypothesis.circuit.branches.nodes
    near = ends[np.isin(ends, meter.change.buses(circuit)).any(axis=1)]
    beside = any(np.isin(change.buses(circuit), near).any() for change in hypothesis.model_changes)
    return meter.drop > WILD**2 or meter.change.free > 1 or beside


def _conventions(hypothesis: Hypothesis, linear: LinearisedFit, candidates: list[Candidate]) -> list[Candidate]:
    """Tried when several readings are off, and nothing in one place explains that."""
    if any(each.drop > _MOST * (linear.objective - linear.sensitivity.degrees_of_freedom) for each in candidates):
        return []
    if np.sum(linear.squares > linear.threshold**2) < 2 or any(
        getattr(each, "group", "") for each in hypothesis.changes
    ):
        return []
    analysis = hypothesis.analysis
    found = [
        Candidate(change, linear.objective - conventions.expected_objective(change, analysis, linear))
        for change in conventions.of_groups(analysis, False)
    ]
    return [each for each in found if each.drop > max(linear.threshold**2, linear.objective / 4)]
