"""What importers, tables and reports keep on a circuit is read from a netlist, and written back to one."""

import datetime
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import THREE_BUS, errors_of

import ecsim

STATION = """t
.base mva=50
.bus a kv=110 vmin=99kV vmax=1.1 lon=13.4 lat=52.5 ; North yard
.bus b kv=20 x=1 y=-2
.bus c kv=20 vmax=2pu
V1 a
T1 a b x=10% tap=1.05 shift=30 s=40MVA imax_from=200A b_from=-100uS state.tag="Q;1" ; circuit 2
L1 b c r=0.8ohm x=0.5ohm imax=362A b_to=2MVAr g_from=0.01pu
S1 c d imax=0.5
D1 d p=5MW q=1MVAr
R1 c vm=11.6kVln+-0.1kVln p=-5000kW+-2% p.tag="c;P ""1"" =" p.scale=-1 q=?MVAr q.tag=Q im=0.1pu+-inf pf=0.9
P1 a va=[0.01,0.03]rad vm=101%+-0.01
"""


@pytest.fixture(params=["read", "written and read"])
def station(request):
    circuit = ecsim.parse(STATION)
    assert not circuit.warnings
    return circuit if request.param == "read" else ecsim.parse(ecsim.write(circuit))


def test_buses_have_limits_places_and_labels(station):
    buses = station.buses
    assert (buses.vmin[0], buses.vmax[0], buses.lon[0], buses.lat[0]) == (0.9, 1.1, 13.4, 52.5)
    assert (buses.x[1], buses.y[1], buses.comments) == (1, -2, {0: "North yard"})


def test_a_branch_has_a_label_and_a_tag_for_its_state(station):
    assert [station.tables["T"].note(key)[0] for key in ("label", "state.tag")] == ["circuit 2", "Q;1"]


def test_ratings(station):
    root3, nan = math.sqrt(3), math.nan
    np.testing.assert_allclose(station.branches.s, [0.8, nan, nan])
    expected = [[0.2 * root3 * 110 / 50, nan], [0.362 * root3 * 20 / 50] * 2, [0.5, 0.5]]
    np.testing.assert_allclose(station.branches.imax, expected)


def test_readings_keep_their_units_tags_and_scales(station):
    readings = station.readings
    assert readings.names == ["R1.vm", "R1.im", "R1.pf", "R1.p", "R1.q", "P1.vm", "P1.va"]
    assert readings.units == ["kVln", "pu", "", "kW", "MVAr", "%", "rad"]
    np.testing.assert_allclose(readings.values * station.reading_factors, [11.6, 0.1, 0.9, -5000, np.nan, 101, 0.02])
    assert readings.values[0] == pytest.approx(11.6 * math.sqrt(3) / 20)
    assert readings.tags == ["", "", "", 'c;P "1" =', "Q", "", ""]
    assert readings.scales.tolist() == [1, 1, 1, -1, 1, 1, 1]
    assert (readings.sd[1], readings.sd[5], readings.relative[3]) == (math.inf, 0.01, 0.02)


def test_end_shunts_are_shunts_at_the_buses_whose_flows_belong_to_the_branch(station):
    apart = STATION.replace(" b_from=-100uS", "").replace(" b_to=2MVAr g_from=0.01pu", "")
    expected = ecsim.power_flow(ecsim.parse(apart + "Y1 a b=-100uS\nY2 c b=2MVAr\nY3 b g=0.01"))
    result = ecsim.power_flow(station)
    assert result.voltage == pytest.approx(expected.voltage, abs=1e-10)
    flows, plain = result.tables["branches"], expected.tables["branches"]
    assert flows["q_to"][1] == pytest.approx(plain["q_to"][1] - 0.04 * result.vm[2] ** 2)
    assert flows["q_from"][0] == pytest.approx(plain["q_from"][0] + 100e-6 * 110**2 / 50)


def test_a_stated_option_stays_stated():
    circuit = ecsim.parse(ecsim.write(ecsim.parse(THREE_BUS + ".options sd_floor=1e-5 every=15min max_age=4")))
    options = circuit.options
    assert (options.stated, options.every, options.max_age) == ({"sd_floor", "every", "max_age"}, 900, 4)
    later = ecsim.parse(THREE_BUS).options.updated({"every": datetime.timedelta(hours=1), "TOL": 1e-9})
    assert (later.stated, later.every, later.max_age) == ({"every", "tol"}, 3600, None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (".options every=15m", "duration"),
        (".options every=0", "between"),
        (".bus 1 vmin=1.1 vmax=0.9", "vmin above vmax"),
        (".bus 1 lon=3", "no lat="),
        (".bus 1 lon=3 lat=91", "between -90 and 90"),
        ("L9 1 2 x=1 s=0", "above 0"),
        ("L9 1 2 x=?", "only a reading"),
        ("L9 1 2 x=1+-inf", "only a reading"),
        ("R9 1 p=1 q.tag=a", "no q="),
        ("R9 1 p=1 p.scale=0", "other than 0"),
        (".readings a b", "the form is"),
    ],
)
def test_errors(line, message):
    assert message in errors_of(THREE_BUS + line)[0].message


def test_the_public_class_survives_copying():
    circuit = ecsim.parse(STATION)
    assert isinstance(pickle.loads(pickle.dumps(replace(circuit, title="other"))), ecsim.Circuit)
