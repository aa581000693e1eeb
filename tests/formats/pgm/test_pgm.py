"""power-grid-model's files, against its own results."""

import copy
import json
import random

import numpy as np
import pytest
from mutation import mutate
from support import DATA, needs_data

import ecsim

CASES = "1os2msr 1os2msr-no-angle high-variance-measurement local-current-sensor three_winding_transformer"
ON = {"from_status": 1, "to_status": 1}


def ends(number, start, end, **rest):
    return {"id": number, "from_node": start, "to_node": end, **ON, **rest}


def at(number, node, **rest):
    return {"id": number, "node": node, "status": 1, **rest}


def small():
    return {
        "node": [{"id": 1, "u_rated": 1e4}, {"id": 2, "u_rated": 1e4}],
        "line": [ends(3, 1, 2, r1=3, x1=2, c1=0, tan1=0, i_n=200)],
        "source": [at(4, 1, u_ref=1.0, sk=1e30)],
        "sym_load": [at(5, 2, type=1, p_specified=1e6, q_specified=0)],
    }


def every_kind(seed):
    """A grid with each component, and random taps, load types and open ends."""
    pick = random.Random(seed)
    volts = [110e3, 20e3, 20e3, 20e3, 20e3, 10e3, 400, 20e3, 20e3, 10e3, 20e3]
    low, high = pick.choice([(-5, 7), (7, -5)])
    tap = {"tap_min": low, "tap_max": high, "tap_nom": 1}
    cable = {"r1": 0.6, "x1": 0.5, "c1": 1e-6, "tan1": 0.02, "i_n": 400}
    wires = "abcn"[: pick.choice([3, 4])]
    # Phases a and b are alike, since power-grid-model 1.12 counts the b-c term for the a-c one in its average.
    weight = {"a": 0.03, "b": 0.03, "c": pick.random() / 10, "n": 0.05}
    matrix = {
        f"{part}_{a}{b}": (0.8 if a == b else 0.2) + weight[a] + weight[b]
        for part in "rx"
        for k, a in enumerate(wires)
        for b in wires[: k + 1]
    }
    by_phase = {f"c_{pair}": 4e-7 if pair[0] == pair[1] else -1e-7 for pair in ("aa", "ba", "bb", "ca", "cb", "cc")}
    three = {"id": 30, "node_1": 1, "node_2": 2, "node_3": 6, "status_1": 1, "status_2": 1, "status_3": 1}
    three |= {"u1": 115e3, "u2": 21e3, "u3": 10.2e3, "sn_1": 60e6, "sn_2": 50e6, "sn_3": 10e6, "i0": 0.01, "p0": 3e4}
    three |= {"uk_12": 0.12, "uk_13": 0.03, "uk_23": 0.06, "pk_12": 2e5, "pk_13": 2e4, "pk_23": 3e4}
    three |= {"uk_12_min": 0.11, "uk_12_max": 0.135, "pk_23_max": 4e4, "winding_1": 1, "winding_2": 2, "winding_3": 2}
    three |= {
        "clock_12": 11,
        "clock_13": 5,
        "tap_side": seed % 3,
        "tap_pos": pick.randint(-7, 9),
        "tap_size": 90,
        **tap,
    }
    two = {"u1": 20.5e3, "u2": 410, "sn": 63e4, "uk": 0.05, "pk": 6e3, "i0": 0.004, "p0": 900, "uk_min": 0.045}
    two |= {"pk_max": 7e3, "winding_from": 2, "winding_to": 1, "clock": 5, "tap_side": seed % 2, **tap}
    two |= {"tap_pos": pick.randint(-7, 9), "tap_size": 5 if seed % 2 else 250}

    def load(number, node, p, q):
        return at(number, node, type=pick.randrange(3), p_specified=p, q_specified=q)

    return {
        "node": [{"id": k + 1, "u_rated": u} for k, u in enumerate(volts)],
        "line": [
            ends(20, 2, 3, **cable),
            ends(21, 3, 4, **cable),
            ends(22, 2, 4, **cable) | {pick.choice(list(ON)): 0},
            ends(23, 4, 11, **cable) | dict.fromkeys(ON, 0),
        ],
        "asym_line": [ends(24, 4, 5, **matrix, **pick.choice([{"c0": 1e-7, "c1": 3e-7}, by_phase]))],
        "link": [ends(25, 3, 8)],
        "generic_branch": [
            ends(26, 8, 9, r1=0.4, x1=2, g1=1e-6, b1=-2e-5, k=1.02, theta=0.05),
            ends(27, 6, 10, r1=0.1, x1=0.3, g1=0, b1=0),
        ],
        "transformer": [ends(28, 5, 7, **two)],
        "three_winding_transformer": [three],
        "source": [at(40, 1, u_ref=1.03, u_ref_angle=0.1, sk=2e9, rx_ratio=0.2)],
        "shunt": [at(41, 4, g1=1e-4, b1=2e-3)],
        "sym_load": [load(42, 4, 2e6, 5e5), load(43, 9, 1e6, 3e5), load(44, 10, 2e6, 1e6), load(45, 11, 1e6, 0)],
        "sym_gen": [load(46, 4, 1e6, -2e5), load(47, 5, 1e6, 0) | {"status": 0}],
        "asym_load": [load(48, 7, [9e4, 7e4, 8e4], [1e4, 2e4, 3e4])],
        "asym_gen": [load(49, 5, [1e5, 2e5, 1e5], [0, 0, 1e4])],
    }


