"""Fits one problem after another, each from the last one's solution, and for as long as it can with one factorisation.

The steps are those of the chord method (Kelley, Solving Nonlinear Equations with Newton's Method) on the conditions
Jᵀy = 0 and r = y·sd², in which every row has a multiplier y. On the normal equations, the weight of a precise row would
magnify the error of an old Jacobian, and the steps would diverge once the loads had moved by a few percent.
"""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np

from ecsim.engine.solvers.gain import Gain
from ecsim.engine.solvers.problem import Fit, Problem, Regularisation
from ecsim.models.arrays import Floats

_WARM_RADIUS = 0.15  # a first step this short from an earlier solution does not lead to another minimum
_BUNDLE_RADIUS = 0.5  # further than this, one factorisation does not serve; the caller has to rule out other minima
WEIGHT_DRIFT = 1.1  # with weights far from its own, a factorisation can give short steps that look like convergence
_BRISK = 0.1  # the ratio of a step to the last, above which a new factorisation pays
_CLOSE = 1e-4  # from a factorisation this near the solution, a new one would hardly differ
_AGED = 6  # steps; after a fit that took more, the next gets a new factorisation
_CURVED = 1e-3  # a longer step is taken along a curve


def drift(first: Problem, second: Problem) -> float:
    """The largest factor by which a row's deviation differs between two problems, or a problem and a bundle."""
    if (first.sd == second.sd).all():
        return 1.0
    ratio = (first.sd + 1e-300) / (second.sd + 1e-300)
    return float(max(ratio.max(initial=1.0), 1 / ratio.min(initial=1.0)))


class Chord:
    """It has the `gain` to itself. The members of a bundle step together."""

    def __init__(self, gain: Gain, tol: float) -> None:
        self._gain, self._tol = gain, tol
        self._aged = False

    def forget(self) -> None:
        self._gain.release()

    def solve(self, problem: Problem, held: Regularisation, before: Problem, start: Fit, most: int) -> Fit | None:
        """From the fit of the problem `before`. None unless the steps are short and shrink."""
        if self._gain.problem and self._gain.problem.equations is not problem.equations:
            self.forget()
        with np.errstate(all="ignore"):
            try:
                if problem.is_bundle:
                    return self._from_centre(problem, held, start.state, most)
                if old := self._gain.problem:
                    # It serves for the first step in any case, which brings a new one far nearer the solution.
                    renewal = 1 if self._aged or drift(old, problem) > WEIGHT_DRIFT else -1
                    residuals = _first_residuals(problem, before, start)
                    if fit := self._steps(problem, held, start.state, residuals, renewal, most):
                        return fit
                return self._steps(problem, held, start.state, None, 0, most)
            except FloatingPointError:
                return None

    def _from_centre(self, bundle: Problem, held: Regularisation, state: Floats, most: int) -> Fit | None:
        """One step towards the members' mean, and a factorisation there, from which they all set out."""
        centre = replace(bundle.typical, target=bundle.target.mean(axis=0))
        residuals = centre.residuals(state)
        if not self._gain.problem:
            self._gain.factor(centre, held)
        step = self._gain.correction(np.zeros(len(state)), residuals)[0]
        if not np.abs(step * bundle.space.step_scale).max() < _BUNDLE_RADIUS:
            return None
        state = bundle.space.turn(state, step)
        values = centre.equations.evaluate(state, centre.data)
        self._gain.factor(centre, held)
        first = np.subtract(values, bundle.target, order="F") if _share_data(centre, bundle) else None
        return self._steps(bundle, held, state, first, -1, most)

    def _steps(
        self, problem: Problem, held: Regularisation, start: Floats, residuals: Floats | None, renewal: int, most: int
    ) -> Fit | None:
        """The factorisation is made anew before the step `renewal`."""
        gain, space, members = self._gain, problem.space, problem.sd.shape[:-1]
        equations = problem.equations.bundled(*members) if members else problem.equations
        target, variances = np.asfortranarray(problem.target), np.square(problem.sd, order="F")
        state, multipliers = np.broadcast_to(start, (*members, len(start))), np.zeros_like(variances)
        gradient, sizes, moved = np.zeros(state.shape), [np.inf], np.inf
        for count in range(most):
            if count or residuals is None:
                residuals = equations.evaluate(state, problem.data)
                residuals -= target
            if count == renewal:
                gain.factor(problem, held)
                moved = 0.0
            if count:
                gradient = equations.gradient(multipliers)
                residuals -= multipliers * variances
            step, change = gain.correction(gradient, residuals)
            size, before = float(np.abs(step * space.step_scale).max()), sizes[-1]
            if not size < (_BUNDLE_RADIUS if members else _WARM_RADIUS):
                return None
            state = space.turn(state, step) if size > _CURVED else state + step
            brisk, moved = size < _BRISK * before, moved + size
            if count and size * (_BRISK if brisk else 1.0) < self._tol:
                self._aged = renewal < 0 and count >= _AGED
                residuals = np.ascontiguousarray(multipliers * variances + change / gain.weights)  # after this step
                objective, broken = problem.objective(residuals, self._tol)
                own = multipliers[..., problem.exact] + change[..., problem.exact]
                return None if len(broken) else Fit(state, own, count + 1, True, objective, broken, residuals)
            multipliers += change
            if not members and not brisk and moved > _CLOSE and size > _CLOSE**2:
                renewal = count + 1
            if count > 3 and size > sizes[-3]:
                return None
            sizes.append(size)
        return None


def _share_data(one: Problem, other: Problem) -> bool:
    return one.equations is other.equations and all(map(operator.is_, one.data, other.data))


def _first_residuals(problem: Problem, before: Problem, start: Fit) -> Floats | None:
    """From those of the last fit, where only the targets have changed."""
    if start.residuals is None or not _share_data(before, problem):
        return None
    return start.residuals + (before.target - problem.target)
