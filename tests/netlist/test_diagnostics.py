import subprocess
import sys

import pytest
from support import THREE_BUS, errors_of, needs_posix

import ecsim
from ecsim.netlist import limits


@pytest.mark.parametrize(
    ("line", "column", "message", "hint"),
    [
        ("Load3 3 p=1 q=0.2", 1, "is read as a line", "DLoad3"),
        ("Slack 1 vm=1 va=0", 1, "is read as a switch", "VSlack"),
        ("Cap 3 b=0.1", 1, "no card starts with 'C'", "YCap"),
        ("# note", 1, "no card starts with '#'", "comment starts with *"),
        ("T9 1 2 x=1 tpa=1", 12, "no key 'tpa'", "'tap'"),
        ("L9 1 2 x=0,03", 10, "cannot read", "0.03"),
        ("L9 1 2 x=1 x=2", 12, "given twice", ""),
        ("L9 1 2 x=", 8, "has no value", ""),
        ("L9 1 2 r= x=1", 8, "has no value", ""),
        ("L9 1 2 0.01 0.03", 8, "unexpected '0.01'", "each value has a key"),
        ("L9 1 2", 1, "needs r= or x=", "S card"),
        ("L9 1 1 x=1", 1, "both ends", ""),
        ("L9 1 2 x=nan", 10, "unknown parameter", ""),
        ("L9 1 2 x=1e999", 10, "too large", ""),
        ("L9 1 2 x=1_0", 10, "cannot read", ""),
        ("L9 1 2 x=2*3", 10, "cannot read", "{2*3}"),
        ("L9 1 2 x=3ohm", 10, "needs one voltage base", ".bus 2 kv="),
        ("l12 1 2 x=1", 1, "already used at x.ecn:2:1", ""),
        ("D9 2 p=50MWh", 8, "p= is a power, and this is an energy", "energy"),
        ("D9 2 p=50 MW", 11, "unexpected 'MW'", "no blank"),
        ("D9 2 p=50MVAr", 8, "not a unit of active power", "MW"),
        ("D9 2 p=1+-0.1", 8, "single value", ""),
        ("D9 0 p=1", 1, "cannot sit on ground", ""),
        ("D9 2 p={1/0}", 8, "divides by zero", ""),
        ("D9 2 p={sqrt(-1)}", 8, "no real value", ""),
        ("D9 2 p={1MW+1}", 8, "cannot work out", ""),
        ("D9 2 p={sqr(4)}", 8, "unknown function", "'sqrt'"),
        ("D9 2 p={__import__(1)}", 8, "unknown function", ""),
        ("R9 2 p=50MW+-1", 8, "only one of the two", ""),
        ("R9 2 pf=1.5 lead", 9, "between -1 and 1", ""),
        ("R9 2 phi=3 lead", 1, "no pf=", ""),
        ("R9 2 vm=1 model=scda\n.model scada rtu vm=1%", 17, "unknown model", "'scada'"),
        ("P9 2 vm=1 model=scada\n.model scada rtu vm=1%", 17, "another kind of meter", ""),
        ("R9 2 p=1 branch=L21", 17, "no branch 'L21'", "'L12'"),
        ("R9 2 p=1 branch=L13", 17, "does not touch bus 2", "from 1 to 3"),
        ("G9 2 p=1 q=1 vm=1", 12, "both q= and vm=", ""),
        ("x=0.1", 1, "starts with a card's name", "+"),
        ("X1 1 2 nothing", 8, "unknown subcircuit", ""),
        (".optoins qlim", 1, "unknown directive", "'.options'"),
        (".options gmpu=3", 10, "unknown option", "'gpmu'"),
        (".options gpmu=-3", 15, "above 0", ""),
        (".se method=wsl", 12, "one of auto", "'wls'"),
        (".se wls", 5, "unexpected", "method=wls"),
        (".truth 7 vm=1 va=0", 8, "no bus '7'", ""),
        (".print vm(9)", 8, "no bus '9'", ""),
        (".param a={b} b={a}", 16, "depends on itself", ""),
        (".step param a 1 2 -1", 7, "does not lead", ""),
        (".subckt a p", 1, "no .ends", ""),
        (".include nothing.ecn", 10, "no such file", ""),
        (".include <metres>", 10, "no such file", "'meters'"),
    ],
)
def test_error(line, column, message, hint):
    error = errors_of(THREE_BUS + line)[0]
    assert message in error.message
    assert hint in error.hint
    assert (error.position.line, error.position.column) == (8, column)


