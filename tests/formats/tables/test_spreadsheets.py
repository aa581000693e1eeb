"""Tables as spreadsheets hold them, with the names of the user's own model."""

from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
from pyarrow import parquet

import ecsim
from ecsim.formats.tables.times import HOUR, read_time

GRID = ecsim.parse("t\n.bus a kv=110\n.bus b kv=110\nV1 a\nL1 a b r=0.01 x=0.1\nD1 b\n")
HEAD = ["type", "bus", "branch", "value", "sigma", "unit", "scale"]
ROWS = [["vm", "a", None, 112.2, 0.5, "kV"], ["p", "a", "L1", 55, 1, "MW"], ["q", "a", "L1", 16, 1, "MVAr"]]
CSV = "type,bus,branch,value,sigma,unit\nvm,a,,112.2,0.5,kV\np,a,L1,55,1,MW\n"


def workbook(folder, **cells):
    book = openpyxl.Workbook()
    for row in (HEAD, *ROWS):
        book.active.append(row)
    for reference, value in cells.items():
        book.active[reference] = value
    return book, folder / "t.xlsx"


def read(book, path):
    book.save(path)
    return GRID.with_readings(path).readings


@pytest.mark.parametrize(
    ("form", "is_share"),
    [
        ("0.0%_)", True),
        ("0%;[Red]-0%", True),
        ("#,##0.0% ", True),
        ('0.00" %"', False),
        (r"0.00\%", False),
        ("0.00_%", False),
    ],
)
def test_a_percentage_is_known_by_its_format(tmp_path, form, is_share):
    book, path = workbook(tmp_path, E3=0.02)
    book.active["E3"].number_format = form
    readings = read(book, path)
    assert readings.deviations(readings.values)[1] == pytest.approx(0.02 * 0.55 if is_share else 0.02 / 100)


def test_a_formula_with_no_result_is_named(tmp_path):
    with pytest.raises(ecsim.InputError, match=r"(?s)column scale: the formula =-1 has no stored result.*cell G3"):
        read(*workbook(tmp_path, G3="=-1"))


@pytest.mark.parametrize("stored", [0, 16])
def test_a_placeholder_is_no_result(tmp_path, stored):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        for k, row in enumerate((HEAD, *ROWS)):
            sheet.write_row(k, 0, row)
        sheet.write_formula("D4", "=8*2", None, stored)
    if stored:
        assert GRID.with_readings(path).readings.values[2] == pytest.approx(0.16)
    else:
        with pytest.raises(ecsim.InputError, match=r"the formula =8\*2 has no stored result"):
            GRID.with_readings(path)


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    book, path = workbook(tmp_path)
    for cells in ("B2:B4", "C3:C4"):
        book.active.merge_cells(cells)
    assert read(book, path).names == ["RTUa.vm", "RTUa_L1.p", "RTUa_L1.q"]


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("Total,,,167.2,,", "the row 'Total' is no reading"),
        (",,Sum,167.2,,", "the row 'Sum' is no reading"),
        ("Exported on 3 March", "is no reading"),
        ("-----,---,---,---,---,---", ""),
        ("q,a,L1,#DIV/0!,1,MVAr", "'#DIV/0!' is no number, so the reading is taken as missing"),
        ("q,a,L1,I/O Timeout,1,MVAr", "is no number"),
        ("q,a,L1,16,#REF!,MVAr", "it is #REF!, so the row is left out"),
        ("vm,b,,0,1,kV", "a voltage of 0 is a dead meter's"),
    ],
)
def test_what_a_series_tolerates(cli, row, warning):
    circuit = GRID.with_readings(cli.write("t.csv", f"{CSV}{row}\n"))
    values = circuit.readings.values
    assert values[~np.isnan(values)] == pytest.approx([1.02, 0.55])
    assert [warning in each.message and each.position.line for each in circuit.warnings] == [4] * bool(warning)


def test_a_value_of_bad_quality_is_missing():
    table = pd.DataFrame({"type": "p", "bus": ["a", "b"], "value": 0.5, "quality": ["Good", "Bad"]})
    assert GRID.with_readings(table).readings.values == pytest.approx([0.5, np.nan], nan_ok=True)


