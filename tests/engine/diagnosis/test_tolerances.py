"""Grids that are a little wrong everywhere. The right values of the inputs in `field/` are OpenDSS's and PYPOWER's."""

import csv
import re
from pathlib import Path
from unittest import mock

import field
import numpy as np
import pytest
from support import DATA, THREE_BUS, errors_of, grid, needs_data
from towns import METERS, TOWN, readings_of

import ecsim
from ecsim.engine.diagnosis.bad_data.couplings import Couplings
from ecsim.engine.simulation.metering import Recipe, add_meters

FIELD, SYSLAB = Path(__file__).parent / "field", DATA / "syslab"
BAD = ["R117.p", "R151.p", "R305.p"]


def everywhere(**options):
    return ecsim.estimate(ecsim.load(FIELD / "everywhere.ecn"), **options)


def feeder(folder, readings="m.csv"):
    return ecsim.convert(FIELD / folder / "grid.dss").with_readings(FIELD / folder / readings)


def cell(result, table, name, key):
    names = result.bus_names if table == "nodes" else list(result.tables[table]["name"])
    return result.tables[table][key][names.index(name)]


def within_intervals(result):
    with (FIELD / "everywhere_truth.csv").open() as file:
        true = {row["bus"]: (float(row["vm"]), float(row["va"])) for row in csv.DictReader(file)}
    vm, va = np.array([true[name] for name in result.bus_names]).T
    return np.mean(abs(result.vm - vm) < 1.96 * result.vm_sd), np.mean(abs(result.va - va) < 1.96 * result.va_sd + 1e-5)


@pytest.mark.parametrize(
    "options",
    [{"baddata": "remove"}, {"method": "robust"}, {"baddata": "remove", "solver": "ipopt"}]
    + [{"baddata": "remove", "model_errors": choice} for choice in ("fix", "off")],
    ids=str,
)
def test_three_bad_meters_stand_out_from_the_tolerance(options):
    result = everywhere(**options)
    assert (result.suspects, result.model_errors) == (BAD, [])
    tolerance = result.to_dict()["tolerance"]
    assert 0.02 < tolerance["x"] < 0.05
    assert tolerance["stated"] is False
    assert min(within_intervals(result)) > 0.9


def test_the_verdict_of_a_field_grid():
    text = str(everywhere(baddata="remove"))
    assert "3 readings look wrong: R117.p, R151.p, R305.p. 3 were left out of the estimate." in text
    assert re.search(r"Tolerance of the branches, from the misfit: x \d\.?\d?%, r", text)
    assert "Warning" not in text


def test_a_tolerance_is_preferred_to_a_crowd_of_bad_meters():
    stated = ecsim.parse(TOWN + METERS)
    true = TOWN.replace("uk=12%", "uk=12.6%", 1).replace("len=4km", "len=4.6km").replace("len=6km", "len=5.1km")
    true += METERS
    result = ecsim.Estimator(stated, "wls").solve(readings_of(true, 1))
    assert result.summary["tolerance"]
    assert (result.suspects, result.summary["doubtful"]) == ([], False)
    assert np.all(np.abs(result.vm - ecsim.power_flow(ecsim.parse(true)).vm) < 3 * result.vm_sd)


def test_a_stated_tolerance():
    result = everywhere(tolerance="3%", tolerance_b="10%")
    assert result.summary["tolerance"] == pytest.approx({"x": 0.03, "r": 0.08, "b": 0.1, "stated": True})
    assert (result.suspects, result.model_errors) == (BAD, [])


def test_with_no_tolerance_the_misfit_is_not_hidden():
    result = everywhere(tolerance="off", baddata="remove")
    assert result.summary["tolerance"] is None
    assert result.summary["doubtful"] or len(result.suspects) > len(BAD)


