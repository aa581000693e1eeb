"""Solves the linearised least-squares problem, keeping the pattern and ordering from one factorisation to the next.

The system is  G·d + Cᵀ·dλ = −gradient,  C·d = −violation,  with G = JᵀWJ + damping and C the constraints' rows.
The constraints enter as heavy rows and their multipliers are carried along (the method of multipliers), so they hold
exactly at convergence and may be redundant.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.solvers.inversion import SelectedInversion
from ecsim.engine.solvers.problem import Problem, Regularisation, Rows
from ecsim.engine.solvers.products import Pairs, count_pairs, runs
from ecsim.models.arrays import Floats, Ints, Sparse

_PRECISE = 1e-4  # a relative error that needs no correction
_NEGLIGIBLE = 1e-6  # one in which no mode that hardly shrinks can hide
ROUGH = 0.5  # a relative error that iteration still corrects
FEW_ROWS = 3000  # up to here the augmented system is cheap
# Tikhonov's weights, for unknowns of unit size: of any, of a free one, and of a weak one where that is needed.
_RIDGE, _FREE_RIDGE, _WEAK_RIDGE = 1e-9, 1e-2, 100.0
_ABOVE_ROUNDING = 1e-14  # a ridge is at least this share of its diagonal entry
_CONSTRAINT_EXCESS = 30.0, 1e4  # how much heavier a constraint is than the rows around it, and than the median row
_AUGMENTED_SCALE = 100.0  # near the smallest singular value of a weighted Jacobian, as Björck advises
_AUGMENTED_SLACK = 1e-8  # lets redundant constraints be factorised
_PLAN_KEPT = 400_000, 1_000_000  # entries of a factor, up to which all or part of its inversion's plan is kept
# Entries of a gain matrix up to which its terms are listed: if it is factorised a few times, and if again and again.
_FEW_ENTRIES, _MANY_ENTRIES = 200_000, 1_000_000
_MOST_TERMS = 15  # for each entry; a row with many unknowns has very many
_PLACEHOLDER = 1e-100  # adds nothing to an entry, but keeps scipy from dropping its position


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def squared(matrix: Sparse) -> Sparse:
    """Entry by entry. scipy's own `power` sorts the indices first."""
    return sparse.csr_array((matrix.data * matrix.data, matrix.indices, matrix.indptr), matrix.shape)


