"""An edit gives the circuit that the same change to its netlist gives."""

import pickle

import numpy as np
import pytest

import ecsim

STATION = """A station
.base hz=50
.include <equipment>
.include <meters>
.param load=4MW
.bus hv kv=110
.bus mv kv=20
.bus town kv=20 ; Old town
.bus lv kv=10
V1 hv vm=112kV
T1 hv mv s=25MVA v1=115kV v2=21kV uk=11.2% ur=0.35% group=Dyn5 step=1.5% pos=-2
L2 mv town model=na2xs2y_185_20kv len=4.2km ; circuit 1
L3 mv town r=0.2ohm/km x=0.12ohm/km len=800m
T3 hv mv lv s1=60MVA s2=40MVA s3=20MVA uk12=10% uk13=9% uk23=2% group=YNd5d5 step=1% pos=0
S4 town spur
D1 town p={load} q=1MVAr
D2 lv
D3 spur
RTU1 hv vm=112kV+-1%
RTU2 mv branch=L3 p=2MW+-50kW q=0.4MVAr p.tag=P3
.print vm(lv) p(L3) RTU2.q
"""


@pytest.fixture(scope="module")
def station():
    return ecsim.parse(STATION)


def assert_same(circuit, text):
    expected = ecsim.parse(text)
    assert isinstance(circuit, ecsim.Circuit)
    assert ecsim.write(circuit) == ecsim.write(expected)
    assert circuit.prints == expected.prints
    assert circuit.readings.branch.tolist() == expected.readings.branch.tolist()
    assert [warning.message for warning in circuit.warnings] == [warning.message for warning in expected.warnings]
    for letter, table in expected.tables.items():
        for key, column in table.values.items():
            np.testing.assert_allclose(circuit.tables[letter].values[key], column, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "keys", "old", "new"),
    [
        ("L2", {"off": True}, "4.2km", "4.2km off"),
        ("l2", {"LEN": "3mi"}, "4.2km", "3mi"),
        ("L3", {"model": "nayy_50"}, "r=0.2ohm/km x=0.12ohm/km", "model=nayy_50"),
        ("L2", {"b": "90uS/km"}, "4.2km", "4.2km b=90uS/km"),
        ("T1", {"pos": 3}, "pos=-2", "pos=3"),
        (
            "T1",
            {"pos": np.int64(3), "uk": "12%"},
            "11.2% ur=0.35% group=Dyn5 step=1.5% pos=-2",
            "12% ur=0.35% group=Dyn5 step=1.5% pos=3",
        ),
        ("T1", {"pk": "90kW"}, "ur=0.35%", "pk=90kW"),
        ("T1", {"group": None}, " group=Dyn5", ""),
        ("T1", {"tap": "1+-5%"}, "pos=-2", "pos=-2 tap=1+-5%"),
        ("T3", {"pos": 2, "off": True}, "pos=0", "pos=2 off"),
        ("D1", {"p": "{load / 2}"}, "p={load}", "p=2MW"),
        ("RTU1", {"vm": 1.0}, "vm=112kV+-1%", "vm=110kV+-1%"),
        ("RTU1", {"model": "class1"}, "vm=112kV+-1%", "vm=112kV model=class1"),
        ("RTU2", {"p": "3MW"}, "p=2MW", "p=3MW"),
        ("RTU2", {"p": "50MW+-1MW", "vm": 0.99}, "p=2MW+-50kW", "p=50MW+-1MW vm=0.99"),
        ("RTU2", {"p": float("nan")}, "p=2MW", "p=?MW"),
        ("RTU2", {"p": None}, "p=2MW+-50kW q=0.4MVAr p.tag=P3", "q=0.4MVAr"),
        ("RTU2", {"branch": "T1", "q.tag": "a; b"}, "branch=L3", 'branch=T1 q.tag="a; b"'),
        ("town", {"vmin": "19kV", "zero": False}, "town kv=20", "town kv=20 vmin=19kV"),
        ("spur", {"off": True}, "D2 lv", "D2 lv\n.bus spur off"),
    ],
)
def test_set(station, name, keys, old, new):
    before = ecsim.write(station)
    assert_same(station.set(name, **keys), STATION.replace(old, new))
    assert ecsim.write(station) == before


def test_a_new_voltage_base_leaves_values_in_units_as_they_are():
    text = "t\n.bus a kv=%d\n.bus b kv=20\nV1 a vm=112kV\nT1 a b s=25MVA v1=115kV uk=12%%\nR1 a im=100A"
    assert_same(ecsim.parse(text % 110).set("a", kv=115), text % 115)


