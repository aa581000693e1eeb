"""The Python interface for one circuit and one snapshot."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ecsim import circuit as public
from ecsim.engine.powerflow import newton
from ecsim.engine.simulation.metering import Recipe, add_meters
from ecsim.engine.solution import Solution
from ecsim.formats import import_case, is_case, locate_case
from ecsim.formats.tables import with_stated_readings
from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError, Position, did_you_mean
from ecsim.netlist import library
from ecsim.netlist.circuit import Circuit, options_for
from ecsim.netlist.deviations import with_deviations
from ecsim.netlist.elaboration.reader import read_netlist
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import Source, detect_encoding, read_source, tidy
from ecsim.netlist.writer import write_netlist
from ecsim.reports import cases
from ecsim.reports.findings import explained
from ecsim.reports.phases import compared
from ecsim.reports.printable import Result
from ecsim.results.snapshot import Snapshot
from ecsim.studies.session import Session

if TYPE_CHECKING:
    from ecsim.engine.simulation.placement import Placement
    from ecsim.formats.tables.tag_map import TagMap


def load(path: str | os.PathLike[str]) -> public.Circuit:
    """Reads a netlist file, or the standard library's netlist of that name."""
    file = Path(path)
    if not os.path.isfile(file) and str(file) == file.name:
        file = library.find(file.name) or file
        if not os.path.exists(file):
            hint = did_you_mean(file.name, [*library.entries(), *map(str, Path().glob("*.ecn"))])
            raise InputError.of("no such file", Position(str(path)), hint)
    if is_case(file):
        raise InputError.of("this is not a netlist", Position(str(path)), f"read it with ecsim.convert({str(path)!r})")
    return public.editable(with_stated_readings(read_netlist(read_source(file))))


def parse(text: str, name: str = "<netlist>") -> public.Circuit:
    """Reads a netlist's text. Its includes are relative to the working directory."""
    return public.editable(with_stated_readings(read_netlist(Source(name, tidy(text)))))


def write(circuit: Circuit, path: str | os.PathLike[str] | None = None) -> str:
    """Saves the circuit in the format that the extension of `path` names, and returns the text.

    `.ecn`, or no `path`, is a flat netlist, and `.m` a MATPOWER case. `.raw` (PSS/E), `.json` (pandapower) and `.dss`
    update the file that the circuit was converted from. What a format holds only roughly gives a `UserWarning`.
    """
    if path is None:
        return write_netlist(circuit)
    written = cases.save(circuit, Path(path))
    cases.warn(written.warnings)
    return written.data.decode(detect_encoding(written.data), "replace")


def convert(
    case: Any, measure: str | None = None, *, phases: int | None = None, hz: float | None = None, **meters: Any
) -> public.Circuit:
    """From another program's file, the name of a MATPOWER case, or a pandapower `net`.

    `measure` adds meters; `pmus`, `placement`, `noise`, `pf_noise`, `vm_share` and `seed` then say how.
    `phases` (1 or 3) and `hz` are for power-grid-model's files, which do not state them, and `phases` for a net.
    """
    if unknown := meters.keys() - Recipe.__dataclass_fields__.keys():
        raise InputError.of(f"convert has no argument {', '.join(sorted(unknown))}")
    if meters and not measure:
        raise InputError.of(f"{', '.join(meters)} can only be used with measure=paper, scada or feeder")
    recipe = Recipe(measure, **meters) if measure else None
    circuit = import_case(case, phases, hz)
    if isinstance(case, str | os.PathLike):
        path = locate_case(case)
        circuit = replace(circuit, sources=circuit.sources or (Source(str(path), "", path.absolute()),))
    with explained():
        if circuit.solved:
            circuit = compared(circuit, newton.power_flow(circuit, circuit.options))
        return public.editable(add_meters(circuit, recipe) if recipe else circuit)


