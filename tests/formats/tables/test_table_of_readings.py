import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples

import ecsim
from ecsim.formats.tables import rows, with_readings, workbook

GRID = """Station
.bus Netz kv=110
.bus Süd kv=20
.bus Dorf kv=20
.bus Werk kv=20
V1 Netz vm=113kV
T1 Netz Süd r=0.01pu x=0.3pu step=1.5%
L2 Süd Dorf r=1.2ohm x=0.7ohm
L3 Süd Werk r=0.8ohm x=0.6ohm
L4 Süd Werk r=0.9ohm x=0.6ohm
D2 Dorf p=5MW q=1MVAr
D3 Werk p=9MW q=3MVAr
.pf
"""
CARDS = """.bus Süd zero
P1 Netz vm=113.1kV+-0.2kV va=0+-0.02
R1 Süd vm=20.25kV+-0.5%
R2 Süd branch=L2 p=5.08MW+-0.1MW q=1050kVAr+-2% im=148.5A+-2A
R3 Werk p=9.02MW q=2.95MVAr vm=11.55kVln+-0.05kVln
R4 Werk branch=L4 p=-4.31MW+-0.1MW
.se
"""
TABLE = """Type,Bus,Branch,To,Circuit,Value,Sigma,Unit,Tag,Scale
U,Netz,,,,113.1,0.2,kV,N.U,
va,Netz,,,,0,0.02,deg,,
vm,Süd,,,,20.25,0.5%,kV,,
p,Süd,L2,,,5.08,0.1,MW,S.L2.P,
q,süd,,Dorf,,1050,2%,kvar,,
i,Süd,l2,,,148.5,2,A,,
p,Werk,,,,-9.02,,MW,W.P,-1
Q,Werk,,,,2.95,,MVAr,,
v,Werk,,,,11.55,0.05,kVln,,
p,Werk,,Süd,2,-4.31,0.1,MW,,
"""


def table(tmp_path, text, grid=GRID, encoding="utf-8"):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return with_readings(ecsim.parse(grid), tmp_path / "t.csv")


def german(text):
    return "\r\n".join(line.replace(",", ";").replace(".", ",") for line in text.splitlines())


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "only"])
    sheet = book.create_sheet("Meters")
    sheet.append(["Measurements of 1 March"])
    for line in TABLE.splitlines():
        sheet.append(
            [
                pd.to_numeric(cell) if cell[-1:].isdigit() and cell[0] in "-0123456789" else cell or None
                for cell in line.split(",")
            ]
        )
    for cell in sheet["G"]:
        if str(cell.value).endswith("%"):  # as Excel stores a typed percentage
            cell.value, cell.number_format = float(cell.value[:-1]) / 100, "0.0%"
    book.save(path)


@pytest.mark.parametrize("form", ["csv", "german", "utf-16", "xlsx", "parquet", "frame"])
def test_every_form_gives_the_estimate_of_the_cards(tmp_path, form):
    frame, source = pd.read_csv(io.StringIO(TABLE)), tmp_path / f"t.{form}"
    {
        "csv": lambda: source.write_text(TABLE, "utf-8"),
        "german": lambda: source.write_bytes(("Messwerte;;\r\n" + german(TABLE)).encode("cp1252")),
        "utf-16": lambda: source.write_text(TABLE.replace(",", "\t"), "utf-16"),
        "xlsx": lambda: save_workbook(source),
        "parquet": lambda: frame.to_parquet(source),
        "frame": lambda: None,
    }[form]()
    circuit = with_readings(ecsim.parse(GRID), frame if form == "frame" else source)
    found, expected = ecsim.run(circuit), ecsim.run(ecsim.parse(GRID + CARDS))
    assert (found.analysis, found.status, circuit.warnings) == ("se", "solved", ())
    assert found.voltage == pytest.approx(expected.voltage, abs=1e-10)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    assert ecsim.run(ecsim.parse(ecsim.write(circuit))).voltage == pytest.approx(expected.voltage, abs=1e-10)


def test_only_a_reading_of_the_injection_ends_a_zero_injection(tmp_path):
    circuit = table(tmp_path, TABLE)
    assert circuit.zero_injection.tolist() == [False, True, False, False]
    more = pd.DataFrame({"type": ["p"], "bus": ["Süd"], "value [MW]": [0.1]})
    assert not with_readings(circuit, more).zero_injection.any()


