"""The outputs that a recorded series and a stream both have, as sinks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecsim.netlist.circuit import Circuit
from ecsim.reports.printable import Series
from ecsim.results.series import verdict_columns
from ecsim.studies.runner import OrderedPass
from ecsim.studies.sinks import Sink
from ecsim.studies.sinks.states import StateTable
from ecsim.studies.sinks.summary import SummarySink

if TYPE_CHECKING:
    from ecsim.studies.sinks.frame import FrameSink
    from ecsim.studies.sinks.parquet import ParquetSink


class Outputs:
    """The sinks that a recorded series and a stream both have. `stack` closes them."""

    def __init__(
        self, table: StateTable, paths: list[Path], as_frame: bool, stack: ExitStack, most: int | None
    ) -> None:
        self._summary = SummarySink(table.words, most)
        self.parquets: list[ParquetSink] = []
        self.frame: FrameSink | None = None
        for path in filter(is_parquet, paths):
            from ecsim.studies.sinks import parquet

            self.parquets.append(stack.enter_context(closing(parquet.ParquetSink(table, path))))
        if as_frame:
            from ecsim.studies.sinks import frame

            self.frame = frame.FrameSink(table)
        self.sinks: list[Sink] = [self._summary, *self.parquets, *filter(None, [self.frame])]

    @property
    def stretch(self) -> int:
        return self._summary.stretch

    def summary(self, circuit: Circuit, ordered: OrderedPass, of_source: Mapping[str, Any]) -> Series:
        return Series(
            circuit=circuit,
            snapshots=verdict_columns(self._summary.rows),
            counts=dict(ordered.counts),
            flagged=ordered.flagged,
            examples=self._summary.examples,
            model_errors=ordered.episodes.entries(),
            tolerance=asdict(ordered.tolerance) if ordered.tolerance else None,
            **of_source,
        )


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"
