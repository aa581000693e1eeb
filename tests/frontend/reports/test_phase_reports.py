"""Tables and charts of a three-phase grid, on a feeder that can be worked by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest

import ecsim
from ecsim.reports.charts import charts
from ecsim.reports.phases import compared

# Uncoupled wires of 1 ohm, and 99 ohm on phase b alone: that phase drops by 1%, or with the lateral's ohm by 2/101.
FEEDER = """feeder
.phases 3
.bus s kv=10
.bus m kv=10 vmin=0.995
.bus e kv=10
V1 s vm=1
L1 s m r=0.5ohm/km len=2km imax=50A
L2 m e ph=b r=2ohm/km len=500m
Y1 e ph=b g=0.010101010101010101S
.print vm(e)
"""
VOLTS = 10 / 3**0.5


@pytest.fixture(scope="module")
def result():
    return ecsim.power_flow(ecsim.parse(FEEDER))


def test_nodes_buses_and_branches(result):
    entry = result.to_dict()
    assert list(entry["nodes"][0])[:7] == ["bus", "phase", "vm", "va", "vm_kv", "vm_sd", "va_sd"]
    assert [f"{node['bus']}.{node['phase']}" for node in entry["nodes"]] == result.bus_names
    assert result.bus_names[-2:] == ["m.c", "e.b"]
    assert entry["print"] == {"vm(e.b)": pytest.approx(99 / 101)}
    assert [entry["nodes"][-1][key] for key in ("va", "vm_kv")] == pytest.approx([-120, VOLTS * 99 / 101])
    middle, end = entry["buses"][1:]
    assert (middle["vm_min"], middle["unbalance"]) == pytest.approx((100 / 101, 100 / 302))
    assert (end["phases"], end["unbalance"], end["distance_km"]) == ("b", None, pytest.approx(2.5))
    amperes = 1e3 * VOLTS / 101
    assert [1e3 * row["i_from_ka"] for row in entry["conductors"]] == pytest.approx([0, amperes, 0, amperes], abs=1e-6)
    line = entry["branches"][0]
    assert (line["loading"], 1e6 * line["loss_mw"]) == pytest.approx((2 * amperes, amperes**2))
    assert [(row["element"], row["phase"]) for row in entry["violations"]] == [("L1", "b"), ("m", "b")]


def test_the_profile_runs_along_the_feeder(result):
    (phase_b,) = (trace for trace in charts(result)[0].traces if trace.label == "phase b")
    assert phase_b.x[np.isfinite(phase_b.x)] == pytest.approx([0, 2, 2, 2.5])
    assert phase_b.y[np.isfinite(phase_b.y)] == pytest.approx([1, 100 / 101, 100 / 101, 99 / 101])


def test_every_format_is_by_phase(result, tmp_path):
    pytest.importorskip("matplotlib"), pytest.importorskip("xlsxwriter")
    for suffix in ("json", "csv", "html", "svg", "xlsx", "raw"):
        result.save(tmp_path / f"r.{suffix}")
    assert len(json.loads((tmp_path / "r.json").read_text())["analyses"][0]["nodes"]) == 7
    assert (tmp_path / "r.csv").read_text().startswith("bus,phase,vm,va,")
    assert all("phase b" in (tmp_path / f"r.{suffix}").read_text("utf-8") for suffix in ("html", "svg"))
    assert "vm(e_b)" in (tmp_path / "r.raw").read_text()
    assert "The largest voltage unbalance is 0.33%, at bus m." in str(result)


@pytest.mark.parametrize(("theirs", "said"), [(99 / 101, ""), (0.97, "at 1 of its nodes, by up to 0.01 p.u. at e.b")])
def test_a_conversion_that_disagrees_with_its_source_says_so(result, theirs, said):
    circuit = replace(result.circuit, solved={"e.b": theirs * VOLTS * np.exp(-2j * np.pi / 3)})
    assert "".join(w.message for w in compared(circuit, result.solution).warnings).endswith(said)
    assert len(compared(circuit, result.solution).warnings) == bool(said)


def test_a_bus_with_a_source_or_a_delta_load_is_no_zero_injection():
    meters = "D1 m across=ab p=1kW q=0\nR1 m across=ab vm=9.9kV p=1kW q=0\n"
    assert ecsim.estimate(ecsim.parse(FEEDER + meters)).summary["zero_injection"] == ["e"]
