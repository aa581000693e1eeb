"""Each of the solver's heuristics has a case that is worse without it. That of the prior is in test_observability."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import trust
from hard_cases import solve, without
from scipy import sparse

import ecsim
from ecsim.engine.solvers.gain import Gain
from ecsim.engine.solvers.gauss_newton import GaussNewton
from ecsim.engine.solvers.problem import Problem, Regularisation

NEEDED_BY = {
    "trust radius": [("case14", "sparse", 17), ("case300", "sparse", 0)],
    "full first steps": [("case39", "exact", 13)],
    "second-order corrections": [("case14", "sparse", 17), ("case39", "exact", 17)],
    "damping": [("case57", "sparse", 3), ("case14", "sparse", 17)],
    "chord steps": [("case30", "sparse", 0)],
    "Anderson mixing": [("case30", "magnitudes", 0)],
    "warm radius": [("case39", "jump", 7), ("case39", "jump", 3)],
    "tiny steps": [("case141", "sparse", 1)],
    "rounding stop": [("case22", "sparse", 1), ("case22", "sparse", 2), ("case141", "holes", 6)],
    "residual step": [("case14", "holes", 15)],
    "stagnation stop": [("case300", "sparse", 3), ("case1354pegase", "holes", 2)],
    "weak ridge": [("case1354pegase", "holes", 0)],
    "ridge above rounding": [("case89pegase", "sparse", 0), ("case39", "exact", 17)],
    "local constraint weight": [("case1888rte", "scada", 0)],
    "median constraint weight": [("case39", "exact", 13)],
    "coarse flows": [("case30", "holes", 2), ("case30", "sparse", 3)],
    "coarse voltages": [("case39", "exact", 13), ("case33bw", "exact", 0)],
    "widened lone readings": [("case118", "magnitudes", 2), ("case118", "magnitudes", 3)],
    "curvature of magnitudes": [("case57", "magnitudes", 1), ("case30", "magnitudes", 3)],
}


@pytest.mark.parametrize("heuristic", NEEDED_BY)
def test_a_case_is_worse_without(heuristic):
    def worse(case):
        usual = solve(*case)
        with without(heuristic):
            return solve(*case).worse_than(usual)

    assert any(map(worse, NEEDED_BY[heuristic]))


def test_restarts_find_the_state_that_the_first_fit_misses():
    assert next(trust.sparse_sets("case39", 1))[3] == 0
    with without("restarts"):
        assert next(trust.sparse_sets("case39", 1))[3] > 0


def test_a_factorisation_with_far_heavier_weights_is_not_reused():
    """The load of nothing is a million times as heavy as the one that follows it."""
    estimator = ecsim.Estimator(ecsim.parse("t\nL1 1 2 x=1e-4\nV1 1\nR1 1 vm=1+-1e-4\nR2 2 p=0+-50% q=1"), "wls")
    estimator.solve()
    estimator.solve()  # the warm start now has a factorisation
    assert np.radians(estimator.solve({"R2.p": 1}).va[1]) == pytest.approx(-1e-4, rel=1e-3)


def test_a_factorisation_with_far_lighter_weights_is_not_reused():
    """The second meter counts for nothing at first, and then for four times as much as the first."""

    def angle():
        text = "t\nL1 1 2 x=0.1\nV1 1\nR1 1 vm=1+-1e-4\nR2 2 p=0+-1e-3 q=0+-1e-3\nR3 2 p=100+-50% q=0+-1e-3"
        estimator = ecsim.Estimator(ecsim.parse(text), "wls")
        estimator.solve()
        estimator.solve()
        return np.radians(estimator.solve({"R3.p": 1e-3}).va[1])

    assert angle() == pytest.approx(-0.1 * 0.8e-3, rel=1e-3)
    with without("weight drift"):
        assert angle() != pytest.approx(-0.1 * 0.8e-3, rel=1e-3)


def test_steps_that_damping_has_made_short_are_not_convergence():
    """The slope given is the opposite of the true one, so no step ever helps."""
    slope, one = sparse.csr_array([[-1.0]]), np.ones(1)
    rows = Mock(evaluate=lambda x, _: x, gradient=lambda forces: -forces, jacobian=lambda laid_out: slope)
    space = SimpleNamespace(units=one, step_scale=one, reach=lambda x, step: 0.8, turn=np.add)

    def converged():
        problem, none = Problem(space, rows, (), one, one, one), np.zeros(1, bool)
        return (
            GaussNewton(problem, Gain(sparse.csc_array(slope)), Regularisation(none, none), 1e-6)
            .solve(0 * one, 50)
            .converged
        )

    assert not converged()
    with without("no end under heavy damping"):
        assert converged()


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    gain = Gain(sparse.csc_array(np.ones((2, 2))))
    gain.rows, gain.exact, gain.damping = sparse.csr_array(np.eye(2)), np.zeros(0, int), np.zeros(2)
    gain.transposed = gain.rows.T
    for upper in ([1.0, 0.0, 1.0], [1.0, 1.0, 1.0]):  # the identity, and then a singular matrix
        gain._matrix.data = np.array(upper)
        gain._factor_normal(gain.rows, np.ones(2), np.full(2, 0.5))
    assert gain.factors() is None
    assert gain.augmented


def test_the_augmented_system_responds_beside_rows_that_add_curvature():
    """Two readings of one unknown, of which the first is off by 1, and a row of weight 1 that holds it at zero."""
    rows, none = sparse.csr_array([[1.0], [1.0]]), np.zeros(1, bool)
    equations, space = Mock(jacobian=lambda laid_out: rows.copy()), SimpleNamespace(units=np.ones(1))
    gain, problem = Gain(sparse.csc_array([[1.0]])), Problem(space, equations, (), np.zeros(2), np.ones(2), np.ones(2))
    gain.factor(problem, Regularisation(none, none), extra=sparse.csr_array([[1.0]]), accuracy=0.0)
    state, left = gain.response(np.array([1.0, 0.0]))
    assert gain.augmented
    assert (state.tolist(), left.tolist()) == (pytest.approx([1 / 3]), pytest.approx([2 / 3, -1 / 3]))


def test_the_screen_goes_on_from_the_first_fit_when_the_one_after_huber_fails():
    circuit = trust.metered("case2869pegase", **trust.SETS["paper, angle"])
    base, _, values = trust.with_gross_errors(circuit, next(trust.noisy(circuit, 1)), 0)
    result = ecsim.Estimator(circuit, "robust", model_errors="off").solve(values)
    assert trust.squared_error(circuit, result.voltage) < 2 * trust.squared_error(circuit, base.voltage)
