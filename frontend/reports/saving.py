"""Writes results to a file, in the format that its extension names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from ecsim.files import check_output, inputs_of, replacing
from ecsim.models.errors import InputError, Position
from ecsim.netlist.extras import require
from ecsim.reports import data, spice
from ecsim.results.outcome import Outcome

FORMATS = (".json", ".csv", ".html", ".raw", ".png", ".svg")


def check_target(path: Path, inputs: Iterable[Path]) -> None:
    """Raises now whatever would stop `save` after a long solve."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        hint = "`ecsim export` writes a .cir" if suffix == ".cir" else f"use one of {' '.join(FORMATS)}"
        raise InputError.of("the extension does not name an output format", Position(str(path)), hint)
    if suffix in (".png", ".svg"):
        require("matplotlib", "plot", "a picture")
    check_output(path, inputs)


def save(outcomes: Sequence[Outcome], path: Path) -> None:
    check_target(path, inputs_of(outcomes[0].circuit))
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix in (".png", ".svg"):
            from ecsim.reports.plot import save_picture

            save_picture(outcomes, draft, suffix[1:])
            return
        if suffix == ".html":
            from ecsim.reports.page import page

            text = page(outcomes)
        else:
            text = {".json": data.json_text, ".csv": data.csv_text, ".raw": spice.rawfile}[suffix](outcomes)
        draft.write_text(text, "utf-8", "replace", "\n")
