"""What needs attention in a result, and where it is. A *place* counts the buses and then the branches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecsim.models.arrays import Ints
from ecsim.models.card import BranchCard, Card
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import VOLTAGE_KEYS
from ecsim.reports import series
from ecsim.reports.operating import violation
from ecsim.reports.snapshots import RecordWords
from ecsim.results.base import BaseResult, Columns, height
from ecsim.results.record import Record

COLOURS = {
    "model error": "#9c36b5",
    "suspect": "#e03131",
    "violation": "#f08c00",
    "unobservable": "#495057",
    "not energised": "#495057",
    "ambiguous": "#1098ad",
}
_BY_CHANCE = 0.005  # the share of a series' snapshots in which a good reading may be suspect


@dataclass(frozen=True)
class Concern:
    """`kind` is a key of `COLOURS`. The first of its `places` is the one to go to."""

    kind: str
    text: str
    places: tuple[int, ...]


class Places:
    """Finds things by name. A bus and a card may have the same one."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.names = circuit, [*circuit.buses.names, *circuit.branches.names]

    @cached_property
    def buses(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.circuit.buses.names)}

    @cached_property
    def attached(self) -> dict[str, int]:
        """The cards other than branches: a flow meter is on its branch, and the rest are at their buses."""
        found: dict[str, int] = {}
        for card, table in self.circuit.cards(Card):
            if not isinstance(card, BranchCard):
                places = np.where(table.branch < 0, table.nodes[:, 0], len(self.buses) + table.branch)
                found.update(zip(table.names, places.tolist()))
        return found

    @cached_property
    def cards(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.circuit.branches.names, len(self.buses))} | self.attached

    def find(self, name: str, bus_first: bool = False) -> tuple[int, ...]:
        """One place, or none."""
        homes = (self.buses, self.cards) if bus_first else (self.cards, self.buses)
        return tuple(home[name] for home in homes if name in home)[:1]

    def of_error(self, kind: str, element: str) -> tuple[int, ...]:
        """Of a model error."""
        return self.find(element, kind == "injection") or self.find(element.rpartition(".")[0])

    def of_reading(self, reading: int) -> int:
        return int(self._of_readings[reading])

    @cached_property
    def _of_readings(self) -> Ints:
        readings = self.circuit.readings
        on_bus = readings.of(*VOLTAGE_KEYS) | (readings.branch < 0)
        return np.where(on_bus, readings.bus, len(self.buses) + readings.branch)


def concerns(result: BaseResult, places: Places) -> list[Concern]:
    """In the verdict's order: limits, then findings."""
    summary, broken, found = result.summary, result.tables.get("violations", {}), []
    for row in range(height(broken)):
        at = places.find(broken["element"][row], broken["kind"][row] != "overload")
        found.append(Concern("violation", (series.violation if "peak" in broken else violation)(broken, row), at))
    for error in summary.get("model_errors") or ():
        found.append(Concern("model error", error["finding"], places.of_error(error["kind"], error["element"])))
    if "meters" in result.tables:
        found += _suspects_over_time(result.tables["meters"], places, sum(summary["counts"].values()))
    if "readings" in result.tables:
        found += _suspects(result)
    if result.status in ("solved", "partial"):
        unseen = "not energised" if result.analysis == "pf" else "unobservable"
        for kind, key, text in ((unseen, "unobservable", ""), ("ambiguous", "ambiguous", ": another voltage may fit")):
            found += [Concern(kind, f"bus {name}{text}", places.find(name, True)) for name in summary.get(key, ())]
    return found


def _suspects_over_time(meters: Columns, places: Places, snapshots: int) -> Iterator[Concern]:
    """Without those that chance alone would name now and then."""
    number = {name: k for k, name in enumerate(places.circuit.readings.names)}
    for row in np.flatnonzero(meters["suspect"] > _BY_CHANCE * snapshots).tolist():
        name, tag, times = (meters[key][row] for key in ("name", "tag", "suspect"))
        text = f"{name}{f' ({tag})' if tag else ''}, in {times:,} of {snapshots:,} snapshots"
        yield Concern("suspect", text, (places.of_reading(number[name]),))


def standing(record: Record, words: RecordWords, places: Places) -> list[Concern]:
    """The alarms of one snapshot of a series."""
    circuit, state = places.circuit, record.state
    found = [
        Concern("model error", mark.strip("[]"), places.of_error(*key)) for key, mark in words.marks(record).items()
    ]
    loading = state.get("loading", np.zeros(0))
    for k in sorted(np.flatnonzero(loading > 100).tolist(), key=lambda k: -loading[k]):
        text = f"{circuit.branches.names[k]} is loaded to {loading[k]:.1f}%"
        found.append(Concern("violation", text, (len(circuit.buses) + k,)))
    for kind in state.keys() & {"undervoltage", "overvoltage"}:
        for k in np.flatnonzero(~np.isnan(state[kind])).tolist():
            found.append(
                Concern("violation", f"bus {circuit.buses.names[k]} has {kind}, {state[kind][k]:.4f} p.u.", (k,))
            )
    for k, name in zip(record.suspects, words.suspects(record)):
        found.append(Concern("suspect", f"{name} looks wrong", (places.of_reading(k),)))
    if reason := words.reason(replace(record, model_errors=())):
        found.insert(
            0, Concern("unobservable", reason if record.status == "solved" else f"{record.status}: {reason}", ())
        )
    return found


def _suspects(result: BaseResult) -> Iterator[Concern]:
    table, readings, buses = result.tables["readings"], result.circuit.readings, len(result.circuit.buses)
    rows, on_bus = np.flatnonzero(table["bad"]), readings.of("vm", "va", "vr", "vi") | (readings.branch < 0)
    for k in rows[np.argsort(-np.nan_to_num(table["normalized_residual"][rows]), kind="stable")].tolist():
        unit, tag, estimated = table["unit"][k], table["tag"][k], table["estimated_in_unit"][k]
        text = f"{readings.names[k]}{f' ({tag})' if tag else ''} reads {table['measured_in_unit'][k]:.6g} {unit}"
        text = text.rstrip() + f"; the estimate is {estimated:.5g} {unit}".rstrip() * bool(np.isfinite(estimated))
        places = () if on_bus[k] else (buses + int(readings.branch[k]),)
        yield Concern("suspect", text + " (left out)" * bool(table["removed"][k]), (*places, int(readings.bus[k])))
