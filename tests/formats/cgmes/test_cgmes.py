"""CGMES, UCTE and XIIDM: ENTSO-E's models against their SV profiles, and pypowsybl's networks against its load flow."""

import io
import random
import re
import zipfile
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from support import DATA, needs_data

import ecsim
from ecsim.netlist import limits

pp = pytest.importorskip("pypowsybl")

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"


def unzipped(data):
    with zipfile.ZipFile(data) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def convert(tmp_path):
    """Through the written netlist, which must read back."""

    def through_netlist(content, name="model.zip"):
        (path := tmp_path / name).write_bytes(zipped(content) if isinstance(content, dict) else content)
        circuit = ecsim.convert(path)
        return ecsim.parse(ecsim.write(circuit)), "\n".join(warning.message for warning in circuit.warnings)

    return through_netlist


def solved(network, **changes):
    strict = {"newtonRaphsonConvEpsPerEq": "1e-10"}
    settings = {"distributed_slack": False, "use_reactive_limits": False, "provider_parameters": strict} | changes
    assert pp.loadflow.run_ac(network, pp.loadflow.Parameters(**settings))[0].status.name == "CONVERGED"
    return network


def substation():
    """Two node-breaker levels and a bus-branch one, with one of each kind of equipment."""
    n = pp.network.create_empty()
    n.create_substations(id=["North", "South"])
    levels = {"id": ["N400", "N110", "N20", "S110"], "substation_id": ["North"] * 3 + ["South"]}
    kinds = ["BUS_BREAKER", "NODE_BREAKER", "BUS_BREAKER", "BUS_BREAKER"]
    n.create_voltage_levels(**levels, topology_kind=kinds, nominal_v=[400.0, 110.0, 20.0, 115.0])
    n.update_voltage_levels(id="N110", low_voltage_limit=99.0, high_voltage_limit=121.0)
    n.create_buses(id=["grid", "mill", "town"], voltage_level_id=["N400", "N20", "S110"])
    n.create_busbar_sections(id=["bar1", "bar2"], voltage_level_id=["N110"] * 2, node=[0, 1])
    for name, start, end in [("Coupler", 0, 1), *((f"Bay {node}", node % 2, node) for node in range(2, 8))]:
        switch = {"id": name.replace(" ", ""), "name": name, "voltage_level_id": "N110", "kind": "BREAKER"}
        n.create_switches(**switch, node1=start, node2=end, open=end == 5)
    for name, node in (("East", 4), ("West", 5)):
        ends = {"voltage_level1_id": "N110", "node1": node, "voltage_level2_id": "S110", "bus2_id": "town"}
        n.create_lines(id=name, **ends, r=2.0, x=9.0, b1=1e-4, b2=1e-4, g1=0.0, g2=0.0)
    ends = {"voltage_level1_id": "N400", "bus1_id": "grid", "voltage_level2_id": "N110"}
    n.create_2_windings_transformers(
        id="Main", **ends, node2=2, rated_u1=390.0, rated_u2=112.0, r=0.2, x=7.0, b=-3e-4, g=1e-5
    )
    legs = {"voltage_level3_id": "N20", "bus3_id": "mill", "rated_u1": 400.0, "rated_u2": 115.0, "rated_u3": 21.0}
    legs |= {"r1": 1.0, "x1": 60.0, "r2": 1.0, "x2": 30.0, "r3": 2.0, "x3": 90.0, "b1": -1e-5, "rated_u0": 400.0}
    n.create_3_windings_transformers(id="Star", **ends, node2=3, **legs)
    frame = pytest.importorskip("pandas").DataFrame
    taps = frame({"tap": 2, "low_tap": 0, "oltc": False, "regulating": False}, ["Main"]).rename_axis("id")
    steps = frame({"rho": [0.97, 1.0, 1.03], "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}, ["Main"] * 3).rename_axis("id")
    n.create_ratio_tap_changers(taps, steps)
    plant = {"min_p": 0.0, "voltage_regulator_on": True}
    n.create_generators(
        id="Grid", voltage_level_id="N400", bus_id="grid", max_p=900.0, target_p=60.0, target_v=408.0, **plant
    )
    n.create_generators(
        id="Mill", voltage_level_id="N20", bus_id="mill", max_p=50.0, target_p=30.0, target_v=21.5, **plant
    )
    n.create_loads(
        id=["Homes", "Shops"], voltage_level_id=["S110"] * 2, bus_id=["town"] * 2, p0=[40.0, 25.0], q0=[9.0, 6.0]
    )
    n.create_loads(id="Works", voltage_level_id="N110", node=6, p0=20.0, q0=5.0)
    n.create_boundary_lines(id="Abroad", voltage_level_id="N110", node=7, p0=15.0, q0=-4.0, r=1.0, x=6.0, g=0.0, b=2e-4)
    shunt = frame({"voltage_level_id": "S110", "bus_id": "town", "section_count": 2, "model_type": "LINEAR"}, ["Bank"])
    sections = frame({"g_per_section": 0.0, "b_per_section": 4e-4, "max_section_count": 3}, ["Bank"])
    n.create_shunt_compensators(shunt.rename_axis("id"), sections.rename_axis("id"))
    limit = {"side": "ONE", "name": "permanent", "type": "CURRENT", "value": 600.0, "acceptable_duration": -1}
    n.create_loading_limits(frame(limit, ["East"]).rename_axis("element_id"))
    n.create_extensions("slackTerminal", voltage_level_id="N400", element_id="Grid")
    return n


@cache
def exported(version="100"):
    """The files of the solved substation by profile, and its network."""
    network = solved(substation())
    files = unzipped(network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version}))
    return {name.rpartition("_")[2]: text for name, text in files.items()}, network


