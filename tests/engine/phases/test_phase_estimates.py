"""Estimates in three phases."""

import numpy as np
import pandas as pd
import pytest
from feeders import error, exact, grid, metered, voltages

import ecsim
from ecsim.engine.simulation.noise import draw, with_values


def read_exactly(circuit):
    return with_values(circuit, exact(circuit))


def kinds(result):
    return {note.kind: list(note.names) for note in result.solution.all_notes}


@pytest.mark.parametrize("name", ["ieee13", "oddities"])
@pytest.mark.parametrize("options", [{"method": "wls"}, {"method": "robust"}, {"solver": "ipopt"}])
def test_exact_readings_give_back_the_state(name, options):
    result = ecsim.estimate(metered(grid(name)), **options)
    assert result.status == "solved"
    assert error(result, grid(name)) < 1e-7


@pytest.mark.parametrize("name", ["ieee13", "oddities"])
def test_every_seed_converges_and_intervals_hold_the_truth(name):
    circuit = metered(grid(name), vm_share=0.5)
    estimator, held = ecsim.Estimator(circuit), []
    truth, deviations = ecsim.power_flow(circuit).solution.voltage, estimator.solve().solution.deviations
    for seed in range(300):
        solution = estimator.solve(
            draw(circuit, circuit.readings.values, "gaussian", np.random.default_rng(seed))
        ).solution
        assert solution.status == "solved"
        errors = np.abs(solution.voltage) - np.abs(truth), np.degrees(np.angle(solution.voltage / truth))
        live = solution.circuit.phasing.outer & ~solution.network.neutral
        held.append([np.abs(e[live]) < 1.96 * sd[live] for e, sd in zip(errors, (deviations.vm, deviations.va))])
    assert np.mean(held, axis=(0, 2)) == pytest.approx(0.95, abs=0.03)


def test_a_balanced_grid_in_three_phases_gives_the_balanced_estimate():
    cards = "V1 1\nL1 1 2 r=0.01 x=0.03 b=0.02\nT1 2 3 x=0.05 tap=0.98\nL2 1 3 r=0.02 x=0.1\nD2 2\nD3 3\n"
    meters = {
        "R1 1": (1.02, -1.52, -0.6),
        "R2 2": (1.0, 0.5, 0.2),
        "R3 3": (0.99, 1.0, 0.3),
        "R4 1 branch=L1": (1.01, 1.0, 0.2),
    }
    one = "".join(f"{at} vm={vm} p={p} q={q}\n" for at, (vm, p, q) in meters.items())
    three = "".join(
        f"{at[:2]}{wire}{at[2:]} ph={wire} vm={vm} p={p / 3} q={q / 3}\n"
        for at, (vm, p, q) in meters.items()
        for wire in "abc"
    )
    balanced = ecsim.estimate(ecsim.parse("t\n" + cards + one), "wls")
    for readings in (three, one):  # by phase, and in total
        found = voltages(ecsim.estimate(ecsim.parse("t\n.phases 3\n" + cards + readings), "wls"))
        assert [found[f"{bus}.a"] for bus in "123"] == pytest.approx(balanced.voltage, abs=1e-8)


def test_each_kind_of_reading_has_its_value():
    circuit = ecsim.parse(
        "t\n.phases 3\n.bus a kv=0.4\n.bus b kv=0.4\nV1 a\nS1 a b\nD1 b across=ab p=8kW q=0\nD2 b ph=a p=1kW q=0\n"
        "R1 b across=ab vm=400V im=20A p=8kW\nR2 b ph=b vm=230.94V im=20A p=4kW q=2.3094kVAr\nR3 b p=9kW vm=400V\n"
        "R4 a branch=S1 ph=a p=5kW vm=230.94Vln\nR5 a branch=S1 p=9kW\nR6 a p=-9kW\n"
        "R7 b across=ag p=1kW\nP1 b ph=c va=120"
    )
    assert exact(circuit) == pytest.approx(circuit.readings.values, rel=1e-5)
    assert (circuit.readings.values * circuit.reading_factors)[:3] == pytest.approx([400, 20, 8])


def test_line_currents_and_phasors_serve_as_readings():
    circuit = metered(grid("ieee13")).remove("RTU671_ab", "RTU671_bc", "RTU671_ca")
    more = [f"R671{w} 671 ph={w} p=1 q=1\nP{w} 632 ph={w} branch=L632_670 vm=1 va=0 im=1 ia=0" for w in "abc"]
    result = ecsim.estimate(read_exactly(circuit.add("\n".join(more))))
    assert result.status == "solved"
    assert error(result, circuit) < 1e-7


def test_a_load_that_is_metered_in_total_is_split_evenly():
    circuit = metered(grid("ieee13")).remove("RTU671_ab", "RTU671_bc", "RTU671_ca").add("R671 671 p=1155kW q=660kVAr")
    result = ecsim.estimate(circuit)
    assert error(result, circuit) < 1e-7
    assert kinds(result)["even_split"] == ["R671"]


@pytest.mark.parametrize("name", ["ieee13", "demo_nameplates"])
def test_forecasts_stand_in_for_missing_meters(name):
    circuit = metered(grid(name), vm_share=0)
    head = circuit.tables["V"].nodes[0, 0]
    loads = [n for n, bus in zip(circuit.tables["R"].names, circuit.tables["R"].nodes[:, 0]) if bus != head]
    bare = circuit.remove(*loads)
    assert ecsim.estimate(bare).status == "partial"
    result = ecsim.estimate(bare, forecasts="30%")
    assert error(result, circuit) < 2e-3  # the loads that follow their voltage differ from their cards
    assert len(kinds(result)["forecast"]) == len(loads)
    assert np.nanmax(result.solution.deviations.va) > 3 * np.nanmax(ecsim.estimate(circuit).solution.deviations.va)


