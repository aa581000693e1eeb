"""The files that a script names: other scripts, coordinates and columns of numbers."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path

from ecsim.formats.opendss.syntax import Parameter, parameters
from ecsim.netlist.syntax.source import Source


def locate(folder: Path, name: str) -> Path | None:
    """Scripts come from Windows, so a backslash divides folders and letter case does not count. Of a path on another
    machine, the longest tail that exists here is taken. A network share is never opened."""
    parts = [part for part in re.split(r"[\\/]", name.strip()) if part]
    if re.match(r"[\\/]{2}|[A-Za-z]:|/", name):
        starts = [(folder, parts[k:]) for k in range(1, len(parts))]
        local = Path(name).is_absolute() and not re.match(r"[\\/]{2}", name)
        starts = [(Path(Path(name).anchor), list(Path(name).parts[1:]))] * local + starts
    else:
        starts = [(folder, parts)]
    return next((found for start in starts if (found := _descend(*start))), None)


def _descend(path: Path, parts: list[str]) -> Path | None:
    for part in parts:
        if not os.path.exists(path / part):
            try:
                part = min(entry for entry in os.listdir(path) if entry.lower() == part.lower())
            except (OSError, ValueError):
                return None
        path /= part
    return path


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def coordinates(source: Source) -> dict[str, tuple[float, float]]:
    rows = ([parameter.value for parameter in parameters(line.replace(";", ","))] for line in source.lines)
    return {row[0].lower(): (float(row[1]), float(row[2])) for row in rows if sum(map(is_number, row[1:3])) == 2}


def column(source: Source, request: list[Parameter]) -> str:
    """The numbers that `(file=NAME column=2 header=yes)` stands for."""
    options = {parameter.name[:1]: parameter.value for parameter in request[1:]}
    place = int(options["c"]) - 1 if options.get("c", "").isdecimal() else 0
    rows = (line.replace(",", " ").split() for line in source.lines[options.get("h", "n")[0] in "yYtT" :])
    return " ".join(row[place] for row in rows if len(row) > place >= 0 and is_number(row[place]))
