"""Saved MATPOWER cases, read by a parser of this test's own and solved by PYPOWER."""

import re
import warnings

import numpy as np
import pytest
from estimates import distance, estimated, metered
from pypower.api import ppoption, runpf
from support import THREE_BUS

import ecsim
from ecsim.formats import locate_case
from ecsim.formats.matpower.case import read_m_file

SMALL = """function mpc = small % caf\xe9
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [ 10 3 5 1 0 0 1 1 0 230 1 1.1 0.9;  20, 2, 50, 30, 0, 5, 2, 1, 0, 230, 1, 1.1, 0.9 % two on a line
\t30\t1\t150\t80\t0\t0\t2\t1\t0\t115\t1\t1.1\t0.9;\t% Z\xfcrich
\t40\t4\t9\t9\t0\t0\t2\t1\t0\t115\t1\t1.1\t0.9;
];
mpc.gen = [
\t10\t60\t0\t300\t-300\t1.02\t100\t1\t250\t10;
\t10\t20\t0\t100\t-100\t1.02\t100\t1\t250\t10;
\t20\t30\t0\t300\t-300\t1.01\t100\t1\t250\t10;
\t20\t10\t0\t100\t-100\t1.01\t100\t1\t250\t10;
\t20\t77\t0\t100\t-100\t1.01\t100\t0\t250\t10;
\t30\t15\t5\t100\t-100\t1.00\t100\t1\t250\t10;
];
mpc.branch = [
\t10\t20\t0.01\t0.03\t0.02\t250\t0\t0\t0\t0\t1\t-360\t360;
\t10\t30\t0.02\t0.05\t0\t250\t0\t0\t0\t0\t1\t-360\t360;
\t10\t30\t0.02\t0.05\t0\t250\t0\t0\t0\t0\t1\t-360\t360;
\t20\t30\t0\t0.08\t0\t250\t0\t0\t0.98\t3\t1\t-360\t360;
\t20\t30\t0.02\t0.05\t0\t250\t0\t0\t0\t0\t0\t-360\t360;
\t30\t40\t0.02\t0.05\t0\t250\t0\t0\t0\t0\t1\t-360\t360;
];
mpc.gencost = [2 0 0 3 0.01 40 0];
""".replace("\n", "\r\n")
SET = {"bus": {1, 2, 3, 7, 8}, "gen": {1, 2, 5}, "branch": {13, 14, 15, 16}}  # the last are stored flows
CASES = "case5 case9 case14 case24_ieee_rts case30 case57 case89pegase case118 case300 case_RTS_GMLC case_ACTIVSg200"


def matrices(text):
    text, found = re.sub(r"%.*", "", text), {}
    for key in SET:
        body = re.search(rf"mpc\.{key} = \[(.*?)\]", text, re.DOTALL)[1].replace(",", " ")
        found[key] = np.array([row.split() for row in re.split(r"[;\n]", body) if row.split()], float)
    return found | {"baseMVA": float(re.search(r"baseMVA = (.*);", text)[1]), "version": "2"}


def by_pypower(case):
    """From a flat start, so that the stored voltages prove nothing."""
    case = {key: np.copy(value) if key in SET else value for key, value in case.items()}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(21 - case["gen"].shape[1], 0))))
    case["bus"][:, 7] = 1.0
    case["bus"][case["bus"][:, 1] != 3, 8] += 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=30))
    assert converged
    bus = solved["bus"]
    return np.where(bus[:, 1] == 4, np.nan, bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])))


def skeleton(data):
    """The file without its numbers."""
    return re.sub(rb"[-+]?[0-9][0-9.]*(e[-+]?[0-9]+)?", b"#", data)


def changed_columns(old, new):
    return {key: set(np.nonzero(old[key] != new[key])[1].tolist()) for key in SET}


@pytest.fixture
def small(cli):
    return cli.write("small.m", SMALL, "cp1252")


