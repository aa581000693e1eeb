"""Customers' meters and services. The readings and the expected volts are OpenDSS's, or worked out by hand."""

from pathlib import Path

import numpy as np
import pytest
from support import errors_of

import ecsim

pd = pytest.importorskip("pandas")
FAULTS = Path(__file__).parent / "faults"


def street(name, *devices):
    """With a `device` for each pair of P and Q, in order."""
    pytest.importorskip("dss")
    table = pd.read_csv(FAULTS / name / "m.csv")
    if devices:
        table["device"] = ["", *np.repeat(devices, 2)]
    return ecsim.convert(FAULTS / name / "grid.dss").with_readings(table)


def node(result, name):
    return result.to_dataframe("nodes").iloc[result.bus_names.index(name)]


def kw(result):
    return (1000 * result.to_dataframe("devices").p_mw).to_dict()


def test_two_customers_on_one_phase():
    circuit = street("two_on_a_phase", "h1", "h2", "h3")
    for each in (circuit, ecsim.parse(ecsim.write(circuit))):
        result = ecsim.estimate(each)
        assert not result.model_errors
        assert [kw(result)["Dh2"], kw(result)["Dh3"], 1000 * node(result, "p2.b").p_mw] == pytest.approx([9, 2, 11])
        assert 1000 * node(result, "p2.b").vm_kv == pytest.approx(221.9, abs=0.05)
        assert result.to_dataframe("readings").estimated_in_unit.iloc[3] == pytest.approx(9)
    assert "name that under `device`" in " ".join(ecsim.estimate(street("two_on_a_phase")).warnings)


def test_one_of_two_customers_is_metered():
    result = ecsim.estimate(street("one_of_two", "h1", "h3"), forecasts="30%")
    assert 1000 * node(result, "p2.b").vm_kv == pytest.approx(221.9, abs=0.05)
    assert ecsim.estimate(street("one_of_two", "h1", "h3")).status == "partial"
    assert "RTUp2_b: taken for all the loads" in str(ecsim.estimate(street("one_of_two"), forecasts="30%"))


def test_a_centre_tapped_service():
    assert 1000 * node(ecsim.estimate(street("service_240")), "h.a").vm_kv == pytest.approx(118.8, abs=0.05)
    assert kw(ecsim.estimate(street("service_counted_twice"), forecasts="30%"))["Dhome"] == pytest.approx(11)


def test_a_flow_is_read_to_the_neutral():
    result = ecsim.estimate(circuit := street("four_wire_flow"))
    assert result.objective < 1e-3
    assert [kw(result)[f"Dh{k}"] for k in (1, 2, 3)] == pytest.approx([6, 9, 2], abs=0.03)
    assert result.vm == pytest.approx(ecsim.power_flow(circuit).vm, abs=5e-4)


def test_a_section_with_no_source_is_dead():
    result = ecsim.estimate(ecsim.load(FAULTS / "dead_section.ecn"))
    assert np.isnan(node(result, "e.a").vm)
    assert result.summary["dead"] == ["m", "e"]
    assert "dead: bus m, e" in str(result)
    assert not result.warnings


def test_a_flow_shows_that_a_section_is_not_dead():
    text = (FAULTS / "dead_section.ecn").read_text().replace("p=0kW", "p=5kW")
    assert ecsim.estimate(ecsim.parse(text)).summary["dead"] == []


def test_limits_apply_to_what_the_load_sees():
    result = ecsim.estimate(ecsim.load(FAULTS / "neutral_limit.ecn"))
    (broken,) = result.to_dict()["violations"]
    assert (broken["kind"], broken["element"], broken["phase"]) == ("undervoltage", "end", "an")
    assert [broken["value"], result.to_dataframe("devices").vm["D1"]] == pytest.approx([0.871] * 2, abs=5e-4)


HOUSES = """Two houses and a roof on one pole
.bus lv kv=0.4
.bus pole kv=0.4
V1 lv
L1 lv pole r=0.16ohm x=0.08ohm
Done pole p=30kW pf=0.8
Dtwo pole p=20kW pf=0.95
Groof pole p=10kW pf=1
R0 lv vm=400V+-0.1V
"""
METERS = "R1 pole device=Done p=30kW\nR2 pole device=Dtwo p=20kW\nR3 pole device=Groof p=-10kW\n"


