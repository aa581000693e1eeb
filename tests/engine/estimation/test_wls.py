import json
import math
import pickle
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import DATA, ROOT, THREE_BUS, grid, needs_data, worst

import ecsim

sys.path.insert(0, str(ROOT / "benchmarks"))
import peers

TEXTBOOK = {"abur_exposito_3bus": (5e-9, 1e-7), "pandapower_3bus": (1e-4, 1e-4), "pgm_pmu_current_2bus": (1e-9, 1e-9)}


def textbook(name, extra=False):
    """Its injections count generation as positive, and its angles are in radians."""
    case = json.loads((DATA / "textbook" / "cases.json").read_text())["cases"][name]
    lines = ["t", *(f"D{bus} {bus}" for bus in range(1, case["n"] + 1))]
    lines += [f"L{k} {b['f']} {b['t']} r={b['r']} x={b['x']} b={b['b']}" for k, b in enumerate(case["branches"], 1)]
    for k, reading in enumerate(case["meas"] + ([case["bad_extra_measurement"]] if extra else [])):
        kind, at, value = reading["type"], reading["at"], reading["value"]
        if kind in ("pf", "qf", "imt", "iat"):
            place, key = f"{case['branches'][at - 1][kind[-1]]} branch=L{at}", kind[:-1]
        else:
            place, key, value = at, kind, -value if kind in ("p", "q") else value
        unit = "rad" if key in ("va", "ia") else ""
        lines.append(f"{'P' if unit else 'R'}{k} {place} {key}={value}{unit}+-{reading['sigma']}{unit}")
    return ecsim.parse("\n".join(lines)), case["expected"]


@needs_data
@pytest.mark.parametrize("solver", ["gn", "ipopt"])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_answers(name, solver):
    circuit, expected = textbook(name)
    result = ecsim.estimate(circuit, "wls", solver=solver)
    assert result.vm == pytest.approx(expected["vm"], abs=TEXTBOOK[name][0])
    assert result.va == pytest.approx(expected["va_deg"], abs=TEXTBOOK[name][1])


@needs_data
def test_the_textbook_bad_reading_is_found_and_removed():
    circuit, expected = textbook("pandapower_3bus", extra=True)
    result = ecsim.estimate(circuit, baddata="remove")
    assert result.suspects == ["R6.vm"]
    assert result.vm == pytest.approx(expected["vm"], abs=1e-4)


def test_agrees_with_pandapower_on_noisy_readings():
    text = ecsim.write(ecsim.convert("case118", "scada", noise="gaussian", seed=3))
    # pandapower has no line charging on a transformer, and no exact zero injections.
    text = text.replace(" zero", "").replace("T134 ", "L134 ").replace("T183 ", "L183 ")
    circuit = ecsim.parse(text.replace("=T134 ", "=L134 "))
    theirs = peers.pandapower_estimate(peers.pandapower_net(circuit), circuit, 1e-10)
    assert worst(ecsim.estimate(circuit, "wls"), theirs) < 1e-6