def model(**changes):
    """Each change is a pattern and its replacement in one profile, or None to drop that."""
    files = dict(exported()[0])
    for profile, change in changes.items():
        text = files.pop(f"{profile}.xml")
        if change:
            files[f"{profile}.xml"], count = re.subn(*change, text, count=1, flags=re.DOTALL)
            assert count
    return files


def cim(kind, mrid, values):
    """An object, whose values are references if they start with # and enumerations if with http."""
    lines = (
        f'<cim:{key} rdf:resource="{value}"/>'
        if str(value).startswith(("#", "http"))
        else f"<cim:{key}>{value}</cim:{key}>"
        for key, value in values.items()
    )
    return f'<cim:{kind} rdf:ID="_{mrid}">{"".join(lines)}</cim:{kind}>'


def with_objects(*objects):
    return model(EQ=("</rdf:RDF>", "".join(objects) + "</rdf:RDF>"))


def row_of(circuit, letter, name):
    table = circuit.tables[letter]
    row = table.names.index(name)
    return {key: column[row] for key, column in (*table.values.items(), *table.flags.items())}


def distance(circuit, network, result=None):
    """The worst error at any load or generator, whose cards are found by their ids."""
    result = result or ecsim.power_flow(circuit)
    assert result.status == "solved", result
    bus_of = {}
    for table in map(circuit.tables.get, "VGD"):
        for name, label, (bus,) in zip(table.names, table.note("label"), table.nodes.tolist()):
            bus_of |= dict.fromkeys((name, name[2:], label, *label.split()), bus)
    buses = network.get_buses()
    ids = [*network.get_loads()["bus_id"].items(), *network.get_generators()["bus_id"].items()]
    rows = [bus_of[key.strip()] for key, bus in ids if bus]
    theirs = buses.loc[[bus for _, bus in ids if bus]]
    expected = (theirs["v_mag"] * np.exp(1j * np.radians(theirs["v_angle"]))).to_numpy() / circuit.buses.kv[rows]
    ours = result.voltage[rows]
    return np.abs(ours * np.exp(1j * np.angle(expected[0] / ours[0])) - expected).max()


def distance_from_sv(circuit, files):
    result = ecsim.power_flow(circuit)
    rows = {label.split()[-1]: row for row, label in circuit.buses.comments.items()}
    errors = []
    for voltage in ElementTree.fromstring(next(text for name, text in files.items() if "_SV_" in name)):
        if voltage.tag.endswith("}SvVoltage"):
            stated = {child.tag.rpartition(".")[2]: child.text or child.get(f"{RDF}resource") for child in voltage}
            if (row := rows.get(stated["TopologicalNode"].lstrip("#_"))) is not None:
                phasor = float(stated["v"]) * np.exp(1j * np.radians(float(stated["angle"])))
                errors.append(abs(result.voltage[row] - phasor / circuit.buses.kv[row]))
    assert len(errors) >= 11
    return max(errors)


