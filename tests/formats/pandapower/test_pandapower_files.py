import json
import random
import re
import sys
from functools import cache

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl, SplineCharacteristic
from sample_nets import distance, feeder, meter, said, solved

import ecsim

pytestmark = pytest.mark.filterwarnings("ignore")

PLANTED = {"_module": "planted", "_class": "Thing", "_object": "{}"}


@cache
def saved():
    return pp.to_json(feeder())


def document():
    return json.loads(saved())


def with_cell(whole, cell):
    table = json.loads(whole["_object"]["bus"]["_object"])
    table["data"][0][0] = cell
    whole["_object"]["bus"]["_object"] = json.dumps(table)
    return whole


def quoted(holder, times):
    for _ in range(times):
        holder["_object"] = json.dumps(holder["_object"])


@pytest.fixture
def planted(cli, monkeypatch):
    """A harmless module that no file may get imported."""
    cli.write("planted.py", "class Thing: pass")
    monkeypatch.syspath_prepend(cli.folder)
    yield
    assert sys.modules.pop("planted", None) is None


@pytest.mark.parametrize(("net_quotes", "table_quotes"), [(0, 0), (2, 0), (0, 1), (3, 2)])
def test_json_cannot_get_a_module_imported_however_it_is_quoted(cli, planted, net_quotes, table_quotes):
    curve = {"_module": "planted", "_class": "Characteristic", "_object": json.dumps({"x_vals": PLANTED})}
    whole = with_cell(document(), [PLANTED, {"_module": "numpy", "_class": "array", "_object": [PLANTED]}, curve])
    whole["_object"] |= {"extra": PLANTED, "std_types": {"line": PLANTED}}
    whole["_object"]["line"]["_module"] = "planted"
    quoted(whole["_object"]["bus"], table_quotes)
    quoted(whole, net_quotes)
    circuit = ecsim.convert(cli.write("net.json", json.dumps(whole)))
    assert (len(circuit.buses), said(circuit)) == (4, ["entry extra: not known, and left out"])


def test_a_table_cannot_name_another_file_to_be_read(cli):
    whole = document()
    whole["_object"]["load"]["_object"] = str(cli.write("other.json", whole["_object"]["load"]["_object"]))
    with pytest.raises(ecsim.InputError, match="damaged at load"):
        ecsim.convert(cli.write("net.json", json.dumps(whole)))


def test_a_workbook_gives_the_same_netlist_and_cannot_get_a_module_imported(cli, planted):
    net = meter(solved(feeder()))
    net.bus["name"], net.name = ["NA", "007", "Süd", None], "net"
    net.bus["geo"] = '{"coordinates": [7.5, 48.0], "type": "Point"}'
    pp.set_user_pf_options(net, enforce_q_lims=True, trafo_model="pi")
    DiscreteTapControl(net, 0, 0.99, 1.01)
    net.measurement["value"] = net.measurement.value.round(6)
    pp.to_excel(net, path := cli.folder / "net.xlsx", include_results=False)
    book = openpyxl.load_workbook(path)
    for sheet, columns in (("controller", ("object", "recycle")), ("line", ("geo",))):
        for heading, cell in zip(book[sheet][1], book[sheet][2]):
            if heading.value in columns:
                cell.value = json.dumps(PLANTED)
    book.save(path)
    circuit = ecsim.convert(path)
    assert ecsim.write(circuit).replace("* Converted from net.xlsx\n", "") == ecsim.write(ecsim.convert(net))
    assert said(circuit) == ["controller 0: not run, so taps and set points stay as they are stored"]
    path.write_bytes(path.read_bytes()[:3000])
    assert cli("convert", path).status == 2


