"""`serve`, and `run` on what it plays."""

import contextlib
import csv
import io
import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from support import needs_posix

import ecsim
from ecsim.cli.stream import status_line
from ecsim.formats.c37118.server import Server
from ecsim.pmu import stations
from ecsim.pmu.playing import Player, Programme
from ecsim.studies.live import run
from ecsim.studies.live.watch import Listener


def played(cli, name, *flags):
    done = cli("serve", name, "-o", "in.c37", *flags)
    assert done.status == 0, done.err
    return ecsim.load(name).with_readings(cli.write("table.csv", done.out)), cli.folder / "in.c37"


def assert_near_truth(states, name, tolerance=2e-3):
    circuit = ecsim.load(name)
    truth = circuit.buses.truth if not np.isnan(circuit.buses.truth).any() else ecsim.power_flow(circuit).voltage
    vm, va = (states[[f"{bus}.{key}" for bus in circuit.buses.names]].to_numpy() for key in ("vm", "va"))
    found = vm * np.exp(1j * np.radians(va - va[:, :1]))
    assert np.abs(found - truth * abs(truth[0]) / truth[0]).max() < tolerance


@pytest.mark.parametrize("flags", [(), ("--integer", "--rectangular"), ("--integer", "--scada"), ("--drop", 0.3)])
def test_the_printed_table_matches_the_stream(cli, flags):
    played(cli, "ieee14", "--frames", 30, "--frequency", 49, *flags)
    outputs = "-o", "out.csv", "-o", "out.parquet", "-o", "out.json"
    done = cli("run", "ieee14", "--readings", "table.csv", "--series", "in.c37", *outputs)
    assert (done.status, done.err, "0 with suspect readings" in done.out) == (0, "", True)
    states, typed = pd.read_csv(cli.folder / "out.csv"), pd.read_parquet(cli.folder / "out.parquet")
    assert_near_truth(states, "ieee14")
    assert 10 < len(states) < 30 if "--drop" in flags else len(states) == 30
    seconds = (typed["time"] - typed["time"][0]).dt.total_seconds()
    np.testing.assert_allclose((states["1.va"] - states["1.va"][0] + 360 * seconds + 180) % 360, 180, atol=0.05)
    assert cli.json("out.json")["analyses"][0]["stream"]["skipped"] == 0


@pytest.mark.filterwarnings("ignore:Left out|Constant readings")
def test_a_three_phase_grid_keeps_its_phases(cli):
    text = "Feeder\n.phases 3\n.bus s kv=11\n.bus e kv=11\nV1 s vm=1\nL1 s e r=1ohm x=2ohm\nR1 e p=1 q=1\n"
    for phase, load in zip("abc", (300, 100, 200)):
        text += f"D{phase} e ph={phase} p={load}kW q=0\nP{phase} s ph={phase} vm=1 va=0\n"
        text += f"Pi{phase} e ph={phase} im=1A ia=0\nPl{phase} s branch=L1 ph={phase} im=1A ia=0\n"
    circuit, capture = played(cli, cli.write("feeder.ecn", text), "--frames", 3, "--scada", "--frequency", 49)
    cli("record", capture, "-o", "rows.csv")
    sent, states = pd.read_csv(cli.folder / "rows.csv"), ecsim.run_series(circuit, capture, write="all")
    assert [name for name in states if name.endswith(".vm")] == [f"{bus}.{ph}.vm" for bus in "se" for ph in "abc"]
    np.testing.assert_allclose(states["L1.a.i_from_ka"], 300 / 6351, rtol=0.01)
    np.testing.assert_allclose(sent[["PMUs.VA.mag", "PMUs.IA_L1.mag"]], [[6351, 300e3 / 6351]] * 3, rtol=0.01)
    assert (set(states["status"]), set(states["suspects"] + states["reason"])) == ({"solved"}, {""})
    flow = ecsim.power_flow(circuit).solution
    for node, voltage in list(zip(flow.circuit.buses.names, flow.voltage))[:6]:
        np.testing.assert_allclose(states[f"{node}.vm"], abs(voltage), atol=5e-4)


def test_a_recording_gives_the_same_states_as_its_stream(cli):
    circuit, capture = played(cli, "tutorial", "--frames", 5, "--scada", "--frequency", 49)
    assert cli("record", capture, "-o", "rows.csv").status == 0
    live = ecsim.run_series(circuit, capture, unlisted="drop")
    with pytest.warns(match="Skipped"):
        recorded = ecsim.run_series(circuit, cli.folder / "rows.csv", unlisted="drop")
    np.testing.assert_allclose(live.iloc[:, 8:], recorded.iloc[:, 8:], atol=1e-5)


