"""Gauss-Newton with a backtracking line search, second-order corrections and Levenberg's damping (Nocedal and Wright,
Numerical Optimization, chapters 3, 10 and 15). Near the solution it takes chord steps, which keep the factorisation
(Kelley, Solving Nonlinear Equations with Newton's Method), and mixes them by Anderson's method (Walker and Ni, 2011).
"""

from __future__ import annotations

import itertools
import logging

import numpy as np

from ecsim.engine.solvers.gain import ROUGH, Gain
from ecsim.engine.solvers.problem import Fit, Problem, Regularisation
from ecsim.models.arrays import Floats

log = logging.getLogger(__name__)

_TRUST_RADIUS = 0.7  # the most that one step may change an unknown, relative to its size
_FULL_STEPS = 2  # the first steps skip the line search, as in the watchdog technique
_BACKTRACKS = _CORRECTIONS = 3
_ARMIJO = 0.1  # the share of its predicted decrease that a step must achieve
_DAMPING_FACTORS = 1 / 5, 4, 30  # after a full step, a shortened one, and a rejected one
_HEAVY_DAMPING = 1e5  # above this a step is short however far the solution is
_CHORD_RADIUS = 0.03  # after a step this short, the factorisation serves for later ones
_DIVERGING = 10.0  # times the shortest step so far
_CHORD_PATIENCE = 3  # chord steps in a row that may fail to halve
_ANDERSON_DEPTH = 8
_TINY_STEP = 1e-6  # rounding would hide the decrease from a step this short, so it needs no line search
_ROUNDING = 1e-7  # a step below this that has stopped shrinking is noise
_RESIDUAL_STEP = 1e-5  # what a move of one deviation in a residual counts as, where unknowns are free
_STAGNATION = 20, 1e-7  # after so many iterations, a relative decrease below this ends the fit


class _Anderson:
    """The mix of the last iterates whose steps cancel best."""

    def __init__(self, size: int, measured: int) -> None:
        self._points, self._steps = np.empty((_ANDERSON_DEPTH, size)), np.empty((_ANDERSON_DEPTH, measured))
        self._gram = np.zeros((_ANDERSON_DEPTH, _ANDERSON_DEPTH))
        self.count = 0

    def next(self, point: Floats, step: Floats) -> Floats:
        slot, self.count = self.count % _ANDERSON_DEPTH, self.count + 1
        kept = min(self.count, _ANDERSON_DEPTH)
        self._points[slot], self._steps[slot] = point, step
        # einsum, unlike BLAS, starts no threads, so its sums come out the same in every worker.
        self._gram[slot, :kept] = self._gram[:kept, slot] = np.einsum("kn,n->k", self._steps[:kept], step)
        if kept == 1:
            return point
        scale = 1 / np.sqrt(np.diag(self._gram)[:kept] + 1e-300)
        mix = scale * np.linalg.solve(self._gram[:kept, :kept] * np.outer(scale, scale) + 1e-10 * np.eye(kept), scale)
        return np.einsum("k,kn->n", mix / mix.sum(), self._points[:kept])