def test_every_bad_row_is_reported_with_its_place_and_a_mend(tmp_path):
    bad = {
        "vm,Dorff,,,,20,,kV": "t.csv:2:4: error: column Bus: there is no bus 'Dorff'|did you mean 'Dorf'",
        "p,Süd,,Werk,,1,,MW": "L3 (circuit 1), L4 (circuit 2)",
        "p,Netz,L2,,,1,,MW": "L2 does not touch bus Netz|L2 runs from Süd to Dorf",
        "pp,Süd,,,,1,,MW": "not a type of reading|did you mean 'p'",
        "p,Süd,,,,1,,kV": "column Unit: kV is not a unit of active power",
        "vm,Süd,,,,20.5,,": "has no unit|give the unit kV",
        "vm,Süd,,,,-20,,kV": "vm must be above 0",
        "p,Süd,,,,1.2.3,,MW": "column Value: '1.2.3' is not a number",
        "p,Süd,,,,7.3-,,MW": "'7.3-' is not a number",
        "p,Süd,,,,1,-1,MW": "column Sigma: a deviation cannot be negative",
        "p,,L2,,,1,,MW": "at which end",
        "p,Dorf,,Werk,,1,,MW": "no branch joins Dorf and Werk|branches go to Süd",
        "pos,,L2,,,1": "L2 has no tap changer",
        "state,,L2,,,2": "'2' is not a state",
        "p,Süd,,,,1,5,0,1,MW,t,1": "more cells than the header",
    }
    with pytest.raises(ecsim.InputError) as caught:
        table(tmp_path, "\n".join([TABLE.splitlines()[0], *bad]))
    assert [entry.position.line for entry in caught.value.diagnostics] == list(range(2, 2 + len(bad)))
    for entry, said in zip(caught.value.diagnostics, bad.values()):
        assert all(part in str(entry) for part in said.split("|")), entry


def test_a_misspelt_heading_is_not_passed_over(tmp_path):
    with pytest.raises(ecsim.InputError, match="did you mean 'branch'"):
        table(tmp_path, TABLE.replace("Branch", "Brnach"))
    assert "'Owner' is not read" in str(table(tmp_path, TABLE.replace("Tag", "Owner")).warnings[0])


def test_units_in_headings_cells_and_a_row_of_their_own(tmp_path):
    for text in (
        "type,from,value [MW],sd [%]\np,Dorf,5,2\nq,Dorf,1,2\n",
        "type,bus,value,std_dev\n,,MW,%\np,Dorf,5,2\nq,Dorf,1,2\n",
        "type;bus;value;sigma\np;Dorf;5000,0 kW;0,1 MW\nq;Dorf;1 MVAr;±2 %\n",
    ):
        readings = table(tmp_path, text).readings
        assert readings.values == pytest.approx([0.05, 0.01])
        assert readings.deviations(readings.values) == pytest.approx([0.001, 0.0002])


def test_a_code_page_that_cannot_be_known_gets_a_warning(tmp_path):
    (warning,) = table(tmp_path, "type,bus,value,tag\nvm,Dorf,1,Plzeň\n", encoding="cp1250").warnings
    assert "t.csv:2:15: warning" in str(warning)


def test_states_and_tap_positions(tmp_path):
    circuit = table(tmp_path, TABLE + "state,,L3,,,open,,,CB3\npos,Netz,,Süd,,-2\n")
    typed = (GRID + CARDS).replace("step=1.5%", "step=1.5% pos=-2").replace("r=0.8ohm", "off r=0.8ohm")
    assert ecsim.estimate(circuit).voltage == pytest.approx(ecsim.estimate(ecsim.parse(typed)).voltage, abs=1e-9)
    closed = ecsim.Estimator(circuit).solve({"CB3": "closed", "T1.pos": 0})
    assert closed.voltage == pytest.approx(ecsim.estimate(ecsim.parse(GRID + CARDS)).voltage, abs=1e-9)


def test_a_snapshot_by_name_or_tag(tmp_path):
    estimator = ecsim.Estimator(table(tmp_path, TABLE), "wls")
    typed = (GRID + CARDS).replace("p=9.02MW", "p=9.2MW").replace("q=2.95MVAr", "q=0.03").replace("im=148.5A+-2A", "")
    expected = ecsim.estimate(ecsim.parse(typed), "wls").voltage
    values = {"rtuwerk.q": 0.03, "RTUSüd_L2.im": None, "W.P": -9.2}
    for snapshot in (values, pd.Series(values), pd.Series(values)[::-1]):
        assert estimator.solve(snapshot).voltage == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ecsim.InputError, match=r"did you mean 'RTUWerk\.q'"):
        estimator.solve({"RTUWerk.qq": 0.03})
    with pytest.raises(ecsim.InputError, match="no such reading"):
        estimator.solve(pd.Series(estimator.circuit.readings.values)[::-1])