def test_version_2_with_a_controller_coordinates_and_a_tap_dependent_impedance(cli):
    net = feeder()
    DiscreteTapControl(net, 0, 0.99, 1.01)
    SplineCharacteristic(net, [-9, 0, 9], [9.0, 12.0, 18.0])
    net.trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"], errors="ignore")
    net.trafo = net.trafo.assign(tap_pos=3, tap_dependent_impedance=True, vk_percent_characteristic=0)
    net["bus_geodata"] = pd.DataFrame({"x": [3.0, 1.0], "y": [4.0, 2.0]}, [2, 0])
    net.version = net.format_version = "2.14.0"
    pp.to_json(net, path := str(cli.folder / "old.json"))
    circuit = ecsim.convert(path)
    assert distance(ecsim.power_flow(circuit), solved(pp.from_json(path)).res_bus) < 1e-6
    assert said(circuit) == ["controller 0: not run, so taps and set points stay as they are stored"]
    np.testing.assert_equal(circuit.buses.x, [1, np.nan, 3, np.nan])


def test_version_1_has_kilowatts_and_counts_generation_as_negative(cli):
    def table(*rows):
        return {key: {str(k): row[key] for k, row in enumerate(rows)} for key in rows[0]}

    on = {"in_service": True, "name": None, "type": None}
    line = {"length_km": 1.0, "r_ohm_per_km": 4.0, "x_ohm_per_km": 0.0, "c_nf_per_km": 0.0, "imax_ka": 1, "parallel": 1}
    old = {
        "parameters": {"parameter": {"name": "", "version": 1.4, "f_hz": 50.0, "sn_kva": 1000.0}},
        "bus": table(on | {"vn_kv": 20.0}, on | {"vn_kv": 20.0}),
        "ext_grid": table(on | {"bus": 0, "vm_pu": 1.0, "va_degree": 0.0}),
        "line": table(on | line | {"from_bus": 0, "to_bus": 1}),
        "sgen": table(on | {"bus": 1, "p_kw": -11000.0, "q_kvar": 0.0, "scaling": 1.0}),
        "gen": {"bus": {}, "p_kw": {}, "in_service": {}},
    }
    result = ecsim.power_flow(ecsim.convert(cli.write("old.json", json.dumps(old))))
    assert result.voltage[1] == pytest.approx(1.1)  # 22 kV * (22 - 20) kV / 4 ohm = 11 MW


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_survive_an_editor(cli, encoding):
    text = saved().replace("[[null,110.0", '[[\\"“Süd”\\",110.0')
    assert ecsim.convert(cli.write("net.json", text, encoding)).buses.comments[0] == "“Süd”"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"load": {', '"lode": {', "entry load: missing from the file"),
        ('"f_hz"', '"f_Hz"', "entry f_hz: missing from the file"),
        ("[null,3,2.0,0.7,", "[null,3,2.0,", "damaged at load: its rows do not match"),
        ("[null,3,2.0,0.7,", "[null,2.5,2.0,0.7,", "load 1: its bus is not in the bus table"),
        ("null,true,null]]", "null,null,null]]", "in_service is neither true nor false"),
        ('\\"length_km\\"', '\\"length\\"', "the table line has no column length_km"),
    ],
)
def test_damage_is_named(cli, old, new, message):
    assert old in saved()
    assert message in cli("convert", cli.write("net.json", saved().replace(old, new))).err


def mutant(text, chooser):
    """Cut short, or with one token changed in the tables that hold the grid."""
    if chooser.random() < 0.15:
        return text[: chooser.randrange(len(text))]
    tables = list(re.finditer(r'"(bus|load|ext_grid|line|trafo)": \{\s+"_module.*?"orient"', text, re.DOTALL))
    table = chooser.choice(tables)
    token = chooser.choice(list(re.finditer(r"[\w.]+|\S", table.group())))
    piece = chooser.choice(["", "null", "-1", "1e999", "7", "[]", "{}", '\\"x\\"', "x", token.group() * 2])
    return text[: table.start() + token.start()] + piece + text[table.start() + token.end() :]


def test_a_mutated_file_is_refused_or_warned_of_or_whole(cli):
    chooser = random.Random(0)
    for _ in range(15):
        try:
            circuit = ecsim.convert(cli.write("net.json", mutant(saved(), chooser)))
        except ecsim.InputError:
            continue
        size = (~circuit.buses.off).sum(), circuit.branches.live.sum(), len(circuit.tables["D"])
        assert circuit.warnings or size == (4, 3, 2)