@needs_data
@pytest.mark.parametrize("name", ["micro2_assembled", "mini2_nb", "mini3", "small2_bb"])
def test_conformity_models_meet_their_sv(convert, name):
    files = unzipped(DATA / "cgmes" / f"{name}.zip")
    circuit, said = convert(files)
    assert distance_from_sv(circuit, files) < 2e-4
    assert all("disagree on its tap" in line for line in said.splitlines())


@needs_data
def test_an_sv_that_does_not_fit_the_equipment_is_traced(convert):
    """This SV was solved with other data for three transformers, such as a winding angle of 5° for the stated 30°."""
    files = unzipped(DATA / "cgmes" / "micro3.zip")
    circuit, said = convert(files)
    assert "branch BE-TR2_2, NL_TR2_2, NL_TR2_3: SV's flow does not fit" in said
    assert distance_from_sv(circuit, files) < 7e-3
    mended = {name: text.replace("ConnectionAngle>30<", "ConnectionAngle>5<") for name, text in files.items()}
    assert "branch NL_TR2_2, NL_TR2_3: SV's flow does not fit" in convert(mended)[1]


@needs_data
def test_sv_also_moves_the_tap_of_a_three_winding_transformer(convert):
    files = unzipped(DATA / "cgmes" / "micro2_assembled.zip")
    moved = {name: re.sub(r"(TapChanger.step>)\d+", r"\g<1>2", text) for name, text in files.items()}
    circuit, said = convert(moved)
    assert "BE-TR3_1" in said and distance_from_sv(circuit, files) < 2e-4


@pytest.mark.parametrize("version", ["16", "100"])
def test_an_exported_model_gives_back_its_solution(convert, version):
    files, network = exported(version)
    circuit, said = convert(files)
    assert distance(circuit, network) < 1e-6
    assert not circuit.warnings
    assert not said, said


def test_switches_names_and_limits_are_kept(convert):
    circuit, _ = convert(model())
    assert row_of(circuit, "S", "S_Bay_5")["off"] and not row_of(circuit, "S", "S_Coupler")["off"]
    assert row_of(circuit, "T", "T_East")["imax_from"] == pytest.approx(0.6 * 3**0.5 * 110 / 100)
    at_110 = circuit.buses.vmin[circuit.tables["S"].nodes], circuit.buses.vmax[circuit.tables["S"].nodes]
    assert np.allclose(at_110[0], 0.9) and np.allclose(at_110[1], 1.1)


def test_a_folder_and_nested_zips_read_as_one_zip_does(convert, tmp_path):
    files = model()
    (tmp_path / "model" / "state").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "model" / ("state" if "SV" in name else "") / name).write_text(text, "utf-8-sig")
    nested = {f"{name}.zip": zipped({name: text}) for name, text in files.items()} | {"__MACOSX/._EQ.xml": "\0"}
    circuits = convert(files)[0], convert(nested)[0], ecsim.parse(ecsim.write(ecsim.convert(tmp_path / "model")))
    assert len({ecsim.write(circuit).partition(".base")[2] for circuit in circuits}) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((r"(TapChanger.step>)\d", r"\g<1>0"), "transformer Main: SSH and SV disagree on its tap"),
        ((r"(ShuntCompensator.sections>)2", r"\g<1>1"), "shunt Bank: SSH and SV disagree on its sections"),
        ((r"(EnergyConsumer.p>)40", r"\g<1>70"), "equipment Homes: SSH and SV disagree on its power"),
        ((r"(targetValue>)21.5", r"\g<1>20"), "generator Mill: SSH and SV disagree on its voltage"),
    ],
)
def test_sv_beats_ssh(convert, change, message):
    circuit, said = convert(model(SSH=change))
    assert distance(circuit, exported()[1]) < 1e-6
    assert said.startswith(message)


