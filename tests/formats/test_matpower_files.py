"""Case files as they are found. Each is a change to one small case, checked against a netlist written by hand."""

import numpy as np
import pytest
from mutation import CASE
from scipy.io import savemat
from support import CASE_AS_NETLIST as NETLIST
from support import worst

import ecsim

LOAD = "3 1 150 80"
GEN2 = "2 40 0 300 -300 1.01 100 1 250 0;"


@pytest.fixture
def convert(cli):
    return lambda text, encoding="utf-8", **meters: ecsim.convert(cli.write("case.m", text, encoding), **meters)


def check(circuit, netlist=NETLIST):
    result = ecsim.power_flow(ecsim.parse(ecsim.write(circuit)))
    assert worst(result, ecsim.power_flow(ecsim.parse(netlist)).voltage) < 1e-12


SAME_GRID = {
    "plain": CASE,
    "units changed afterwards": CASE.replace("50 30", "50000 0")
    .replace("150 80", "150000 0")
    .replace("0.01 0.03", "5.29 15.87")
    + """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  Sbase = mpc.baseMVA * 1e6;
mpc.branch(1, [BR_R BR_X]) = mpc.branch(1, [BR_R, BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;
pf = 0.8;
mpc.bus(2, QD) = mpc.bus(2, PD) * sin(acos(pf));
mpc.bus(end, QD) = 80;
""",
    "arithmetic in cells": "t = 4;\n"
    + CASE.partition("\n")[2]
    .replace(LOAD, "3 1 450/sqrt(9) 20*t")
    .replace("300 -300", "50/3 -50/3")
    .replace("50 30", "60 - 10 -2^2+ 34"),
    "if and return": CASE + "flag = 0;\nif flag\n mpc.bus(3,3) = 1;\n if 1, mpc = 1; end\nelseif flag > 1\n"
    " mpc = [];\nelse\n x = 1;\nend\nreturn;\nmpc.baseMVA = 1;",
    "if taken": CASE.replace(LOAD, "3 1 0 80")
    + "define_constants;\nif (mpc.baseMVA == 100) mpc.bus(mpc.bus(:,BUS_I)==3, PD) = 150; end",
    "harmless unknowns": CASE + "mpc.gencost = costs(mpc);\nx = foo(3); disp(x)\nfor k = 1:3\n y = k;\nend\n"
    "fprintf('100%% done\\n');\nend\nfunction c = costs(m)\nmpc.bus = 1;\nend",
    "commas and no semicolons": CASE.replace(" 0.9;", ",0.9").replace("1 3 0  0", "1, 3, 0 ,0"),
    "data on the bracket lines": CASE.replace("[\n", "[").replace(";\n];", "];"),
    "continuations and comments": CASE.replace(LOAD, "%{\n 9 9 9\n%}\n % 7 7 ]\n 3 1 ... it's ]\n 150 80").replace(
        "0.98 0 1;", "0.98 0 1; % tap [a"
    ),
    "Inf, NaN and extra columns": CASE.replace("300 -300", "Inf -Inf").replace("250 0;", "NaN 0 1 2 3;"),
    "cell arrays": CASE + "mpc.genfuel = {\n'coal % ]';\n'it''s gas'};",
    "version 1": CASE.replace("mpc = small", "[baseMVA, bus, gen, branch, areas] = small").replace("mpc.", ""),
    "another struct": CASE.replace("mpc", "grid"),
    "a struct copied": CASE + "other = mpc; other.bus(3,3) = 0;",
    "rows added and deleted": CASE.replace(GEN2, "3 9 9 0 0 1 100 1 0 0;")
    + f"mpc.gen(2,:) = [];\nmpc.gen(end+1,:) = [{GEN2}];",
    "baseKV of 0": CASE.replace(" 230 ", " 0 "),
    "several generators on a bus": CASE.replace(
        GEN2, "2 15 0 9 -9 1.3 100 1 0 0;\n2 25 0 9 -9 1.01 100 1 0 0;\n2 99 0 9 -9 1.2 100 0 0 0;"
    ),
    "no slack": CASE.replace("1 3 0  0", "1 2 0  0"),
}


@pytest.mark.parametrize("name", SAME_GRID)
def test_the_same_grid_written_another_way(convert, name):
    check(convert(SAME_GRID[name]))


