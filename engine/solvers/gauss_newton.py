"""Gauss-Newton with step control. Near the solution it keeps its factorisation and accelerates the steps."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ecsim.engine.solvers.gain import ROUGH, Gain, Unsettled, scale_rows
from ecsim.engine.solvers.problem import Problem
from ecsim.models.arrays import Floats, Ints, Sparse

_LARGEST_STEP = 0.7  # relative change of a voltage, or radians
_NEAR = 0.03  # from a step this small on, a factorisation is good for later ones
_BOLD_STEPS = 2
_LIGHT_DAMPING = 1e5
_TRUSTED = 1e-6  # a step this small is taken without a look at the objective
_SAME_BASIN = 0.15  # a step this short does not lead to another minimum
_CREEPING = 20  # iterations
_MEMORY = 8


@dataclass(frozen=True, eq=False)
class Fit:
    """`conflicts` are the constraint rows that cannot all hold."""

    state: Floats
    multipliers: Floats
    iterations: int
    converged: bool
    objective: float
    conflicts: Ints


class _Anderson:
    """Anderson's acceleration: the mix of the last iterates whose steps cancel best."""

    def __init__(self, size: int, measured: int) -> None:
        self._points, self._steps = np.empty((_MEMORY, size)), np.empty((_MEMORY, measured))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self.count = 0

    def next(self, point: Floats, step: Floats) -> Floats:
        slot, self.count = self.count % _MEMORY, self.count + 1
        kept = min(self.count, _MEMORY)
        self._points[slot], self._steps[slot] = point, step
        # einsum, unlike BLAS, starts no threads, so its sums come out the same in every worker.
        self._gram[slot, :kept] = self._gram[:kept, slot] = np.einsum("kn,n->k", self._steps[:kept], step)
        scale = 1 / np.sqrt(np.diag(self._gram)[:kept] + 1e-300)
        mix = scale * np.linalg.solve(self._gram[:kept, :kept] * np.outer(scale, scale) + 1e-10 * np.eye(kept), scale)
        return np.einsum("k,kn->n", mix / mix.sum(), self._points[:kept])


