"""Loads that follow the voltage, and generators that hold a remote bus, share it or meet their limits."""

import math

import pytest
from scipy.optimize import brentq

import ecsim


def solve(text, **options):
    result = ecsim.power_flow(ecsim.parse("t\n" + text), **options)
    assert result.status == "solved"
    return result


@pytest.mark.parametrize(
    ("shares", "vm"),
    [
        ("pz=1 qz=1", abs(1 / (1 + 0.3j * (1 - 0.5j)))),  # a divider
        ("pi=1 qi=1", math.sqrt(1 - 0.3**2) - 0.3 * 0.5),  # a fixed current at a fixed angle to its own voltage
    ],
)
def test_pure_impedance_and_pure_current_loads(shares, vm):
    result = solve(f"V1 1\nL1 1 2 x=0.3\nD2 2 p=1 q=0.5 {shares}")
    assert result.vm[1] == pytest.approx(vm, abs=1e-10)
    assert result.iterations <= 6  # the slope is in the Jacobian


def test_p_and_q_have_their_own_shares_and_loads_on_a_bus_add_up():
    def gap(v):
        p, q = 0.8 * (0.2 * v**2 + 0.3 * v + 0.5) + 0.1, 0.4 * (0.6 * v**2 - 0.1 * v + 0.5)
        return math.hypot(v + 0.3 * q / v, 0.3 * p / v) - 1

    result = solve("V1 1\nL1 1 2 x=0.3\nD2 2 p=0.8 q=0.4 pz=0.2 pi=0.3 qz=0.6 qi=-0.1\nD3 2 p=0.1\nD4 2 p=9 pz=1 off")
    assert result.vm[1] == pytest.approx(brentq(gap, 0.7, 1), abs=1e-10)


def flows(result, key):
    return dict(zip(result.circuit.branches.names, result.tables["branches"][key]))


# With no active power every angle is 0, and a line of reactance x carries V1 (V1 - V2) / x.
PLANTS = "V1 1\nL1 1 2 x=0.1\nD2 2 q=0.5\nL3 3 2 x=0.1\nL4 4 2 x=0.2\n"


def test_a_remote_bus_is_held_and_written_back():
    text = ecsim.write(ecsim.parse("t\n" + PLANTS + "G3 3 p=0 vm=1.02 remote=2"))
    assert ecsim.power_flow(ecsim.parse(text)).vm[1:3] == pytest.approx([1.02, 1.02 + 0.1 * (0.5 / 1.02 + 0.2)])


def test_plants_share_a_bus_in_proportion():
    result = solve(PLANTS + "G3 3 p=0 vm=1.02 remote=2 share=3\nG4 4 p=0 vm=1.02 remote=2")
    assert result.vm[1] == pytest.approx(1.02)
    assert flows(result, "q_from")["L3"] == pytest.approx(3 * flows(result, "q_from")["L4"])


def test_the_others_take_over_from_a_plant_at_its_limit():
    result = solve(PLANTS + "G3 3 p=0 vm=1.02 remote=2 qmax=0.1\nG4 4 p=0 vm=1.02 remote=2", qlim=True, qrelease=True)
    assert (result.vm[1], flows(result, "q_from")["L3"]) == pytest.approx((1.02, 0.1))


def test_a_plant_cut_off_from_its_remote_bus_holds_its_own_and_says_so():
    result = solve(PLANTS + "G3 3 p=0 vm=1.02 remote=5\nV5 5\nL5 5 2 x=1 off")
    assert result.vm[2] == pytest.approx(1.02)
    assert "cut off" in str(result)


def test_one_plant_cannot_hold_two_buses():
    with pytest.raises(ecsim.InputError, match="voltages of different ones"):
        solve(PLANTS + "G3 3 p=0 vm=1.02 remote=2\nG4 3 p=0 vm=1.02")


def test_only_with_qrelease_does_a_generator_return_to_its_set_point():
    """G3 first pushes G2 to its lower limit, and then gives way itself."""
    text = "V1 1\nL1 1 2 x=0.1\nL2 2 3 x=0.1\nG2 2 p=0 vm=1 qmin=-0.3\nG3 3 p=0 vm=1.1 qmax=0.11"
    released, kept = solve(text, qlim=True, qrelease=True), solve(text, qlim=True)
    assert released.vm[1:] == pytest.approx([1, (1 + math.sqrt(1.044)) / 2])
    assert flows(kept, "q_to")["L1"] + flows(kept, "q_from")["L2"] == pytest.approx(-0.3)


def test_a_plant_with_no_effect_on_its_remote_bus_runs_to_its_limit():
    """Bus 2 lies beyond the slack."""
    text = "V1 1\nL1 1 2 x=0.1\nD2 2 q=0.5\nL3 3 1 x=0.1\nG3 3 p=0 vm=1.02 remote=2 qmin=-1 qmax=0.11"
    assert solve(text, qlim=True, qrelease=True).vm[2] == pytest.approx((1 + math.sqrt(1.044)) / 2)


def test_a_case_that_another_program_solved_with_limits_gives_back_its_voltages():
    circuit = ecsim.convert("case_ACTIVSg2000")
    for start in ("given", "flat"):
        result = ecsim.power_flow(circuit, qlim=True, qrelease=True, start=start)
        assert result.vm == pytest.approx(circuit.buses.vm, abs=1e-4)
