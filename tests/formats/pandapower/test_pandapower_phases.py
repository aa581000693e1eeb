"""Asymmetric loads, against pandapower's runpp_3ph."""

import numpy as np
import pytest

import ecsim

pp = pytest.importorskip("pandapower")


def street(**changes):
    net = pp.create_empty_network()
    mv, lv, pole, end, spare = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, mv, vm_pu=1.02, s_sc_max_mva=1e5, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    plate = {
        "vk0_percent": 3.5,
        "vkr0_percent": 1.0,
        "mag0_percent": 100,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
        "shift_degree": 150,
    }
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, mv, lv, 0.4, 20, 0.4, 1.2, 4, 0, 0, vector_group="Dyn", **plate | taps | changes
    )
    for start, stop in ((lv, pole), (pole, end), (lv, end)):
        zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
        pp.create_line_from_parameters(net, start, stop, 0.2, 0.2, 0.08, 260, 0.27, **zero)
    pp.create_switch(net, end, 2, "l", closed=False)
    pp.create_switch(net, end, spare, "b")
    pp.create_asymmetric_load(net, end, p_a_mw=0.02, q_a_mvar=0.005, p_c_mw=0.004, scaling=1.5)
    pp.create_asymmetric_load(net, pole, p_a_mw=0.01, p_b_mw=0.002, type="delta")
    pp.create_asymmetric_sgen(net, spare, p_b_mw=0.008)
    pp.create_load(net, pole, 0.03, 0.01)
    return net


def apart(net, result):
    pp.runpp_3ph(net, tolerance_mva=1e-10)
    nodes = result.to_dataframe("nodes").reset_index().set_index(["bus", "phase"])
    pairs = [(bus, phase) for bus in net.bus.index for phase in "abc"]
    ours = [nodes.vm[f"b{bus}", phase] * np.exp(1j * np.radians(nodes.va[f"b{bus}", phase])) for bus, phase in pairs]
    table = net.res_bus_3ph
    theirs = [table[f"vm_{k}_pu"][bus] * np.exp(1j * np.radians(table[f"va_{k}_degree"][bus])) for bus, k in pairs]
    return np.abs(np.subtract(ours, theirs)).max()


@pytest.mark.parametrize("changes", [{}, {"tap_side": "lv"}, {"mag0_percent": 1e4, "parallel": 2}])
def test_a_street(changes):
    circuit = ecsim.convert(net := street(**changes))
    assert circuit.phases == 3
    assert not circuit.warnings
    assert apart(net, ecsim.power_flow(ecsim.parse(ecsim.write(circuit)))) < 1e-5


def test_the_european_feeder():
    net = pytest.importorskip("pandapower.networks").ieee_european_lv_asymmetric()
    assert apart(net, ecsim.power_flow(ecsim.convert(net))) < 1e-4


def test_it_stays_balanced_if_asked_or_if_data_is_lacking():
    assert ecsim.convert(street(), phases=1).phases == 1
    net = street()
    net.line.loc[1, "r0_ohm_per_km"] = np.nan
    assert any("taken as balanced" in each.message for each in ecsim.convert(net).warnings)
    with pytest.raises(ecsim.InputError, match="line 1 has no r0_ohm_per_km"):
        ecsim.convert(net, phases=3)


@pytest.mark.parametrize(
    ("key", "column", "value", "words"),
    [
        ("line", "x0_ohm_per_km", "high", "line 0, 1, 2: x0_ohm_per_km is not a number"),
        ("trafo", "tap_changer_type", "Ideal", "trafo 0 has a tap_changer_type"),
        ("trafo", "tap2_pos", 1, "trafo 0 has a tap2_pos"),
        ("ext_grid", "r0x0_max", 1e30, "the impedances of V0 are more than"),
    ],
)
def test_what_three_phases_cannot_hold_is_refused_by_name(key, column, value, words):
    net = street()
    net[key][column] = value
    with pytest.raises(ecsim.InputError, match=words):
        ecsim.power_flow(ecsim.convert(net, phases=3))


@pytest.mark.parametrize(
    ("column", "words"), [("mystery", "'mystery' is not known"), ("const_z_p_percent", "constant")]
)
def test_a_field_that_is_left_out_is_named(column, words):
    net = street()
    net.load[column] = 50.0
    (warning,) = ecsim.convert(net).warnings
    assert words in warning.message


@pytest.mark.parametrize("column", ["tap_side", "tap_neutral"])
def test_a_tap_that_is_not_fully_described_does_nothing(column):
    net = street()
    net.trafo[column] = np.nan
    assert apart(net, ecsim.power_flow(ecsim.convert(net))) < 1e-5
