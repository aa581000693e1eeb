"""Seeded surveys on grids whose model is exact but for what is planted. The true readings are PYPOWER's."""

from dataclasses import replace

import model_errors
import numpy as np
import pytest
import trust
from sizes import SURVEY
from truth import at_state, metered, noisy, power_flow

from ecsim.engine.diagnosis import statistics
from ecsim.engine.estimator import StateEstimator

pytestmark = [pytest.mark.survey, pytest.mark.skipif(not SURVEY, reason="it is part of make survey")]


@pytest.mark.parametrize("meters", trust.SETS)
def test_intervals_and_alarms(meters):
    vm, va, alarms, suspects = trust.calibration(trust.SETS[meters], 200)
    assert 0.93 < vm < 0.97
    assert 0.93 < va < 0.97
    assert 0.015 <= alarms <= 0.095  # 99% of binomial draws about 0.05
    assert suspects <= 0.095


@pytest.mark.parametrize("case", trust.SPARSE_GRIDS)
def test_sparse_meters(case):
    buses, _, answered, _, wrong = np.sum(list(trust.sparse_sets(case, 40)), axis=0)
    assert answered / buses > 0.6
    assert wrong / answered < 0.005


@pytest.mark.parametrize("case", ["case30", "case118"])
def test_a_meter_stuck_at_zero(case):
    named, blamed = np.mean(list(trust.stuck_trials(case, 150)), axis=0)
    assert named >= 0.99
    assert blamed < 0.05


@pytest.mark.parametrize(("meters", "recall"), [("scada", 0.95), ("paper, angle", 0.88)])
def test_gross_errors(meters, recall):
    (_, _, blamed, _, visible_named), (_, removed, robust) = trust.gross_errors(
        metered("case1354pegase", **trust.SETS[meters]), 3
    )
    assert visible_named > recall
    assert blamed < 0.0015
    assert max(removed, robust) < 2


@pytest.mark.parametrize("meters", trust.SETS)
def test_parameters(meters):
    misses = trust.parameter_misses(trust.SETS[meters], 40)
    assert np.mean(misses < 1.96) > 0.85
    assert misses.max() < 4


@pytest.mark.parametrize("kind", model_errors.KINDS)
@pytest.mark.parametrize("measure", model_errors.MIXES.values())
@pytest.mark.parametrize("case", ["case118", "case300"])
def test_wrong_statuses(case, measure, kind):
    trials = (model_errors.status_trial(case, measure, *model_errors.KINDS[kind], seed) for seed in range(30))
    named = [trial[0] for trial in trials if trial]
    assert len(named) >= 15
    assert np.mean(named) >= 0.9


@pytest.mark.parametrize("measure", model_errors.MIXES.values())
@pytest.mark.parametrize("case", ["case118", "case300"])
def test_a_right_model_is_not_called_wrong(case, measure):
    assert np.mean([model_errors.false_alarm(case, measure, seed) for seed in range(40)]) < 0.05


@pytest.mark.parametrize("meters", ["scada", "scada, absolute", "paper"])
@pytest.mark.parametrize("case", ["case30", "case118", "case300"])
def test_the_bounds_from_an_earlier_snapshot_hold(case, meters):
    """They are what lets a clean snapshot pass with no exact statistics, so they must never be too high."""
    circuit = metered(case, "paper", pf_noise="angle") if meters == "paper" else metered(case, "scada")
    circuit = trust.full_scale(circuit) if "absolute" in meters else circuit
    fitter, random = StateEstimator(circuit, circuit.options).fitter, np.random.default_rng(0)
    present = np.append(random.random(len(circuit.branches)) < 0.3, True)[circuit.readings.branch]
    for checked, step in enumerate((0, 0, 0.002, 0.01, 0, 0.03, 0.1, 0, 0.3)):
        loads = circuit.tables["D"]
        factors = 1 - step / (10 if case == "case300" else 1) * random.random(len(loads))
        loads = replace(loads, values=loads.values | {key: factors * loads.values[key] for key in "pq"})
        true = at_state(circuit, *power_flow(replace(circuit, tables=circuit.tables | {"D": loads})))
        values = list(noisy(true, checked + 1))[-1]
        weighted = fitter.fit(fitter.weighting.measure(values), present | (meters == "paper"))
        bounds = statistics.least_residual_deviations(fitter, weighted) if checked else 0.0
        assert np.all(bounds <= statistics.keep_exact_statistics(fitter, weighted).roots + 1e-6)
    assert weighted.structure.one_minimum