def test_a_reading_that_is_missing_falls_back_on_its_forecast():
    circuit = metered(grid("ieee13"))
    result = ecsim.Estimator(circuit, forecasts="30%").solve({"RTU645_b.q": np.nan})
    assert kinds(result)["forecast"] == ["645.b"]
    assert error(result, circuit) < 1e-7


def test_what_the_readings_leave_open_is_unobservable():
    result = ecsim.estimate(
        metered(grid("oddities"), vm_share=0).remove("RTUstreet_an", "RTUstreet_bn", "RTUpump_ab", "RTUd3_ab")
    )
    found = voltages(result)
    assert result.status == "partial"
    assert np.isnan([found["street.a"], found["pump.a"]]).all()
    assert not np.isnan(found["src.a"])


def test_a_gross_error_is_named_and_removed():
    circuit = metered(grid("ieee13"), vm_share=1).add(
        "R1 692 branch=L692_675 ph=a p=1 q=1\nR2 671 branch=S671_692 p=1 q=1"
    )
    circuit = read_exactly(circuit).set("RTU675_a", p="300kW")
    result = ecsim.estimate(circuit, baddata="remove")
    assert result.suspects == ["RTU675_a.p"]
    assert error(result, circuit) < 1e-7


@pytest.mark.parametrize(("name", "card", "true"), [("ieee13", "Tregb", 1.0375), ("oddities", "Tlv", 1.0)])
def test_a_tap_is_estimated(name, card, true):
    circuit = metered(grid(name), vm_share=1).set(card, tap="0.97+-0.5")
    solution = ecsim.estimate(circuit).solution
    assert [parameter.name for parameter in solution.network.parameters] == [f"{card}.tap"]
    assert solution.parameters == pytest.approx([true], abs=1e-5)


def test_ecf_has_a_g_and_b_for_each_leg():
    circuit = metered(grid("ieee13"), vm_share=1).remove(*(f"RTUsourcebus_{wire}" for wire in "abc"))
    circuit = read_exactly(circuit.add("\n".join(f"P{w} sourcebus ph={w} vr=1 vi=1 ir=1 ii=1" for w in "abc")))
    result = ecsim.estimate(circuit, "ecf")
    assert result.status == "solved"
    assert error(result, circuit) < 1e-6
    with pytest.raises(ecsim.InputError, match=r"R671\.p is of several phases"):
        ecsim.estimate(circuit.add("R671 671 p=1155kW q=660kVAr"), "ecf")


def test_a_long_feeder_is_reduced_without_changing_its_estimate(monkeypatch):
    cards = [
        f"L{k} {k // 2 if k % 40 == 0 else k - 1} {k} r=0.001 x=0.001 r0=0.003 x0=0.004 b=1e-4" for k in range(2, 90)
    ]
    cards += [f"D{k} {k} ph={'abc'[k % 3]} p=0.05 q=0.01" for k in range(30, 90, 11)]
    circuit = metered(ecsim.parse("\n".join(["t\n.phases 3\nV1 1", *cards])), noise="gaussian")
    circuit = circuit.add("R1 7 branch=L8 ph=a p=0.1+-0.01")
    monkeypatch.setattr("ecsim.engine.mna.kron_reduction._WORTHWHILE", 100)
    reduced = ecsim.estimate(circuit).solution
    monkeypatch.setattr("ecsim.engine.mna.kron_reduction._WORTHWHILE", np.inf)
    whole = ecsim.estimate(circuit).solution
    assert reduced.network.idle.sum() > 200
    assert reduced.voltage == pytest.approx(whole.voltage, abs=1e-8)
    assert reduced.deviations.vm == pytest.approx(whole.deviations.vm, rel=0.02)
    assert reduced.findings.chi_squared.degrees_of_freedom == whole.findings.chi_squared.degrees_of_freedom


def test_a_table_gives_readings_by_phase():
    rows = [
        ("vm", "a", "L1", 231, "V"),
        ("vm", "a", "bc", 400, "V"),
        ("p", "b", "ab", 8, "kW"),
        ("i", "b", "ab", 20, "A"),
    ]
    table = pd.DataFrame([*rows, ("p", "b", "total", 8, "kW")], columns=["type", "bus", "phase", "value", "unit"])
    base = ecsim.parse("t\n.phases 3\n.bus a kv=0.4\n.bus b kv=0.4\nV1 a\nS1 a b ph=ab\nD1 b across=ab p=8kW q=0")
    circuit = base.with_readings(table)
    assert circuit.readings.names == ["RTUa_a.vm", "RTUa_bc.vm", "RTUb_ab.im", "RTUb_ab.p", "RTUb.p"]
    assert circuit.readings.values == pytest.approx(exact(circuit), rel=1e-3)
    assert ecsim.parse(ecsim.write(circuit)).readings.values == pytest.approx(circuit.readings.values)
    with pytest.raises(ecsim.InputError, match="bus b does not have wire c"):
        base.with_readings(table.replace("ab", "c"))


def test_monte_carlo_runs_by_node():
    study = ecsim.monte_carlo(metered(grid("ieee13")), runs=5, noise="gaussian")
    assert study.status == "solved"
    assert 0 < np.nanmax(study.vm_error) < 0.01


def test_what_cannot_apply_says_so():
    with pytest.raises(ecsim.InputError, match="needs a balanced grid"):
        ecsim.place(grid("ieee13"))
    with pytest.raises(ecsim.InputError, match="needs a source"):
        ecsim.estimate(metered(grid("ieee13")).remove("V1"))
