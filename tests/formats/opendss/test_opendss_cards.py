"""Converted circuits, against OpenDSS's own solution of the same script."""

import csv

import numpy as np
import pytest
from support import DATA, needs_data

import ecsim

dss = pytest.importorskip("dss")
from dss_circuits import distance  # noqa: E402

HEAD = """\
new circuit.test basekv=12.47 pu=1.02 mvasc3=300 mvasc1=250
new linecode.oh nphases=3 units=mi rmatrix=[.35|.16 .34|.16 .15 .34] xmatrix=[1.02|.5 1.05|.42 .38 1.03]
new line.head sourcebus m linecode=oh length=2 units=km
new load.skew bus1=m.1 phases=1 kv=7.2 kw=400 pf=0.9
"""
CIRCUITS = {
    "load models": """\
new loadshape.peak npts=3 mult=[10 70 30] useactual=yes
new load.m2 bus1=m kv=12.47 kw=300 kvar=100 model=2
new load.m3 bus1=m.2.3 phases=1 conn=delta kv=12.47 kw=300 kvar=100 model=3
new load.m4 bus1=m.1.2 phases=2 kv=12.47 kw=300 kvar=100 model=4 cvrwatts=0.7 cvrvars=2.5
new load.m5 bus1=m conn=delta kv=13.8 kw=300 kvar=100 model=5
new load.m6 bus1=m kv=12.47 kw=300 kvar=100 model=6
new load.m7 bus1=m conn=delta kv=11 kw=300 kvar=100 model=7
new load.m8 bus1=m.3 phases=1 kv=7.2 kw=300 kvar=100 model=8 zipv=[.3 .2 .5 .6 .1 .3 .5]
new load.high bus1=m.2 phases=1 kv=6 kw=100 model=8 zipv=[.3 .2 .5 .6 .1 .3 0]
new load.open bus1=m.1.2.3 phases=2 conn=delta kv=12.47 kw=200 status=fixed
new load.star bus1=m.1.2.3.4 kv=12.47 kw=200 model=2
new load.shaped bus1=m kv=12.47 yearly=peak
new load.gone bus1=m kv=12.47 kw=900 enabled=no
set loadmult=0.8
""",
    "generation": """\
new generator.pq bus1=m kv=12.47 kw=500 pf=0.95
new generator.z bus1=m conn=delta kv=12.47 kw=300 model=2
new generator.one bus1=m.2.3 phases=1 conn=delta kv=12.47 kw=100
new line.far m far linecode=oh length=3 units=mi
new xycurve.vv npts=4 xarray=[.9 .98 1.0 1.1] yarray=[1 0 0 -1]
new pvsystem.pv bus1=far kv=12.47 pmpp=900 kva=1000 irradiance=0.8
new invcontrol.vv mode=voltvar vvc_curve1=vv
new storage.out bus1=far.2 phases=1 kv=7.2 kwrated=100 kwhrated=400 state=discharging
new storage.in bus1=m kv=12.47 kwrated=200 kwhrated=400 %stored=30 state=charging
new isource.i bus1=far amps=3 angle=10
""",
    "shunts and reactors": """\
new capacitor.wye bus1=m kv=12.47 numsteps=2 kvar=[300 300] states=[1 0]
new capacitor.delta bus1=m kv=12.47 kvar=300 conn=delta
new capacitor.floating bus1=m bus2=m.4.4.4 kv=12.47 kvar=300
new capacitor.switched bus1=m kv=12.47 kvar=600
new capcontrol.c element=line.head terminal=2 capacitor=switched type=voltage ptratio=60 on=100 off=110
new capacitor.series bus1=m bus2=s cuf=900
new reactor.series bus1=s bus2=t z1=[.1 1] z0=[.3 2]
new reactor.shunt bus1=t.2 phases=1 kv=7.2 kvar=50 rp=9000
new load.t bus1=t.3 phases=1 kv=7.2 kw=200
""",
    "geometry and a neutral": """\
new wiredata.w runits=mi rac=.306 gmrunits=ft gmrac=.0244 radunits=in diam=.721 normamps=530
new cndata.cn k=13 diastrand=.064 rstrand=2.8 epsr=2.3 inslayer=.22 diains=1.06 diacable=1.16 rac=.077 gmrac=.2
~ diam=.573 runits=kft radunits=in gmrunits=in
new linegeometry.four nconds=4 nphases=4
~ cond=1 wire=w units=ft x=-4 h=28 cond=2 wire=w x=-1.5 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
new linegeometry.cable nconds=1 nphases=1 cond=1 cncable=cn x=0 h=-4 units=ft
new linespacing.two nconds=3 nphases=2 units=ft x=[-1 1 0] h=[28 28 24]
new line.four m.1.2.3.0 k.1.2.3.4 geometry=four length=900 units=m
new line.on k.1.2.3.4 e.2.1.3.4 geometry=four length=2000 units=ft
new reactor.rod bus1=e.4 phases=1 r=25 x=0
new line.cable m.2 c.2 geometry=cable length=40000 units=cm
new line.spaced m.1.3 d.1.3 phases=2 spacing=two wires=[w w w] length=1 units=kft
new load.e bus1=e.1.4 phases=1 kv=7.2 kw=500
new load.k bus1=k.1.2.3.4 kv=12.47 kw=500
new load.c bus1=c.2 phases=1 kv=7.2 kw=500
""",
    "transformers": """\
new xfmrcode.ct phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] %imag=.5 %rs=[.6 1.2 1.2] %noloadloss=.2
~ xhl=2.04 xht=2.04 xlt=1.36
new transformer.ct xfmrcode=ct buses=[m.2.0 h.1.0 h.0.2]
new load.h bus1=h.1 phases=1 kv=.12 kw=8
new load.hh bus1=h.1.2 phases=1 kv=.24 kw=8
new transformer.lead buses=[m a.1.2.3.4] conns=[d w] kvs=[12.47 .48] kvas=[500 500] xhl=5 leadlag=euro
~ taps=[1.025 1] wdg=2 rneut=0.05 xneut=0.02
new load.a bus1=a.1 phases=1 kv=.277 kw=40
new transformer.up buses=[m u] conns=[d w] kvs=[12.47 34.5] kvas=[900 900] xhl=6 taps=[1.01 .983] %imag=1
new load.u bus1=u.2 phases=1 kv=19.9 kw=100
new transformer.three windings=3 buses=[m p q] conns=[w w d] kvs=[12.47 4.16 2.4] kvas=[900 700 300]
~ xhl=7 xht=12 xlt=4 %noloadloss=.2 %imag=1 taps=[1 1.0125 1]
new load.p bus1=p.1 phases=1 kv=2.4 kw=100
new load.q bus1=q.1.2 phases=1 kv=2.4 kw=100
new transformer.o1 phases=1 buses=[m.1 o.1.2] kvs=[7.2 .24] kvas=[50 50] xhl=2
new transformer.o2 phases=1 buses=[m.2 o.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
new load.o bus1=o conn=delta kv=.24 kw=20
new transformer.odd phases=1 windings=3 buses=[m.3 w.1.0 w.0.2] kvs=[7.2 .12 .125] kvas=[25 25 25]
~ xhl=2 xht=2.2 xlt=1.4
new load.w bus1=w.2 phases=1 kv=.12 kw=5
new transformer.reg buses=[m r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.1
new regcontrol.reg transformer=reg winding=2 vreg=124 ptratio=60
new load.r bus1=r kv=12.47 kw=300
""",
    "open conductors and ties": """\
new line.a m a linecode=oh length=1 units=mi
new line.b m a linecode=oh length=2 units=mi
new line.cable m a r1=.1 x1=.1 r0=.3 x0=.3 c1=300 c0=300 length=4 units=km
new line.tie m a switch=yes
new line.spare m nowhere enabled=no
new line.fifty m a basefreq=50 length=5
new load.a bus1=a kv=12.47 kw=2000
new vsource.second bus1=a.2 phases=1 basekv=7.2 pu=1.01 angle=-121 r1=20 x1=40 r0=20 x0=40
open line.a 2 2
open line.cable 2
open line.tie 1
""",
}
BASES = "set voltagebases=[12.47]\ncalcv\n"


