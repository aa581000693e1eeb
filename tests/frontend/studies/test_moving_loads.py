"""What a series keeps from one snapshot to the next changes no answer, on a day whose loads move."""

import numpy as np
import pandas as pd
import pytest
import series

import ecsim
from ecsim.engine.solvers.gain import Gain


@pytest.mark.parametrize("meters", ["fixed deviations", "relative deviations"])
def test_each_row_is_that_of_its_snapshot_alone(meters, monkeypatch):
    circuit, values = (
        series.with_field_meters("case57", 1, "clean") if "fixed" in meters else series.with_scada("case57", 1)
    )
    random = np.random.default_rng(0)
    for row in values[5::3]:  # about the threshold
        k = random.integers(len(row))
        row[k] += random.uniform(3, 8) * circuit.readings.deviations(row)[k]
    inverses, inverse = [], Gain.inverse
    monkeypatch.setattr(Gain, "inverse", lambda *arguments: inverses.append(1) or inverse(*arguments))
    found = ecsim.run_series(circuit, pd.DataFrame(values, columns=circuit.readings.names), model_errors="off")
    flagged, spent = found.suspects.fillna("") != "", len(inverses)
    assert 5 < flagged.sum() < 28
    assert spent < 3 * flagged.sum() + 10 or "relative" in meters
    for row, (_, kept) in zip(values, found.fillna({"suspects": ""}).iterrows()):
        alone = ecsim.Estimator(circuit, "wls", model_errors="off").solve(row)
        assert kept.suspects.split() == sorted(alone.suspects, key=circuit.readings.names.index)
        assert kept[[f"{name}.vm" for name in circuit.buses.names]].tolist() == pytest.approx(alone.vm, abs=5e-9)
        assert kept.objective == pytest.approx(alone.objective, rel=1e-6)
