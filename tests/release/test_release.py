"""What was released keeps working. Each folder in stored/ was written by, or for, ecsim at the commit of its name."""

import csv
import json
import shutil
from pathlib import Path

import interface
import pytest

import ecsim

STORED = Path(__file__).parent / "stored"
FIRST, SECOND = STORED / "f574f98", STORED / "1b1c8e4"
RELEASED = {folder.name: json.loads((folder / "interface.json").read_text()) for folder in (FIRST, SECOND)}
PMUS = "tutorial", "--readings", SECOND / "pmus.csv"
# For each stored output of a series: the arguments that wrote it, and the summary that they wrote too.
SERIES = {
    FIRST / "states.csv": ([FIRST / "meters.ecn", "--method", "wls", "--series", FIRST / "series.csv"], None),
    SECOND / "states.csv": (
        [SECOND / "town.ecn", "--series", SECOND / "series.csv", "--option", "write=all"],
        SECOND / "summary.json",
    ),
    SECOND / "stream_states.csv": ([*PMUS, "--series", SECOND / "pmus.c37"], SECOND / "stream_summary.json"),
    SECOND / "frames_states.csv": ([*PMUS, "--series", SECOND / "frames.csv", "--option", "unlisted=drop"], None),
}


def label(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.parametrize("release", RELEASED)
def test_every_call_that_worked_still_binds_the_same_way(release):
    current = interface.callables()
    for name, released in RELEASED[release]["callables"].items():
        now = {argument: (kind, default) for argument, kind, default in current[name]}
        for argument, kind, default in released:
            assert now[argument][0] == kind, (name, argument)
            assert default is None or now[argument][1] == default, (name, argument)
        positional = [argument for argument, kind, _ in released if kind.startswith("POSITIONAL")]
        assert list(now)[: len(positional)] == positional, name
        added = now.keys() - {argument for argument, _, _ in released}
        assert all(now[argument][1] or now[argument][0].startswith("VAR") for argument in added), name


@pytest.mark.filterwarnings("ignore:Left out|Constant readings")
@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_no_name_is_gone(part):
    current = getattr(interface, part)()
    for released in RELEASED.values():
        gone = {name: set(names) - set(current[name]) for name, names in released[part].items()}
        assert gone == {name: set() for name in released[part]}


def holds(now, then, path=""):
    """Every stored field is still there, and every stored name, flag and number is the same."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{path}.{key}"
            if key not in ("iterations", "notes", "reason"):
                holds(now[key], then[key], f"{path}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for one, other in zip(now, then):
            holds(one, other, path)
    elif then is not None:
        share = 0.02 if path.endswith("_sd") else 1e-3  # the first release's include some of the reference angle's
        assert now == (pytest.approx(then, rel=share, abs=1e-7) if isinstance(then, float) else then), path


@pytest.mark.parametrize("netlist", sorted(STORED.glob("*/*.ecn")), ids=label)
def test_a_stored_netlist_gives_its_stored_result(netlist):
    """Those releases took a three-phase source as balanced, which is now `unbalance=0`."""
    circuit, stored = ecsim.load(netlist), json.loads(netlist.with_suffix(".json").read_text())
    if circuit.phases == 3:
        now, then = ecsim.run(circuit).to_dict()["analyses"][-1], stored["analyses"][-1]
        for node, old in zip(now["nodes"], then["nodes"], strict=True):
            assert node["vm"] == pytest.approx(old["vm"], abs=3 * node["vm_sd"])
        circuit = circuit.set("V1", unbalance=0)
    holds(ecsim.run(circuit).to_dict(), stored)


def rows_of(path):
    return list(csv.reader(path.read_text().splitlines()))


def numbers(cells):
    return [float(cell or "nan") for cell in cells]


@pytest.mark.parametrize("states", SERIES, ids=label)
def test_a_stored_series_gives_its_stored_columns_and_marks(cli, states):
    arguments, summary = SERIES[states]
    cli("run", *arguments, "-o", "states.csv", "-o", "summary.json")
    now, then = rows_of(cli.folder / "states.csv"), rows_of(states)
    assert now[0][: len(then[0])] == then[0]
    assert len(now) == len(then)
    for one, other in zip(now[1:], then[1:]):
        assert one[:5] == other[:5]
        assert numbers(one[6 : len(other)]) == pytest.approx(numbers(other[6:]), abs=1e-7, rel=1e-6, nan_ok=True)
    if summary:
        stored = json.loads(summary.read_text())
        for entry in stored["analyses"]:  # these were always empty, and now have each one's statistics
            assert (entry.pop("buses"), entry.pop("branches")) == ([], [])
        holds(cli.json("summary.json"), stored)


def test_a_stored_capture_gives_its_stored_recording(cli):
    cli("record", SECOND / "pmus.c37", "-o", "frames.csv")
    assert rows_of(cli.folder / "frames.csv") == rows_of(SECOND / "frames.csv")


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=lambda folder: folder.name)
def test_an_unfinished_series_resumes_or_is_refused_whole(cli, folder):
    for name in ("states.csv.partial", "states.csv.resume"):
        shutil.copy(folder / name, cli.folder)
    done = cli("run", *SERIES[folder / "states.csv"][0], "-o", "states.csv")
    if done.status == 0:
        assert len(rows_of(cli.folder / "states.csv")) == len(rows_of(folder / "states.csv"))
    else:
        assert "--restart" in done.err
        assert "begun by another release" in done.err
        assert (cli.folder / "states.csv.partial").read_bytes() == (folder / "states.csv.partial").read_bytes()
