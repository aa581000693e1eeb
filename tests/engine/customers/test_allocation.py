"""Loads with no meter. Expected powers are the head's, shared by hand; the lines lose under 0.5%."""

from pathlib import Path

import numpy as np
import pytest

import ecsim

pd = pytest.importorskip("pandas")
FAULTS = Path(__file__).parent / "faults"
FEEDERS = """Two feeders and their tie
.bus s kv=20
.bus a kv=20
.bus b kv=20
.bus c kv=20
.bus d kv=20
V1 s
L1 s a r=0.1ohm x=0.1ohm
L2 a b r=0.1ohm x=0.1ohm
L3 s c r=0.1ohm x=0.1ohm
L4 c d r=0.1ohm x=0.1ohm
Ltie b d r=0.1ohm x=0.1ohm off
R0 s vm=20kV
.options forecasts=30%
"""
HEADS = "R1 s branch=L1 p=0.6MW q=0.197MVAr\nR3 s branch=L3 p=0.9MW q=0.296MVAr\n"


def loads(form, unit):
    return "".join(f"D{bus} {bus} {form.format(unit)}\n" for bus in "abcd")


def mw(result):
    return result.to_dataframe("devices").p_mw.drop("V1").to_dict()


def assert_no_finding(result):
    assert (result.status, result.suspects, result.model_errors, result.warnings) == ("solved", [], [], [])


def test_a_feeder_at_night():
    assert_no_finding(result := ecsim.estimate(ecsim.load(FAULTS / "night.ecn"), forecasts="30%"))
    assert list(mw(result).values()) == pytest.approx([0.12] * 12, abs=1e-3)
    (level,) = result.to_dict()["levels"]
    assert (level["section"], level["devices"]) == ("b1", 12)
    assert level["level"] == pytest.approx(0.3, abs=0.005)
    assert level["level_sd"] == pytest.approx(0.3 * np.hypot(0.3, 0.4) / np.sqrt(12), rel=0.05)


@pytest.mark.parametrize("table", ["powers", "currents"])
def test_oberrhein_from_its_heads(table):
    net = pytest.importorskip("pandapower.networks").mv_oberrhein()
    circuit = ecsim.convert(net).with_readings(FAULTS / "oberrhein" / f"{table}.csv")
    assert_no_finding(ecsim.estimate(circuit, forecasts="30%"))
    assert "forecasts=30% would allocate" in str(ecsim.estimate(circuit))


@pytest.mark.parametrize("phases", ["", ".phases 3\n"])
@pytest.mark.parametrize(("form", "unit"), [("p={}MW", 2), ("s={}kVA", 630), ("energy={}MWh pf=0.95", 2000)])
def test_any_size_serves(phases, form, unit):
    assert_no_finding(result := ecsim.estimate(ecsim.parse(FEEDERS + phases + loads(form, unit) + HEADS)))
    assert list(mw(result).values()) == pytest.approx([0.3, 0.3, 0.45, 0.45], abs=0.005)


def test_from_currents_alone():
    heads = "R1 s branch=L1 im=18.23A\nR3 s branch=L3 im=27.35A"  # P / (0.95 · √3 · 20 kV)
    assert_no_finding(result := ecsim.estimate(ecsim.parse(FEEDERS + loads("s={}kVA", 630) + heads)))
    assert list(mw(result).values()) == pytest.approx([0.3, 0.3, 0.45, 0.45], abs=0.01)


def test_sections_follow_the_switches():
    estimator = ecsim.Estimator(ecsim.parse(FEEDERS + loads("p={}MW", 1) + HEADS))
    moved = {
        "Ltie.state": 1,
        "L4.state": 0,
        "R1.p [MW]": 1.2,
        "R1.q [MVAr]": 0.394,
        "R3.p [MW]": 0.4,
        "R3.q [MVAr]": 0.131,
    }
    assert estimator.solve(moved).to_dataframe("levels").devices.tolist() == [3, 1]
    assert list(mw(estimator.solve(moved)).values()) == pytest.approx([0.4] * 4, abs=0.005)
    meshed = estimator.solve({"Ltie.state": 1})
    assert meshed.to_dataframe("levels").devices.tolist() == [4]
    assert sum(mw(meshed).values()) == pytest.approx(1.5, abs=0.01)


def test_solar_drives_a_feeder_backwards():
    solar = FEEDERS + loads("p={}MW", 1) + "Gpv b s=3MVA class=solar\n"
    heads = "R1 s branch=L1 p=-1.4MW q=0.263MVAr\nR3 s branch=L3 p=0.8MW q=0.263MVAr"
    assert_no_finding(result := ecsim.estimate(ecsim.parse(solar + heads)))
    assert mw(result)["Gpv"] == pytest.approx(2.2, abs=0.15)
    unsure = ecsim.estimate(ecsim.parse(solar + "R1 s branch=L1 im=41A\nR3 s branch=L3 im=24A"))
    (warning,) = unsure.warnings
    assert "generators could drive R1.im either way" in warning


def test_one_feeder_exports_while_its_neighbour_imports():
    """The plain feeder shows loads at 0.3 of their size, so 2 MW on the other can only be wind less 0.6 MW of load."""
    windy = FEEDERS + loads("p={}MW", 1) + "Gwind b p=3MW\nR1 s branch=L1 im=58A\nR3 s branch=L3 im=18.2A"
    assert mw(ecsim.estimate(ecsim.parse(windy)))["Gwind"] == pytest.approx(2.6, abs=0.2)


def test_a_series_gives_a_snapshots_forecast():
    circuit = ecsim.parse(FEEDERS + loads("p={}MW", 1))
    frame = pd.DataFrame({"time": ["08:00", "08:15"], "R0.vm": 1.0, "Db.p [MW]": [0.25, np.nan]})
    assert ecsim.run_series(circuit, frame, write="flows")["b.p_mw"].tolist() == pytest.approx([0.25, 1.0])


def test_loads_with_no_size_are_named():
    circuit = ecsim.parse(FEEDERS + "Da a s=1MVA\nDc c\nDd d\n" + HEADS)
    assert "if Dc, Dd had a size" in str(ecsim.estimate(circuit))


def test_a_dropped_head_meter_widens_the_intervals():
    estimator = ecsim.Estimator(ecsim.parse(FEEDERS + loads("p={}MW", 1) + HEADS))
    result = estimator.solve({"R1.p": None, "R1.q": None})
    assert mw(result)["Da"] == pytest.approx(0.45, abs=0.05)  # the other feeder's level
    assert result.va_sd[2] > 2 * estimator.solve().va_sd[2]
