"""The rows that say what loads and generators draw: forecasts about their levels, assumed power factors, and the sum
of those that are metered apart. Each is linear in the power at one node and in the `DeviceUnknowns`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from ecsim.engine.estimation.device_coverage import DeviceCoverage
from ecsim.engine.estimation.device_priors import DevicePriors
from ecsim.engine.estimation.row_blocks import RowBlock, RowValues
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.meters import MOST_PARTS
from ecsim.engine.mna.network import Network
from ecsim.models import rtu
from ecsim.models.arrays import Expr, Floats, Ints, Sparse
from ecsim.models.phasor import Phasor

_PARTS = np.eye(2)


@cache
def _kernel(terms: int) -> Kernel:
    def row(v: Phasor, i: Phasor, *columns: Expr) -> Expr:
        unknowns, (of_p, of_q, *factors) = columns[:terms], columns[terms:]
        return of_p * rtu.p(v, i) + of_q * rtu.q(v, i) + sum(a * b for a, b in zip(unknowns, factors))

    return Kernel(row, 2, 2 * terms + 2, 4 + terms)


@dataclass(frozen=True, eq=False)
class LinearForm:
    """Each row is `powers` times the P and Q at its node, which is -1 for none, plus `terms` times the unknowns'
    real and imaginary parts."""

    nodes: Ints
    powers: Floats
    terms: Sparse

    def __len__(self) -> int:
        return len(self.nodes)

    def block(self, network: Network) -> tuple[Block, list[Floats]]:
        """Its kernel with its probes, and its data."""
        terms, ground = self.terms.tocsr(), 2 * network.nodes
        counts = np.diff(terms.indptr)
        place = np.arange(terms.nnz) - terms.indptr[:-1].repeat(counts), np.arange(len(self)).repeat(counts)
        probes, factors = (
            np.full((counts.max(initial=0), len(self)), ground),
            np.zeros((counts.max(initial=0), len(self))),
        )
        probes[place], factors[place] = network.device_probes.T.ravel()[terms.indices], terms.data
        meters = np.where(self.nodes < 0, ground, network.meter_probes(self.nodes.clip(min=0)))
        powers = np.broadcast_to(self.powers, (len(self), 2)).T.copy()
        return Block(_kernel(len(probes)), np.vstack([meters, probes])), [*powers, *factors]


class DeviceRows:
    """`blocks` has the rows by name, and `readings` the block and the data of the readings that are taken apart."""

    def __init__(self, coverage: DeviceCoverage, network: Network, apart: Ints) -> None:
        self._coverage, self._network = coverage, network
        self._devices, self._unknowns = network.devices, network.device_unknowns
        self._forms: dict[str, tuple[LinearForm, Callable[[DevicePriors], tuple[Floats, Floats]]]] = {}
        for part, key in enumerate("pq") if coverage.any else ():
            self._node_rows(part, key)
            self._own_rows(part, key)
            self._level_rows(part, key)
        if coverage.any:
            self._power_factor_rows()
        made = {name: form.block(network) for name, (form, _) in self._forms.items() if len(form)}
        self._data = {name: data for name, (_, data) in made.items()}
        units = {name: 1.0 if name.startswith(("levels", "common")) else network.typical_strength for name in made}
        self.blocks = {name: RowBlock([block], units[name]) for name, (block, _) in made.items()}
        self.readings = self._of_readings(apart).block(network)

    def _terms(self, count: int, *entries: tuple[Ints, Ints, int | Ints, Floats | float]) -> Sparse:
        """From rows, unknowns, their parts and their factors. An unknown of -1 is left out."""
        row, unknown, part, factor = np.hstack([np.broadcast_arrays(*entry) for entry in entries])
        index = row[unknown >= 0].astype(int), (2 * unknown + part)[unknown >= 0].astype(int)
        return sparse.csr_array((factor[unknown >= 0], index), (count, 2 * self._unknowns.count))

    def _at_level(self, rows: Ints, legs: Ints, part: int) -> list[tuple[Ints, Ints, int, Floats]]:
        """Minus a part of the legs' stated power times their level."""
        (p, q), level = np.nan_to_num(self._devices.stated[:, legs]), self._unknowns.level[legs]
        return [(rows, level, 0, -(q if part else p)), (rows, level, 1, -p if part else q)]

    def _node_rows(self, part: int, key: str) -> None:
        """What a node draws is the sum of its devices."""
        nodes, own = np.flatnonzero(self._coverage.summed[part]), self._unknowns.own
        legs = np.flatnonzero(self._coverage.summed[part][self._devices.node])
        rows, apart = np.searchsorted(nodes, self._devices.node[legs]), own[legs] >= 0
        forecast = self._at_level(rows[~apart], legs[~apart], part)
        terms = self._terms(len(nodes), (rows, own[legs], part, -1.0), *forecast)

        def values(priors: DevicePriors) -> tuple[Floats, Floats]:
            target, variance = (
                np.bincount(rows, x[legs] * ~apart, len(nodes)) for x in (priors.fixed[part], priors.sd**2)
            )
            return target, np.sqrt(variance)

        self._forms[f"forecasts_{key}"] = LinearForm(nodes, _PARTS[part], terms), values

    def _own_rows(self, part: int, key: str) -> None:
        """A device that is metered apart falls back to its forecast, and shares a total evenly among its legs. A power
        of which nothing is known is held at zero, and is in no other row."""
        coverage, devices, own = self._coverage, self._devices, self._unknowns.own
        legs = np.flatnonzero((own >= 0) & ~coverage.leg_read[part] & ~(coverage.leg_assumed & bool(part)))
        rows, forecast = np.arange(len(legs)), coverage.leg_forecast[part][legs]
        terms = self._terms(
            len(legs), (rows, own[legs], part, 1.0), *self._at_level(rows[forecast], legs[forecast], part)
        )
        self._forms[f"own_forecasts_{key}"] = (
            LinearForm(np.full(len(legs), -1), np.zeros(2), terms),
            lambda priors: (priors.fixed[part][legs] * forecast, np.where(forecast, priors.sd[legs], 0.0)),
        )
        later = np.flatnonzero((coverage.leg_parts[part] > 1) & (np.arange(len(own)) > devices.first[devices.card]))
        first = devices.first[devices.card[later]]
        weights = helmert(MOST_PARTS)[later - first - 1]
        row, leg = np.nonzero(weights)
        terms = self._terms(len(later), (row, own[first[row] + leg], part, weights[row, leg]))
        self._forms[f"own_splits_{key}"] = (
            LinearForm(np.full(len(later), -1), np.zeros(2), terms),
            lambda priors: (np.zeros(len(later)), priors.uneven[later]),
        )

    def _level_rows(self, part: int, key: str) -> None:
        """A class's level is loosely an ordinary one, and a section's loosely its class's."""
        parent, rows = self._unknowns.parent, np.arange(len(self._unknowns.parent))
        terms = self._terms(len(rows), (rows, rows, part, 1.0), (rows, parent, part, -1.0))
        self._forms[f"levels_{key}"] = (
            LinearForm(np.full(len(rows), -1), np.zeros(2), terms),
            lambda priors: (priors.level_target[part], priors.level_sd[part]),
        )

    def _power_factor_rows(self) -> None:
        """Q is P times a tangent, whose error has a part that is common to all."""
        coverage, own, common = self._coverage, self._unknowns.own, self._unknowns.common_pf
        nodes, legs = np.flatnonzero(coverage.node_assumed), np.flatnonzero(coverage.leg_assumed)
        rows, count = len(nodes) + np.arange(len(legs)), len(nodes) + len(legs)
        powers = np.zeros((count, 2))
        powers[: len(nodes)] = np.column_stack([-coverage.node_tangent[nodes], np.ones(len(nodes))])
        of_legs = (rows, own[legs], 1, 1.0), (rows, own[legs], 0, -self._devices.tangent[legs])
        terms = self._terms(count, *of_legs, (np.arange(count), np.full(count, common), 0, 1.0))
        # The common error is the last unknown, and so each row's last term. Its factor is the P that is read.
        self._common = np.diff(terms.indptr) - 1, np.arange(count)
        self._forms["power_factors"] = (
            LinearForm(np.append(nodes, np.full(len(legs), -1)), powers, terms),
            lambda priors: (np.zeros(count), priors.assumed_sd),
        )
        parts = np.arange(2 * (common >= 0))
        self._forms["common_power_factor"] = (
            LinearForm(parts * 0 - 1, np.zeros(2), self._terms(len(parts), (parts, parts * 0 + common, parts, 1.0))),
            lambda priors: (np.zeros(2), np.full(2, priors.common_sd)),
        )

    def _of_readings(self, apart: Ints) -> LinearForm:
        if not len(apart):
            return LinearForm(apart, np.zeros(2), sparse.csr_array((0, 0)))
        (reading, leg), is_q = self._devices.read_legs, self._network.circuit.readings.of("q")[apart]
        chosen = np.isin(reading, apart)
        row, own = np.searchsorted(apart, reading[chosen]), self._unknowns.own[leg[chosen]]
        return LinearForm(np.full(len(apart), -1), np.zeros(2), self._terms(len(apart), (row, own, is_q[row], 1.0)))

    def load(self, priors: DevicePriors, looseness: float) -> dict[str, RowValues]:
        """Every deviation is `looseness` times the priors'."""
        found = {}
        for name, data in self._data.items():
            target, sd = self._forms[name][1](priors)
            if name == "power_factors":
                factors = np.array(data[2:])
                factors[self._common] = -priors.assumed_power
                data = [*data[:2], *factors]
            found[name] = RowValues(target, looseness * sd, [data])
        return found


