"""Deviations, the chi-squared test, bad data and parameter estimation."""

import re

import numpy as np
import pytest
from support import THREE_BUS, grid, worst

import ecsim
from ecsim.engine.simulation.noise import draw
from ecsim.engine.solvers import gain


def noisy(circuit, random):
    readings = circuit.readings
    return readings.values + np.maximum(readings.deviations(readings.values), 1e-5) * random.normal(size=len(readings))


@pytest.mark.parametrize("augmented", [False, True])
def test_deviations_and_residuals_equal_the_dense_formulas(augmented, monkeypatch):
    if augmented:
        monkeypatch.setattr(gain.Gain, "_factor_normal", lambda *arguments: False)
    solved = grid("case89pegase")
    chosen = [(t, key) for t in solved.buses for key in ("vm", "p", "q")] + [(t, "p") for t in solved.ends[::3]]
    chosen += [(solved.buses[5], "vi")]
    circuit = solved.with_meters(*(solved.cards("P" if key == "vi" else "R", [t], key, "+-0.01") for t, key in chosen))
    errors = 1e-5 * np.random.default_rng(0).normal(size=len(chosen))
    result = ecsim.Estimator(circuit, "wls").solve(circuit.readings.values + errors)

    jacobian = solved.jacobian(chosen) / 0.01
    response = np.linalg.pinv(jacobian)
    for key, found in (("vm", result.vm_sd), ("va", np.radians(result.va_sd))):
        expected = np.linalg.norm(solved.jacobian([(t, key) for t in solved.buses]) @ response, axis=1)
        assert found == pytest.approx(expected, rel=1e-3)
    projector = np.eye(len(chosen)) - jacobian @ response
    checkable = projector.diagonal() > 1e-4
    expected = np.abs(projector @ errors / 0.01)[checkable] / np.sqrt(projector.diagonal()[checkable])
    assert result.tables["readings"]["normalized_residual"][checkable] == pytest.approx(expected, abs=2e-6)


def test_redundancies_add_up_on_a_stiff_grid():
    """Their sum is the number of rows less the number of unknowns, so an inaccurate inverse shows here."""
    result = ecsim.estimate(ecsim.convert("case2869pegase", "scada", noise="gaussian"))
    normalized = result.tables["readings"]["normalized_residual"]
    assert np.nanmean(normalized**2) == pytest.approx(1, abs=0.05)
    assert np.nanmax(normalized) < 5
    assert not result.suspects


@pytest.mark.parametrize("meters", [{"measure": "scada"}, {"measure": "paper", "pf_noise": "angle"}])
def test_intervals_hold_the_truth_and_false_alarms_are_near_nominal(meters):
    circuit, random = ecsim.convert("case118", noise="none", **meters), np.random.default_rng(0)
    estimator, held, alarms = ecsim.Estimator(circuit, "wls", alpha=0.05), [], []
    for _ in range(200):
        values = noisy(circuit, random)
        result = estimator.solve(np.where(circuit.readings.of("im"), np.abs(values), values))
        held += [np.abs(result.vm - circuit.buses.true_vm) < 1.96 * result.vm_sd]
        held += [np.abs(result.va - circuit.buses.true_va) < 1.96 * result.va_sd + 1e-6 * (result.va_sd == 0)]
        alarms.append(not result.summary["chi_squared"]["passed"])
    assert 0.93 < np.mean(held) < 0.97
    assert 0.015 <= np.mean(alarms) <= 0.095  # 99% of binomial draws about 0.05


