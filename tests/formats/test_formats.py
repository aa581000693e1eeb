import copy
import json
import re

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from mutation import CASE
from pandapower.estimation import estimate
from support import worst

import ecsim

pytestmark = pytest.mark.filterwarnings("ignore")

RAW = """0, 100.0, 33, 0, 0, 60.0 / a small grid
first title line
second title line
1,'ONE', 230.0,3,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
2,'TWO', 230.0,2,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
3,'THREE', 115.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
0 / END OF BUS DATA, BEGIN LOAD DATA
2,'1',1,1,1,50.0,30.0,0,0,0,0,1,1,0
3,'1',1,1,1,150.0,80.0,0,0,0,0,1,1,0
3,'2',0,1,1,99.0,99.0,0,0,0,0,1,1,0
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
2,'1',1,0.0,5.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
1,'1',0,0,300,-300,1.02,0,100,0,1,0,0,1,1,100,250,0,1,1
2,'1',40,0,300,-300,1.01,0,100,0,1,0,0,1,1,100,250,0,1,1
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
1,2,'1',0.01,0.03,0.02,0,0,0,0,0,0,0,1,1,0,1,1
1,3,'1',0.02,0.05,0,0,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
2,3,0,'1',1,1,1,0,0,2,'T1',1,1,1
0.0,0.08,100
0.98,0,0.0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
Q
"""
IN_KILOVOLTS = (
    RAW.replace("'1',1,1,1,0,0,2", "'1',2,2,1,0,0,2")
    .replace("0.08,100", "0.04,50")
    .replace("0.98,0", "225.4,0")
    .replace("\n1.0,0\n", "\n115,0\n")
)
THREE_WINDING = RAW.replace("0 / END OF BUS", "4,'FOUR',13.8,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9\n0 / END OF BUS").replace(
    "2,3,0,'1',1,1,", "2,3,4,'1',1,2,"
)
THREE_WINDING = THREE_WINDING.replace("0.0,0.08,100", "0,0.04,50,0,0.1,100,0,0.3,200,1,0").replace(
    "\n1.0,0\n", "\n1.0,0,0\n1.0,0,0\n"
)
SAME_GRID = {
    "plain": RAW,
    "no section comments": re.sub(" / END.*", "", RAW),
    "a metered end": RAW.replace("1,2,'1',0.01", "1,-2,'1',0.01"),
    "kilovolts and its own base": IN_KILOVOLTS,
    "end shunts": RAW.replace("0.03,0.02,0,0,0,0,0,0,0", "0.03,0,0,0,0,0,0.01,0,0.03").replace("0.0,5.0", "0.0,3.0"),
    "a constant-admittance load": RAW.replace("30.0,0,0,0,0", "30.0,0,0,0,5").replace("0.0,5.0", "0.0,0.0"),
    "an idle third winding": THREE_WINDING,
}


@pytest.mark.parametrize("name", SAME_GRID)
def test_raw_gives_the_answer_of_the_matpower_form(cli, name):
    result = ecsim.power_flow(ecsim.parse(ecsim.write(ecsim.convert(cli.write("grid.raw", SAME_GRID[name])))))
    assert result.voltage[:3] == pytest.approx(
        ecsim.power_flow(ecsim.convert(cli.write("grid.m", CASE))).voltage, abs=1e-10
    )


def test_raw_names_what_it_cannot_model(cli):
    facts = "0 / BEGIN FACTS CONTROL DEVICE DATA\n'F1',3,0,1,0,0,1,100,0,0.9,1.1,1,0,0.05,100,1,0,0,0,0,''\n0\nQ"
    text = RAW.replace("Q\n", facts).replace("1.01,0,100", "1.01,3,100").replace("80.0,0,0", "80.0,4,0")
    done = cli("convert", cli.write("grid.raw", text))
    assert done.status == 0
    assert all(word in done.err for word in ("FACTS", "remote", "constant-current"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW[: RAW.index("1,3,'1'")], "ends inside its branch data"),
        (RAW.replace("33, 0, 0, 60", "30, 0, 0, 60"), "revision"),
        ("", "ends inside"),
    ],
)
def test_a_raw_file_that_cannot_be_read_whole_is_refused(cli, text, message):
    done = cli("convert", cli.write("grid.raw", text))
    assert done.status == 2
    assert message in done.err