@contextlib.contextmanager
def serving(player):
    stop = threading.Event()
    with contextlib.closing(Server(player.configurations, "", "127.0.0.1", 0)) as server:
        thread = threading.Thread(target=player.play, args=(server, stop, print))
        thread.start()
        try:
            yield f"127.0.0.1:{server.port}"
        finally:
            stop.set()
            thread.join()


@pytest.mark.parametrize("scheme, query", [("c37118", ""), ("c37118+udp", "?cfg=3")])
def test_a_grid_too_large_for_a_frame_is_served_as_several_streams(cli, monkeypatch, scheme, query):
    monkeypatch.setattr(stations, "_FRAME_ROOM", 220)
    player = Player(ecsim.load("ieee14"), Programme(frames=1500))
    circuit = ecsim.load("ieee14").with_readings(cli.write("table.csv", player.stations.table()))
    with serving(player) as place:
        addresses = [f"{scheme}://{place}/{each.idcode}{query}" for each in player.configurations]
        with contextlib.closing(ecsim.stream(circuit, addresses, wait="10s", frames=1000)) as results:
            result = next(result for result in results if not result.missing_pmus)
    assert len(addresses) == 3
    np.testing.assert_allclose(result.vm, circuit.buses.true_vm, atol=1e-3)


def test_a_line_that_opens_is_named_in_its_first_frame(cli):
    played(cli, "ieee14", "--frames", 8, "--open", "L11", "--after", 0.1)
    done = cli("run", "ieee14", "--readings", "table.csv", "--series", "in.c37", "-o", "out.json")
    (entry,) = cli.json("out.json")["analyses"]
    (error,) = entry["model_errors"]
    assert (error["kind"], error["element"], error["snapshots"]) == ("status", "L11", 3)
    assert done.err == f"{entry['snapshots'][5]['time']} [model error: status L11 open]\n"


@needs_posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_each_row_is_on_disk_and_an_interruption_closes_the_output(cli, number):
    circuit, capture = played(cli, "ieee14", "--frames", 9)
    outputs, lines, usual = [cli.folder / "out.csv", cli.folder / "out.parquet"], [], signal.getsignal(number)

    def show(watch):
        assert outputs[0].read_text().count("\n") == 1 + watch.rows
        lines.append(status_line(watch))
        if watch.rows == 4:
            os.kill(os.getpid(), number)

    summary = ecsim.run_series(circuit, capture, outputs, listener=Listener(show=show))
    assert (summary.interrupted, summary.counts, len(pd.read_parquet(outputs[1]))) == (True, {"solved": 4}, 4)
    assert (signal.getsignal(number), list(cli.folder.glob("*.partial"))) == (usual, [])
    assert lines[-1].startswith("4 rows | ")
    assert lines[-1].endswith("/s | missing: none | suspects: none")


def test_the_summary_keeps_the_extremes_in_a_bounded_sample(cli, monkeypatch):
    monkeypatch.setattr(run, "MOST_ROWS", 4)
    circuit, capture = played(cli, "tutorial", "--frames", 21)
    summary = ecsim.run_series(circuit, capture, cli.folder / "out.csv")
    lowest = pd.read_csv(cli.folder / "out.csv")["vm_min"]
    np.testing.assert_allclose(summary.snapshots["vm_min"], lowest.groupby(lowest.index // 8).min())
    assert "21 snapshots: 21 solved" in str(summary)


def test_with_no_output_the_rows_are_printed(cli):
    played(cli, "tutorial", "--frames", 50)
    done = cli(
        "run", "tutorial", "--readings", "table.csv", "--series", "in.c37", "--option", "every=0.2s", "--frames", 3
    )
    assert [row["time"][-8:] for row in csv.DictReader(io.StringIO(done.out))] == [".000000Z", ".200000Z", ".400000Z"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("serve", "demo_qlim"), "no PMUs to play"),
        (("serve", "ieee14", "--open", "L99"), "no branch 'L99'"),
        (("serve", "ieee14", "--drop", 5), "--drop is a share"),
        (("serve", "ieee14", "-o", "x.c37"), "needs --frames"),
        (("run", "ieee14", "--frames", 5), "--frames is for a PMU stream"),
        (("run", "ieee14", "--series", "absent.pcap"), "absent.pcap: error: no such file"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, arguments, message):
    done = cli(*arguments)
    assert (done.status, message in done.err) == (2, True), done.err
