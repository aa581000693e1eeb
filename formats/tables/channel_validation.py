"""Takes in the raw values of a series, and keeps account of those that cannot be used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from ecsim.formats.tables import unit_checks
from ecsim.formats.tables.cells import Cells, read_numbers, text_of
from ecsim.formats.tables.tag_map import STATE_WORDS, TagMap, Target
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist import limits
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.switching import can_take, tap_steps

Fault = Callable[..., Diagnostic]  # words a message and a hint at the place where a name stands
_MOST_WARNINGS, _MOST_HINTS = 5, 3


class ChannelValidator:
    """A channel is a name that the series uses, with its unit. `missing` counts, by name, the values that were there
    but of no use, and `unknown` lists the names that stand for nothing."""

    def __init__(self, circuit: Circuit, interval: float | None = None) -> None:
        self.circuit, self.tag_map = circuit, TagMap(circuit, interval)
        self.names: list[str] = []
        self.missing: Counter[str] = Counter()
        self.unknown: dict[str, None] = {}
        self.warnings: list[Diagnostic] = []
        self.remarks: list[str] = []
        self.targets: list[Target] = []
        self.faults: list[Fault] = []
        self._columns = np.zeros((3, 0))
        self._checked = np.zeros(0, bool)
        self._examples: dict[str, str] = {}

        readings, others = circuit.readings, np.full(self.tag_map.size - len(circuit.readings), np.nan)
        self._is_vm = np.append(
            readings.of("vm") & ~(readings.values >= unit_checks.HIGHEST_VM), np.zeros(len(others), bool)
        )
        low, high = (np.append(limit, others) for limit in readings.limits)
        self._low, self._high = low, np.where(self._is_vm, unit_checks.HIGHEST_VM, high)
        self._usual = np.abs(np.append(readings.values, others))
        self._beside = unit_checks.sizes_beside(readings)
        self._steps = tap_steps(circuit)
        self._angle_of = np.full(self.tag_map.size, -1)
        for size, angle in (("vm", "va"), ("im", "ia")):
            sizes, angles = np.flatnonzero(readings.of(size)), np.flatnonzero(readings.of(angle))
            _, these, those = np.intersect1d(readings.order[sizes], readings.order[angles], return_indices=True)
            self._angle_of[sizes[these]] = angles[those]

    def channel(self, name: str, unit: str, fault: Fault) -> int:
        """The number of a new channel, or -1 if the name stands for nothing. Raises BadValue for a wrong unit."""
        if (target := self.tag_map.find(name, unit)) is None:
            self.unknown[name] = None
            return -1
        self.names.append(name)
        self.targets.append(target)
        self.faults.append(fault)
        return len(self.names) - 1

    def _table(self) -> tuple[Ints, Floats, Mask]:
        if len(self._checked) < len(self.targets):
            new = [(target.slot, target.factor, not target.unit) for target in self.targets[len(self._checked) :]]
            self._columns = np.append(self._columns, np.transpose(new), axis=1)
            self._checked = np.append(self._checked, np.zeros(len(new), bool))
        return self._columns[0].astype(np.int32), self._columns[1], self._columns[2] > 0

    @property
    def slots(self) -> Ints:
        """Each channel's."""
        return self._table()[0]

    @property
    def has_units(self) -> bool:
        """Whether any channel's values are other than per unit."""
        return bool((self._table()[1] != 1).any())

    def admit(
        self, channels: Ints, cells: Cells, decimal_comma: bool, good: Mask = True, times: Ints | int = 0
    ) -> tuple[Floats, Mask]:
        """The values in per unit, and where one was lost. `channels` follows the last axis of `cells`. The cells of a
        row are of one time, unless `times` tells them apart."""
        slots, factors, bare = (column[channels] for column in self._table())
        raw, unread = read_numbers(cells, decimal_comma)
        kind, branch = np.divmod(slots - self.tag_map.first_control, max(1, len(self._steps)))
        kind[~self.tag_map.is_control(slots)] = -1
        for at in zip(*np.nonzero(unread & (kind == 0))) if unread.any() else ():
            raw[at] = STATE_WORDS.get(text_of(cells[at]).lower(), np.nan)
            unread[at] = np.isnan(raw[at])
        with np.errstate(all="ignore"):
            values = raw * factors if good is True else np.where(good, raw * factors, np.nan)
            if not self._checked[channels].all():
                self._check_units(channels, values, slots, bare)
            impossible = (values < self._low[slots]) | (values > self._high[slots])
            if (kind >= 0).any():
                taps = can_take(self._steps[branch], values)
                impossible |= (
                    (kind >= 0) & ~np.isnan(values) & ~np.where(kind == 0, (values == 0) | (values == 1), taps)
                )
        values[impossible] = np.nan
        lost = unread | impossible | ~np.asarray(good)
        if lost.any():
            self.lose(np.broadcast_to(channels, lost.shape)[lost])
            for cause, where in (("text", unread & good), ("impossible", impossible)):
                if where.any():
                    self._examples.setdefault(cause, f"{cause}, such as '{text_of(cells[where][0])[:30]}'")
            if not np.all(good):
                self._examples["quality"] = "of bad quality"
            self._lose_angles(channels, values, lost, times)
        return values, lost

    def _lose_angles(self, channels: Ints, values: Floats, lost: Mask, times: Ints | int) -> None:
        """An angle counts only with its magnitude, so it goes from `values` into `lost` where that is lost."""
        slots = self.slots[channels]
        if not (orphans := lost & (self._angle_of[slots] >= 0)).any():
            return
        moments = (np.arange(values.size).reshape(values.shape) // values.shape[-1] + times) * np.int64(
            self.tag_map.size
        )
        angles = np.isin(moments + slots, (moments + self._angle_of[slots])[orphans]) & ~np.isnan(values)
        values[angles], lost[angles] = np.nan, True
        self.lose(np.broadcast_to(channels, lost.shape)[angles], "an angle whose magnitude is lost")

    def lose(self, channels: Ints, cause: str = "") -> None:
        for channel, count in zip(*(part.tolist() for part in np.unique(channels, return_counts=True))):
            self.missing[self.names[channel]] += count
        if cause and len(channels):
            self._examples[cause] = cause

    def _check_units(self, channels: Ints, values: Floats, slots: Ints, bare: Mask) -> None:
        """Judges a channel's unit by most of its first values."""
        low, high = unit_checks.ORDINARY_VM
        sizes = np.abs(values)
        large = sizes > np.nan_to_num(unit_checks.FAR_OFF * self._usual[slots], nan=1.0)
        odd = np.where(self._is_vm[slots], (values < low) | (values > high), large & bare) & (values != 0)
        given, doubted = (
            np.bincount(channels, np.count_nonzero(np.atleast_2d(marked), axis=0), len(self.names))
            for marked in (sizes > 0, odd)
        )
        errors: list[Diagnostic] = []
        readings = self.circuit.readings
        for channel in np.flatnonzero(~self._checked & (2 * doubted > given)).tolist():
            (slot, factor, unit, scale, *_), fault = self.targets[channel], self.faults[channel]
            if slot >= len(readings) or len(errors) == limits.ERRORS:
                continue
            own = values[..., channels == channel]
            typical = float(np.median(own[np.abs(own) > 0])) / factor * scale
            key, name = readings.quantities[slot], self.names[channel]
            if wrong_unit := unit_checks.suspect(
                self.circuit,
                key,
                readings.bus[slot],
                typical,
                unit,
                self._usual[slot],
                readings.legs[slot],
                self._beside[slot],
            ):
                offered = "UNIT" if " " in wrong_unit.unit else wrong_unit.unit
                hint = f"if {wrong_unit.unit} is meant, write {name} [{offered}]"
                hint += "" if unit else "; [pu] confirms per unit"
                if wrong_unit.certain:
                    errors.append(fault(f"{name}: {wrong_unit.message}", hint))
                elif len(self.warnings) < _MOST_WARNINGS:
                    self.warnings.append(fault(f"{name}: {wrong_unit.message}", hint, "warning"))
        if errors:
            raise InputError([*errors, *self.warnings])
        self._checked |= given > 0

    def hints(self) -> list[str]:
        """For the first unknown names that are close to a known one."""
        close = ((name, self.tag_map.suggest(name)) for name, _ in zip(self.unknown, range(10 * _MOST_HINTS)))
        return [f"for {name}, {hint}" for name, hint in close if hint][:_MOST_HINTS]

    @property
    def notes(self) -> list[str]:
        notes = list(self.remarks)
        if self.unknown:
            hints = "".join(f" {hint[0].upper()}{hint[1:]}" for hint in self.hints())
            notes.append(f"Skipped, since no reading has that name or tag: {name_some(self.unknown, 20)}.{hints}")
        if self.missing:
            counts = name_some((f"{name} ({count:,})" for name, count in self.missing.most_common()), 20)
            notes.append(f"Values taken as missing ({'; '.join(self._examples.values())}): {counts}.")
        return notes
