"""Snapshots that are fitted together get the records that they would get one by one."""

from functools import cache

import numpy as np
import pytest
from towns import METERS, TOWN, readings_of

import ecsim
from ecsim.engine.estimator import StateEstimator
from ecsim.results.snapshot import Snapshot
from ecsim.studies.session import Session

COUNT, ODD = 14, 8  # snapshots, and the one that something is wrong with
PLAIN = TOWN.replace("len=4km", "len=4km imax=420A").replace("mill kv=20", "mill kv=20 vmin=0.99") + METERS
PMUS = "P1 hv vm=1+-0.001 va=0+-0.05\nP2 a branch=L1 im=1+-0.001 ia=0+-0.2\nP3 east vr=1+-0.001 vi=0+-0.001\n"
OPEN = PLAIN.replace("len=5km", "len=5km off") + "Ropen east branch=L3 p=1MW+-20kW q=1MVAr+-20kVAr\n"
TWICE = PLAIN + "Dother mill p=0 q=0\nRagain mill p=1MW+-20kW\n"
SCENES = {
    "plain": (PLAIN, {}, {}),
    "flows": (PLAIN + "Y1 mill b=0.01\n", {"write": "flows"}, {}),
    "phasors": (PLAIN + PMUS, {"write": "flows"}, {"P2.ia": 3.0}),
    "a lag": (PLAIN + "Rpf b branch=L2 im=1+-0.001 phi=20+-0.5\n", {}, {}),
    "a bad reading": (PLAIN, {}, {"R2.p": 0.003}),
    "one that is removed": (PLAIN, {"baddata": "remove"}, {"R2.p": 0.003}),
    "one that is not tested": (PLAIN, {"baddata": "off"}, {"R2.p": 0.01}),
    "a wild one": (PLAIN, {}, {"R5.p": 3.0}),
    "an impossible one": (PLAIN, {}, {"R5.vm": -2.0}),
    "a gap": (PLAIN, {}, {"R5.p": np.nan}),
    "a flow on an open line": (OPEN, {}, {"Ropen.p": 0.02}),
    "two meters that disagree": (TWICE, {"baddata": "off", "model_errors": "off"}, {"Ragain.p": 0.0012}),
    "corrected meters": (PLAIN.replace("R2 a", "Rg mill vm=1+-0.001 vm.gain=1.001\nR2 a"), {}, {}),
    "a bus that is not seen": (PLAIN.replace("R7 mill", "*").replace("R4 west", "*").replace("R6 west", "*"), {}, {}),
    "an uncertain tap": (PLAIN.replace("v2=21kV uk=12% ur=0.4%\n", "v2=21kV uk=12% ur=0.4% tap=1+-2%\n"), {}, {}),
}


@cache
def day(text):
    loads = np.linspace(13.4, 14.6, COUNT)
    return np.array([readings_of(text.replace("p=14MW", f"p={mw}MW"), k, 0.7) for k, mw in enumerate(loads)])


@pytest.fixture
def passed(monkeypatch):
    """Whether each member of a bundle has passed."""
    found, follow = [], StateEstimator.follow

    def watched(*arguments):
        bundle = follow(*arguments)
        found.extend(bundle.passed.tolist() if bundle else ())
        return bundle

    monkeypatch.setattr(StateEstimator, "follow", watched)
    return found


def both_ways(circuit, rows, **options):
    settings = circuit.options.updated({"method": "wls"} | options)
    snapshots = [Snapshot(str(k), row) for k, row in enumerate(rows)]
    alone = Session(circuit, settings)
    return Session(circuit, settings).solve_batch(snapshots), [alone.solve_batch([each])[0] for each in snapshots]


def said(record):
    notes = [(note.kind, list(note.names)) for note in record.notes]
    return record.time, record.status, record.method, record.suspects, notes, len(record.model_errors)


def assert_alike(together, alone):
    assert list(map(said, together)) == list(map(said, alone))
    for one, other in zip(together, alone):
        figures = [(each.objective, each.vm_min, each.vm_max) for each in (one, other)]
        assert figures[0] == pytest.approx(figures[1], rel=1e-5, nan_ok=True)
        for mine, theirs in ((one.columns, other.columns), (one.state, other.state)):
            for key in mine.keys() | theirs.keys():
                found, expected = (1.0 * each.get(key, np.nan) for each in (mine, theirs))
                np.testing.assert_allclose(found, expected, atol=1e-7 if key in ("vm", "va") else 1e-4, err_msg=key)


@pytest.mark.parametrize("scene", SCENES)
def test_a_member_has_the_record_of_its_snapshot_alone(scene, passed):
    text, options, errors = SCENES[scene]
    circuit, rows = ecsim.parse(text), day(text).copy()
    for name, error in errors.items():
        rows[ODD, circuit.readings.names.index(name)] += error
    together, alone = both_ways(circuit, rows, **options)
    assert_alike(together, alone)
    if errors and scene != "a gap":
        assert said(alone[ODD])[1:] != said(alone[0])[1:]
    assert sum(passed) >= COUNT - 4 or scene in ("a wild one", "an impossible one", "a bus that is not seen")


def test_exact_readings_give_each_member_its_power_flow(passed):
    texts = [PLAIN.replace("p=14MW", f"p={mw}MW") for mw in range(10, 18)]
    together, _ = both_ways(ecsim.parse(PLAIN), [readings_of(text, noise=0) for text in texts], write="flows")
    assert passed == [True] * 7
    for record, text in zip(together, texts):
        flow = ecsim.power_flow(ecsim.parse(text))
        assert record.columns["vm"] == pytest.approx(flow.vm, abs=1e-8)
        assert record.columns["va"] == pytest.approx(flow.va, abs=1e-6)
    assert [record.columns["p_mw"][3] for record in together] == pytest.approx(range(10, 18), abs=1e-5)


@pytest.mark.parametrize(
    ("meters", "values", "kind"),
    [
        ("R1 1 vm=1+-0.001\nR2 2 p=0+-0.001 q=0+-0.001", lambda k: [0.57 - 0.01 * k, 0, 0], "collapsed"),
        ("R1 1 vm=1+-0.001\nR2 2 p=0+-0.16 q=0+-0.16", lambda k: [0.8 - 0.02 * k, 0, 0], "vague"),
    ],
)
def test_a_doubt_that_begins_within_a_bundle_is_said(meters, values, kind, passed):
    circuit = ecsim.parse(f"t\nV1 1\nL1 1 2 x=0.1\n{meters}")
    together, alone = both_ways(circuit, np.array([values(k) for k in range(COUNT)], float))
    assert_alike(together, alone)
    assert [note.kind for note in together[-1].notes] == [kind]
    assert sorted(set(passed)) == [False, True]


def test_a_leader_in_doubt_leads_nobody(passed):
    rows = day(PLAIN).copy()
    rows[:, 7] += 0.003
    together, _ = both_ways(ecsim.parse(PLAIN), rows)
    assert {record.suspects for record in together} == {(7,)}
    assert passed == []


def test_snapshots_with_no_values_on_a_grid_with_no_zero_injection():
    circuit = ecsim.parse("t\nL1 1 2 x=0.1\nR1 1 vm=1\nR2 2 p=1 q=0")
    together, _ = both_ways(circuit, np.array([[np.nan] * 3] * 6 + [[1, 1, 0]] * 6))
    assert [record.status for record in together] == ["partial"] * 6 + ["solved"] * 6
    assert together[-1].columns["vm"] == pytest.approx([1, 0.99494], abs=1e-5)
