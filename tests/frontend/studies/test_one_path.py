"""An answer depends on its snapshot alone, and travels as data."""

import csv
import gc
import pickle
import random
import weakref
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples
from towns import FEEDER, METERS, TOWN, readings_of

import ecsim
from ecsim.engine.simulation.noise import with_values
from ecsim.results.snapshot import Snapshot
from ecsim.studies import journal, session

RIGHT = TOWN + METERS
OPENED = RIGHT.replace("len=5km", "len=5km off")
TAPPED = RIGHT.replace("v2=21kV uk=12% ur=0.4%\n", "v2=21kV uk=12% ur=0.4% tap=1.013\n")
FILES = Path(__file__).parent / "faults"
OPTIONS = [{}, {"model_errors": "fix", "baddata": "remove"}, {"method": "robust"}, {"model_errors": "off"}]


@cache
def town():
    return ecsim.parse(RIGHT)


@cache
def pool():
    """Clean snapshots, and clear and faint traces of an open line, a wrong tap and a bad meter; some have gaps, and
    the last two a model that is a little off."""
    clean, draws = readings_of(RIGHT, noise=0), np.random.default_rng(0)
    errors = [readings_of(text, noise=0) - clean for text in (OPENED, TAPPED)]
    errors.append(np.eye(len(clean))[7] * 0.02)
    rows = [clean + share * error for error in errors for share in (1, 1, 0.12, 0.08, 0.05, 0.035, 0.02)]
    rows += [clean, clean, readings_of(RIGHT.replace("p=14MW", "p=2MW"), noise=0), clean, clean, clean + errors[0]]
    rows = np.array(rows) + town().readings.sd * draws.normal(size=(len(rows), len(clean)))
    rows[-2, 12:] = np.nan
    rows[-1, 6:9] = np.nan
    rows[-3, 0] = 1.9
    worn = RIGHT.replace("uk=12%", "uk=12.6%", 1).replace("len=4km", "len=4.6km").replace("len=6km", "len=5.1km")
    return np.vstack([rows, readings_of(worn, 1), readings_of(worn, 2) + errors[2]])


def findings(result):
    errors = [(error["kind"], error["element"], error["alternatives"]) for error in result.model_errors]
    return result.status, result.suspects, errors, result.summary["notes"], result.summary["doubtful"]


@cache
def alone(row, options):
    """The snapshot by itself: its result, and its row as a series of one."""
    result = ecsim.Estimator(town(), **{"method": "wls"} | OPTIONS[options]).solve(pool()[row])
    frame = pd.DataFrame(pool()[[row]], columns=town().readings.names)
    return result.voltage, findings(result), ecsim.run_series(town(), frame, **OPTIONS[options]).iloc[0]


ORDERS = st.lists(st.integers(0, 28), min_size=2, max_size=10)
CHOICES = st.integers(0, len(OPTIONS) - 1)


@examples(6, 80)
@given(ORDERS, CHOICES, st.integers(0, 2**16))
def test_an_estimator_gives_each_snapshot_its_own_answer_whenever_that_is_read(order, options, seed):
    estimator, chance, results = (
        ecsim.Estimator(town(), **{"method": "wls"} | OPTIONS[options]),
        random.Random(seed),
        [],
    )
    for row in order:
        results.append(estimator.solve(pool()[row]))
        for earlier in chance.sample(results, chance.randint(0, min(2, len(results)))):
            getattr(earlier, chance.choice(["suspects", "model_errors", "vm_sd", "summary"]))
    for row, result in chance.sample(list(zip(order, results)), len(order)):
        voltage, said, _ = alone(row, options)
        assert findings(result) == said
        assert result.voltage == pytest.approx(voltage, abs=1e-8, nan_ok=True)