@pytest.mark.parametrize("value", ["-3%", "sometimes", "300%", "3ohm"])
def test_a_tolerance_that_cannot_be(value):
    (error,) = errors_of(f"{THREE_BUS}.options tolerance={value}\n.pf\n")
    assert value in error.message or "tolerance" in error.message
    assert error.position.line == 8


def three_bus(text=THREE_BUS, sd="0.002"):
    solved = grid(THREE_BUS)
    cards = solved.cards("R", solved.buses, "vm p q", f"+-{3 * float(sd)}")
    cards += solved.cards("R", solved.ends, "p q", f"+-{3 * float(sd)}")
    readings = [(bus, key) for bus in solved.buses for key in ("vm", "p", "q")]
    return ecsim.parse(text + cards), readings + [(end, key) for end in solved.ends for key in "pq"]


def test_clean_readings_need_no_tolerance():
    circuit = ecsim.convert("case57", "scada", noise="gaussian")
    auto, off = (ecsim.estimate(circuit, tolerance=choice) for choice in ("auto", "off"))
    assert auto.to_dict() == off.to_dict()
    assert auto.to_dict()["tolerance"] is None
    assert ecsim.power_flow(circuit).to_dict()["tolerance"] is None


def test_deviations_with_a_tolerance_against_dense_matrices():
    """Each parameter is a column of the Jacobian, by finite differences, with a prior."""
    solved, (circuit, readings) = grid(THREE_BUS), three_bus()
    columns = []
    for key, share in {"x": 0.05, "r": 0.1, "b": 0.2}.items():
        for found in re.finditer(rf" {key}=(0\.\d+)", THREE_BUS):
            text = f"{THREE_BUS[: found.start(1)]}{float(found[1]) * (1 + 1e-6)!r}{THREE_BUS[found.end(1) :]}"
            moved = [grid(text).read(*reading, solved.voltage) - solved.read(*reading) for reading in readings]
            columns.append(share * np.array(moved) / 1e-6)
    effects, slopes = np.transpose(columns), np.delete(solved.jacobian(readings), 3, axis=1)  # bus 1 is at angle 0
    noise = np.diag(circuit.readings.deviations(circuit.readings.values) ** 2) + effects @ effects.T
    covariance = np.linalg.inv(slopes.T @ np.linalg.solve(noise, slopes))
    outputs = [(bus, key) for key in ("vm", "va") for bus in solved.buses]
    gradients = np.delete(solved.jacobian(outputs), 3, axis=1)
    vm_sd, va_sd = np.sqrt(np.diag(gradients @ covariance @ gradients.T)).reshape(2, 3)
    result = ecsim.estimate(circuit, tolerance="5%", tolerance_r="10%", tolerance_b="20%")
    assert result.vm_sd == pytest.approx(vm_sd, rel=0.03)
    assert result.va_sd == pytest.approx(np.degrees(va_sd), rel=0.03, abs=1e-9)
    assert result.va_sd[1:].min() > 2 * ecsim.estimate(circuit).va_sd.max()
    assert result.voltage == pytest.approx(solved.voltage, abs=1e-7)


def test_a_cards_own_deviation_comes_first():
    marked = re.sub(r"( [rxb]=0\.\d+)", r"\1+-3%", THREE_BUS)
    own, both = (ecsim.estimate(three_bus(marked)[0], tolerance=choice) for choice in ("off", "10%"))
    assert both.va_sd == pytest.approx(own.va_sd, rel=0.01)
    assert ecsim.estimate(three_bus()[0], tolerance="10%").va_sd[1] > 2 * own.va_sd[1]


def test_the_papers_circuit_takes_no_tolerance():
    circuit = ecsim.convert("case14", "paper")
    plain, tolerant = (ecsim.estimate(circuit, method="ecf", tolerance=choice) for choice in ("off", "3%"))
    assert tolerant.voltage == pytest.approx(plain.voltage, abs=1e-9)


