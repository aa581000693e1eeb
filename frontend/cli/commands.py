"""What the commands share, and the smaller ones. Each returns its exit status."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecsim import api
from ecsim.analyses import planned
from ecsim.cli.proposal import pmu_cards
from ecsim.cli.reference import reference
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.mna.network import Network
from ecsim.engine.powerflow.demands import gather_demands
from ecsim.engine.split_circuit import split_circuit
from ecsim.files import check_output, inputs_of, replacing
from ecsim.formats import is_case
from ecsim.formats.tables import with_readings
from ecsim.models.errors import Diagnostic, EcsimError, InputError, Position, SolveError, did_you_mean
from ecsim.netlist import library
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.energies import HOUR, as_powers
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import read_source
from ecsim.reports import cases, saving, spice
from ecsim.reports.verdict import count, verdict
from ecsim.results.base import BaseResult


def say(message: object) -> None:
    print(message, file=sys.stderr)


def guarded(command: Callable[..., int], *arguments: Any, **keywords: Any) -> int:
    try:
        return command(*arguments, **keywords)
    except EcsimError as error:
        say(error if isinstance(error, InputError) else f"error: {error}")
        return 1 if isinstance(error, SolveError) else 2
    except MemoryError:
        say("error: out of memory")
        return 1


def _metered(circuit: Circuit, readings: list[Path]) -> Circuit:
    for table in readings:
        circuit = with_readings(circuit, table)
    for warning in circuit.warnings:
        say(warning)
    return circuit


def load(file: str, readings: list[Path]) -> Circuit:
    """A netlist or any case that `convert` reads, with these tables of readings."""
    converts = is_case(file) and (os.path.exists(file) or not library.find(file))
    return _metered(api.convert(file) if converts else api.load(file), readings)


def overrides_of(method: str | None, settings: list[str]) -> dict[str, Any]:
    found = {}
    for setting in settings + ([f"method={method}"] if method else []):
        key, _, value = (part.strip() for part in setting.partition("="))
        found[key.lower()] = value if "=" in setting else "on"
    Options().updated(found)
    return found


def exit_status(results: Sequence[BaseResult], on_screen: bool = False) -> int:
    """Says what failed on standard error, unless the report is `on_screen` already."""
    failed = [result for result in results if result.status != "solved"]
    for result in [] if on_screen else failed[:5]:
        found = verdict(result)
        say(" ".join([f"{found.heading}.", found.headline, *result.summary.get("notes", ())]))
    return 1 if failed else 0


def convert(
    case: str, readings: list[Path], output: Path | None, measure: str | None, grid: dict[str, Any], **meters: Any
) -> int:
    given = {key: value for key, value in meters.items() if value is not None}
    if given and not measure:
        raise InputError.of(f"--{next(iter(given)).replace('_', '-')} needs --measure paper, scada or feeder")
    if output and output.suffix.lower() == ".m" and not (is_case(case) or measure):
        circuit = load(case, readings)
    else:
        circuit = _metered(api.convert(case, measure, **grid, **given), readings)
    if not output:
        sys.stdout.write(api.write(circuit))
        return 0
    for warning in cases.save(circuit, output).warnings:
        say(warning)
    say(f"wrote {output}: {_size(circuit)}")
    return 0


def _size(circuit: Circuit) -> str:
    parts = (circuit.buses, "bus", "buses"), (circuit.branches, "branch", "branches"), (circuit.readings, "reading", "")
    return ", ".join(count(len(part), *nouns) for part, *nouns in parts)


def check(file: str, readings: list[Path]) -> int:
    circuit = load(file, readings)
    points = map(circuit.sweep.circuit, range(len(circuit.sweep))) if circuit.sweep else [circuit]
    for point in points:
        for analysis in planned(point) if len(point.buses) else ():  # a library has only definitions
            if analysis.kind == "pf":
                gather_demands(Network(point))
            else:
                options = api.options_for(point, "se", analysis.settings)
                awaited = np.isnan(point.readings.values[point.readings.energies]).all()  # a series gives the interval
                StateEstimator(
                    as_powers(point, options.interval or (HOUR if awaited else None)), options
                ).check_method()
    print(f"{file}: no errors, {count(len(circuit.warnings), 'warning')}; {_size(circuit)}")
    return 0


def export(file: str, readings: list[Path], output: Path, method: str | None, settings: list[str]) -> int:
    overrides, circuit = overrides_of(method, settings), load(file, readings)
    check_output(output, inputs_of(circuit))
    if output.suffix.lower() in (".ecn", *saving.FORMATS) and output.suffix.lower() != ".raw":
        raise InputError.of("export writes a SPICE deck (.cir) or a rawfile (.raw)", Position(str(output)))
    if circuit.sweep:
        say(Diagnostic("export uses the .param values and leaves out .step", severity="warning"))
    analyses = planned(circuit)
    estimates = any(analysis.kind != "pf" for analysis in analyses)
    result = (api.estimate if estimates else api.power_flow)(replace(circuit, analyses=analyses[::-1]), **overrides)
    if output.suffix.lower() == ".raw":
        result.save(output)
    elif result.status == "solved":
        gpmu = api.options_for(result.circuit, "se", overrides).gpmu
        with replacing(output) as draft:
            draft.write_text(spice.deck(split_circuit(result.solution, gpmu), circuit.title), "utf-8", newline="\n")
    return exit_status([result])


def place(file: str, readings: list[Path]) -> int:
    circuit = load(file, readings)
    print(pmu_cards(circuit, api.place(circuit)))
    return 0


def examples(name: str | None) -> int:
    entries = library.entries()
    if name:
        if not (path := library.find(name)):
            raise InputError.of(f"the standard library has no '{name}'", hint=did_you_mean(name, entries))
        sys.stdout.write(read_source(path).text)
        return 0
    firsts = {name: read_source(path).lines[0] for name, path in entries.items()}
    width = max(map(len, firsts))
    for heading, parts in (("To run with `ecsim run NAME`:", False), ("To use with `.include <NAME>`:", True)):
        print(heading)
        for entry, first in firsts.items():
            if first.startswith("*") == parts:
                print(f"  {entry.ljust(width)}  {first.lstrip('* ')}")
    return 0


def cards(letter: str | None) -> int:
    print(reference(letter))
    return 0