class GaussNewton:
    """A `linear` problem needs no step control."""

    def __init__(self, problem: Problem, gain: Gain, unsettled: Unsettled, tol: float, linear: bool = False) -> None:
        self.problem, self.gain, self.unsettled, self.tol, self.linear = problem, gain, unsettled, tol, linear
        free = unsettled.free
        self.network = network = problem.equations.network
        self._weights, self._exact = problem.weights, problem.exact
        self._scale = np.where(free, 0.0, 1.0)
        self._scale[2 * network.nodes : network.first_parameter] *= 1e-3  # currents are far larger than voltage drops
        self._any_weak = bool(unsettled.weak.any())
        self._accuracy, self._damping = ROUGH, 0.0
        self.iterations = 0

    def solve(self, state: Floats, most: int, within: float = np.inf) -> Fit:
        """Gives up at once if the first step is longer than `within`."""
        with np.errstate(all="ignore"):
            try:
                return self._solve(state, most, within)
            except (FloatingPointError, np.linalg.LinAlgError):
                return Fit(state, np.zeros(len(self._exact)), self.iterations, False, np.nan, self._exact[:0])

    def resume(self, fit: Fit, most: int, same_factor: bool) -> Fit:
        """From the fit of another snapshot, if that is near; with `same_factor`, by its factorisation if that works."""
        if same_factor:
            with np.errstate(all="ignore"):
                state, multipliers, converged = self._coast(fit.state, np.zeros(len(self._exact)), most)
            if converged:
                return self._finish(state, multipliers, True)
        self.iterations = 0
        return self.solve(fit.state, most, within=_SAME_BASIN)

    def _solve(self, state: Floats, most: int, within: float) -> Fit:
        multipliers, previous, stalls = np.zeros(len(self._exact)), np.inf, 0
        for fresh in itertools.count():
            if self.iterations >= most:
                break
            residuals = self.problem.residuals(state)
            self.gain.factor(self.problem, self.unsettled, self._damping, self._curvature(residuals), self._accuracy)
            step, change, size = self._step(residuals, multipliers)
            if size > within:
                break
            if self.linear or size < _TRUSTED:
                state = state + step
            elif (moved := self._controlled(state, step, residuals, multipliers, fresh < _BOLD_STEPS)) is not None:
                state = moved
            else:
                continue
            multipliers = multipliers + change
            # A step that has stopped shrinking at this size is rounding noise.
            converged = size < self.tol or previous / 2 < size < min(100 * self.tol, 1e-7)
            if not converged and (self.linear or size < _NEAR):
                state, multipliers, converged = self._coast(state, multipliers, most)
            stalls += previous / 4 < size < 10 * _TRUSTED and not self._damping
            previous = size
            if converged and self._damping > _LIGHT_DAMPING:  # such a step is short however far the solution is
                self._damping /= 100
            elif converged:
                fit = self._finish(state, multipliers, True)
                if fit.converged or self.gain.augmented:
                    return fit
                self._accuracy = 0.0
            elif stalls >= 2:
                self._accuracy = 0.0  # from here on, the augmented system
        return self._finish(state, multipliers, False)

    def _step(self, residuals: Floats, multipliers: Floats) -> tuple[Floats, Floats, float]:
        self.iterations += 1
        forces = self._weights * residuals
        forces[self._exact] = multipliers
        gradient = self.problem.equations.gradient(forces)
        step, change = self.gain.solve(gradient, residuals[self._exact])
        size = float(np.abs(step * self._scale).max())
        if self._any_weak:
            moves = self.gain.rows @ step
            if self.unsettled.free.any():  # where the state is not determined, the residuals still have to settle
                size = max(size, 1e-5 * float(np.abs(moves).max(initial=0.0)))
            # A barely determined voltage can creep on for ever, by steps that are nothing beside its deviation.
            if self.iterations > _CREEPING and np.sum(moves**2) < 1e-7 * np.sum(self._weights * residuals**2):
                size = 0.0
        if not np.isfinite(size):
            raise FloatingPointError
        return step, change, size

    def _controlled(
        self, state: Floats, step: Floats, residuals: Floats, multipliers: Floats, bold: bool
    ) -> Floats | None:
        """A point along the step that lowers the objective, if there is one. It also adjusts the damping.

        Heavy rows make narrow, curved valleys, in which a good step looks bad until it is bent back into the valley.
        The first, `bold`, steps are taken even so.
        """
        reach = float(np.abs(self.network.voltages(step) / self.network.voltages(state)).max())
        length, root = min(1.0, _LARGEST_STEP / max(reach, 1e-300)), np.sqrt(self.gain.weights)
        if bold and length == 1:
            return self.network.turn(state, step)
        shift = np.zeros(len(root))  # this makes the measure the augmented Lagrangian, for which the step is downhill
        shift[self._exact] = multipliers / root[self._exact]
        before, change = root * residuals + shift, self.gain.rows @ step
        for attempt in range(3 if reach < 10 * _LARGEST_STEP else 0):
            moved, expected = self.network.turn(state, length * step), before + length * change
            wanted = np.sum(before**2) - 0.1 * (np.sum(before**2) - np.sum(expected**2))
            for _ in range(3):
                after = root * self.problem.residuals(moved) + shift
                if np.sum(after**2) <= wanted * (1 + 1e-12):
                    self._damping = max(1.0, 4 * self._damping) if attempt else self._damping / 5 * (self._damping > 1)
                    return moved
                moved = moved - self.gain.spread(after - expected)[0]
            length /= 3
        self._damping = max(1.0, 30 * self._damping)
        return None

    def _coast(self, state: Floats, multipliers: Floats, most: int) -> tuple[Floats, Floats, bool]:
        """Steps with the factorisation at hand for as long as they shrink. The gradient is exact, so is the limit."""
        count = len(state)
        mixer = _Anderson(count + len(multipliers), count)
        best, least, idle = (state, multipliers), np.inf, 0
        while self.iterations < most and idle < 3:
            try:
                step, change, size = self._step(self.problem.residuals(state), multipliers)
            except FloatingPointError:
                break
            if size < self.tol:
                return state + step, multipliers + change, True
            if size > _NEAR and not self.linear:
                break
            idle = 0 if size < least / 2 else idle + 1
            if not idle:
                best, least = (state, multipliers), size
            mixed = mixer.next(np.concatenate([state + step, multipliers + change]), step * self._scale)
            state, multipliers = mixed[:count], mixed[count:]
        return *best, False

    def _curvature(self, residuals: Floats) -> Sparse | None:
        """|I| bends sharply when the current is small. These rows, at right angles to the current, are the term
        of the Hessian that Gauss-Newton leaves out; without it the current's direction swings to and fro."""
        rows = self.problem.magnitudes
        if rows.stop == rows.start:
            return None
        slopes = self.problem.equations.slopes.tocsr()[rows]
        slopes.data = (slopes.data.reshape(-1, 2)[:, ::-1] * [-1, 1]).ravel()
        share = np.clip(residuals[rows] / (residuals[rows] + self.problem.target[rows] + 1e-300), 0.0, 1.0)
        return scale_rows(slopes @ self.network.probes, np.sqrt(self._weights[rows] * share))

    def _finish(self, state: Floats, multipliers: Floats, converged: bool) -> Fit:
        residuals = self.problem.residuals(state)
        objective = float(np.sum(self._weights * residuals * residuals))
        broken = np.abs(residuals[self._exact]) > max(1e-7, 100 * self.tol)
        conflicts = self._exact[broken & converged]
        return Fit(state, multipliers, self.iterations, converged and not len(conflicts), objective, conflicts)
