"""A system of equations: blocks of one kernel each, over a network's probes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ecsim.engine.mna.bundled import BundledEquations
from ecsim.engine.mna.kernels import Block, Runner
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.products import TimesConstant
from ecsim.engine.solvers.sqp import constant
from ecsim.models.arrays import Expr, Floats, Ints, Sparse

Data = Sequence[Sequence[Floats]]  # each block's data columns; blocks past the end have none
_BUNDLES_KEPT = 3
_MANY_DERIVATIVES = 500_000  # from which memory counts for more than the speed of wide indices
_FEW_PROBES = 0.4  # rows that need less than this share of the probes work on a copy of those alone


class Equations:
    """The positions of the derivatives are laid out once; `evaluate` then loads values into them."""

    def __init__(self, network: Network, blocks: Sequence[Block]) -> None:
        self.network, self.blocks = network, blocks
        self.starts = np.cumsum([0, *map(len, blocks)])
        self.size = int(self.starts[-1])
        self._runners = {k: Runner(block.kernel, len(block)) for k, block in enumerate(blocks) if len(block)}
        self._inputs = {k: blocks[k].inputs[runner.used] for k, runner in self._runners.items()}
        rows = [np.tile(np.arange(*self.starts[k : k + 2]), len(inputs)) for k, inputs in self._inputs.items()]
        columns = [inputs.ravel() for inputs in self._inputs.values()]
        index = [np.concatenate([np.zeros(0, int), *parts]).astype(np.int32) for parts in (rows, columns)]
        self.probe_jacobian = sparse.coo_array((np.zeros(len(index[0])), index), (self.size, len(network.offset)))
        self._probes, self._offset = network.probes, network.offset
        needed = np.zeros(len(network.offset), bool)
        needed[index[1]] = True
        if needed.sum() < _FEW_PROBES * len(needed):
            self._probes, self._offset, place = network.probes[needed], network.offset[needed], np.cumsum(needed) - 1
            self._inputs, index[1] = {k: place[inputs] for k, inputs in self._inputs.items()}, place[index[1]]
        self._transposed = sparse.coo_array((self.probe_jacobian.data, index[::-1]), (len(self._offset), self.size))
        self._to_state = self._probes.T
        self._transposed.data = self.probe_jacobian.data
        self._probed = index[1].astype(np.intp) if len(index[1]) < _MANY_DERIVATIVES else index[1]
        self._arguments, self._values = np.empty(len(self._probed)), np.empty(self.size)
        ends = np.cumsum([len(part) for part in columns])
        arguments, self._derivatives = (
            {k: piece.reshape(inputs.shape) for (k, inputs), piece in zip(self._inputs.items(), np.split(whole, ends))}
            for whole in (self._arguments, self.probe_jacobian.data)
        )
        self._columns = {k: dict(zip(runner.used, arguments[k])) for k, runner in self._runners.items()}
        self._given: dict[int, Sequence[Floats]] = {}
        self._bundled: dict[int, BundledEquations] = {}
        self._results = {
            k: [self._values[slice(*self.starts[k : k + 2])], *self._derivatives[k]] for k in self._runners
        }

    def evaluate(self, state: Floats, data: Data = ()) -> Floats:
        """The value of every row. It also sets the point at which `gradient` and `jacobian` are taken."""
        probes = self._probes @ state
        if self.network.size > 2 * self.network.nodes:
            probes += self._offset
        probes.take(self._probed, out=self._arguments, mode="clip")
        for k, runner in self._runners.items():
            given = data[k] if k < len(data) else ()
            if given is self._given.get(k) and isinstance(given, tuple):
                runner.again()
            else:
                runner(self._columns[k] | dict(enumerate(given, self.blocks[k].kernel.unknowns)), self._results[k])
                self._given[k] = given
        return self._values.copy()

    def gradient(self, weighted_residuals: Floats) -> Floats:
        """The Jacobian's transpose times `weighted_residuals`, without forming it."""
        return self._to_state @ np.atleast_1d(self._transposed @ weighted_residuals)

    def bundled(self, count: int) -> BundledEquations:
        """The same rows for so many snapshots at once."""
        found = self._bundled.pop(count, None) or BundledEquations(self.network, self.blocks, count)
        self._bundled[count] = found
        if len(self._bundled) > _BUNDLES_KEPT:
            del self._bundled[next(iter(self._bundled))]
        return found

    def jacobian(self, laid_out: bool = False) -> Sparse:
        data = np.concatenate([np.zeros(0), *(derivatives.T.ravel() for derivatives in self._derivatives.values())])
        return self._chain(data) if laid_out else self._of_probes(data) @ self._probes

    def _of_probes(self, derivatives: Floats) -> Sparse:
        return sparse.csr_array((derivatives, *self._by_rows), (self.size, len(self._offset)))

    @cached_property
    def _chain(self) -> TimesConstant:
        return TimesConstant(self._of_probes(np.ones(len(self._probed))), self._probes)

    @cached_property
    def _by_rows(self) -> tuple[Ints, Ints]:
        """The derivatives' columns row after row, and where each row starts."""
        columns = np.concatenate([np.zeros(0, int), *(inputs.T.ravel() for inputs in self._inputs.values())])
        starts = np.append(0, np.cumsum(np.bincount(self.probe_jacobian.row, minlength=self.size)))
        return columns.astype(np.int32), starts.astype(np.int32)

    def symbolic(self, state: Expr, data: Data = ()) -> Expr:
        parts = [ca.MX(0, 1)]
        for k in self._runners:
            unknowns = (probe(self.network, rows, state) for rows in self.blocks[k].inputs)
            parts.append(self.blocks[k].kernel([*unknowns, *map(ca.DM, data[k] if k < len(data) else ())]))
        return ca.vertcat(*parts)


def probe(network: Network, rows: Ints, state: Expr) -> Expr:
    """Some of a network's probes as a CasADi expression: a constant sparse matrix times the state."""
    return ca.densify(ca.mtimes(constant(network.probes[rows]), state)) + network.offset[rows]
