"""Errors of the model. The readings come from the right grid's power flow, so what is wrong is known beforehand."""

import re
from pathlib import Path

import model_errors as benchmark
import numpy as np
import pytest
from support import grid, worst
from towns import FEEDER, METERS, TOWN, readings_of

import ecsim
from ecsim.engine.estimation.row_blocks import RowStack
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.mna.meters import terminals
from ecsim.engine.simulation.noise import true_readings, with_values


def stated(text, true_text, **noise):
    """The first netlist, with the readings of the second."""
    return with_values(ecsim.parse(text), readings_of(true_text, **noise))


def named(result):
    return [(error["kind"], error["element"]) for error in result.model_errors]


def pasted(circuit, result):
    """Its netlist with the changed cards put in."""
    lines = {line.split()[0]: line for line in ecsim.write(circuit).splitlines()[1:] if re.match(r"\w", line)}
    lines |= {card.split()[0]: card for error in result.model_errors for card in error["cards"]}
    rest = [line for line in ecsim.write(circuit).splitlines() if line.startswith(".") and line != ".end"]
    return ecsim.parse("\n".join(["pasted", *rest, *lines.values()]))


def assert_mends(circuit, expected, words):
    """It is named, blames no reading, and is gone both under `fix` and once the cards are pasted."""
    flagged, fixed = (ecsim.estimate(circuit, baddata="remove", model_errors=choice) for choice in ("flag", "fix"))
    assert named(flagged) == named(fixed) == expected
    assert words in flagged.model_errors[0]["finding"]
    assert words in str(flagged)
    assert not flagged.suspects
    assert not flagged.tables["readings"]["removed"].any()
    assert (fixed.status, fixed.summary["chi_squared"]["passed"], fixed.suspects) == ("solved", True, [])
    again = ecsim.estimate(pasted(circuit, fixed))
    assert (again.model_errors, again.summary["chi_squared"]["passed"]) == ([], True)
    return fixed


def fault(name):
    return ecsim.load(Path(__file__).parent / "model" / f"{name}.ecn")


@pytest.mark.parametrize(
    ("name", "kind", "element", "words"),
    [
        ("really_open", "status", "L4", "L4 is open"),
        ("really_closed", "status", "L4", "L4 is closed"),
        ("missing_load", "injection", "Dorf", "Something is connected at Dorf"),
        ("injection_sign", "sign", "RI1", "The injections are written generation-positive"),
        ("wrong_base", "parameter", "T1", "T1's reactance is about 2."),
        ("forgotten_ohm", "parameter", "L2", "L2 is the only branch with no unit"),
    ],
)
def test_the_meters_are_right_and_the_model_is_not(name, kind, element, words):
    fixed = assert_mends(fault(name), [(kind, element)], words)
    if "Dorf" in fixed.bus_names:
        assert fixed.vm[fixed.bus_names.index("Dorf")] == pytest.approx(1.019, abs=0.003)


def test_one_reading_in_another_unit_is_a_suspect_until_it_is_mended():
    flagged, fixed = (ecsim.estimate(fault("volts_for_kv"), model_errors=choice) for choice in ("flag", "fix"))
    assert (named(flagged), flagged.suspects) == ([("sign", "RW")], ["RW.vm"])
    assert (fixed.status, fixed.suspects) == ("solved", [])
    assert fixed.model_errors[0]["cards"] == ["RW Werk vm=20500V p=9MW q=3MVAr"]


def test_off_does_not_look_and_a_right_model_has_an_empty_list():
    blind = ecsim.estimate(fault("really_open"), model_errors="off")
    assert (blind.to_dict()["model_errors"], bool(blind.suspects)) == ([], True)
    assert ecsim.estimate(stated(TOWN + METERS, TOWN + METERS)).to_dict()["model_errors"] == []
    assert named(ecsim.estimate(fault("really_open"), baddata="off")) == [("status", "L4")]


def test_fix_prints_the_cards_and_leaves_the_input(cli):
    text = (Path(__file__).parent / "model" / "really_open.ecn").read_text()
    done = cli("run", cli.write("grid.ecn", text), "--option", "model_errors=fix")
    assert "L4 2 4 r=0.05811 x=0.17632 b=0.034 off" in done.out
    assert (cli.folder / "grid.ecn").read_text() == text


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ("Scoupler a b", "Scoupler a b off", ("status", "Scoupler"), "Scoupler is open"),
        ("len=5km", "len=5km off", ("status", "L3"), "L3 is open"),
        ("pos=2", "pos=-1", ("parameter", "T1"), "T1's tap is at position -1, not 2"),
        ("v2=21kV uk=12% ur=0.4%\n", "v2=21kV uk=12% ur=0.4% tap=1.02\n", ("parameter", "T2"), "T2's tap is about"),
        ("uk=12% ur=0.4% p0", "uk=18% ur=0.4% p0", ("parameter", "T1"), "T1's reactance is about 1.5"),
        ("len=4km", "len=7km", ("parameter", "L1"), "L1's resistance is about 1."),
        ("V1 hv", "Dhidden a p=3MW q=1MVAr\nV1 hv", ("injection", "a"), "Something is connected at"),
    ],
)
def test_each_kind_in_a_substation(old, new, error, words):
    circuit = stated(TOWN + METERS, (TOWN + METERS).replace(old, new))
    result = ecsim.estimate(circuit)
    (found,) = result.model_errors
    assert error[0] == found["kind"]
    assert error[1] in (found["element"], *found["alternatives"])
    if not found["alternatives"]:
        assert_mends(circuit, [error], words)


