"""Solves the linearised least-squares problem, keeping the pattern and ordering from one factorisation to the next.

The system is  G·d + Cᵀ·dλ = −gradient,  C·d = −violation,  with G = JᵀWJ + damping and C the constraints' rows.
The constraints enter as heavy rows and their multipliers are carried along, so they hold exactly at convergence
and may be redundant.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.mna.kernels import split
from ecsim.engine.mna.network import Network
from ecsim.engine.solvers.problem import Problem
from ecsim.models.arrays import Floats, Ints, Mask, Sparse

ROUGH = 0.5  # a relative error that iteration still corrects
FEW_ROWS = 3000  # up to here the augmented system is cheap
_RIDGE = 100.0  # as if known to within 0.1 p.u.
_CONSTRAINT_EXCESS = 30.0  # how much heavier a constraint is than the readings around it
_AUGMENTED_SCALE = 100.0  # near the smallest singular value of a weighted Jacobian, as Björck advises
_AUGMENTED_SLACK = 1e-8
_PLACEHOLDER = 1e-100  # adds nothing to an entry, but keeps scipy from dropping its position


@dataclass(frozen=True, eq=False)
class Unsettled:
    """The unknowns that the rows do not determine, and those that they may determine only barely."""

    free: Mask
    weak: Mask


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def squared(matrix: Sparse) -> Sparse:
    """Entry by entry. scipy's own `power` sorts the indices first."""
    return sparse.csr_array((matrix.data * matrix.data, matrix.indices, matrix.indptr), matrix.shape)


