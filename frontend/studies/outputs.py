"""The outputs that a recorded series and a stream both have, as sinks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from copy import copy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ecsim.files import RowFile
from ecsim.netlist.extras import require
from ecsim.netlist.options import Options
from ecsim.reports.printable import Series
from ecsim.results.series import verdict_columns
from ecsim.studies.runner import OrderedPass
from ecsim.studies.session import Session
from ecsim.studies.sinks import Sink
from ecsim.studies.sinks.lines import JsonLinesSink
from ecsim.studies.sinks.states import StateTable
from ecsim.studies.sinks.statistics import StatisticsSink
from ecsim.studies.sinks.summary import SummarySink

if TYPE_CHECKING:
    from ecsim.studies.sinks.frame import FrameSink
    from ecsim.studies.sinks.parquet import ParquetSink


_NO_ACCOUNT: dict[str, Any] = {"missing": {}, "skipped": [], "notes": [], "warnings": [], "constant_readings": 0}


class Web(NamedTuple):
    """Where the live page is to be served, and who is told of it."""

    address: int | str
    say: Callable[[object], None]


class Outputs:
    """The sinks that a recorded series and a stream both have. `stack` closes them."""

    def __init__(
        self, table: StateTable, options: Options, paths: list[Path], as_frame: bool, stack: ExitStack, most: int | None
    ) -> None:
        self._circuit, self._stack = table.words.circuit, stack
        self._summary, self._statistics = SummarySink(table.words, most), StatisticsSink(self._circuit, options.dates)
        files = [stack.enter_context(closing(RowFile(path))) for path in paths if is_json_lines(path)]
        self.parquets: list[ParquetSink] = []
        self.frame: FrameSink | None = None
        for path in filter(is_parquet, paths):
            from ecsim.studies.sinks import parquet

            self.parquets.append(stack.enter_context(closing(parquet.ParquetSink(table, path))))
        if as_frame:
            from ecsim.studies.sinks import frame

            self.frame = frame.FrameSink(table)
        self.sinks: list[Sink] = [JsonLinesSink(table, file.append) for file in files]
        self.sinks += [self._summary, self._statistics, *self.parquets, *filter(None, [self.frame])]

    def serve(self, web: Web, session: Session, ordered: OrderedPass) -> None:
        """Shows the page until the run ends."""
        require("tornado", "web", "--web")
        from ecsim.studies.web.server import WebServer
        from ecsim.studies.web.view import LiveView

        def so_far() -> Series:
            with ordered.lock:
                return self.summary(ordered, _NO_ACCOUNT, final=False)

        ordered.sinks.append(view := LiveView(copy(session), so_far))
        server = self._stack.enter_context(closing(WebServer(web.address, view)))
        web.say(f"The live page is at {server.url}")

    @property
    def stretch(self) -> int:
        return self._summary.stretch

    def summary(self, ordered: OrderedPass, of_source: Mapping[str, Any], final: bool = True) -> Series:
        return Series(
            circuit=self._circuit,
            snapshots=verdict_columns(self._summary.rows),
            counts=dict(ordered.counts),
            flagged=ordered.flagged,
            counted_notes=list(map(copy, self._summary.notes.values())),
            statistics=self._statistics.statistics(final),
            model_errors=ordered.episodes.entries(),
            tolerance=asdict(ordered.tolerance) if ordered.tolerance else None,
            **of_source,
        )


def is_json_lines(path: Path) -> bool:
    return path.suffix.lower() == ".jsonl"


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"
