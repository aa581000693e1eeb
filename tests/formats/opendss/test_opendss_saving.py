"""OpenDSS's own solution of a saved script."""

import dss
import numpy as np
import pytest
from dss_circuits import Feeder
from estimates import estimated, metered
from sizes import sized
from support import DATA

import ecsim

FEEDER = """Clear
New Circuit.c basekv=66 pu=1.02 angle=10 mvasc3=900 mvasc1=700
New Transformer.sub phases=3 windings=3 buses=[sourcebus head aux] conns=[wye wye delta] kvs=[66 11 6]
~ kvas=[9000 9000 3000] xhl=8 xht=10 xlt=6
New Transformer.reg phases=3 buses=[head out] kvs=[11 11] kvas=[9000 9000] xhl=0.5
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=52.9
New Line.a bus1=out bus2=mid r1=.3 x1=.35 r0=.7 x0=1.1 c1=12 c0=5 length=2 units=km
New Line.b like=a bus1=out bus2=mid
New Line.tie like=a bus1=head bus2=far enabled=no
New Line.sw bus1=mid bus2=far switch=yes
New Transformer.low phases=3 buses=[far low] conns=[delta wye] kvs=[11 0.4] kvas=[630 630] xhl=4
New Load.mill bus1=mid kv=11 kw=2500 pf=0.9 model=5
New Load.pump bus1=far.1.2 phases=1 conn=delta kv=11 kw=300 pf=0.9 model=2
New Load.house bus1=low.3 phases=1 kv=0.231 kw=40 pf=0.97
New Load.off bus1=low kv=0.4 kw=40 enabled=no
New Generator.one bus1=low kv=0.4 kw=50 pf=1
New PVSystem.two bus1=low.1 phases=1 kv=0.231 kva=20 pmpp=15
New Capacitor.bank bus1=mid kv=11 kvar=600
New CapControl.bank capacitor=bank element=line.a type=voltage ptratio=52.9 onsetting=110 offsetting=115
Set voltagebases=[66 11 6 0.4] loadmult=0.9
CalcV
Solve
"""


def by_opendss(path, result):
    """The largest distance from the estimate, per unit, with the script run as a user would."""
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Command = f'redirect "{path}"'
    circuit, nodes = engine.ActiveCircuit, result.tables["nodes"]
    if not circuit.Solution.Converged:
        return np.inf
    theirs = dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex) / 1e3))
    bases = dict(zip(result.circuit.buses.names, result.circuit.buses.kv / 3**0.5))
    ours = zip(nodes["bus"], nodes["phase"], nodes["vm_kv"] * np.exp(1j * np.radians(nodes["va"])))
    found = [
        abs(theirs[name] - kv) / bases[bus]
        for bus, wire, kv in ours
        if (name := f"{bus}.{'abcn'.index(wire) + 1}") in theirs
    ]
    assert len(found) > 0.8 * len(theirs)
    return np.nanmax(found)


@pytest.mark.parametrize("unbalance", ["0%", "1%"])
def test_the_script_gives_back_the_estimate(cli, unbalance):
    source = cli.write("my model/master.dss", FEEDER)
    result = estimated(ecsim.convert(source).set("Vsource", unbalance=unbalance))
    assert result.save_case(cli.folder / "solved.dss") == ()
    assert by_opendss(cli.folder / "solved.dss", result) < 1e-6 < 1e-4 < by_opendss(source, result)
    text = (cli.folder / "solved.dss").read_text()
    assert "Redirect (my model/master.dss)" in text
    assert ("New vsource.source_b" in text) == (unbalance != "0%")
    again = ecsim.power_flow(ecsim.convert(cli.folder / "solved.dss"))
    assert np.nanmax(np.abs(again.voltage - result.voltage)) < 1e-6


@pytest.mark.parametrize(
    ("card", "keys", "said"),
    [("Lb", {"len": "1e9km", "c": "0nF/km", "c0": "0nF/km"}, "Open line.b 1"), ("Treg", {"pos": -3}, "wdg=2 tap=0.98")],
)
def test_what_was_mended_is_written(cli, card, keys, said):
    circuit = ecsim.convert(cli.write("master.dss", FEEDER))
    read = metered(circuit, circuit.set(card, **keys), noise="none", measure="feeder")
    if card == "Lb":
        read = read.add("Rb out branch=Lb p=0kW+-5kW q=0kVAr+-5kVAr")
    result = ecsim.estimate(read, "wls", model_errors="fix")
    result.save_case(cli.folder / "solved.dss")
    assert said in (cli.folder / "solved.dss").read_text()
    assert by_opendss(cli.folder / "solved.dss", result) < 1e-6


@pytest.mark.survey
def test_generated_feeders_are_given_back_or_warned_of(tmp_path):
    exact, count = 0, sized(6, 60)
    for seed in range(count):
        for name, text in {"master.dss": (feeder := Feeder(seed)).text, **feeder.files}.items():
            (tmp_path / name).write_text(text)
        try:
            result = ecsim.estimate(metered(ecsim.convert(tmp_path / "master.dss"), seed=seed), "wls")
            said = result.save_case(tmp_path / "solved.dss")
        except ecsim.EcsimError:  # such as an estimate that fails, where a phase floats
            continue
        gap = by_opendss(tmp_path / "solved.dss", result)
        exact += gap < 1e-6
        assert gap < 1.1e-6 or any("p.u. from" in each.message or "no solution" in each.message for each in said), seed
    assert exact >= count // 2


@pytest.mark.skipif(not DATA.exists(), reason="the IEEE feeders are not at hand")
@pytest.mark.parametrize(
    "name", ["ieee4_dy", "ieee4_yd", "ieee4_yy", "ieee13", "ieee34", "ieee37", "ieee123", "european_lv"]
)
def test_the_ieee_feeders(name, tmp_path):
    result = estimated(ecsim.convert(DATA / "feeders" / name / "master.dss"))
    result.save_case(tmp_path / "solved.dss")
    assert by_opendss(tmp_path / "solved.dss", result) < 1e-6


def test_no_name_becomes_a_command(cli):
    circuit = ecsim.convert(cli.write("master.dss", FEEDER + 'New "Load.x Clear !" bus1=mid kv=11 kw=200\n'))
    result = estimated(circuit)
    result.save_case(cli.folder / "solved.dss")
    assert by_opendss(cli.folder / "solved.dss", result) < 1e-6
    odd = ecsim.convert(cli.write("a\nClear/master.dss", FEEDER))
    with pytest.raises(ecsim.InputError, match="cannot be written as one word"):
        ecsim.write(odd, cli.folder / "odd.dss")


def test_no_file_of_the_model_is_replaced(cli):
    cli.write("master.dss", "Redirect part.dss\n")
    cli.write("part.dss", FEEDER)
    done = cli("run", "master.dss", "--save-case", "part.dss")
    assert (done.status, "overwrite an input" in done.err) == (2, True)
