import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sample_nets import CABLE, WEATHER, distance, feeder, random_net, reread, said, solved
from sizes import examples

import ecsim
from ecsim.formats.pandapower import labels, schema

pytestmark = pytest.mark.filterwarnings("ignore")

# The warnings that excuse a difference from runpp. With any other, or none, the two must agree.
CAUSES = ("two directions", "stored option ac", "at its limit there", "does not solve this net")


def agrees(net):
    circuit = ecsim.convert(net)
    assert distance(ecsim.power_flow(reread(circuit)), solved(net).res_bus) < 1e-6
    return circuit


def loadings(circuit, net):
    """By table and index, from pandapower's currents and powers at each end, and the circuit's ratings."""
    found, branches = {}, circuit.branches
    for (table, index, side), (bus, branch) in labels.terminals(circuit).items():
        result = net[f"res_{table}"].loc[index]
        current = result[f"i_{side}_ka"] * np.sqrt(3) * circuit.buses.kv[bus] / net.sn_mva
        power = np.hypot(result[f"p_{side}_mw"], result[f"q_{side}_mvar"]) / net.sn_mva
        share = np.fmax(current / branches.imax[branch, labels.SIDES[table][side][1]], power / branches.s[branch])
        found[table, index] = np.fmax(found.get((table, index), np.nan), 100 * share)
    return found


@examples(12, 60)
@given(st.integers(0, 10**6))
def test_a_random_net_agrees_with_runpp_or_says_why_not(seed):
    circuit = ecsim.convert(net := random_net(seed))
    try:
        solved(net)
    except Exception:  # pandapower has no answer for some of its own combinations
        assume(False)
    if not any(cause in message for cause in CAUSES for message in said(circuit)):
        circuit = reread(circuit)
        assert distance(ecsim.power_flow(circuit), net.res_bus) < 1e-6
        for (table, index), loading in loadings(circuit, net).items():
            expected = net[f"res_{table}"].loading_percent[index]
            assert np.isnan(expected) or loading == pytest.approx(expected, abs=1e-6)


def test_a_bundled_net_keeps_its_names_and_has_nothing_to_be_warned_of():
    circuit = reread(original := agrees(networks.example_simple()))
    assert not original.warnings
    assert circuit.buses.names == [*(f"b{index}" for index in range(7)), "aux8"]
    assert circuit.branches.names == ["L1", "L2", "L3", "L4", "T5", "L6", "L7"]
    assert circuit.tables["G"].names == ["G1", "G2", "Gb6"]
    assert circuit.buses.comments[0] == "HV Busbar"
    assert circuit.tables["L"].note("label")[0] == "line 0: Line 1"


def test_voltage_limits_and_coordinates_are_carried_over():
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 0.0, np.nan, 0.95], [1.1, 2.0, 1.05, np.nan]
    net.bus["geo"] = ['{"coordinates": [7.5, -48.25], "type": "Point"}', None, "nonsense", {"coordinates": [1, 2]}]
    buses = reread(ecsim.convert(net)).buses
    np.testing.assert_equal([buses.vmin, buses.vmax], [[0.9, np.nan, np.nan, 0.95], [1.1, np.nan, 1.05, np.nan]])
    np.testing.assert_equal([buses.x, buses.y], [[7.5, np.nan, np.nan, 1], [-48.25, np.nan, np.nan, 2]])


