"""Series as historians export them. The grid is chosen so that a value in MW is a hundredth of it per unit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples

import ecsim
from ecsim.formats.tables import events
from ecsim.formats.tables.recording import Recording
from ecsim.formats.tables.times import read_time, write_time

CIRCUIT = ecsim.parse("""t
.bus a kv=20
.bus b kv=20
T1 a b x=0.1 step=1% state.tag=CB1
R1 a vm=20kV vm.tag="Bus A (U)" p=?MW p.tag=P1 q=1MVAr q.tag=Q1 q.scale=-1
""")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def run(*sources, **options):
        sources = list(sources)
        for k, source in enumerate(sources):
            if isinstance(source, str):
                sources[k] = tmp_path / f"{k}.csv"
                sources[k].write_text(source, "utf-8")
        recording = Recording(CIRCUIT, sources, CIRCUIT.options.updated(options))
        blocks = list(recording.blocks())
        names = [recording.validator.tag_map.names[slot] for slot in recording.slots]
        times = [time for block in blocks for time in block.times]
        frame = pd.DataFrame(np.vstack([block.values for block in blocks]), times, names)
        frame.attrs = {"missing": dict(recording.validator.missing), "notes": " ".join(recording.validator.notes)}
        frame.attrs["warnings"] = " ".join(map(str, recording.warnings))
        return frame

    return run


def mw(frame):
    return pytest.approx((100 * frame["R1.p"]).tolist(), nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "time,P1,Q1\n2026-03-01 08:00,5,1.5\n2026-03-01 08:15,6,2\n",
        ",Date,Time,R1.p [kW],R1.q\n0,2026-03-01,08:00,5000,-0.015\n1,2026-03-01,08:15,6000,-0.02\n",
        "Datum;Uhrzeit;P1;Q1;Wetter\n;;MW;MVAr;\n2026-03-01;08:00;5;1,5;gut\n2026-03-01;08:15;6;2;gut\nMittel;;5,5;1,75\n",
        "time,P1,Q1\n2026-03-01 08:00,5,1.5\n2026-03-01 08:15,6,2\nMax (2 rows),6,2\n\nExported on 2 March\n",
        "value,tag,time\n2,Q1,2026-03-01 08:15\n5,p1,2026-03-01 08:00\n7,X,2026-03-02\n6,P1,2026-03-01 08:15\n"
        "1.5,Q1,2026-03-01 08:00\n1.5,Q1,2026-03-01 08:00\n(6 rows)\n",
        "Tag Name;Date;Time;Value;Unit\nP1;2026-03-01;08:00;5000;kW\nP1;2026-03-01;08:15;6;MW\n"
        "Q1;2026-03-01;08:00;1,5;\nQ1;2026-03-01;08:15;2;\n",
        "time,P1,time,Q1\n2026-03-01 08:00,5,2026-03-01 08:15,2\n2026-03-01 08:15,6,2026-03-01 08:00,1.5\n",
    ],
)
def test_the_layouts_of_exports(read, text):
    frame = read(text)
    assert frame.index.tolist() == ["2026-03-01 08:00", "2026-03-01 08:15"]
    assert frame[["R1.p", "R1.q"]].to_numpy() == pytest.approx(np.array([[0.05, -0.015], [0.06, -0.02]]))


def test_a_value_of_no_use_is_one_missing_reading(read):
    frame = read(
        "t,P1,Bus A (U),P1 quality,Other\n1,Bad,20,Good,1\n2,5,0,Good,1\n3,6,9999,Suspect,1\n4,7,21,,1\n5,inf,20,,\n"
    )
    assert mw(frame) == [NAN, 5, NAN, 7, NAN]
    assert frame["R1.vm"].tolist() == pytest.approx([1, NAN, NAN, 1.05, 1], nan_ok=True)
    assert frame.attrs["missing"] == {"P1": 3, "Bus A (U)": 2}
    assert "Skipped, since no reading has that name or tag: Other." in frame.attrs["notes"]


@pytest.mark.parametrize(
    "flags", ["Good Bad good", "192 0 216", "0 2147483648 0", "1 0 1", "0 1 0", "TRUE FALSE TRUE", "Bon Nul Bon"]
)
def test_quality_flags(read, flags):
    frame = read("time,tag,value,quality\n" + "".join(f"{k},P1,{k},{flag}\n" for k, flag in enumerate(flags.split())))
    assert (mw(frame), frame.attrs["missing"]) == ([0, NAN, 2], {"P1": 1})


def test_two_values_for_one_time_are_not_chosen_between(read):
    frame = read("time,tag,value\n1,P1,5\n2,P1,6\n1,P1,5.5\n")
    assert (mw(frame), frame.attrs["missing"]) == ([NAN, 6], {"P1": 1})


def test_a_row_whose_cells_have_moved_gives_no_values(read):
    assert mw(read("time,P1,Q1,\n1,5,1,\n2,5,5,1\n3,6")) == [5, NAN, NAN]


def test_unit_slips(read):
    with pytest.raises(ecsim.InputError, match=r"write R1.vm \[kV\]"):
        read("time,R1.vm\n1,20.1\n")
    with pytest.raises(ecsim.InputError, match=r"write R1.vm \[V\]"):
        read("time,tag,value\n1,R1.vm [kV],20100\n")
    assert "write R1.q [MVAr]" in read("time,R1.q\n1,1.1\n").attrs["warnings"]


OWN_TIMES = "time,tag,value\n08:00:00,P1,1\n08:00:50,P1,2\n08:01:10,Q1,9\n08:01:20,CB1,open\n08:03:55,P1,3\n"


def test_values_that_come_at_their_own_times(read):
    frame = read(OWN_TIMES, every="1min", max_age="90s")
    assert frame.index.tolist() == [f"08:0{k}:00" for k in range(5)]
    assert mw(frame) == [1, 2, 2, NAN, 3]
    assert frame["T1.state"].tolist() == pytest.approx([NAN, NAN, 0, 0, 0], nan_ok=True)
    assert mw(read(OWN_TIMES, every=60)) == [1, 2, NAN, NAN, 3]
    assert mw(read(OWN_TIMES, max_age=25)) == [1, 2, 2, NAN, 3]
    assert "every and max_age" in read(OWN_TIMES).attrs["notes"]
    assert mw(read("time,P1\n08:00,1\n08:02,2\n", "time,Q1\n08:01,1\n", max_age="1h")) == [1, 1, 2]
    with pytest.raises(ecsim.InputError, match="the limit is 10,000,000"):
        read(OWN_TIMES, every="0.001ms")


@examples(25, 200)
@given(st.dictionaries(st.tuples(st.integers(0, 60), st.sampled_from(["P1", "Q1"])), st.integers(1, 9), min_size=1))
def test_alignment_agrees_with_pandas(values):
    frame = pd.DataFrame([(*key, value) for key, value in values.items()], columns=["time", "tag", "value"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(events, "_PIECE", 3)
        recording = Recording(CIRCUIT, [frame], CIRCUIT.options.updated({"every": 5, "max_age": 7}))
        blocks = list(recording.blocks())
    grid = pd.DataFrame({"time": [int(time) for block in blocks for time in block.times]})
    for column, (_, own) in zip(np.vstack([block.values for block in blocks]).T, frame.groupby("tag")):
        expected = pd.merge_asof(grid, own.sort_values("time"), on="time", tolerance=7).value
        assert 100 * np.abs(column) == pytest.approx(expected.to_numpy(float), nan_ok=True)


def long(times):
    return "time,tag,value\n" + "".join(f"{time},P1,{k}\n" for k, time in times)


@pytest.mark.parametrize("zones", [("+02:00", "+01:00"), (" CEST", " CET"), ("", "")])
def test_the_end_of_summer_time(read, zones):
    clocks = [("01:30", 0), ("02:00", 0), ("02:30", 0), ("02:00", 1), ("02:30", 1), ("03:00", 1)]
    rows = [(k, f"2026-10-25 {clock}:00{zones[winter]}") for k, (clock, winter) in enumerate(clocks)]
    text = long(sorted(rows, key=lambda row: row[1]) if zones[0] else rows)
    assert (mw(read(text)), read(text).index.tolist()) == (list(range(6)), [time for _, time in rows])
    hourly = read(text, every="1h")
    assert (mw(hourly), [time[11:16] for time in hourly.index]) == ([1, 3, 5], ["02:00", "02:00", "03:00"])


def test_day_or_month_first_is_asked_only_where_it_matters(read):
    unclear = list(enumerate(["01/03/2026", "02/03/2026", "01/04/2026"]))
    with pytest.raises(ecsim.InputError, match=r"0.csv:2:1: error: cannot tell whether 01/03/2026(.|\n)*dates=dmy"):
        read(long(unclear))
    assert mw(read(long(unclear), dates="mdy")) == [0, 2, 1]
    assert mw(read(long([*unclear, (3, "13/03/2026")]))) == [0, 1, 3, 2]
    assert mw(read(long(unclear[:2]))) == [0, 1]
    assert mw(read("time,P1\n" + "".join(f"{time},{k}\n" for k, time in unclear))) == [0, 1, 2]
    with pytest.raises(ecsim.InputError, match="cannot tell"):
        read(long(unclear[:2]), every="1h")
    assert read(long([(0, "01/03/2026 8:00")]), every="1h").index.tolist() == ["01/03/2026 08:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-14T15:30",
        "14.03.2026 15:30:00,0",
        "3/14/2026 3:30:00 PM",
        "14-Mar-26 15:30",
        "Sat, March 14, 2026 3:30 p.m.",
        "2026/3/14 15.30",
        "20260314153000",
    ],
)
def test_ways_to_write_a_time(text):
    assert write_time(read_time(text)) == "2026-03-14 15:30:00"


@examples(60, 400)
@given(st.data())
def test_a_damaged_series_is_read_or_refused(tmp_path_factory, data):
    samples = [
        OWN_TIMES,
        "Date,Time,P1,CB1,T1.pos,Quality\n01/03/2026,08:00,1.5,1,2,Good\n01/03/2026,08:01,2,0,-1,192\n",
    ]
    text = data.draw(st.sampled_from(samples))
    pieces = st.text(max_size=2) | st.sampled_from(['"', ",", "\n", "inf", "9999", ";", "time", "+01:00", "[", "/"])
    for at, cut, new in data.draw(
        st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 9), pieces), max_size=3)
    ):
        text = text[:at] + new + text[at + cut :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text, "utf-8", "replace")
    options = CIRCUIT.options.updated(data.draw(st.sampled_from([{}, {"every": "1d"}, {"max_age": 60}])))
    try:
        recording = Recording(CIRCUIT, [path], options)
        block = next(recording.blocks())
    except ecsim.InputError:
        return
    assert block.values.shape == (len(block.times), len(recording.slots))
    assert not np.isinf(block.values).any()