class GaussNewton:
    """A `linear` problem needs no step control."""

    def __init__(self, problem: Problem, gain: Gain, held: Regularisation, tol: float, linear: bool = False) -> None:
        self.problem, self.gain, self.held, self.tol, self.linear = problem, gain, held, tol, linear
        self._weights, self._exact = problem.weights, problem.exact
        self._scale = np.where(held.free, 0.0, problem.space.step_scale)
        self._any_weak = bool(held.weak.any())
        self._accuracy, self._damping = ROUGH, 0.0
        self.iterations = 0

    def solve(self, state: Floats, most: int) -> Fit:
        with np.errstate(all="ignore"):
            try:
                return self._solve(state, most)
            except (FloatingPointError, np.linalg.LinAlgError):
                return Fit(state, np.zeros(len(self._exact)), self.iterations, False, np.nan, self._exact[:0])

    def _solve(self, state: Floats, most: int) -> Fit:
        problem, multipliers, previous = self.problem, np.zeros(len(self._exact)), np.inf
        for count in itertools.count():
            if self.iterations >= most:
                break
            residuals = problem.residuals(state)
            curvature = problem.curvature(self._weights, residuals) if problem.curvature else None
            self.gain.factor(problem, self.held, self._damping, curvature, self._accuracy)
            step, change, size = self._step(residuals, multipliers)
            if self.linear or size < _TINY_STEP:
                state = state + step
            elif (moved := self._line_search(state, step, residuals, multipliers, count < _FULL_STEPS)) is not None:
                state = moved
            else:
                continue
            multipliers = multipliers + change
            converged = size < self.tol or previous / 2 < size < min(100 * self.tol, _ROUNDING)
            converged &= count > 0 or not len(change)  # the first step knows nothing of the multipliers
            if not converged and (self.linear or size < _CHORD_RADIUS):
                state, multipliers, converged = self._chord_steps(state, multipliers, most)
            previous = size
            if converged and self._damping > _HEAVY_DAMPING:
                self._damping /= 100
            elif converged:
                fit = self._finish(state, multipliers, True)
                if fit.converged or self.gain.augmented:
                    return fit
                self._accuracy = 0.0  # only the augmented system can tell a conflict from slow multipliers
        return self._finish(state, multipliers, False)

    def _step(self, residuals: Floats, multipliers: Floats) -> tuple[Floats, Floats, float]:
        self.iterations += 1
        weighted_residuals = self._weights * residuals
        weighted_residuals[self._exact] = multipliers
        step, change = self.gain.solve(self.problem.equations.gradient(weighted_residuals), residuals[self._exact])
        size = float(np.abs(step * self._scale).max())
        if self._any_weak:
            moves, (after, decrease) = self.gain.rows @ step, _STAGNATION
            if self.held.free.any():  # where the state is not determined, the residuals still have to settle
                size = max(size, _RESIDUAL_STEP * float(np.abs(moves).max(initial=0.0)))
            # A weakly determined unknown can move on for ever, by steps that are nothing beside its deviation.
            if self.iterations > after and np.sum(moves**2) < decrease * np.sum(self._weights * residuals**2):
                size = 0.0
        log.debug("iteration %d: step %.3g", self.iterations, size)
        if not np.isfinite(size):
            raise FloatingPointError
        return step, change, size

    def _line_search(
        self, state: Floats, step: Floats, residuals: Floats, multipliers: Floats, full: bool
    ) -> Floats | None:
        """A point along the step that lowers the objective, if there is one. It also adjusts the damping.

        Heavy rows make narrow, curved valleys, in which a good step looks bad until a second-order correction bends
        it back into the valley (the Maratos effect).
        """
        space, (relax, tighten, reject) = self.problem.space, _DAMPING_FACTORS
        reach = space.reach(state, step)
        length, root = min(1.0, _TRUST_RADIUS / max(reach, 1e-300)), np.sqrt(self.gain.weights)
        if full and length == 1:
            return space.turn(state, step)
        shift = np.zeros(len(root))  # this makes the measure the augmented Lagrangian, for which the step is downhill
        shift[self._exact] = multipliers / root[self._exact]
        before, change = root * residuals + shift, self.gain.rows @ step
        for attempt in range(_BACKTRACKS if reach < 10 * _TRUST_RADIUS else 0):
            moved, expected = space.turn(state, length * step), before + length * change
            wanted = np.sum(before**2) - _ARMIJO * (np.sum(before**2) - np.sum(expected**2))
            for _ in range(_CORRECTIONS):
                after = root * self.problem.residuals(moved) + shift
                if np.sum(after**2) <= wanted * (1 + 1e-12):
                    damping = self._damping
                    self._damping = max(1.0, tighten * damping) if attempt else relax * damping * (damping > 1)
                    return moved
                moved = moved - self.gain.response(after - expected)[0]
            length /= 3
        self._damping = max(1.0, reject * self._damping)
        return None

    def _chord_steps(self, state: Floats, multipliers: Floats, most: int) -> tuple[Floats, Floats, bool]:
        """Steps with the factorisation at hand for as long as they shrink. The gradient is exact, so is the limit."""
        count = len(state)
        mixer = _Anderson(count + len(multipliers), count)
        best, least, idle = (state, multipliers), np.inf, 0
        while self.iterations < most and idle < _CHORD_PATIENCE:
            try:
                step, change, size = self._step(self.problem.residuals(state), multipliers)
            except FloatingPointError:
                break
            if size < self.tol:
                return state + step, multipliers + change, True
            if size > min(_CHORD_RADIUS, _DIVERGING * least) and not self.linear:
                break
            idle = 0 if size < least / 2 else idle + 1
            if not idle:
                best, least = (state, multipliers), size
            mixed = mixer.next(np.concatenate([state + step, multipliers + change]), step * self._scale)
            state, multipliers = mixed[:count], mixed[count:]
        return *best, False

    def _finish(self, state: Floats, multipliers: Floats, converged: bool) -> Fit:
        objective, broken = self.problem.objective(residuals := self.problem.residuals(state), self.tol)
        conflicts = broken if converged else broken[:0]
        return Fit(
            state, multipliers, self.iterations, converged and not len(conflicts), objective, conflicts, residuals
        )
