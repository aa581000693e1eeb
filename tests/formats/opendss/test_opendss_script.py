"""A script reaches OpenDSS only through the allow-list."""

import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecsim
from ecsim.formats.fields import Omissions
from ecsim.formats.opendss import library, vocabulary
from ecsim.formats.opendss.script import Script
from ecsim.formats.opendss.syntax import parameters

dss = pytest.importorskip("dss")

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
