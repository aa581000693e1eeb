"""`ecsim run --series`. Only a run that has one imports this."""

from __future__ import annotations

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ecsim.cli.commands import say
from ecsim.cli.progress import progress_bar
from ecsim.files import inputs_of
from ecsim.formats.c37118.sources import is_stream
from ecsim.formats.tables.opening import file_and_sheet
from ecsim.models.errors import InputError, Position, SolveError
from ecsim.netlist.circuit import Circuit
from ecsim.reports import saving
from ecsim.reports.verdict import count
from ecsim.results.base import BaseResult
from ecsim.studies.live.watch import Listener
from ecsim.studies.series import STATE_FORMATS, run_series


def run(circuit: Circuit, series: list[str], outputs: list[Path], **keywords: Any) -> tuple[BaseResult, list[Path]]:
    """The summary, and the outputs that are left for it once the states are written."""
    states = list(dict.fromkeys(path for path in outputs if path.suffix.lower() in STATE_FORMATS))
    others = [path for path in outputs if path not in states]
    for path in others:
        saving.check_target(path, inputs_of(circuit) + [file_and_sheet(Path(source))[0] for source in series])
        if path.suffix.lower() == ".raw":
            raise InputError.of("a series cannot be written as a rawfile", Position(str(path)))
    if any(map(is_stream, series)):
        from ecsim.cli.stream import listening

        with listening(to_stdout=not outputs) as listener:
            return run_series(circuit, series, states, listener=listener, **keywords), others
    with progress_bar() as progress:
        return _recorded(
            circuit, series, states, not outputs, progress=progress, listener=Listener(say), **keywords
        ), others


def _recorded(circuit: Circuit, series: list[str], states: list[Path], to_stdout: bool, **keywords: Any) -> BaseResult:
    with TemporaryDirectory() as folder:
        try:
            result = run_series(circuit, series, states or Path(folder, "states.csv"), **keywords)
        except (KeyboardInterrupt, SolveError):
            if states and Path(f"{states[0]}.partial").exists():
                say(f"The finished rows are in {states[0]}.partial; the same command goes on from there.")
            raise
        if to_stdout:
            with Path(folder, "states.csv").open(encoding="utf-8") as file:
                shutil.copyfileobj(file, sys.stdout)
    for warning in result.warnings:
        say(warning)
    if result.resumed:
        say(f"resumed after {count(result.resumed, 'snapshot')}")
    return result
