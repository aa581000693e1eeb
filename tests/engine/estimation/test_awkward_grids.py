"""Situations that have broken other estimators."""

import numpy as np
import pytest
from support import THREE_BUS, errors_of, grid, worst

import ecsim

METHODS = ["auto", "wls", "robust"]


def scada(solved):
    return solved.cards("R", solved.buses, "vm p q") + solved.cards("R", solved.ends, "p q")


@pytest.mark.parametrize("method", [*METHODS, "linear"])
def test_power_flow_results_fed_back_with_phase_shifters(method):
    solved = grid("case89pegase")
    assert np.any(solved.circuit.tables["T"].values["shift"])
    result = ecsim.estimate(solved.with_meters(scada(solved)), method)
    assert worst(result, solved.voltage) < 1e-9
    assert not result.suspects


def test_a_branch_switched_off_ahead_of_a_metered_one():
    solved = grid(THREE_BUS.replace("L12", "L0 1 2 x=0.01 off\nL12"))
    circuit = solved.with_meters(scada(solved), "Rdead 1 branch=L0 p=3 q=1")
    assert "L0 is off" in circuit.warnings[0].message
    result = ecsim.estimate(circuit)
    assert worst(result, solved.voltage) < 1e-9
    assert [result.tables["branches"][key][0] for key in ("p_from", "q_from", "p_to", "q_to")] == [0, 0, 0, 0]


@pytest.mark.parametrize("impedance", ["x=1e-8", "r=0 x=0", "x=2e-6", "r=1e-5"])
@pytest.mark.parametrize("flow", ["", "Rflow 3 branch=L9 p=1.5 q=0.8"])
def test_a_breaker_entered_as_a_line(impedance, flow):
    solved = grid(THREE_BUS)
    cards = solved.cards("R", solved.buses[:2], "vm p q") + f"R4 4 p=1.5 q=0.8\nL9 3 4 {impedance}\n.bus 3 zero\n{flow}"
    result = ecsim.estimate(ecsim.parse(solved.text.replace("D3 3", "D3 4") + cards))
    assert worst(result, solved.voltage[[0, 1, 2, 2]]) < (1e-4 if "e-5" in impedance or "e-6" in impedance else 1e-7)
    assert result.tables["branches"]["p_from"][-1] == pytest.approx(1.5, abs=1e-3)
    assert np.all((result.vm_sd > 1e-3) & (result.vm_sd < 1e-2))
    assert not result.suspects


def test_ill_conditioning_is_not_unobservability():
    text = (
        "t\nL1 1 2 x=2e-6\nL2 2 3 x=50\nL3 3 4 x=2e-6\nD4 4\nR1 1 vm=1+-0.01\n"
        "R4 4 p=0.001 q=0\nR5 4 vm=0.998746073+-0.01"
    )
    result = ecsim.estimate(ecsim.parse(text))
    assert result.status == "solved"
    assert result.va[3] == pytest.approx(-np.degrees(np.arcsin(0.1) / 2), abs=1e-5)
    assert result.vm_sd == pytest.approx(0.01 / np.sqrt(2), rel=0.01)


