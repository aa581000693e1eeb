"""Energies as readings. A kWh in a quarter of an hour is 4 kW."""

import numpy as np
import pytest

import ecsim

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore")
GRID = """One house
.bus lv kv=0.4
.bus house kv=0.4
V1 lv
L1 lv house r=0.1ohm x=0.05ohm
D1 house
R0 lv vm=400V
"""
COLUMNS = ["type", "bus", "value", "unit", "tag", "scale", "register"]


def metered(*rows):
    return ecsim.parse(GRID).with_readings(pd.DataFrame(list(rows), columns=COLUMNS))


def row(tag, value=None, scale=1, register=""):
    return "p", "house", value, "kWh", tag, scale, register


def kw(circuit, frame, **options):
    return (1000 * ecsim.run_series(circuit, frame, write="flows", **options)["house.p_mw"]).tolist()


def quarters(**columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range("2026-03-02 00:15", periods=len(frame), freq="15min"))


def about(*values):
    return pytest.approx(list(values), nan_ok=True, rel=1e-5)


def test_one_snapshot_needs_the_interval():
    circuit = metered(row("E", 1.5))
    for each in (circuit, ecsim.parse(ecsim.write(circuit))):
        assert 1000 * ecsim.estimate(each, interval="15min").to_dataframe("devices").p_mw["D1"] == pytest.approx(6)
    estimator = ecsim.Estimator(circuit, interval="30min")
    assert estimator.solve({"E": 2}).to_dataframe("readings").measured_in_unit.tolist() == about(400, 4)
    with pytest.raises(ecsim.InputError, match="an energy needs its interval"):
        ecsim.estimate(circuit)


def test_a_series_has_its_own_spacing_whatever_its_gaps():
    circuit, frame = metered(row("E")), quarters(E=[1, 2, 9, 0.5, 1]).drop("2026-03-02 00:45")
    assert kw(circuit, frame) == about(4, 8, 2, 4)
    assert kw(circuit, frame, interval="1h") == about(1, 2, 0.5, 1)
    assert kw(circuit, frame.rename(columns={"E": "E [kW]"})) == about(1, 2, 0.5, 1)
    assert kw(circuit, frame.rename(columns={"E": "RTUhouse.p [Wh]"}) * 1000) == about(4, 8, 2, 4)
    assert kw(circuit, frame, every="15min", max_age="20min") == about(4, 8, 8, 2, 4)


def test_rows_that_are_only_numbered_give_no_interval():
    frame = pd.DataFrame({"time": [1, 2], "E": [1.0, 2.0]})
    with pytest.raises(ecsim.InputError, match="do not give its interval"):
        kw(metered(row("E")), frame)
    assert kw(metered(row("E")), frame, interval="15min") == about(4, 8)


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ([100, 101, 103, 103.5], [np.nan, 4, 8, 2]),
        ([100, 101, np.nan, 104, 105], [np.nan, 4, np.nan, np.nan, 4]),
        ([99997.5, 99999, 0.5, 1.5], [np.nan, 6, 6, 4]),
        ([5000, 5001, 0.25, 1.25], [np.nan, 4, np.nan, 4]),
        ([5000, 5001, 0, 5003, 5004], [np.nan, 4, np.nan, np.nan, 4]),
    ],
    ids=["steady", "a gap", "a roll-over", "a reset", "a stray zero"],
)
def test_a_counter(states, expected):
    circuit = metered(row("E", register="yes"))
    for each in (circuit, ecsim.parse(ecsim.write(circuit))):
        assert kw(each, quarters(E=states, **{"R0.vm": 1.0})) == about(*expected)


def test_a_counter_that_runs_backwards_has_its_place(cli):
    cli.write("g.ecn", GRID + "R1 house p=?kWh p.tag=E p.register=yes")
    cli.write("s.csv", "time,E\n08:00,50\n08:15,51\n08:30,49.5\n")
    said = cli("run", "g.ecn", "--series", "s.csv", "-o", "out.csv").err
    assert "s.csv:1:6: warning: the counter E runs backwards at 08:30, from 51 to 49.5" in said
    assert "import and export" in said


def test_import_and_export_are_one_reading():
    assert 1e5 * metered(row("in", 1), row("out", 3, -1)).readings.values[1] == pytest.approx(-2)
    circuit = metered(row("in", register="yes"), row("out", scale=-1, register="yes"))
    frame = quarters(**{"in": [10, 11, 11, 12], "out": [5, 5, 7, np.nan]})
    long = frame.rename_axis("time").reset_index().melt("time", var_name="tag").dropna()
    for each in (circuit, ecsim.parse(ecsim.write(circuit))):
        assert kw(each, frame) == about(np.nan, 4, -8, np.nan)
        assert kw(each, long) == about(np.nan, 4, -8, np.nan)
