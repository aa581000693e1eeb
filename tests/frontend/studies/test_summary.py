"""The summary of a series, against what pandas makes of its rows and against hours counted by hand."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from towns import FEEDER, METERS, TOWN, readings_of

import ecsim
from ecsim.studies.sinks import history, statistics
from ecsim.studies.spans import Spans

pd = pytest.importorskip("pandas")

GRID = TOWN.replace("len=4km", "len=4km imax=360A").replace(".bus mill kv=20", ".bus mill kv=20 vmin=0.99 vmax=1.01")
# Uneven, with a gap of ten hours, and then the end of summer time.
MINUTES = [15, 15, 5, 25, 15, 30, 15, 600, 15, 15] + [15] * 14 + [10, 20, 15, 15, 15]
HOURS = np.array([*MINUTES[:7], MINUTES[6], *MINUTES[8:], MINUTES[-1]]) / 60


@pytest.fixture(scope="module")
def series():
    circuit = ecsim.parse(GRID + METERS)
    loads = 11 + 6 * np.sin(np.arange(len(HOURS)))
    rows = [readings_of(GRID.replace("p=14MW", f"p={mw}MW") + METERS, seed) for seed, mw in enumerate(loads)]
    frame = pd.DataFrame(rows, columns=circuit.readings.names)
    frame.loc[2] = np.nan
    frame.loc[5:7, "R5.q"] = np.nan
    frame.loc[[9, 20], "R6.p"] *= 1.5
    times = pd.Timestamp("2026-10-24 10:00", tz="UTC") + pd.to_timedelta(np.cumsum([0, *MINUTES]), "min")
    return circuit, frame.assign(time=times.tz_convert("Europe/Berlin"))[["time", *circuit.readings.names]]


def run(series, tmp_path, form="%Y-%m-%dT%H:%M%z", **keywords):
    circuit, frame = series
    frame.assign(time=frame.time.dt.strftime(form)).to_csv(path := tmp_path / "day.csv", index=False)
    result = ecsim.run_series(circuit, path, tmp_path / "states.csv", **keywords)
    return result, pd.read_csv(tmp_path / "states.csv")


@pytest.mark.parametrize(("labels", "lasting"), [(["winter", "summer"], "2 snapshots"), (["08:00"], "1 snapshot")])
def test_a_limit_is_broken_for_so_many_snapshots_where_times_tell_no_hours(tmp_path, labels, lasting):
    circuit = ecsim.parse(GRID + METERS)
    rows = [readings_of(GRID.replace("p=14MW", "p=17MW") + METERS, seed) for seed in range(len(labels))]
    pd.DataFrame(rows, pd.Index(labels, name="time"), circuit.readings.names).to_csv(path := tmp_path / "in.csv")
    result = ecsim.run_series(circuit, path, tmp_path / "states.csv")
    assert re.search(rf"L1.* {lasting}\b", str(result))
    result.save(tmp_path / "page.html")


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_it_equals_the_rows(series, tmp_path, form):
    result, rows = run(series, tmp_path, form, write="flows")
    assert rows.time.str.contains("02:").sum() > 4 and (rows.status != "solved").sum() == 1
    broken = result.to_dataframe("violations").set_index(["element", "kind"])
    for key, values, chosen in (
        (("L1", "overload"), rows["L1.loading"], rows["L1.loading"] > 100),
        (("mill", "undervoltage"), -rows["mill.vm"], rows["mill.vm"] < 0.99),
        (("mill", "overvoltage"), rows["mill.vm"], rows["mill.vm"] > 1.01),
    ):
        if not chosen.any():
            assert key not in broken.index
            continue
        found = broken.loc[key]
        assert (found.peak, found.hours) == pytest.approx((abs(values.max()), HOURS[chosen].sum()), rel=1e-9)
        assert (found.peak_time, found.snapshots) == (rows.time[values.idxmax()], chosen.sum())
    assert len(broken) >= 2 and broken.index[0] == ("L1", "overload")

    solved, summary = rows.status == "solved", result.summary
    losses = rows.filter(like=".loss_mw")[solved].mul(HOURS[solved], axis=0).sum()
    assert result.tables["branches"]["loss_mwh"] == pytest.approx(losses.to_numpy(), abs=1e-9)
    assert (summary["losses_mwh"], summary["hours"]) == pytest.approx((losses.sum(), HOURS.sum()))
    assert (summary["losses_share"], summary["gap_hours"]) == pytest.approx((HOURS[solved].sum() / HOURS.sum(), 9.75))
    vm, band = rows["mill.vm"][solved], result.to_dataframe("buses").loc["mill"]
    percentiles = np.percentile(vm, [5, 50, 95], weights=HOURS[solved], method="inverted_cdf")
    assert band.tolist() == pytest.approx([vm.min(), np.average(vm, weights=HOURS[solved]), vm.max(), *percentiles])
    meters = result.to_dataframe("meters")
    assert (meters.index[0], meters.suspect["R6.p"], meters.missing["R5.q"], meters.missing["R0.p"]) == (
        "R6.p",
        2,
        4,
        1,
    )


def test_the_mean_normalised_residual_is_that_of_single_estimates(series, tmp_path):
    (circuit, frame), result = series, run(series, tmp_path)[0]
    estimator, values = ecsim.Estimator(circuit, "wls"), frame.drop(index=2, columns="time").to_numpy()
    alone = np.nanmean([estimator.solve(row).tables["readings"]["normalized_residual"] for row in values], axis=0)
    found = result.to_dataframe("meters").mean_normalized_residual[circuit.readings.names]
    assert found.to_numpy() == pytest.approx(alone, rel=0.05)


def test_it_is_the_same_with_jobs_and_after_a_resume(series, tmp_path, monkeypatch):
    monkeypatch.setattr("ecsim.studies.session._BATCH", 4)

    def stop(done, _):
        if done == 4:
            raise KeyboardInterrupt

    whole = run(series, tmp_path)[0].to_dict()
    assert run(series, tmp_path, jobs=2)[0].to_dict() == whole
    with pytest.raises(KeyboardInterrupt):
        run(series, tmp_path, progress=stop)
    resumed = run(series, tmp_path)[0]
    assert resumed.resumed == 12 and resumed.to_dict() == whole


def test_a_long_series_keeps_its_peaks_in_few_frames(series, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MOST_FRAMES", 8)
    monkeypatch.setattr(statistics, "_BLOCK", 3)
    result, rows = run(series, tmp_path, write="flows")
    kept, groups = result.statistics.history, rows.groupby(rows.index // 4)
    assert (kept.stretch, [each.time for each in kept.times]) == (4, rows.time[::4].tolist())
    assert kept.high["loading"][:, 3] == pytest.approx(groups["L1.loading"].max().to_numpy(), rel=1e-6)
    assert kept.low["vm"][:, 5] == pytest.approx(groups["mill.vm"].min().to_numpy(), rel=1e-6)


def hours_of(*times, dates="auto"):
    spans = Spans(dates)
    found = [span for time in times for _, span in spans.add(None, time)] + [span for _, span in spans.rest()]
    return [span.hours for span in found]


def test_spans():
    assert hours_of(*(f"2026-03-29 0{hour}:00" for hour in (0, 1, 3, 4))) == [1] * 4
    assert hours_of(*(f"2026-03-28 0{hour}:00" for hour in (0, 1, 3, 4))) == [1, 2, 1, 1]
    assert hours_of(*(f"2026-10-25 0{hour}:00" for hour in (1, 2, 2, 3))) == [1] * 4
    assert hours_of("09:00", "08:30", "08:00") == [0.5] * 3
    assert hours_of("23:00", "23:30", "00:00", "00:30") == [0.5] * 4
    assert hours_of("03/01/2026", "03/02/2026", dates="mdy") == [24] * 2
    for unknown in hours_of("03/01/2026", "03/02/2026"), hours_of("summer", "winter"), hours_of("08:00"):
        assert np.isnan(unknown).all()


def test_three_phases_count_a_bus_once():
    circuit = ecsim.parse(text := FEEDER.replace(".bus n3 kv=0.4", ".bus n3 kv=0.4 vmin=1.015"))
    frame = pd.DataFrame(
        [readings_of(text, seed) for seed in range(3)], ["08:00", "08:30", "09:00"], circuit.readings.names
    )
    rows = ecsim.run_series(circuit, frame.rename_axis("time"), write="flows")
    phases = rows[[f"n3.{phase}.vm" for phase in "abc"]].to_numpy()
    (broken,), buses = rows.attrs["violations"], {each["name"]: each for each in rows.attrs["buses"]}
    assert (broken["element"], broken["hours"], broken["peak"]) == ("n3", 1.5, pytest.approx(phases.min()))
    assert (buses["n3"]["vm_mean"], buses["n3"]["vm_max"]) == pytest.approx((phases.mean(), phases.max()))
    assert rows.attrs["losses_mwh"] == pytest.approx(rows.filter(like=".loss_mw").to_numpy().sum() / 2, abs=1e-9)


def test_the_overload_is_named_in_every_output(cli):
    folder, outputs = Path(__file__).parent / "faults" / "overload", ("a.json", "a.xlsx", "a.jsonl", "a.csv")
    arguments = folder / "grid.ecn", "--readings", folder / "tags.csv", "--series", folder / "series.csv"
    done = cli("run", *arguments, *(word for name in outputs for word in ("-o", name)))
    assert "L1 is overloaded for 45 min, to 174.5% at 08:15" in done.out
    assert cli.json("a.json")["analyses"][0]["violations"][0]["element"] == "L1"
    sheets = pd.read_excel(cli.folder / "a.xlsx", None)
    assert sheets["violations"].element[0] == "L1" and "Feeder 1 P" in sheets["meters"].tag.tolist()
    lines, rows = list(map(json.loads, (cli.folder / "a.jsonl").open())), pd.read_csv(cli.folder / "a.csv")
    assert [line["time"] for line in lines] == ["08:00", "08:15", "=3+3"]
    assert list(lines[0]) == list(rows) and [line["b.vm"] for line in lines] == pytest.approx(rows["b.vm"].tolist())


def test_a_repeated_note_is_counted():
    frame = pd.DataFrame({"time": range(30), "R0.vm": 1.0})
    circuit = ecsim.parse("t\nV1 1\nL1 1 2 x=0.1\nD2 2\nR0 1 vm=1")
    (note,) = ecsim.run_series(circuit, frame).attrs["counted_notes"]
    assert (note["count"], note["first"], note["last"]) == (30, "0", "29") and note["text"].startswith("partial")