def test_a_coupler_that_is_really_closed():
    circuit = stated(TOWN.replace("Scoupler a b", "Scoupler a b off") + METERS, TOWN + METERS)
    assert_mends(circuit, [("status", "Scoupler")], "Scoupler is closed")


def test_breakers_in_series_cannot_be_told_apart():
    text = TOWN.replace("L3 east west", "S8 east bay\n.bus bay kv=20\nL3 bay west").replace(
        " c=270nF/km len=5", " len=5"
    )
    result = ecsim.estimate(stated(text + METERS, text.replace("east bay", "east bay off") + METERS))
    (error,) = result.model_errors
    assert {error["element"], *error["alternatives"]} == {"S8", "L3"}
    assert (error["finding"], error["alternative_findings"]) == ("S8 is open.", ["L3 is open"])
    assert "Model error: S8 is open.\n\nfinding  cannot be told apart from\nS8       L3 is open\n" in str(result)


def test_an_opening_that_splits_the_grid():
    """The mill runs on as an island, on its own generator."""
    island = TOWN.replace("len=3km", "len=3km off") + "V2 mill vm=0.97 va=40\n"
    values = readings_of(island + METERS)
    fixed = assert_mends(with_values(ecsim.parse(TOWN + METERS), values), [("status", "L4")], "L4 is open")
    assert fixed.vm[-1] == pytest.approx(0.97, abs=0.003)


def test_a_flow_on_an_open_branch_that_closing_does_not_explain():
    text = TOWN.replace("len=5km", "len=5km off")
    circuit = ecsim.parse(
        ecsim.write(stated(text + METERS, text + METERS)).replace(".end", "Rx east branch=L3 p=9MW q=9MVAr")
    )
    result = ecsim.estimate(circuit)
    assert not result.model_errors
    assert "L3 is off, but its meters show a flow" in str(result)


@pytest.mark.parametrize(
    ("meter", "keys", "factor", "words"),
    [
        ("RTU2_L3", "p q", -1, "RTU2_L3 is reversed"),
        ("RTU4", "p q", 1000, "RTU4.p, RTU4.q are 1,000 times too large"),
        ("RTU4_L7", "p q", 1 / 3, "3 times too small"),
        ("", "q", -1, "Every reactive power has the other sign"),
    ],
)
def test_signs_and_units(meter, keys, factor, words):
    circuit = ecsim.convert("case14", "scada", noise="gaussian")
    chosen = circuit.readings.of(*keys.split()) & ((np.array(circuit.readings.elements) == meter) | (not meter))
    wrong = with_values(circuit, circuit.readings.values * np.where(chosen, factor, 1))
    fixed = assert_mends(wrong, [("sign", meter or "RTU1")], words)
    assert worst(fixed, ecsim.estimate(circuit).voltage) < 1e-8


def test_a_reversed_current_and_power_factor():
    circuit = ecsim.convert("case14", "paper", noise="none")
    flow = ecsim.power_flow(circuit).solution
    current = flow.network.currents(flow.state)
    current[terminals(flow.network)[circuit.readings.names.index("RTU6_L13.im")]] *= -1
    assert_mends(with_values(*true_readings(circuit, flow.voltage, current)), [("sign", "RTU6_L13")], "is reversed")


def test_deviations_that_are_too_small():
    text = ecsim.write(ecsim.convert("case30", "scada", noise="none"))
    text = "\n".join(
        re.sub(r"( [pq]=\S+)", r"\1+-0.002", line) if line[:1] == "R" else line for line in text.split("\n")
    )
    fixed = assert_mends(stated(text, text, noise=4.0), [("parameter", "deviations")], "too small throughout")
    assert fixed.model_errors[0]["values"]["factor"] == pytest.approx(4, rel=0.15)


def test_two_reactances_at_one_bus():
    solved = grid("case14")
    cards = solved.cards("R", solved.buses, "vm p q") + solved.cards("R", solved.ends, "p q")
    result = ecsim.estimate(ecsim.parse(re.sub(r"(?m)^(L[34] .*x=)0\.1", r"\g<1>0.3", solved.text) + cards))
    found = {error["element"]: error["values"]["x"] for error in result.model_errors}
    assert found == pytest.approx({"L3": 0.19797, "L4": 0.17632}, rel=1e-3)