def test_the_linear_method_is_judged_with_the_tolerance():
    result = everywhere(method="linear", baddata="remove")
    assert result.suspects == BAD
    assert min(within_intervals(result)) > 0.9


def test_a_series_reports_the_median_tolerance(cli):
    (cli.folder / "s.csv").write_text("time,R117.p\n0,0.7\n1,0.435\n2,0.44\n")
    cli("run", FIELD / "everywhere.ecn", "--series", "s.csv", "-o", "out.csv", "-o", "out.json")
    assert 0.02 < cli.json("out.json")["analyses"][0]["tolerance"]["x"] < 0.05
    with (cli.folder / "out.csv").open() as file:
        assert [row["suspects"].split() for row in csv.DictReader(file)] == [BAD, BAD[1:], BAD[1:]]


@pytest.mark.parametrize("seed", range(3))
def test_a_tolerance_in_three_phases(seed):
    """Every line is longer or shorter than stated, by 8%."""
    true, random = (
        ecsim.parse(ecsim.write(add_meters(ecsim.load("ieee13"), Recipe("feeder", noise="none")))),
        np.random.default_rng(seed),
    )
    text = re.sub(
        r" len=([\d.]+)", lambda found: f" len={float(found[1]) * random.normal(1, 0.08):.6g}", ecsim.write(true)
    )
    exact, tolerant = (ecsim.estimate(ecsim.parse(text), tolerance=choice) for choice in ("off", "8%"))
    flow = ecsim.power_flow(true)
    assert np.abs(exact.vm - flow.vm).max() > 1e-4
    assert (tolerant.suspects, tolerant.model_errors) == ([], [])
    assert np.all(np.abs(tolerant.vm - flow.vm) < 3 * tolerant.vm_sd + 1e-9)
    assert np.all(tolerant.va_sd >= exact.va_sd * 0.99 / exact.summary["variance_inflation"])
    assert tolerant.objective < exact.objective


def test_a_tolerance_on_chains_that_are_kron_reduced(monkeypatch):
    """They keep their own errors, so the deviations are those of the whole grid."""
    circuit = ecsim.parse(ecsim.write(add_meters(ecsim.load("ieee13"), Recipe("feeder"))))
    whole = ecsim.estimate(circuit, tolerance="5%")
    monkeypatch.setattr("ecsim.engine.mna.kron_reduction._WORTHWHILE", 1)
    reduced = ecsim.estimate(circuit, tolerance="5%")
    assert reduced.voltage == pytest.approx(whole.voltage, abs=1e-5)
    assert reduced.vm_sd == pytest.approx(whole.vm_sd, rel=0.02)


def test_errors_that_are_solved_together_are_named_as_one_at_a_time(monkeypatch):
    circuit = field.trial("case2869pegase", 0, field=False).circuit
    with mock.patch.object(Couplings, "_solve_together", autospec=True, side_effect=Couplings._solve_together) as used:
        together = ecsim.estimate(circuit, model_errors="off").suspects
    assert used.called
    monkeypatch.setattr(Couplings, "_local_peaks", lambda *arguments: [])
    assert len(together) > 50
    assert together == ecsim.estimate(circuit, model_errors="off").suspects


def test_an_unbalanced_supply_is_no_finding():
    result = ecsim.estimate(feeder("unbalanced_supply"))
    assert (result.suspects, result.model_errors, result.summary["doubtful"]) == ([], [], False)
    assert cell(result, "buses", "lv", "unbalance") == pytest.approx(1.29, abs=0.1)


def test_a_source_can_be_called_balanced():
    text = re.sub(r"(?m)^(V\w+ \w+)", r"\1 unbalance=0", ecsim.write(feeder("unbalanced_supply")))
    result = ecsim.estimate(ecsim.parse(text), tolerance="off")
    assert cell(result, "buses", "lv", "unbalance") < 0.3
    assert result.summary["doubtful"] or result.suspects
    assert not any(error["kind"] == "injection" for error in result.model_errors)


