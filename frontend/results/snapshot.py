"""What a grid's meters and switches say at one time."""

from __future__ import annotations

from dataclasses import dataclass, field

from ecsim.engine.notes import Note
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.switching import Topology


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`values` has one entry for each reading, NaN where it is missing, or is None if the source could not read it.

    `new` marks the readings that are new evidence: neither the netlist's constants, nor held from an earlier time.
    With None, all are. `remarks` are what the source has to say. The summary wants the deviations of a
    `detailed` one.
    """

    time: str
    values: Floats | None
    new: Mask | None = None
    topology: Topology = field(default_factory=Topology)
    remarks: tuple[Note, ...] = ()
    detailed: bool = False