def test_without_sv_the_set_points_hold(convert):
    network = substation()
    network.update_boundary_lines(id="Abroad", b=0.0)  # the library has this at one end, and CIM at both
    network.create_switches(id="Spare", voltage_level_id="N110", kind="BREAKER", node1=0, node2=8, open=True)
    idle = {"min_p": 0.0, "max_p": 9.0, "target_p": 5.0, "target_v": 110.0, "voltage_regulator_on": True}
    network.create_generators(id="Idle", voltage_level_id="N110", node=8, **idle)
    circuit, _ = convert(unzipped(network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.profiles": "EQ,TP,SSH"})))
    assert distance(circuit, solved(network)) < 1e-6
    assert circuit.tables["V"].names == ["V_Grid"]


def test_an_sv_of_zeros_is_not_taken_for_a_solution(convert):
    network = pp.network.create_ieee9()  # it has voltages and no flows
    circuit, said = convert(unzipped(network.save_to_binary_buffer("CGMES")))
    assert circuit.tables["D"].values["p"].sum() == pytest.approx(3.15)
    assert "SV" not in said


def test_dc_lines_are_the_power_of_their_converters(convert):
    network = solved(pp.network.create_four_substations_node_breaker_network())
    circuit, said = convert(unzipped(network.save_to_binary_buffer("CGMES")))
    assert distance(circuit, network) < 1e-6
    assert "DC line HVDC1, HVDC2: taken as the power" in said


def analog(mrid, kind, terminal, value=None, unit="none", multiplier="none", **more):
    enumeration = "http://iec.ch/TC57/CIM100#Unit"
    values = {
        "IdentifiedObject.name": mrid,
        "Measurement.measurementType": kind,
        "Measurement.Terminal": f"#{terminal}",
    }
    values |= {"Measurement.unitSymbol": f"{enumeration}Symbol.{unit}"}
    values |= {"Measurement.unitMultiplier": f"{enumeration}Multiplier.{multiplier}"}
    reading = {"AnalogValue.Analog": f"#_{mrid}", "AnalogValue.value": value, "MeasurementValue.sensorAccuracy": 0.6}
    text = cim("Analog", mrid, values | {f"Analog.{key}": value for key, value in more.items()})
    return text if value is None else text + cim("AnalogValue", f"{mrid}_value", reading)


def terminal(equipment, number=1):
    for element in ElementTree.fromstring(exported()[0]["EQ.xml"]):
        stated = {child.tag.rpartition(".")[2]: child.text or child.get(f"{RDF}resource") for child in element}
        if (stated.get("ConductingEquipment"), stated.get("sequenceNumber")) == (f"#_{equipment}", str(number)):
            return element.get(f"{RDF}ID")
    raise KeyError(equipment)


def test_analogs_become_meters_that_give_back_the_state(convert):
    network = exported()[1]
    flows, loads = network.get_branches(), network.get_injections()
    star, kv = network.get_3_windings_transformers().loc["Star"], network.get_busbar_sections()["v"]
    powers = [
        (name, side, flows.at[name, f"p{side}"], flows.at[name, f"q{side}"])
        for name, side in (("Main", 1), ("East", 2))
    ]
    powers += [("Star", 3, star["p3"], star["q3"])]
    powers += [(name, 1, *loads.loc[name, ["p", "q"]]) for name in ("Homes", "Shops", "Works", "Abroad")]
    objects = [analog("U", "LineToLineVoltage", terminal("bar1"), kv["bar1"] * 1e3, "V")]
    objects += [analog("I", "LineCurrent", terminal("East"), flows.at["East", "i1"] / 1e3, "A", "k", maxValue=1)]
    objects += [analog("Bank", "ThreePhaseReactivePower", terminal("Bank"), loads.at["Bank", "q"])]
    objects += [analog("Later", "ThreePhaseActivePower", terminal("Coupler"), positiveFlowIn="false")]
    objects += [
        analog("Hz", "Frequency", terminal("bar1"), 50, "Hz"),
        analog("Odd", "Voltage", terminal("bar1"), 1, "W"),
    ]
    for name, side, p, q in powers:
        objects += [analog(f"{name}P", "ThreePhaseActivePower", terminal(name, side), p * 1e3, "W", "k")]
        objects += [
            analog(f"{name}Q", "ThreePhaseReactivePower", terminal(name, side), -q, "VAr", "M", positiveFlowIn="false")
        ]
    circuit, said = convert(with_objects(*objects))
    odd, unranged = said.splitlines()
    assert odd == "Analog Odd: its type, unit or phase is not that of a meter, so it is left out"
    assert "has an accuracy but no maxValue" in unranged
    readings = circuit.readings
    assert len(readings) == 18 and readings.scales[readings.tags.index("Later")] == -1
    assert (readings.sd * circuit.reading_factors)[readings.tags.index("I")] == pytest.approx(1000 * 0.006 / 3)
    assert distance(circuit, network, ecsim.estimate(circuit)) < 1e-6


def test_coordinates_and_a_load_that_follows_the_voltage(convert):
    system = cim("CoordinateSystem", "wgs", {"CoordinateSystem.crsUrn": "urn:ogc:def:crs:EPSG::4326"})
    place = cim("Location", "place", {"Location.PowerSystemResources": "#_South", "Location.CoordinateSystem": "#_wgs"})
    point = {"PositionPoint.Location": "#_place", "PositionPoint.xPosition": 4.35, "PositionPoint.yPosition": 50.85}
    response = {"exponentModel": "true", "pVoltageExponent": 1, "qVoltageExponent": 2}
    response = cim(
        "LoadResponseCharacteristic", "lamps", {f"LoadResponseCharacteristic.{k}": v for k, v in response.items()}
    )
    files = with_objects(system, place, cim("PositionPoint", "point", point), response)
    reference = '<cim:EnergyConsumer.LoadResponse rdf:resource="#_lamps"/>'
    files["EQ.xml"] = files["EQ.xml"].replace('rdf:ID="_Homes">', f'rdf:ID="_Homes">{reference}')
    circuit, _ = convert(files)
    homes, town = row_of(circuit, "D", "D_Homes"), circuit.tables["Y"].nodes[0, 0]
    assert [homes[key] for key in ("pz", "pi", "qz", "qi")] == [0, 1, 1, 0]
    assert (circuit.buses.lon[town], circuit.buses.lat[town]) == (4.35, 50.85)
    assert distance(circuit, exported()[1]) < 1e-6


def test_what_is_not_applied_is_named(convert):
    files = with_objects(cim("PowerElectronicsConnection", "pv", {"IdentifiedObject.name": "Solar park"}))
    files["EQ.xml"] = files["EQ.xml"].replace(
        'rdf:ID="_East">', 'rdf:ID="_East"><cim:ACLineSegment.sag>3</cim:ACLineSegment.sag>'
    )
    assert convert(files)[1].splitlines() == [
        "PowerElectronicsConnection Solar park: not modelled, and left out",
        "ACLineSegment East: the field 'sag' is not known, and is left out",
    ]
    assert "ACLineSegment East: its x is missing" in convert(model(EQ=(r"<cim:ACLineSegment.x>9<.*?>", "")))[1]
    assert "profile SSH: missing" in convert(model(SSH=None, SV=None))[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"EQ": None}, "there is no CGMES equipment"),
        ({"SSH": ("</rdf:RDF>", "")}, r"SSH.xml:\d+:\d+: error: this XML is damaged or cut short"),
        ({"EQ": (r"(ACLineSegment.x>)9", r"\g<1>9,5")}, "ACLineSegment East: x cannot be read"),
    ],
)
def test_faults_are_named(convert, change, message):
    with pytest.raises(ecsim.InputError, match=message):
        convert(model(**change))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_never_reach_the_library(convert, tmp_path, monkeypatch, encoding):
    (secret := tmp_path / "secret.txt").write_text("secret")
    text = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{secret.as_uri()}">]><a xmlns="http://www.powsybl.org/schema/iidm/1_0">&e;</a>'
    files = model() | {"inner.zip": zipped({"DL.xml": text.encode(encoding)})}
    monkeypatch.delattr(pp.network, "load_from_binary_buffer")
    for content in ((files,), (text.encode(encoding), "grid.xiidm")):
        with pytest.raises(ecsim.InputError, match="XML with a DOCTYPE is refused"):
            convert(*content)


