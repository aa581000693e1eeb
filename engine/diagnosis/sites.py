"""Ranks the errors that a branch or a zero injection could have, without a new fit.

Whatever is wrong with a branch, the rest of the grid sees unknown currents at its ends. Their normalised Lagrange
multipliers (Clements and Costa, 1998; Zhu and Abur, 2006) say where to look. At the best sites those currents are set
free, which leaves an estimate of the branch's voltages and currents that owes nothing to its card. Each hypothesis is
then a law that this estimate obeys or not.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ecsim.engine.diagnosis.changes import Change, Injection, Misstated, Status, card_of
from ecsim.engine.diagnosis.linearised import Linearised, largest
from ecsim.engine.mna.kernels import split
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.gain import scale_rows
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.models.card import BranchCard
from ecsim.models.phasor import Phasor

_SAMPLES = 24  # random errors, whose residuals give every multiplier's variance to about 30%
_SITES = 12  # that are worked out exactly
_SHARE = 0.1  # of the best site's score, below which a site waits for the next round
_NEIGHBOURS = 10  # readings that are tried as the bad ones instead
_KEYS = (("x",), ("tap",), ("r", "x"), ("shift",), ("b",))  # the parameters that can be wrong, alone or together
_TAPS = 0.5, 2.0  # the range of a likely tap over the stated one
_PASSES = 3  # of Gauss-Newton on a parameter
_UNIT_PHASORS = [Phasor(np.eye(8)[2 * k], np.eye(8)[2 * k + 1]) for k in range(4)]
_OPEN = np.eye(8)[4:]  # no current at either end


@dataclass(frozen=True)
class Proposal:
    """`drop` is the fall of the objective that is to be expected. `lead` is by how much the change is cheaper than
    blaming the readings `instead`."""

    change: Change
    drop: float
    lead: float = np.inf
    instead: tuple[int, ...] = ()


def switchable(network: Network) -> Mask:
    """The branches that are live, or would be if they were closed."""
    return ~np.append(network.circuit.buses.off, False)[network.circuit.branches.nodes].any(axis=1)


class Sites:
    """Site k has the unknowns 4k to 4k+3: a current through the branch, and one from its first end to ground. Where the
    currents are unknowns already, a voltage along the branch takes the place of the first. Zero injections come after
    the branches, with one current. `direct` is what these add to the probes, and `errors` to the rows."""

    def __init__(self, linear: Linearised) -> None:
        self.linear, self.network = linear, linear.network
        network, estimate = linear.network, linear.estimate
        rows, self.count = estimate.structure.rows, len(network.live)
        self.zero = rows.circuitry.zero
        self.direct = self._currents()
        estimate.problem.residuals(estimate.fit.state)  # sets the slopes
        outside = np.arange(len(linear.root)) < rows.circuitry.zero_rows.stop  # the rest are the branches' own laws
        errors = scale_rows(rows.equations.slopes.tocsr(), outside) @ self.direct + self._voltages()
        self.errors = scale_rows(errors.tocsr(), linear.root).tocsc()

    def _currents(self) -> Sparse:
        network, first = self.network, self.network.nodes + 1
        sites, start, end = np.arange(self.count), network.end_terminals(0), network.end_terminals(1)
        through = np.where(network.explicit, 0.0, 1.0) * switchable(network)
        terminal, column = np.concatenate([start, end, start]), np.concatenate([2 * sites, 2 * sites, 2 * sites + 1])
        ratio = np.where(network.ratio == 0, 1, network.ratio)
        value = np.concatenate([through, -through / ratio.conj(), switchable(network)])
        bus = network.terminal_bus[terminal]
        rows = first + np.concatenate([terminal, bus[bus >= 0], self.zero])
        columns = np.concatenate([column, column[bus >= 0], 2 * (self.count + np.arange(len(self.zero)))])
        values = np.concatenate([value, -value[bus >= 0], -np.ones(len(self.zero))])
        direct = split(
            sparse.csr_array((values, (rows, columns)), (network.phasors, 2 * (self.count + len(self.zero))))
        )
        direct.resize(len(network.offset), direct.shape[1])
        return direct

    def _voltages(self) -> Sparse:
        """The voltage laws are the last rows: by card, the real parts and then the imaginary ones."""
        explicit, size = self.network.explicit, len(self.linear.root)
        groups = [rows[explicit[rows]] for rows in self.network.circuit.branches.rows.values()]
        columns = np.concatenate([np.zeros(0, int), *(4 * rows + part for rows in groups for part in (0, 1))])
        rows = np.arange(size - len(columns), size)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, self.direct.shape[1]))

    def likeliest(self) -> Ints:
        """By the test of each site's first unknown, with its variance sampled."""
        linear, random = self.linear, np.random.default_rng(0)
        samples = [linear.response(random.standard_normal(len(linear.root)))[1] for _ in range(_SAMPLES)]
        pulls = self.errors.T @ np.column_stack([linear.residuals, *samples])
        (a, b), (first, second) = (pulls[0::4, 0], pulls[1::4, 0]), (pulls[0::4, 1:], pulls[1::4, 1:])
        aa, ab, bb = (np.mean(x * y, axis=1) for x, y in ((first, first), (first, second), (second, second)))
        ridge = 1e-10 * (aa + bb) + self._widths(np.arange(len(a)))[:, 0] ** -2
        aa, bb = aa + ridge, bb + ridge
        scores = (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab * ab)
        best = largest(scores, _SITES)
        return best[scores[best] > max(_SHARE * scores.max(initial=0.0), linear.limit**2 / 2)]

    def _widths(self, sites: Ints) -> Floats:
        """How large each site's unknowns can be at all."""
        network, more = self.network, len(self.zero)
        current = np.maximum(np.pad(network.strength * ~network.explicit, (0, more))[sites], network.typical_strength)
        first = np.where(np.pad(network.explicit, (0, more))[sites], 1.0, current)
        return np.column_stack([first, first, current, current])

    def proposals(self, site: int) -> Iterator[Proposal]:
        linear, columns = self.linear, slice(4 * site, 4 * site + 4)
        moves, lefts = (np.array(part).T for part in zip(*map(linear.response, self.errors[:, columns].T.toarray())))
        widths = self._widths(np.array([site]))[0]
        variances, axes = np.linalg.eigh(lefts.T @ lefts * np.outer(widths, widths))
        spread = widths[:, None] * axes / np.sqrt(variances.clip(min=1e-14 * variances[-1]) + 1)
        pull = spread.T @ (lefts.T @ linear.residuals)
        best, most = -spread @ pull, float(pull @ pull)
        near = largest(linear.normalised(lefts @ best), _NEIGHBOURS)
        saved, price, instead = linear.blame(linear.residuals, near)

        def weighed(change: Change, misfit: float, unknowns: Floats) -> Proposal:
            still = linear.blame(linear.residuals + lefts @ unknowns, near)
            lead = most - misfit - change.price(linear.limit) + (still[0] - still[1]) - (saved - price)
            return Proposal(change, most - misfit, lead, tuple(instead))

        if site >= self.count:
            yield weighed(Injection(int(self.zero[site - self.count])), 0.0, best)
            return
        network = self.network
        terminals = network.buses + site + np.array([0, self.count])
        probes = np.concatenate([network.voltage_probes(network.ends[site]).T, network.current_probes(terminals).T])
        rows = network.probes[probes.ravel()]
        effect = self.direct[probes.ravel()][:, columns].toarray() - rows @ moves
        seen = rows @ linear.state + effect @ best
        scatter = np.hstack([effect @ spread, linear.scatter(rows)])
        for change, law in _laws(network, site, seen, scatter, most > saved - linear.limit**2 or len(instead) > 1):
            correction = np.linalg.lstsq(law @ scatter, -law @ seen, rcond=1e-14)[0]
            apart = len(set(network.island[change.buses(network.circuit)])) > 1  # the angle across it means nothing
            misfit = 0.0 if apart else float(correction @ correction)
            if most - misfit > linear.limit**2 or isinstance(change, Status):
                yield weighed(change, misfit, best + spread @ correction[:4] * (not apart))


