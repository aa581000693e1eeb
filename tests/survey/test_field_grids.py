"""Seeded surveys on grids that are a little wrong everywhere. The true readings are PYPOWER's."""

import field
import pytest
from sizes import SURVEY

pytestmark = [pytest.mark.survey, pytest.mark.skipif(not SURVEY, reason="it is part of make survey")]
SNAPSHOTS = {"case118": 30, "case300": 30, "case2869pegase": 5}


@pytest.mark.parametrize("case", SNAPSHOTS)
def test_gross_errors_and_intervals(case):
    named, blamed, false_model_errors, vm, va, flows, tolerance = field.survey(case, SNAPSHOTS[case])
    assert named >= 0.9
    assert blamed < 0.001
    assert false_model_errors < 0.05
    assert all(0.9 <= share <= 0.98 for share in (vm, (vm + va) / 2, flows))
    assert 0.02 < tolerance < 0.045


@pytest.mark.parametrize("case", SNAPSHOTS)
def test_the_intervals_of_angles(case):
    assert all(0.9 <= share <= 0.98 for share in field.intervals(case, 100))


@pytest.mark.parametrize("case", SNAPSHOTS)
def test_one_wrong_status(case):
    trials, named_alone = field.status_survey(case, 2 * SNAPSHOTS[case])
    assert trials >= SNAPSHOTS[case]
    assert named_alone >= 0.9 * trials
