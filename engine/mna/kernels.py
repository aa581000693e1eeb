"""Runs a card's expression, and its CasADi derivatives, on whole columns at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np
from scipy import sparse

from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Sparse
from ecsim.models.phasor import Phasor


@dataclass(frozen=True)
class Kernel:
    """A function of `phasors` phasors and then `scalars` real columns, with one real column as its value.

    Flattened, a phasor is two columns. The first `unknowns` columns depend on the state; the rest are data.
    """

    function: Callable[..., Expr]
    phasors: int = 2
    scalars: int = 0
    unknowns: int = 4

    def __call__(self, columns: Sequence[Expr]) -> Expr:
        pairs = (Phasor(columns[2 * k], columns[2 * k + 1]) for k in range(self.phasors))
        return self.function(*pairs, *columns[2 * self.phasors :])


@dataclass(frozen=True, eq=False)
class Block:
    """`inputs` has a row of probe numbers for each unknown column of the kernel."""

    kernel: Kernel
    inputs: Ints

    def __len__(self) -> int:
        return self.inputs.shape[1]


@lru_cache(maxsize=256)
def _compile(kernel: Kernel, size: int) -> tuple[ca.Function, list[int]]:
    """Element-wise MX operations run as tight loops, ten times as fast as mapping a scalar SX function."""
    columns = [ca.MX.sym("column", size) for _ in range(2 * kernel.phasors + kernel.scalars)]
    value = kernel(columns)
    used = [k for k in range(kernel.unknowns) if ca.depends_on(value, columns[k])]
    # Row k of the value depends on row k of each column alone, so one reverse sweep gives every derivative.
    derivatives = ca.reverse([value], [columns[k] for k in used], [[ca.MX.ones(size)]])[0] if used else []
    return ca.Function("kernel", columns, [ca.densify(output) for output in (value, *derivatives)]), used


class Runner:
    """A kernel compiled for columns of one length. It writes its results in place; `used` lists the unknown
    columns that it depends on."""

    def __init__(self, kernel: Kernel, size: int) -> None:
        function, self.used = _compile(kernel, size)
        self._buffer, self._run = function.buffer()
        self._blank = np.zeros(size)
        self._bound: list[Floats | None] = [None] * (function.n_in() + function.n_out())
        self._columns = function.n_in()

    def __call__(self, columns: Mapping[int, Floats], results: Sequence[Floats]) -> None:
        """`results` take the value and then the derivatives. An array that was passed last time is not bound again."""
        arrays = [*(columns.get(k, self._blank) for k in range(self._columns)), *results]
        for k, (array, bound) in enumerate(zip(arrays, self._bound)):
            if array is not bound:
                bind = self._buffer.set_arg if k < self._columns else self._buffer.set_res
                bind(k if k < self._columns else k - self._columns, array.data)
        self._bound[:] = arrays
        self._run()

    def again(self) -> None:
        """On the arrays of the last call, with whatever they hold now."""
        self._run()


def differentiate(kernel: Kernel, columns: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The value, and its derivative with respect to each unknown column."""
    size = len(columns[0])
    value, derivatives = np.zeros(size), np.zeros((kernel.unknowns, size))
    if size:
        runner = Runner(kernel, size)
        found = np.empty((len(runner.used), size))
        runner({k: np.ascontiguousarray(column, float) for k, column in enumerate(columns)}, [value, *found])
        derivatives[runner.used] = found
    return value, derivatives


def measure(function: Callable[[Phasor, Phasor], Expr], v: Complexes, i: Complexes) -> Floats:
    columns = [part.ravel() for part in (v.real, v.imag, i.real, i.imag)]
    return differentiate(Kernel(function, unknowns=0), columns)[0].reshape(v.shape)


def split(matrix: Sparse) -> Sparse:
    """A complex matrix as the real one that acts on interleaved real and imaginary parts."""
    re, im = matrix.data.real, matrix.data.imag
    blocks = np.stack([re, -im, im, re], axis=1).reshape(-1, 2, 2)
    shape = 2 * matrix.shape[0], 2 * matrix.shape[1]
    return sparse.bsr_array((blocks, matrix.indices, matrix.indptr), shape).tocsr()