def far_volts(watts, vars_):
    """The larger root of V⁴ − (400² − 2(rP + xQ))V² + |z|²|S|² = 0."""
    half = 400**2 / 2 - (0.16 * watts + 0.08 * vars_)
    return np.sqrt(half + np.sqrt(half**2 - (0.16**2 + 0.08**2) * (watts**2 + vars_**2)))


TRUE_VOLTS = far_volts(40e3, 30e3 * 0.75 + 20e3 * np.tan(np.arccos(0.95)))


@pytest.mark.parametrize("phases", ["", ".phases 3\n"])
@pytest.mark.parametrize("method", ["wls", "robust"])
def test_meters_with_no_q_take_their_devices_power_factors(phases, method):
    circuit = ecsim.parse(HOUSES + phases + METERS)
    assert 400 * ecsim.power_flow(circuit).vm[-1] == pytest.approx(TRUE_VOLTS)
    result = ecsim.estimate(circuit, method)
    assert 400 * result.vm[-1] == pytest.approx(TRUE_VOLTS)
    assert [kw(result)[name] for name in ("Done", "Dtwo", "Groof")] == pytest.approx([30, 20, 10])
    assert "R1, R2, R3: no Q is read" in str(result)
    assert 400 * result.vm_sd[-1] > 1  # 0.08 ohm times a Q that is uncertain by over 10 kVAr


@pytest.mark.parametrize("phases", ["", ".phases 3\n"])
def test_a_bus_meter_with_no_q_takes_an_ordinary_power_factor(phases):
    bare = HOUSES.split("Done")[0] + phases + "D1 pole\nR0 lv vm=400V+-0.1V\nR1 pole p=40kW"
    assert 400 * ecsim.estimate(ecsim.parse(bare)).vm[-1] == pytest.approx(far_volts(40e3, 13147.4), abs=1e-3)


def test_a_meter_that_drops_out_falls_back_to_its_forecast():
    estimator = ecsim.Estimator(ecsim.parse(HOUSES + METERS), forecasts=0.3)
    result = estimator.solve({"R1.p [kW]": 24, "R2.p": None})
    assert [kw(result)["Done"], kw(result)["Dtwo"]] == pytest.approx([24, 20])


def test_a_wrong_customer_shows_against_the_feeder():
    head = "Rh lv branch=L1 p=42.8kW+-0.2kW q=30.5kVAr+-0.2kVAr\n"
    assert not ecsim.estimate(ecsim.parse(HOUSES + METERS + head)).suspects
    wrong = ecsim.estimate(ecsim.parse(HOUSES + METERS.replace("p=20kW", "p=26kW") + head))
    assert wrong.suspects == ["R2.p"]


def test_monte_carlo_draws_each_devices_own_power():
    study = ecsim.monte_carlo(ecsim.parse(HOUSES + METERS), "wls", runs=5, noise="none")
    assert study.indices["max_abs"] < 1e-8


@pytest.mark.parametrize(
    ("card", "words"),
    [
        ("R9 lv device=Done p=1kW", "Done is at bus pole, not at lv"),
        ("R9 pole device=Dine p=1kW", "there is no load or generator 'Dine'"),
        ("R9 pole device=Done branch=L1 p=1kW", "has both branch= and device="),
        ("R9 pole p=1kW p.register=yes", "is for an energy"),
        ("D9 pole energy=3500", "an energy needs its unit"),
        ("D9 pole q=1kVAr pf=0.9", "has both q= and pf="),
    ],
)
def test_a_wrong_card_has_its_place(card, words):
    (error,) = errors_of(HOUSES + card)
    assert words in error.message
    assert error.position.line == 10


def test_a_row_with_a_device_at_another_bus(cli):
    cli.write("g.ecn", HOUSES)
    cli.write("m.csv", "type,bus,device,value,unit\np,lv,Done,3,kW\n")
    assert (
        "m.csv:2:6: error: column device: Done is at bus pole, not at lv"
        in cli("check", "g.ecn", "--readings", "m.csv").err
    )


def test_a_device_goes_with_its_meter():
    circuit = ecsim.parse(HOUSES + METERS)
    with pytest.raises(ecsim.InputError, match="Done still has the meter R1"):
        circuit.remove("Done")
    with pytest.raises(ecsim.InputError, match=r"R9\.im is of Done alone"):
        ecsim.estimate(circuit.add("R9 pole device=Done im=50A"))
    assert "Done" not in kw(ecsim.estimate(circuit.set("Done", off=True)))