@examples(5, 60)
@given(ORDERS, CHOICES, st.integers(1, 7), st.integers(1, 2))
def test_a_series_gives_each_snapshot_its_own_answer_in_any_batches(order, options, batch, jobs):
    frame = pd.DataFrame(pool()[order], columns=town().readings.names)
    with mock.patch.object(session.Session, "batch_size", batch):
        states = ecsim.run_series(town(), frame, jobs=jobs, **OPTIONS[options])
    for row, (_, found) in zip(order, states.iterrows()):
        voltage, (status, suspects, errors, notes, doubtful), single = alone(row, options)
        assert (found["status"], found["suspects"].split(), found["reason"]) == (status, suspects, single["reason"])
        assert all(f": {kind} {element} " in found["reason"] for kind, element, _ in errors)
        assert all(note in found["reason"] for note in notes if note.startswith("Warning"))
        assert bool(found["reason"]) == (doubtful or bool(errors) or status != "solved")
        vm, va = (found[[f"{bus}.{key}" for bus in town().buses.names]].to_numpy(float) for key in ("vm", "va"))
        assert vm * np.exp(1j * np.radians(va)) == pytest.approx(voltage, abs=1e-8, nan_ok=True)


def test_the_pool_has_faint_errors_on_both_sides_of_the_threshold():
    for first in (0, 7, 14):
        flagged = [any(alone(row, 0)[1][1:3]) for row in range(first, first + 7)]
        assert flagged[:3] == [True] * 3
        assert not flagged[-1]
    assert ecsim.Estimator(town(), "wls").solve(pool()[27]).summary["tolerance"]


def test_reading_a_result_does_not_change_the_next_by_a_bit():
    def last(read):
        estimator = ecsim.Estimator(town(), "wls")
        for row in (21, 22, 16, 21, 22):
            result = estimator.solve(pool()[row])
            assert not read or result.summary
        return result.voltage.tolist()

    assert last(read=True) == last(read=False)


@pytest.mark.parametrize("options", OPTIONS)
def test_finished_snapshots_are_freed_with_the_collector_off(options):
    estimator, rows = ecsim.Estimator(town(), **{"method": "wls"} | options), [21, 0, 7, 14, 24, 25, 22]
    solver = session.Session(town(), town().options.updated({"method": "wls"} | options))
    for row in rows:  # the kernels are compiled, and the caches filled
        assert estimator.solve(pool()[row]).to_dict()
    gc.collect()
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for row in rows:
            result = estimator.solve(pool()[row])
            assert result.to_dict()
            alive = [weakref.ref(each) for each in (result, result.solution, result.solution.diagnosis)]
            del result
            assert [each() for each in alive] == [None] * 3
            assert solver.solve(Snapshot("", pool()[row])).status
        gc.collect()
        ours = {type(each) for each in gc.garbage if type(each).__module__.startswith("ecsim")}
        assert {kind for kind in ours if "elaboration" not in kind.__module__} == set()  # a scope, of a printed card
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


@pytest.mark.parametrize("row", [0, 7, 14, 24, 25])
def test_a_record_is_plain_data(row):
    options = town().options.updated({"method": "wls", "write": "all"})
    record = session.Session(town(), options).solve(Snapshot("08:00", pool()[row], np.arange(24) % 3 > 0))
    packed = pickle.dumps(record)
    assert not any(name in packed for name in (b"Circuit", b"Network", b"casadi", b"scipy"))
    (again,) = journal._decode(b"".join(journal._encode([record])))
    assert (again.model_errors, again.suspects, again.status) == (record.model_errors, record.suspects, record.status)
    assert [(note.kind, list(note.names)) for note in again.notes] == [(n.kind, list(n.names)) for n in record.notes]
    np.testing.assert_equal((again.columns, again.new), (record.columns, record.new))


class Stop(Exception):
    pass


