"""What a name or a tag stands for: a reading, the state of a branch, or the position of a tap."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ecsim.formats.tables.cells import read_unit, split_heading
from ecsim.formats.tables.names import Names, respelt
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError
from ecsim.models.phases.wires import meter_base
from ecsim.netlist import limits
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration.windings import legs_by_transformer
from ecsim.netlist.energies import HOUR, NEEDS_INTERVAL
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.switching import tap_steps
from ecsim.netlist.syntax.units import BadValue, is_energy, per_unit, with_suffix

CONTROLS = ("state", "pos")
STATE_WORDS = dict.fromkeys(("closed", "close", "on", "in", "true", "ein"), 1.0)
STATE_WORDS |= dict.fromkeys(("open", "opened", "off", "out", "false", "aus"), 0.0)


def size_of(circuit: Circuit, key: str, bus: int, unit: str, leg: str = "") -> float:
    """One `unit` of this quantity at this bus, and on this phase or pair of wires, in per unit or degrees."""
    dimension = QUANTITIES[key].dimension
    kv = circuit.buses.kv[bus] * meter_base(dimension, leg, unit)
    return per_unit(with_suffix(1.0, unit), dimension, circuit.base_mva, kv)


def takes_position(circuit: Circuit, branch: int) -> None:
    """Raises unless the branch has a tap changer."""
    if np.isnan(tap_steps(circuit)[branch]):
        hint = "a T card gets one with step=, as in step=1.5%"
        raise BadValue(f"{circuit.branches.names[branch]} has no tap changer", hint)


class Target(NamedTuple):
    """A raw value times `factor` goes into `slot`. It is in `unit` once `scale`, a part of the factor, is applied.

    One that `is_energy` has yet to be divided by its interval, and a `register` to be differenced first. `part` is 1
    for an import and -1 for an export, which add up to the reading.
    """

    slot: int
    factor: float
    unit: str = ""
    scale: float = 1.0
    is_energy: bool = False
    register: bool = False
    part: int = 0

    @property
    def is_pending(self) -> bool:
        """Whether its value takes more than its own cell."""
        return self.is_energy or bool(self.part)


class TagMap:
    """The slots are the circuit's readings, then each branch's state, then each branch's tap position, and from
    `first_forecast` the P and then the Q of each load and generator. `interval` is the seconds of an energy.

    Under a tag, values are in the reading's own unit and take its scale. Under a name they are per unit. A unit given
    with the values beats both.
    """

    def __init__(self, circuit: Circuit, interval: float | None = None) -> None:
        self.circuit, self.interval, self.first_control = circuit, interval, len(circuit.readings)
        self.first_forecast = self.first_control + len(CONTROLS) * len(circuit.branches)
        self._devices = [*circuit.tables["D"].names, *circuit.tables["G"].names]
        self.size = self.first_forecast + 2 * len(self._devices)

    def is_control(self, slots: Ints) -> Mask:
        return (slots >= self.first_control) & (slots < self.first_forecast)

    @cached_property
    def names(self) -> list[str]:
        controls = (f"{name}.{key}" for key in CONTROLS for name in self.circuit.branches.names)
        return [*self.circuit.readings.names, *controls, *(f"{name}.{key}" for key in "pq" for name in self._devices)]

    @cached_property
    def _named(self) -> dict[str, int]:
        named = {name.lower(): slot for slot, name in enumerate(self.names)}
        # A three-winding transformer has its tap on its first leg.
        taps = {f"{name}.pos": f"{name}_1.pos" for name in legs_by_transformer(self.circuit)}
        return {name: named[leg] for name, leg in taps.items() if leg in named} | named

    @cached_property
    def _tagged(self) -> dict[str, tuple[int, float]]:
        readings, branches = self.circuit.readings, self.circuit.branches
        entries = list(zip(readings.tags, range(len(readings)), readings.scales.tolist()))
        entries += zip(readings.exports, range(len(readings)), (-readings.scales).tolist())
        for k, key in enumerate(CONTROLS):
            for letter, rows in branches.rows.items():
                table, slots = self.circuit.tables[letter], self.first_control + k * len(branches) + rows
                entries += zip(table.note(f"{key}.tag"), slots.tolist(), table.note(f"{key}.scale"))
        return {tag.lower(): (slot, scale) for tag, slot, scale in entries if tag}

    def knows(self, name: str) -> bool:
        return name.lower() in self._tagged or self._slot(name) is not None

    @cached_property
    def _branches(self) -> Names:
        return Names.of_branches(self.circuit)

    def _slot(self, name: str) -> int | None:
        """A state or a position may go by its branch's label."""
        if (slot := self._named.get(name.lower())) is not None:
            return slot
        element, _, key = name.rpartition(".")
        if key.lower() not in CONTROLS:
            return None
        found = self._branches.labelled(element)
        return self._named.get(f"{self._branches.names[found[0]]}.{key}".lower()) if len(found) == 1 else None

    def find(self, name: str, unit: str = "") -> Target | None:
        circuit, tagged = self.circuit, name.lower() in self._tagged
        slot, scale = self._tagged[name.lower()] if tagged else (self._slot(name), 1.0)
        if slot is None:
            return None
        if slot >= self.first_forecast:
            return self._of_power(
                slot, read_unit(unit) if unit else "", 1.0, "pq"[slot >= self.size - len(self._devices)]
            )
        if slot >= self.first_control:
            kind, branch = divmod(slot - self.first_control, len(circuit.branches))
            if CONTROLS[kind] == "pos":
                takes_position(circuit, branch)
            return Target(slot, scale)
        readings = circuit.readings
        unit = read_unit(unit) if unit else ""
        if tagged and not unit:
            unit = "" if readings.units[slot] == "pu" else readings.units[slot]
        if readings.quantities[slot] in "pq":
            found = self._of_power(slot, unit, scale, readings.quantities[slot], bool(readings.registers[slot]))
            export = readings.exports[slot].lower()
            return found._replace(part=-1 if name.lower() == export else 1) if export and tagged else found
        size = (
            size_of(circuit, readings.quantities[slot], readings.bus[slot], unit, readings.legs[slot]) if unit else 1.0
        )
        return Target(slot, size * scale, unit, scale)

    def _of_power(self, slot: int, unit: str, scale: float, key: str, register: bool = False) -> Target:
        factor = scale * (size_of(self.circuit, key, 0, unit) if unit else 1.0)
        if is_energy(unit) and self.interval and not register:
            return Target(slot, factor * HOUR / self.interval, unit, scale)
        return Target(slot, factor, unit, scale, is_energy(unit), register and is_energy(unit))

    def fill(self, labelled: Iterable[tuple[Any, Any]]) -> tuple[Ints, Floats]:
        """The slots and the values, per unit, of one snapshot that is given by name or tag."""
        found: dict[int, float] = {}
        errors = []
        for label, value in labelled:
            name, unit = (str(label), "") if self.knows(str(label)) else split_heading(str(label))
            try:
                if (target := self.find(name, unit)) is None:
                    hint = self.suggest(name) or f"a name is like {self.example}; a list or an array goes by position"
                    raise BadValue("the circuit has no such reading", hint)
                refuse_pending(target)
                if target.slot in found:
                    raise BadValue(f"{self.names[target.slot]} is given twice")
                found[target.slot] = _given(value, self.names[target.slot].endswith(".state")) * target.factor
            except BadValue as fault:
                errors.append(Diagnostic(f"'{label}': {fault.message}", None, fault.hint))
            if len(errors) == limits.ERRORS:
                break
        if errors:
            raise InputError(errors)
        return np.array(list(found), int), np.array(list(found.values()))

    def suggest(self, name: str) -> str:
        element, _, key = name.rpartition(".")
        if key.lower() in CONTROLS:
            return self._branches.hint(element).replace("'?", f".{key}'?")
        return respelt(name, [*filter(None, self.circuit.readings.tags), *self.circuit.readings.names])

    @property
    def example(self) -> str:
        return next(filter(None, self.circuit.readings.tags), self.names[0] if self.names else "RTU1.p")


def refuse_pending(target: Target) -> None:
    """For a source that has one time's values alone."""
    if target.register or target.part:
        raise BadValue("counters, and imports beside exports, are read from a recorded series")
    if target.is_energy:
        raise BadValue("an energy needs its interval", NEEDS_INTERVAL)


def _given(value: Any, is_state: bool) -> float:
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    try:
        number = float(STATE_WORDS.get(str(value).lower(), value) if is_state else value)
    except (TypeError, ValueError):
        raise BadValue(f"{value!r} is not a number", "a unit goes with the name, as in 'RTU2.p [MW]'") from None
    if is_state and not (number in (0, 1) or np.isnan(number)):
        raise BadValue(f"{value!r} is not a state", "closed is 1, and open is 0")
    return number
