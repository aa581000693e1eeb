"""The model errors of a series: each once, with the time for which it lasted and all that its snapshots say of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import (
    Change,
    MissingInjection,
    MissingUnit,
    ParameterError,
    PhaseError,
    StatusError,
    written,
)
from ecsim.engine.diagnosis.model_errors.conventions import group_members
from ecsim.engine.diagnosis.model_errors.identification import ModelError
from ecsim.engine.diagnosis.model_errors.meter_changes import Rescaled, VarianceInflation
from ecsim.netlist.circuit import Circuit
from ecsim.reports.model_errors import MARK, entry

_MOVED = 5.0  # deviations from its mean so far at which a parameter has taken another value


@dataclass
class _Spell:
    """`sums` are of each value over its variance, and `weights` of the inverse variances."""

    first: str
    last: str = ""
    count: int = 0
    sums: Any = 0.0
    weights: Any = 0.0
    rivals: Counter[str] = field(default_factory=Counter)

    def admits(self, values: Any, sds: Any) -> bool:
        return bool(np.all(np.abs(values - self.sums / self.weights) <= _MOVED * np.sqrt(sds**2 + 1 / self.weights)))


class Persistence:
    """Takes the rows of a series or a stream in order, and keeps only sums."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self._fixed = written(circuit), False
        self._spells: dict[tuple[str, ...], list[_Spell]] = {}

    def add(self, time: str, reason: str) -> None:
        for match in MARK.finditer(reason):
            kind, element, what, rivals = match.groups("")
            self._fixed = match[0].startswith("[mended")
            pairs = [word.partition("=") for word in what.split()]
            figures = [text.partition("+-") for _, _, text in pairs if text and kind != "sign"]
            values, sds = np.array([(float(value), float(sd or "inf")) for value, _, sd in figures]).reshape(-1, 2).T
            key = kind, element, *(what.split() if kind == "sign" else (name for name, _, _ in pairs))
            spells = self._spells.setdefault(key, [])
            spell = next((spell for spell in spells[::-1] if spell.admits(values, sds)), None)
            if not spell:
                spells.append(spell := _Spell(time))
            weights = np.where(np.isfinite(sds), sds.clip(min=1e-100) ** -2.0, 1.0)
            spell.last, spell.count = time, spell.count + 1
            spell.sums, spell.weights = spell.sums + weights * values, spell.weights + weights
            spell.rivals.update(rivals.split())

    def entries(self) -> list[dict[str, Any]]:
        """As in a single estimate's `model_errors`, with `first`, `last` and the number of `snapshots`."""
        return [self._entry(key, spell) for key, spells in self._spells.items() for spell in spells]

    def _entry(self, key: tuple[str, ...], spell: _Spell) -> dict[str, Any]:
        error = self._error(key, tuple(np.atleast_1d(spell.sums / spell.weights).tolist()))
        if isinstance(error.change, ParameterError):
            error = replace(error, sds=tuple((spell.weights**-0.5).tolist()))
        found = entry(error)
        # One snapshot that tells two explanations apart settles it for all.
        rivals = [name for name, count in spell.rivals.items() if count == spell.count]
        when = f"From {spell.first} to {spell.last}, in {spell.count:,} snapshots" if spell.count > 1 else ""
        found["finding"] += f" {when or f'At {spell.first} only'}."
        found["finding"] += f" It could be {' or '.join(rivals)} instead." * bool(rivals)
        return found | {"alternatives": rivals, "first": spell.first, "last": spell.last, "snapshots": spell.count}

    def _error(self, key: tuple[str, ...], values: tuple[float, ...]) -> ModelError:
        (kind, element, *words), circuit = key, self.circuit
        change: Change
        if kind == "status":
            change = StatusError(circuit.branches.names.index(element), words == ["closed"])
        elif kind == "injection":
            change = MissingInjection(circuit.buses.names.index(element), "".join(words[:-2]))
            values = tuple(value / circuit.base_mva for value in values)
        elif kind == "sign":
            readings, factor = circuit.readings, float(words[1].partition("=")[2])
            group = group_members(circuit).get(words[0])
            own = (np.array(readings.elements) == element) & readings.of(*words[0].split("+"))
            members = tuple(np.flatnonzero(own if group is None else group).tolist())
            change = Rescaled(members, factor, "" if group is None else words[0])
        elif words[0] == "phase":
            cards, _, wires = zip(*(word.rpartition(":") for word in words[1:]))
            change = PhaseError(0, cards, "".join(wires))  # no words or cards depend on its bus
        elif words == ["ohm"]:
            change = MissingUnit(circuit.branches.names.index(element))
        elif words == ["factor"]:
            change = VarianceInflation(float(f"{values[0]:.2g}"))
        else:
            change = ParameterError(circuit.branches.names.index(element), tuple(words), values)
        return ModelError(circuit, change, values=values, fixed=self._fixed)


def persistent_errors(circuit: Circuit, times: Iterable[str], reasons: Iterable[str]) -> list[dict[str, Any]]:
    persistence = Persistence(circuit)
    for time, reason in zip(times, reasons):
        persistence.add(time, reason)
    return persistence.entries()