def test_a_zip_may_not_unpack_past_the_limit(convert, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    part = zipped({"EQ.xml": " " * 400_000})
    with pytest.raises(ecsim.InputError, match="unpacks to more than the limit of 1 MB"):
        convert({f"{k}.zip": part for k in range(3)})
    for _ in range(4):
        part = zipped({"inner.zip": part})
    with pytest.raises(ecsim.InputError, match="nested more than 4 deep"):
        convert(part)


def damaged(files, seed):
    """A zip with one byte changed or its end lost, or a file with a line, an object or a value changed."""
    pick = random.Random(seed)
    if seed % 6 == 0:
        data = zipped(files)
        at = pick.randrange(len(data))
        return data[:at] + (b"" if seed % 12 else b"?" + data[at + 1 :])
    name = pick.choice(["EQ.xml", *files])
    pattern = pick.choice(
        [r" *<cim:[\w.]+[ >].*</cim:[\w.]+>\n|.*/>\n", r"(?s)<cim:(\w+) rdf.*?</cim:\1>", r"(?<=[>#])[\w.-]+"]
    )
    found = pick.choice(list(re.finditer(pattern, files[name])))
    piece = pick.choice(["", "0", "-1", "1e308", "NaN", "x"]) if pattern.startswith("(?<") else ""
    return files | {name: files[name][: found.start()] + piece + files[name][found.end() :]}


def equipment_count(circuit):
    return sum(len(circuit.tables[letter]) for letter in "LTSVGDY")


def test_damaged_models_are_refused_or_named_or_whole(convert):
    whole = equipment_count(convert(model())[0])
    for seed in range(1, 7):
        try:
            circuit, said = convert(damaged(model(), seed))
        except ecsim.InputError as error:
            assert "model.zip" in str(error)
            continue
        assert said or equipment_count(circuit) >= whole


def with_tie_lines():
    network = pp.network.create_eurostag_tutorial_example1_with_tie_lines_and_areas()
    network.create_extensions("slackTerminal", voltage_level_id="VLGEN", element_id="GEN")
    return network


@pytest.mark.parametrize(
    "create",
    [
        substation,
        pp.network.create_ieee14,
        pp.network.create_four_substations_node_breaker_network,
        with_tie_lines,
    ],
)
def test_xiidm_against_the_librarys_load_flow(convert, create):
    network = solved(create(), use_reactive_limits=True)  # which also records its slack
    circuit, said = convert(network.save_to_string("XIIDM").encode(), "grid.xiidm")
    assert "not known" not in said
    assert distance(circuit, network) < 1e-6


def test_what_xiidm_has_beyond_our_model_is_named(convert):
    _, said = convert(pp.network.create_ac_dc_monopolar_network().save_to_string("XIIDM").encode(), "grid.xiidm")
    assert "element conv23, conv45: the field 'voltageSourceConverter' is not known" in said
    assert "pccTerminal" not in said


UCTE = """##C 2007.05.01
##N
##ZBE
BNORTH11 North        0 3 405.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
BSOUTH11 South        0 0        250.000 60.0000 0.00000 0.00000
BSOUTH12 South bar    0 0        50.0000 10.0000 0.00000 0.00000
BSOUTH21 South 220    0 2 228.00 120.000 30.0000 -80.000 0.00000 0.00000 -200.00 200.000 -200.00
##ZXX
XSOUTH11 Border       0 0        40.0000 5.00000 0.00000 0.00000
##L
BNORTH11 BSOUTH11 1 0 1.5000 18.000 210.0000   2000 Long line
BSOUTH11 BSOUTH12 1 2 0.0000 0.0000 0.000000   3000 Coupler
BSOUTH12 XSOUTH11 1 0 0.5000 6.0000 70.00000   1500 Tie
##T
BSOUTH11 BSOUTH21 1 0 400.0 225.0 500.0 0.3000 35.000 -3.00000 0.5000    720 Main
##R
BSOUTH11 BSOUTH21 1 1.250 10   3
"""


def test_ucte_against_the_librarys_load_flow(convert):
    circuit, said = convert(UCTE.encode(), "grid.uct")
    network = solved(pp.network.load_from_string("grid.uct", UCTE), use_reactive_limits=True)
    buses, result = network.get_bus_breaker_view_buses(), ecsim.power_flow(circuit)
    rows = [circuit.buses.names.index(name) for name in buses.index]
    expected = buses["v_mag"] * np.exp(1j * np.radians(buses["v_angle"])) / circuit.buses.kv[rows]
    assert np.abs(result.voltage[rows] - expected).max() < 1e-6
    assert len(circuit.tables["S"]) == 1 and not said
    assert "may be cut short" in convert(UCTE[: UCTE.index(" Tie")].encode(), "grid.uct")[1]
