"""Every word that the allow-list holds back in silence is given to OpenDSS itself, whose answer must not move."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from ecsim.formats.opendss import vocabulary

dss = pytest.importorskip("dss")

CIRCUIT = """\
new circuit.a basekv=11 mvasc3=100 mvasc1=80
new loadshape.day npts=3 interval=1 mult=[.3 1 .6]
new loadshape.kw npts=3 interval=1 mult=[100 300 200] useactual=yes
new growthshape.other npts=2 year=[1 2] mult=[1.5 1.5]
new tshape.other npts=2 interval=1 temp=[60 70]
new priceshape.other npts=2 interval=1 price=[60 70]
new spectrum.other numharm=2 harmonic=[1 3] %mag=[100 30] angle=[0 0]
new xycurve.vv npts=4 xarray=[.9 .98 1.0 1.1] yarray=[1 0 0 -1]
new transformer.x buses=[sourcebus r] kvs=[11 11] kvas=[5000 5000] xhl=1
new regcontrol.x transformer=x winding=2 vreg=108 ptratio=60
new line.x r b r1=1 x1=2 normamps=100 emergamps=200
new load.x bus1=b kv=11 kw=900 daily=day
new load.y bus1=b kv=11 yearly=kw
new generator.x bus1=b kv=11 kw=200 daily=day
new pvsystem.x bus1=b kv=11 pmpp=300 kva=350
new invcontrol.x mode=voltvar vvc_curve1=vv derlist=[pvsystem.x]
new storage.x bus1=b kv=11 kwrated=100 kwhrated=400 state=discharging
new isource.x bus1=b amps=1
new indmach012.x bus1=b kv=11 kw=50 kva=60
new capacitor.x bus1=b kv=11 kvar=300
new capcontrol.x element=line.x terminal=2 capacitor=x type=voltage ptratio=60 on=100 off=130
new relay.x line.x phasetrip=9999
new expcontrol.x enabled=no
new storagecontroller.x element=line.x enabled=no
new energymeter.x line.x
set voltagebases=[11]
calcv
solve maxcontroliter=200
"""
# These reach for a program, a window or a connection, or end the process, and the library has none of them.
NOT_TRIED = {"fileedit", "formedit", "panel", "plot", "visualize", "top", "di_plot", "comparecases", "yearlycurves"}
NOT_TRIED |= {"help", "comhelp", "about", "quit", "disconnect", "wait"}
NOT_TRIED |= {"parallel"}  # it only makes `solve` return before it has finished
# A load shape's files count where it holds actual powers, and are then named in a warning.
WARNED = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
ARGUMENTS = {"show": "voltages", "export": "voltages", "save": "circuit", "get": "mode", "?": "load.x.kw"}


def answer(*commands):
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = engine.AllowEditor = engine.AllowForms = False
    for line in CIRCUIT.splitlines():
        engine.Text.Command = line
    engine.DataPath, taken = tempfile.mkdtemp(dir=os.getcwd()), 0  # two engines cannot share a trace file
    for command in commands:
        try:
            engine.Text.Command = command
            taken += 1
        except dss.DSSException:  # a value of the wrong kind, or a word that this build leaves out
            continue
    engine.Text.Command = "solve maxcontroliter=200 maxiterations=200"
    engine.Text.Command = "solve controlmode=off tolerance=1e-10"
    circuit = engine.ActiveCircuit
    circuit.Lines.Name = "x"
    return np.append(circuit.AllBusVolts / 6350, circuit.Lines.NormAmps), taken


def harmless(words):
    return [word[1:] for word in words.words if word[0] == vocabulary.HARMLESS and word[1:] not in NOT_TRIED | WARNED]


def trials():
    for verb in harmless(vocabulary.COMMANDS):
        yield [f"{verb} {ARGUMENTS.get(verb, '')}"]
    for key in harmless(vocabulary.OPTIONS):
        yield [f"set {key}={value}" for value in ("other", "day", "0.92" if key.endswith("pu") else "7", "yes")]
    for kind, words in vocabulary.CLASSES.items():
        target = {"vsource": "vsource.source", "loadshape": "loadshape.kw"}.get(kind, f"{kind}.x")
        for key in harmless(words):
            yield [f"edit {target} {key}={value}" for value in ("other", "yes")]
    yield from ([f"edit energymeter.x action={action}"] for action in ("clear", "save", "take", "zonedump"))
    yield from ([f"edit loadshape.kw action={action}"] for action in ("dblsave", "sngsave"))


def check():
    usual, found = answer()[0], {commands[0]: answer(*commands) for commands in trials()}
    moved = [command for command, (values, _) in found.items() if np.abs(values - usual).max() > 1e-6]
    assert not moved, moved
    assert np.mean([taken > 0 for _, taken in found.values()]) > 0.8
    for matters in ("set %normal=75", "set year=3"):
        assert np.abs(answer(matters)[0] - usual).max() > 1e-4, matters


def test_what_is_held_back_in_silence_changes_nothing(tmp_path):
    """In a process of its own, since the library writes its reports where it was first loaded."""
    done = subprocess.run([sys.executable, __file__], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    check()
