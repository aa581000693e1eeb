import re
import shutil
import subprocess

import numpy as np
import pytest
from spicelib import RawRead
from support import THREE_BUS, grid

import ecsim
from ecsim.reports.spice import spice_names

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def node_voltages(path, names, dialect="ngspice"):
    raw = RawRead(path, dialect=dialect, verbose=False)
    return np.array(
        [raw.get_trace(f"v({name}_r)").data + 1j * raw.get_trace(f"v({name}_i)").data for name in spice_names(names)]
    )


def injection_pmus():
    solved = grid(THREE_BUS)
    return solved.text + "P1 1 vm=1.021 va=0 ir=-2.01 ii=1.2\n" + solved.cards("R", solved.buses[1:], "vm p q")


NETLISTS = {
    "phase shifters": lambda: ecsim.write(ecsim.convert("case89pegase", "paper")),
    "injection PMUs": injection_pmus,
    "odd names and an ideal transformer": lambda: (
        ".title *ng_script\nV1 a-1\nT1 a-1 a.1 x=0 tap=1.1 shift=20\nL2 a.1 a_1 r=0.01 x=0.1\n"
        "S1 a_1 c\nS2 a_1 c\nD1 c p=1 q=0.2"
    ),
}


@needs_ngspice
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "auto") for name in ("ieee14", "ieee118", "demo_substation", "demo_tap", "demo_units", *NETLISTS)),
        ("ieee118", "wls"),
        ("phase shifters", "wls"),
    ],
)
def test_ngspice_solves_the_deck_to_our_voltages(cli, name, method):
    file = cli.write("grid.ecn", NETLISTS[name]()) if name in NETLISTS else name
    assert cli("export", file, "--method", method, "-o", "grid.cir").status == 0
    subprocess.run(["ngspice", "-b", "-r", "out.raw", "grid.cir"], cwd=cli.folder, check=True, capture_output=True)
    ours = ecsim.run(ecsim.load(file), method)
    assert node_voltages(cli.folder / "out.raw", ours.bus_names)[:, 0] == pytest.approx(ours.voltage, abs=1e-6)


@pytest.mark.parametrize("name", ["ieee14", "demo_step"])
def test_another_program_reads_the_rawfile(cli, name):
    assert cli("run", name, "-o", "out.raw").status == 0
    results = ecsim.run(ecsim.load(name))
    assert (
        pytest.approx(np.array([r.voltage for r in results]))
        == node_voltages(cli.folder / "out.raw", results.bus_names).T
    )


@needs_ngspice
def test_ngspice_loads_the_rawfile(cli):
    cli("run", "ieee14", "-o", "out.raw")
    done = subprocess.run(
        ["ngspice", "-p"],
        input="load out.raw\nprint v(14_r) vm(2) va(2)\nquit\n",
        cwd=cli.folder,
        text=True,
        capture_output=True,
    )
    result = ecsim.run(ecsim.load("ieee14"))
    printed = dict(re.findall(r"(\S+) = (\S+)", done.stdout))
    assert [float(printed[name]) for name in ("v(14_r)", "vm(2)", "va(2)")] == pytest.approx(
        [result.vr[13], result.vm[1], result.va[1]], rel=1e-5
    )


def test_a_grid_that_is_not_solved_is_not_exported(cli):
    assert cli("export", cli.write("x.ecn", THREE_BUS + "D9 3 p=9 q=9"), "-o", "x.cir").status == 1
    assert not (cli.folder / "x.cir").exists()
