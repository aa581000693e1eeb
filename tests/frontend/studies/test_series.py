import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import ecsim

EXPORTS = Path(__file__).parent / "exports"
STATION = (EXPORTS / "substation.ecn").read_text()
# What the exports hold, as it would be typed on the cards.
ROWS = [("113.1", "5.08", "146", "20.5"), ("113.0", "5.07", "146", "20.51"), ("113.2", "5.09", "147", "20.52")]


def typed(vm, p, im, far):
    text = STATION.replace("113.1kV", vm).replace("p=5.08MW", p).replace("im=146A", im).replace("vm=20.5kV", far)
    return ecsim.estimate(ecsim.parse(text), "wls")


def states(result):
    return {f"{bus}.{key}": x for key in ("vm", "va") for bus, x in zip(result.bus_names, getattr(result, key))}


def holds(row, result):
    return row[list(states(result))].tolist() == pytest.approx(list(states(result).values()), abs=1e-7, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("date_time", ""),
        ("extra_column", "Quality"),
        ("index_column", ""),
        ("footer", "Average (row 5), Max (row 6)"),
        ("text_cell", "RL2.p (1)"),
        ("zero_voltage", "RW.vm (1)"),
        ("long", ""),
    ],
)
def test_exports_of_a_historian(cli, name, said):
    done = cli("run", EXPORTS / "substation.ecn", "--series", EXPORTS / f"{name}.csv", "-o", "o.csv", "-o", "o.json")
    assert done.status == (name == "text_cell")  # without RL2.p, nothing determines the bus Dorf
    assert said in " ".join(cli.json("o.json")["analyses"][0]["notes"])
    assert said in done.out
    found = pd.read_csv(cli.folder / "o.csv", index_col="time")
    assert found.index.tolist() == [f"2026-03-01 00:{minute}:00" for minute in ("00", "15", "30")]
    cards = [[f"{vm}kV", f"p={p}MW", f"im={im}A", f"vm={far}kV"] for vm, p, im, far in ROWS]
    if name == "long":
        cards = [["1.028", "p=0.0508", "im=146A", "vm=20.5kV"]] * 3
    if lost := {"text_cell": 1, "zero_voltage": 3}.get(name):
        cards[1][lost] = ""
    assert all(holds(row, typed(*values)) for (_, row), values in zip(found.iterrows(), cards))


def test_a_column_of_kilovolts_with_no_unit_is_refused(cli):
    done = cli("run", EXPORTS / "substation.ecn", "--series", EXPORTS / "no_units.csv", "-o", "o.csv")
    assert (done.status, list(cli.folder.iterdir())) == (2, [])
    assert all(hint in done.err for hint in ("RG.vm [kV]", "RW.vm [kV]", "RL2.p [MW]", "RL2.im [A]"))


def test_a_dataframe_in_and_out_with_flows_and_deviations():
    frame = pd.read_csv(EXPORTS / "index_column.csv", usecols=range(1, 6), index_col="time", parse_dates=True)
    found = ecsim.run_series(ecsim.parse(STATION), frame.tz_localize("Europe/Berlin"), write="all")
    assert found.index.equals(frame.index.tz_localize("Europe/Berlin"))
    assert found.attrs["counts"] == {"solved": 3}
    plain = ecsim.run_series(ecsim.parse(STATION), frame.reset_index())
    assert list(plain.columns) == ["time", *found.columns[: len(plain.columns) - 1]]
    alone = typed("113.2kV", "p=5.09MW", "im=147A", "vm=20.52kV")
    assert holds(found.iloc[2], alone)
    assert found["Dorf.vm_sd"].iloc[2] == pytest.approx(alone.to_dataframe().vm_sd["Dorf"], rel=1e-4)
    assert found["L2.p_to_mw"].iloc[2] == pytest.approx(alone.to_dataframe("branches").p_to_mw["L2"], rel=1e-6)