class Gain:
    """`rows` is the weighted Jacobian of the present factorisation, and `weights` are its rows' weights.

    `pattern` has every position that the matrix can fill. A `lasting` one is factorised many times with the same rows.
    """

    def __init__(self, pattern: Sparse, lasting: bool = False) -> None:
        self.pattern = pattern
        self._lists = pattern.nnz < (_MANY_ENTRIES if lasting else _FEW_ENTRIES)
        pattern.data = np.broadcast_to(_PLACEHOLDER, pattern.nnz)
        columns = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._upper = np.flatnonzero(pattern.indices <= columns).astype(pattern.indices.dtype)
        starts = np.append(0, np.cumsum(np.flatnonzero(pattern.indices == columns) - pattern.indptr[:-1] + 1))
        self._diagonal = starts[1:] - 1
        self._matrix = sparse.csc_matrix(
            (np.ones(len(self._upper)), pattern.indices[self._upper], starts), pattern.shape
        )
        self.ldl: Any = None
        self._lu: Any = None
        self._precise = False
        self.problem: Problem | None = None
        self.factorisations = 0
        self._inversion: SelectedInversion | None = None
        self._listed: WeakKeyDictionary[Rows, Pairs | None] = WeakKeyDictionary()
        self._pairs: Pairs | None = None
        self._trial = np.random.default_rng(0).uniform(0.5, 1.5, pattern.shape[0])

    @property
    def augmented(self) -> bool:
        return self._lu is not None

    def release(self) -> None:
        """Lets go of the present factorisation's problem."""
        self.problem = None
        self.rows: Sparse = None
        self.transposed: Sparse = None
        self._constraints: tuple[Sparse, Sparse] | None = None

    def factor(
        self,
        problem: Problem,
        held: Regularisation,
        damping: float = 0.0,
        extra: Sparse | None = None,
        accuracy: float = ROUGH,
        once: bool = False,
    ) -> None:
        """Factorises at the point where the problem was last evaluated.

        Free unknowns are held lightly. `extra` rows add curvature only. The normal equations are used if they solve
        a trial to `accuracy`. If not, a large problem first tries holding its weak unknowns more firmly, since the
        augmented system, which comes last, takes ten times as long. `once` says that these rows will not come again.
        """
        free, units = held.free, problem.space.units
        self.release()
        self._pairs = self._pairs_of(problem.equations) if self._lists and not once else None
        jacobian = problem.equations.jacobian(laid_out=self._pairs is not None)
        self.problem, self.exact, self.weights = problem, problem.exact, problem.weights.copy()
        self.factorisations += 1
        if len(self.exact):
            self.weights[self.exact] = _constraint_weights(problem, jacobian)
        self._roots = np.sqrt(self.weights)
        jacobian.data *= np.repeat(self._roots, np.diff(jacobian.indptr))
        self.rows = jacobian
        self.transposed = self.rows.T  # scipy takes as long to make this view as to multiply by it
        data = self._pairs.gram(self.rows.data) if self._pairs else self._gram(self.rows)
        rows = self.rows
        if extra is not None:
            rows = sparse.vstack([rows, extra], format="csr")
            data += self._gram(extra)
        diagonal, self._lu = data[self._diagonal], None
        least = (_RIDGE + _FREE_RIDGE * free + damping) / units**2
        tries = (free, held.weak) if rows.shape[0] > FEW_ROWS and held.weak.any() else (free,)
        for extent in tries if accuracy else ():
            ridge = 0.0 if extent is free else _WEAK_RIDGE
            self.damping = least + extent * (ridge / units**2 + _ABOVE_ROUNDING * diagonal)
            data[self._diagonal] = diagonal + self.damping
            self._matrix.data = data
            if self._factor_normal(rows, units, np.where(extent, ROUGH, accuracy)):
                return
        self.damping = least
        self._factor_augmented(rows)

    def _pairs_of(self, equations: Rows) -> Pairs | None:
        """The choice depends on the rows alone, so that no result depends on what was factorised before."""
        if equations not in self._listed:
            rows = equations.jacobian(laid_out=True)
            pairs = Pairs(rows, self._matrix) if count_pairs(rows) < _MOST_TERMS * self.pattern.nnz else None
            self._listed[equations] = pairs if pairs and pairs.complete else None
        return self._listed[equations]

    def _gram(self, rows: Sparse) -> Floats:
        """The upper triangle of rowsᵀ·rows, on the pattern."""
        matrix = (rows.T.tocsr() @ rows).tocsc()
        data = (matrix if matrix.nnz == self.pattern.nnz else matrix + self.pattern).data
        assert len(data) == self.pattern.nnz
        return data[self._upper]

    def leverages(self, inverse: Sparse) -> Floats | None:
        """The variance of each row's estimate in its own deviations, where the terms are listed."""
        if not self._pairs:
            return None
        folded = 2 * inverse.data[self._upper]
        folded[self._diagonal] /= 2
        return self._pairs.quadratic_forms(self.rows.data, folded)

    def _factor_normal(self, rows: Sparse, units: Floats, accuracy: Floats) -> bool:
        try:
            if self.ldl is None:
                self.ldl = qdldl.Solver(self._matrix, upper=True)
            else:
                self.ldl.update(self._matrix, upper=True)
        except RuntimeError:  # a zero pivot, which only the first factorisation reports: see `factors`
            return False
        # Two passes of iterative refinement on a known answer. Accuracy is lost first in the smoothest mode, which
        # the first pass shows; the second shows any other mode in which the error hardly shrinks.
        error, transposed = self._trial * units, self.transposed if rows is self.rows else rows.T
        for count in range(2):
            error -= self.ldl.solve(transposed @ (rows @ error) + self.damping * error)
            shares = np.abs(error / units)
            if not np.all(shares < accuracy):
                return False
            worst = float(shares.max())
            self._precise = self._precise if count else worst < _PRECISE
            if worst < _NEGLIGIBLE:
                break
            error /= worst
        return True

    def factors(self) -> tuple[Sparse, Floats, Ints] | None:
        """L, D and the ordering of the normal equations, or None if the augmented system stands in for them.

        At a zero pivot qdldl's `update` stops in silence and leaves the rest of the earlier factor. That can still
        pass the trial solve, and iteration corrects it, but it is not this matrix's factor.
        """
        if not self.augmented:
            lower, pivots, order = self.ldl.factors()
            if pivots.all():
                return lower, pivots, order
            self._factor_augmented(self.rows)
        return None

    def inverse(self, factors: tuple[Sparse, Floats, Ints]) -> Sparse:
        """The entries of the inverse on the `pattern`, from these `factors`."""
        lower, pivots, order = factors
        inversion = self._inversion or SelectedInversion(lower, order, self.pattern)
        if lower.nnz < _PLAN_KEPT[1]:
            self._inversion = inversion.planned() if self._inversion and lower.nnz < _PLAN_KEPT[0] else inversion
        return inversion(lower.data, pivots)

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
        if not self._constraints:
            rows = sparse.csr_array(_entries(self.rows, self.exact), (len(weights), len(gradient)))
            self._constraints = rows, rows.T
        (rows, transposed), roots = self._constraints, self._roots[self.exact]
        step = -self.ldl.solve(gradient + transposed @ (roots * violation))
        return step, weights * violation + roots * (rows @ step)

    def correction(self, gradient: Floats, misfit: Floats) -> tuple[Floats, Floats]:
        """As `solve`, where every row has a multiplier, and a `misfit` that this does not account for. Both may have
        a row for each member of a bundle."""
        errors, count = self._roots * misfit, len(self._roots)
        if self._lu is not None:
            solution = self._lu.solve(-np.concatenate([errors.T, gradient.T / _AUGMENTED_SCALE]))
            return np.ascontiguousarray(solution[count:].T), solution[:count].T * self._roots * _AUGMENTED_SCALE
        right = -(gradient + (self.transposed @ errors.T).T)
        step = self._solved(right)
        errors += (self.rows @ step.T).T
        errors *= self._roots
        return step, errors

    def _solved(self, right: Floats) -> Floats:
        """qdldl takes one right-hand side at a time."""
        return self.ldl.solve(right) if right.ndim == 1 else np.array(list(map(self.ldl.solve, right.copy())))

    def response(self, errors: Floats, refine: bool = True) -> tuple[Floats, Floats]:
        """How the state and the residuals move with errors in the rows, all counted in deviations. `errors` may have
        many columns, which take less time together.

        Without `refine`, a precise factorisation is spared the second pass.
        """
        if self._lu is not None:
            return self._augmented_response(errors)
        state, left = np.zeros((self.rows.shape[1], *errors.shape[1:])), errors.copy()
        for _ in range(2 if refine or not self._precise else 1):
            step = self._solved((self.transposed @ left).T).T
            state += step
            left -= self.rows @ step
        return state, left

    def _augmented_response(self, errors: Floats) -> tuple[Floats, Floats]:
        right = np.zeros((self._lu.shape[0], *errors.shape[1:]))
        right[: len(errors)] = errors
        right[self.exact] = 0.0
        solution = self._lu.solve(right)
        return solution[-self.rows.shape[1] :], -_AUGMENTED_SCALE * solution[: len(errors)]


