"""Tells what kind of table a source is, and opens it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ecsim.formats.tables.csv_file import CsvSheet
from ecsim.formats.tables.sheet import Knows, Sheet
from ecsim.models.errors import InputError, Position
from ecsim.netlist.extras import require
from ecsim.netlist.syntax.source import check_readable

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # also the start of any workbook that has a password


def file_and_sheet(path: Path) -> tuple[Path, str]:
    """`BOOK.xlsx#SHEET` names a sheet."""
    book, _, title = path.name.partition("#")
    if not os.path.exists(path) and book.lower().endswith((".xlsx", ".xlsm")):
        return path.with_name(book), title
    return path, ""


def open_sheet(source: Any, knows: Knows, most_rows: int) -> Sheet:
    """A file goes by its first bytes, not by its name."""
    if not isinstance(source, str | os.PathLike):
        if not (hasattr(source, "columns") and hasattr(source, "iloc")):
            raise InputError.of(f"a table is a file's name or a pandas DataFrame, not a {type(source).__name__}")
        from ecsim.formats.tables.frame import FrameSheet

        return FrameSheet(source, most_rows)
    path, title = file_and_sheet(Path(source))
    check_readable(path, None)
    with path.open("rb") as file:
        start = file.read(4)
    if start == _OLD_EXCEL:
        message = "this workbook is in the old .xls format, or has a password"
        raise InputError.of(message, Position(str(path)), "save it as .xlsx or CSV")
    if start == b"PK\3\4":
        require("openpyxl", "tables", "Excel")
        from ecsim.formats.tables.workbook import Workbook

        return Workbook(path, title, knows, most_rows)
    if start == b"PAR1" or path.suffix.lower() == ".parquet":
        require("pyarrow", "tables", "Parquet")
        from ecsim.formats.tables.parquet import ParquetSheet

        return ParquetSheet(path, most_rows)
    return CsvSheet(path, knows, most_rows)