@pytest.mark.parametrize(
    "cards",
    [
        "D7 town p=5MW q=1MVAr",
        ".bus mill kv=20\nL9 town mill model=nayy_50 len=1km\nR9 mill branch=L9 p={load}",
        "R9 lv branch=T3 p=1MW model=class1\n.se method=wls\n.options alpha=0.05",
        ".subckt bay a\nS1 a b\nD1 b\n.ends\nX1 town bay",
        "L9 mv twon x=1",
    ],
)
def test_add(station, cards):
    assert_same(station.add(cards), STATION + cards)


def test_what_is_added_can_be_used_and_removed_later(station):
    circuit = station.add(".model m line x=1ohm/km\n.subckt bay a\nS1 a b\nD1 b\n.ends").add(
        "L9 mv town model=m len=1km"
    )
    circuit = pickle.loads(pickle.dumps(circuit)).add("X1 town bay")
    assert not circuit.set("X1", off=True).branches.live[-1]
    assert_same(circuit.remove("x1", "L9"), STATION)


@pytest.mark.parametrize("names", [["L2"], ["T3"], ["RTU1"], ["S4", "D3"], ["L3", "RTU2"]])
def test_remove(station, names):
    lines = [line for line in STATION.split("\n") if line.partition(" ")[0] not in names]
    text = "\n".join(lines).replace(" p(L3) RTU2.q", "" if "L3" in names else " p(L3) RTU2.q")
    assert_same(station.remove(*names), text)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c.set("L22", off=True), "did you mean 'L2'"),
        (lambda c: c.set("", off=True), "no card or bus"),
        (lambda c: c.set("T1", poss=1), "did you mean 'pos'"),
        (lambda c: c.set("T1", poss=None), "did you mean 'pos'"),
        (lambda c: c.set("T1", x=0.1), "both uk= and x="),
        (lambda c: c.set("T3", uk12="5%"), "several cards"),
        (lambda c: c.set("T1", uk12="5%"), "two windings"),
        (lambda c: c.set("L2", off="no"), "True or False"),
        (lambda c: c.set("L2", len=3), "needs its unit"),
        (lambda c: c.set("L2", len="3km x=1"), "not one value"),
        (lambda c: c.set("L2", len="3km off"), "not one value"),
        (lambda c: c.set("L2", len="3km\nD9 mv"), "not one value"),
        (lambda c: c.set("L2", len=[1, 2]), "single value"),
        (lambda c: c.set("RTU2", pf=1.2), "between -1 and 1"),
        (lambda c: c.set("RTU1", vm=None), "no reading"),
        (lambda c: c.set("RTU1", branch="L2"), "does not touch"),
        (lambda c: c.set("town", kv=10), "joins 20 kV and 10 kV"),
        (lambda c: c.add("l2 mv town x=1ohm"), "already used"),
        (lambda c: c.add(".bus mv kv=10"), "already has kv=20"),
        (lambda c: c.add(".base mva=1"), "already 100"),
        (lambda c: c.add(".param load=1MW"), "already"),
        (lambda c: c.add(".model class1 rtu vm=1%"), "already"),
        (lambda c: c.add(None), "text of cards"),
        (lambda c: c.remove("L3"), "still has meters: RTU2"),
        (lambda c: c.remove("town"), "no card"),
    ],
)
def test_errors(station, edit, message):
    with pytest.raises(ecsim.InputError, match=message):
        edit(station)


def test_a_warning_goes_with_its_cause():
    circuit = ecsim.parse(STATION.replace("112kV+-1%", "112V") + ".pf")
    assert len(circuit.warnings) == 2
    assert len(circuit.set("RTU1", vm="112kV").warnings) == 1
    assert circuit.remove("RTU1", "RTU2").warnings == ()
    assert circuit.set("RTU1", vm="113V").set("RTU1", vm="113kV").add(".se").warnings == ()


def test_every_point_of_a_sweep_is_edited():
    circuit = ecsim.parse("t\n.param v=1\nV1 1 vm={v}\nT1 1 2 x=1 step=10%\nD2 2 p=0\n.step v list 1 1.1")
    edited = pickle.loads(pickle.dumps(circuit.set("T1", pos=1)))
    assert [result.vm[1] for result in ecsim.run(edited)] == pytest.approx([1 / 1.1, 1])


def test_a_table_of_readings_joins_the_edits(station, tmp_path):
    (path := tmp_path / "meters.csv").write_text("type,bus,branch,value,unit\nvm,town,,20.4,kV\npos,,T1,3,\n")
    for circuit in (station.with_readings(path), station.add(f'.readings "{path.as_posix()}"')):
        assert circuit.readings.values[-1] == pytest.approx(1.02)
        assert circuit.tables["T"].values["pos"][0] == 3
        assert circuit.set(circuit.readings.elements[-1], vm="21kV").readings.values[-1] == pytest.approx(1.05)