@pytest.mark.parametrize("name", [*CASES.split(), "small"])
def test_pypower_gives_back_the_estimate_and_all_else_is_kept(name, small, tmp_path):
    source = small if name == "small" else locate_case(name)
    result = estimated(ecsim.convert(source))
    result.save_case(tmp_path / "solved.m")
    before, after = source.read_bytes(), (tmp_path / "solved.m").read_bytes()
    old, new = (matrices(data.decode("cp1252")) for data in (before, after))
    assert distance(result, by_pypower(new)) < 1e-8 < 1e-4 < distance(result, by_pypower(old))
    assert skeleton(after) == skeleton(before)
    assert all(columns <= SET[key] for key, columns in changed_columns(old, new).items())
    assert after[after.index(b"mpc.gencost") :] == before[before.index(b"mpc.gencost") :]


def test_machines_on_one_bus_share_by_their_sizes_and_ranges(small, tmp_path):
    result = estimated(ecsim.convert(small))
    result.save_case(tmp_path / "solved.m")
    case = matrices((tmp_path / "solved.m").read_text("cp1252"))
    gen, buses = case["gen"], result.tables["buses"]
    assert gen[[0, 2], 1] / gen[[1, 3], 1] == pytest.approx([3, 3])
    assert gen[[0, 2], 2] / gen[[1, 3], 2] == pytest.approx([3, 3])
    assert (gen[4, 1], *case["bus"][0, 2:4]) == (77, 5, 1)
    assert case["bus"][1, 2:4] - gen[2:4, 1:3].sum(axis=0) == pytest.approx([buses["p_mw"][1], buses["q_mvar"][1]])


@pytest.mark.parametrize(
    ("card", "keys", "row", "column", "value"), [("L3", {"x": 1e6}, 2, 10, 0), ("T4", {"tap": 1.04}, 3, 8, 1.04)]
)
def test_what_was_mended_is_written(small, tmp_path, card, keys, row, column, value):
    circuit = ecsim.convert(small)
    read = metered(circuit, circuit.set(card, **keys))
    result = ecsim.estimate(read, "wls", model_errors="fix")
    result.save_case(tmp_path / "solved.m")
    case = matrices((tmp_path / "solved.m").read_text("cp1252"))
    assert case["branch"][row, column] == pytest.approx(value, abs=0.01)
    assert distance(result, by_pypower(case)) < 1e-8


def test_a_case_with_errors_that_were_only_named_says_so(small):
    circuit = ecsim.convert(small)
    said = ecsim.estimate(metered(circuit, circuit.set("T4", tap=1.04)), "wls").to_circuit().warnings
    assert said[0].hint == "model_errors=fix mends them"


def test_an_estimate_with_a_tolerance_has_impedances_that_give_it_back(tmp_path):
    result = estimated(ecsim.convert("case118"), tolerance="3%")
    result.save_case(tmp_path / "solved.m")
    old, new = matrices(locate_case("case118").read_text()), matrices((tmp_path / "solved.m").read_text())
    assert distance(result, by_pypower(new)) < 1e-8
    assert changed_columns(old, new)["branch"] == {2, 3, 4}
    assert np.abs(new["branch"][:, 3] / old["branch"][:, 3] - 1).max() < 0.1
    assert new["branch"][:, 2].min() >= 0
    idle = (old["bus"][:, 2] == 0) & (old["bus"][:, 1] == 1)
    assert np.abs(new["bus"][idle, 2:4]).max() < 0.2  # MW


@pytest.mark.parametrize("ending", ["", "end\n", "return; % done\n", "end\nfunction x = other\nx = 1;\nend\n"])
def test_a_file_that_computes_keeps_its_statements(cli, ending):
    """case33bw is written in kilowatts and ohms."""
    source = cli.write("feeder.m", locate_case("case33bw").read_text() + ending)
    result = estimated(ecsim.convert(source))
    result.save_case(cli.folder / "solved.m")
    text = (cli.folder / "solved.m").read_text()
    assert "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;" in text
    assert text.endswith("];\n" + ending)
    tables = read_m_file(cli.folder / "solved.m").tables
    assert distance(result, by_pypower({**tables, "baseMVA": 10.0, "version": "2"})) < 1e-8


