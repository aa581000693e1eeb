"""`ecsim calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ecsim.cli.commands import load, overrides_of, say
from ecsim.cli.progress import progress_bar
from ecsim.files import inputs_of
from ecsim.formats.tables.opening import file_and_sheet
from ecsim.reports.calibration import check_target
from ecsim.studies import calibration


def calibrate(
    file: str, readings: list[Path], series: list[str], settings: list[str], outputs: list[Path], **workers: Any
) -> int:
    overrides, circuit = overrides_of(None, settings), load(file, readings)
    for path in outputs:
        check_target(path, inputs_of(circuit) + [file_and_sheet(Path(source))[0] for source in series])
    with progress_bar() as progress:
        result = calibration.calibrate(circuit, series, progress=progress, **workers, **overrides)
    for warning in result.warnings:
        say(warning)
    for path in outputs:
        result.save(path)
    print(result)
    if result.helps and not any(path.suffix.lower() == ".ecn" for path in outputs):
        say("Add -o calibrated.ecn to keep the calibrated netlist.")
    return 0
