"""The Python interface for one circuit and one snapshot."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecsim import circuit as public
from ecsim.engine.powerflow import newton
from ecsim.engine.simulation.metering import Recipe, add_meters
from ecsim.engine.solution import Solution
from ecsim.files import check_output, inputs_of, replacing
from ecsim.formats import import_case, is_case, locate_case
from ecsim.formats.tables import with_stated_readings
from ecsim.formats.tables.tag_map import TagMap
from ecsim.models.errors import InputError, Position, did_you_mean
from ecsim.netlist import library
from ecsim.netlist.circuit import Circuit, options_for
from ecsim.netlist.elaboration.reader import read_netlist
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import Source, read_source, tidy
from ecsim.netlist.writer import write_netlist
from ecsim.reports.findings import explained
from ecsim.reports.phases import compared
from ecsim.reports.printable import Result
from ecsim.results.snapshot import Snapshot
from ecsim.studies.session import Session
from ecsim.studies.sources import SnapshotMaker

if TYPE_CHECKING:
    from ecsim.engine.simulation.placement import Placement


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
    """The circuit as a flat netlist, which is also saved if there is a `path`."""
    text = write_netlist(circuit)
    if path is not None:
        check_output(Path(path), inputs_of(circuit))
        with replacing(Path(path)) as draft:
            draft.write_text(text, "utf-8", newline="\n")
    return text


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
        circuit = replace(circuit, sources=(Source(str(path), "", path.absolute()),))
    with explained():
        if circuit.solved:
            circuit = compared(circuit, newton.power_flow(circuit, circuit.options))
        return public.editable(add_meters(circuit, recipe) if recipe else circuit)


class Estimator:
    """Estimates many snapshots of one circuit, analysing its structure once. Use it from one thread at a time."""

    def __init__(self, circuit: Circuit, method: str | None = None, **options: object) -> None:
        self.circuit = circuit
        self._session = Session(circuit, options_for(circuit, "se", {"method": method, **options}))
        self._session.estimator()  # a circuit that cannot be estimated is refused here
        self._tag_map = TagMap(circuit, self._session.options.interval)

    def solve(self, values: Any = None) -> Result:
        """The estimate of one snapshot, whatever was solved before.

        `values` is a mapping or a pandas Series by name or tag, as in a series; other readings keep the circuit's
        values. A list or an array follows `circuit.readings.names`. NaN is a missing reading.
        """
        if hasattr(values, "columns"):
            raise InputError.of("a snapshot is one row", hint="use frame.iloc[0], or run_series for all of them")
        if hasattr(values, "items") and not _is_unlabelled(values):
            slots, given = self._tag_map.fill(values.items())
            snapshot = SnapshotMaker(self._session.circuit, slots).snapshot("", given)
        else:
            snapshot = Snapshot("", self._session.circuit.readings.values if values is None else values)
        return _result(self._session.estimate(snapshot), self._session.options)


def _is_unlabelled(values: Any) -> bool:
    """A pandas Series that was made from an array has only its positions for labels."""
    index = getattr(values, "index", None)
    return type(index).__name__ == "RangeIndex" and list(values.index) == list(range(len(values)))


def _result(solution: Solution, options: Options) -> Result:
    result = Result(solution)
    result.units = options.units
    return result


def estimate(circuit: Circuit, method: str | None = None, **options: object) -> Result:
    """Estimates the state. Keywords are those of `.options` and `.se`."""
    return Estimator(circuit, method, **options).solve()


def power_flow(circuit: Circuit, **options: object) -> Result:
    settings = options_for(circuit, "pf", options)
    return _result(newton.power_flow(circuit, settings), settings)


def place(circuit: Circuit) -> Placement:
    """A smallest set of PMUs that, with the circuit's own meters, makes every bus observable."""
    from ecsim.engine.simulation.placement import place_pmus  # scipy.optimize is slow to import

    return place_pmus(circuit)
