import csv
import json
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import openpyxl
import pytest
from hostile import HOSTILE, NAMES
from support import THREE_BUS

import ecsim
from ecsim.reports import data, workbook

STREET = """A street
.base mva=0.1
.bus a kv=0.4
.bus b kv=0.4
V1 a vm=400V
L1 a b r=0.1ohm x=0
D1 b p=39.6kW q=0
"""


def words(text, first):
    return next(line.split() for line in text.splitlines() if line.split()[:1] == [first])


def test_the_terminal_suits_its_units_to_the_grid(cli):
    # u (400 - u) / 0.1 = 39,600 at u = 389.84 V, so that 58.647 A flow and 3 * 58.647**2 * 0.1 W are lost
    out = cli("run", cli.write("x.ecn", STREET)).out
    assert words(out, "bus")[1:5] == ["vm", "[V]", "vm", "[pu]"]
    assert words(out, "b")[1] == "389.842"
    assert words(out, "branch")[-4:] == ["i_from", "[A]", "loss", "[kW]"]
    assert words(out, "L1")[-2:] == ["58.647", "1.0318"]
    assert "[V]" not in cli("run", "x.ecn", "--option", "units=pu").out
    assert "[MW]" not in cli("run", "tutorial").out
    assert "[MW]" in cli("run", "tutorial", "--option", "units=si").out


def test_a_reading_is_shown_as_it_was_given(cli):
    assert words(cli("run", "demo_town", "-o", "x.json").out, "RL5.im")[1::2] == ["126", "A"]
    (reading,) = (row for row in cli.json("x.json")["analyses"][0]["readings"] if row["bad"])
    assert (reading["measured_in_unit"], reading["unit"], reading["tag"]) == (126, "A", None)
    assert reading["estimated_in_unit"] == pytest.approx(reading["estimated"] * 40e3 / (3**0.5 * 20))


@pytest.mark.parametrize("name", ["demo_town", "demo_step", "demo_mc", "Größe 😀\nV1 é\nL1 é 😀 x=1\n"])
def test_the_streamed_json_is_the_document(name, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "_ROWS_AT_ONCE", 2)
    results = ecsim.run(ecsim.parse(name) if "\n" in name else ecsim.load(name), runs=3)
    results.save(tmp_path / "x.json")
    assert json.loads((tmp_path / "x.json").read_text("ascii")) == results.to_dict()


def test_new_columns_follow_the_released_ones(cli):
    cli("run", "demo_step", "-o", "x.csv")
    released = "bus,vm,va,vr,vi,vm_sd,va_sd,entry,analysis,status,step.load,"
    assert (cli.folder / "x.csv").read_text().startswith(released + "kv,vm_kv,p_mw,q_mvar")


def test_any_table_as_csv(cli):
    assert cli("run", "demo_town", "--table", "violations", "-o", "x.csv").status == 0
    assert [row["element"] for row in csv.DictReader((cli.folder / "x.csv").open())] == ["L2"]
    results = ecsim.run(ecsim.parse(STREET + "R1 a vm=400V\nR2 b p=39.6kW q=0\n.pf\n.se\n"))
    results.save(cli.folder / "x.csv", "readings")
    rows = [(row["measured_in_unit"], row["entry"]) for row in csv.DictReader((cli.folder / "x.csv").open())]
    assert rows == [("400.0", "2"), ("39.6", "2"), ("0.0", "2")]
    with pytest.raises(ecsim.InputError, match="the tables are buses, branches"):
        results.save(cli.folder / "y.csv", "lines")
    assert not (cli.folder / "y.csv").exists()


