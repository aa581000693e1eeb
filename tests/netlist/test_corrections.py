"""A reading's gain, offset and angle, by hand."""

import cmath
import math

import numpy as np
import pytest

import ecsim

GRID = "t\n.bus 1 kv=20\n.bus 2 kv=20\nV1 1\nL1 1 2 r=0.01 x=0.1\nD2 2\nR1 1 vm=1\n"
READ = complex(30, 10) * 1.02 * cmath.exp(1j * math.radians(2)) + 0.5  # of 30 MW and 10 MVAr
KEYS = "p.gain=1.02 q.gain=102% p.angle=2 q.angle=2 p.offset=0.5"


def drawn(result):
    return complex(*(result.tables["buses"][key][1] for key in ("p_mw", "q_mvar")))


@pytest.mark.parametrize("method", ["wls", "linear", "robust"])
def test_on_the_card(method):
    circuit = ecsim.parse(GRID + f"R2 2 p={READ.real}MW q={READ.imag}MVAr {KEYS}")
    for each in (circuit, ecsim.parse(ecsim.write(circuit))):
        assert drawn(ecsim.estimate(each, method)) == pytest.approx(30 + 10j, rel=0.04 if method == "linear" else 1e-9)


def test_by_name_and_by_tag():
    estimator = ecsim.Estimator(ecsim.parse(GRID + f"R2 2 p=?MW q=?MVAr p.tag=P q.tag=Q q.scale=-1 {KEYS}"))
    for values in ({"P": READ.real, "Q": -READ.imag}, {"R2.p": READ.real / 100, "R2.q": READ.imag / 100}):
        assert drawn(estimator.solve(values)) == pytest.approx(30 + 10j)


def test_an_energys_offset_is_an_energy():
    circuit = ecsim.parse(GRID + "R2 2 p=8MWh q=10MVAr p.offset=0.5")
    assert drawn(ecsim.estimate(circuit, interval="15min")) == pytest.approx(30 + 10j)


@pytest.mark.parametrize("card", ["phi=33 phi.angle=3", f"pf={math.cos(math.radians(33))} pf.angle=3"])
def test_the_angle_of_a_current(card):
    power = drawn(ecsim.estimate(ecsim.parse(GRID + f"R2 2 im=0.3 {card}"), "wls"))
    assert cmath.phase(power) == pytest.approx(math.radians(30))


def test_a_part_that_cannot_be_turned_alone_is_left_out():
    estimator = ecsim.Estimator(ecsim.parse(GRID + f"R2 2 p=30MW q=10MVAr {KEYS}\nR3 1 branch=L1 p=0.3 q=0.1"))
    assert np.isnan(estimator.solve({"R2.q": None}).tables["readings"]["measured"][1])


def test_monte_carlo_draws_right_meters():
    text = GRID.replace("D2 2", "D2 2 p=0.3 q=0.1") + "R2 2 p=0.3 q=0.1 vm=1 "
    studies = [ecsim.monte_carlo(ecsim.parse(text + keys), runs=2) for keys in ("", "vm.gain=1.05")]
    assert studies[0].indices == studies[1].indices


def test_the_options_widen_each_deviation():
    circuit = ecsim.parse(GRID.replace("x=0.1", "x=0.1 s=1") + "R2 2 p=0.3 q=0.1")
    plain, wide = ecsim.estimate(circuit), ecsim.estimate(circuit, widen_vm=2, widen_va=3, widen_flows=4)
    assert wide.vm_sd == pytest.approx(2 * plain.vm_sd)
    assert wide.va_sd == pytest.approx(3 * plain.va_sd)
    assert wide.tables["branches"]["loading_sd"] == pytest.approx(4 * plain.tables["branches"]["loading_sd"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("p.gain=0", "other than 0"),
        ("vm.gain=-1", "above 0"),
        ("p.offset=1MW", "in the unit of its reading"),
        ("vm.angle=1", "vm.angle"),
        ("im.gain=1.1", "there is no im="),
    ],
)
def test_a_wrong_one_has_its_place(keys, words):
    with pytest.raises(ecsim.InputError, match=words) as caught:
        ecsim.parse(GRID + f"R2 2 vm=1 p=0.3 q=0.1 {keys}")
    assert caught.value.diagnostics[0].position.line == 8
