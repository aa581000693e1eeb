import numpy as np
import pytest
from scipy.optimize import minimize
from support import DATA, THREE_BUS, against_file, errors_of, grid, needs_data, worst

import ecsim
from ecsim.engine.estimation import ecf_circuit

# The PMUs' voltage and current keys, which of their currents are read, and the RTUs' keys and place.
FORMS = {
    "injections, rectangular, pf": ("vr vi", "ir ii", "injection", "im pf", "injection"),
    "injections, polar, phi": ("vm va", "im ia", "injection", "im phi", "injection"),
    "all channels, p q": ("vr vi", "ir ii", "all", "p q", "injection"),
    "some channels, g b": ("vm va", "im ia", "some", "g b", "injection"),
    "voltage only, flows pf": ("vr vi", "", "none", "im pf", "flows"),
    "channels and injection, flows p q": ("vm va", "ir ii", "both", "p q", "flows"),
}


def meters(solved, voltage, current, channels, rtu_keys, rtu_place):
    pmus = set(range(0, len(solved.names), 7))
    zero = set(np.flatnonzero(solved.circuit.zero_injection)[::2].tolist()) - pmus
    at_pmus, rtus = [t for t in solved.buses if t[0] in pmus], [t for t in solved.buses if t[0] not in pmus | zero]
    ends = [t for t in solved.ends if t[0] in pmus]
    currents = {"injection": at_pmus, "all": ends, "some": ends[::2], "none": [], "both": at_pmus + ends}[channels]
    flows = [t for t in solved.ends if t[0] not in pmus | zero]
    return solved.with_meters(
        solved.cards("P", at_pmus, voltage),
        solved.cards("P", currents, current),
        solved.cards("R", rtus if rtu_keys != "g b" else [], "vm"),
        solved.cards("R", rtus if rtu_place == "injection" else flows, rtu_keys),
    )


@pytest.mark.parametrize("case", ["case14", "case118", "case89pegase", "case300"])
@pytest.mark.parametrize("form", FORMS)
def test_noise_free_readings_give_the_power_flow(case, form):
    solved = grid(case)
    result = ecsim.estimate(meters(solved, *FORMS[form]))
    assert result.method == "ecf"
    assert worst(result, solved.voltage) < 1e-6


@needs_data
@pytest.mark.parametrize("case", ["case6", "case14", "case57", "case118", "case2869pegase"])
def test_the_authors_solutions(case):
    circuit = ecsim.parse(ecsim.write(ecsim.convert(DATA / "ecp" / f"{case}_SE.m")))
    result = ecsim.estimate(circuit, rtu_weight=0.1)
    assert result.method == "ecf"
    assert against_file(result, DATA / "ecp" / f"{case}_SE.solution.csv") < 1e-5


@needs_data
def test_the_authors_largest_case_solves():
    result = ecsim.estimate(ecsim.convert(DATA / "ecp" / "case13659pegase_SE.m"), rtu_weight=0.1)
    assert (result.method, result.status) == ("ecf", "solved")
    assert result.indices["sum_sq"] < 2e-4  # theirs is 9.9e-5