def test_a_resumed_series_has_the_same_summary_and_parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(session.Session, "batch_size", 4)
    rows = [21, 7, 8, 0, 1, 14, 25, 7, 22, 0, 8]
    pd.DataFrame(pool()[rows], columns=town().readings.names).rename_axis("time").to_csv(tmp_path / "in.csv")

    def run(name, **keywords):
        outputs = [tmp_path / f"{name}.parquet", tmp_path / f"{name}.csv"]
        summary = ecsim.run_series(town(), tmp_path / "in.csv", outputs, **keywords)
        return summary.resumed, summary.to_dict(), str(summary), [path.read_bytes() for path in outputs]

    def stop(done, total):
        if done == 3:
            raise Stop

    with pytest.raises(Stop):
        run("broken", progress=stop)
    with (tmp_path / "broken.parquet.resume").open("r+b") as file:
        file.truncate(file.seek(-9, 2))  # the second batch is cut short
    resumed, whole = run("broken"), run("whole")
    assert (resumed[0], whole[0]) == (4, 0)
    assert resumed[1:] == whole[1:]
    assert len(list(tmp_path.iterdir())) == 5


def tap_of(rows, columns=slice(None), stated=None):
    frame = pd.DataFrame(rows, columns=town().readings.names).iloc[:, columns]
    (error,) = ecsim.run_series(stated or town(), frame).attrs["model_errors"]
    return error["values"]["tap"], error["values"]["tap_sd"]


def test_only_new_values_sharpen_a_parameter():
    true = readings_of(TAPPED, noise=0)
    rows = true + town().readings.sd * np.random.default_rng(1).normal(size=(16, len(true)))
    one, sixteen = tap_of(rows[:1])[1], tap_of(rows)[1]
    assert sixteen == pytest.approx(one / 4, rel=0.02)
    assert tap_of(rows[[0] * 16])[1] == pytest.approx(one, rel=1e-3)
    assert tap_of(rows[:4].repeat(4, axis=0))[1] == pytest.approx(one / 2, rel=0.02)

    tap, sd = tap_of(rows, slice(-3, -2), with_values(town(), rows[0]))  # a far voltage is all that is recorded
    assert sd == pytest.approx(one, rel=0.02)
    assert abs(tap - 1.013 * 20 / 21) < 3 * sd


def test_a_tap_is_held_against_the_position_that_its_snapshot_had():
    frame = pd.DataFrame([readings_of(RIGHT.replace("pos=2", "pos=-1"))], columns=town().readings.names)
    (error,) = ecsim.run_series(town(), frame.assign(**{"T1.pos": 4})).attrs["model_errors"]
    assert "T1's tap is at position -1, not 4" in error["finding"]


@pytest.mark.parametrize("name", ["D[3]", "Dx:or"])
def test_a_model_error_of_any_name_reaches_the_summary(name):
    right = FEEDER.replace("Dn3 ", f"{name} ")
    circuit = ecsim.parse(right.replace("n3 ph=c", "n3 ph=a"))
    frame = pd.DataFrame([readings_of(right, seed) for seed in range(2)], columns=circuit.readings.names)
    (error,) = ecsim.run_series(circuit, frame).attrs["model_errors"]
    assert (error["element"], error["snapshots"]) == (name, 2)
    assert error["finding"].startswith(f"{name} is on phase c")


@pytest.mark.parametrize("options", [(), ("--option", "baddata=off", "--option", "model_errors=off")])
def test_a_row_has_the_warning_that_its_snapshot_gets_alone(cli, options):
    street = FILES / "street"
    tags = pd.read_csv(street / "tags.csv")
    silent = tags[tags.type == "p"].assign(type="q", unit="kVAr", tag=tags.tag + ".Q")  # so that no Q is assumed
    pd.concat([tags, silent]).to_csv(table := cli.folder / "tags.csv", index=False)
    grid = "run", street / "street.dss", "--readings", table
    done = cli(*grid, "--series", street / "two_rows.csv", "--option", "write=sd", "-o", "out.csv", *options)
    states = pd.read_csv(cli.folder / "out.csv", index_col="time")
    assert states.filter(like="vm_sd").max().max() > 1
    circuit = ecsim.convert(street / "street.dss").with_readings(table)
    cli(*grid, "--series", street / "two_rows.csv", "-o", "plain.csv", *options)
    plain = pd.read_csv(cli.folder / "plain.csv", index_col="time")
    for time, rows in pd.read_csv(street / "two_rows.csv").groupby("time"):
        notes = ecsim.Estimator(circuit, "wls").solve(rows.set_index("tag")["value"]).summary["notes"]
        (warning,) = (note for note in notes if "too weakly to rely on" in note)
        assert warning in states["reason"][time]
        assert warning in plain["reason"][time]
        assert (
            time != states.index[0] or f"2 snapshots from {time} to {states.index[1]}, the first: {warning}" in done.out
        )


