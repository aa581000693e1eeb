"""pandapower's own power flow of a net that an estimate has brought up to date."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from estimates import estimated, metered
from pandapower.control import DiscreteTapControl
from sample_nets import distance, feeder, meter, random_net, reread, solved
from sizes import sized

import ecsim

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def handed(result, net):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        updated = result.to_pandapower(net)
    return updated, [str(each.message) for each in said if each.category is UserWarning]


@pytest.mark.parametrize(
    "name",
    [
        "example_simple",
        "example_multivoltage",
        "case9",
        "case24_ieee_rts",
        "case89pegase",
        "case118",
        "mv_oberrhein",
        "create_cigre_network_hv",
        "create_cigre_network_mv",
        "create_cigre_network_lv",
    ],
)
def test_runpp_gives_back_the_estimate(name):
    net = getattr(networks, name)()
    before = copy.deepcopy(net)
    result = estimated(ecsim.convert(net))
    updated, said = handed(result, net)
    assert distance(result, solved(updated).res_bus) < 1e-6 < distance(result, solved(before).res_bus)
    assert not [text for text in said if "power flow" in text]
    assert net.load.equals(before.load)
    assert all(updated[key].equals(net[key]) for key in ("bus", "line", "trafo", "switch", "poly_cost"))
    for key in ("bus", "line", "trafo", "trafo3w", "impedance", "shunt"):
        ours, theirs = updated[f"res_{key}_est"].astype(float), updated[f"res_{key}"]
        known = ours.notna() & theirs.notna()
        assert known.all(axis=None) or key in ("bus", "line")
        if key == "bus":  # pandapower counts an extended ward's inner flow at its bus
            known.loc[net.xward.bus] = False
        assert np.abs((ours - theirs)[known].fillna(0.0)).to_numpy().max(initial=0.0) < 1e-3, key


@pytest.mark.survey
@pytest.mark.parametrize("tolerance", ["off", "3%"])
def test_random_nets_are_given_back_or_warned_of(tolerance):
    """They have phase shifters, switches, three windings, DC lines, wards, stored options and parts that are off."""
    exact, count = 0, sized(8, 60)
    for seed in range(count):
        net = random_net(seed)
        result = ecsim.estimate(metered(ecsim.convert(net), seed=seed), "wls", tolerance=tolerance)
        updated, said = handed(result, net)
        if any("pandapower's power flow" in text for text in said):
            assert ecsim.convert(net).warnings or len(net.xward) or tolerance != "off", seed
        else:
            assert distance(result, solved(updated).res_bus) < 1.1e-6, seed
            exact += 1
    assert exact >= count // 2


def with_three_windings():
    net = feeder()
    low = pp.create_bus(net, 10)
    pp.create_transformer3w(net, 0, 3, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_mv_degree"] = net.trafo.shift_degree[0]
    pp.create_load(net, low, 5, 1)
    return net


@pytest.mark.parametrize(
    ("table", "column", "value", "side"),
    [
        ("trafo", "tap_pos", 3, "hv"),
        ("trafo", "tap_pos", -2, "lv"),
        ("trafo3w", "tap_pos", 4, "hv"),
        ("trafo3w", "tap_pos", 3, "mv"),
        ("line", "x_ohm_per_km", 0.6, "hv"),
    ],
)
def test_what_was_mended_is_written(table, column, value, side):
    net = with_three_windings()
    for key in ("trafo", "trafo3w"):
        net[key] = net[key].assign(
            tap_side=side if key == table else "hv",
            tap_pos=0,
            tap_neutral=0,
            tap_step_percent=1.5,
            tap_changer_type="Ratio",
        )
    truth = copy.deepcopy(net)
    truth[table].loc[0, column] = value
    stated, true = ecsim.convert(net), ecsim.convert(truth)
    if side == "hv":
        result = ecsim.estimate(metered(stated, true, noise="none"), "wls", model_errors="fix")
    else:  # the card has the ratio on its other side, so the estimate is told which to find
        name = next(
            name
            for name, *ratios in zip(stated.tables["T"].names, *(c.tables["T"].values["tap"] for c in (stated, true)))
            if ratios[0] != ratios[1]
        )
        result = ecsim.estimate(metered(stated, true).set(name, tap="1+-20%"), "wls", tolerance="10%")
    updated, said = handed(result, net)
    assert (said, updated[table].at[0, column]) == ([], pytest.approx(value, rel=0.1))
    assert distance(result, solved(updated).res_bus) < 1e-6


def test_a_netlist_of_the_net_serves_too_and_another_net_is_refused():
    net = meter(solved(feeder()))
    net.load.p_mw *= 0.5
    result = ecsim.estimate(reread(ecsim.convert(net)))
    assert result.to_pandapower(net).load.p_mw.to_numpy() == pytest.approx(feeder().load.p_mw.to_numpy(), abs=1e-6)
    with pytest.raises(ecsim.InputError, match="does not have the buses"):
        result.to_pandapower(networks.case9())


def test_a_saved_file_keeps_controllers_types_and_drawings(cli):
    net = meter(solved(feeder()))
    net.load.p_mw *= 0.5
    net.line["geo"] = '{"coordinates": [[0, 1], [2, 3]], "type": "LineString"}'
    net.load["owner"] = ["Müller", "=1+1"]
    DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.to_json(net, str(cli.folder / "net.json"))
    assert cli("run", "net.json", "--save-case", "solved.json").status == 0
    old, new = (pp.from_json(str(cli.folder / name)) for name in ("net.json", "solved.json"))
    changed = {
        key
        for key in old
        if isinstance(old[key], pd.DataFrame) and key != "controller" and not old[key].equals(new[key])
    }
    assert {key for key in changed if not key.startswith("res_")} <= {"load", "ext_grid"}
    assert (new.std_types, list(new.load.owner)) == (old.std_types, ["Müller", "=1+1"])
    assert isinstance(new.controller.object[0], DiscreteTapControl)
    assert solved(new).res_bus.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    assert new.res_bus_est.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)


def test_a_three_phase_net_gets_its_loads_by_phase():
    net = networks.ieee_european_lv_asymmetric()
    pp.create_load(net, 30, 0.01, 0.002)
    circuit = ecsim.convert(net).set("V0", unbalance="0%")
    result = estimated(circuit)
    updated, said = handed(result, net)
    pp.runpp_3ph(updated, numba=False)
    ours, theirs = updated.res_bus_3ph_est, updated.res_bus_3ph
    assert (said, np.abs(ours - theirs[ours.columns]).filter(like="vm_").max(axis=None) < 1e-5) == ([], True)
    assert (updated.load.in_service[0], len(updated.asymmetric_load)) == (False, len(net.asymmetric_load) + 1)