def test_meters_on_both_sides_of_a_closed_switch_each_count():
    result = ecsim.estimate(
        ecsim.parse("t\nS1 1 2\nR1 1 vm=1.00+-0.01 p=-1+-0.01 q=0\nR2 2 vm=1.02+-0.01 p=1.02+-0.01 q=0")
    )
    assert result.vm == pytest.approx([1.01, 1.01])
    assert result.tables["branches"]["p_from"] == pytest.approx([1.01])
    assert result.vm_sd == pytest.approx(0.01 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize(
    ("meter", "flows"), [("", [None, None, None]), ("Rs 3 branch=Sa p=0.5 q=0.1", [0.5, 0.5, -1.0])]
)
def test_a_loop_of_closed_switches(meter, flows):
    solved = grid(THREE_BUS)
    cards = (
        solved.cards("R", solved.buses[:2], "vm p q")
        + f"R5 5 p=1.5 q=0.8\nSa 3 4\nSb 4 5\nSc 5 3\n.bus 3 zero\n{meter}"
    )
    result = ecsim.estimate(ecsim.parse(solved.text.replace("D3 3", "D3 5") + cards))
    assert worst(result, solved.voltage[[0, 1, 2, 2, 2]]) < 1e-9
    assert [branch["p_from"] for branch in result.to_dict()["branches"][3:]] == pytest.approx(flows)


@pytest.mark.parametrize("method", [*METHODS, "linear"])
def test_a_bus_and_an_island_that_no_meter_reaches(method):
    solved = grid(THREE_BUS)
    result = ecsim.estimate(solved.with_meters(scada(solved), ".bus alone\nLi a b x=0.1 b=0.1"), method)
    assert (result.status, result.unobservable) == ("partial", ["alone", "a", "b"])
    assert result.voltage[:3] == pytest.approx(solved.voltage, abs=1e-9)
    assert set(result.to_dict()["buses"][4].values()) == {"a", None}
    assert result.to_dict()["branches"][3]["p_from"] is None


def test_many_readings_and_an_unobservable_corner():
    solved = grid("case14")
    corner = {11, 12}  # buses 12 and 13
    elsewhere = [t for t in solved.buses + solved.ends if not corner & set(np.flatnonzero(solved.rows[t]))]
    inside = [t for t in solved.ends if t[1] == "L19"]
    result = ecsim.estimate(solved.with_meters(solved.cards("R", elsewhere + inside, "vm p q")))
    assert (result.status, result.unobservable) == ("partial", ["12", "13"])
    assert np.delete(result.voltage, [11, 12]) == pytest.approx(np.delete(solved.voltage, [11, 12]), abs=1e-8)
    assert result.summary["observable_islands"][1] == ["12", "13"]
    assert result.to_dict()["branches"][18]["p_from"] == pytest.approx(solved.read(inside[0], "p"))
    assert not result.suspects


@pytest.mark.parametrize("method", ["ecf", "wls", "linear"])
@pytest.mark.parametrize(
    "reading",
    [
        "R4 4 vm={vm} im=0 pf=1",
        "R4 4 vm={vm} im=0 phi=137",
        "R4 4 vm={vm} im=0 pf=-0.2 lead",
        "P4 4 vm={vm} va={va} im=0 ia=-73",
    ],
)
def test_a_current_of_zero_at_any_angle(reading, method):
    solved = grid(THREE_BUS)
    spur = "L9 3 4 r=0.01 x=0.1\n" + reading.format(vm=abs(solved.voltage[2]), va=solved.read((2, None), "va"))
    circuit = solved.with_meters(
        solved.cards("P", solved.buses[:1], "vr vi"), solved.cards("R", solved.buses[1:], "vm p q"), spur
    )
    result = ecsim.estimate(circuit, method)
    assert worst(result, solved.voltage[[0, 1, 2, 2]]) < 1e-7
    assert not result.suspects


@pytest.mark.parametrize("method", ["ecf", "wls"])
def test_a_power_factor_of_one(method):
    circuit = ecsim.parse(f"t\nL1 1 2 x=0.3\nP1 1 vm=1 va=0\nR2 2 vm={0.9**0.5} im={0.9**-0.5} pf=1")
    assert worst(ecsim.estimate(circuit, method), [1, 0.9 - 0.3j]) < 1e-6


def test_current_magnitudes_are_used_but_make_nothing_observable():
    solved = grid(THREE_BUS)
    magnitudes = solved.cards("R", solved.buses, "vm") + solved.cards("R", solved.ends, "im", "+-0.0001")
    assert ecsim.estimate(solved.with_meters(magnitudes)).unobservable == ["2", "3"]
    rough = "Ra 2 p=0.55+-0.1 q=0.25+-0.1\nRb 3 p=1.4+-0.1 q=0.85+-0.1\n"
    without = worst(ecsim.estimate(solved.with_meters(solved.cards("R", solved.buses, "vm"), rough)), solved.voltage)
    assert worst(ecsim.estimate(solved.with_meters(magnitudes, rough)), solved.voltage) < without / 2


@pytest.mark.parametrize("case", ["case33bw", "case118"])
def test_mostly_current_magnitudes_converge_under_noise(case):
    solved = grid(case)
    circuit = solved.with_meters(
        solved.cards("R", solved.buses, "vm"),
        solved.cards("R", solved.ends + solved.buses, "im"),
        solved.cards("R", solved.buses, "p q", "+-20%"),
    )
    study = ecsim.monte_carlo(circuit, runs=10, noise="gaussian")
    assert not study.failed
    assert study.indices["max_abs"] < 0.01


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ("vm=1+--0.1", "cannot be negative"),
        ("pf=1.2", "between -1 and 1"),
        ("vm=[1.03,1.01]", "reversed"),
        ("im=-1", "at least 0"),
    ],
)
def test_an_impossible_reading_is_an_error_at_its_place(reading, message):
    (error,) = errors_of(f"{THREE_BUS}R2 2 p=1 {reading}")
    assert message in error.message
    assert (error.position.line, error.position.column) == (8, 13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [-1, 100])
@pytest.mark.parametrize("deviation", ["", "+-0.01"])
@pytest.mark.parametrize("terminal", [(3, None), (1, "L3")])
def test_a_wrong_sign_or_megawatts_for_per_unit(method, factor, deviation, terminal):
    solved = grid("case14")
    others = solved.cards("R", [t for t in solved.buses + solved.ends if t != terminal], "vm p q")
    place = solved.names[terminal[0]] + (f" branch={terminal[1]}" if terminal[1] else "")
    circuit = solved.with_meters(others, f"Rbad {place} p={factor * solved.read(terminal, 'p')}{deviation}")
    assert ecsim.estimate(circuit, method).suspects == ["Rbad.p"]
    assert worst(ecsim.estimate(circuit, method, baddata="remove"), solved.voltage) < 1e-8


def test_kilovolts_for_per_unit():
    solved = grid("case14")
    result = ecsim.estimate(solved.with_meters(scada(solved), "Rbad 4 vm=138+-0.004"), baddata="remove")
    assert result.suspects == ["Rbad.vm"]
    assert worst(result, solved.voltage) < 1e-8


def test_the_papers_estimator_names_a_wrong_sign_too():
    text = ecsim.write(ecsim.convert("case14", "paper", noise="none"))
    result = ecsim.estimate(
        ecsim.parse(
            text.replace("RTU5_T10 5 branch=T10 im=", "RTU5_T10 5 branch=T10 pf=-0.96 im=").replace(" pf=0.962", " ; ")
        ),
        "ecf",
    )
    assert (result.method, result.suspects) == ("ecf", ["RTU5_T10.pf"])


@pytest.mark.parametrize("shift", [30, 150, -150])
@pytest.mark.parametrize("keys", ["p q", "im pf", "p"])
def test_large_transformer_shifts(shift, keys):
    solved = grid(THREE_BUS.replace("D3 3", "D3 5") + f"T4 3 4 x=0.05 shift={shift}\nL5 4 5 r=0.01 x=0.02")
    circuit = solved.with_meters(solved.cards("R", solved.buses, "vm " + keys))
    assert worst(ecsim.estimate(circuit), solved.voltage) < 1e-8
