"""The one way from a snapshot to its estimate."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ecsim.engine.estimator import StateEstimator
from ecsim.engine.notes import Note
from ecsim.engine.solution import Solution
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit, options_for
from ecsim.netlist.energies import as_powers
from ecsim.netlist.options import Options
from ecsim.netlist.switching import Topology
from ecsim.results.record import Record
from ecsim.results.snapshot import Snapshot
from ecsim.studies.angle_reference import solve_at_rest
from ecsim.studies.stacking import Batch

log = logging.getLogger(__name__)

_TOPOLOGIES_KEPT = 4
_BATCH, _BATCH_VALUES = 100, 3_000_000  # the most snapshots in a batch, and values in all of them
_LEAST_BATCH = 4
_BUNDLE, _BUNDLE_VALUES = 25, 100_000  # the same for a bundle
_LEAST_BUNDLE = 4


def series_options(circuit: Circuit, overrides: Mapping[str, object]) -> Options:
    """The options of a series or a stream, where `auto` is `wls`: `ecf` is slow, and would be checked against it."""
    if circuit.sweep:
        raise InputError.of("a series cannot be combined with .step")
    settings = options_for(circuit, "se", overrides)
    return replace(settings, method="wls") if settings.method == "auto" else settings


def _kind(snapshot: Snapshot) -> Hashable:
    """The same for snapshots with one topology and the same readings."""
    return snapshot.values is not None and (snapshot.topology, np.isnan(snapshot.values).tobytes())


class Session:
    """Solves the snapshots of one circuit, with an estimator for each topology. An answer depends on its snapshot
    alone: what a session keeps changes the time, and nothing beyond the solver's tolerance.

    The phasors of a `rotating` source turn from one snapshot to the next. `scored` records have the paper's indices.
    """

    def __init__(self, circuit: Circuit, options: Options, rotating: bool = False, scored: bool = False) -> None:
        self.circuit = as_powers(circuit, options.interval)
        self.options = options
        self._rotating = rotating and options.method != "ecf"  # its bounds are boxes, which a turn would change
        self._scored = scored
        self._estimators: dict[Topology, StateEstimator] = {}

    def estimator(self, topology: Topology = Topology()) -> StateEstimator:  # noqa: B008
        """That of the circuit with these states and taps."""
        found = self._estimators.pop(topology, None) or StateEstimator(topology.applied(self.circuit), self.options)
        self._estimators[topology] = found
        if len(self._estimators) > _TOPOLOGIES_KEPT:
            del self._estimators[next(iter(self._estimators))]
        return found

    def estimate(self, snapshot: Snapshot, diagnosed: bool = False) -> Solution:
        """The solution, whose diagnosis is worked out when it is read. Raises for values that cannot be used."""
        assert snapshot.values is not None
        estimator = self.estimator(snapshot.topology)
        if self._rotating:
            return solve_at_rest(estimator, snapshot.values, diagnosed)
        return estimator.solve(snapshot.values, diagnosed)

    def solve(self, snapshot: Snapshot) -> Record:
        """The record of the solution and its diagnosis. Values that cannot be used give an `invalid` one."""
        return self._solved(snapshot)[0]

    def _solved(self, snapshot: Snapshot) -> tuple[Record, Solution | None]:
        if snapshot.values is None:
            return Record.invalid(snapshot), None
        log.info("snapshot %s", snapshot.time)
        try:
            solution = self.estimate(snapshot, diagnosed=True)
            return Record.of(snapshot, solution, self.options.write, self._scored), solution
        except InputError as error:
            return Record.invalid(snapshot, Note("invalid", figures=(error.diagnostics[0].message,))), None

    @cached_property
    def batch_size(self) -> int:
        """It depends on the circuit alone."""
        if self.estimator().prefers_ecf:
            return _LEAST_BATCH  # IPOPT gains nothing from its predecessor
        return max(_LEAST_BATCH, min(_BATCH, _BATCH_VALUES // len(self.circuit.readings)))

    def solve_batch(self, snapshots: Iterable[Snapshot]) -> list[Record]:
        """Every batch starts cold, so its records are the same to the last bit whichever worker solves it, and when."""
        for estimator in self._estimators.values():
            estimator.forget()
        return Batch(record for _, alike in groupby(snapshots, _kind) for record in self._solve_alike(list(alike)))

    def _solve_alike(self, snapshots: list[Snapshot]) -> Iterator[Record]:
        """One by one, until one of them can lead the rest."""
        size = min(_BUNDLE, _BUNDLE_VALUES // len(self.circuit.readings))
        if self._rotating or self._scored or self.options.write in ("sd", "all") or size < _LEAST_BUNDLE:
            yield from map(self.solve, snapshots)
            return
        for count, snapshot in enumerate(snapshots, 1):
            record, solution = self._solved(snapshot)
            yield record
            enough = len(snapshots) - count >= _LEAST_BUNDLE
            if enough and solution and self.estimator(snapshot.topology).can_lead(solution):
                for start in range(count, len(snapshots), size):
                    yield from self._follow(record, solution, snapshots[start : start + size])
                return

    def _follow(self, leader: Record, solution: Solution, snapshots: list[Snapshot]) -> Iterator[Record]:
        values, records = np.array([snapshot.values for snapshot in snapshots]), {}
        if bundle := self.estimator(leader.topology).follow(solution, values):
            records = leader.followers(snapshots, bundle, self.options.write)
        for k, snapshot in enumerate(snapshots):
            if k in records and not snapshot.detailed:
                log.info("snapshot %s: fitted with others, objective %.6g", snapshot.time, records[k].objective)
                yield records[k]
            else:
                yield self.solve(snapshot)

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds its own estimators."""
        return vars(self) | {"_estimators": {}, "circuit": replace(self.circuit, original=None)}