def distance(result, table):
    ours = result.voltage[[result.bus_names.index(f"b{index}") for index in table.index]]
    return np.abs(ours - table.vm_pu * np.exp(1j * np.radians(table.va_degree))).max()


@pytest.mark.parametrize("make", [networks.example_multivoltage, networks.create_cigre_network_lv])
def test_pandapowers_own_power_flow(cli, make):
    pp.runpp(net := make(), tolerance_mva=1e-10, calculate_voltage_angles=True, numba=False)
    pp.to_json(net, str(cli.folder / "net.json"))
    assert cli("convert", "net.json", "-o", "net.ecn").status == 0
    assert distance(ecsim.power_flow(ecsim.load(cli.folder / "net.ecn")), net.res_bus) < 1e-6


@pytest.mark.parametrize("make", [networks.example_simple, networks.create_cigre_network_mv])
def test_pandapowers_own_estimate(make):
    pp.runpp(net := make(), numba=False)
    random = np.random.default_rng(0)

    def measure(kind, element, index, value, sd, side=None):
        pp.create_measurement(net, kind, element, value + sd * random.normal(), sd, index, side)

    for index, bus in net.res_bus.iterrows():
        measure("v", "bus", index, bus.vm_pu, 0.004)
    for index in net.load.bus.unique():
        measure("p", "bus", index, net.res_bus.p_mw[index], 0.02)
        measure("q", "bus", index, net.res_bus.q_mvar[index], 0.02)
    for element, side in (("line", "from"), ("trafo", "lv")):
        for index, flow in net[f"res_{element}"].iterrows():
            measure("p", element, index, flow[f"p_{side}_mw"], 0.02, side)
            measure("q", element, index, flow[f"q_{side}_mvar"], 0.02, side)
    measure("i", "trafo", 0, net.res_trafo.i_hv_ka[0], 0.001, "hv")
    before = copy.deepcopy(net)
    result = ecsim.estimate(ecsim.parse(ecsim.write(ecsim.convert(net))))
    assert net.switch.equals(before.switch)
    assert estimate(net, tolerance=1e-10)["success"]
    assert distance(result, net.res_bus_est) < 1e-6


def test_pandapower_elements_that_are_not_modelled_are_named():
    net = networks.example_simple()
    plain = ecsim.power_flow(ecsim.convert(net)).voltage
    pp.create_dcline(net, 0, 1, 5, 1, 0.1, 1, 1)
    net.load["const_z_p_percent"] = 30.0
    circuit = ecsim.convert(net)
    assert [warning.message.split(":")[0] for warning in circuit.warnings] == ["dcline 0", "load 0"]
    assert worst(ecsim.power_flow(circuit), plain) < 1e-12


def test_a_json_file_cannot_make_pandapower_import_anything(cli, monkeypatch):
    cli.write("planted.py", "open('ran', 'w').close()")
    monkeypatch.syspath_prepend(cli.folder)
    document = json.loads(pp.to_json(networks.example_simple()))
    planted = {"_module": "planted", "_class": "x", "_object": "{}"}
    buses = json.loads(document["_object"]["bus"]["_object"])
    buses["data"][0][0] = document["_object"]["extra"] = planted
    document["_object"]["bus"]["_object"] = json.dumps(buses)
    assert cli("convert", cli.write("net.json", json.dumps(document))).status == 0
    assert not (cli.folder / "ran").exists()
    assert "not a pandapower network" in cli("convert", cli.write("other.json", "[1]")).err