def _laws(
    network: Network, branch: int, seen: Floats, scatter: Floats, parameters: bool
) -> Iterator[tuple[Change, Floats]]:
    """Each hypothesis on a branch, with the law that it puts on v_from, v_to, i_from and i_to."""
    table, row = card_of(network.circuit, branch)
    card = table.card
    assert isinstance(card, BranchCard)
    stated = {key: float(table.values[key][row]) for key in card.by_key}
    if not network.live[branch]:
        yield Status(branch, True), _law(card, stated)
        return
    yield Status(branch, False), _OPEN
    for keys in _KEYS if parameters else ():
        if all(key in stated and (stated[key] != 0 or key == "shift") for key in keys):
            values = _fitted(card, stated, keys, seen, scatter)
            ratios = {key: values[key] / stated[key] for key in keys if key != "shift"}
            if all(ratio > 0 for ratio in ratios.values()) and _TAPS[0] < ratios.get("tap", 1.0) < _TAPS[1]:
                yield Misstated(branch, keys, tuple(values[key] for key in keys)), _law(card, values)


def _law(card: BranchCard, values: Mapping[str, float]) -> Floats:
    return np.array([part for law in card.stamp(*_UNIT_PHASORS, **values) for part in (law.re, law.im)])


def _fitted(
    card: BranchCard, stated: Mapping[str, float], keys: tuple[str, ...], seen: Floats, scatter: Floats
) -> dict[str, float]:
    """The card's values, with those of `keys` fitted to voltages and currents that are themselves uncertain."""
    values, corrected = dict(stated), seen
    for _ in range(_PASSES):
        law, steps = _law(card, values), {key: 1e-6 * (abs(values[key]) or 1.0) for key in keys}
        whiten = np.linalg.pinv(law @ scatter, rcond=1e-14)
        slopes = [(_law(card, values | {key: values[key] + step}) - law) @ corrected for key, step in steps.items()]
        found = np.linalg.lstsq(whiten @ np.transpose(slopes), -whiten @ (law @ seen), rcond=1e-12)[0]
        corrected = seen - scatter @ (whiten @ (law @ seen + found @ np.array(slopes)))
        moved = {key: values[key] + steps[key] * count for key, count in zip(keys, found.tolist())}
        if not np.isfinite(found).all() or moved.get("tap", 1.0) <= 0:
            break
        values |= moved
    return values
