"""Looks for the cheapest account of the readings: one change at a time, and then each again in the light of the rest.

The linear problem says which changes are worth a fit, and the fits decide. A bad meter competes on equal terms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.diagnosis import conventions
from ecsim.engine.diagnosis.account import Account
from ecsim.engine.diagnosis.baddata import WILD
from ecsim.engine.diagnosis.changes import Change
from ecsim.engine.diagnosis.linearised import Linearised, Proposal, largest
from ecsim.engine.diagnosis.meter_changes import BadMeter, Widened
from ecsim.engine.diagnosis.phases import rephasings
from ecsim.engine.diagnosis.sites import Sites
from ecsim.engine.diagnosis.widening import find_widening

TIE = 5.0  # accounts whose costs are closer than this are about as good
_STEPS, _METERS_IN_A_ROW, _FITS = 12, 3, 6  # the most: changes, bad meters with no other change between, fits in a step
_TIED_METERS, _LOOK_AHEAD = 4, 6  # the worst readings: that may each be the bad one, and that may all be bad
_BUDGET, _FAILURE = 48, 6  # fits after which the search makes do with what it has; what one that fails counts as
_FORKS = 2  # changes that came second, from which the search starts again
_CURVATURE = 0.15  # the share by which the linear problem can misjudge a wild error
_SOUND = 2.0  # a mean squared residual that needs no explanation
_MOST = 0.95  # of an excess in the objective


class Search:
    """`close_calls` are changes that fit as well as the bad reading which was preferred to them."""

    def __init__(self) -> None:
        self.close_calls: list[Proposal] = []
        self._tried: dict[frozenset[Change], Account] = {}
        self._forks: list[Account] = []
        self._fits, self._contested = 0, False

    def run(self, account: Account) -> Account:
        """The changes that the account has already are not questioned."""
        start = len(account.changes)
        found = self._finish(account, start)
        # Two errors side by side can each look like something else for as long as the other is not mended.
        for fork in self._forks[:_FORKS]:
            if sum(change.free for change in found.changes[start:]) > 1 and not set(fork.mends) <= set(found.mends):
                found = min(found, self._finish(fork, start), key=_prospect)
        return found

    def _finish(self, account: Account, start: int) -> Account:
        found = self._grow(account)
        if len(found.changes) > start + 1 and isinstance(widened := found.changes[-1], Widened):
            # What came before it was judged by deviations that were too small.
            found = self._grow(found.having((*found.changes[:start], widened)))
        return self._revise(found, start) if self._contested else found

    def _revise(self, account: Account, start: int) -> Account:
        for change in account.changes[start:-1]:
            without = self._trial(account, tuple(other for other in account.changes if other != change))
            other = (not without.settled and self._step(without, True)) or without
            if other.cost <= account.cost:
                account = replace(other, rivals=account.rivals | other.rivals)
        return account

    def _grow(self, account: Account) -> Account:
        meters = 0
        while len(account.changes) < _STEPS and meters <= _METERS_IN_A_ROW and not account.settled:
            if not (better := self._step(account, False)):
                break
            account, last = better, better.changes[-1]
            meters = meters + 1 if isinstance(last, BadMeter) else 0
            if isinstance(last, Widened):
                break
        return account

    def _trial(self, account: Account, changes: tuple[Change, ...]) -> Account:
        key = frozenset(changes)
        if key not in self._tried:
            self._tried[key] = account.having(changes)
            self._fits += 1 if self._tried[key].objective < np.inf else _FAILURE
        found = self._tried[key]
        found.changes, found.rivals = changes, dict(account.rivals)
        return found

    def _step(self, account: Account, thorough: bool) -> Account | None:
        """The account with the one further change that lowers its cost most. Unless it is `thorough`, it leaves an
        ordinary bad meter to the screen."""
        if self._fits > _BUDGET or not (linear := account.linearised()):
            return None
        if account.objective == np.inf and linear.objective < _SOUND * len(linear.residuals):
            return None  # the readings agree, and it is only the fit that has failed
        widening, noisy = find_widening(account, linear)
        proposals = self._proposals(account, linear)
        meters = _worst_meters(linear)
        groups = _conventions(account, linear, [*proposals, *meters])
        if widening and all(each.drop < linear.objective / 2 for each in (*proposals, *groups)):
            return account.having((*account.changes, widening))
        if meters and not (proposals or thorough or noisy or _needs_a_fit(account, meters[0])):
            meters = []
        self._contested |= bool(proposals)

        trials: list[Account] = []
        queue = sorted([*proposals, *groups, *meters], key=lambda each: -_gain(each, linear))
        expected = {each.change: each.drop for each in queue}
        for each in queue:
            is_meter = isinstance(each.change, BadMeter)
            if len(trials) >= _FITS and not is_meter:
                continue
            if trials and not _may_match(each, min(trials, key=_cost), account, linear, expected):
                continue
            trials.append(self._trial(account, (*account.changes, each.change)))
            trials += self._rescaled(account, trials[-1], each) if is_meter else []
        if not any(trial.ordinary for trial in trials) and not account.ordinary and not account.changes:
            trials += [account.having((change,)) for change in conventions.of_groups(account.snapshot, True)]
        ranked = _ranked(trials, account)
        self._tried = {key: kept for key, kept in self._tried.items() if kept in [account, *list(ranked)[:2]]}
        if not ranked:
            return None
        (best, least), *others = ranked.items()
        best.rivals[best.changes[-1]] = [other.changes[-1] for other, cost in others if cost < least + TIE]
        if len(trials) >= _FITS and (leader := best.changes[-1]) in expected:  # the rest can only be judged unfitted
            alike = (
                each
                for each, drop in expected.items()
                if type(each) is type(leader) and each.free == leader.free and drop > expected[leader] - TIE
            )
            fitted = {trial.changes[-1] for trial in trials}
            best.rivals[leader] += [each for each in alike if each not in fitted]
        if best.changes[-1].free:  # a load transfer begins with a closing that by itself need not help
            closings = [trial for trial in trials if getattr(trial.changes[-1], "closed", False) and trial.ordinary]
            seconds = [other for other, _ in others if not other.changes[-1].free]
            self._forks += list(dict.fromkeys(closings[:1] + seconds))[:_FORKS]
        return best

    def _proposals(self, account: Account, linear: Linearised) -> list[Proposal]:
        """The changes to branches and buses that may do better than bad meters."""
        sites, limit, phasing = Sites(linear), linear.limit, linear.network.circuit.phasing
        (branches, prices), ranked = account.ignored, []
        if not (account.passes and account.snapshot.quiet):
            ranked = [each for site in sites.likeliest().tolist() for each in sites.proposals(site)]
            ranked += rephasings(sites) if phasing else []
        # Among many bad readings, some lie side by side by chance.
        found, chance = {}, 4 * np.log(max(1.0, np.sum(linear.squares > limit**2) / 3))
        for each in ranked:
            if each.drop > limit**2 and each.lead + _slack(each.drop) > chance - TIE:
                found[each.change] = each
            elif len(each.instead) == 1 and each.lead > limit**2 - each.change.price(limit) - TIE / 2 and not phasing:
                self.close_calls.append(each)
        for branch in np.unique(branches).tolist():  # the fit has not seen their readings, so only a new one can tell
            each = next(sites.proposals(int(np.argmax(phasing.element == branch)) if phasing else branch))
            found[each.change] = Proposal(each.change, max(each.drop, 0.0) + prices[branches == branch].sum())
        changed = {change.element(account.circuit) for change in account.mends if not change.free}
        fresh = (each for each in found.values() if each.change not in account.changes)
        return [each for each in fresh if each.change.element(account.circuit) not in changed]

    def _rescaled(self, account: Account, without: Account, meter: Proposal) -> list[Account]:
        """A modest error in one reading can look like a reversal by chance."""
        assert isinstance(meter.change, BadMeter)
        if not without.ordinary or (meter.drop < WILD**2 and meter.change.free < 2):
            return []
        found = conventions.of_meter(account.snapshot, meter.change.readings[0], without.snapshot.first.fit.state)
        return [self._trial(account, (*account.changes, change)) for change in dict.fromkeys(found)]


def _cost(account: Account) -> float:
    return account.cost


def _ranked(trials: list[Account], before: Account) -> dict[Account, float]:
    """Those that are an improvement, with their costs, the best first.

    A change with free values also takes up part of a bad meter nearby. So those that come near the best are compared
    as they would be with such meters left out.
    """
    trials = sorted((trial for trial in trials if trial.cost < before.cost), key=_cost)
    near = [trial for trial in trials if trial.cost < (trials[0].cost + before.cost) / 2]
    look_ahead = len(near) > 1 and (trials[0].changes[-1].free or not trials[0].settled)
    costs = {trial: _prospect(trial) if look_ahead and trial in near else trial.cost for trial in trials}
    return dict(sorted(costs.items(), key=lambda item: item[1]))


def _prospect(account: Account) -> float:
    """What it would cost with its worst readings left out."""
    if not account.ordinary or account.settled or not (linear := account.linearised()):
        return account.cost
    drop, price, _ = linear.blame(linear.residuals, largest(linear.squares, _LOOK_AHEAD))
    return account.cost + price - drop + _slack(drop)


def _gain(proposal: Proposal, linear: Linearised) -> float:
    """Where the drops are alike for all that the linear problem can tell, the change with least freedom is first."""
    return proposal.drop - proposal.change.price(linear.limit) - proposal.change.free * _slack(proposal.drop) / 3


def _slack(drop: float) -> float:
    return _CURVATURE * drop * min(1.0, drop / (10 * WILD**2))


def _may_match(
    proposal: Proposal, best: Account, before: Account, linear: Linearised, expected: dict[Change, float]
) -> bool:
    """Whether a fit is worth making, after the `best` so far."""
    limit = linear.limit
    price, leader = proposal.change.price(limit), best.changes[-1]
    if best.passes and not len(best.ignored[0]) and price > leader.price(limit) + TIE:
        return False
    if isinstance(leader, BadMeter) and set(leader.readings) & set(proposal.instead):
        return True
    start = before.cost if before.ordinary else len(before.changes) * limit**2 + linear.objective
    slack = _slack(proposal.drop)
    if leader in expected:  # then it is known how far off the linear problem is
        missed = abs(start - expected[leader] + leader.price(limit) - best.cost)
        slack = min(slack, slack / 8 + 3 * missed) if best.passes else max(slack, missed)
    return not start - proposal.drop - slack + price > best.cost + TIE


def _worst_meters(linear: Linearised) -> list[Proposal]:
    """The worst one, and if its error is wild, those that cannot be told from it."""
    order, squares = linear.network.circuit.readings.order[linear.reading], linear.squares
    found: dict[int, Proposal] = {}
    for row in largest(squares, _TIED_METERS).tolist():
        if order[row] not in found and (not found or squares[row] > max(WILD**2, 0.98 * squares.max())):
            drop, _, blamed = linear.blame(linear.residuals, np.flatnonzero(order == order[row]))
            found[order[row]] = Proposal(BadMeter(tuple(blamed)), drop)
    return [each for each in found.values() if each.drop]


def _needs_a_fit(account: Account, meter: Proposal) -> bool:
    """Whether a bad meter may hide an error of the model, or be one, or be the real cause of one that was found."""
    circuit, ends = account.circuit, account.circuit.branches.nodes
    near = ends[np.isin(ends, meter.change.buses(circuit)).any(axis=1)]
    beside = any(np.isin(change.buses(circuit), near).any() for change in account.mends)
    return meter.drop > WILD**2 or meter.change.free > 1 or beside


def _conventions(account: Account, linear: Linearised, proposals: list[Proposal]) -> list[Proposal]:
    """Tried when several readings are off, and nothing in one place explains that."""
    if any(each.drop > _MOST * (linear.objective - linear.sensitivity.degrees_of_freedom) for each in proposals):
        return []
    if np.sum(linear.squares > linear.limit**2) < 2 or any(getattr(each, "group", "") for each in account.changes):
        return []
    snapshot = account.snapshot
    found = [
        Proposal(change, linear.objective - conventions.expected_objective(change, snapshot, linear))
        for change in conventions.of_groups(snapshot, False)
    ]
    return [each for each in found if each.drop > max(linear.limit**2, linear.objective / 4)]
