"""Small models that were once misread. The right values are by hand, or pypowsybl's."""

import math
import re
from pathlib import Path

import pandas as pd
import pytest

import ecsim

pp = pytest.importorskip("pypowsybl")
from test_cgmes import cim, exported, model, with_objects, zipped  # noqa: E402

FAULTS = Path(__file__).parent / "faults"


@pytest.fixture
def convert(tmp_path):
    """A model of `FAULTS`, or these files, with some patterns replaced. It goes through the written netlist."""

    def through_netlist(files, *changes):
        if isinstance(files, str):
            files = {path.name: path.read_text() for path in (FAULTS / files).iterdir()}
        for old, new in changes:
            assert any(re.search(old, text) for text in files.values()), old
            files = {name: re.sub(old, new, text) for name, text in files.items()}
        (path := tmp_path / "model.zip").write_bytes(zipped(files))
        circuit = ecsim.convert(path)
        return ecsim.parse(ecsim.write(circuit)), "\n".join(warning.message for warning in circuit.warnings)

    return through_netlist


def kv_beyond(first=1.0, second=1.0):
    """Of the tap model, with these factors on the turns of its windings: 112 kV, 0.2 p.u., and 40 MW + 15 MVAr."""
    half = (112 / 110 / first) ** 2 / 2 - 0.15 * 0.2
    return 20 * second * math.sqrt(half + math.sqrt(half**2 - 0.2**2 * (0.4**2 + 0.15**2)))


def kv_of(circuit, bus="b"):
    buses = ecsim.run(circuit).tables["buses"]
    return buses["vm_kv"][buses["name"].index(bus)]


def at_position(circuit, position):
    return circuit.with_readings(pd.DataFrame({"type": ["pos"], "branch": ["tr"], "value": [position]}))


def test_a_measured_tap_is_taken_and_can_be_moved(convert):
    circuit, said = convert("cgmes_tap")
    assert kv_of(circuit) == pytest.approx(kv_beyond(1.045)) == pytest.approx(18.77, abs=0.005)
    assert said == "transformer tr: its tap is taken where it is measured"
    assert kv_of(at_position(circuit, -2)) == pytest.approx(kv_beyond(0.97))
    assert ecsim.Estimator(circuit).solve({"pos": 1}).vm[1] * 20 == pytest.approx(kv_beyond(1.015))


@pytest.mark.parametrize("end", [1, 2])
def test_positions_are_numbered_as_in_the_file_on_either_winding(convert, end):
    def renumbered(match):
        return f"{match[1]}{int(match[2]) + 13}"

    numbers = r"(TapChanger\.\w*[sS]tep>|DiscreteValue\.value>)(-?\d+)"
    circuit, _ = convert("cgmes_tap", (numbers, renumbered), (r'(TransformerEnd rdf:resource="#_end)1', rf"\g<1>{end}"))
    assert "pos=16" in ecsim.write(circuit) and "neutral=13" in ecsim.write(circuit)
    for moved, factor in ((circuit, 1.045), (at_position(circuit, 11), 0.97), (circuit.set("tr", pos=14), 1.015)):
        assert kv_of(moved) == pytest.approx(kv_beyond(*(factor, 1.0)[:: 1 if end == 1 else -1]))


def test_a_tap_that_cannot_be_is_named(convert):
    circuit, said = convert("cgmes_tap", ("DiscreteValue.value>3", "DiscreteValue.value>9"))
    assert (kv_of(circuit), said) == (pytest.approx(kv_beyond()), "transformer tr: has no such tap as is measured")


def discrete(switch, value, **more):
    own = {"Measurement.measurementType": "SwitchPosition", "Measurement.PowerSystemResource": f"#_{switch}"}
    own |= {"IdentifiedObject.name": f"{switch}_pos"} | {f"Discrete.{key}": given for key, given in more.items()}
    reading = {"DiscreteValue.Discrete": f"#_{switch}_pos", "DiscreteValue.value": value}
    return cim("Discrete", f"{switch}_pos", own) + cim("DiscreteValue", f"{switch}_value", reading)


ALIASES = cim("ValueAliasSet", "set", {"IdentifiedObject.name": "states"}) + "".join(
    cim(
        "ValueToAlias",
        word,
        {"IdentifiedObject.name": word, "ValueToAlias.value": k, "ValueToAlias.ValueAliasSet": "#_set"},
    )
    for k, word in enumerate(("Closed", "Open"))
)


