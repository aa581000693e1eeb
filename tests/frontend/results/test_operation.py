import numpy as np
import pandapower as pp
import pytest

import ecsim
from ecsim.reports.operating import violation

FEEDER = """A feeder with one rated current and one rated power
.base mva=10
.bus a kv=20 vmax=1.02
.bus b kv=20 vmin=0.99
.bus c kv=20 vmin=0.9
V1 a vm=1.02
L1 a b r=2ohm x=3ohm b=300uS imax=200A
L2 c b r=1ohm x=1ohm s=3MVA
Db b p=4MW q=1MVAr
Dc c p=2.8MW q=0.9MVAr
"""
METERS = """Ra a vm=1.02+-0.004
Rb b p=4MW+-{0} q=1MVAr+-{0}
Rc c p=2.8MW+-{0} q=0.9MVAr+-{0}
"""


@pytest.fixture(scope="module")
def levels():
    """110, 20 and 0.4 kV, with a ring, a tap off neutral, a capacitor and a line that is out."""
    net = pp.create_empty_network(sn_mva=7)
    for k, kv in enumerate((110, 20, 20, 20, 0.4, 0.4)):
        pp.create_bus(net, kv, f"n{k}")
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer_from_parameters(net, 3, 4, 0.4, 21, 0.42, 1.2, 6, 1.0, 0.3)
    for start, end, km, on in ((1, 2, 3, True), (2, 3, 2, True), (1, 3, 6, True), (1, 2, 4, False)):
        pp.create_line(net, start, end, km, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=on)
    pp.create_line(net, 4, 5, 0.1, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3, 5], [9, 3, 0.15], [2, 1, 0.04])
    pp.create_sgen(net, 3, 1.0)
    pp.create_shunt(net, 2, -0.8, 0.01)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    return net, ecsim.power_flow(ecsim.convert(net))


def test_buses_agree_with_pandapower(levels):
    net, result = levels
    buses = result.to_dataframe()
    assert buses.kv.tolist() == net.bus.vn_kv.tolist()
    assert buses.vm_kv.values == pytest.approx((net.res_bus.vm_pu * net.bus.vn_kv).values)
    assert (buses.p_mw + buses.shunt_mw).values == pytest.approx(net.res_bus.p_mw.values, abs=1e-6)
    assert (buses.q_mvar + buses.shunt_mvar).values == pytest.approx(net.res_bus.q_mvar.values, abs=1e-6)
    assert buses.shunt_mvar.iloc[2] == pytest.approx(net.res_shunt.q_mvar[0])
    entry = result.to_dict()
    assert entry["base_mva"] == 7
    assert entry["losses_mw"] == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


@pytest.mark.parametrize(("kind", "start", "end"), [("line", "from", "to"), ("trafo", "hv", "lv")])
def test_branches_agree_with_pandapower(levels, kind, start, end):
    net, result = levels
    branches, theirs = result.to_dataframe("branches"), net[f"res_{kind}"].fillna(0)
    ours = branches[branches.index.str.startswith(kind[0].upper())]
    pairs = {"loss_mw": "pl_mw", "loading": "loading_percent"}
    for mine, other in (("from", start), ("to", end)):
        assert ours[mine].tolist() == [result.bus_names[k] for k in net[kind][f"{other}_bus"]]
        pairs |= {form.format(mine): form.format(other) for form in ("p_{}_mw", "q_{}_mvar", "i_{}_ka")}
    for mine, other in pairs.items():
        assert ours[mine].values == pytest.approx(theirs[other].values, rel=1e-6, abs=1e-7), mine


def test_the_deviation_of_loading_agrees_with_monte_carlo():
    estimator = ecsim.Estimator(ecsim.parse(FEEDER + METERS.format("3%")), "wls")
    readings, random = estimator.circuit.readings, np.random.default_rng(1)
    draws = random.normal(readings.values, readings.deviations(readings.values), (300, len(readings)))
    loadings = [estimator.solve(values).tables["branches"]["loading"] for values in draws]
    assert estimator.solve().tables["branches"]["loading_sd"] == pytest.approx(np.std(loadings, axis=0), rel=0.12)


def test_violations_say_how_sure_they_are():
    loose, tight = (
        ecsim.estimate(ecsim.parse(FEEDER.replace(" vmax=1.02", "") + METERS.format(sd)), "wls").tables["violations"]
        for sd in ("8%", "0.1%")
    )
    assert list(zip(tight["kind"], tight["element"])) == [("overload", "L1"), ("undervoltage", "b")]
    assert 0.5 < loose["probability"][0] < 0.9 < 0.999 < tight["probability"][0]
    assert ["within its uncertainty" in violation(table, 0) for table in (loose, tight)] == [True, False]
    assert (tight["limit"][1], tight["limit_kv"][1]) == pytest.approx((0.99, 19.8))


def test_a_bus_held_at_its_limit_breaks_none_and_a_power_rating_counts_the_larger_end():
    entry = ecsim.power_flow(ecsim.parse(FEEDER)).to_dict()
    assert [(row["element"], row["sd"]) for row in entry["violations"]] == [("L1", None), ("b", None)]
    branch = entry["branches"][1]
    assert branch["loading"] == pytest.approx(100 * np.hypot(branch["p_to_mw"], branch["q_to_mvar"]) / 3)


def test_what_has_no_base_or_is_not_seen_is_null():
    text = "x\nL1 a b r=0.01 x=0.1\nL2 b c r=0.01 x=0.1 s=1\nDb b\nDc c\nV1 a\nR1 a branch=L1 vm=1 p=0.5 q=0.1"
    entry = ecsim.estimate(ecsim.parse(text), "wls").to_dict()
    (a, b, _), (seen, unseen) = entry["buses"], entry["branches"]
    assert (a["p_mw"], seen["loss_mw"]) == pytest.approx((-50, 100 * 0.01 * (0.5**2 + 0.1**2)))
    assert [a["kv"], a["vm_kv"], b["p_mw"], seen["i_from_ka"], seen["loading"]] == [None] * 5
    assert [unseen["loading"], unseen["loading_sd"], unseen["loss_mw"], entry["losses_mw"]] == [None] * 4


def test_switches_in_a_loop_lose_nothing_though_their_flows_are_open():
    entry = ecsim.power_flow(ecsim.parse("x\nV1 a\nS1 a b\nS2 a b\nD1 b p=1 q=0")).to_dict()
    assert (entry["losses_mw"], entry["branches"][0]["p_from_mw"]) == (0, None)