def test_windows_text_and_bus_names(convert):
    circuit = convert((CASE + "mpc.bus_name = {'Malmö'; 'B'; 'C'};").replace("\n", "\r\n"), "cp1252")
    check(circuit)
    assert ".bus 1 kv=230 vm=1 va=0 vmin=0.9 vmax=1.1 ; Malmö" in ecsim.write(circuit)


@pytest.mark.parametrize("as_struct", [True, False])
def test_mat_files(cli, as_struct):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1], [2, 1, 100, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1]]
    fields = {
        "baseMVA": 100,
        "bus": bus,
        "gen": [[1, 0, 0, 9, -9, 1, 100, 1]],
        "branch": [[1, 2, 0, 0.3, 0, 0, 0, 0, 0, 0, 1]],
    }
    savemat(cli.folder / "case.mat", {"grid": fields} if as_struct else fields)
    assert ecsim.power_flow(ecsim.convert(cli.folder / "case.mat")).voltage[1] == pytest.approx(0.9 - 0.3j)
    assert "cannot read this .mat" in cli("convert", cli.write("bad.mat", "nonsense")).err


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, 3) = mystery(mpc.bus(:, 3));",
        "k = rand(1); mpc.baseMVA = k;",
        "for k = 1:3, mpc.bus(k, 3) = 0; end",
        "if exist('x'), mpc.gen(1, 2) = 0; end",
        "if nargin > 0, return; end; mpc.bus(1, 3) = 5;",
        "mpc.('bus') = 1;",
        "eval('mpc.baseMVA = 1');",
        "adjust_loads",
        "load other.mat",
        "mpc.bus(:, 3) = sqrt(-mpc.bus(:, 3));",
        "mpc.bus(9, 3) = mpc.bus(10, 3);",
        "mpc.bus = zeros(1e9, 1e9);",
        "mpc.bus(3, 3) = sqrt(4);\nfunction y = sqrt(x)\ny = 1;",
    ],
)
def test_what_could_change_the_grid_is_refused_with_its_line(convert, statement):
    with pytest.raises(ecsim.InputError, match="cannot be evaluated") as caught:
        convert(CASE + statement)
    assert caught.value.diagnostics[0].position.line == 18


def test_a_file_is_never_executed(cli):
    cli.write("case.m", CASE + "system('touch ran');")
    assert cli("convert", "case.m").status == 0
    assert not (cli.folder / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        (LOAD, "3 1 150", 7, "12 cells where others have 13"),
        (LOAD, "3 1 NaN 80", 7, "no usable Pd"),
        (LOAD, "2 1 150 80", 7, "repeats"),
        (LOAD, "3 1 150x 80", 7, "cannot be evaluated"),
        ("1 3 0.02", "1 4 0.02", 15, "not in the bus table"),
        ("0.98 0 1;\n];", "0.98 0 1;", 13, "never closed"),
    ],
)
def test_a_damaged_table_is_refused_at_its_row(convert, old, new, line, message):
    with pytest.raises(ecsim.InputError, match=message) as caught:
        convert(CASE.replace(old, new))
    assert caught.value.diagnostics[0].position.line == line


def test_ratings_and_names_are_kept(convert):
    text = ecsim.write(convert(CASE + "mpc.branch(1,6) = 250; mpc.gen_name = {'Hydro'; 'Coal'};"))
    assert ecsim.parse(text).branches.s == pytest.approx([2.5, np.nan, np.nan], nan_ok=True)
    assert "; Coal" in text


def test_a_shifter_from_a_bus_to_itself_is_the_sum_of_its_admittances(convert):
    circuit = convert(CASE + "mpc.branch(4,:) = [3 3 0 4 0.2 0 0 0 2 60 1];")
    check(circuit, NETLIST + f"Y3 3 b={-(1 + 1 / 4 - 2 * 0.5 / 2) / 4 + 0.1 * (1 + 1 / 4)}")


def test_bus_numbers_are_kept(convert):
    circuit = convert(
        CASE + "n = [70 5 900];\nmpc.bus(:,1) = n';\nmpc.gen(:,1) = n(mpc.gen(:,1));\n"
        "mpc.branch(:,1:2) = n(mpc.branch(:,1:2));"
    )
    check(circuit)
    assert (circuit.buses.names, circuit.branches.names) == (["70", "5", "900"], ["L1", "L2", "T3"])