@pytest.mark.parametrize("measure", benchmark.MIXES.values())
def test_the_benchmark_in_small(measure):
    trials = [benchmark.status_trial("case30", measure, *kind, 0) for kind in benchmark.KINDS.values()]
    found, _, fixed, best = np.array([trial for trial in trials if trial]).T
    assert found.sum() >= 2
    assert np.median(fixed / best) < 2
    assert not any(benchmark.false_alarm("case30", measure, seed) for seed in range(4))


def test_an_error_comes_and_goes_and_forgetting_leaves_no_trace():
    right, wrong = TOWN + METERS, TOWN.replace("len=5km", "len=5km off") + METERS
    snapshots = [readings_of(text, seed) for seed, text in enumerate([right, wrong, wrong, right, wrong])]
    snapshots[2][1] *= 1.2
    circuit = ecsim.parse(right)
    estimator = ecsim.Estimator(circuit, "wls", model_errors="fix")
    results = [estimator.solve(values) for values in snapshots]
    assert [len(result.model_errors) for result in results] == [0, 1, 1, 0, 1]
    assert [result.suspects for result in results] == [[], [], ["R0.p"], [], []]
    options = circuit.options.updated({"model_errors": "fix"})
    used = StateEstimator(circuit, options)
    used.solve(snapshots[1])
    used.forget()
    assert np.array_equal(*(each.solve(snapshots[4]).state for each in (used, StateEstimator(circuit, options))))


def test_a_standing_bad_meter_is_named_for_as_long_as_it_is_bad():
    circuit = ecsim.convert("case14", "scada", noise="none")
    estimator, names, found = ecsim.Estimator(circuit, "wls"), circuit.readings.names, []
    for bad in (["RTU2_L3.p"], ["RTU2_L3.p"], ["RTU2_L3.p", "RTU9.q"], ["RTU9.q"], ["RTU9.q"], []):
        found.append(estimator.solve(circuit.readings.values * np.where(np.isin(names, bad), 1.5, 1)).suspects == bad)
    assert all(found)


def test_a_series_reports_each_error_once_and_sharpens_a_tap(tmp_path):
    pd = pytest.importorskip("pandas")
    tapped = TOWN.replace("v2=21kV uk=12% ur=0.4%\n", "v2=21kV uk=12% ur=0.4% tap=1.013\n") + METERS
    circuit, opened = ecsim.parse(TOWN + METERS), tapped.replace("len=5km", "len=5km off")
    true = [readings_of(text, noise=0) for text in (tapped, opened)]
    noise = circuit.readings.sd * np.random.default_rng(0).normal(size=(60, len(true[0])))
    frame = pd.DataFrame([true[20 <= k < 55] for k in range(60)] + noise, columns=circuit.readings.names)
    frame.rename_axis("time").to_csv(tmp_path / "in.csv")
    one = ecsim.run_series(circuit, tmp_path / "in.csv", tmp_path / "out.csv", jobs=2)
    tap, status = one.summary["model_errors"]
    assert [status[key] for key in ("element", "first", "last", "snapshots")] == ["L3", "20", "54", 35]
    assert (tap["kind"], tap["first"], tap["last"]) == ("parameter", "0", "59")
    single = ecsim.Estimator(circuit).solve(frame.iloc[0]).model_errors[0]["values"]
    assert tap["values"]["tap_sd"] < single["tap_sd"] / 6
    assert str(one).count("L3 is open") == 1


@pytest.mark.parametrize(
    ("pattern", "replacement", "error", "words"),
    [
        ("m2 off", "m2", ("status", "S1"), "S1 is open"),
        ("(n3 n3 ph=)c", r"\1a", ("parameter", "Dn3"), "Dn3 is on phase c, with Rn3"),
        (
            "(Ln1 ph=)([ab])",
            lambda m: m[1] + "ba"[m[2] == "b"],
            ("parameter", "Ra"),
            "Ra is on phase a, Rb is on phase b",
        ),
    ],
)
def test_three_phases(pattern, replacement, error, words):
    assert_mends(stated(re.sub(pattern, replacement, FEEDER), FEEDER), [error], words)


@pytest.mark.parametrize("name", ["really_open", "missing_load", "wrong_base", "volts_for_kv"])
def test_no_finding_depends_on_the_order_of_the_row_blocks(name, monkeypatch):
    def findings():
        result = ecsim.estimate(fault(name), "wls", model_errors="fix", baddata="remove")
        blind = ecsim.estimate(fault(name), "wls", model_errors="off")
        return (named(result), blind.suspects, blind.summary["notes"]), result.voltage, result.vm_sd

    usual, stack = findings(), RowStack.__init__
    monkeypatch.setattr(RowStack, "__init__", lambda *given: stack(*given[:2], dict(reversed(given[2].items()))))
    said, voltage, vm_sd = findings()
    assert said == usual[0]
    assert voltage == pytest.approx(usual[1], abs=1e-7)
    assert vm_sd == pytest.approx(usual[2], rel=1e-3)
