"""A stream as a series: each row is written as soon as it is solved, and the summary does not grow."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecsim.files import RowFile, check_output
from ecsim.interruption import interruption
from ecsim.models.errors import InputError, Position
from ecsim.reports.printable import Series
from ecsim.studies.live.source import StreamSource, WatchSink
from ecsim.studies.outputs import Outputs, Web, is_json_lines, is_parquet
from ecsim.studies.runner import OrderedPass
from ecsim.studies.sinks.states import CsvSink, StateTable

if TYPE_CHECKING:
    from ecsim.studies.sinks.parquet import ParquetSink

MOST_ROWS = 2000  # in the summary


def run_stream(
    source: StreamSource, paths: list[Path], resume: bool, as_frame: bool, web: Web | None
) -> tuple[Series, Any]:
    """The summary, and the DataFrame if one is asked for.

    Parquet cannot be read until it is closed, so its rows are also in `OUT.partial`.
    """
    session = source.session
    table = StateTable(session.circuit, session.options.write)
    row_paths = [_row_path(path, source.inputs, resume) for path in paths]
    with ExitStack() as stack:
        stop = stack.enter_context(interruption())
        outputs = Outputs(table, session.options, paths, as_frame, stack, MOST_ROWS)
        for sink, path in zip(outputs.parquets, filter(is_parquet, paths)):
            stack.callback(_save_stream, sink, path)
        files = [stack.enter_context(closing(RowFile(path))) for path in row_paths if not is_json_lines(path)]
        rows = CsvSink(table, [*(file.append for file in files), source.listener.write])
        ordered = OrderedPass(session.circuit, [rows, WatchSink(source, table.words), *outputs.sinks])
        if web:
            outputs.serve(web, session, ordered)
        ordered.run([session.solve(snapshot)] for snapshot in stack.enter_context(closing(source.snapshots(stop))))
    if not source.watch.rows:
        raise KeyboardInterrupt if stop.is_set() else InputError.of("no time stamp is a multiple of the option every")
    summary = outputs.summary(ordered, source.account(outputs.stretch) | {"interrupted": stop.is_set()})
    return summary, outputs.frame.frame() if outputs.frame else None


def _row_path(output: Path, inputs: list[Path], resume: bool) -> Path:
    check_output(output, inputs)
    if not is_parquet(output):
        return output
    check_output(partial := Path(f"{output}.partial"), inputs)
    if resume and partial.exists():
        message = "these are the rows of an unfinished run, and a stream cannot go on from them"
        raise InputError.of(message, Position(str(partial)), "move the file, or use --restart to discard it")
    return partial


def _save_stream(sink: ParquetSink, output: Path) -> None:
    if sink.rows:
        sink.save()
        Path(f"{output}.partial").unlink()