def device_probe_groups(network: Network) -> list[Ints]:
    """Sets of probes that cover what any of these rows can depend on, whichever readings are present."""
    devices, unknowns = network.devices, network.device_unknowns
    if not unknowns.count:
        return []
    rows, common = np.arange(len(unknowns.parent)), np.full(len(devices), unknowns.common_pf)
    nodes, row = np.unique(devices.node, return_inverse=True)
    bare = np.setdiff1d(np.flatnonzero(~network.circuit.zero_injection), nodes)

    def form(nodes: Ints, rows: list[Ints], columns: list[Ints]) -> LinearForm:
        row, column = np.concatenate(rows), np.concatenate(columns)
        index = row[column >= 0], 2 * column[column >= 0]
        return LinearForm(
            nodes, np.zeros(2), sparse.csr_array((np.ones(len(index[0])), index), (len(nodes), 2 * unknowns.count))
        )

    apart = np.flatnonzero(unknowns.own >= 0)
    of_legs = [unknowns.level, unknowns.own, common]
    forms = [
        form(nodes, [row] * 3, of_legs),
        form(bare, [np.arange(len(bare))], [np.full(len(bare), unknowns.common_pf)]),
        form(np.full(len(devices.names), -1), [devices.card[apart]] * 3, [column[apart] for column in of_legs]),
        form(
            np.full(len(rows) + 1, -1),
            [rows, rows, np.array([len(rows)])],
            [rows, unknowns.parent, np.array([unknowns.common_pf])],
        ),
    ]
    return [each.block(network)[0].inputs for each in forms]
