"""What was released keeps working. Everything in stored/ was written by, or for, ecsim at commit f574f98."""

import csv
import json
import shutil
from pathlib import Path

import interface
import pytest

import ecsim

STORED = Path(__file__).parent / "stored"
RELEASED = json.loads((STORED / "interface.json").read_text())


def test_every_call_that_worked_still_binds_the_same_way():
    current = interface.callables()
    for name, released in RELEASED["callables"].items():
        now = {argument: (kind, default) for argument, kind, default in current[name]}
        for argument, kind, default in released:
            assert now[argument][0] == kind, (name, argument)
            assert default is None or now[argument][1] == default, (name, argument)
        positional = [argument for argument, kind, _ in released if kind.startswith("POSITIONAL")]
        assert list(now)[: len(positional)] == positional, name
        added = now.keys() - {argument for argument, _, _ in released}
        assert all(now[argument][1] or now[argument][0].startswith("VAR") for argument in added), name


@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_no_name_is_gone(part):
    current = getattr(interface, part)()
    assert {name: set(names) - set(current[name]) for name, names in RELEASED[part].items()} == {
        name: set() for name in RELEASED[part]
    }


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
        share = 0.02 if path.endswith("_sd") else 1e-3  # the stored ones include some of the reference angle's own
        assert now == (pytest.approx(then, rel=share, abs=1e-7) if isinstance(then, float) else then), path


@pytest.mark.parametrize("netlist", sorted(STORED.glob("*.ecn")), ids=lambda path: path.stem)
def test_a_stored_netlist_gives_its_stored_result(netlist):
    holds(ecsim.run(ecsim.load(netlist)).to_dict(), json.loads(netlist.with_suffix(".json").read_text()))


def test_a_stored_series_gives_its_stored_columns(cli):
    cli("run", STORED / "meters.ecn", "--method", "wls", "--series", STORED / "series.csv", "-o", "states.csv")
    now, then = (
        list(csv.reader(Path(folder, "states.csv").read_text().splitlines())) for folder in (cli.folder, STORED)
    )
    assert now[0][: len(then[0])] == then[0]
    assert len(now) == len(then)
    for one, other in zip(now[1:], then[1:]):
        assert one[:4] == other[:4]
        assert list(map(float, one[6 : len(other)])) == pytest.approx(list(map(float, other[6:])), abs=1e-7)


def test_an_unfinished_series_resumes_or_is_refused_whole(cli):
    for name in ("states.csv.partial", "states.csv.resume"):
        shutil.copy(STORED / name, cli.folder)
    done = cli("run", STORED / "meters.ecn", "--method", "wls", "--series", STORED / "series.csv", "-o", "states.csv")
    if done.status == 0:
        assert len((cli.folder / "states.csv").read_text().splitlines()) == 4
    else:
        assert "--restart" in done.err
        assert (cli.folder / "states.csv.partial").read_bytes() == (STORED / "states.csv.partial").read_bytes()