@pytest.mark.parametrize("readings", ["m.csv", "m_with_currents.csv"])
def test_an_even_split_accuses_no_meter(readings):
    result = ecsim.estimate(feeder("even_split", readings), baddata="remove")
    assert (result.suspects, result.model_errors) == ([], [])
    assert 1000 * cell(result, "nodes", "p2.a", "vm_kv") == pytest.approx(227.6, abs=0.3)


def test_a_regulators_tap_is_found():
    circuit = feeder("regulator_tap")
    (error,) = ecsim.estimate(circuit).model_errors
    assert (error["kind"], error["element"], error["values"]["pos"]) == ("parameter", "Tr2", 2 + 6)
    mended = ecsim.estimate(circuit, model_errors="fix")
    assert not mended.suspects
    assert mended.summary["chi_squared"]["passed"]


STREET = """street
.phases 3
.base mva=0.1 hz=50
.bus head kv=0.4
.bus end kv=0.4
V1 head {}
L1 head end r=0.05ohm x=0.03ohm r0=0.2ohm x0=0.1ohm
Da end ph=a p=9kW q=2kVAr
Db end ph=b p=3kW q=1kVAr
Dc end ph=c p=5kW q=3kVAr
"""


@pytest.mark.parametrize("form", ["vm va", "vr vi", "vm"])
@pytest.mark.parametrize(("stated", "true"), [("abc", "acb"), ("acb", "abc"), ("acb", "acb"), ("abc", "abc")])
def test_the_stated_rotation_holds_unless_phasors_show_the_other(stated, true, form):
    flow = ecsim.power_flow(ecsim.parse(STREET.format(f"ph={true}")))
    cards = ""
    for k, (phase, p, q) in enumerate(zip("abc", (9, 3, 5), (2, 1, 3))):
        read = " ".join(f"{key}={float(getattr(flow, key)[k])!r}+-0.002" for key in form.split())
        cards += f"{'R' if form == 'vm' else 'P'}h{phase} head ph={phase} {read}\n"
        cards += f"Re{phase} end ph={phase} p={p}kW q={q}kVAr\n"
    result = ecsim.estimate(ecsim.parse(STREET.format(f"ph={stated}") + cards))
    expected = ecsim.power_flow(ecsim.parse(STREET.format(f"ph={stated}"))) if form == "vm" else flow
    assert result.voltage == pytest.approx(expected.voltage, abs=1e-5)
    assert (result.suspects, result.model_errors) == ([], [])
    assert ("turn the other way than V1 states" in str(result)) == (stated != true and form != "vm")


def syslab():
    return ecsim.load(SYSLAB / "grid.ecn").with_readings(SYSLAB / "meters.csv")


@needs_data
def test_real_readings_have_no_finding():
    result = ecsim.estimate(syslab())
    assert (result.suspects, result.model_errors, result.summary["doubtful"]) == ([], [], False)
    assert np.ptp([1000 * cell(result, "nodes", f"grid.{phase}", "vm_kv") for phase in "abc"]) > 1


@needs_data
def test_real_voltages_that_are_left_out_are_predicted():
    from syslab import with_ecsim

    errors, findings = with_ecsim(SYSLAB)
    assert np.sqrt(np.mean(errors**2)) < 1.1
    assert findings < len(errors) / 10


@needs_data
def test_a_meter_that_was_on_another_feeder():
    states = ecsim.run_series(syslab(), SYSLAB / "pv_elsewhere.csv")
    with (SYSLAB / "pv_elsewhere.csv").open() as file:
        working = [float(row["pv_q_a"]) > 100 for row in csv.DictReader(file)]  # else it shows nothing wrong
    assert sum(working) == 10
    for suspects, reason in zip(states["suspects"][working], states["reason"][working]):
        assert "pv" in suspects or "pv" in reason or "cannot explain" in reason
        assert "factor" not in reason
