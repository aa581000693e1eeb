"""The power flow in three phases, against OpenDSS's answers, hand calculation and the balanced engine."""

import numpy as np
import pytest
from feeders import ODDITIES, flow, grid, voltages

import ecsim
from ecsim.engine.operation import Operation

A = np.exp(2j * np.pi / 3)
# From OpenDSS (dss-python 0.15.7): kV to ground, and degrees.
OPENDSS_13 = {
    "634.a": (0.27356968, -3.279908),
    "646.b": (2.4450395, -122.015766),
    "646.c": (2.4023698, 117.837037),
    "675.b": (2.504168, -122.567724),
    "611.c": (2.307731, 115.738216),
    "652.a": (2.3425345, -5.322382),
}


def test_the_library_feeder_agrees_with_opendss():
    result = ecsim.power_flow(ecsim.load("ieee13"))
    found, buses = voltages(result), result.solution.circuit.buses
    for node, (kv, degrees) in OPENDSS_13.items():
        expected = kv * np.exp(1j * np.radians(degrees)) / buses.kv[buses.names.index(node)]
        assert abs(found[node] - expected) < 2e-6


@pytest.mark.parametrize("name", ["ieee14", "demo_nameplates", "demo_qlim"])
def test_a_balanced_grid_in_three_phases_gives_the_balanced_answer(name):
    lines = ecsim.write(ecsim.load(name)).splitlines()
    text = "\n".join(
        line for line in ["title", *lines[1:]] if not line.startswith(("R", "P", ".truth", ".print", ".se"))
    )
    one, three = (
        ecsim.power_flow(ecsim.parse(text.replace("\n.base", more + "\n.base"))) for more in ("", "\n.phases 3")
    )
    found = voltages(three)
    for bus, voltage in voltages(one).items():
        assert [found[f"{bus}.{wire}"] for wire in "abc"] == pytest.approx(voltage * A ** -np.arange(3), abs=1e-8)
    assert Operation(three.solution).losses_mw == pytest.approx(Operation(one.solution).losses_mw, rel=1e-7)


@pytest.mark.parametrize("group", ["YNyn0", "Yyn6", "Dd0", "Dd4", "Dyn1", "Dyn5", "Dyn11", "YNd1", "Yd7", "Yd11"])
@pytest.mark.parametrize("ends", ["hv lv", "lv hv"])
def test_a_vector_group_sets_the_lag(group, ends):
    found = flow(f".bus hv kv=20\n.bus lv kv=0.4\nV1 hv\nT1 {ends} group={group} s=1MVA uk=4%")
    lag = np.exp(-1j * np.pi / 6 * int(group.lstrip("YNDynd")))
    assert [found[f"lv.{wire}"] for wire in "abc"] == pytest.approx(lag * A ** -np.arange(3), abs=1e-7)


def test_a_load_on_one_wire_induces_a_voltage_in_the_other():
    found = flow(
        ".bus a kv=4.16\n.bus b kv=4.16\nV1 a\n"
        'L1 a b ph=bc per=mi r="0.35|0.16 0.34" x="1.02|0.50 1.05" len=2640ft\nD1 b ph=b p=300kW q=0 zip="1 0 0"'
    )
    load = 4160**2 / 3 / 300e3
    current = A**-1 / (load + (0.35 + 1.02j) / 2)
    assert found["b.b"] == pytest.approx(current * load)
    assert found["b.c"] == pytest.approx(A - current * (0.16 + 0.5j) / 2)


def test_a_neutral_carries_the_return_current():
    found = flow(
        '.bus a kv=0.4\n.bus b kv=0.4\nV1 a\nL1 a b ph=ag ph2=an r=0.5ohm\nD1 b across=an p=10kW q=0 v=200V zip="1 0 0"'
    )
    assert (found["b.a"], found["b.n"]) == pytest.approx((4.5 / 5, 0.5 / 5))


def test_a_centre_tap_follows_the_three_winding_star():
    found = flow(
        ".bus mv kv=12\n.bus house kv=0.208\nV1 mv\nT1 mv house ph=a group=split s=50kVA uk=1% ur=1%\n"
        'D1 house ph=a p=25kW q=0 zip="1 0 0"'
    )
    current = 1 / (2 + 0.005 + 0.01)  # on the rating: the load, half of R in the primary, and R in one half
    assert (found["house.a"], found["house.b"]) == pytest.approx((2 * current, -(1 - 0.005 * current)))


def test_a_regulator_raises_its_to_side():
    found = flow("V1 a\nT1 a b ph=c s=1MVA uk=1% step=0.625% pos=8 regulator\n.bus b")
    assert found["b.c"] == pytest.approx(1.05 * A)


@pytest.mark.parametrize(
    ("keys", "vm", "share"),
    [
        ("vmin=0.95 vmax=1.05", 1.0, 1.0),
        ("vmax=1.05", 1.1, (1.1 / 1.05) ** 2),
        ("vmin=0.95", 0.9, (0.9 / 0.95) ** 2),
        ("vmin=0.95 vlow=0.5", 0.8, 0.8 * (0.5 + 0.3 / 0.45 * (1 / 0.95 - 0.5))),
        ("vmin=0.95 vlow=0.7", 0.65, 0.65**2),
        ("pexp=0.8 qexp=3", 0.9, 0.9**0.8),
        ('zip="0.2 0.3 0.5"', 0.9, 0.2 * 0.81 + 0.3 * 0.9 + 0.5),
    ],
)
def test_a_load_follows_its_voltage(keys, vm, share):
    result = ecsim.power_flow(ecsim.parse(f"t\n.phases 3\nV1 a vm={vm}\nS1 a b\nD1 b across=abc p=3MW q=1MVAr {keys}"))
    assert Operation(result.solution).buses["p_mw"][:6] == pytest.approx(share * np.repeat([-1, 1], 3))


def test_power_balances_with_every_kind_of_connection():
    result = ecsim.power_flow(grid("oddities"))
    nodes, outer, found = Operation(result.solution).buses, result.solution.circuit.phasing.outer, voltages(result)
    assert nodes["p_mw"][outer].sum() + Operation(result.solution).losses_mw == pytest.approx(0, abs=1e-9)
    assert sum(found[f"pump.{wire}"] for wire in "abc") == pytest.approx(0, abs=1e-9)
    assert nodes["shunt_mvar"][outer].sum() == pytest.approx(-0.06, rel=0.1)


def test_a_phase_that_is_switched_off_is_dark():
    cards = "V1 a\nSa a b ph=a off\nSbc a b ph=bc\nL1 b c r=0.01 x=0.02 r0=0.03 x0=0.06\nD1 c p=0.3 q=0"
    result = ecsim.power_flow(ecsim.parse("t\n.phases 3\n" + cards))
    found, without = (
        voltages(result),
        flow(cards.replace("Sa a b ph=a off\n", "").replace("c r=", "c ph=bc r=").replace("0.3", "0.2")),
    )
    assert result.status == "partial"
    assert np.isnan([found["b.a"], found["c.a"]]).all()
    assert found["c.b"] == pytest.approx(without["c.b"])


def test_edits_are_those_of_the_netlist():
    edited = grid("oddities").set("Treg", pos=-2).set("Da", across="cn").remove("Dhb").add("D9 mv ph=c p=9kW q=0")
    text = (
        ODDITIES.replace("pos=4", "pos=-2")
        .replace("across=an", "across=cn")
        .replace("Dhb house ph=b p=2kW q=1kVAr", "D9 mv ph=c p=9kW q=0")
    )
    assert voltages(ecsim.power_flow(edited)) == pytest.approx(voltages(ecsim.power_flow(ecsim.parse(text))))