@pytest.mark.parametrize(
    ("text", "message", "hint"),
    [
        (THREE_BUS.partition("\n")[2], "first line is the title", "title above"),
        (THREE_BUS + "D9 2 p=50", "p=50 is in per unit", "50MW"),
        (THREE_BUS + "D9 2 p=50M", "milli", "50MW"),
        (THREE_BUS + "R9 2 vm=138", "vm=138 is in per unit", "138kV"),
        ("t\nL1 north south x=1\nV1 north\nD1 south\nD2 sout", "'sout' is used only once", "'south'"),
        ("t\nL1 1 2 x=1\nR1 1 vm=1\nR2 2 p=1 off", "R2 is off, so an estimate takes its bus to draw nothing", "D card"),
    ],
)
def test_warning(text, message, hint):
    warning = ecsim.parse(text).warnings[0]
    assert message in warning.message
    assert hint in warning.hint


def test_all_errors_in_one_pass_with_their_physical_lines(cli):
    cli.write("part.inc", "* a part\n.subckt part a k=1\nL1 a b r=0\n* comment\n+   x={1/k}\nD1 b\n.ends\n")
    cli.write("main.ecn", "t\n.include part.inc\nX1 1 part k=0\nD1 1 p==3\nD2 1 pp=1\n")
    done = cli("check", "main.ecn")
    assert (done.status, done.out) == (2, "")
    assert [line.split(" error")[0] for line in done.err.splitlines() if "error:" in line] == [
        "main.ecn:4:6:",
        "main.ecn:5:6:",
        "part.inc:5:7:",
    ]
    assert done.err.endswith(
        "  +   x={1/k}\n        ^\n  note: included from main.ecn:2:1\n  note: in X1, called at main.ecn:3:1\n"
    )


def test_a_wrong_key_hides_no_other_error_and_causes_none():
    errors = errors_of(
        THREE_BUS + "R9 2 modle=a pf=1.2 p=[2,1] branch=L21\nP8 1 vr=1 vii=0\nP9 2 vr=1 vii=0\nL9 1 2 xx=1"
    )
    places = [(error.position.line, error.position.column) for error in errors]
    assert places == [(8, 6), (8, 17), (8, 23), (8, 36), (9, 11), (10, 11), (11, 8)]
    assert errors[0].message == "an RTU has no key 'modle'"


def doubling(card):
    levels = "".join(f".subckt s{k} a\nX1 a s{k + 1}\nX2 a s{k + 1}\n.ends\n" for k in range(40))
    return f"t\n{levels}.subckt s40 a\n{card}\n.ends\nX1 1 s0\n"


RUNAWAYS = {
    "include cycle": ("t\n.include other.inc\n", "include cycle"),
    "doubling includes": ("t\n.include 0.inc\n", "limit"),
    "recursion": ("t\n.subckt a p\nX1 p b\n.ends\n.subckt b p\nX1 p a\n.ends\nX1 1 a\n", "recursive"),
    "doubling cards": (doubling("D1 a"), "limit"),
    "doubling nothing": (doubling(""), "limit"),
    "deep": ("t\n" + "".join(f".subckt s{k} a\nX1 a s{k + 1}\n.ends\n" for k in range(2000)) + "X1 1 s0\n", "limit"),
    "tower": ("t\nD1 1 p={9**9**9**9}\n", "too large"),
    "brackets": ("t\nD1 1 p={" + "-(" * 3000 + "1" + ")" * 3000 + "}\n", "limit"),
    "long": ("t\nD1 1 p={" + "1+" * 100_000 + "1}\n", "limit"),
    "chain": ("t\nD1 1\n" + "".join(f".param a{k}={{a{k + 1}+1}}\n" for k in range(5000)), "limit"),
    "steps": ("t\n.param a=1\nD1 1\n.step a 0 1 1e-12\n", "limit"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set the Linux way")
@pytest.mark.parametrize("name", RUNAWAYS)
@needs_posix
def test_a_runaway_is_refused_under_a_memory_cap(cli, name):
    cli.write("other.inc", ".include main.ecn\n")
    for k in range(30):
        cli.write(f"{k}.inc", f".include {k + 1}.inc\n" * 2 * (k < 29))
    text, message = RUNAWAYS[name]
    capped = f"ulimit -v 2000000; exec '{sys.executable}' -m ecsim run '{cli.write('main.ecn', text)}'"
    done = subprocess.run(["sh", "-c", capped], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_what_is_not_a_netlist(cli):
    with (cli.folder / "huge.ecn").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    (cli.folder / "binary.ecn").write_bytes(bytes(range(256)))
    cli.write("empty.ecn", "")
    cli.write("case.m", "mpc = 1")
    expected = {
        "huge.ecn": "limit",
        "binary.ecn": "not a text file",
        "empty.ecn": "no cards",
        ".": "not an ordinary file",
    }
    for name, message in (expected | {"ieee15": "did you mean 'ieee", "case.m": "not a MATPOWER case"}).items():
        done = cli("run", name)
        assert done.status == 2
        assert message in done.err
