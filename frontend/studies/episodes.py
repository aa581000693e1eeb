"""The model errors of a series: each once, with the time for which it lasted and all that its snapshots say of it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import ParameterError, written
from ecsim.engine.diagnosis.model_errors.meter_changes import VarianceInflation
from ecsim.engine.diagnosis.model_errors.sizes import Influence, ModelError
from ecsim.models.arrays import Ints
from ecsim.netlist.circuit import Circuit
from ecsim.reports.model_errors import episode_entry
from ecsim.results.record import Record

_MOVED = 5.0  # deviations from its mean so far at which a parameter has taken another value


class _ParameterMean:
    """The mean of a parameter's estimates, weighted by their inverse variances.

    A value that several snapshots share has one error in them all, so its effects add up before they are squared.
    What the listed readings leave of a variance, such as a forecast's part, is taken to be common to all snapshots.
    """

    def __init__(self) -> None:
        self._weights = 0.0
        self._sum = 0.0
        self._common = 0.0
        self._variance_of_past_values = 0.0
        self._in_use: dict[int, tuple[int, float]] = {}  # by reading: when its value arrived, and its summed effect

    def add(self, value: float, sd: float, influence: Influence, arrivals: Ints) -> None:
        weight = max(sd, 1e-50) ** -2
        self._weights += weight
        self._sum += weight * value
        self._common += weight * np.sqrt(max(0.0, sd**2 - float(np.sum(np.square(influence.effects)))))
        for reading, effect in zip(influence.readings, influence.effects):
            arrival, total = self._in_use.get(reading, (-1, 0.0))
            if arrival != arrivals[reading]:
                self._variance_of_past_values += total**2
                total = 0.0
            self._in_use[reading] = arrivals[reading], total + weight * effect

    @property
    def value(self) -> float:
        return self._sum / self._weights

    @property
    def sd(self) -> float:
        in_use = sum(total**2 for _, total in self._in_use.values())
        return float(np.sqrt(self._variance_of_past_values + in_use + self._common**2) / self._weights)


class _Episode:
    """The snapshots that show one error."""

    def __init__(self, record: Record, error: ModelError) -> None:
        self._error = error
        self._topology = record.topology
        self._first = self._last = record.time
        self._count = 0
        self._means = [_ParameterMean() for _ in error.sds]
        self._totals = np.zeros(len(_sizes(error)))
        self._alternatives: Counter[str] = Counter()

    def admits(self, error: ModelError) -> bool:
        """Whether the error's parameters, if it has any, are where they were."""
        estimates = zip(self._means, error.values, error.sds)
        return all(abs(value - mean.value) <= _MOVED * np.hypot(sd, mean.sd) for mean, value, sd in estimates)

    def add(self, time: str, error: ModelError, alternatives: list[str], arrivals: Ints) -> None:
        self._last = time
        self._count += 1
        self._totals += _sizes(error)
        self._alternatives.update(alternatives)
        for mean, value, sd, influence in zip(self._means, error.values, error.sds, error.influences):
            mean.add(value, sd, influence, arrivals)

    def entry(self, circuit: Circuit) -> dict[str, Any]:
        error, sizes = replace(self._error, alternatives=()), (self._totals / self._count).tolist()
        if isinstance(error.change, ParameterError):
            values = tuple(mean.value for mean in self._means)
            error = replace(error, values=values, sds=tuple(mean.sd for mean in self._means))
        elif isinstance(error.change, VarianceInflation):
            error = replace(error, change=VarianceInflation(float(f"{sizes[0]:.2g}")))
        else:
            error = replace(error, values=tuple(sizes))
        # One snapshot that tells two explanations apart settles it for all.
        alternatives = [name for name, count in self._alternatives.items() if count == self._count]
        return episode_entry(self._topology.applied(circuit), error, alternatives, self._first, self._last, self._count)


class Episodes:
    """Takes the records in order, and keeps only sums."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = written(circuit)
        self._episodes: dict[Hashable, list[_Episode]] = defaultdict(list)
        self._arrivals = np.zeros(len(circuit.readings), int)  # the number of the snapshot that brought each value
        self._count = 0

    def add(self, record: Record) -> None:
        self._count += 1
        if record.new is not None:
            np.copyto(self._arrivals, self._count, where=record.new)
        elif record.status != "invalid":
            self._arrivals[:] = self._count
        for error in record.model_errors:
            episodes = self._episodes[_identity(record, error)]
            episode = next((each for each in reversed(episodes) if each.admits(error)), None)
            if not episode:
                episodes.append(episode := _Episode(record, error))
            alternatives = [change.element(self._circuit) for change in error.alternatives]
            episode.add(record.time, error, alternatives, self._arrivals)

    def entries(self) -> list[dict[str, Any]]:
        """As in a single estimate's `model_errors`, with `first`, `last` and the number of `snapshots`."""
        return [episode.entry(self._circuit) for episodes in self._episodes.values() for episode in episodes]


def _identity(record: Record, error: ModelError) -> Hashable:
    """What the snapshots of one episode have in common. A tap that is wrong at two positions is two errors."""
    change = error.change
    if isinstance(change, ParameterError) and "tap" in change.keys:
        return change, dict(record.topology.taps).get(change.branch)
    return VarianceInflation if isinstance(change, VarianceInflation) else change


def _sizes(error: ModelError) -> tuple[float, ...]:
    return (error.change.factor,) if isinstance(error.change, VarianceInflation) else error.values
