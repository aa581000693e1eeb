"""Ranks the errors that a branch or a zero injection could have, without a new fit.

Whatever is wrong with a branch, the rest of the grid sees unknown currents at its ends. Their normalised Lagrange
multipliers (Clements and Costa, 1998; Zhu and Abur, 2006) say where to look. At the best sites those currents are set
free, which leaves an estimate of the branch's voltages and currents that owes nothing to its card. Each hypothesis is
then a law that this estimate obeys or not.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from ecsim.engine.diagnosis.bad_data.elimination import FREE_VALUE, Elimination
from ecsim.engine.diagnosis.model_errors.changes import (
    Change,
    MissingInjection,
    ParameterError,
    StatusError,
    TapChangerError,
    can_be,
    card_of,
)
from ecsim.engine.diagnosis.model_errors.linearised import BadDataAlternative, Candidate, LinearisedFit, largest
from ecsim.engine.mna.coupling import incidence
from ecsim.engine.mna.kernels import split
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.gain import scale_rows, squared
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse
from ecsim.models.card import BranchCard
from ecsim.models.phases.wires import PHASES
from ecsim.models.phasor import Phasor
from ecsim.netlist.table import Table

_SITES = 12  # that are worked out exactly
_SHARE = 0.1  # of the best site's score, below which a site waits for the next round
_CONTRADICTED = 0.2  # of its score: what a site may add to the objective of the readings that are not suspect
_LINKED = 0.05  # of a site's variance: what a meter must carry to have a part in it
_KEYS = (("x",), ("tap",), ("r", "x"), ("shift",), ("b",))  # the parameters that can be wrong, alone or together
_UNIT_PHASORS = [Phasor(np.eye(8)[2 * k], np.eye(8)[2 * k + 1]) for k in range(4)]
_OPEN = np.eye(8)[4:]  # no current at either end


def switchable(network: Network) -> Mask:
    """The branches that are live, or would be if they were closed."""
    return ~np.append(network.circuit.buses.off, False)[network.circuit.branches.nodes].any(axis=1)


class MultiplierScreening:
    """Site k has the unknowns 4k to 4k+3: a current through the branch, and one from its first end to ground. Where the
    currents are unknowns already, a voltage along the branch takes the place of the first. Zero injections come after
    the branches, with one current. `direct` is what these add to the probes, and `errors` to the rows."""

    def __init__(self, linear: LinearisedFit) -> None:
        self.linear, self.network = linear, linear.network
        network, estimate = linear.network, linear.estimate
        rows, self.count = estimate.structure.rows, len(network.live)
        self.zero = rows.zero
        self.direct = self._currents()
        estimate.problem.residuals(estimate.fit.state)  # sets the Jacobian
        self.probe_jacobian = rows.stack.equations.probe_jacobian.tocsr()
        outside = ~rows.stack.mask("current_laws", "voltage_laws")
        errors = scale_rows(self.probe_jacobian, outside) @ self.direct + self._voltages(
            rows.stack.mask("voltage_laws")
        )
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

    def _voltages(self, voltage_laws: Mask) -> Sparse:
        """What a voltage along each explicit branch adds to its law, whose rows go by card, real parts first."""
        explicit, size = self.network.explicit, len(self.linear.root)
        groups = [rows[explicit[rows]] for rows in self.network.circuit.branches.rows.values()]
        columns = np.concatenate([np.zeros(0, int), *(4 * rows + part for rows in groups for part in (0, 1))])
        rows = np.flatnonzero(voltage_laws)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, self.direct.shape[1]))

    def _moments(self, residuals: Floats, samples: Floats) -> tuple[Complexes, Floats]:
        """For each site's first unknown: the residuals' pull on it, and its sampled covariance as three entries."""
        pulls = self._first.T @ np.column_stack([residuals, samples])
        first, second = pulls[0::2, 1:], pulls[1::2, 1:]
        entries = [np.mean(x * y, axis=1) for x, y in ((first, first), (first, second), (second, second))]
        return pulls[0::2, 0] + 1j * pulls[1::2, 0], np.array(entries)

    @cached_property
    def _first(self) -> Sparse:
        return self.errors[:, np.flatnonzero(np.arange(self.errors.shape[1]) % 4 < 2)]

    @cached_property
    def _estimates(self) -> tuple[Complexes, Floats]:
        """The size of each site's first unknown, and by how much it lowers the objective."""
        pull, (aa, ab, bb) = self._moments(self.linear.residuals, self.linear.samples)
        ridge = 1e-10 * (aa + bb) + self._widths(np.arange(len(pull)))[:, 0] ** -2
        aa, bb = aa + ridge, bb + ridge
        size = (bb * pull.real - ab * pull.imag + 1j * (aa * pull.imag - ab * pull.real)) / (aa * bb - ab * ab)
        return size, (size * pull.conj()).real

    @property
    def scores(self) -> Floats:
        """Each site's squared normalised Lagrange multiplier."""
        return self._estimates[1]

    def _contradicted(self, bad_data: Elimination) -> Mask:
        """The sites that one bad meter at most would account for, and whose error the other readings speak against."""
        (size, scores), basis, samples = self._estimates, bad_data.basis, self.linear.samples
        pull, (aa, ab, bb) = self._moments(bad_data.residuals, samples - basis @ (basis.T @ samples))
        rise = aa * size.real**2 + 2 * ab * size.real * size.imag + bb * size.imag**2 - 2 * (size * pull.conj()).real
        by_meter = incidence(np.unique(bad_data.meters, return_inverse=True)[1], len(bad_data.meters))
        links = squared((self._first.T @ basis).tocsr()) @ by_meter
        links = (links[0::2] + links[1::2]).tocoo()
        whole = aa + bb + links.sum(axis=1)
        meters = np.bincount(links.row, links.data > _LINKED * whole[links.row], len(scores))
        contradicted = rise > _CONTRADICTED * scores
        if bad_data.discount > FREE_VALUE:  # so many are bad that one is always likelier, and two meet by chance
            return (meters == 1) | ((meters <= 2) & contradicted)
        contradicted[largest(scores, _SITES // 4)] = False  # the samples can misjudge a large error
        return (meters <= 1) & contradicted

    def likeliest(self, bad_data: Elimination | None) -> Ints:
        """The sites to work out exactly. Where `bad_data` explain the residuals, a site must do so about as well."""
        linear = self.linear
        scores = np.where(self._contradicted(bad_data) if bad_data else False, 0.0, self.scores)
        least = _SHARE * scores.max(initial=0.0)
        if phasing := self.network.circuit.phasing:  # the best conductor stands for its card
            by_score = np.argsort(-scores[: self.count], kind="stable")
            scores[np.delete(by_score, np.unique(phasing.card[by_score], return_index=True)[1])] = 0.0
        # All the branches of a loop score alike, and a switch must not be crowded out by them.
        switches = np.flatnonzero(self.network.explicit | ~self.network.live)
        best = largest(scores, _SITES)
        best = np.append(best[scores[best] > least], switches[largest(scores[switches], _SITES // 2)])
        return np.array([site for site in dict.fromkeys(best.tolist()) if scores[site] > linear.threshold**2 / 2], int)

    def _widths(self, sites: Ints) -> Floats:
        """How large each site's unknowns can be at all."""
        network, more = self.network, len(self.zero)
        current = np.maximum(np.pad(network.strength * ~network.explicit, (0, more))[sites], network.typical_strength)
        first = np.where(np.pad(network.explicit, (0, more))[sites], 1.0, current)
        return np.column_stack([first, first, current, current])

    def candidates(self, site: int) -> Iterator[Candidate]:
        """In three phases, a conductor is taken together with the others of its card."""
        linear, network, phasing = self.linear, self.network, self.network.circuit.phasing
        sites = (
            np.flatnonzero(phasing.card == phasing.card[site]) if phasing and site < self.count else np.array([site])
        )
        columns = (4 * sites[:, None] + np.arange(4)).ravel()
        moves, lefts = (np.array(part).T for part in zip(*map(linear.response, self.errors[:, columns].T.toarray())))
        widths = self._widths(sites).ravel()
        variances, axes = np.linalg.eigh(lefts.T @ lefts * np.outer(widths, widths))
        spread = widths[:, None] * axes / np.sqrt(variances.clip(min=1e-14 * variances[-1]) + 1)
        pull = spread.T @ (lefts.T @ linear.residuals)
        best, most = -spread @ pull, float(pull @ pull)
        alternative = BadDataAlternative(linear, lefts @ best)
        if site >= self.count:
            node = int(self.zero[site - self.count])
            if not phasing or phasing.wire[node] in tuple(PHASES):
                load = (
                    MissingInjection(int(phasing.bus[node]), phasing.wire[node]) if phasing else MissingInjection(node)
                )
                yield alternative.against(load, most, lefts @ best)
            return
        promising = most > alternative.drop - linear.threshold**2 or len(alternative.readings) > 1
        if not promising and network.live[site] and most < (1 - _CONTRADICTED) * alternative.drop:
            return
        terminals = (network.buses + sites[:, None] + [0, self.count]).ravel()
        parts = network.voltage_probes(network.ends[sites].ravel()), network.current_probes(terminals)
        probes = np.hstack([part.T.reshape(-1, 4) for part in parts]).ravel()
        rows = network.probes[probes]
        effect = self.direct[probes][:, columns].toarray() - rows @ moves
        phasors = rows @ linear.state + effect @ best
        scatter = np.hstack([effect @ spread, linear.scatter(rows)])
        for change, law in (
            _of_conductors(network, sites) if phasing else _laws(network, site, phasors, scatter, promising)
        ):
            if len(set(network.island[network.ends[site][network.ends[site] >= 0]])) > 1:
                law = law[:0]  # the angle between two islands means nothing
            correction = np.linalg.lstsq(law @ scatter, -law @ phasors, rcond=1e-14)[0]
            drop = most - float(correction @ correction)
            if drop > linear.threshold**2 or isinstance(change, StatusError):
                yield alternative.against(change, drop, lefts @ (best + spread @ correction[: len(best)]))


def _of_conductors(network: Network, conductors: Ints) -> Iterator[tuple[Change, Floats]]:
    """Of a three-phase branch. Its own laws are coupled, so only a new fit can tell whether they hold."""
    assert network.circuit.phasing
    if (branch := int(network.circuit.phasing.element[conductors[0]])) >= 0:
        law, live = np.kron(np.eye(len(conductors)), _OPEN), bool(network.live[conductors].any())
        yield StatusError(branch, not live), law if live else law[:0]
        table, row = card_of(network.circuit.phasing.circuit, branch)
        if live and "tap" in table.values:
            yield _parameter_error(branch, ("tap",), {"tap": float(table.values["tap"][row])}, table, row), law[:0]


def _laws(
    network: Network, branch: int, phasors: Floats, scatter: Floats, parameters: bool
) -> Iterator[tuple[Change, Floats]]:
    """Each hypothesis on a branch, with the law that it puts on v_from, v_to, i_from and i_to."""
    table, row = card_of(network.circuit, branch)
    card = table.card
    assert isinstance(card, BranchCard)
    stated = {key: float(table.values[key][row]) for key in card.by_key}
    if not network.live[branch]:
        yield StatusError(branch, True), _law(card, stated)
        return
    yield StatusError(branch, False), _OPEN
    for keys in _KEYS if parameters else ():
        if keys == ("b",) and "tap" in stated:
            continue  # a magnetising current is too small to matter
        if all(key in stated and (stated[key] != 0 or key == "shift") for key in keys):
            values = _fitted(card, stated, keys, phasors, scatter)
            if all(can_be(key, values[key], stated[key]) for key in keys):
                yield _parameter_error(branch, keys, values, table, row), _law(card, values)


def _parameter_error(branch: int, keys: tuple[str, ...], values: Mapping[str, float], table: Table, row: int) -> Change:
    moves = keys == ("tap",) and abs(table.values["step"][row]) > 0
    return (TapChangerError if moves else ParameterError)(branch, keys, tuple(values[key] for key in keys))


def _law(card: BranchCard, values: Mapping[str, float]) -> Floats:
    return np.array([part for law in card.stamp(*_UNIT_PHASORS, **values) for part in (law.re, law.im)])


def _fitted(
    card: BranchCard, stated: Mapping[str, float], keys: tuple[str, ...], phasors: Floats, scatter: Floats
) -> dict[str, float]:
    """The card's values, after one Gauss-Newton step of those of `keys` towards voltages and currents that are
    themselves uncertain."""
    law, steps = _law(card, stated), {key: 1e-6 * (abs(stated[key]) or 1.0) for key in keys}
    whiten = np.linalg.pinv(law @ scatter, rcond=1e-14)
    derivatives = [(_law(card, {**stated, key: stated[key] + step}) - law) @ phasors for key, step in steps.items()]
    found = np.linalg.lstsq(whiten @ np.transpose(derivatives), -whiten @ (law @ phasors), rcond=1e-12)[0]
    return {**stated, **{key: stated[key] + steps[key] * count for key, count in zip(keys, found.tolist())}}
