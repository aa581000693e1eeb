"""Calibrates on one day and scores on another. The truth is PYPOWER's or OpenDSS's. The benchmarks take more seeds."""

import numpy as np
import pytest
from sizes import SURVEY
from support import DATA, needs_data

pytestmark = [pytest.mark.survey, pytest.mark.skipif(not SURVEY, reason="it is part of make survey")]


def runs(case, kind, count, correlation=0.0):
    import calibration

    return np.array([calibration.run(case, kind, seed, correlation) for seed in range(count)]).T


@pytest.mark.parametrize("case", ["case118", "case300"])
def test_a_field_grid(case):
    *_, error, vm, _, flows = runs(case, "field", 3)
    assert error.mean() < 3.5
    assert 0.9 <= flows.mean() <= 0.98
    assert vm.mean() > 0.85  # a run's voltages all err together, so three runs settle no more than this


def test_planted_faults():
    planted, named, false, *_ = runs("case118", "faults", 3)
    assert named.sum() >= 0.85 * planted.sum()
    assert false.max() <= 2


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_a_clean_grid(correlation):
    _, _, false, error, *_ = runs("case118", "clean", 2, correlation)
    assert false.max() <= 1
    assert error.max() <= 1.05


@needs_data
@pytest.mark.parametrize("seed", range(2))
def test_the_phases_of_the_european_feeder(seed):
    import phases

    assert phases.trial(DATA / "feeders" / "european_lv" / "master.dss", seed) == (11, 0, 0)


@needs_data
def test_real_readings():
    import syslab

    before, after = syslab.calibrated(DATA / "syslab")
    assert after < before
