"""Inputs that once gave a wrong answer as a right one. The right values are pandapower's, or worked out by hand."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples
from support import ROOT, THREE_BUS, grid, worst

import ecsim

sys.path.insert(0, str(ROOT / "benchmarks"))
import trust

FORECAST = [1.02, 0.98584, 0.96506]


def text_of(name):
    return (Path(__file__).parent / "faults" / f"{name}.ecn").read_text()


def fault(name, more="", **options):
    return ecsim.estimate(ecsim.parse(text_of(name).replace(".end", "") + more), **options)


@pytest.mark.parametrize("mva", [1, 100])
def test_a_forecast_is_not_weighted_like_a_meter(mva):
    circuit = ecsim.parse(text_of("forecast").replace("mva=1", f"mva={mva}"))
    result = ecsim.estimate(circuit)
    assert result.vm == pytest.approx(FORECAST, abs=1e-4 if result.method == "wls" else 0.005)
    assert mva == 100 or (result.method == "wls" and "0.051 p.u. from the weighted estimate" in result.reason)


def test_ecf_that_is_far_off_warns_and_its_deviations_cover_the_error():
    result = fault("forecast", method="ecf")
    assert result.vm[0] == pytest.approx(1.0636, abs=1e-4)
    assert result.summary["distance_from_wls"] == pytest.approx(0.051, abs=1e-3)
    assert "Warning: this answer is 0.051 p.u. from" in str(result)
    assert np.all(np.abs(result.vm - FORECAST) < 1.1 * result.vm_sd)
    assert fault("forecast", ecf_limit=0.06).method == "ecf"


def test_the_deviations_of_ecf_cover_its_errors_on_a_meshed_grid():
    circuit = ecsim.convert("case118", "paper", noise="gaussian", pf_noise="angle")
    result = ecsim.estimate(circuit, "ecf", sigmas=6)
    assert np.mean(np.abs(result.vm - circuit.buses.true_vm) < 1.96 * result.vm_sd) > 0.93
    assert np.mean(np.abs(result.va - circuit.buses.true_va) < 1.96 * result.va_sd) > 0.93


def test_auto_gives_wls_when_the_bounds_are_infeasible():
    solved = grid(THREE_BUS)
    exact = solved.cards("P", solved.buses[:2], "vr vi") + solved.cards("R", solved.buses[2:], "vm p q")
    result = ecsim.estimate(
        solved.with_meters(exact, solved.cards("P", solved.ends[:1], "ir ii"), "S9 1 4\nP4 4 vr=1.1 vi=0")
    )
    assert (result.method, result.status) == ("wls", "solved")
    assert "no state within the bounds" in result.reason


def test_floating_angles_are_unobservable_and_the_remedy_works():
    result = fault("floating_angles")
    assert (result.status, result.unobservable) == ("partial", ["2", "3", "4"])
    assert "add readings of P and Q on L12" in str(result)
    assert fault("floating_angles", "Rnew 1 branch=L12 p=0.9 q=0.4").status == "solved"


@pytest.mark.parametrize("seed", range(6))
def test_the_remedies_make_any_grid_observable(seed):
    solved, random = grid("case30"), np.random.default_rng(seed)
    cards = [solved.cards("R", [t], key) for t in solved.buses + solved.ends for key in "pq" if random.random() < 0.15]
    notes = {note.kind: note.names for note in ecsim.estimate(solved.with_meters(*cards)).solution.all_notes}
    cards.append(solved.cards("R", [end for end in solved.ends if end[1] in notes["needs_flows"]][::2], "p q"))
    cards.append(solved.cards("R", [(solved.names.index(bus), None) for bus in notes["needs_voltage"]], "vm"))
    assert ecsim.estimate(solved.with_meters(*cards)).status == "solved"


@pytest.mark.parametrize("baddata", ["flag", "off"])
def test_a_second_solution_is_listed(baddata):
    result = fault("second_solution", baddata=baddata)
    off = np.abs(result.voltage - result.circuit.buses.truth) > 1e-4
    assert set(np.array(result.bus_names)[off]) <= set(result.summary["ambiguous"])
    assert {"8", "9", "10", "26"} <= set(result.summary["ambiguous"])


def test_a_series_row_has_the_warning_too(cli):
    cli.write("grid.ecn", "t\nL1 1 2 r=0.02 x=0.1\nD2 2\nRa 1 branch=L1 vm=1 p=1\nRb 2 branch=L1 p=-0.975")
    cli(
        "run",
        "grid.ecn",
        "--series",
        cli.write("in.csv", "time,Ra.p\n1,1\n"),
        "--option",
        "baddata=off",
        "-o",
        "out.csv",
    )
    assert "Bus 2: seen only through losses" in (cli.folder / "out.csv").read_text()


def test_a_power_with_its_factor_is_no_second_solution():
    solved = grid("case14")
    loads = [t for t in solved.buses[1:] if t[0] not in (6, 7)]
    result = ecsim.estimate(
        solved.with_meters(solved.cards("R", loads, "p pf"), solved.cards("R", solved.buses[:8:7], "vm p"))
    )
    assert worst(result, solved.voltage) < 1e-8
    assert not result.summary["ambiguous"]


@pytest.mark.parametrize("case", ["case14", "case30"])
def test_sparse_exact_readings_never_give_a_wrong_voltage_unlisted(case):
    buses, _, answered, _, wrong = np.sum(list(trust.sparse_sets(case, 16)), axis=0)
    assert wrong == 0
    assert answered > 0.6 * buses


def test_a_dead_meter_is_named_alone():
    result = fault("dead_meter_14", baddata="remove")
    assert result.suspects == ["RTU1_L2.p"]
    assert result.indices["max_abs"] < 0.003


def test_dead_meters_are_named_wherever_they_are():
    named, blamed = np.sum(list(trust.stuck_trials("case30", 25)), axis=0)
    assert (named, blamed < 5) == (25, True)


def test_a_dead_meter_that_hides_behind_a_current_magnitude():
    result = fault("dead_meter", baddata="remove")
    assert any("RL2.p" in group for group in result.summary["indistinguishable"])
    assert not result.tables["readings"]["removed"].any()
    assert not result.summary["chi_squared"]["passed"]


def test_a_neighbourhood_is_never_dropped():
    solved = grid("case14")
    cards = solved.cards("R", solved.buses, "vm p q") + solved.cards("R", solved.ends, "p q")
    text = re.sub(r"(?m)^(L[345] .*x=)0\.", r"\g<1>1.", solved.text)
    result = ecsim.estimate(ecsim.parse(text + cards), baddata="remove", model_errors="off")
    assert "cannot explain the readings around bus" in str(result)
    assert not result.summary["chi_squared"]["passed"]
    assert result.tables["readings"]["removed"].sum() < 4


@pytest.mark.parametrize("base", ["", ".base mva=0.1"])
def test_a_reversed_house_meter_fails_the_test_on_any_base(base):
    assert not fault("houses", base).summary["chi_squared"]["passed"]


def test_a_stated_floor_keeps_its_meaning():
    assert fault("houses", ".options sd_floor=1e-5").summary["chi_squared"]["passed"]


def station(mva, kv, load, meters):
    """A ring with a spur, a switch and an uncertain reactance, in physical units and with a drop of a few percent."""
    ohm = 0.02 * kv**2 / load
    text = (
        f"t\n.base mva={mva}\n" + "".join(f".bus {bus} kv={kv}\n" for bus in "abcdef") + "V1 a\nS1 d e\n.bus d zero\n"
    )
    for name, r, x in (
        ("L1 a b", 0.3, 1),
        ("L2 b c", 0.5, 1),
        ("L3 a c", 0.2, 2),
        ("L4 c d", 1, 1),
        ("L5 b f", 1, 0.5),
    ):
        text += f"{name} r={r * ohm}ohm x={x * ohm}ohm{'+-10%' * (name[1] == '3')}\n"
    return text + re.sub(
        r"(?<=[pq]=)\S+", lambda m: f"{float(m[0]) * load}M{'W' if m.string[m.start() - 2] == 'p' else 'VAr'}", meters
    )


METERS = """Ra a vm=1.0 p=-1.72 q=-0.6
Rb b vm=0.978 p=0.5 q=0.2
Rc c p=0.7 q=0.2
Re e p=0.5 q=0.1
Rf f p=0 q=0
R1 a branch=L1 p=1.05 q=0.36
R3 a branch=L3 p=0.67 q=0.25
R4 c branch=L4 p={flow} q=0.105
"""


@examples(6, 40)
@given(st.floats(-2, 2), st.sampled_from([(0.4, 0.01), (20, 3), (765, 2000)]), st.sampled_from([0.505, 0, -0.505]))
def test_the_base_changes_nothing(exponent, level, flow):
    one, other = (
        ecsim.estimate(ecsim.parse(station(100 * 10**e, *level, METERS.format(flow=flow))), "wls", baddata="remove")
        for e in (exponent, exponent - 4)
    )
    assert (one.status, one.suspects, one.summary["notes"]) == ("solved", other.suspects, other.summary["notes"])
    assert (flow > 0) == ("R4.p" not in one.suspects)
    assert one.voltage == pytest.approx(other.voltage, abs=1e-7)
    assert one.vm_sd == pytest.approx(other.vm_sd, rel=1e-4)
    assert one.summary["chi_squared"] == pytest.approx(other.summary["chi_squared"], rel=1e-5)


def test_a_loose_reading_does_not_collapse_the_state():
    result = fault("loose")
    assert result.status == "solved"
    assert np.all((result.vm > 1.0089) & (result.vm < 1.0201))


def test_very_loose_readings_give_their_power_flow():
    text = re.sub(r"(?m)^D.*\n|^R0.*\n|\+-\S+", "", text_of("very_loose")).replace("\nR", "\nD")
    assert worst(fault("very_loose"), ecsim.power_flow(ecsim.parse(text)).voltage) < 1e-8


def test_an_infinite_deviation_means_not_used():
    solved = grid(THREE_BUS)
    result = ecsim.estimate(solved.with_meters(solved.cards("R", solved.buses, "vm p q"), "Rx 2 vm=1.5+-inf"))
    assert worst(result, solved.voltage) < 1e-9
    assert result.summary["chi_squared"]["degrees_of_freedom"] == 4
    assert ecsim.estimate(ecsim.parse("t\nL1 1 2 x=0.1\nR1 1 vm=1\nR2 2 p=1+-inf q=0")).unobservable == ["2"]


def test_a_collapsed_state_is_withheld():
    solved = grid(THREE_BUS)
    result = ecsim.estimate(solved.with_meters(solved.cards("R", solved.buses, "vm p q"), "Rx 2 vm=0.2+-1e-4"))
    assert (result.status, result.suspects) == ("not_converged", ["Rx.vm"])
    assert "the voltage has collapsed" in str(result)
    assert np.isnan(result.vm).all()


def test_a_low_voltage_that_the_meters_bear_out_comes_with_a_warning():
    result = ecsim.estimate(ecsim.parse("t\nL1 1 2 x=0.1\nR1 1 vm=0.3\nR2 2 vm=0.3 p=0 q=0"))
    assert result.vm == pytest.approx(0.3)
    assert result.summary["doubtful"]


def test_a_meter_that_ends_a_zero_injection_is_named():
    assert "it has the meter Rf. If nothing is connected there, add `.bus n1 zero`" in str(fault("junction"))
    assert fault("junction", ".bus n1 zero").vm[2:] == pytest.approx([0.98552296881, 0.97731818081])


def test_readings_that_no_analysis_uses_get_a_warning(cli):
    assert ".se" in cli("run", cli.write("grid.ecn", text_of("meters_after_convert"))).err


def test_ipopt_with_redundant_exact_readings():
    result = fault("redundant_exact", method="wls", solver="ipopt")
    assert worst(result, [1, 0.98 * np.exp(-1j * np.radians(1))]) < 1e-9
    assert result.iterations < 50


def test_a_shunt_can_be_an_unknown():
    solved = grid(THREE_BUS + "Y3 3 g=0.02 b=0.2\n")
    cards = solved.cards("R", solved.buses + solved.ends, "vm p q", "+-0.0001")
    result = ecsim.estimate(ecsim.parse(solved.text.replace("b=0.2", "b=0.3+-0.2") + cards))
    assert result.to_dict()["parameters"][0]["estimated"] == pytest.approx(0.2, abs=1e-5)
    assert worst(result, solved.voltage) < 1e-7