def test_is_the_least_squares_fit_of_the_textbook_formulas():
    solved, random = grid("case14"), np.random.default_rng(0)
    chosen = [(t, key) for t in solved.buses for key in ("vm", "p", "q")] + [(t, "im") for t in solved.ends[::3]]
    chosen += [(t, key) for t in solved.ends[::5] for key in ("g", "ir")] + [(solved.buses[3], "va")]
    values = [solved.read(*reading) + 0.003 * random.normal() for reading in chosen]
    cards = [
        f"{'P' if key in ('ir', 'va') else 'R'}{k} {solved.names[bus]} {f'branch={branch}' if branch else ''} "
        f"{key}={value}+-0.003\n"
        for k, (((bus, branch), key), value) in enumerate(zip(chosen, values))
    ]

    def misfit(x):
        return [(solved.read(*reading, x.view(complex)) - value) / 0.003 for reading, value in zip(chosen, values)]

    best = least_squares(misfit, solved.voltage.view(float), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    result = ecsim.estimate(solved.with_meters(*cards), "wls")
    assert worst(result, best.x.view(complex)) < 1e-8
    assert result.objective == pytest.approx(2 * best.cost)


@pytest.mark.parametrize(
    ("case", "measure"), [("case118", "scada"), ("case118", "paper"), ("case300", "paper"), ("case89pegase", "scada")]
)
def test_the_two_solvers_agree(case, measure):
    circuit = ecsim.convert(case, measure)
    assert worst(ecsim.estimate(circuit, "wls", solver="ipopt"), ecsim.estimate(circuit, "wls").voltage) < 1e-6


KINDS = {
    "vr vi": lambda s: s.cards("P", s.buses, "vr vi"),
    "vm va": lambda s: s.cards("P", s.buses, "vm va"),
    **{
        f"{keys} on branches": lambda s, keys=keys: s.cards("P", s.buses[:1], "vr vi") + s.cards("P", s.ends, keys)
        for keys in ("ir ii", "im ia")
    },
    **{
        f"{keys} on {place}": lambda s, keys=keys, place=place: (
            s.cards("R", s.buses, "vm") + s.cards("R", getattr(s, place), keys)
        )
        for keys in ("p q", "g b", "im phi", "im pf")
        for place in ("buses", "ends")
    },
}
LONE = {
    "p": lambda s: s.cards("R", s.buses, "vm") + s.cards("R", s.ends, "p"),
    "p injections": lambda s: s.cards("R", s.buses, "vm p"),
    "q": lambda s: s.cards("P", s.buses, "va") + s.cards("R", s.buses[:1], "vm") + s.cards("R", s.ends, "q"),
    "im": lambda s: s.cards("R", s.buses, "vm p") + s.cards("R", s.ends, "im"),
    "phi": lambda s: s.cards("R", s.buses, "vm p") + s.cards("R", s.ends[::3], "phi"),
    "one vm": lambda s: s.cards("R", s.buses[:1], "vm") + s.cards("R", s.buses, "p q"),
}


@pytest.mark.parametrize("case", ["case14", "case118", "case89pegase"])
@pytest.mark.parametrize(("kind", "method"), [*((k, "wls") for k in KINDS | LONE), *((k, "linear") for k in KINDS)])
def test_noise_free_readings_give_the_state(case, kind, method):
    solved = grid(case)
    result = ecsim.estimate(solved.with_meters((KINDS | LONE)[kind](solved)), method)
    assert worst(result, solved.voltage) < 1e-8


@pytest.mark.parametrize("case", ["case300", "case1888rte", "case2869pegase", "case33bw"])
@pytest.mark.parametrize("measure", ["paper", "scada"])
def test_converges_on_twenty_draws(case, measure):
    study = ecsim.monte_carlo(ecsim.convert(case, measure), "wls", runs=20)
    assert not study.failed
    assert study.indices["max_abs"] < 0.01


@pytest.mark.parametrize(("case", "published"), [("case14", 2.0427e-6), ("case57", 5.5044e-5), ("case118", 9.0264e-5)])
def test_a_tenth_of_the_papers_error(case, published):
    assert ecsim.monte_carlo(ecsim.convert(case, "paper"), "wls", runs=100).indices["sum_sq"] < published / 10


def test_exact_readings_and_zero_injections_are_constraints():
    circuit = ecsim.parse(
        ecsim.write(ecsim.convert("case14", "scada")).replace("RTU2 2 vm=", "Rx 2 vm=1.04+-0\nRTU2 2 vm=")
    )
    result = ecsim.estimate(circuit)
    assert result.vm[1] == pytest.approx(1.04, abs=1e-10)
    assert abs(grid("case14").rows[6, None] @ result.voltage) < 1e-9
    assert result.summary["zero_injection"] == ["7"]
    assert (result.vm_sd[1], result.va_sd[0]) == (0, 0)


def test_exact_readings_that_disagree_are_named():
    result = ecsim.estimate(ecsim.parse("t\nL1 1 2 x=0.1\nRa 1 vm=1+-0\nRb 1 vm=1.01+-0"))
    assert result.status == "infeasible"
    assert "Ra.vm, Rb.vm" in str(result)


def test_all_readings_exact_and_redundant():
    solved = grid("case14")
    circuit = solved.with_meters(solved.cards("R", solved.buses + solved.ends, "vm p q", "+-0"))
    assert worst(ecsim.estimate(circuit), solved.voltage) < 1e-9


def test_each_island_has_its_own_reference():
    island = "L{0} a{0} b{0} x=0.3\nR{0} a{0} branch=L{0} vm=1 p=1 q=0.3333333333333333\nD{0} b{0}\n"
    result = ecsim.estimate(ecsim.parse("t\n" + island.format(1) + island.format(2) + "V2 b2 va=90"))
    assert result.voltage == pytest.approx([1, 0.9 - 0.3j, 1j * np.exp(1j * math.atan(1 / 3)), 1j * math.sqrt(0.9)])


def test_without_a_v_card_angles_count_from_the_first_bus():
    result = ecsim.estimate(ecsim.parse("t\nL1 1 2 x=0.1\nL2 2 3 x=0.1\nL3 3 4 x=0.1\nR1 1 vm=1\nR4 4 p=1 q=0"))
    assert result.voltage[[0, 3]] == pytest.approx([1, 0.9 - 0.3j])


def test_linear_says_what_it_leaves_out():
    solved = grid(THREE_BUS)
    result = ecsim.estimate(solved.with_meters(KINDS["vr vi"](solved), "Rlone 2 p=0.5"), "linear")
    assert "no place for Rlone.p" in str(result)


@pytest.mark.parametrize(
    ("method", "measure"), [("wls", "paper"), ("wls", "scada"), ("auto", "paper"), ("linear", "paper")]
)
def test_a_reused_estimator_equals_a_fresh_one(method, measure):
    circuit, random = ecsim.convert("case118", measure, pf_noise="angle"), np.random.default_rng(0)
    readings, estimator = circuit.readings, ecsim.Estimator(circuit, method)
    results = []
    for k in range(8):
        values = readings.values + readings.deviations(readings.values) * random.uniform(-1, 1, len(readings))
        if k in (3, 4):
            values[random.choice(len(values), 12)] = np.nan
        if k == 5:
            values[readings.of("im", "p", "q", "ir", "ii")] *= 0.5
        results.append((estimator.solve(values), ecsim.Estimator(circuit, method).solve(values)))
    for reused, fresh in results:
        assert (reused.status, reused.method) == (fresh.status, fresh.method)
        assert reused.voltage == pytest.approx(fresh.voltage, abs=1e-7, nan_ok=True)
    assert results[1][0].vm_sd == pytest.approx(results[1][1].vm_sd, rel=1e-4, nan_ok=True)  # asked for late


def test_a_missing_reading_is_the_same_as_no_card():
    solved = grid(THREE_BUS)
    base = solved.cards("R", solved.buses, "vm p q")
    values = (circuit := solved.with_meters(base, "Rx 2 vm=1.5")).readings.values.copy()
    values[circuit.readings.names.index("Rx.vm")] = np.nan
    result = ecsim.Estimator(circuit).solve(values)
    assert worst(result, solved.voltage) < 1e-9
    assert result.to_dict()["readings"][-1]["measured"] is None
    assert ecsim.Estimator(circuit).solve(values * np.nan).unobservable == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda v: v[1:], "one value per reading"), (lambda v: v * np.inf, "finite"), (lambda v: -v, "above 0")],
)
def test_a_bad_snapshot_is_refused(change, message):
    circuit = ecsim.load("tutorial")
    with pytest.raises(ecsim.EcsimError, match=message):
        ecsim.Estimator(circuit).solve(change(circuit.readings.values))


def test_a_result_survives_pickling():
    result = ecsim.estimate(ecsim.load("ieee14"), "wls")
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
