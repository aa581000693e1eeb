"""The rows of a system of equations at several states at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecsim.engine.mna.kernels import Block, Runner
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.problem import Data
from ecsim.models.arrays import Floats


class BundledEquations:
    """As `Equations`, where states, values and any data column have a row for each of `count` snapshots.

    The snapshots' numbers lie side by side in memory, so a sparse matrix is read once for all of them, and a kernel
    takes them as one longer column.
    """

    def __init__(self, network: Network, blocks: Sequence[Block], count: int) -> None:
        self._blocks = blocks
        self._runners = {k: Runner(block.kernel, len(block) * count) for k, block in enumerate(blocks) if len(block)}
        inputs = [blocks[k].inputs[runner.used] for k, runner in self._runners.items()]
        probed = np.concatenate([each.ravel() for each in inputs])
        self._probes, self._offset = network.probes[probed], network.offset[probed, None]
        self._to_state = self._probes.T
        self._has_offset = bool(self._offset.any())
        starts, ends = np.cumsum([0, *map(len, blocks)]), np.cumsum([each.size for each in inputs])
        self._rows = {k: slice(*starts[k : k + 2]) for k in self._runners}
        self._terms = {k: slice(end - each.size, end) for k, each, end in zip(self._runners, inputs, ends)}
        self._shape = int(starts[-1]), count
        self._derivatives = np.empty((len(probed), count))

    def evaluate(self, state: Floats, data: Data) -> Floats:
        arguments, values = self._probes @ state.T, np.empty(self._shape)
        if self._has_offset:
            arguments += self._offset
        for k, runner in self._runners.items():
            part = values[self._rows[k]]
            columns = dict(zip(runner.used, arguments[self._terms[k]].reshape(-1, part.size)))
            for place, column in enumerate(data[k], self._blocks[k].kernel.unknowns):
                columns[place] = np.full(part.shape, np.atleast_2d(column).T).ravel()
            runner(columns, [part.ravel(), *self._derivatives[self._terms[k]].reshape(-1, part.size)])
        return values.T

    def gradient(self, weighted_residuals: Floats) -> Floats:
        """Once after each `evaluate`, whose derivatives it uses up."""
        for k, terms in self._terms.items():
            factors = weighted_residuals.T[self._rows[k]]
            self._derivatives[terms].reshape(-1, *factors.shape)[:] *= factors
        return (self._to_state @ self._derivatives).T
