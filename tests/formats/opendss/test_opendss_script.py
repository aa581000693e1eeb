"""A script reaches OpenDSS only through the allow-list."""

import socket
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecsim
from ecsim.formats.fields import Omissions
from ecsim.formats.opendss import library, vocabulary
from ecsim.formats.opendss.script import Script
from ecsim.formats.opendss.syntax import parameters

dss = pytest.importorskip("dss")
psutil = pytest.importorskip("psutil")

SMALL = "new circuit.a basekv=10\nnew line.l sourcebus b\nnew load.d 3 b 10 100\n"


@pytest.fixture
def read(tmp_path):
    def commands_and_warnings(text):
        (path := tmp_path / "master.dss").write_text("new circuit.a\n" + text)
        script = Script(path, omissions := Omissions())
        return script.commands[1:], [warning.message.partition(":")[0] for warning in omissions.warnings]

    return commands_and_warnings


def names(words):
    return [word[word[0] in "-?" :] for word in words.words]


def test_the_lists_are_in_the_librarys_order():
    engine = dss.DSS.NewContext()
    verbs = engine.Executive
    assert names(vocabulary.COMMANDS) == [verbs.Command(k + 1).lower() for k in range(verbs.NumCommands)]
    assert names(vocabulary.OPTIONS) == [verbs.Option(k + 1).lower() for k in range(verbs.NumOptions)]
    engine.Text.Command = "new circuit.a"
    for kind in ("line", "linecode", "transformer", "load", "generator", "storage", "pvsystem", "loadshape"):
        engine.Text.Command = f"new {kind}.x"
        stated = engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames
        assert names(vocabulary.CLASSES[kind]) == [name.lower() for name in stated]


@given(st.text("ab =,()[]{}\"'!/\t", max_size=20))
def test_a_value_is_written_as_one_token(line):
    for parameter in parameters(line):
        again = [(p.name, p.value) for p in parameters(f"key={parameter.text} z=1")]
        assert again == [("key", parameter.value), ("z", "1")]


def test_abbreviations_positions_and_comments(read):
    commands, said = read(
        "N Line.L1 a, b  len = (1 2 +) 2 ! length=9\n/* new line.x\n*/ new line.y\n// no\nm un=km\n"
        "var @p=7\nLine.L1.r1=@p .2\nnew monitor.m line.l1\n~ mode=1\nSol\n"
    )
    assert commands == [
        "new line.l1 bus1=a bus2=b length=(1 2 +) phases=2",
        "edit line.l1 units=km",
        "edit line.l1 r1=7 x1=.2",
        "solve",
    ]
    assert not said


def test_what_could_act_is_held_back_and_what_matters_is_named(read):
    commands, said = read(
        "new generator.g userm=x.so\n~ d=1 y.so data\n~ debugt=yes\nnew loadshape.s mult=(sngfile=x) act=dblsave\n"
        "sho voltages\nexp voltages\nsave circuit\ndos ls\nset editor=x tracec=yes recorder=yes\n"
        "reconductor line1=a line2=b edits='bus1 x'\nnew widget.w\nsolve mode=daily\n"
    )
    assert commands == ["new generator.g", "edit generator.g d=1", "edit generator.g", "new loadshape.s"]
    assert said == ["property usermodel", "command doscmd, reconductor", "object widget.w", "mode daily"]


def test_converting_runs_writes_and_connects_to_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (tmp_path / "a.dss").write_text(
            f"{SMALL}set editor='touch {tmp_path}/ran' datapath={tmp_path} demandinterval=yes\nsolve\nshow voltages\n"
            f"export voltages {tmp_path}/out.csv\nsave circuit dir={tmp_path}/saved\ndoscmd touch {tmp_path}/ran\n"
            f"new energymeter.m line.l action=save\nconnect 127.0.0.1 {listener.getsockname()[1]}\nsolve\n"
        )
        assert len(ecsim.convert("a.dss").buses) == 2
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert [path.name for path in tmp_path.iterdir()] == ["a.dss"]


def test_paths_as_windows_has_them(read, tmp_path):
    (tmp_path / "Sub Dir").mkdir()
    (tmp_path / "Sub Dir" / "Lines.DSS").write_text("new line.a\nredirect ..\\LOADS\n", "utf-16")
    (tmp_path / "loads.dss").write_text("new xycurve.c xarray=(file=C:\\work\\xy.CSV, col=2, header=yes)")
    (tmp_path / "xy.csv").write_text("a,b\n1,2\n3,4\n")
    assert read('redirect "sub dir\\lines.dss"') == (["new line.a", "new xycurve.c xarray=(2 4)"], [])
    assert len(read("compile (sub dir/lines.dss)\nredirect lines.dss")[0]) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redirect MASTER.dss", "master.dss:2:1: error: 'MASTER.dss' redirects to itself"),
        ("redirect other.dss", "there is no file 'other.dss'"),
        ("new autotrans.t", "cannot be converted"),
        ("clear", "defines no circuit"),
        ('new "capacitor.c x=(file=a.txt)" states=[0]', "master.dss:2:1: error: the name .* has = in it"),
        ("var @a=1\n" + "var @a=@a@a\n" * 30, "more than 100 times as long as its files"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ecsim.InputError, match=message):
        read(text)


