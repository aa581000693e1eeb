"""power-grid-model's asymmetric data, against its own asymmetric calculations."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from test_pgm import at, ends, every_kind, model_of, serialised, small

import ecsim
from ecsim.formats import import_case

FAULTS = Path(__file__).parent / "faults"
WYE, WYE_N, DELTA, ZIGZAG, ZIGZAG_N = range(5)


@pytest.fixture
def convert(tmp_path):
    def through_netlist(data, **settings):
        (path := tmp_path / "grid.json").write_text(serialised(data))
        return ecsim.parse(ecsim.write(import_case(path, **settings)))

    return through_netlist


def unbalanced(seed):
    data = every_kind(seed)
    del data["generic_branch"]
    data["sym_load"] = [load for load in data["sym_load"] if load["node"] not in (9, 10)]
    for line in data["line"]:
        line |= {"r0": 1.5, "x0": 1.7, "c0": 6e-7, "tan0": 0.01}
    data["shunt"][0] |= {"g0": 3e-4, "b0": 1e-3}
    data["source"][0]["z01_ratio"] = 2.5
    data["three_winding_transformer"][0] |= {"winding_2": WYE_N, "clock_12": 0, "r_grounding_2": 2.0 * (seed % 2)}
    data["asym_load"].append(at(50, 3, type=0, p_specified=[3e5, 1e5, 0], q_specified=[0, 1e4, 0]))
    data["shunt"].append(at(51, 6, g1=0, b1=1e-4, g0=0, b0=1e-4))
    return data


def distance(result, nodes):
    found = dict(zip(result.bus_names, result.voltage))
    nodes = nodes[nodes["energized"] == 1]
    ours = [[found[f"b{number}.{phase}"] for phase in "abc"] for number in nodes["id"]]
    return np.abs(ours - nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).max()


def flow(data):
    return model_of(data).calculate_power_flow(symmetric=False, error_tolerance=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_power_flow_of_every_component(convert, seed):
    data = unbalanced(seed)
    assert distance(ecsim.power_flow(convert(data)), flow(data)["node"]) < 2e-6


@pytest.mark.parametrize(
    ("first", "second", "clock", "down"),
    [
        (DELTA, WYE_N, 11, True),
        (DELTA, WYE_N, 5, False),
        (WYE_N, WYE_N, 6, True),
        (WYE_N, WYE_N, 4, False),
        (WYE_N, DELTA, 1, True),
        (WYE, ZIGZAG_N, 5, True),
        (DELTA, ZIGZAG_N, 0, True),
        (WYE_N, WYE, 0, True),
    ],
)
def test_vector_groups_with_grounding_impedances(convert, first, second, clock, down):
    data, volts = small(), 4e3 if down else 3e4
    data["line"][0] |= {"r0": 5, "x0": 6, "c0": 0, "tan0": 0}
    data["node"].append({"id": 9, "u_rated": volts})
    plate = {"u1": 1e4, "u2": 1.02 * volts, "sn": 2e6, "uk": 0.06, "pk": 2e4, "i0": 0, "p0": 0, "clock": clock}
    plate |= {"tap_side": 0, "tap_pos": 1, "tap_min": -2, "tap_max": 2, "tap_size": 100}
    plate |= {"winding_from": first, "winding_to": second, "r_grounding_from": 1.0, "x_grounding_to": 0.2}
    data["transformer"] = [ends(10, 2, 9, **plate)]
    data["shunt"] = [at(13, 9, g1=0, b1=0, g0=1e6 / volts**2, b0=0)]
    load = {"type": 1, "p_specified": [2e5, 1e5, 15e4], "q_specified": [0, 5e4, 0]}
    data["asym_load"] = [at(11, 9, **load), at(12, 2, **load)]
    result = ecsim.power_flow(convert(data))
    assert result.status == "solved", str(result)
    assert distance(result, flow(data)["node"]) < 1e-6


def test_sensors_by_phase_give_back_the_state(convert):
    data = unbalanced(1)
    solved, ids = flow(data), itertools.count(100)
    rows = {row["id"]: row for table in solved.values() for row in table}

    def add(kind, number, **values):
        values = {key: np.asarray(value).tolist() for key, value in values.items()}
        data.setdefault(f"asym_{kind}_sensor", []).append({"id": next(ids), "measured_object": number, **values})

    def power(number, kind, end=""):
        p, q = rows[number][f"p{end}"], rows[number][f"q{end}"]
        add("power", number, measured_terminal_type=kind, power_sigma=1e3, p_measured=p, q_measured=q)

    add("voltage", 1, u_sigma=100, u_measured=rows[1]["u"], u_angle_measured=rows[1]["u_angle"])
    add("voltage", 7, u_sigma=1, u_measured=rows[7]["u"])
    for number, kind in ((42, 4), (46, 5), (48, 4), (49, 5), (50, 4), (41, 3), (40, 2)):
        power(number, kind)
    power(20, 0, "_from"), power(28, 1, "_to"), power(30, 7, "_2")
    lag = np.arctan2(rows[21]["q_from"], rows[21]["p_from"])
    current = {"measured_terminal_type": 0, "angle_measurement_type": 0, "i_sigma": 1, "i_angle_sigma": 0.01}
    add("current", 21, **current, i_measured=rows[21]["i_from"], i_angle_measured=lag)
    circuit = convert(data)
    result = ecsim.estimate(circuit)
    assert circuit.phases == 3
    assert (result.status, result.suspects) == ("solved", [])
    assert distance(result, solved["node"]) < 1e-5
    assert distance(result, model_of(data).calculate_state_estimation(symmetric=False)["node"]) < 1e-5


def test_phases_and_frequency_can_be_chosen(convert):
    data = small()
    with pytest.raises(ecsim.InputError, match="line 3: r0 is missing"):
        convert(data, phases=3)
    data["line"][0] |= {"r0": 5, "x0": 6, "c0": 0, "c1": 1e-6}
    assert [convert(data).phases, convert(data, phases=3).phases, convert(unbalanced(0), phases=1).phases] == [1, 3, 1]
    assert convert(data, hz=60).tables["L"].values["b"][0] == pytest.approx(2 * np.pi * 60 * 1e-6 * 100)
    assert ecsim.power_flow(convert(data, phases=3, hz=60)).vm[-1] == pytest.approx(
        ecsim.power_flow(convert(data, hz=60)).vm[1], abs=1e-8
    )


@pytest.mark.parametrize(
    ("first", "second", "clock"), [(WYE, WYE_N, 0), (DELTA, WYE_N, 11), (WYE_N, WYE_N, 0), (WYE_N, WYE, 0)]
)
@pytest.mark.parametrize("ohms", [0.0, 0.05])
@pytest.mark.parametrize("loss", [{"p0_zero_sequence": 3e4}, {}])
def test_a_core_with_its_own_zero_sequence(convert, first, second, clock, ohms, loss):
    data = json.loads((FAULTS / "zero_sequence_i0.json").read_text())["data"]
    del data["transformer"][0]["p0_zero_sequence"]
    data["transformer"][0] |= {
        "winding_from": first,
        "winding_to": second,
        "clock": clock,
        "r_grounding_to": ohms,
    } | loss
    data["asym_load"][0]["type"] = 1 if second == WYE else 0
    # The model has a core's whole admittance at the terminals, and ecsim's lies between the halves of the leakage.
    assert distance(ecsim.power_flow(convert(data)), flow(data)["node"]) < 1e-4


def test_a_star_that_only_its_core_holds():
    """The volts are those of power-grid-model 1.12."""
    circuit = ecsim.convert(FAULTS / "zero_sequence_i0.json")
    assert 1e3 * ecsim.power_flow(circuit).tables["nodes"]["vm_kv"][6:9] == pytest.approx(
        [234.600, 235.020, 233.844], abs=1e-3
    )
    assert not circuit.warnings


@pytest.mark.parametrize("options", [{}, {"start": "flat"}])
def test_a_balanced_load_behind_a_floating_star_stays_balanced(options):
    result = ecsim.power_flow(ecsim.convert(FAULTS / "floating_star.json", phases=3), **options)
    assert result.vm[3:6] == pytest.approx([0.993337] * 3, abs=1e-6)
    assert "D4: connected to ground in a section that nothing else grounds" in str(result)


def test_a_sensor_on_one_phase_is_used_or_named():
    circuit = ecsim.convert(FAULTS / "one_phase_sensor.json")
    assert (circuit.readings.names, circuit.warnings) == (["R8_a.vm", "R9_a.p", "R9_a.q"], ())
    balanced = ecsim.convert(FAULTS / "one_phase_sensor.json", phases=1)
    assert "asym_voltage_sensor 8: reads only some phases" in str(balanced.warnings)


def test_readings_that_are_used_are_not_called_unused():
    circuit = ecsim.convert(FAULTS / "unused_readings.json")
    assert not circuit.warnings
    assert 1e3 * ecsim.run(circuit).tables["nodes"]["vm_kv"] == pytest.approx([235] * 3)
