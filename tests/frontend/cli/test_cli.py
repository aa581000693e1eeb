import os
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from support import ROOT, THREE_BUS, needs_posix

import ecsim


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "ecsim", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"casadi", "scipy", "networkx", "numpy"}


def test_the_json_format(cli):
    assert cli("run", "tutorial", "--method", "wls", "-o", "x.json").status == 0
    document = cli.json("x.json")
    (entry,) = document["analyses"]
    assert (document["format"], document["title"]) == (1, "Three buses, one PMU, two RTUs")
    assert (entry["analysis"], entry["method"], entry["status"], entry["unobservable"]) == ("se", "wls", "solved", [])
    assert set(entry["buses"][0]) >= {"name", "vm", "va", "vr", "vi", "vm_sd", "va_sd"}
    assert set(entry["branches"][0]) >= {"name", "p_from", "q_from", "p_to", "q_to"}
    assert set(entry["readings"][0]) >= {"element", "quantity", "measured", "estimated", "normalized_residual", "bad"}

    truth = np.array([1.02, 0.989105442, 0.975473639]) * np.exp(1j * np.radians([0, -1.073292449, -2.799616898]))
    found = np.array([complex(bus["vr"], bus["vi"]) for bus in entry["buses"]])
    xi = np.sum((abs(found) - abs(truth)) ** 2) / np.sum(([1.0201, 0.991, 0.973] - abs(truth)) ** 2)
    errors = (found - truth).view(float)
    assert entry["indices"] == pytest.approx({"sum_sq": np.sum(errors**2), "xi": xi, "max_abs": abs(errors).max()})


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("run partial.ecn", 1, "not observable: bus 2, 3"),
        ("run tutorial --method best", 2, "method is one of"),
        ("run tutorial --option gmpu=3", 2, "did you mean 'gpmu'"),
        ("run tutorial --option jobs=3", 2, "unknown option"),
        ("run tutorial --jobs 0", 2, "jobs must be"),
        ("run tutorial -o x.docx", 2, "output format"),
        ("run tutorial -o nowhere/x.json", 2, "does not exist"),
        ("run tutorial --nonsense", 2, "No such option"),
        ("run meters", 2, "no cards"),
        ("run demo_step --option a", 2, "unknown option"),
        ("check partial.ecn", 0, ""),
        ("convert case1", 2, "did you mean"),
        ("convert case14 --seed 3", 2, "--seed needs --measure"),
        ("convert case14 --measure papr", 2, "did you mean 'paper'"),
        ("convert case14 --measure paper --pmus 15", 2, "do not fit"),
        ("cards Z", 2, "no card 'Z'"),
    ],
)
def test_exit_status_and_message(cli, arguments, status, said):
    cli.write("partial.ecn", THREE_BUS + "R1 1 vm=1")
    done = cli(*arguments.split())
    assert done.status == status
    assert said in done.err
    assert status < 2 or not done.out


@needs_posix
def test_an_input_is_never_overwritten(cli):
    cli.write("part.csv", "D9 3 p=0.1")
    cli.write("grid.ecn", THREE_BUS + ".include part.csv")
    (cli.folder / "link.json").symlink_to("grid.ecn")
    shutil.copy(ecsim.convert("case9").sources[0].path, cli.folder / "mine.m")
    before = {path: path.read_bytes() for path in cli.folder.iterdir()}
    for arguments in (
        "run grid.ecn -o part.csv",
        "run grid.ecn -o link.json",
        "export grid.ecn -o grid.ecn",
        "convert mine -o mine.m",
    ):
        assert "would overwrite an input" in cli(*arguments.split()).err
    assert {path: path.read_bytes() for path in cli.folder.iterdir()} == before


def test_a_failed_write_leaves_the_old_output(cli, monkeypatch):
    def full_disk(outcomes):
        yield b"half"
        raise OSError(28, "No space left on device")

    cli.write("x.json", "old")
    monkeypatch.setattr("ecsim.reports.data.json_parts", full_disk)
    assert "No space left" in cli("run", "tutorial", "-o", "x.json").err
    assert [(path.name, path.read_text()) for path in cli.folder.iterdir()] == [("x.json", "old")]


def test_a_large_grid_is_cut_short(cli):
    assert "... and 98 more" in cli("run", "ieee118").out


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_beside_a_users_own_models_module(tmp_path, source):
    """The new environment borrows this one's libraries, but not its editable ecsim."""

    def run(*command, cwd=tmp_path, **keywords):
        return subprocess.run(
            list(map(str, command)), cwd=cwd, check=True, capture_output=True, text=True, **keywords
        ).stdout

    copy, work, pip = tmp_path / "copy", tmp_path / "work", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", copy)
        (target,) = tmp_path.glob("ecsim-*-py3-none-any.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "copy"]):
            run("git", *command, cwd=copy)
        target = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site", target)
    shutil.rmtree(copy)
    work.mkdir()
    (work / "models.py").write_text("raise SystemExit('the wrong models')")
    path = os.pathsep.join([str(work), str(tmp_path / "site"), sysconfig.get_path("purelib")])
    script = tmp_path / "site" / "bin" / "ecsim"
    assert "Solved 14 buses" in run(
        sys.executable, "-S", script, "run", "ieee14", "-o", "x.html", cwd=work, env={**os.environ, "PYTHONPATH": path}
    )
    assert {entry.name.split("-")[0] for entry in (tmp_path / "site").iterdir()} == {"bin", "ecsim"}
    installed = tmp_path / "site" / "ecsim"
    for folder in ("frontend", "engine", "formats", "netlist", "models", "stdlib_netlists"):
        files = [path for path in (ROOT / folder).rglob("*.*") if "__pycache__" not in path.parts]
        home = installed / folder.replace("frontend", "")
        left_out = [path for path in files if not (home / path.relative_to(ROOT / folder)).exists()]
        assert not left_out, "pyproject.toml lacks a package or a kind of data file"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no full device here")
@pytest.mark.parametrize("command", ["examples", "--help"])
def test_a_full_disk_on_standard_output(command):
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "ecsim", command], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: cannot write to standard output: No space left on device\n")


def test_redirected_output_is_utf_8_whatever_the_code_page(cli):
    path = cli.write("a.ecn", "Łódź\nV1 Żary vm=1\nL1 Żary b x=0.1\nD1 b p=0.1 q=0\n")
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "ecsim", "run", path], capture_output=True, env=environment)
    assert done.stdout.decode("utf-8").startswith("Łódź")