AWKWARD = """It's a grid'; system('x') %{
.bus top ; a'; system('x'); '
V1 top vm=1.02 va=5
S1 top bar
S2 top bar
S3 bar spare off
L1 bar mid r=0.01 x=0.05 b=0.04 g=0.002 b_to=0.01
T1 mid low r=0.002 x=0.06 tap=0.97 shift=4 b=-0.01 g=0.003 b_from=-0.01
T2 low end r=0 x=0 tap=1.02
L2 bar low r=0.02 x=0.2
L3 low 0 x=9
G1 mid p=0.5 vm=1 remote=low
G2 mid2 p=0.1 q=0.02
S4 mid mid2
D1 low p=0.9 q=0.3 pz=0.4 qi=0.5
D2 end p=0.6 pf=0.9
D3 bar p=2 q=0.5
D4 spare p=1 q=0
"""


@pytest.mark.parametrize(
    "name", ["demo_nameplates", "demo_substation", "demo_subckt", "demo_town", "ieee14", "ieee57", "awkward"]
)
def test_any_balanced_circuit_becomes_a_case(name, tmp_path):
    circuit = ecsim.parse(AWKWARD) if name == "awkward" else ecsim.load(name)
    result = ecsim.estimate(circuit if len(circuit.readings) else metered(circuit))
    result.save_case(tmp_path / "2 a.m")
    text = (tmp_path / "2 a.m").read_text()
    assert text.startswith("function mpc = case_2_a\n")
    assert distance(result, by_pypower(matrices(text))) < 1e-7


def test_names_stay_text_and_what_matpower_lacks_is_named(tmp_path):
    with pytest.warns(UserWarning) as said:
        text = ecsim.write(
            circuit := ecsim.parse(AWKWARD.replace("L2 bar low r=0.02 x=0.2", "L2 bar low r=0.02 x=0.2 ; a'; b")),
            tmp_path / "x.m",
        )
    assert [str(each.message).split(":")[0] for each in said] == ["D1", "G1", "S1, S2, T2, S4"]
    assert distance(ecsim.power_flow(circuit), by_pypower(matrices(text))) < 1e-7
    assert "\t'a''; b';\n" in text
    assert all(line.startswith(("%%", "\t'")) for line in text.splitlines() if "system" in line)
    assert "a'; b" in ecsim.convert(tmp_path / "x.m").branch_labels


def test_an_edit_that_the_file_cannot_hold_gives_a_new_case_and_says_so(small, tmp_path):
    circuit = ecsim.convert(small)
    assert ecsim.write(circuit, tmp_path / "same.m").encode("cp1252") == small.read_bytes()
    assert "gencost" in ecsim.write(circuit.set("L1", x=0.04).remove("L2", "D30"), tmp_path / "kept.m")
    with pytest.warns(UserWarning, match="no place for L9, so this is a new case, without its costs"):
        text = ecsim.write(edited := circuit.add("L9 10 20 x=0.1"), tmp_path / "new.m")
    assert distance(ecsim.power_flow(edited), by_pypower(matrices(text))) < 1e-8


def test_convert_writes_the_format_of_the_extension(cli):
    cli.write("grid.ecn", THREE_BUS)
    assert cli("convert", "grid.ecn", "-o", "grid.m").status == 0
    assert (
        distance(ecsim.power_flow(ecsim.parse(THREE_BUS)), by_pypower(matrices((cli.folder / "grid.m").read_text())))
        < 1e-8
    )
    for name, message in (
        ("x.raw", "updating a PSS/E RAW file"),
        ("x.json", "updating a pandapower"),
        ("x.dss", "updating an OpenDSS"),
        ("x.xlsx", "cannot be written as .xlsx"),
        ("grid.m", "overwrite an input"),
    ):
        done = cli("convert", "grid.m", "-o", name)
        assert (done.status, message in done.err) == (2, True)
    assert sorted(path.name for path in cli.folder.iterdir()) == ["grid.ecn", "grid.m"]