@pytest.mark.parametrize(
    ("statement", "old", "new", "said"),
    [
        ("mpc.gen(2,8) = 0;", "G2 2 p=0.4 vm=1.01", "", "bus 2: no generator is in service"),
        ("mpc.bus(2,2) = 1; mpc.gen(2,3) = 7;", "vm=1.01", "q=0.07", ""),
        ("mpc.bus(2,8) = 0.9;", "", "", ""),
        ("mpc.gen(1,8) = 0; mpc.bus(2,9) = 3;", "V1 1 vm=1.02", "V2 2 vm=1.01 va=3", "bus 2: its island has no slack"),
        ("mpc.bus(2,[2 9]) = [3 -1];", "G2 2 p=0.4", "V2 2 va=-1", ""),
        ("mpc.branch(3,1:2) = [3 2];", "T3 2 3", "T3 3 2", ""),
        ("mpc.branch(2,10) = 4;", "L2 1 3", "T2 1 3 shift=4", ""),
        ("mpc.branch(2,3:4) = [-0.002 -0.5];", "r=0.02 x=0.05", "r=-0.002 x=-0.5", ""),
        ("mpc.branch(2,11) = 0;", "L2 1 3 r=0.02 x=0.05", "", ""),
        ("mpc.dcline = [1 3 1 10 9];", "", "", "'dcline': not modelled"),
        ("mpc.switch = [1 3 1];", "", "", "'switch': not modelled"),
        ("mpc.branch(1,23) = 0.1;", "", "", "branch column 23"),
    ],
)
def test_roles_and_orientation_follow_runpf(convert, statement, old, new, said):
    circuit = convert(CASE + statement)
    check(circuit, NETLIST.replace(old, new))
    assert said in " ".join(warning.message for warning in circuit.warnings)


ISLANDS = (
    CASE
    + """mpc.bus(4:8,:) = [mpc.bus; mpc.bus(2:3,:)]; mpc.bus(4:8,1) = 4:8;
mpc.bus(4,2) = 2; mpc.bus(5,2:6) = [1 100 0 0 0]; mpc.bus(6,2) = 4;
mpc.gen(3,:) = mpc.gen(1,:); mpc.gen(3,[1 6]) = [4 1];
mpc.branch(4:6,:) = [4 5 0 0.3 0 0 0 0 0 0 1; 3 6 0 0.1 0 0 0 0 0 0 1; 7 8 0 0.1 0 0 0 0 0 0 1];
"""
)


def test_islands_and_dead_buses(convert):
    result = ecsim.power_flow(ecsim.parse(ecsim.write(convert(ISLANDS))))
    assert result.voltage[:5] == pytest.approx([*ecsim.power_flow(ecsim.parse(NETLIST)).voltage, 1, 0.9 - 0.3j])
    assert np.isnan(result.vm[5:]).all()
    assert result.unobservable == ["7", "8"]


@pytest.mark.parametrize("measure", ["paper", "scada"])
def test_meters_on_islands_and_dead_buses(convert, measure):
    result = ecsim.estimate(ecsim.parse(ecsim.write(convert(ISLANDS, measure=measure, noise="none"))))
    assert (result.status, result.method) == ("solved", "ecf" if measure == "paper" else "wls")
    assert result.indices["max_abs"] < 1e-7
    assert "Switched off: bus 6, 7, 8" in str(result)


@pytest.mark.parametrize(
    ("case", "pmus", "injections"), [("case14", 3, 6), ("case57", 7, 27), ("case118", 10, 50), ("case300", 21, 129)]
)
def test_the_papers_meter_mix_and_noise(case, pmus, injections):
    circuit, exact = ecsim.convert(case, "paper", seed=4), ecsim.convert(case, "paper", seed=4, noise="none").readings
    readings = circuit.readings
    assert (readings.of("vr").sum(), (readings.of("im") & (readings.branch < 0)).sum()) == (pmus, injections)
    for keys, limit in (("vm im", 0.004), ("pf", 0.006), ("vr vi ir ii", 0.0002)):
        chosen = readings.of(*keys.split()) & (exact.values != 0)
        assert 0.8 * limit < np.abs(readings.values[chosen] / exact.values[chosen] - 1).max() < limit + 1e-8
    assert (
        ecsim.write(circuit)
        == ecsim.write(ecsim.convert(case, "paper", seed=4))
        != ecsim.write(ecsim.convert(case, "paper"))
    )