def serialised(data, **header):
    return json.dumps({"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data} | header)


@pytest.fixture
def convert(tmp_path):
    """Through the written netlist, which must read back with no complaint."""

    def through_netlist(data):
        (path := tmp_path / "grid.json").write_text(data if isinstance(data, str) else serialised(data))
        circuit = ecsim.convert(path)
        return ecsim.parse(ecsim.write(circuit)), "\n".join(warning.message for warning in circuit.warnings)

    return through_netlist


def model_of(data):
    pgm = pytest.importorskip("power_grid_model")
    from power_grid_model.utils import json_deserialize

    return pgm.PowerGridModel(json_deserialize(serialised(data)))


def voltages(result, ids):
    assert result.status == "solved", result
    return np.array([result.voltage[result.bus_names.index(f"b{number}")] for number in ids])


def distance(result, nodes):
    nodes = nodes[nodes["energized"] == 1]
    return np.abs(voltages(result, nodes["id"]) - nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).max()


def assert_meets(circuit, data, expected):
    rated = {node["id"]: node["u_rated"] for node in data["node"]}
    found = voltages(ecsim.estimate(circuit), [node["id"] for node in expected["node"]])
    if not any("u_angle_measured" in sensor for sensor in data["sym_voltage_sensor"]):
        # These answers come from a power flow, whose angles count from behind the source's impedance.
        found *= np.exp(1j * expected["node"][0].get("u_angle", 0))
    for voltage, node in zip(found, expected["node"], strict=True):
        assert abs(voltage) == pytest.approx(node.get("u_pu") or node["u"] / rated[node["id"]], abs=1e-6)
        if "u_angle" in node:
            assert abs(np.angle(voltage * np.exp(-1j * node["u_angle"]))) < 1e-6


def published(case, name):
    return json.loads((DATA / "pgm" / case / f"{name}.json").read_text())["data"]


@needs_data
@pytest.mark.parametrize("case", CASES.split())
def test_validation_cases(convert, case):
    circuit, _ = convert((DATA / "pgm" / case / "input.json").read_text())
    assert_meets(circuit, published(case, "input"), published(case, "sym_output"))


@needs_data
def test_each_scenario_of_the_distribution_case(convert):
    case = "distribution-case"
    for update, expected in zip(published(case, "update_batch"), published(case, "sym_output_batch"), strict=True):
        data = published(case, "input")
        for name, changes in update.items():
            for change in changes:
                next(record for record in data[name] if record["id"] == change["id"]).update(change)
        assert_meets(convert(data)[0], data, expected)


def test_a_constant_impedance_load_is_a_voltage_divider(convert):
    circuit, said = convert(small())
    assert voltages(ecsim.power_flow(circuit), [2]) == pytest.approx(100 / (103 + 2j), abs=1e-9)
    assert circuit.branches.imax[0, 0] == pytest.approx(200 * 3**0.5 * 1e4 / 1e6)
    assert not said


@pytest.mark.parametrize("seed", range(6))
def test_power_flow_of_every_component(convert, seed):
    data = every_kind(seed)
    circuit, said = convert(data)
    assert distance(ecsim.power_flow(circuit), model_of(data).calculate_power_flow()["node"]) < 1e-7
    assert [line.split(":")[0] for line in said.split("\n")] == [
        "asym_line 24",
        "asym_load 48",
        "asym_gen 49",
        "node 11",
    ]


def with_sensors(data, noise, phasors):
    """Sensors of each kind and terminal type, which read the model's power flow."""
    solved = model_of(data).calculate_power_flow()
    rows = {row["id"]: row for table in solved.values() for row in table}
    pick, ids = random.Random(1), iter(range(100, 200))
    data = copy.deepcopy(data)

    def add(kind, number, **values):
        data.setdefault(kind, []).append({"id": next(ids), "measured_object": number, **values})

    def noisy(value, sigma):
        return float(value) + noise * pick.gauss(0, sigma)

    for node in (1, 3, 6, 7):
        row, sigma = rows[node], rows[node]["u"] / 200
        angle = {"u_angle_measured": row["u_angle"]} if phasors else {}
        add("sym_voltage_sensor", node, u_sigma=sigma, u_measured=noisy(row["u"], sigma), **angle)
    angles = {"u_angle_measured": [rows[9]["u_angle"] - k * 2 * np.pi / 3 for k in range(3)]} if phasors else {}
    add("asym_voltage_sensor", 9, u_sigma=40, u_measured=[noisy(rows[9]["u"] / 3**0.5, 40) for _ in "abc"], **angles)
    places = [(20, 0, "_from"), (21, 1, "_to"), (28, 0, "_from"), (30, 6, "_1"), (30, 7, "_2"), (30, 8, "_3")]
    places += [(40, 2, ""), (41, 3, ""), (42, 4, ""), (42, 4, ""), (43, 4, ""), (46, 5, ""), (5, 9, ""), (44, 4, "")]
    for k, (number, kind, end) in enumerate(places):
        sigmas = {"power_sigma": 2e4 + 1e3 * k} if k % 2 else {"p_sigma": 1e4, "q_sigma": 3e4}
        values = {f"{key}_measured": noisy(rows[number][key + end], 2e4) for key in "pq"}
        add("sym_power_sensor", number, measured_terminal_type=kind, **values, **sigmas)
    for number, kind, end, sigmas in [
        (48, 4, "", {"power_sigma": 3e3}),
        (26, 0, "_from", {"p_sigma": [4e3, 5e3, 9e3], "q_sigma": [6e3] * 3}),
    ]:
        values = {f"{key}_measured": [noisy(rows[number][key + end] / 3, 3e3) for _ in "abc"] for key in "pq"}
        add("asym_power_sensor", number, measured_terminal_type=kind, **values, **sigmas)
    if phasors:
        for number, node, is_global in ((24, 4, 0), (27, 6, 1)):
            lag = np.arctan2(rows[number]["q_from"], rows[number]["p_from"])
            angle, size = rows[node]["u_angle"] - lag if is_global else lag, rows[number]["i_from"]
            kind = {
                "measured_terminal_type": 0,
                "angle_measurement_type": is_global,
                "i_sigma": 1,
                "i_angle_sigma": 0.01,
            }
            add("sym_current_sensor", number, i_measured=size, i_angle_measured=angle, **kind)
            angles = [angle - is_global * k * 2 * np.pi / 3 for k in range(3)]
            add("asym_current_sensor", number, i_measured=[size] * 3, i_angle_measured=angles, **kind)
    return data, solved["node"]


@pytest.mark.parametrize("seed", range(2))
def test_noisy_sensors_are_weighed_as_the_model_weighs_them(convert, seed):
    data = every_kind(seed)
    data["line"].append(data["line"][0] | data.pop("link")[0])  # a link makes the model's own matrix singular
    data, truth = with_sensors(data, noise=1, phasors=False)
    theirs = model_of(data).calculate_state_estimation(calculation_method="newton_raphson", max_iterations=100)["node"]
    assert np.abs(theirs["u_pu"] - truth["u_pu"]).max() > 1e-4
    assert distance(ecsim.estimate(convert(data)[0]), theirs) < 1e-6


def test_exact_phasor_and_current_sensors_give_back_the_state(convert):
    data, truth = with_sensors(every_kind(3), noise=0, phasors=True)
    circuit, said = convert(data)
    assert distance(ecsim.estimate(circuit), truth) < 1e-7
    assert "asym_current_sensor" in said and "source 40: its impedance" in said


def test_a_sensor_beside_an_unmeasured_appliance_is_not_taken_for_the_injection(convert):
    data = small()
    data["sym_gen"] = [at(6, 2, type=0)]
    data["sym_voltage_sensor"] = [{"id": 7, "measured_object": 1, "u_sigma": 10, "u_measured": 1e4}]
    sensor = {"measured_object": 5, "measured_terminal_type": 4, "power_sigma": 1}
    data["sym_power_sensor"] = [{"id": 8, "p_measured": 1e6, "q_measured": 0, **sensor}, {"id": 9, **sensor}]
    circuit, said = convert(data)
    assert len(circuit.readings) == 1
    assert "sensor 8: another appliance" in said and "sensor 9: has no measured value" in said


def test_the_forms_of_a_file_give_one_netlist(convert):
    data = every_kind(0)
    attributes = {name: sorted({key for record in records for key in record}) for name, records in data.items()}
    compact = {name: [[record.get(key) for key in attributes[name]] for record in data[name]] for name in data}
    compact["node"][0] = data["node"][0]
    forms = data, json.dumps(data), serialised(compact, attributes=attributes), serialised([data], is_batch=True)
    assert len({ecsim.write(convert(form)[0]) for form in forms}) == 1


def test_what_is_not_applied_is_named_and_what_cannot_matter_is_not(convert):
    data = small()
    data["line"][0] |= {"r0": 9, "length": 2, "name": "cable"}
    data["fault"] = [{"id": 6, "status": 1, "fault_object": 2}]
    data["transformer_tap_regulator"] = [{"id": 7, "status": 1, "regulated_object": 3, "u_set": 1e4}]
    data["battery"] = [{"id": 8}]
    assert sorted(convert(data)[1].split("\n")) == [
        "component battery: not known, and left out",
        "line 3: the field 'length' is not known, and is left out",
        "transformer_tap_regulator 7: the tap is held at its tap_pos",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"to_node": 2', '"to_node": 9', "line 3: to_node is not the id of a node"),
        ('"r1": 3', '"r1": null', "line 3: r1 is missing"),
        ('"r1": 3', '"r1": "three"', "line 3: r1 is not a number"),
        ('"r1": 3', '"r1": "inf"', "line 3: r1 is infinite"),
        ('"id": 5', '"id": 4', "source 4: the id is used more than once"),
        ('"type": 1', '"type": 7', "sym_load 5: type is not a whole number from 0 to 2"),
        (', "q_specified": 0', "", "sym_load 5: p_specified or q_specified is missing"),
        ('"source"', '"line"', "the key 'line' stands twice"),
        ('"input"', '"update"', "holds update data, not a grid"),
        ('"line": [', '"line": [[1, 2], ', "record 1 of line is neither"),
    ],
)
def test_faults_are_named(convert, old, new, message):
    with pytest.raises(ecsim.InputError, match=message):
        convert(serialised(small()).replace(old, new))


@pytest.mark.filterwarnings("error")
def test_damaged_files_are_refused_or_whole(convert, tmp_path):
    text = serialised(with_sensors(every_kind(0), noise=1, phasors=True)[0])
    whole, warned = convert(text)
    for seed in range(60):
        pick = random.Random(seed)
        (path := tmp_path / "mutant.json").write_text(mutate(text, pick) if seed % 10 else text[: seed * 99], "utf-8")
        try:
            circuit = ecsim.convert(path)
        except ecsim.InputError:
            continue
        ecsim.parse(ecsim.write(circuit))
        if "\n".join(warning.message for warning in circuit.warnings) == warned:
            assert len(circuit.branches) >= len(whole.branches) - 1
