"""The changes that are worth a fit, as the linear problem judges them."""

from __future__ import annotations

import numpy as np

from ecsim.engine.diagnosis.bad_data.identification import WILD, distorts
from ecsim.engine.diagnosis.model_errors import conventions
from ecsim.engine.diagnosis.model_errors.changes import Change, StatusError
from ecsim.engine.diagnosis.model_errors.hypothesis import Hypothesis
from ecsim.engine.diagnosis.model_errors.linearised import Candidate
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, Rescaled, VarianceInflation
from ecsim.engine.diagnosis.model_errors.phase_errors import phase_errors
from ecsim.engine.diagnosis.model_errors.screening import MultiplierScreening
from ecsim.engine.diagnosis.statistics import typical_square
from ecsim.engine.estimation.fitting import POOR_FIT
from ecsim.models.arrays import Floats

TIE = 5.0  # hypotheses whose costs are closer than this are about as good
_CURVATURE = 0.15  # the share by which the linear problem can misjudge a wild error
_MUCH = 0.25  # of a misfit
_UNJUDGED = 4  # statuses that get a fit, whatever an absurd one says of them
_LEAST_INFLATION = 1.3


class Candidates:
    """The changes that may extend a hypothesis, `ranked` by what they promise. `near_ties` are those that would do
    about as well as one bad reading."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        self._hypothesis = hypothesis
        self.ranked: list[Candidate] = []
        self.near_ties: list[Candidate] = []
        if not (linear := hypothesis.linearised()):
            return
        self._linear = linear
        if hypothesis.objective == np.inf and linear.objective < 2 * len(linear.residuals):
            return  # the readings agree, and it is only the fit that has failed
        found = self._of_groups() + self._inflation() + self._of_sites(MultiplierScreening(linear))
        found += self._worst_meter(contested=bool(found))
        self.ranked = sorted(found, key=self._promise, reverse=True)

    def _promise(self, candidate: Candidate) -> float:
        """The fall of the cost to be expected. Of drops that are alike, that with the least freedom promises most."""
        change, drop = candidate.change, candidate.drop
        return drop - change.penalty(self._linear.threshold) - change.free * _slack(drop) / 3

    def _of_sites(self, screening: MultiplierScreening) -> list[Candidate]:
        """The changes to branches, buses and phases that may do better than bad meters."""
        hypothesis, threshold, phasing = self._hypothesis, self._linear.threshold, self._linear.network.circuit.phasing
        analysis, proposed, found = hypothesis.analysis, [], dict[Change, Candidate]()
        if not (analysis.passes_chi_squared and analysis.passes_residual_test):
            sites = screening.likeliest(analysis.elimination if analysis.plausible else None)
            proposed = [each for site in sites.tolist() for each in screening.candidates(site)]
            proposed += phase_errors(screening) if phasing else []
            if not analysis.plausible:  # so far from any state, the linear problem tells where to look and no more
                statuses = [each.change for each in proposed if isinstance(each.change, StatusError)]
                found = {change: Candidate(change, self._linear.objective) for change in statuses[:_UNJUDGED]}
        discount = analysis.elimination.discount if proposed and analysis.plausible else 0.0
        for each in proposed:
            as_good = each.lead > threshold**2 - each.change.penalty(threshold) - TIE / 2
            if each.drop > threshold**2 and each.lead + _slack(each.drop) > discount * min(len(each.instead), 2) - TIE:
                found.setdefault(each.change, each)
            elif as_good and len(each.instead) == 1 and not phasing:
                self.near_ties.append(each)
        branches, penalties = hypothesis.ignored
        for branch in np.unique(branches).tolist():  # the fit has not seen their readings, so only a new one can tell
            each = next(screening.candidates(int(np.argmax(phasing.element == branch)) if phasing else branch))
            found[each.change] = Candidate(each.change, max(each.drop, 0.0) + penalties[branches == branch].sum())
        changed = {change.element(hypothesis.circuit) for change in hypothesis.model_changes if not change.free}
        fresh = (each for each in found.values() if each.change not in hypothesis.changes)
        return [each for each in fresh if each.change.element(hypothesis.circuit) not in changed]

    def _worst_meter(self, contested: bool) -> list[Candidate]:
        """The worst meter, if the linear problem cannot be left to judge it: it distorts the fit, is wild beside
        another candidate, or may only be reversed or in another unit."""
        linear, analysis = self._linear, self._hypothesis.analysis
        row = int(np.argmax(linear.squares))
        drop, _, blamed = linear.identify_bad_data(linear.residuals, np.flatnonzero(linear.meter == linear.meter[row]))
        if not drop:
            return []
        meter = Candidate(BadMeter(tuple(blamed)), drop)
        worth_a_fit = (
            not analysis.plausible
            or (contested and drop > WILD**2)
            or distorts(analysis.fitter, analysis.first, row)
            or self.of_meter(meter, linear.state_without(meter.change))
        )
        return [meter] if worth_a_fit else []

    def of_meter(self, meter: Candidate, state: Floats) -> list[Candidate]:
        """The signs and units that would make a bad meter agree with this state, which owes nothing to it. A modest
        error in one reading can look like a reversal by chance."""
        assert isinstance(meter.change, BadMeter)
        if meter.drop < WILD**2 and meter.change.free < 2:
            return []
        changes = conventions.of_meter(self._hypothesis.analysis, meter.change.readings[0], state)
        return [Candidate(change, meter.drop) for change in dict.fromkeys(changes)]

    def _of_groups(self) -> list[Candidate]:
        """The other sign conventions, where one would take much of a large misfit away. A modest one can look like
        a convention by chance."""
        linear, hypothesis = self._linear, self._hypothesis
        poor = linear.objective > POOR_FIT * linear.sensitivity.degrees_of_freedom
        if not poor or any(isinstance(each, Rescaled) and each.group for each in hypothesis.changes):
            return []
        changes = conventions.of_groups(hypothesis.analysis, units=False)
        drops = {
            each: linear.objective - conventions.expected_objective(each, hypothesis.analysis, linear)
            for each in changes
        }
        least = _MUCH * max(WILD**2, linear.objective)
        return [Candidate(change, drop) for change, drop in drops.items() if drop > least]

    def of_units(self) -> list[Candidate]:
        """Every convention of sign and unit, for a fit that is too absurd to judge them by."""
        return [Candidate(change, 0.0) for change in conventions.of_groups(self._hypothesis.analysis, units=True)]

    def _inflation(self) -> list[Candidate]:
        """A factor on every deviation, if the residuals are as noise of that size would leave them."""
        linear, analysis = self._linear, self._hypothesis.analysis
        freedom = linear.sensitivity.degrees_of_freedom
        inflated = any(isinstance(change, VarianceInflation) for change in self._hypothesis.changes)
        if freedom < 8 or inflated or not analysis.plausible:
            return []
        mean = linear.objective / freedom
        least = max((_LEAST_INFLATION * analysis.noise) ** 2, linear.squares.max() / linear.threshold**2)
        if not least < mean < 3 * typical_square(linear.sensitivity):
            return []
        return [
            Candidate(VarianceInflation(float(f"{np.sqrt(mean):.2g}")), linear.objective - freedom * (1 + np.log(mean)))
        ]

    def may_match(self, candidate: Candidate, best: Hypothesis, leader: Candidate) -> bool:
        """Whether a fit is worth making, after the `best` so far, which is the `leader`'s."""
        before, linear = self._hypothesis, self._linear
        penalty, of_leader = (each.change.penalty(linear.threshold) for each in (candidate, leader))
        if best.explains_all and penalty > of_leader + TIE:
            return False
        if isinstance(leader.change, BadMeter) and set(leader.change.readings) & set(candidate.instead):
            return True
        start = before.fit_cost if before.plausible else len(before.changes) * linear.threshold**2 + linear.objective
        missed = abs(start - leader.drop + of_leader - best.fit_cost)  # by the linear problem, on the leader
        slack = _slack(candidate.drop)
        slack = min(slack, slack / 8 + 3 * missed) if best.explains_all else max(slack, missed)
        return not start - candidate.drop - slack + penalty > best.fit_cost + TIE

    def alike(self, leader: Candidate) -> list[Change]:
        """The changes of the same kind that promise as much."""
        same = (each for each in self.ranked if type(each.change) is type(leader.change))
        return [
            each.change for each in same if each.change.free == leader.change.free and each.drop > leader.drop - TIE
        ]


def _slack(drop: float) -> float:
    return _CURVATURE * drop * min(1.0, drop / (10 * WILD**2))
