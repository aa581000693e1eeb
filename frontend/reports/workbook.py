"""Results as an Excel workbook: the verdicts, then a sheet for each table."""

from __future__ import annotations

import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from xlsxwriter import Workbook

from ecsim.reports.data import stacked
from ecsim.reports.display import heading
from ecsim.reports.terminal import in_full
from ecsim.reports.verdict import verdict
from ecsim.results.base import BaseResult, height

_SHEET_ROWS = 2**20 - 1  # Excel's limit, less the headings


def save_workbook(results: Sequence[BaseResult], path: Path) -> None:
    lines = [results[0].circuit.title]
    for said in map(verdict, results):
        lines += ["", *in_full(said)]
    packed = io.BytesIO()
    with Workbook(packed, {"in_memory": True}) as book:
        _add_sheets(book, "summary", {"ecsim": lines})
        for name in dict.fromkeys(name for result in results for name in result.tables):
            _add_sheets(book, name, stacked(results, name))
    path.write_bytes(packed.getbuffer())


def _add_sheets(book: Any, name: str, columns: dict[str, list[Any]]) -> None:
    """A table that is too long for one sheet goes on in the next."""
    rows, bold = zip(*columns.values()), book.add_format({"bold": True})
    for number, start in enumerate(range(0, max(height(columns), 1), _SHEET_ROWS), 1):
        sheet = book.add_worksheet(f"{name} {number}" if start else name)
        sheet.freeze_panes(1, 1)
        for k, (key, column) in enumerate(columns.items()):
            sheet.write_string(0, k, key, bold)
            if (with_unit := heading(key)) != key:
                sheet.data_validation(0, k, 0, k, {"validate": "any", "input_message": with_unit})
            widest = max(len(text) for text in [key, *column[:200]] if isinstance(text, str))
            sheet.set_column(k, k, min(max(widest + 3, 12), 120))
        if len(columns) > 1:
            sheet.autofilter(0, 0, min(height(columns) - start, _SHEET_ROWS), len(columns) - 1)
        for row, cells in enumerate(islice(rows, _SHEET_ROWS), 1):
            for k, cell in enumerate(cells):
                if isinstance(cell, str):
                    _write_text(sheet, row, k, cell)
                elif cell is not None:
                    (sheet.write_boolean if isinstance(cell, bool) else sheet.write_number)(row, k, cell)


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    """Never as a formula or a link. XlsxWriter takes <r>...</r> for its own markup, unless it comes in pieces."""
    text = text.encode(errors="replace").decode()
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
