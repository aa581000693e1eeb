"""A solved circuit's power flow is its estimate, and its devices have their shares."""

import numpy as np
import pytest
from estimates import distance, estimated, metered
from support import THREE_BUS

import ecsim

RADIAL = "t\nV1 1 vm=1.02\nL1 1 2 r=0.01 x=0.03\nR1 1 vm=1.02\n"


def flow_of(result):
    return ecsim.power_flow(ecsim.parse(ecsim.write(result.to_circuit())))


def powers(circuit, letter):
    table = circuit.tables[letter]
    return dict(zip(table.names, (table.values["p"] + 1j * np.nan_to_num(table.values["q"])).round(9)))


@pytest.mark.parametrize("options", [{}, {"method": "wls", "tolerance": "3%"}, {"method": "robust"}], ids=str)
@pytest.mark.parametrize(
    "name", ["tutorial", "ieee14", "ieee118", "demo_nameplates", "demo_substation", "demo_tap", "demo_qlim"]
)
def test_its_power_flow_is_the_estimate(name, options):
    circuit = ecsim.load(name)
    result = ecsim.estimate(circuit if len(circuit.readings) else metered(circuit), **options)
    assert distance(result, flow_of(result).voltage) < 1e-9
    assert distance(result, ecsim.power_flow(result.to_circuit(), start="flat").voltage) < 1e-8


def test_a_power_flow_takes_a_result():
    result = estimated(ecsim.parse(THREE_BUS))
    assert (
        distance(result, ecsim.power_flow(result).voltage)
        < 1e-9
        < 1e-4
        < distance(result, ecsim.power_flow(result.circuit).voltage)
    )


def test_loads_share_by_their_meters_or_else_their_sizes():
    text = RADIAL + "Da 2 p=0.1 q=0.05\nDb 2 p=0.3 q=0.15\nDc 2 p=0.2 q=0.1\nR2 2 p=0.9 q=0.45\n"
    assert powers(ecsim.estimate(ecsim.parse(text)).to_circuit(), "D") == pytest.approx(
        {"Da": 0.15 + 0.075j, "Db": 0.45 + 0.225j, "Dc": 0.3 + 0.15j}
    )
    found = powers(ecsim.estimate(ecsim.parse(text + "Rc 2 device=Dc p=0.1 q=0.05\n")).to_circuit(), "D")
    assert found == pytest.approx({"Da": 0.2 + 0.1j, "Db": 0.6 + 0.3j, "Dc": 0.1 + 0.05j}, abs=1e-6)


def test_neither_a_load_nor_a_generator_changes_its_sign():
    """0.2·t − 0.1/t = −0.7 at t = 0.1375."""
    case = ecsim.estimate(ecsim.parse(RADIAL + "D2 2 p=0.2 q=0\nG2 2 p=0.1 q=0\nR2 2 p=-0.7 q=0\n")).to_circuit()
    t = (-0.7 + 0.57**0.5) / 0.4
    assert (powers(case, "D")["D2"], powers(case, "G")["G2"]) == pytest.approx((0.2 * t, 0.1 / t))


def test_a_load_that_follows_the_voltage_keeps_its_law():
    result = ecsim.estimate(ecsim.parse(RADIAL + "D2 2 p=1 q=1 pz=1 qi=1\nR2 2 p=0.9 q=0.4\n"))
    assert powers(result.to_circuit(), "D")["D2"] == pytest.approx(0.9 / result.vm[1] ** 2 + 0.4j / result.vm[1])


def test_buses_that_a_switch_joins_share_what_the_readings_do_not_part():
    text = RADIAL + "S1 2 3\nD2 2 p=0.1 q=0.1\nD3 3 p=0.3 q=0.3\nRf 2 branch=L1 p=-0.8 q=-0.8\n"
    assert powers(ecsim.estimate(ecsim.parse(text)).to_circuit(), "D") == pytest.approx(
        {"D2": 0.2 + 0.2j, "D3": 0.6 + 0.6j}
    )