def test_the_directive_and_the_flag(cli):
    cli.write("sub/t.csv", TABLE)
    stepped = GRID.replace("x=0.3pu", "x={x}pu").replace(".pf", ".readings t.csv\n.step x list 0.2 0.3")
    results = ecsim.run(ecsim.load(cli.write("sub/grid.ecn", stepped)))
    assert results[1].voltage == pytest.approx(ecsim.estimate(ecsim.parse(GRID + CARDS)).voltage, abs=1e-10)
    assert "overwrite an input" in cli("run", "sub/grid.ecn", "-o", "sub/t.csv").err
    cli.write("plain.ecn", GRID)
    assert "10 readings" in cli("check", "plain.ecn", "--readings", "sub/t.csv").out
    done = cli("run", "plain.ecn", "--readings", "sub/t.csv", "-o", "r.html", "--table", "readings")
    assert (done.status, len(done.out.splitlines())) == (0, 11)


def test_a_matpower_case_from_a_spreadsheet(cli):
    flow = ecsim.power_flow(ecsim.convert("case14"))
    buses = flow.to_dataframe("buses")
    parts = [("vm", "vm", "pu"), ("p", "p_mw", "MW"), ("q", "q_mvar", "MVAr")]
    meters = [(key, int(bus), buses[column][bus], unit) for bus in buses.index for key, column, unit in parts]
    pd.DataFrame(meters, columns=["type", "bus", "value", "unit"]).to_excel(cli.folder / "m.xlsx")
    assert cli("run", "case14", "--readings", "m.xlsx", "-o", "out.json").status == 0
    (entry,) = cli.json("out.json")["analyses"]
    assert entry["analysis"] == "se"
    assert [bus["va"] for bus in entry["buses"]] == pytest.approx(flow.va, abs=1e-6)


def test_the_measurement_table_of_pandapower():
    import pandapower as pp

    net = pp.create_empty_network()
    a, b, c = (pp.create_bus(net, kv, index=k) for k, kv in ((7, 110), (0, 20), (3, 20)))
    pp.create_ext_grid(net, a)
    trafo = pp.create_transformer(net, a, b, "25 MVA 110/20 kV", index=4)
    line = pp.create_line(net, b, c, 3, "NA2XS2Y 1x240 RM/25 12/20 kV", index=9)
    pp.create_load(net, c, 6, 2)
    pp.runpp(net, numba=False)
    circuit = ecsim.convert(net)
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[a], 0.004, a)
    pp.create_measurement(net, "p", "trafo", net.res_trafo.p_lv_mw[trafo], 0.1, trafo, "lv")
    pp.create_measurement(net, "q", "line", net.res_line.q_to_mvar[line], 0.1, line, c)
    pp.create_measurement(net, "p", "bus", 6, 0.1, c)
    pp.create_measurement(net, "q", "bus", 2, 0.1, c)
    pp.create_measurement(net, "i", "line", net.res_line.i_from_ka[line], 0.002, line, "from")
    result = ecsim.estimate(with_readings(circuit, net.measurement))
    assert result.objective < 1e-6
    assert result.to_dataframe().vm[["b7", "b0", "b3"]].tolist() == pytest.approx(net.res_bus.vm_pu[[a, b, c]].tolist())


def test_limits_refuse_before_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MOST_ROWS", 9)
    with pytest.raises(ecsim.InputError, match="more rows than the limit of 9"):
        table(tmp_path, TABLE)
    monkeypatch.setattr(workbook, "UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", " " * 2**21)
    with pytest.raises(ecsim.InputError, match="unpacks to more than the limit of 1 MB"):
        with_readings(ecsim.parse(GRID), tmp_path / "big.xlsx")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    save_workbook(folder / "t.xlsx")
    pd.read_csv(io.StringIO(TABLE)).to_parquet(folder / "t.parquet")
    return folder / "damaged", [TABLE.encode()] * 4 + [path.read_bytes() for path in sorted(folder.iterdir())]


@examples(60, 500)
@given(st.data())
def test_a_damaged_table_is_read_or_refused(samples, data):
    path, originals = samples
    damaged = bytearray(data.draw(st.sampled_from(originals)))
    pieces = st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"inf", b"1e999", b"%", b";", b"state"])
    for at, cut, new in data.draw(
        st.lists(st.tuples(st.integers(0, len(damaged)), st.integers(0, 4), pieces), max_size=4)
    ):
        damaged[at : at + cut] = new
    path.write_bytes(damaged)
    try:
        assert not np.isinf(with_readings(ecsim.parse(GRID), path).readings.values).any()
    except ecsim.InputError as error:
        assert error.diagnostics[0].position.file == str(path)
