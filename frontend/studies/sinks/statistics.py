"""What a planner asks of a series: broken limits, bands of voltage, losses, and how the meters did."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from ecsim.engine.operation import ROUNDING
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.results.base import Columns, pick
from ecsim.results.history import FrameTime
from ecsim.results.record import Record
from ecsim.results.series import Statistics
from ecsim.studies.sinks.history import Frames
from ecsim.studies.spans import Span, Spans

PERCENTILES = (5, 50, 95)
_BLOCK, _BLOCK_VALUES = 64, 200_000  # snapshots that are summed at once, and their readings
_SAMPLE_VALUES, _LEAST_SAMPLE = 500_000, 100  # of the voltages that the percentiles are taken from
_CHECKED = 1e-4  # the least redundancy at which a residual is normalised


class StatisticsSink:
    """Its memory does not grow with the series. `dates` is the option of that name."""

    def __init__(self, circuit: Circuit, dates: str) -> None:
        self._spans, self._totals = Spans[Record](dates), _Totals(circuit)
        self._block: list[tuple[Record, Span]] = []
        self._size = int(np.clip(_BLOCK_VALUES // (len(circuit.readings) + len(circuit.buses)), 1, _BLOCK))

    def add(self, records: list[Record]) -> None:
        for record in records:
            self._block += self._spans.add(record, record.time)
            if len(self._block) >= self._size:
                self._totals.add(self._block)
                self._block = []

    def statistics(self, final: bool = True) -> Statistics:
        """Unless they are `final`, more records may follow."""
        circuit = self._totals.circuit
        totals = self._totals if final else deepcopy(self._totals, {id(circuit): circuit})
        if rest := [*self._block, *self._spans.rest()]:
            totals.add(rest)
        return totals.statistics()


class _Limit:
    """One kind of violation, by element. `sign` is -1 for a lower limit."""

    def __init__(self, count: int, sign: float) -> None:
        self._sign = sign
        self.worst, self.snapshots, self.hours = np.full(count, -np.inf), np.zeros(count, int), np.zeros(count)
        self.doubtful = np.zeros(count, bool)
        self.peak_time, self.first, self.last = np.full((3, count), "", object)

    def add(self, values: Floats, records: Sequence[Record], hours: Floats) -> None:
        """By snapshot and element, with NaN where the limit holds."""
        times = np.array([each.time for each in records], object)
        doubtful = np.array([bool(each.suspects or each.model_errors or each.notes) for each in records])
        which = np.flatnonzero(~np.isnan(values).all(axis=0))
        broken, values = ~np.isnan(values[:, which]), np.nan_to_num(self._sign * values[:, which], nan=-np.inf)
        worse = values.max(axis=0) > self.worst[which]
        self.worst[which[worse]], self.peak_time[which[worse]] = (
            values.max(axis=0)[worse],
            times[values.argmax(0)][worse],
        )
        self.doubtful[which[worse]] = doubtful[values.argmax(axis=0)][worse]
        self.first[which] = np.where(self.snapshots[which] > 0, self.first[which], times[broken.argmax(axis=0)])
        self.last[which] = times[::-1][broken[::-1].argmax(axis=0)]
        self.snapshots[which] += broken.sum(axis=0)
        self.hours[which] += np.where(broken, hours[:, None], 0.0).sum(axis=0)

    def rows(self, kind: str, names: list[str], limit: Floats) -> Columns:
        columns = {"element": np.array(names, object), "kind": np.full(len(names), kind, object)}
        columns |= {"peak": self._sign * self.worst, "peak_time": self.peak_time, "snapshots": self.snapshots}
        columns |= {"hours": self.hours, "limit": limit, "first": self.first, "last": self.last}
        columns["peak_doubtful"] = self.doubtful
        return pick(columns, np.flatnonzero(self.snapshots))


class _Bands:
    """Each bus's voltage, weighted by time where there are times. Percentiles are of a random sample, if need be."""

    def __init__(self, count: int) -> None:
        self._low, self._high = np.full((2, count), np.nan)
        self._sum, self._weight = np.zeros((2, count))
        size = max(_SAMPLE_VALUES // count, _LEAST_SAMPLE)
        self._sample, self._weights = np.empty((size, count)), np.zeros(size)
        self._count, self._random = 0, np.random.default_rng(0)

    def add(self, vm: Floats, low: Floats, high: Floats, hours: Floats) -> None:
        weights = np.nan_to_num(hours, nan=1.0)
        self._low, self._high = np.fmin(self._low, np.fmin.reduce(low)), np.fmax(self._high, np.fmax.reduce(high))
        self._sum += weights @ np.nan_to_num(vm)
        self._weight += weights @ ~np.isnan(vm)
        numbers = self._count + np.arange(len(vm))
        places = np.where(numbers < len(self._sample), numbers, self._random.integers(numbers + 1))
        kept = places < len(self._sample)
        self._sample[places[kept]], self._weights[places[kept]] = vm[kept], weights[kept]
        self._count += len(vm)

    def columns(self) -> Columns:
        sample = self._sample[: self._count] if self._count else np.full((1, len(self._sum)), np.nan)
        order = np.argsort(sample, axis=0)
        sample = np.take_along_axis(sample, order, axis=0)
        below = np.cumsum(self._weights[order] * ~np.isnan(sample), axis=0)
        with np.errstate(invalid="ignore"):
            found = {"vm_min": self._low, "vm_mean": self._sum / self._weight, "vm_max": self._high}
        for share in PERCENTILES:
            place = np.argmax(below >= below[-1] * (share / 100 - 1e-12), axis=0)
            found[f"vm_p{share}"] = sample[place, np.arange(len(place))]
        return found


class _Totals:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        buses, branches, readings = len(circuit.buses), len(circuit.branches), len(circuit.readings)
        self._sizes = dict.fromkeys(("vm", "vm_low", "vm_high", "vm_sd", "undervoltage", "overvoltage"), buses)
        self._sizes |= dict.fromkeys(("loading", "loading_sd", "loss_mw", "p_mw", "live"), branches)
        self._sizes |= dict.fromkeys(("estimated", "residual", "redundancy"), readings)
        self._held = {key: np.full(self._sizes[key], np.nan) for key in ("vm_sd", "loading_sd", "redundancy")}
        self._limits = {
            "overload": _Limit(branches, 1),
            "undervoltage": _Limit(buses, -1),
            "overvoltage": _Limit(buses, 1),
        }
        self._bands, self._frames = _Bands(buses), Frames(circuit)
        self._loading, self._loss, self._loss_hours = np.full(branches, np.nan), np.zeros(branches), np.zeros(branches)
        self._missing, self._suspect, self._checked = np.zeros((3, readings), int)
        self._size, self._bias = np.zeros((2, readings))
        self._hours = self._gaps = self._covered = self._losses = self._elapsed = 0.0

    def _stack(self, records: Sequence[Record], key: str) -> Floats:
        """With a row for each. The costly statistics stay as in the last record that had them."""
        rows, blank = [], np.full(self._sizes[key], np.nan, np.float32)
        for record in records:
            if key in self._held:
                blank = self._held[key] = record.state.get(key, self._held[key])
            rows.append(record.state.get(key, blank))
        return np.array(rows)

    def add(self, block: Sequence[tuple[Record, Span]]) -> None:
        records, (hours, gaps, walls) = [record for record, _ in block], np.array([span for _, span in block]).T
        given = {key for each in records for key in each.state}
        found = {key: self._stack(records, key) for key in ("vm", "loading", "loss_mw", "p_mw", "live", "estimated")}
        low, high = (self._stack(records, key) if key in given else found["vm"] for key in ("vm_low", "vm_high"))
        self._bands.add(found["vm"], low, high, hours)
        self._add_branches(found["loading"], found["loss_mw"], records, hours)
        found["broken"] = np.zeros(low.shape, np.float32)
        for kind in given & {"undervoltage", "overvoltage"}:
            self._limits[kind].add(values := self._stack(records, kind), records, hours)
            found["broken"][~np.isnan(values)] = 1.0
        found["measured"] = self._add_readings(records)
        found |= {key: self._stack(records, key) for key in ("vm_sd", "loading_sd")}
        steps = np.nan_to_num(hours, nan=1.0) + gaps
        elapsed = self._elapsed + np.cumsum(steps) - steps
        frames = [
            FrameTime(each.time, start, wall, frozenset(each.suspects), self._errors(each))
            for each, start, wall in zip(records, elapsed.tolist(), walls.tolist())
        ]
        self._frames.add(frames, found | {"vm": low}, found | {"vm": high})
        self._hours, self._gaps, self._elapsed = (
            self._hours + hours.sum(),
            self._gaps + gaps.sum(),
            elapsed[-1] + steps[-1],
        )

    def _errors(self, record: Record) -> frozenset[tuple[str, str]]:
        return frozenset((each.change.kind, each.change.element(self.circuit)) for each in record.model_errors)

    def _add_branches(self, loading: Floats, loss: Floats, records: Sequence[Record], hours: Floats) -> None:
        self._loading = np.fmax(self._loading, np.fmax.reduce(loading))
        if (overloaded := loading > 100 * (1 + ROUNDING)).any():
            self._limits["overload"].add(np.where(overloaded, loading, np.nan), records, hours)
        known = ~np.isnan(loss)
        whole, loss = known.all(axis=1), np.where(known, loss, 0.0)
        self._loss += hours @ loss
        self._loss_hours += hours @ known
        self._losses += hours[whole] @ loss[whole].sum(axis=1)
        self._covered += hours[whole].sum()

    def _add_readings(self, records: Sequence[Record]) -> Floats:
        """Gives their values."""
        blank = np.full(len(self._missing), np.nan)
        values = np.array([blank if each.values is None else each.values for each in records], np.float32)
        self._missing += np.isnan(values).sum(axis=0)
        for record in records:
            if record.suspects:
                self._suspect[list(record.suspects)] += 1
        redundancy, residuals = self._stack(records, "redundancy"), self._stack(records, "residual")
        checked = (redundancy > _CHECKED) & ~np.isnan(residuals)
        normalised = np.divide(residuals, np.sqrt(redundancy), out=np.zeros(checked.shape), where=checked)
        self._checked += checked.sum(axis=0)
        self._size += np.abs(normalised).sum(axis=0)
        self._bias += normalised.sum(axis=0)
        return values

    def statistics(self) -> Statistics:
        circuit, covered = self.circuit, self._covered > 0
        branches = {"name": circuit.branches.names, "loading_max": self._loading}
        branches["loss_mwh"] = np.where(self._loss_hours > 0, self._loss, np.nan)
        buses = {"name": circuit.buses.names, **self._bands.columns()}
        if circuit.buses.comments:
            buses["label"] = [circuit.buses.comments.get(k, "") for k in range(len(circuit.buses))]
        if any(labels := circuit.branch_labels):
            branches["label"] = labels
        return Statistics(
            tables={"violations": self._violations(), "buses": buses, "branches": branches, "meters": self._meters()},
            hours=float(self._hours),
            gap_hours=float(self._gaps),
            losses_mwh=float(self._losses) if covered else np.nan,
            losses_share=float(self._covered / self._hours) if covered else 0.0,
            history=self._frames.history(),
        )

    def _violations(self) -> Columns:
        """Overloads and then voltages, each with the worst first, as in one estimate."""
        buses, branches = self.circuit.buses, self.circuit.branches
        parts = [
            self._limits["overload"].rows("overload", branches.names, np.full(len(branches), 100.0)),
            self._limits["undervoltage"].rows("undervoltage", buses.names, buses.vmin),
            self._limits["overvoltage"].rows("overvoltage", buses.names, buses.vmax),
        ]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        columns = pick(
            columns, np.lexsort((-np.abs(columns["peak"] - columns["limit"]), columns["kind"] != "overload"))
        )
        return {key: column.tolist() if column.dtype == object else column for key, column in columns.items()}

    def _meters(self) -> Columns:
        readings = self.circuit.readings
        size, bias = (
            np.where(self._checked > 0, each, np.nan) / self._checked.clip(1) for each in (self._size, self._bias)
        )
        columns = {"name": readings.names, "tag": [tag or None for tag in readings.tags], "missing": self._missing}
        columns |= {"suspect": self._suspect, "mean_normalized_residual": size, "bias": bias}
        order: Ints = np.lexsort((-np.nan_to_num(size), -self._missing, -self._suspect))
        return pick(columns, order)
