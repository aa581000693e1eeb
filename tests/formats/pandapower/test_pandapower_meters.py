import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.estimation import estimate
from sample_nets import distance, feeder, meter, reread, said, solved

import ecsim

pytestmark = pytest.mark.filterwarnings("ignore")


def recovers(net):
    """Exact readings give back the power flow that they came from."""
    circuit = ecsim.convert(net)
    result = ecsim.estimate(reread(circuit))
    assert result.status == "solved"
    assert not result.suspects
    assert np.abs(result.voltage[: len(net.bus)]) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    return circuit


def test_noisy_readings_give_pandapowers_own_estimate():
    net = solved(networks.example_simple())
    random = np.random.default_rng(0)

    def measure(kind, element, index, value, sd, side=None):
        pp.create_measurement(net, kind, element, value + sd * random.normal(), sd, index, side)

    for index, bus in net.res_bus.iterrows():
        measure("v", "bus", index, bus.vm_pu, 0.004)
    for index in net.load.bus.unique():
        measure("p", "bus", index, net.res_bus.p_mw[index], 0.02)
        measure("q", "bus", index, net.res_bus.q_mvar[index], 0.02)
    for element, side in (("line", "from"), ("trafo", "lv")):
        for index, flow in net[f"res_{element}"].iterrows():
            measure("p", element, index, flow[f"p_{side}_mw"], 0.02, side)
            measure("q", element, index, flow[f"q_{side}_mvar"], 0.02, side)
    measure("i", "trafo", 0, net.res_trafo.i_hv_ka[0], 0.001, "hv")
    before = copy.deepcopy(net)
    circuit = reread(ecsim.convert(net))
    assert net.switch.equals(before.switch)
    assert set(circuit.readings.units) >= {"MW", "MVAr", "kA"}
    assert circuit.readings.values * circuit.reading_factors == pytest.approx(net.measurement.value.to_numpy())
    assert estimate(net, tolerance=1e-10)["success"]
    assert distance(ecsim.estimate(circuit), net.res_bus_est) < 1e-6


def test_a_metered_island_is_estimated_without_a_slack():
    net = feeder()
    net.line.loc[0, "in_service"] = False
    pp.create_gen(net, 3, 0.0, slack=True)
    meter(solved(net)).gen["slack"] = False
    recovers(net)


def test_a_metered_net_needs_no_slack():
    net = meter(solved(feeder()))
    net.ext_grid["in_service"] = False
    assert not recovers(net).warnings


def test_meters_see_both_of_a_transformers_unequal_shunts():
    net = feeder()
    net.trafo = net.trafo.assign(i0_percent=0.5, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.2)
    assert not recovers(meter(solved(net))).warnings


@pytest.mark.parametrize("injections", [False, True])
def test_the_inside_of_an_extended_ward_needs_no_meter(injections):
    pp.create_xward(net := feeder(), 3, 1, 1, 0.1, 0.1, 1, 5, 1.0)
    recovers(meter(solved(net), injections))


def test_a_three_winding_transformer_is_metered_at_each_side_by_name_or_bus():
    net = feeder()
    pp.create_transformer3w(net, 0, *pp.create_buses(net, 2, [20, 10]), "63/25/38 MVA 110/20/10 kV", index=7)
    pp.create_loads(net, [4, 5], [3, 4], [1, 2])
    meter(solved(net), injections=False)
    for side, named in (("hv", "hv"), ("mv", 4), ("lv", "lv")):
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            pp.create_measurement(net, kind, "trafo3w", net.res_trafo3w[f"{kind}_{side}_{unit}"][7], 0.01, 7, named)
    assert not recovers(net).warnings


def test_readings_that_cannot_be_used_are_named_and_the_rest_serve():
    net = meter(solved(feeder()))
    net.measurement.loc[5, ["value", "std_dev"]] = 99.0, np.inf
    net.measurement.loc[6, ["value", "std_dev"]] = 99.0, np.nan  # what JSON makes of infinity
    net.measurement.loc[1, "value"] = np.nan
    net.measurement.loc[2, "element"] = 77
    assert said(recovers(net)) == [
        "measurement 2: left out, as the net has no such element and side",
        "measurement 1: left out, as it has no value",
        "measurement 6: not used, as its std_dev is blank or infinite",
    ]