def test_one_percent_of_gross_errors_on_a_large_grid():
    circuit, random = ecsim.convert("case2869pegase", "scada", noise="none"), np.random.default_rng(0)
    values = noisy(circuit, random)
    clean = ecsim.Estimator(circuit, "wls").solve(values)
    eligible = np.flatnonzero(~clean.tables["readings"]["critical"])
    wrong = np.isin(np.arange(len(values)), random.choice(eligible, len(eligible) // 100, replace=False))
    values += wrong * 20 * np.maximum(circuit.readings.deviations(values), 1e-5) * random.choice([-1, 1], len(values))
    for settings in ({"method": "wls", "baddata": "remove"}, {"method": "robust"}):
        result = ecsim.Estimator(circuit, **settings).solve(values)
        named = result.tables["readings"]["bad"]
        assert named[wrong].mean() >= 0.95
        assert named[~wrong].mean() <= 0.001
        assert result.indices["sum_sq"] < 2 * clean.indices["sum_sq"]


def test_robust_survives_a_tenth_of_the_readings_being_wild():
    solved, random = grid("case118"), np.random.default_rng(1)
    circuit = solved.with_meters(solved.cards("R", solved.buses + solved.ends, "vm p q", "+-0.01"))
    values = circuit.readings.values.copy()
    values[random.choice(np.flatnonzero(circuit.readings.of("p", "q")), len(values) // 15, replace=False)] += 1.0
    assert worst(ecsim.Estimator(circuit, "wls").solve(values), solved.voltage) > 0.02
    assert np.median(np.abs(ecsim.Estimator(circuit, "robust").solve(values).voltage - solved.voltage)) < 1e-3


def test_flag_keeps_the_suspect_and_off_does_not_look():
    circuit = ecsim.load("demo_baddata")
    flagged, removed, blind = (ecsim.estimate(circuit, baddata=choice) for choice in ("flag", "remove", "off"))
    assert flagged.suspects == removed.suspects == ["R23.p"]
    assert (flagged.summary["chi_squared"]["passed"], removed.summary["chi_squared"]["passed"]) == (False, True)
    assert worst(blind, flagged.voltage) == 0
    assert not blind.suspects


def test_a_critical_reading_is_never_removed():
    solved = grid(THREE_BUS)
    circuit = solved.with_meters(solved.cards("R", solved.ends, "vm p q"), "L9 3 4 x=0.1\nR4 4 p=2 q=0")
    result = ecsim.estimate(circuit, baddata="remove")
    assert (result.status, result.suspects) == ("solved", [])
    assert "Critical readings, which nothing else checks: R4.p, R4.q" in str(result)


@pytest.mark.parametrize("settings", [{"baddata": "remove"}, {"method": "robust"}])
def test_two_that_cannot_be_told_apart_are_both_named_and_kept(settings):
    circuit = ecsim.parse("t\nL1 1 2 x=0.1\nRa 1 vm=1+-0.004\nRb 1 vm=1.1+-0.004")
    result = ecsim.estimate(circuit, **settings)
    assert result.suspects == ["Ra.vm", "Rb.vm"]
    assert result.vm == pytest.approx(1.05)
    assert sorted(result.summary["indistinguishable"][0]) == ["Ra.vm", "Rb.vm"]
    assert "cannot be told apart" in str(result)


def test_a_forgotten_load_is_blamed_on_the_zero_injection():
    solved = grid("case14")
    cards = solved.cards("R", [t for t in solved.buses + solved.ends if t[0] != 3], "vm p q")
    result = ecsim.estimate(ecsim.parse(re.sub(r"D4 4 .*", "", solved.text) + cards))
    assert "contradict the zero injection at bus 4" in str(result)
    assert not result.suspects


@pytest.mark.parametrize("measure", ["scada", "paper"])
@pytest.mark.parametrize("solver", ["gn", "ipopt"])
def test_a_wrong_tap_and_a_wrong_reactance_are_recovered(measure, solver):
    text = ecsim.write(ecsim.convert("case118", measure, noise="gaussian"))
    text = re.sub(r"(?m)^(T8 .*tap=)0.985", r"\g<1>1.01455+-5%", text)
    text = re.sub(r"(?m)^(L38 .*x=)0.086", r"\g<1>[0.0032,0.2032]", text)
    tap, reactance = ecsim.estimate(ecsim.parse(text), solver=solver).to_dict()["parameters"]
    assert (tap["element"], tap["quantity"], reactance["element"], reactance["quantity"]) == ("T8", "tap", "L38", "x")
    assert abs(tap["estimated"] - 0.985) < 3 * tap["sd"] < 0.01
    assert abs(reactance["estimated"] - 0.086) < 3 * reactance["sd"] < 0.006


@pytest.mark.parametrize(
    ("key", "true", "stated"),
    [("r", 0.02, 0.03), ("x", 0.08, 0.1), ("b", 0.04, 0.05), ("tap", 0.98, 1), ("shift", 3, 2)],
)
def test_each_kind_of_parameter(key, true, stated):
    solved = grid(THREE_BUS.replace("r=0 x=0.08 tap=0.98", "r=0.02 x=0.08 b=0.04 tap=0.98 shift=3"))
    text = re.sub(rf"(?m)^(T23 .*\b{key}=){true}", rf"\g<1>{stated}+-{stated}", solved.text)
    result = ecsim.estimate(ecsim.parse(text + solved.cards("R", solved.ends, "vm p q", "+-0.0001")))
    assert result.tables["parameters"]["estimated"] == pytest.approx([true], rel=1e-3)


def test_a_parameter_that_the_meters_cannot_determine():
    result = ecsim.estimate(ecsim.parse("t\nT1 1 2 x=0.1 tap=1+-5%\nD2 2\nR1 1 branch=T1 vm=1 p=0.5 q=0.1"))
    (tap,) = result.to_dict()["parameters"]
    assert (tap["estimated"], tap["sd"], tap["determined"]) == (pytest.approx(1), pytest.approx(0.05, rel=1e-3), False)
    assert "cannot determine T1.tap" in str(result)
    assert result.vm_sd[1] > 0.04


def test_a_reading_that_is_all_but_critical_is_not_blamed_for_noise():
    """Its redundancy is lost in the rounding of the gain's inverse. A squared normalised residual is also by how much
    the objective falls without that reading."""
    circuit = ecsim.convert("case2869pegase", "paper", noise="none", pf_noise="angle")
    estimator, random = ecsim.Estimator(circuit, "wls"), np.random.default_rng(0)
    values = [draw(circuit, circuit.readings.values, "gaussian", random) for _ in range(71)][-1]
    result, reading = estimator.solve(values), circuit.readings.names.index("RTU5246.im")
    assert result.solution.findings.redundancy[reading] < 1e-4
    assert result.suspects == []
    values[reading] = np.nan
    assert result.objective - estimator.solve(values).objective < 3**2