@pytest.mark.parametrize(
    ("objects", "closed", "words"),
    [
        (discrete("Bay5", 2) + discrete("Bay4", 1), {"S_Bay_5": True, "S_Bay_4": False}, "Bay 4: measured as open"),
        (discrete("Bay5", 1) + discrete("Bay4", 0), {"S_Bay_5": True, "S_Bay_4": False}, "Bay 5: measured as closed"),
        (discrete("Bay5", 1, maxValue=1), {"S_Bay_5": True}, "Bay 5: measured as closed"),
        (discrete("Bay5", 0, ValueAliasSet="#_set") + ALIASES, {"S_Bay_5": True}, "Bay 5: measured as closed"),
        (discrete("Bay4", 3), {"S_Bay_4": True}, "Bay4_pos: says neither open nor closed"),
        (discrete("East", 1), {}, "East_pos: is not of one switch"),
    ],
    ids=["two bits", "one bit", "a stated range", "aliases", "faulty", "no switch"],
)
def test_a_breakers_measured_state_is_taken(convert, objects, closed, words):
    circuit, said = convert(with_objects(objects))
    live = dict(zip(circuit.branches.names, circuit.branches.live))
    assert {name: live[name] for name in closed} == closed
    assert words in said


def test_a_vector_group_counts_where_the_solution_shows_it(convert):
    circuit, said = convert("cgmes_clock")
    assert (ecsim.run(circuit).va[1], said) == (pytest.approx(-152.155, abs=1e-3), "")
    circuit, said = convert("cgmes_clock", ("-152.155", "-2.155"))
    assert (ecsim.run(circuit).va[1], said) == (pytest.approx(-2.155, abs=1e-3), "")
    circuit, said = convert("cgmes_clock", (r"(?s)<cim:SvVoltage .*?</cim:SvVoltage>", ""))
    assert "transformer T: no solution shows whether its phaseAngleClock counts" in said


def test_the_vector_group_of_a_third_winding(convert):
    network = exported()[1]
    mill = network.get_buses().at[network.get_generators().at["Mill", "bus_id"], "v_angle"]
    end = (
        r"(<cim:TransformerEnd.endNumber>3</cim:TransformerEnd.endNumber>)",
        r"\1<cim:PowerTransformerEnd.phaseAngleClock>11</cim:PowerTransformerEnd.phaseAngleClock>",
    )
    turned = rf"SvVoltage.angle>{str(mill)[:8]}\d*", f"SvVoltage.angle>{mill + 30}"
    circuit, said = convert(model(), end, turned)
    result = ecsim.power_flow(circuit)
    assert (result.va[result.bus_names.index("mill")], said) == (pytest.approx(mill + 30, abs=1e-4), "")


def test_the_converter_that_holds_the_dc_voltage_draws_the_lines_power(convert):
    result = ecsim.run(convert("cgmes_hvdc")[0])
    assert result.tables["buses"]["p_mw"][1] == pytest.approx(50 + 100, abs=0.01)
    assert result.vm[1] == pytest.approx(0.910694, abs=2e-5)


def test_a_voltage_control_is_kept_or_named(convert):
    assert kv_of(convert("cgmes_svc")[0]) == pytest.approx(111)
    assert (
        "equipment svc: its voltage control has no usable"
        in convert("cgmes_svc", ("targetValue>111", "targetValue>0"))[1]
    )


def test_a_measurement_on_an_acdc_terminal(convert):
    circuit, said = convert("cgmes_terminal")
    assert (len(circuit.readings), said) == (4, "")
    assert kv_of(circuit) == pytest.approx(108.1738, abs=1e-3)


def test_booleans_may_be_digits(convert):
    circuit, _ = convert(model(SV=None), (">true<", ">1<"), (">false<", ">0<"))
    assert ecsim.write(circuit) == ecsim.write(convert(model(SV=None))[0])
    for digit, sign in (("1", 1), ("0", -1)):
        flag = (
            "(<cim:IdentifiedObject.name>p<[^>]*>)",
            rf"\1<cim:Analog.positiveFlowIn>{digit}</cim:Analog.positiveFlowIn>",
        )
        readings = convert("cgmes_terminal", flag)[0].readings
        assert readings.values[readings.tags.index("p")] == pytest.approx(sign * 0.406238)


def test_an_accuracy_with_no_range_does_not_make_a_small_reading_exact(convert):
    accuracy = (
        "17.4954</cim:AnalogValue.value>",
        "0.001</cim:AnalogValue.value><cim:MeasurementValue.sensorAccuracy>1.5</cim:MeasurementValue.sensorAccuracy>",
    )
    circuit, said = convert("cgmes_terminal", accuracy)
    assert circuit.readings.sd[circuit.readings.tags.index("q")] == pytest.approx(0.406238 * 0.015 / 3)
    assert "Analog q: has an accuracy but no maxValue" in said


def test_a_ucte_file_with_no_branch():
    circuit = ecsim.parse(ecsim.write(ecsim.convert(FAULTS / "no_branches.uct")))
    assert (circuit.buses.names, len(circuit.branches)) == (["FAAAAA11", "FBBBBB11"], 0)


@pytest.mark.parametrize("encoding", ["windows-1251", "GBK", "UTF-16"])
def test_a_model_in_another_encoding(tmp_path, encoding):
    for path in (FAULTS / "cgmes_svc").iterdir():
        text = path.read_text().replace("UTF-8", encoding).replace("name>load<", "name>Завод<")
        (tmp_path / path.name).write_bytes(text.encode(encoding))
    assert ecsim.convert(tmp_path).tables["D"].names == ["D_Завод"]
