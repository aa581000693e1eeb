"""Fits one problem after another, each from the last one's solution, and for as long as it can with one factorisation.

The steps are those of the chord method (Kelley, Solving Nonlinear Equations with Newton's Method) on the conditions
Jᵀy = 0 and r = y·sd², in which every row has a multiplier y. On the normal equations, the weight of a precise row would
magnify the error of an old Jacobian, and the steps would diverge once the loads had moved by a few percent.
"""

from __future__ import annotations

import operator

import numpy as np

from ecsim.engine.solvers.gain import Gain
from ecsim.engine.solvers.problem import Fit, Problem, Regularisation
from ecsim.models.arrays import Floats

_WARM_RADIUS = 0.15  # a first step this short from an earlier solution does not lead to another minimum
_WEIGHT_DRIFT = 1.1  # with weights far from its own, a factorisation can give short steps that look like convergence
_BRISK = 0.1  # the ratio of a step to the last, above which a new factorisation pays
_CLOSE = 1e-4  # from a factorisation this near the solution, a new one would hardly differ
_AGED = 6  # steps; after a fit that took more, the next gets a new factorisation
_CURVED = 1e-3  # a longer step is taken along a curve


def drift(first: Problem, second: Problem) -> float:
    """The largest factor by which a row's deviation differs between two problems."""
    if np.array_equal(first.sd, second.sd):
        return 1.0
    ratio = (first.sd + 1e-300) / (second.sd + 1e-300)
    return float(max(ratio.max(initial=1.0), 1 / ratio.min(initial=1.0)))


class Chord:
    """It has the `gain` to itself."""

    def __init__(self, gain: Gain, tol: float) -> None:
        self._gain, self._tol = gain, tol
        self._aged = False
        self._solved: tuple[Problem, Fit] | None = None

    def forget(self) -> None:
        self._gain.release()

    def solve(self, problem: Problem, held: Regularisation, start: Fit, most: int) -> Fit | None:
        """None unless the steps are short and shrink."""
        with np.errstate(all="ignore"):
            try:
                if self._gain.problem and self._gain.problem.equations is problem.equations:
                    if fit := self._steps(problem, held, start, most):
                        return fit
                    self.forget()
                return self._steps(problem, held, start, most)
            except FloatingPointError:
                return None

    def _first_residuals(self, problem: Problem, start: Fit) -> Floats:
        """From those of the last fit, where only the targets have changed."""
        before, fit = self._solved or (problem, None)
        if fit is start and start.residuals is not None and all(map(operator.is_, before.data, problem.data)):
            return start.residuals + (before.target - problem.target)
        return problem.residuals(start.state)

    def _steps(self, problem: Problem, held: Regularisation, start: Fit, most: int) -> Fit | None:
        gain, space, variances = self._gain, problem.space, problem.sd**2
        old = gain.problem if gain.problem and gain.problem.equations is problem.equations else None
        # An old factorisation serves for the first step in any case, which brings a new one far nearer the solution.
        renewal = 0 if not old else 1 if self._aged or drift(old, problem) > _WEIGHT_DRIFT else -1
        state, multipliers, sizes = start.state, np.zeros(len(variances)), [np.inf]
        gradient, moved = np.zeros(len(state)), np.inf
        for count in range(most):
            residuals = self._first_residuals(problem, start) if renewal and not count else problem.residuals(state)
            if count == renewal:
                gain.factor(problem, held)
                moved = 0.0
            if count:
                gradient = problem.equations.gradient(multipliers)
            step, change = gain.correction(gradient, residuals - multipliers * variances)
            size, before = float(np.abs(step * space.step_scale).max()), sizes[-1]
            if not size < _WARM_RADIUS:
                return None
            state = space.turn(state, step) if size > _CURVED else state + step
            multipliers += change
            brisk, moved = size < _BRISK * before, moved + size
            if count and size * (_BRISK if brisk else 1.0) < self._tol:
                self._aged = renewal < 0 and count >= _AGED
                residuals = (multipliers - change) * variances + change / gain.weights  # as the step has left them
                objective, broken = problem.objective(residuals, self._tol)
                fit = Fit(state, multipliers[problem.exact], count + 1, True, objective, broken, residuals)
                self._solved = problem, fit
                return None if len(broken) else fit
            if not brisk and moved > _CLOSE and size > _CLOSE**2:
                renewal = count + 1
            if count > 3 and size > sizes[-3]:
                return None
            sizes.append(size)
        return None