def test_what_is_not_observable_keeps_its_stated_values_and_is_named(cli):
    cli.write("grid.ecn", RADIAL + "L2 2 3 x=0.05\nD2 2 p=0.1 q=0\nD3 3 p=0.3 q=0.1\nRf 2 branch=L1 p=-0.8 q=-0.3\n")
    done = cli("run", "grid.ecn", "--save-case", "solved.ecn")
    assert (done.status, "no voltage at bus 3, where the case keeps its stated values" in done.err) == (1, True)
    case, result = ecsim.load(cli.folder / "solved.ecn"), ecsim.estimate(ecsim.load(cli.folder / "grid.ecn"))
    assert powers(case, "D")["D3"] == 0.3 + 0.1j
    assert ecsim.power_flow(case).voltage[:2] == pytest.approx(result.voltage[:2], abs=1e-9)


def test_a_slack_that_is_not_observable_leaves_a_distance_which_is_given():
    text = "t\nV1 1\nL1 1 2 x=0.1\nL2 2 3 x=0.1\nD2 2 p=0.1 q=0\nD3 3\nP2 2 vm=1.05 va=0\nR3 3 p=0.5 q=0.1\n"
    said = [each.message for each in ecsim.estimate(ecsim.parse(text)).to_circuit().warnings]
    assert "p.u. from the estimate" in said[-1]


PLANTS = "t\nV1 1\nL1 1 4 x=0.1\nL2 2 4 x=0.1\nL3 3 4 x=0.1\nD4 4 p=1 q=0.6\nG2 2 p=0.3 {}\nG3 3 p=0.3 {}\n"


@pytest.mark.parametrize(("q", "said"), [(0.2, []), (-0.1, ["G2, G3: each holds its own bus"])])
def test_plants_that_hold_one_bus(q, said):
    circuit = ecsim.parse(PLANTS.format(*["vm=1 remote=4"] * 2))
    result = ecsim.estimate(metered(circuit, ecsim.parse(PLANTS.format("q=0.4", f"q={q}"))), "wls")
    assert [each.message.split(", since")[0] for each in result.to_circuit().warnings] == said
    assert distance(result, flow_of(result).voltage) < 1e-9


def test_limits_in_force_are_widened():
    circuit = ecsim.parse(PLANTS.format("vm=1 qmin=-0.1 qmax=0.1", "q=0") + ".options qlim\n")
    result = ecsim.estimate(
        metered(circuit, ecsim.parse(PLANTS.format("q=0.4", "q=0") + ".options qlim\n"), noise="none")
    )
    case = result.to_circuit()
    assert (case.tables["G"].values["qmax"][0], len(case.warnings)) == (pytest.approx(0.4, abs=1e-4), 1)
    assert distance(result, flow_of(result).voltage) < 1e-9


def test_three_phases_with_an_unbalanced_source():
    result = estimated(ecsim.load("ieee13"))
    case = result.to_circuit()
    assert (case.warnings, case.tables["V"].values["u2"][0] > 0) == ((), True)
    assert distance(result, flow_of(result).voltage) < 1e-9


def test_a_stated_unbalance_by_hand():
    flow = ecsim.power_flow(ecsim.parse("t\n.phases 3\n.bus 1 kv=0.4\nV1 1 u2=2% u2_angle=90 u0=1%\nD1 1 p=1kW q=0\n"))
    a = np.exp(2j * np.pi / 3)
    assert flow.voltage == pytest.approx([1 + 0.02j + 0.01, a**2 + 0.02j * a + 0.01, a + 0.02j * a**2 + 0.01])


def test_a_failed_estimate_writes_nothing(cli):
    cli.write("grid.ecn", RADIAL + "Ra 2 vm=1+-0\nRb 2 vm=1.1+-0 p=0.1 q=0\n")
    cli.write("solved.m", "earlier")
    done = cli("run", "grid.ecn", "--save-case", "solved.m")
    assert (done.status, "there is no solved case" in done.err) == (1, True)
    assert (cli.folder / "solved.m").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ieee14 --save-case x.csv", "does not name a case's format"),
        ("ieee14 --save-case x.raw", "was not read from one"),
        ("ieee13 --save-case x.m", "needs a balanced grid"),
        ("demo_step --save-case x.m", "for one snapshot"),
        ("ieee14 --save-case x.json -o x.json", "both the case and the result"),
        ("ieee14 --save-case nowhere/x.m", "does not exist"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_the_solve(cli, arguments, message):
    done = cli("run", *arguments.split())
    assert (done.status, done.out, message in done.err, list(cli.folder.iterdir())) == (2, "", True, [])