def _constraint_weights(problem: Problem, jacobian: Sparse) -> Floats:
    """Heavy enough for the multipliers to converge in a few steps, and no heavier, since that costs accuracy."""
    weights, sizes, (local, overall) = problem.weights, problem.space.units**2, _CONSTRAINT_EXCESS
    squares = sparse.csc_array((jacobian.data**2, jacobian.indices, jacobian.indptr), jacobian.shape[::-1])
    pulls, columns, starts = _entries(jacobian, problem.exact)
    row = np.repeat(np.arange(len(problem.exact)), np.diff(starts))
    near, own = (
        np.bincount(row, pulls**2 * each[columns], len(problem.exact))
        for each in ((squares @ weights) * sizes**2, sizes)
    )
    soft = (weights * problem.units**2)[weights > 0]
    median = np.partition(soft, len(soft) // 2)[len(soft) // 2] if len(soft) else 1e4
    return np.maximum(local * near / np.maximum(own, 1e-150) ** 2, overall * median / problem.units[problem.exact] ** 2)


def _entries(matrix: Sparse, rows: Ints) -> tuple[Floats, Ints, Ints]:
    """These rows in CSR form, at a fraction of the cost of indexing."""
    at, starts = runs(matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows])
    return matrix.data[at], matrix.indices[at], starts