def test_the_librarys_complaint_has_its_place(tmp_path):
    (path := tmp_path / "a.dss").write_text(SMALL + "new line.m b c linecode=none_such\n")
    with pytest.raises(ecsim.InputError, match=r"a.dss:4:1: error: OpenDSS says: .*none_such"):
        ecsim.convert(path)


def test_a_crash_has_its_place(tmp_path, monkeypatch):
    (tmp_path / "worker.py").write_text("import os\nos.write(1, b'..')\nos._exit(139)")
    monkeypatch.setattr(library, "__file__", str(tmp_path / "library.py"))
    (path := tmp_path / "a.dss").write_text(SMALL)
    with pytest.raises(ecsim.InputError, match=r"a.dss:2:1: error: OpenDSS's library crashed"):
        ecsim.convert(path)


@given(st.lists(st.text("ab =,()\"'.", min_size=1, max_size=12), min_size=3, max_size=3), st.integers(0, 7))
def test_every_equals_sign_in_a_command_is_ours(tmp_path, texts, form):
    """Only with one can a value ask for a file."""
    forms = "new capacitor.{0} {1}={2}|new load.d bus1={0} {1} {2}|open {0} {1} {2}|remove {0} {1} {2}|reset {0}"
    forms += "|reconductor {0} geometry={1} {2}|set voltagebases={0} object={1}\n~ {2}|batchedit load.{0} kw={1}"
    (path := tmp_path / "a.dss").write_text("new circuit.a\n" + forms.split("|")[form].format(*texts))
    try:
        commands = Script(path, Omissions()).commands
    except ecsim.InputError as error:
        assert "a.dss:" in str(error)
        return
    assert not any("=" in parameter.value for command in commands for parameter in parameters(command))


def test_the_other_ways_to_name_an_object_and_to_act_on_it(read):
    commands, said = read(
        "new line.a\nnew load.a\nset class=line\nedit a length=2\nreset controls\nremove line.a no\n"
        "remove line.a yes 'kw 5'\nnew energymeter.m line.a action=alloc\n~ action=save\n~ action=reduce\n"
    )
    assert commands[2:6] == [
        "edit line.a length=2",
        "reset controls",
        "remove elementname=line.a keepload=no",
        "new energymeter.m element=line.a action=allocate",
    ]
    assert commands[6:] == ["edit energymeter.m"] * 2
    assert said == ["command remove", "energymeter m"]


def test_redirects_that_multiply_are_refused_before_the_library_starts(read, tmp_path):
    (tmp_path / "a.dss").write_text("redirect b\n" * 30)
    (tmp_path / "b.dss").write_text("solve\n" * 300)
    assert len(read("redirect a")[0]) == 9000
    with pytest.raises(ecsim.InputError, match="more than 100 times as long as its files"):
        read("redirect a\n" * 30)


SLOW = (
    SMALL
    + "".join(f"new line.w{k} b w{k} phases=100\n" for k in range(40))
    + "batchedit line..* length=2\ncalcv\n" * 900
)


def test_the_librarys_time_and_memory_are_bounded(tmp_path, monkeypatch):
    (path := tmp_path / "a.dss").write_text(SLOW)
    monkeypatch.setattr(library, "_SECONDS", (1.0, 0.0, 1.0))
    with pytest.raises(ecsim.InputError, match="did not finish in 1 s"):
        ecsim.convert(path)
    monkeypatch.undo()
    monkeypatch.setattr(library, "_MEMORY", (300 * 2**20, 0, 300 * 2**20))
    path.write_text(SMALL + "".join(f"new line.w{k} phases=100\n" for k in range(2000)))
    with pytest.raises(ecsim.InputError, match=r"a.dss:\d+:1: error: OpenDSS needs more than 0.3 GB"):
        ecsim.convert(path)


def test_the_worker_ends_with_its_parent(tmp_path):
    (path := tmp_path / "a.dss").write_text(SLOW)
    with subprocess.Popen([sys.executable, "-m", "ecsim", "convert", path], stderr=subprocess.DEVNULL) as parent:
        workers = []
        while parent.poll() is None and not (workers and sum(workers[-1].cpu_times()[:2]) > 1):
            time.sleep(0.05)
            workers = [p for p in psutil.Process(parent.pid).children(True) if "worker.py" in " ".join(p.cmdline())]
        assert parent.poll() is None
        parent.kill()
    alive = workers
    for _ in range(400):
        if not (alive := [p for p in alive if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]):
            break
        time.sleep(0.05)
    assert not alive
