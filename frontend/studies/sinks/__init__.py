"""Where records go. A sink is given each record once, some at a time, in the order of the snapshots."""

from typing import Protocol

from ecsim.results.record import Record


class Sink(Protocol):
    def add(self, records: list[Record]) -> None: ...