def test_a_workbook_has_every_table_and_no_formula(cli, monkeypatch):
    monkeypatch.setattr(workbook, "_SHEET_ROWS", 2)
    tags = ["=1+1", "<r><t>x</t></r>", "http://a.invalid", "007"]
    meters = "".join(f'R{k} b vm=390V vm.tag="{tag}"\n' for k, tag in enumerate(tags))
    cli("run", cli.write("x.ecn", "=A1" + STREET + meters + "Rp b p=39.6kW q=0\n.se"), "-o", "x.xlsx", "-o", "x.json")
    book, entry = openpyxl.load_workbook(cli.folder / "x.xlsx"), cli.json("x.json")["analyses"][0]
    assert [name for name in book.sheetnames if " " not in name] == [
        "summary",
        *ecsim.run(ecsim.load("tutorial")).tables,
    ]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "b"}
    rows = [row for name in ("readings", "readings 2", "readings 3") for row in list(book[name].values)[1:]]
    assert [row[8] for row in rows] == [*tags, None, None]
    assert list(book["branches"].values)[1] == pytest.approx(tuple(entry["branches"][0].values()))


def test_a_copy_keeps_its_tables():
    result = ecsim.run(ecsim.load("demo_town"))[0]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_asking_for_no_picture_imports_nothing_for_one(tmp_path):
    script = "import sys, ecsim; r = ecsim.run(ecsim.load('demo_town')); r.save('x.json'); str(r); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    ).stdout.split()
    assert "ecsim.reports.data" in modules
    assert not {"ecsim.reports.diagram", "matplotlib", "jinja2", "xlsxwriter", "pandas"} & set(modules)


def test_users_text_stays_text_in_the_other_outputs(cli):
    assert (
        cli("run", cli.write("x.ecn", HOSTILE), *(f"-ox.{kind}" for kind in ("csv", "svg", "json", "raw"))).status == 0
    )
    assert [row[0] for row in csv.reader((cli.folder / "x.csv").open())][1:] == [
        NAMES[0],
        "'" + NAMES[1],
        "'" + NAMES[2],
    ]
    assert [bus["name"] for bus in cli.json("x.json")["analyses"][0]["buses"]] == NAMES
    texts = list(ElementTree.parse(cli.folder / "x.svg").getroot().itertext())
    assert {HOSTILE.splitlines()[0], *NAMES} <= set(texts)
    shown = ecsim.run(ecsim.parse(HOSTILE))._repr_html_()
    assert "<script" not in shown
    assert "x&lt;img" in shown
    assert "\x1b" not in cli("run", cli.write("y.ecn", "\x1b[2J" + THREE_BUS)).out


def test_a_failed_run_still_gets_every_report(cli):
    cli.write("x.ecn", THREE_BUS + "D9 3 p=9 q=9")
    assert cli("run", "x.ecn", *(f"-ox.{kind}" for kind in ("csv", "png", "json", "raw", "html"))).status == 1
    assert "No solution" in (cli.folder / "x.html").read_text()
    assert (cli.folder / "x.csv").read_text().splitlines()[1] == "1" + "," * 12


def test_dataframes():
    result = ecsim.estimate(ecsim.load("tutorial"), "wls")
    assert result.to_dataframe().loc["3", "vm"] == result.vm[2]
    assert result.to_dataframe("readings")["measured"][0] == 1.0201


def test_a_missing_extra_gives_the_command_that_installs_it(cli, monkeypatch):
    for module in ("matplotlib", "pandas", "distributed", "xlsxwriter"):
        monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[plot]"' in cli("run", "tutorial", "-o", "x.png").err
    assert 'pip install ".[cluster]"' in cli("run", "demo_mc", "--scheduler", "tcp://127.0.0.1:1").err
    assert 'pip install ".[tables]"' in cli("run", "tutorial", "-o", "x.xlsx").err
    with pytest.raises(ecsim.EcsimError, match=r"\[tables\]"):
        ecsim.run(ecsim.load("tutorial")).to_dataframe()


def test_the_verdict_is_a_few_short_lines_with_limits_before_findings():
    _, _, limit, finding = str(ecsim.run(ecsim.load("demo_town"))[0]).split("\n\n")[1].splitlines()
    assert limit.startswith("1 limit is broken: L2 is loaded to 101.5%")
    assert finding.startswith("1 reading looks wrong: RL5.im.")