def gain_pattern(network: Network, terminals: Ints) -> Sparse:
    """Every position that the gain matrix can fill with meters at `terminals`, whatever they read."""
    probes = network.probes
    seen = np.zeros(len(network.terminal_bus), bool)
    seen[terminals] = True
    seen[: network.buses] |= network.circuit.zero_injection
    seen[network.end_terminals(0)] = True
    seen[network.end_terminals(1)] &= network.explicit  # otherwise the from end has the same unknowns
    chosen = np.concatenate([np.flatnonzero(seen), np.flatnonzero(~seen[: network.buses])])
    current = network.current_probes(chosen)[0]
    current[int(seen.sum()) :] = 2 * network.nodes
    groups = [np.vstack([current, network.voltage_probes(network.terminal_bus[chosen])[0]])]
    groups += [block.inputs for block in network.laws(0)[::2] if len(block)]
    # The two parts of a phasor fill the same positions, so the work is done on pairs of unknowns.
    ones = np.ones(probes.nnz, np.float32)
    by_pair = sparse.csr_array((ones, probes.indices // 2, probes.indptr), (probes.shape[0], (network.size + 1) // 2))
    support = sparse.vstack([sum(by_pair[rows] for rows in group) for group in groups], format="csr")
    support.sum_duplicates()
    pairs = (support.T.tocsr() @ support).tocsc()
    pattern = split(pairs.T).T
    pattern.resize(network.size, network.size)
    pattern.data = np.full(pattern.nnz, _PLACEHOLDER)
    return pattern


class Gain:
    """`rows` is the weighted Jacobian of the present factorisation, and `weights` are its rows' weights."""

    def __init__(self, pattern: Sparse) -> None:
        self.pattern = pattern
        columns = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._upper = np.flatnonzero(pattern.indices <= columns)
        self._diagonal = np.flatnonzero(pattern.indices == columns)
        starts = np.concatenate([[0], np.cumsum(self._diagonal - pattern.indptr[:-1] + 1)])
        self._matrix = sparse.csc_matrix(
            (np.ones(len(self._upper)), pattern.indices[self._upper], starts), pattern.shape
        )
        self.ldl: Any = None
        self._lu: Any = None
        self.problem: Problem | None = None
        self.factorisations = 0

    @property
    def augmented(self) -> bool:
        return self._lu is not None

    def factor(
        self,
        problem: Problem,
        unsettled: Unsettled,
        damping: float = 0.0,
        extra: Sparse | None = None,
        accuracy: float = ROUGH,
    ) -> None:
        """Factorises at the point where the problem was last evaluated.

        Free unknowns are held lightly. `extra` rows add curvature only. The normal equations are used if they solve
        a trial to `accuracy`. If not, a large problem first tries holding its weak unknowns more firmly, since the
        augmented system, which comes last, takes ten times as long.
        """
        free = unsettled.free
        jacobian = problem.equations.jacobian()
        self.problem, self.exact, self.weights = problem, problem.exact, problem.weights
        self.factorisations += 1
        if len(self.exact):
            self._constraints = jacobian[self.exact]
            self.weights[self.exact] = _constraint_weights(problem, jacobian, self._constraints, self.weights)
        self.rows = scale_rows(jacobian, np.sqrt(self.weights))
        rows = self.rows if extra is None else sparse.vstack([self.rows, extra], format="csr")
        data = ((rows.T.tocsr() @ rows).tocsc() + self.pattern).data
        assert len(data) == self.pattern.nnz
        floor = 1e-2 * free + damping + 1e-9
        diagonal, self._lu = data[self._diagonal], None
        ridges = (0.0, _RIDGE) if rows.shape[0] > FEW_ROWS and unsettled.weak.any() else (0.0,)
        for ridge in ridges if accuracy else ():
            self.damping = floor + 1e-14 * free * diagonal + unsettled.weak * (ridge + 1e-16 * ridge * diagonal)
            data[self._diagonal] = diagonal + self.damping
            self._matrix.data = data[self._upper] - _PLACEHOLDER
            if self._factor_normal(rows, ~unsettled.weak if ridge else ~free, accuracy):
                return
        self.damping = floor
        self._factor_augmented(rows)

    def _factor_normal(self, rows: Sparse, determined: Mask, accuracy: float) -> bool:
        try:
            if self.ldl is None:
                self.ldl = qdldl.Solver(self._matrix, upper=True)
            else:
                self.ldl.update(self._matrix, upper=True)
        except RuntimeError:  # a zero pivot
            return False
        # Two passes of iterative refinement on a known answer. Accuracy is lost first in the smoothest mode, which
        # the first pass shows; the second shows any other mode in which the error hardly shrinks.
        error = np.random.default_rng(0).uniform(0.5, 1.5, rows.shape[1])
        for _ in range(2):
            error -= self.ldl.solve(rows.T @ (rows @ error) + self.damping * error)
            if not np.all(np.abs(error) < np.where(determined, accuracy, ROUGH)):
                return False
            error /= np.abs(error).max() + 1e-300
        return True

    def _factor_augmented(self, rows: Sparse) -> None:
        """Hachtel's matrix, whose condition number is near the square root of the gain's."""
        slack = np.full(rows.shape[0], -_AUGMENTED_SCALE)
        slack[self.exact] *= _AUGMENTED_SLACK
        damping = sparse.diags_array(self.damping / _AUGMENTED_SCALE)
        matrix = sparse.block_array([[sparse.diags_array(slack), rows], [rows.T, damping]], format="csc")
        try:
            self._lu = splu(matrix)
        except RuntimeError:
            self.problem = None
            raise FloatingPointError from None

    def solve(self, gradient: Floats, violation: Floats) -> tuple[Floats, Floats]:
        """The step, and the change in the multipliers."""
        weights = self.weights[self.exact]
        if self._lu is not None:
            count = self._lu.shape[0] - len(gradient)
            right = np.concatenate([np.zeros(count), -gradient / _AUGMENTED_SCALE])
            right[self.exact] = -violation * np.sqrt(weights)
            solution = self._lu.solve(right)
            return solution[count:], solution[self.exact] * np.sqrt(weights) * _AUGMENTED_SCALE
        if not len(self.exact):
            return -self.ldl.solve(gradient), violation
        step = -self.ldl.solve(gradient + self._constraints.T @ (weights * violation))
        return step, weights * (violation + self._constraints @ step)

    def spread(self, errors: Floats) -> tuple[Floats, Floats]:
        """How the state and the residuals move with errors in the rows, all counted in deviations."""
        state, left = np.zeros(self.rows.shape[1]), errors.copy()
        none = np.zeros(len(self.exact))
        if self._lu is not None:
            left[self.exact] = 0.0
        for _ in range(2):  # the second pass refines the first
            step = self.solve(-(self.rows.T @ left), none)
            state += step[0]
            left -= self.rows @ step[0]
            if self._lu is not None:
                left[self.exact] -= step[1] / np.sqrt(self.weights[self.exact])
        return state, left


def _constraint_weights(problem: Problem, jacobian: Sparse, constraints: Sparse, weights: Floats) -> Floats:
    """Heavy enough for the multipliers to converge in a few steps, and no heavier, since that costs accuracy."""
    diagonal, pull = squared(jacobian).T @ weights, squared(constraints)
    norm = pull.sum(axis=1)
    nearby = (pull @ diagonal) / np.maximum(norm, 1e-30) ** 2
    typical = np.full(len(weights), np.median(weights[weights > 0]) if weights.any() else 1e4)
    typical[problem.voltage_laws] *= max(1.0, problem.equations.network.typical_strength) ** 2
    return _CONSTRAINT_EXCESS * np.maximum(nearby, 300 * typical[problem.exact])
