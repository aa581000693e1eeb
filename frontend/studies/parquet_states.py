"""A series' finished states as a Parquet file."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv, parquet

from ecsim.reports.data import unguarded

_UTC = pa.timestamp("us", "UTC")


def _array(times: Any) -> Any:
    with suppress(pa.ArrowException):  # a DataFrame may mix types in one column
        return times if isinstance(times, pa.Array) else pa.array(times)
    return pa.array(list(map(str, times)))


def write_parquet(spool: Path, path: Path, names: list[str], texts: int, times: Any) -> None:
    """Copies a CSV file of states. Its first `texts` columns lose the quote that guarded them there, and `times`
    takes the place of the very first. With None, that one is read as UTC."""
    times = times if times is None else _array(times)
    keys = [str(place) for place in range(len(names))]
    types = [pa.string() if place < texts else pa.float64() for place in range(len(names))]
    schema = pa.schema(zip(names, [_UTC if times is None else times.type, *types[1:]]))
    reading = csv.ReadOptions(column_names=keys, skip_rows_after_names=1, block_size=2**25, use_threads=False)
    converting = csv.ConvertOptions(column_types=dict(zip(keys, types)))
    with (
        csv.open_csv(spool, reading, csv.ParseOptions(newlines_in_values=True), converting) as batches,
        parquet.ParquetWriter(path, schema, use_dictionary=False, write_statistics=False) as writer,
    ):
        for batch in batches:
            columns = [batch.columns[0].cast(_UTC) if times is None else times[: len(batch)], *batch.columns[1:]]
            times = times if times is None else times[len(batch) :]
            for place in range(1, texts):
                columns[place] = pa.array([unguarded(text) or None for text in columns[place].to_pylist()], pa.string())
            writer.write_batch(pa.record_batch(columns, schema=schema))