class Estimator:
    """Estimates many snapshots of one circuit, analysing its structure once. Use it from one thread at a time.

    `method` and the keywords are those of `estimate`. Then `solve(values)` gives each snapshot's `Result`.
    """

    def __init__(self, circuit: Circuit, method: str | None = None, **options: object) -> None:
        self.circuit = circuit
        self._session = Session(circuit, options_for(circuit, "se", {"method": method, **options}))
        self._session.estimator()  # a circuit that cannot be estimated is refused here
        self._other: tuple[Floats, Session] | None = None  # with the deviations that were last given

    @cached_property
    def _tag_map(self) -> TagMap:
        from ecsim.formats.tables.tag_map import TagMap

        return TagMap(self.circuit, self._session.options.interval)

    def solve(self, values: Any = None, sd: Any = None) -> Result:
        """The estimate of one snapshot, whatever was solved before.

        `values` is a mapping or a pandas Series by name or tag, as in a series; other readings keep the circuit's
        values. A list or an array follows `circuit.readings.names`. NaN is a missing reading.

        `sd` gives readings other standard deviations, in the same way and in the same units; NaN keeps the card's.
        Each new `sd` costs as much as a new `Estimator`.
        """
        session = self._session if sd is None else self._weighted_by(sd)
        if hasattr(values, "columns"):
            raise InputError.of("a snapshot is one row", hint="use frame.iloc[0], or run_series for all of them")
        if hasattr(values, "items") and not _is_unlabelled(values):
            from ecsim.studies.sources import SnapshotMaker

            slots, given = self._tag_map.fill(values.items())
            snapshot = SnapshotMaker(self._session.circuit, slots).snapshot("", given)
        else:
            snapshot = Snapshot("", self._session.circuit.readings.values if values is None else values)
        return _result(session.estimate(snapshot), session.options)

    def _weighted_by(self, sd: Any) -> Session:
        names = self._session.circuit.readings.names
        if hasattr(sd, "items") and not _is_unlabelled(sd):
            slots, given = self._tag_map.fill(sd.items())
            if (slots >= len(names)).any():
                raise InputError.of(f"{self._tag_map.names[slots.max()]} is no reading, and has no deviation")
            found = np.full(len(names), np.nan)
            found[slots] = given * np.sign(self._tag_map.fill((label, 1.0) for label, _ in sd.items())[1])
        else:
            try:
                found = np.array(sd, float).reshape(len(names))
            except (TypeError, ValueError):
                raise InputError.of(
                    f"sd is a mapping by name, or one number for each of {len(names)} readings"
                ) from None
        if (found < 0).any():
            raise InputError.of(f"the deviation of {names[int(np.argmax(found < 0))]} is negative")
        if not (self._other and np.array_equal(self._other[0], found, equal_nan=True)):
            self._other = found, Session(with_deviations(self._session.circuit, found), self._session.options)
        return self._other[1]


def _is_unlabelled(values: Any) -> bool:
    """A pandas Series that was made from an array has only its positions for labels."""
    index = getattr(values, "index", None)
    return type(index).__name__ == "RangeIndex" and list(values.index) == list(range(len(values)))


def _result(solution: Solution, options: Options) -> Result:
    result = Result(solution)
    result.units = options.units
    return result


def estimate(circuit: Circuit, method: str | None = None, **options: object) -> Result:
    """Estimates the state from the circuit's readings. A failure does not raise, so check the result's `status`.

    `method` is `auto`, `wls`, `ecf`, `linear` or `robust`. Other keywords are those of `.options` and `.se`, such as
    `baddata="remove"`, `model_errors="fix"`, `tolerance="3%"` or `forecasts="30%"`; `ecsim cards options` lists them.
    """
    return Estimator(circuit, method, **options).solve()


def power_flow(circuit: Circuit | Result, **options: object) -> Result:
    """The power flow of a circuit's stated loads and set points. That of a `Result` is of its `to_circuit()`.

    Keywords are those of `.options` and `.pf`, such as `qlim=True`. Check the result's `status`.
    """
    if not isinstance(circuit, Circuit):
        circuit = circuit.to_circuit()
        cases.warn(circuit.warnings)
    settings = options_for(circuit, "pf", options)
    return _result(newton.power_flow(circuit, settings), settings)


def place(circuit: Circuit) -> Placement:
    """A smallest set of PMUs that, with the circuit's own meters, makes every bus observable."""
    from ecsim.engine.simulation.placement import place_pmus  # scipy.optimize is slow to import

    return place_pmus(circuit)