@pytest.fixture(scope="module")
def converted():
    """Its lines' names, their indices and their places in the netlist all differ."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, name=["Mill", "Farm", "Town", "Quay"], index=[3, 5, 8, 9])
    pp.create_ext_grid(net, 3)
    pp.create_load(net, 9, 30)
    names = ["Line 3", "Line 7", "L1"]
    pp.create_lines(net, [3, 5, 8], [5, 8, 9], 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV", name=names, index=[7, 2, 4])
    return ecsim.convert(net)


def placed(circuit, bus, branch):
    changed = circuit.with_readings(pd.DataFrame({"type": ["p"], "bus": bus, "branch": branch, "value": 0.1}))
    return changed.readings.names[0], " ".join(map(str, changed.warnings))


@pytest.mark.parametrize(
    ("bus", "branch", "name"),
    [
        ("Farm", "Line 7", "RTUb5_L2.p"),
        ("5", "line 7", "RTUb5_L1.p"),
        ("mill", "LINE 3", "RTUb3_L1.p"),
        ("b9", "line 4", "RTUb9_L3.p"),
    ],
)
def test_elements_go_by_their_own_names(converted, bus, branch, name):
    assert placed(converted, bus, branch) == (name, "")


def test_a_name_with_two_meanings_is_not_taken_in_silence(converted):
    assert (
        "'L1' is taken as the netlist's name, though it is also the label of L3" in placed(converted, "Farm", "L1")[1]
    )
    with pytest.raises(ecsim.InputError, match="more than one branch has the label 'LINE 7'"):
        placed(converted, "Farm", "LINE 7")


@pytest.mark.parametrize(
    ("typed", "hint"), [("Line 1", "the grid has 'line 7"), ("Lien 3", "did you mean 'Line 3'"), ("L9", "the grid has")]
)
def test_no_hint_leads_to_another_element(converted, typed, hint):
    with pytest.raises(ecsim.InputError) as refusal:
        placed(converted, "Farm", typed)
    assert refusal.value.diagnostics[0].hint.startswith(hint)


def test_results_and_series_have_the_labels(converted):
    result = ecsim.power_flow(converted)
    assert result.tables["branches"]["label"] == ["line 7: Line 3", "line 2: Line 7", "line 4: L1"]
    assert "line 4: L1" in result.tables["violations"]["label"] and "line 2: Line 7" in str(result)
    metered = converted.with_readings(pd.DataFrame({"type": ["vm"], "bus": "Mill", "value": 1.0}))
    assert not ecsim.Estimator(metered).solve({"Line 7.state": "open"}).circuit.branches.live[1]


@pytest.mark.parametrize(
    ("row", "wrong", "offered"),
    [
        ("p,b,,5,,kWh", "'kW'", "an energy needs its interval"),
        ("p,b,,5,,mWatt", "'kW'", ""),
        ("p,b,,5000,,", "unit MW if", "MW or kW or W"),
    ],
)
def test_no_hint_leads_to_a_wrong_unit(cli, row, wrong, offered):
    cli.write("g.ecn", ecsim.write(GRID))
    said = cli("check", "g.ecn", "--readings", cli.write("t.csv", f"{CSV}{row}\n")).both
    assert "t.csv:4" in said and offered in said and wrong not in said


@pytest.mark.parametrize(("zone", "hours"), [("IST", 5.5), ("AEST", 10), ("ACDT", 10.5), ("JST", 9)])
def test_zones_by_name(zone, hours):
    assert read_time(f"2026-03-01 08:00 {zone}").offset == hours * HOUR


def test_a_zone_that_several_countries_have_is_named_or_refused(cli):
    grid = GRID.with_readings(cli.write("t.csv", CSV))
    text = "time,tag,value\n2026-03-29 00:30 {},RTUa.vm,1.01\n2026-03-29 02:30 IST,RTUa.vm,1.02\n"
    assert "IST is taken as India's" in str(
        ecsim.run_series(grid, cli.write("s.csv", text.format("IST")), cli.folder / "o.csv")
    )
    with pytest.raises(ecsim.InputError, match="IST has another meaning beside GMT"):
        ecsim.run_series(grid, cli.write("s.csv", text.format("GMT")))


def test_times_in_a_zone_that_arrow_does_not_find(cli):
    grid = GRID.with_readings(cli.write("t.csv", CSV))
    moments = pa.array([datetime(2026, 3, 1, hour, tzinfo=UTC) for hour in (8, 9)], pa.timestamp("us", "UTC"))
    times = moments.cast(pa.int64()).cast(pa.timestamp("us", "Nowhere/Known"))
    parquet.write_table(pa.table({"time": times, "RTUa.vm": [1.01, 1.02]}), path := cli.folder / "s.parquet")
    ecsim.run_series(grid, path, cli.folder / "o.csv")
    assert list(pd.read_csv(cli.folder / "o.csv")["time"]) == ["2026-03-01 08:00:00+00:00", "2026-03-01 09:00:00+00:00"]
    parquet.write_table(pa.table({"time": [[1], [2]], "RTUa.vm": [1.01, 1.02]}), path)
    with pytest.raises(ecsim.InputError, match="no stored value that can be read"):
        ecsim.run_series(grid, path)
