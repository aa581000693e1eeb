"""Nameplates against pandapower, which is given the same figures through its own calls."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples
from support import errors_of

import ecsim
from ecsim.netlist.switching import switched

HEAD = "t\n.base hz=50 mva=40\n.bus hv kv=110\n.bus mv kv=20\n.bus town kv=20\n.bus lv kv=10\n"
PLATE = "T1 hv mv s=25MVA v1=115kV v2=21kV uk=11.2% ur=0.35% p0=14kW i0=0.07% group=Dyn5 step=1.5% pos=-2"
THREE = "T3 hv mv lv s1=60MVA s2=40MVA s3=20MVA uk12=10% uk13=9% uk23=2% group=YNyn0d5 step=1%"
GROUPS = ["Yy0", "YNyn0", "Dyn1", "Dyn5", "YNd5", "Yzn5", "Dd6", "YNd7", "Dyn11"]


def between(low, high):
    return st.integers(0, 1000).map(lambda k: round(low + (high - low) * k / 1000, 6))


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


def assert_agrees(pp, net, text):
    pp.runpp(net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-9, numba=False)
    expected = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    circuit = ecsim.parse(text)
    assert not circuit.warnings
    for version in (circuit, ecsim.parse(ecsim.write(circuit))):
        assert np.abs(ecsim.power_flow(version).voltage[: len(expected)] - expected).max() < 1e-8


@examples(12, 80)
@given(
    plate=st.tuples(between(10, 80), between(105, 121), between(19, 22), between(4, 18), between(0.1, 1.5)),
    no_load=st.tuples(between(0, 60), between(0, 2)),
    taps=st.tuples(st.sampled_from(GROUPS), between(0.5, 2), st.integers(-9, 9)),
    cable=st.tuples(between(0.05, 0.3), between(0.1, 0.4), between(0, 400), between(100, 6000)),
    hz=st.sampled_from([50, 60]),
    by_loss=st.booleans(),
)
def test_two_windings_and_a_cable(pp, plate, no_load, taps, cable, hz, by_loss):
    (s, v1, v2, uk, ur), (p0, i0), (group, step, pos), (r, x, c, metres) = plate, no_load, taps, cable
    net = pp.create_empty_network(f_hz=hz)
    hv, mv, town = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, hv, 1.02)
    shift = 30 * int(group.lstrip("YNDyndz"))
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": pos, "tap_step_percent": step, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, hv, mv, s, v1, v2, ur, uk, p0, i0, shift, **tap)
    pp.create_line_from_parameters(net, mv, town, metres / 1000, r, x, c, 0.3)
    pp.create_load(net, town, 6, 2)
    resistive = f"pk={ur * s * 10}kW" if by_loss else f"ur={ur}%"
    text = f"""t\n.base hz={hz}\n.bus hv kv=110\n.bus mv kv=20\n.bus town kv=20\nV1 hv vm=1.02
.model cable line r={r}ohm/km x={x * 1.609344}ohm/mi c={c}nF/km
T1 hv mv s={s}MVA v1={v1}kV v2={v2}kV uk={uk}% {resistive} p0={p0}kW i0={i0}% group={group} step={step}% pos={pos}
L1 mv town model=cable len={metres}m\nD1 town p=6MW q=2MVAr"""
    assert_agrees(pp, net, text)


@examples(8, 50)
@given(
    s=st.tuples(between(50, 80), between(20, 50), between(15, 40)),
    v=st.tuples(between(105, 121), between(19, 22), between(9.5, 11)),
    uk=st.tuples(between(8, 14), between(4, 12), between(8, 18)),
    ur=st.tuples(*[between(0.1, 0.6)] * 3),
    clocks=st.tuples(st.sampled_from([0, 6]), st.sampled_from([1, 5, 11])),
    pos=st.integers(-9, 9),
)
def test_three_windings(pp, s, v, uk, ur, clocks, pos):
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (110, 20, 10)]
    pp.create_ext_grid(net, buses[0], 1.02)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": pos, "tap_step_percent": 1.2, "tap_changer_type": "Ratio"}
    pp.create_transformer3w_from_parameters(net, *buses, *v, *s, *uk, *ur, 35, 0.3, *(30 * k for k in clocks), **tap)
    pp.create_loads(net, buses[1:], [12, 5], [3, 2])
    windings = " ".join(f"s{k + 1}={s[k]}MVA v{k + 1}={v[k]}kV" for k in range(3))
    pairs = " ".join(f"uk{pair}={uk[k]}% ur{pair}={ur[k]}%" for k, pair in enumerate((12, 23, 13)))
    text = f"""t\n.bus hv kv=110\n.bus mv kv=20\n.bus lv kv=10\nV1 hv vm=1.02\nD1 mv p=12MW q=3MVAr\nD2 lv p=5MW q=2MVAr