def test_tags_are_as_typed(cli):
    folder = FILES / "overload"
    grid = "run", folder / "grid.ecn", "--readings", folder / "tags.csv", "--series", folder / "series.csv"
    done = cli(*grid, "-o", "out.csv", "-o", "out.json")
    rows = list(csv.DictReader((cli.folder / "out.csv").open(encoding="utf-8")))
    assert "Feeder 1 P" in rows[1]["suspects"].split("; ")
    assert "Feeder 1 P" in done.out
    assert "Feeder_1_P" not in done.out + (cli.folder / "out.json").read_text()


def test_a_small_q_is_no_wrong_unit():
    circuit = ecsim.parse("t\nL1 1 2 x=0.1\nR1 1 vm=1\nR2 2 p=0.05 q=0.0001")

    def warned(**columns):
        frame = pd.DataFrame({f"R2.{key}": [value] for key, value in columns.items()})
        with TemporaryDirectory() as folder:
            return [each.message for each in ecsim.run_series(circuit, frame, Path(folder, "out.csv")).warnings]

    assert warned(q=0.012) == []
    assert warned(p=5.0) == ["R2.p: p of 5 has no unit, so it is in per unit, and 100 times the netlist's"]


def test_an_estimated_shunt_draws_its_power():
    true = "t\nV1 1\nL1 1 9 x=0.1\nY9 9 g=0.01 b=0.25\nD9 9 p=0.3 q=0.1\nR1 1 vm=1 p=1 q=1\nR9 9 vm=1 p=1 q=1\n"
    result = ecsim.Estimator(ecsim.parse(true.replace("b=0.25", "b=0.19+-50%"))).solve(readings_of(true, noise=0))
    buses = result.tables["buses"]
    assert buses["shunt_mvar"][1] == pytest.approx(-25 * result.vm[1] ** 2, rel=1e-3)
    assert buses["shunt_mw"][1] == pytest.approx(result.vm[1] ** 2, rel=1e-6)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_stepped_base_is_each_entrys_own(jobs):
    text = "t\n.param s=100\n.base mva={s}\nV1 1\nL1 1 2 x=0.01\nD2 2 p=5MW q=0\n.step s list 10 100 200\n"
    entries = ecsim.run(ecsim.parse(text), jobs=jobs).to_dict()["analyses"]
    assert [entry["base_mva"] for entry in entries] == [10, 100, 200]
    assert [entry["branches"][0]["p_from"] * entry["base_mva"] for entry in entries] == pytest.approx([5] * 3)


def test_a_keyword_of_none_leaves_the_netlists_value():
    circuit = ecsim.parse("t\nV1 1\nL1 1 2 x=0.1\nR1 1 vm=1\n.mc runs=3 seed=5")
    for study in (ecsim.monte_carlo(circuit, runs=None, seed=None), ecsim.run(circuit, runs=None)):
        assert (study.summary["runs"], study.summary["seed"]) == (3, 5)


def test_verbose_shows_the_fit_and_the_search(cli):
    netlist = Path(__file__).parents[2] / "engine" / "diagnosis" / "model" / "really_open.ecn"
    quiet, some, more = (cli("run", netlist, *flags) for flags in ((), ("-v",), ("-vv",)))
    assert (quiet.err, quiet.out) == ("", some.out)
    assert "converged in" in some.err
    assert "hypothesis status L4: cost" in some.err
    assert ("iteration 1: step" in some.err, "iteration 1: step" in more.err) == (False, True)