def test_the_optimum_is_that_of_the_problem_written_out_by_hand():
    text = "t\nL1 1 2 r=0.02 x=0.1\nP1 1 vr=1+-0 vi=0+-0 ir=-0.9+-0 ii=0.5+-0\nR2 2 g=[0.9,1.1] b=[0.38,0.42]"
    z, gpmu = 0.02 + 0.1j, 10

    def circuit(gb):
        load = 1 / complex(gb[0], -gb[1])
        v1 = (gpmu + 0.9 - 0.5j) / (gpmu + 1 / (z + load))
        return np.array([v1, v1 * load / (z + load)])

    def objective(gb):
        return abs(gpmu * (circuit(gb)[0] - 1)) ** 2 + 0.5 * ((gb[0] - 1) ** 2 + (gb[1] - 0.4) ** 2)

    best = minimize(objective, [1, 0.4], bounds=[(0.9, 1.1), (0.38, 0.42)], tol=1e-15)
    assert best.x[1] == pytest.approx(0.42)  # a bound is active
    result = ecsim.estimate(ecsim.parse(text), "ecf", rtu_weight=0.5)
    assert worst(result, circuit(best.x)) < 1e-7
    assert result.objective == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("cards", "reason"),
    [
        ("R1 1 vm=1 p=-2 q=-1\nR2 2 vm=1 p=1 q=0\nR3 3 vm=1 p=1 q=0", "no PMU"),
        ("P1 1 vm=1 va=0\nR2 2 vm=1 p=1 q=0", "bus 3 has an injection that no meter reads"),
        ("P1 1 vm=1 va=0\nR2 2 vm=1 p=1 q=0\nR3 3 vm=1 p=1", "R3.p stands alone"),
        ("P1 1 vm=1 va=0\nR2 2 vm=1 p=1 q=0\nR3 3 p=1 q=0", "R3.p has no vm"),
        ("P1 1 vm=1 va=0\nR2 2 vm=1 p=1 q=0\nR3 3 branch=L13 vm=1 p=1 q=0", "bus 3 has RTU readings on 1 of its 2"),
        ("P1 1 vm=1 va=0\nR2 2 g=1 b=0\nR3 3 g=1 b=0\nL9 8 9 x=1", "island of bus 8 has no PMU"),
    ],
)
def test_what_it_cannot_cover_is_explained_and_auto_takes_wls(cards, reason):
    assert reason in errors_of(f"{THREE_BUS}{cards}\n.se method=ecf")[0].message
    result = ecsim.estimate(ecsim.parse(THREE_BUS + cards))
    assert result.method == "wls"
    assert reason in result.reason


def test_bounds_that_do_not_overlap_name_their_meters():
    solved = grid(THREE_BUS)
    cards = solved.cards("R", solved.buses[1:], "vm p q") + "Pa 1 vm=1.02 va=0\nPb 1 vm=1.1 va=0"
    result = ecsim.estimate(solved.with_meters(cards), "ecf")
    assert result.status == "infeasible"
    assert "bounds of Pa, Pb" in str(result)
    assert result.suspects == ["Pb.vm"] or {"Pa.vm", "Pb.vm"} == set(result.suspects)


def test_bounds_that_the_circuit_cannot_meet_name_the_wrong_meter():
    solved = grid(THREE_BUS)
    good = solved.cards("P", solved.buses[:2], "vr vi") + solved.cards("R", solved.buses, "vm p q")
    circuit = solved.with_meters(good, f"Pbad 3 vr={solved.voltage[2].real + 0.05} vi={solved.voltage[2].imag}")
    result = ecsim.estimate(circuit, "ecf")
    assert result.status == "infeasible"
    assert np.isnan(result.vm).all()
    assert "Pbad" in result.summary["notes"][-1]
    assert result.suspects == ["Pbad.vr"]
    assert worst(ecsim.estimate(circuit, "ecf", baddata="remove"), solved.voltage) < 1e-6


def test_switches_and_a_loop_of_them():
    solved = grid(THREE_BUS)
    cards = solved.cards("P", solved.buses[:1], "vm va") + solved.cards("R", solved.buses[1:], "vm p q")
    text = solved.text.replace("D3 3", "D3 4") + cards.replace(" 3 vm", " 4 vm") + "S1 3 4\nS2 3 4"
    result = ecsim.estimate(ecsim.parse(text), "ecf")
    assert worst(result, solved.voltage[[0, 1, 2, 2]]) < 1e-6
    assert np.isnan(result.tables["branches"]["p_from"][3:]).all()


@pytest.mark.parametrize("meters", [{"noise": "none"}, {"noise": "gaussian"}, {"pf_noise": "angle"}])
def test_sqp_finds_the_optimum_that_ipopt_does(meters, monkeypatch):
    circuit = ecsim.convert("case118", "paper", **meters)
    by_ipopt = ecsim.estimate(circuit, "ecf")
    monkeypatch.setattr(ecf_circuit, "_SQP_FROM", 0)
    by_sqp = ecsim.estimate(circuit, "ecf")
    assert by_sqp.iterations < 5 < by_ipopt.iterations
    assert worst(by_sqp, by_ipopt.voltage) < 1e-6


def test_sqp_hands_an_infeasible_problem_to_ipopt_in_silence(monkeypatch, capfd):
    monkeypatch.setattr(ecf_circuit, "_SQP_FROM", 0)
    test_bounds_that_the_circuit_cannot_meet_name_the_wrong_meter()
    assert capfd.readouterr() == ("", "")
