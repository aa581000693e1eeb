"""Writes results to a file, in the format that its extension names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from ecsim.files import check_output, inputs_of, replacing
from ecsim.models.errors import InputError, Position
from ecsim.netlist.extras import require
from ecsim.reports import data, spice
from ecsim.results.base import BaseResult

FORMATS = (".json", ".csv", ".xlsx", ".html", ".raw", ".png", ".svg")


def check_target(path: Path, inputs: Iterable[Path]) -> None:
    """Raises now whatever would stop `save` after a long solve."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        hint = "`ecsim export` writes a .cir" if suffix == ".cir" else f"use one of {' '.join(FORMATS)}"
        raise InputError.of("the extension does not name an output format", Position(str(path)), hint)
    if suffix in (".png", ".svg"):
        require("matplotlib", "plot", "a picture")
    if suffix == ".xlsx":
        require("xlsxwriter", "tables", "a workbook")
    check_output(path, inputs)


def save(results: Sequence[BaseResult], path: Path, table: str | None = None) -> None:
    """`table` chooses the one that a .csv file holds."""
    check_target(path, inputs_of(results[0].circuit))
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".json":
            with draft.open("wb") as file:
                file.writelines(data.json_parts(results))
        elif suffix == ".xlsx":
            from ecsim.reports.workbook import save_workbook

            save_workbook(results, draft)
        elif suffix in (".png", ".svg"):
            from ecsim.reports.plot import save_picture

            save_picture(results, draft, suffix[1:])
        else:
            draft.write_text(_text(results, suffix, table), "utf-8", "replace", "\n")


def _text(results: Sequence[BaseResult], suffix: str, table: str | None) -> str:
    if suffix == ".html":
        from ecsim.reports.page import page

        return page(results)
    return data.csv_text(results, table) if suffix == ".csv" else spice.rawfile(results)
