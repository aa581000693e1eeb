"""Scripts that were once misread or refused, against OpenDSS's own run of each file."""

from pathlib import Path

import pytest
from sizes import sized

import ecsim

pytest.importorskip("dss")
from dss_circuits import distance, outcome, run_by_opendss

FAULTS = Path(__file__).parent / "faults"


def said(circuit):
    return [warning.message for warning in circuit.warnings]


@pytest.mark.parametrize(
    ("name", "warning"),
    {
        "capacitor_name.dss": "",
        "capacitor_star_on_own_bus.dss": "",
        "open_phase_wye_delta.dss": "",
        "reactor_to_ground_nodes.dss": "",
        "reactor_z2.dss": "reactor motor: its z2 is not its z1",
        "two_phase_delta_transformer.dss": "1.73 times its bus's voltage base",
    }.items(),
)
def test_the_voltages_are_opendsss(name, warning):
    circuit = ecsim.convert(FAULTS / name)
    assert distance(ecsim.parse(ecsim.write(circuit)), run_by_opendss(FAULTS / name)) < 1e-6
    assert bool(said(circuit)) == bool(warning) and all(warning in message for message in said(circuit))


@pytest.mark.parametrize(("name", "kw"), [("useactual/m.dss", 3000), ("normalize.dss", 100)])
def test_a_load_shape_that_sets_a_load(name, kw):
    circuit = ecsim.convert(FAULTS / name)
    assert 1e3 * circuit.base_mva * circuit.tables["D"].values["p"] == pytest.approx([1000, kw])
    assert not said(circuit)


def test_a_shape_in_a_file_that_is_not_read_is_named(tmp_path):
    text = (FAULTS / "useactual" / "m.dss").read_text().replace("mult=(file=kw.csv)", "csv=kw.csv")
    (path := tmp_path / "m.dss").write_text(text)
    assert "loadshape s: its file is not read" in said(ecsim.convert(path))[0]


def test_the_normal_rating_follows_the_emergency_one():
    assert "imax=150A" in ecsim.write(ecsim.convert(FAULTS / "percent_normal.dss"))


def test_a_late_base_frequency_is_refused_by_its_cause():
    with pytest.raises(ecsim.InputError, match=r"(?s)vsource.source has 60 Hz.*before `New Circuit`"):
        ecsim.convert(FAULTS / "late_basefreq.dss")


def test_a_nul_at_the_end_of_a_line_is_padding(tmp_path):
    text = "New Circuit.c basekv=11\r\nNew Line.l sourcebus b enabled=y\0\r\nNew Load.d bus1=b kv=11 kw=500\r\n"
    (path := tmp_path / "a.dss").write_bytes(text.encode())
    assert distance(ecsim.convert(path), run_by_opendss(path)) < 1e-6


@pytest.mark.survey
@pytest.mark.parametrize("first", range(0, sized(1, 240), 60))
def test_generated_circuits_agree_or_say_why_not(tmp_path, first):
    outcomes = {seed: outcome(seed, tmp_path) for seed in range(first, first + sized(2, 60))}
    assert [seed for seed, found in outcomes.items() if found == "wrong"] == []
    assert list(outcomes.values()).count("agrees") >= sized(0.5, 0.75) * len(outcomes)


@pytest.mark.parametrize("load", ["b model=2", "b model=1"])
def test_a_load_between_phases_feeds_one_that_is_open(tmp_path, load):
    text = f"new circuit.c basekv=11\nnew line.l sourcebus b length=2\nnew load.d conn=delta kv=11 kw=300 bus1={load}\n"
    (path := tmp_path / "a.dss").write_text(text + "open line.l 2 3\nset voltagebases=[11]\ncalcv\n")
    assert distance(ecsim.convert(path), run_by_opendss(path)) < 1e-5
