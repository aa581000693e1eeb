"""`ecsim run`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from ecsim import analyses
from ecsim.cli.commands import exit_status, load, overrides_of, say
from ecsim.cli.progress import progress_bar
from ecsim.files import inputs_of
from ecsim.formats.writing import FORMATS as CASE_FORMATS
from ecsim.models.errors import Diagnostic, InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.reports import cases, saving
from ecsim.reports.data import csv_text
from ecsim.reports.printable import Result
from ecsim.reports.terminal import render
from ecsim.results.base import BaseResult


def run(
    file: str,
    readings: list[Path],
    method: str | None,
    settings: list[str],
    outputs: list[Path],
    table: str | None,
    series: list[str],
    frames: int | None,
    resume: bool,
    timing: bool,
    web: str | None,
    solved_cases: list[Path],
    **workers: Any,
) -> int:
    overrides, started = overrides_of(method, settings), perf_counter()
    if series and table:
        raise InputError.of("--table is not for a series", hint="--option write=flows adds the flows to its rows")
    if frames and not series:
        raise InputError.of("--frames is for a PMU stream", hint="give one with --series")
    if web is not None and not series:
        raise InputError.of("--web shows a series or a stream as it runs", hint="give one with --series")
    circuit = load(file, readings)
    loaded = perf_counter()
    _check_cases(circuit, solved_cases, outputs, bool(series))
    results: Sequence[BaseResult]
    if series:
        from ecsim.cli.series import run as run_series

        keywords = workers | overrides | {"resume": resume, "frames": frames, "web": web}
        summary, outputs_left = run_series(circuit, series, outputs, **keywords)
        results = [summary]
    else:
        results, outputs_left = _analyses(circuit, method, outputs, workers | overrides), outputs
    solved = perf_counter()
    report = render(results)
    checked = perf_counter()
    prints_table = bool(table) and not any(path.suffix.lower() == ".csv" for path in outputs)
    if prints_table:
        sys.stdout.write(csv_text(results, table))
    for path in outputs_left:
        saving.save(results, path, table)
    print(report, file=sys.stderr if prints_table or (series and not outputs) else sys.stdout)
    _save_cases(results, solved_cases)
    if timing:
        stamp = sum(result.timings["stamp"] for result in results if isinstance(result, Result) and not result.step)
        spans = loaded - started, stamp, solved - loaded - stamp, checked - solved, perf_counter() - checked
        say("seconds: parse={:.3f} stamp={:.3f} solve={:.3f} assess={:.3f} write={:.3f}".format(*spans))
    if getattr(results[0], "interrupted", False):
        return 130
    reported = prints_table or bool(series and not outputs)
    return exit_status(results, (reported or (sys.stdout.isatty() and sys.stderr.isatty())) and not circuit.sweep)


def _analyses(
    circuit: Circuit, method: str | None, outputs: list[Path], keywords: dict[str, Any]
) -> Sequence[BaseResult]:
    for path in outputs:
        saving.check_target(path, inputs_of(circuit))
    if method and all(analysis.kind == "pf" for analysis in analyses.planned(circuit)):
        say(Diagnostic("--method has no effect, since this netlist runs only .pf", severity="warning"))
    if awaited := np.flatnonzero(np.isnan(circuit.readings.values)).tolist():
        names = name_some((circuit.readings.tags[k] or circuit.readings.names[k] for k in awaited), 5)
        message = f"these readings have no value, and are not used: {names}"
        say(Diagnostic(message, hint="give them one, or a --series", severity="warning"))
    with progress_bar() as progress:
        return analyses.run(circuit, progress=progress, **keywords)


def _check_cases(circuit: Circuit, paths: list[Path], outputs: list[Path], of_series: bool) -> None:
    for path in paths:
        at = Position(str(path))
        if of_series or circuit.sweep or all(analysis.kind == "mc" for analysis in analyses.planned(circuit)):
            raise InputError.of("--save-case is for one snapshot, and not for a series, .step or .mc", at)
        if path.suffix.lower() not in CASE_FORMATS:
            raise InputError.of(
                "the extension does not name a case's format", at, f"use one of {' '.join(CASE_FORMATS)}"
            )
        if path.resolve() in [output.resolve() for output in outputs]:
            raise InputError.of("this is both the case and the result", at, "choose another name for one")
        cases.check_target(circuit, path)


def _save_cases(results: Sequence[BaseResult], paths: list[Path]) -> None:
    """Of the last estimate, or if there is none, of the last power flow."""
    states = [result for result in results if isinstance(result, Result)]
    for path in paths:
        for warning in max(reversed(states), key=lambda result: result.analysis == "se").save_case(path):
            say(warning)
        say(f"wrote {path}")