def solved_by_opendss(text):
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = False
    for line in [*text.splitlines(), "solve maxcontroliter=200", "solve controlmode=off tolerance=1e-10 maxiter=99"]:
        engine.Text.Command = line
    return dict(zip(engine.ActiveCircuit.AllNodeNames, engine.ActiveCircuit.AllBusVolts.view(complex) / 1e3))


@pytest.mark.parametrize("name", CIRCUITS)
def test_each_kind_of_element(tmp_path, name):
    text = HEAD + CIRCUITS[name] + BASES * (name != "transformers")
    (path := tmp_path / "test.dss").write_text(text)
    circuit = ecsim.convert(path)
    assert distance(ecsim.parse(written := ecsim.write(circuit)), solved_by_opendss(text)) < 2e-6
    assert not [warning for warning in circuit.warnings if "held at the power" not in warning.message]
    if name == "transformers":
        assert all(words in written for words in ("group=split", "group=Dyn11", "step=0.625% pos="))


def test_wires_that_no_source_reaches_are_left_out(tmp_path):
    text = HEAD + "new line.one m.2 p.2 phases=1\nnew line.three p q\nnew load.q 1 q.2 7.2 300\n"
    (path := tmp_path / "test.dss").write_text(text)
    circuit = ecsim.convert(path)
    fed = {node: kv for node, kv in solved_by_opendss(text).items() if abs(kv) > 5}
    assert distance(circuit, fed) < 1e-6
    assert [w.message for w in circuit.warnings] == ["line three: its conductors that no source can reach are left out"]


@needs_data
@pytest.mark.parametrize("script", ["ieee13/as_published/IEEE13Nodeckt.dss", "ieee37/frozen.dss"])
def test_published_feeders(script):
    circuit = ecsim.convert(DATA / "feeders" / script)
    with (DATA / "feeders" / script.partition("/")[0] / "answer.csv").open() as file:
        rows = csv.DictReader(file)
        expected = {row["node"]: float(row["kv"]) * np.exp(1j * np.radians(float(row["degrees"]))) for row in rows}
    assert distance(ecsim.parse(ecsim.write(circuit)), expected) < 1e-6
    assert not circuit.warnings
    assert np.isfinite(circuit.buses.x).all() == ("published" in script)
