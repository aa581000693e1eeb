"""What each command does. Each returns its exit status."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from ecsim import api
from ecsim.cli.proposal import pmu_cards
from ecsim.cli.reference import reference
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.mna.network import Network
from ecsim.engine.powerflow.balance import gather_demands
from ecsim.engine.split_circuit import split_circuit
from ecsim.files import check_output, inputs_of, replacing
from ecsim.models.errors import Diagnostic, EcsimError, InputError, Position, SolveError, did_you_mean
from ecsim.netlist import library
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.syntax.source import read_source
from ecsim.reports import saving, spice
from ecsim.reports.printable import Result
from ecsim.reports.terminal import render
from ecsim.reports.verdict import count, verdict
from ecsim.results.outcome import Outcome
from ecsim.studies.analyses import planned
from ecsim.studies.analyses import run as run_analyses
from ecsim.studies.series import STATE_FORMATS, run_series
from ecsim.studies.workers import Progress


def _say(message: object) -> None:
    print(message, file=sys.stderr)


def guarded(command: Callable[..., int], *arguments: Any, **keywords: Any) -> int:
    try:
        return command(*arguments, **keywords)
    except EcsimError as error:
        _say(error if isinstance(error, InputError) else f"error: {error}")
        return 1 if isinstance(error, SolveError) else 2
    except MemoryError:
        _say("error: out of memory")
        return 1


def _warned(circuit: Circuit) -> Circuit:
    for warning in circuit.warnings:
        _say(warning)
    return circuit


def _overrides(method: str | None, settings: list[str]) -> dict[str, Any]:
    found = {}
    for setting in settings + ([f"method={method}"] if method else []):
        key, _, value = (part.strip() for part in setting.partition("="))
        found[key.lower()] = value if "=" in setting else "on"
    Options().updated(found)
    return found


@contextmanager
def _progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    # No refresh thread, since worker processes may be forked.
    bar = progress.Progress(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
    task = bar.add_task("solving", visible=False)
    with bar:
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True, refresh=True)


def _status(outcomes: Sequence[Outcome], on_screen: bool = False) -> int:
    """Says what failed on standard error, unless the report is `on_screen` already."""
    failed = [outcome for outcome in outcomes if outcome.status != "solved"]
    for outcome in [] if on_screen else failed[:5]:
        found = verdict(outcome)
        _say(" ".join([f"{found.heading}.", found.headline, *outcome.summary.get("notes", ())]))
    return 1 if failed else 0


def run(
    file: str,
    method: str | None,
    settings: list[str],
    outputs: list[Path],
    series: Path | None,
    resume: bool,
    jobs: int,
    scheduler: str | None,
    timing: bool,
) -> int:
    overrides, started = _overrides(method, settings), perf_counter()
    circuit = _warned(api.load(file))
    loaded = perf_counter()
    states = list(dict.fromkeys(path for path in outputs if series and path.suffix.lower() in STATE_FORMATS))
    others = [path for path in outputs if path not in states]
    for path in others:
        saving.check_target(path, inputs_of(circuit) + ([series] if series else []))
        if series and path.suffix.lower() == ".raw":
            raise InputError.of("a series cannot be written as a rawfile", Position(str(path)))
    if method and not series and all(analysis.kind == "pf" for analysis in planned(circuit)):
        _say(Diagnostic("--method has no effect, since this netlist runs only .pf", severity="warning"))
    outcomes: Sequence[Outcome]
    with _progress_bar() as progress:
        keywords = {"jobs": jobs, "scheduler": scheduler, "progress": progress, **overrides}
        if series:
            outcomes = [_run_series(circuit, series, states, not outputs, resume=resume, **keywords)]
        else:
            outcomes = run_analyses(circuit, **keywords)
    solved = perf_counter()
    report = render(outcomes)
    checked = perf_counter()
    for path in others:
        saving.save(outcomes, path)
    print(report, file=sys.stderr if series and not outputs else sys.stdout)
    if timing:
        stamp = sum(
            outcome.timings["stamp"] for outcome in outcomes if isinstance(outcome, Result) and not outcome.step
        )
        spans = loaded - started, stamp, solved - loaded - stamp, checked - solved, perf_counter() - checked
        _say("seconds: parse={:.3f} stamp={:.3f} solve={:.3f} assess={:.3f} write={:.3f}".format(*spans))
    return _status(outcomes, sys.stdout.isatty() and sys.stderr.isatty() and not circuit.sweep)


def _run_series(circuit: Circuit, series: Path, states: list[Path], to_stdout: bool, **keywords: Any) -> Outcome:
    if states:
        try:
            outcome = run_series(circuit, series, states, **keywords)
        except KeyboardInterrupt:
            _say(f"The finished rows are in {states[0]}.partial; the same command goes on from there.")
            raise
        if outcome.resumed:
            _say(f"resumed after {count(outcome.resumed, 'snapshot')}")
        return outcome
    with TemporaryDirectory() as folder:
        outcome = run_series(circuit, series, path := Path(folder, "states.csv"), **keywords)
        if to_stdout:
            with path.open(encoding="utf-8") as file:
                shutil.copyfileobj(file, sys.stdout)
    return outcome


def convert(case: str, output: Path | None, measure: str | None, **meters: Any) -> int:
    given = {key: value for key, value in meters.items() if value is not None}
    if given and not measure:
        raise InputError.of(f"--{next(iter(given)).replace('_', '-')} needs --measure paper or --measure scada")
    circuit = _warned(api.convert(case, measure, **given))
    text = api.write(circuit, output)
    if output:
        _say(f"wrote {output}: {_size(circuit)}")
    else:
        sys.stdout.write(text)
    return 0


def _size(circuit: Circuit) -> str:
    parts = (circuit.buses, "bus", "buses"), (circuit.branches, "branch", "branches"), (circuit.readings, "reading", "")
    return ", ".join(count(len(part), *nouns) for part, *nouns in parts)


def check(file: str) -> int:
    circuit = _warned(api.load(file))
    points = map(circuit.sweep.circuit, range(len(circuit.sweep))) if circuit.sweep else [circuit]
    for point in points:
        for analysis in planned(point) if len(point.buses) else ():  # a library has only definitions
            if analysis.kind == "pf":
                gather_demands(Network(point))
            else:
                StateEstimator(point, api.options_for(point, "se", analysis.settings)).check_method()
    print(f"{file}: no errors, {count(len(circuit.warnings), 'warning')}; {_size(circuit)}")
    return 0


def export(file: str, output: Path, method: str | None, settings: list[str]) -> int:
    overrides, circuit = _overrides(method, settings), _warned(api.load(file))
    check_output(output, inputs_of(circuit))
    if output.suffix.lower() in (".ecn", *saving.FORMATS) and output.suffix.lower() != ".raw":
        raise InputError.of("export writes a SPICE deck (.cir) or a rawfile (.raw)", Position(str(output)))
    if circuit.sweep:
        _say(Diagnostic("export uses the .param values and leaves out .step", severity="warning"))
    analyses = planned(circuit)
    estimates = any(analysis.kind != "pf" for analysis in analyses)
    result = (api.estimate if estimates else api.power_flow)(replace(circuit, analyses=analyses[::-1]), **overrides)
    if output.suffix.lower() == ".raw":
        result.save(output)
    elif result.status == "solved":
        gpmu = api.options_for(result.circuit, "se", overrides).gpmu
        with replacing(output) as draft:
            draft.write_text(spice.deck(split_circuit(result.solution, gpmu), circuit.title), "utf-8", newline="\n")
    return _status([result])


def place(file: str) -> int:
    circuit = _warned(api.load(file))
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