def test_readings_with_no_column_can_be_dropped():
    frame = pd.DataFrame({"RG.vm [kV]": [113.1], "RL1.p [MW]": [24.4], "RL1.q [MVAr]": [8.8]})
    (row,) = ecsim.run_series(ecsim.parse(STATION), frame, unlisted="drop").to_dict("records")
    assert (row["status"], row["Grid.vm"]) == ("partial", pytest.approx(113.1 / 110))
    assert np.isnan(row["Werk.vm"])


def test_auto_means_wls_and_a_row_keeps_its_warnings():
    frame = pd.DataFrame({"RTU2.vm": [0.991]})
    assert ecsim.run_series(ecsim.load("tutorial"), frame).method.tolist() == ["wls"]
    circuit = ecsim.parse("t\nL1 1 2 r=0.05 x=0.1\nD1 1\nD2 2\nR1 1 vm=1 p=-0.5125\nR2 2 p=0.5")
    assert ecsim.estimate(circuit).summary["ambiguous"] == ["2"]
    (reason,) = ecsim.run_series(circuit, pd.DataFrame({"R1.vm": [1.0]}), baddata="off").reason
    assert "Bus 2: seen only through losses" in reason


@pytest.mark.parametrize(
    "times",
    [
        pa.array([datetime.time(8), datetime.time(8, 0, 0, 20_000)], pa.time64("us")),
        pa.array([0, 90_000], pa.duration("s")),
        pa.array([1_772_352_000_000_000_001, 1_772_352_000_000_000_002], pa.timestamp("ns", "Europe/Berlin")),
        pa.array([datetime.date(2026, 3, 1), None]),
        pa.array([0.5, 1.0]),
        pa.array(["=a", "b"]).dictionary_encode(),
    ],
    ids=lambda times: str(times.type),
)
def test_times_keep_their_type_from_parquet_to_parquet(tmp_path, times):
    parquet.write_table(pa.table({"time": times, "RG.vm [kV]": [113.1, 113.2]}), tmp_path / "in.parquet")
    ecsim.run_series(ecsim.parse(STATION), tmp_path / "in.parquet", tmp_path / "out.parquet")
    found = parquet.read_table(tmp_path / "out.parquet")["time"]
    assert (found.type, found.to_pylist()) == (times.type, times.to_pylist())


def test_a_workbook_with_typed_dates_and_times(cli):
    frame = pd.read_csv(EXPORTS / "date_time.csv", parse_dates=["Date"])
    frame["Time"] = frame["Time"].map(datetime.time.fromisoformat)
    frame.to_excel(cli.folder / "in.xlsx", index=False, startrow=2)
    runs = (cli("run", EXPORTS / "substation.ecn", "--series", name) for name in ("in.xlsx", EXPORTS / "date_time.csv"))
    assert next(runs).out == next(runs).out != ""


def test_switching_gives_the_states_of_separate_netlists():
    text = STATION.replace("shift=150", "shift=150 step=1.5%") + "L4 Dorf Werk r=1ohm x=1ohm off\nRD Dorf p=5MW q=1MVAr"
    settings = [(0, 1, 0), (1, 1, 2), (1, 0, 2), (0, 0, -1), (0, 1, 0), (1, 1, 3), (1, 0, 2)]
    found = ecsim.run_series(ecsim.parse(text), pd.DataFrame(settings, columns=["L4.state", "L2.state", "T1.pos"]))
    for (_, row), (tie, feeder, position) in zip(found.iterrows(), settings):
        own = text.replace("tap={20/21}", f"tap={20 / 21 * (1 + 0.015 * position)}").replace(" step=1.5%", "")
        own = own.replace(" off", " off" * (1 - tie)).replace(
            "L2 Nord20 Dorf", "L2 Nord20 Dorf" + " off" * (1 - feeder)
        )
        alone = ecsim.estimate(ecsim.parse(own), "wls")
        assert row["status"] == alone.status
        assert holds(row, alone)
