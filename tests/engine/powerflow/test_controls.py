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
