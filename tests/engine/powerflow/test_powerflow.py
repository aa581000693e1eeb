from pathlib import Path

import numpy as np
import pytest
from support import DATA, THREE_BUS, against_file, errors_of, grid, needs_data, worst

import ecsim
from ecsim.formats import packaged_cases

SMALL = [name for name, path in packaged_cases().items() if path.stat().st_size < 450_000]
TWO_BUS = "t\nV1 1\nL1 1 2 x=0.3\nD2 2 p={p} q=0\n"


def solve(text, **options):
    return ecsim.power_flow(ecsim.parse(text), **options)


@pytest.mark.parametrize("case", SMALL)
def test_packaged_case_solves_from_its_netlist_and_from_flat(case):
    circuit = ecsim.parse(ecsim.write(ecsim.convert(case)))
    assert not circuit.warnings
    result = ecsim.power_flow(circuit)
    assert worst(ecsim.power_flow(circuit, start="flat"), result.voltage) < 1e-8
    if (answer := DATA / "powerflow" / f"{case}.csv").exists():
        assert against_file(result, answer) < 1e-6


@needs_data
@pytest.mark.parametrize(
    ("case", "start"), [("case2869pegase", "given"), ("case13659pegase", "given"), ("case13659pegase", "flat")]
)
def test_large_cases_match_matpower(case, start):
    assert against_file(ecsim.power_flow(ecsim.convert(case), start=start), DATA / "powerflow" / f"{case}.csv") < 1e-6


@pytest.mark.parametrize("case", ["case118", "case300"])
def test_reactive_limits_match_matpower(case):
    result = ecsim.power_flow(ecsim.convert(case), qlim=True)
    assert against_file(result, Path(__file__).parent / "matpower_answers" / f"{case}_qlim.csv") < 1e-6
    assert "reactive limit" in str(result)


def test_solution_meets_the_schedule_by_the_textbook_admittance_matrix():
    solved = grid("case89pegase")
    demands = solved.circuit.tables["D"]
    generating = solved.circuit.tables["G"].nodes[:, 0]
    for (bus,), p, q in zip(demands.nodes.tolist(), demands.values["p"], demands.values["q"]):
        if bus not in generating:
            assert (solved.read((bus, None), "p"), solved.read((bus, None), "q")) == pytest.approx((p, q), abs=1e-8)


@pytest.mark.parametrize(("p", "low"), [(1.0, "vm=0.32 va=-71"), (1.66, "vm=0.675 va=-47.6")])
def test_a_start_on_the_low_solution_ends_on_the_high_one(p, low):
    result = solve(TWO_BUS.format(p=p) + f".bus 2 {low}")
    assert result.vm[1] == pytest.approx(np.cos(np.arcsin(0.6 * p) / 2), abs=1e-9)
    assert result.method == "homotopy"


def test_no_solution_says_how_far_it_came_and_where():
    result = solve(TWO_BUS.format(p=2.5) + "L2 1 3 x=0.1\nD3 3 p=3 q=0")
    assert result.status == "not_converged"
    assert np.isnan(result.vm).all()
    assert "beyond 66." in str(result)  # the limit is 1/(2x) = 1.667
    assert "largest at bus 2" in str(result)


def test_islands_have_their_own_slacks_and_a_dark_one_is_listed():
    result = solve(TWO_BUS.format(p=1) + "V3 3 va=90\nL3 3 4 x=0.3\nD4 4 p=1\nL5 5 6 x=1\nD6 6 p=1")
    assert (result.status, result.unobservable) == ("partial", ["5", "6"])
    assert result.voltage[:4] == pytest.approx([1, 0.9 - 0.3j, 1j, 0.3 + 0.9j])


@pytest.mark.parametrize("breaker", ["S9 3 4", "L9 3 4 r=0 x=0", "L9 3 4 x=1e-8", "T9 3 4 x=0"])
def test_a_breaker_changes_nothing(breaker):
    result = solve(THREE_BUS.replace("D3 3", "D3 4") + breaker)
    assert worst(result, grid(THREE_BUS).voltage[[0, 1, 2, 2]]) < 1e-7
    assert result.tables["branches"]["p_from"][-1] == pytest.approx(1.5)


def test_flows_that_switches_leave_open_are_null():
    looped = solve(THREE_BUS.replace("D3 3", "D3 5") + "S1 3 4\nS2 3 4\nS3 4 5")
    assert looped.tables["branches"]["p_from"][3:] == pytest.approx([np.nan, np.nan, 1.5], nan_ok=True)
    shared = solve(THREE_BUS + "S1 3 4\nG3 3 p=0.1 vm=1\nG4 4 p=0.2 vm=1")
    flows = shared.to_dict()["branches"][3]
    assert (flows["p_from"], flows["q_from"]) == (pytest.approx(-0.2), None)


def test_a_branch_to_ground_is_an_impedance():
    assert solve("t\nV1 1 0 vm=1\nL1 1 2 r=1\nL2 2 gnd r=3").vm[1] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("D9 2", "D9 needs p= and q="),
        ("G9 2 p=1", "G9 needs p= and either"),
        ("G9 1 p=1 vm=1.05", "different voltages"),
    ],
)
def test_an_incomplete_schedule_is_an_error_at_its_card(cards, message):
    (error,) = errors_of(THREE_BUS + cards)
    assert message in error.message
    assert error.position.line == 8


def test_no_slack():
    assert "needs a slack" in errors_of("t\nL1 1 2 x=1\nD2 2 p=1")[0].message
