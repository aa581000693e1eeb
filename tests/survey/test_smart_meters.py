"""The European low-voltage feeder from kWh and volts, with a fifth of its meters missing. The truth is OpenDSS's."""

import numpy as np
import pytest
from sizes import SURVEY
from support import DATA, needs_data

pytestmark = [pytest.mark.survey, pytest.mark.skipif(not SURVEY, reason="it is part of make survey"), needs_data]


def test_the_intervals_of_a_day():
    import smart_meters

    scores, _, warned = smart_meters.survey(DATA / "feeders" / "european_lv" / "master.dss")
    assert 0.9 <= np.mean(np.abs(scores) < 1.96) <= 0.98
    assert warned.mean() < 0.05
    assert np.abs(scores[~warned]).max() <= 4