T1 hv mv lv {windings} {pairs} p0=35kW i0=0.3% group=YNyn{clocks[0]}d{clocks[1]} step=1.2% pos={pos}"""
    assert_agrees(pp, net, text)


def test_the_library_is_pandapowers(pp):
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (110, 20, 20, 0.4, 0.4)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=3)
    pp.create_line(net, 1, 2, 4, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_transformer(net, 2, 3, "0.63 MVA 20/0.4 kV")
    pp.create_line(net, 3, 4, 0.2, "NAYY 4x150 SE")
    pp.create_load(net, 4, 0.08, 0.02)
    text = "t\n.base hz=50\n.include <equipment>\n" + "".join(f".bus b{k} kv={kv}\n" for k, kv in net.bus.vn_kv.items())
    text += """V1 b0\nT1 b0 b1 model=t25mva_110_20kv pos=3\nL1 b1 b2 model=na2xs2y_185_20kv len=4km
T2 b2 b3 model=t630kva_20_04kv\nL2 b3 b4 model=nayy_150 len=200m\nD1 b4 p=80kW q=20kVAr"""
    assert_agrees(pp, net, text)


def values(cards, letter):
    return {key: column[0] for key, column in ecsim.parse(HEAD + cards).tables[letter].values.items()}


@pytest.mark.parametrize(
    "cards",
    [
        "L1 mv town r=0.5ohm/km len=2km",
        "L1 mv town r=0.5mohm/m len=2000m",
        "L1 mv town r=0.1524ohm/kft len={2/0.0003048}ft",
        "L1 mv town r={0.25*2}ohm/km len={2/1.609344}mi",
        "L1 mv town r={0.5ohm/km*2km}",
        ".param r1=0.5ohm/km l=2km\nL1 mv town r={r1} len={l}",
        ".param k=2\n.model m line r={k/4}ohm/km len={k*1000}m\nL1 mv town model=M",
        ".model m line r=9ohm/km len=2km\nL1 mv town model=m r=0.5ohm/km",
        ".model m line r=0.5ohm/km\n.subckt s a b l=1km t=x\nL1 a b model={t} len={l}\n.ends\nX1 mv town s l=2km t=m",
        ".param km=2\nL1 mv town r={2ohm/km}",
    ],
)
def test_one_ohm_in_many_spellings(cards):
    assert values(cards, "L")["r"] == pytest.approx(40 / 20**2)


def test_the_low_voltage_side_lags_whichever_is_first():
    down, up = (values(f"T1 {ends} s=10MVA uk=10% group=YNd5", "T") for ends in ("hv mv", "mv hv"))
    assert (down["shift"], up["shift"], down["x"], down["tap"]) == (150, -150, pytest.approx(0.4), 1)


def test_a_nameplate_is_written_as_it_was_typed_and_rates_its_windings():
    circuit = ecsim.parse(f"{HEAD}{PLATE}\nL3 mv town r=0.2ohm/km x=0.12ohm/km c=273nF/km len=800m imax=362A")
    assert f"\n{PLATE}\nL3 mv town r=0.2ohm/km x=0.12ohm/km c=273nF/km len=800m imax=362A\n" in ecsim.write(circuit)
    amperes = circuit.branches.imax[0] * 40e3 / math.sqrt(3) / np.array([110, 20])
    assert amperes == pytest.approx([125.5, 687.3], abs=0.05)


def test_a_parameter_of_a_nameplate_can_be_an_unknown():
    circuit = ecsim.parse(f"{HEAD}T1 hv mv s=10MVA uk=10% x=0+-20% step=2% pos=5 tap=1+-0.05")
    for table in (circuit.tables["T"], ecsim.parse(ecsim.write(circuit)).tables["T"]):
        deviations = [table.spreads[key].deviation(table.values[key])[0] for key in ("x", "tap")]
        assert deviations == pytest.approx([0.08, 0.055])


def test_a_meter_finds_its_winding():
    circuit = ecsim.parse(f"{HEAD}{THREE}\nL1 mv town x=1ohm\nR1 lv branch=t3 p=1MW\nR2 hv branch=T3_1 p=1MW")
    assert circuit.branches.names == ["T3_1", "T3_2", "T3_3", "L1"]
    assert circuit.readings.branch.tolist() == [2, 0]


def test_many_states_and_positions_at_once():
    text = HEAD + "L1 mv town x=1ohm{}\n" + PLATE[:-2] + "{}\nS1 mv town{}"
    circuit = ecsim.parse(text.format("", -2, " off"))
    moved = switched(circuit, np.array([0, 1, 2]), np.array([0, np.nan, 1]), np.array([np.nan, 4, np.nan]))
    assert ecsim.write(moved) == ecsim.write(ecsim.parse(text.format(" off", 4, "")))
    assert moved.tables["T"].values["tap"] == pytest.approx(115 / 110 * 20 / 21 * 1.06)
    with pytest.raises(ecsim.InputError, match="L1 has no tap position"):
        switched(circuit, np.array([0]), np.array([np.nan]), np.array([1.0]))


@pytest.mark.parametrize(
    ("card", "at", "message"),
    [
        ("L1 mv town r=0.12ohm/km", "0.12", "no length"),
        ("L1 mv town r=0.12ohm len=3km", "3km", "no value per length"),
        ("L1 mv town r=0.12ohm/km len=3", "3", "needs its unit"),
        ("L1 mv town r=0.12ohm/km len=-3km", "-3km", "above 0"),
        ("L1 mv town r=0.12ohm/yd len=3km", "0.12", "cannot read"),
        ("L1 mv town r=0.12ohm/km+-0.1ohm len=3km", "0.12", "only one of the two numbers is per length"),
        ("L1 mv town x=1ohm c=273n", "273", "needs its unit"),
        ("L1 mv town x=1ohm c=273nF b=1mS", "1mS", "both c= and b="),
        ("L1 mv hv x=1ohm", "1ohm", "joins 20 kV and 110 kV"),
        ("L1 mv town model=nayy len=1km", "nayy", "unknown model"),
        ("L1 mv town model=m\n.model m line x=1ohm/km", "m\n", "no length"),
        ("L1 mv town model=m\n.model m transformer uk=4%", "m\n", "another kind of card"),
        ("T1 hv mv x=1ohm/km", "1ohm", "no length"),
        ("T1 hv mv uk=10%", "T1", "no s="),
        ("T1 hv mv s=1MVA uk=10", "10", "between"),
        ("T1 hv mv s=1MVA uk=-4%", "-4%", "above 0"),
        ("T1 hv mv s=1MVA uk=4% ur=5%", "5%", "ur above uk"),
        ("T1 hv mv s=1MVA uk=4% pk=10MW", "10MW", "more load loss"),
        ("T1 hv mv s=1MVA uk=4% ur=1% pk=9kW", "9kW", "both ur= and pk="),
        ("T1 hv mv s=1MVA uk=4% x=4.1%", "4.1%", "both uk= and x="),
        ("T1 hv mv s=1MVA uk=4% group=Dyn5 shift=150", "150", "both group= and shift="),
        ("T1 hv mv s=1MVA uk=4% group=Dyn12", "Dyn", "cannot read group"),
        ("T1 hv mv s=1MVA uk=4% pos=2", "T1", "no step="),
        ("T1 hv mv s=1MVA uk=4% step=2% pos=-50", "-50", "no voltage"),
        ("T1 hv mv x=4% p0=1kW", "T1", "no uk="),
        ("T1 hv far s=1MVA uk=4% v2=400V", "400V", "needs one voltage base"),
        ("T1 hv mv lv s=1MVA uk=4%", "lv", "unexpected"),
        (THREE.replace(" uk23=2%", ""), "T3", "needs uk23="),
        (THREE.replace("lv", "mv"), "T3", "two ends"),
    ],
)
def test_errors(card, at, message):
    (error,) = errors_of(HEAD + card)
    assert message in error.message
    assert (card + "\n")[error.position.column - 1 :].startswith(at)


def test_a_shunt_can_be_an_unknown():
    # 1.05 p.u. behind x=0.1 with no load takes b = (1 - 1/1.05)/0.1.
    text = "t\nV1 1\nL1 1 2 x=0.1\nY1 2 b=0.3+-0.3\nR1 1 vm=1+-1e-5\nR2 2 vm=1.05+-1e-5 p=0+-0 q=0+-0"
    result = ecsim.estimate(ecsim.parse(ecsim.write(ecsim.parse(text))))
    assert result.tables["parameters"]["estimated"] == pytest.approx([(1 - 1 / 1.05) / 0.1], abs=1e-5)
