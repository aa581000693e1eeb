"""Customers and laterals on another phase than the record's. The truth is OpenDSS's."""

import numpy as np
import pytest
from support import ROOT

import ecsim

pd = pytest.importorskip("pandas")
dss = pytest.importorskip("dss")

STREET = ROOT / "tests" / "frontend" / "studies" / "faults" / "street"
FEEDER = """New Circuit.lane basekv=11 pu=1.02 mvasc3=100 mvasc1=80
New Transformer.tr buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4 %loadloss=1.2
New LineCode.main nphases=3 r1=0.32 x1=0.075 r0=1.28 x0=0.09 c1=0 c0=0 units=km
New LineCode.one nphases=1 rmatrix=[1.2] xmatrix=[0.09] cmatrix=[0] units=km
New Line.m1 lv p1 linecode=main length=200 units=m
New Line.m2 p1 p2 linecode=main length=200 units=m
New Line.lane p1.{0} q1.{0} linecode=one length=60 units=m
New Line.on q1.{0} q2.{0} linecode=one length=60 units=m
New Load.first bus1=q1.{0} phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.second bus1=q2.{0} phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.shop bus1=p2.{1} phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.north bus1=p2.1 phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.south bus1=p2.2 phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.west bus1=p1.3 phases=1 kv=0.23 kw=3 vminpu=0.8
New Load.east bus1=p1.1 phases=1 kv=0.23 kw=3 vminpu=0.8
Set voltagebases=[11 0.4]
CalcVoltageBases
Solve
"""


def test_the_street_names_one_house():
    circuit = ecsim.convert(STREET / "street.dss").with_readings(STREET / "tags.csv")
    calibration = ecsim.calibrate(circuit, STREET / "day.csv")
    (finding,) = calibration.findings
    assert [finding[key] for key in ("kind", "element", "stated", "estimated")] == ["phase", "Dhouse7", "b", "c"]
    assert "Ls7 pole3 house7 ph=c" in ecsim.write(calibration.circuit)


def test_a_lateral_and_a_customer_on_a_shared_pole_from_energies(tmp_path):
    engine, random, rows = dss.DSS.NewContext(), np.random.default_rng(0), []
    engine.Text.Commands(FEEDER.format(2, 3))
    solved = engine.ActiveCircuit
    for _ in range(40):
        for load in solved.Loads:
            load.kW, load.PF = random.uniform(0.3, 6), 0.95
        solved.Solution.Solve()
        read = [
            (solved.ActiveCktElement.Powers[0] / 4, solved.ActiveCktElement.VoltagesMagAng[0]) for _ in solved.Loads
        ]
        rows.append(np.ravel(read + [0.003, 0.2] * random.standard_normal((len(read), 2))))
    columns = ["type", "device", "sigma", "unit", "tag"]
    kinds = ("p", 0.003, "kWh"), ("vm", 0.2, "V")
    meters = [(key, name, sd, unit, f"{name}.{key}") for name in solved.Loads.AllNames for key, sd, unit in kinds]
    table = pd.DataFrame(meters, columns=columns)
    series = pd.DataFrame(rows, pd.date_range("2026-03-02", periods=40, freq="15min"), table.tag)
    series["east.vm"] *= 1.005
    (record := tmp_path / "record.dss").write_text(FEEDER.format(3, 1))
    calibration = ecsim.calibrate(ecsim.convert(record).with_readings(table), series)
    findings = {each["element"]: each["estimated"] for each in calibration.findings}
    assert findings == {"Lane": "b", "Dshop": "c"}
    later = ecsim.run_series(ecsim.parse(ecsim.write(calibration.circuit)), series[:6])
    assert set(later.status + later.suspects) == {"solved"}