def test_reactive_limits_hold_only_when_the_net_stores_that_option():
    net = feeder()
    pp.create_gen(net, 3, 1.0, 1.03, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.create_sgen(net, 2, 1.0, 4.0, min_q_mvar=-1, max_q_mvar=1)
    assert not agrees(net).warnings
    assert net.res_bus.vm_pu[3] == pytest.approx(1.03)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert not agrees(net).warnings
    assert net.res_bus.vm_pu[3] < 1.02


@pytest.mark.parametrize(
    ("option", "value"),
    [("consider_line_temperature", True), ("trafo_model", "pi"), ("distributed_slack", True), ("tdpf", True)],
)
def test_a_stored_option_moves_the_answer_as_it_does_in_runpp(option, value):
    net = feeder()
    net.line = net.line.assign(temperature_degree_celsius=80.0, alpha=0.004, **WEATHER)
    net.trafo["i0_percent"] = 3.0
    pp.create_gen(net, 3, 1.0, 1.0, slack_weight=1)
    without = ecsim.power_flow(ecsim.convert(net))
    pp.set_user_pf_options(net, **{option: value})
    agrees(net)
    assert distance(without, net.res_bus) > 1e-5


def test_a_tap_changer_moves_in_the_netlist_as_in_the_net():
    net = feeder()
    net.trafo["tap_pos"] = 2
    circuit = reread(ecsim.convert(net)).set("T3", pos=-3)
    net.trafo["tap_pos"] = -3
    assert distance(ecsim.power_flow(circuit), solved(net).res_bus) < 1e-6


def test_a_switch_between_unequal_bases_gives_its_buses_one():
    net = feeder()
    pp.create_switch(net, 3, pp.create_bus(net, 21), "b")
    pp.create_shunt(net, 4, -3.0)
    assert said(agrees(net)) == ["bus 4: takes the vn_kv of the bus that a closed switch joins it to"]


def test_a_line_with_both_ends_on_one_bus_leaves_its_charging():
    pp.create_line_from_parameters(net := feeder(), 3, 3, 20, **CABLE)
    assert len(agrees(net).branches) == 3


def test_huge_indices_cost_no_memory():
    net = feeder()
    expected = ecsim.power_flow(ecsim.convert(net)).voltage
    net.bus.index = [0, 1, 2, 10**12]
    net.line["to_bus"] = net.load["bus"] = [2, 10**12]
    result = ecsim.power_flow(ecsim.convert(net))
    assert result.bus_names[3] == "b1000000000000"
    assert result.voltage == pytest.approx(expected)


def test_what_is_not_known_is_named_and_what_cannot_matter_is_not():
    net = feeder()
    net.load["droop"], net.load["idle"], net.load["owner"], net.line["r0_ohm_per_km"] = [0.0, 0.3], None, "us", 0.5
    net["flywheel"], net["unused"] = pd.DataFrame({"bus": [2]}), pd.DataFrame()
    pp.create_poly_cost(net, 0, "ext_grid", 3)
    pp.set_user_pf_options(net, tolerance_mva=1e-3, ac=True, novel=True)
    assert said(ecsim.convert(net)) == [
        "load 1: the field 'droop' is not known, and is left out",
        "entry flywheel: not known, and left out",
        "stored option novel: not known, and left out",
    ]


def test_every_table_and_column_of_the_installed_pandapower_has_its_place():
    for key, entry in feeder().items():
        if key in schema.TABLES:
            assert not [name for name in entry if schema.TABLES[key].loss(name) and schema.COMMON.loss(name)]
        else:
            assert key in schema.LEFT_OUT or not schema.ENTRIES.loss(key)


def test_a_loaded_bus_that_no_slack_reaches_is_named():
    net = feeder()
    net.line.loc[1, "in_service"] = False
    assert said(agrees(net)) == ["bus 3: no slack reaches it, so it is switched off"]


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "p_mw", np.nan, "load 41: p_mw is not a usable number"),
        ("load", "bus", 9, "load 41: its bus is not in the bus table"),
        ("line", "in_service", None, "line 41: in_service is neither true nor false"),
        ("line", "parallel", 0, "line 41: parallel must be above 0"),
        ("trafo", "vkr_percent", 13.0, "trafo 40: vkr_percent is above vk_percent"),
        ("gen", "bus", 0, "ext_grid 0, gen 40 hold one bus at different voltages"),
    ],
)
def test_a_fault_is_named_by_table_and_index(table, column, value, message):
    pp.create_gen(net := feeder(), 3, 1.0)
    net[table].index += 40
    net[table][column] = [*net[table][column].iloc[:-1], value]
    with pytest.raises(ecsim.InputError, match=message):
        ecsim.convert(net)


def test_an_element_out_of_service_needs_no_numbers():
    net = feeder()
    net.load.loc[1, "in_service"] = False
    solved(net).load.loc[1, "p_mw"] = np.nan
    assert distance(ecsim.power_flow(ecsim.convert(net)), net.res_bus) < 1e-6
