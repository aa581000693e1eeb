"""A least-squares problem as named blocks of rows. Code finds a block by its name, never by its position."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.problem import Problem
from ecsim.models.arrays import Floats, Mask, Sparse


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Rows of one kind. Each of the `parts` is one kernel, and `units` are the rows' ordinary sizes."""

    parts: Sequence[Block]
    units: Floats | float

    def __len__(self) -> int:
        return sum(map(len, self.parts))


@dataclass(frozen=True, eq=False)
class RowValues:
    """A block's targets and deviations in one snapshot, and the data columns of its first parts.

    A deviation of zero makes a row a constraint.
    """

    target: Floats
    sd: Floats
    data: Sequence[Sequence[Floats]] = ()


class RowStack:
    """The blocks one after another, as one set of `equations`. `place[name]` is where a block's rows are."""

    def __init__(self, network: Network, blocks: Mapping[str, RowBlock]) -> None:
        self._network = network
        self._blocks = blocks
        self.place: dict[str, slice] = {}
        self.size = 0
        for name, block in blocks.items():
            self.place[name] = slice(self.size, self.size + len(block))
            self.size += len(block)
        self.equations = Equations(network, [part for block in blocks.values() for part in block.parts])
        self._units = np.concatenate([np.broadcast_to(block.units, len(block)) for block in blocks.values()])

    def mask(self, *names: str) -> Mask:
        """Marks the rows of these blocks."""
        marked = np.zeros(self.size, bool)
        for name in names:
            marked[self.place[name]] = True
        return marked

    def problem(
        self, values: Mapping[str, RowValues], curvature: Callable[[Floats, Floats], Sparse] | None = None
    ) -> Problem:
        """The problem with these values for each block: a bundle, if any of them has a row for each snapshot."""
        data: list[Sequence[Floats]] = []
        target, sd = np.empty((2, *max((each.sd.shape[:-1] for each in values.values()), key=len), self.size))
        for name, block in self._blocks.items():
            if (rows := self.place[name]).stop > rows.start:
                target[..., rows], sd[..., rows] = values[name].target, values[name].sd
            data += values[name].data
            data += [()] * (len(block.parts) - len(values[name].data))
        return Problem(
            space=self._network,
            equations=self.equations,
            data=data,
            target=target,
            sd=sd,
            units=self._units,
            curvature=curvature,
        )
