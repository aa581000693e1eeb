"""Where records go. A sink is given each record once, in the order of the snapshots."""

from typing import Protocol

from ecsim.results.record import Record


class Sink(Protocol):
    def add(self, record: Record) -> None: ...
