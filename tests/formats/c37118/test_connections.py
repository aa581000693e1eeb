"""Estimates from scripted PMUs on loopback and from their captures. No test depends on how fast anything is."""

import cmath
import math
import socket
import struct

import numpy as np
import pytest
from devices import CFG2, CFG3, START, STOP, block, cfg2, data, device, frame, rows, sends, stamp, station
from test_captures import CFG3_BODY, CFG3_DATA

import ecsim
from ecsim.formats.c37118 import alignment, connection, sources
from ecsim.formats.c37118.captures import read_capture
from ecsim.formats.c37118.decoder import Tally

GRID = "Two buses\n.bus 1 kv=110\n.bus 2 kv=110\nL1 1 2 r=0.01 x=0.1\nV1 1 vm=1\nD2 2 p=1 q=0\n"
TABLE = """type,bus,branch,sigma,unit,tag,scale
vm,1,,0.1%,Vln,A.V.mag
va,1,,0.05,deg,A.V.ang
im,1,L1,0.1%,A,A.I.mag
ia,1,L1,0.05,deg,A.I.ang
vm,2,,0.1%,kV,B.V.mag
va,2,,0.05,deg,B.V.ang
"""
VOLTS, AMPERES = 110e3 / math.sqrt(3), 100e6 / 110e3 / math.sqrt(3)
V1, I1 = 1.02, 0.8 - 0.3j
V2 = V1 - I1 * (0.01 + 0.1j)
A, B = station("A", ["V", "I"]), station("B", ["V"], idcode=2)
BOTH = cfg2(A, B)
PATIENT = {"max_lag": "1h", "wait": "1h"}


def at_a(turn=1, stat=0):
    return block(V1 * VOLTS * turn, I1 * AMPERES * turn, stat=stat)


def at_b(turn=1, stat=0):
    return block(V2 * VOLTS * turn, stat=stat)


def both(ticks):
    return [data(tick, at_a(), at_b()) for tick in ticks]


def grid(cli, table=TABLE, text=GRID):
    return ecsim.load(cli.write("grid.ecn", text)).with_readings(cli.write("table.csv", table))


def follow(circuit, given, frames=None, **options):
    return list(ecsim.stream(circuit, given, frames=frames, **PATIENT | options))


def capture(cli, *frames, name="in.c37"):
    (cli.folder / name).write_bytes(b"".join(frames))
    return cli.folder / name


def ticks(results):
    return [round(50 * (result.time.timestamp() % 1000)) for result in results]


def assert_true_state(results):
    assert results
    for result in results:
        assert (result.status, result.suspects) == ("solved", [])
        np.testing.assert_allclose(result.voltage, [V1, V2], atol=1e-6)


def test_frames_may_be_split_joined_or_damaged(cli):
    frames = both(range(8))
    frames[4] = frames[4][:-1] + bytes([frames[4][-1] ^ 1])
    pieces = [bytes([byte]) for byte in frames[0]] + [b"".join(frames[1:7]) + frames[7][:9], frames[7][9:]]

    def script(link):
        link.send(frames[5] + b"the end of some frame")  # it was sending already
        sends(BOTH, *pieces)(link)

    with device(script) as (address, commands):
        results = follow(grid(cli), address, 7)
    assert commands == [STOP, CFG2, START]
    assert ticks(results) == [0, 1, 2, 3, 5, 6, 7]
    assert {key: count for key, count in results[-1].losses.items() if count} == {"absent": 1, "damaged": 2}
    assert_true_state(results)


@pytest.mark.parametrize("stat", [0x4000, 0x8000, 0xC000, 0x2000, 0x1000, 0x0E0F])
def test_what_stat_disowns_is_left_out(cli, stat):
    harmless, unsynchronised = stat == 0x0E0F, stat in (0x2000, 0x1000)
    wrong = at_b(1 if harmless else 1j if unsynchronised else 1.1j, stat)
    with device(sends(BOTH, *both([0]), data(1, at_a(), wrong))) as (address, _):
        results = follow(grid(cli), address, 2)
    assert_true_state(results)
    assert list(np.isnan(results[1].solution.values[4:])) == [not (harmless or unsynchronised), not harmless]
    assert results[1].missing_pmus == ([] if harmless or unsynchronised else ["B"])


def test_a_changed_configuration_is_asked_for_before_the_next_frames_are_read(cli):
    def script(link):
        sends(BOTH, *both([0]), data(1, at_a(stat=0x0400), at_b()))(link)
        link.until(CFG2)
        link.send(BOTH)
        link.send(data(2, block(I1 * AMPERES, V1 * VOLTS), at_b()))  # the same size, in another order
        link.until(CFG2)
        link.send(cfg2(station("A", ["I", "V"]), B))
        link.send(data(3, at_a()))  # another size, with no flag
        link.until(CFG2)
        link.send(cfg2(A) + data(4, at_a()))

    with device(script) as (address, _), pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection, "ANSWER", 30)
        results = follow(grid(cli), address, 4)
    assert [(k, r.missing_pmus) for k, r in zip(ticks(results), results)] == [(0, []), (1, []), (2, []), (4, ["B"])]
    assert_true_state(results)


def test_a_device_that_has_only_cfg3_is_recorded(cli, monkeypatch):
    monkeypatch.setattr(connection, "ANSWER", 0.01)

    def script(link):
        link.until(CFG3)
        link.send(frame(5, bytes(2) + CFG3_BODY) + CFG3_DATA)

    with device(script) as (address, _):
        assert cli("record", address, "-o", "out.csv", "--frames", 1).status == 0
    assert rows(cli.folder / "out.csv")[0]["Umspannwerk Süd, Feld 12.V.mag"] == "2500"


def test_two_time_bases_are_aligned_and_a_silent_pmu_is_passed_over(cli):
    base = 16_777_215
    first = sends(cfg2(A), *(data(tick, at_a()) for tick in range(6)))
    second = sends(cfg2(B, base=base, idcode=8), *(data(tick, at_b(), base=base - 999, idcode=8) for tick in range(3)))
    with device(first) as (one, _), device(second, idcode=8) as (other, _):
        results = follow(grid(cli), [one, other], 6, wait="0.5s")
    assert (ticks(results), [r.missing_pmus for r in results]) == (list(range(6)), [[]] * 3 + [["B"]] * 3)
    assert_true_state(results)


def test_the_wait_a_late_frame_and_a_wrong_clock(cli):
    """On a clock that the test sets."""
    samples = dict(zip(range(999), read_capture(capture(cli, BOTH, *both(range(999))), Tally(), {})))
    aligner = alignment.Aligner(2, 0.1, tally := Tally())

    def released(now, *arrivals):
        for source, tick in arrivals:
            aligner.add(source, samples[tick], now)
        aligner.settle(now)
        return [sorted(aligner.ready.popleft().samples) for _ in range(len(aligner.ready))]

    assert released(1.0, (0, 0), (1, 0)) == [[0, 1]]
    assert released(1.02, (0, 1)) == released(1.11) == []
    assert released(1.13) == [[0]]
    assert released(1.14, (1, 1), (0, 2), (1, 2)) == [[0, 1]]
    assert released(1.16, (1, 900), (0, 3), (1, 3)) == [[0, 1]]
    assert released(9.0, (0, 400)) == [[0]]  # the other has been quiet for long
    assert released(9.1, (0, 5)) == [[0]]  # a replay has begun again
    assert +tally.counts == {"late": 1, "mistimed": 1}


def test_it_goes_on_after_a_restart_of_the_server(cli, monkeypatch):
    monkeypatch.setattr(connection, "RETRY", 0.01)
    grid(cli)
    before = sends(BOTH, *both([0, 1]), both([2])[0][:20])
    after = sends(cfg2(B, A), *(data(tick, at_b(), at_a()) for tick in (60, 61)))
    with device(before, after) as (address, _):
        done = cli("run", "grid.ecn", "--readings", "table.csv", "--series", address, "--frames", 4, "-o", "out.csv")
    assert (done.status, "is lost" in done.err, "Reconnections: 1." in done.out) == (0, True, True)
    found = rows(cli.folder / "out.csv")
    assert [row["time"] for row in found] == list(map(stamp, [0, 1, 60, 61]))
    assert [float(row["2.vm"]) for row in found] == pytest.approx([abs(V2)] * 4, abs=1e-6)


def test_angles_that_turn_and_wrap_cost_no_accuracy_and_no_factorisation(cli):
    turns = [cmath.exp(1j * (3 + 0.9 * tick)) for tick in range(30)]
    with device(sends(BOTH, *(data(k, at_a(turn), at_b(turn)) for k, turn in enumerate(turns)))) as (address, _):
        results = follow(grid(cli), address, 30)
    np.testing.assert_allclose([result.voltage for result in results], np.outer(turns, [V1, V2]), atol=1e-6)
    assert results[-1].solution.diagnosis.fitter.gain.factorisations < 6
    at_rest = ecsim.Estimator(results[0].circuit).solve(results[7].solution.values)
    np.testing.assert_allclose([results[7].vm_sd, results[7].va_sd], [at_rest.vm_sd, at_rest.va_sd], rtol=1e-4)


def test_a_reader_that_falls_behind_skips_to_the_newest(cli):
    with device(sends(BOTH, b"".join(both(range(40))))) as (address, _):
        (result,) = follow(grid(cli), address, 1, max_lag=0)
    assert (ticks([result]), result.losses["skipped"]) == ([39], 39)
    assert len(follow(grid(cli), capture(cli, BOTH, *both(range(40))), max_lag=0)) == 40


def test_a_source_that_sends_nothing_is_an_error(cli, monkeypatch):
    monkeypatch.setattr(sources, "FIRST_FRAME", 0.05)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = cli("record", f"c37118://127.0.0.1:{deaf.getsockname()[1]}/1", "-o", "out.csv")
    assert (done.status, "sends no data" in done.err, (cli.folder / "out.csv").exists()) == (2, True, False)
    assert "HOST:PORT/IDCODE" in cli("record", "c37118://127.0.0.1:1", "-o", "out.csv").err


def test_three_phases_give_their_positive_sequence_but_three_lines_do_not(cli):
    a = cmath.exp(2j * math.pi / 3)
    phases = [VOLTS * (V1 * a**-k + 0.05j * a**k + 0.02) for k in range(3)]
    lines = [I1 * AMPERES, -I1 * AMPERES / 2, -I1 * AMPERES / 2]
    frames = cfg2(station("A", ["VA", "VB", "VC", "IA", "IB", "IC"])), data(0, block(*phases, *lines))
    table = TABLE.replace("A.V.", "A.VB.").replace("A.I.", "A.IA.")
    assert_true_state(follow(grid(cli, table), capture(cli, *frames)))


def test_deviations_that_are_too_small_for_all_readings_are_named(cli):
    """The PMUs' own accuracy is stated, but their transformers err by ten times that."""
    noisy = ecsim.convert("case14", "paper", pmus=14)
    ecsim.write(noisy, cli.folder / "grid.ecn")
    table = cli("serve", "grid.ecn", "--frames", 3, "--option", "noise=gaussian", "-o", "in.c37").out
    cells = [line.split(",") for line in table.splitlines()]
    tight = [cells[0], *([*row[:3], str(float(row[3]) / 10), *row[4:]] for row in cells[1:])]
    cli.write("table.csv", "\n".join(map(",".join, tight)))
    done = cli("run", "grid.ecn", "--readings", "table.csv", "--series", "in.c37", "-o", "out.csv")
    assert "too small" in done.out, done.out


def test_a_scale_of_minus_one_reverses_a_current(cli):
    frames = BOTH, data(0, block(V1 * VOLTS, -I1 * AMPERES), at_b())
    assert_true_state(follow(grid(cli, TABLE.replace("A.I.mag", "A.I.mag,-1")), capture(cli, *frames)))


def test_slower_values_join_from_the_circuit_and_from_a_file(cli):
    circuit = grid(cli, text=GRID + "R2 2 vm=0.98+-1 p=0.8+-1\nPold 2 vm=0.98 va=77\n")
    scada = cli.write("scada.csv", f"time,R2.p [MW]\n{stamp(1)},70\n{stamp(5)},90\n{stamp(6)},bad\n")
    results = follow(circuit, [capture(cli, BOTH, *both(range(7))), scada], max_age="40ms")
    values = np.array([result.solution.values[:4] for result in results]).T
    np.testing.assert_allclose(values[:2], [[0.98] * 7, [np.nan, 0.7, 0.7, 0.7, np.nan, 0.9, np.nan]])
    assert np.isnan(values[2:]).all()  # a phasor of another time


def test_a_digital_opens_a_branch(cli):
    circuit = grid(cli, TABLE + "state,,L2,,,B.CB\n", GRID + "L2 1 2 r=0.01 x=0.1\n")
    frames = [data(tick, at_a(), at_b() + struct.pack(">H", word)) for tick, word in enumerate([0b10, 0b01])]
    results = follow(circuit, capture(cli, cfg2(A, station("B", ["V"], labels=["x", "CB"], idcode=2)), *frames))
    assert [result.circuit.branches.live.tolist() for result in results] == [[True, True], [True, False]]


@pytest.mark.parametrize(
    "table, message",
    [
        (TABLE.replace("Vln", ""), "give its row the unit Vln"),
        (TABLE.replace("A.", "X.").replace("B.", "Y."), "no channel of the stream names a reading: A.V.mag"),
        (TABLE.replace("va,2,,0.05,deg", "vi,2,,0.05,pu"), "B.V.ang: its row has the type vi"),
    ],
)
def test_a_table_that_does_not_suit_the_stream_is_refused(cli, table, message):
    with pytest.raises(ecsim.InputError, match=message):
        follow(grid(cli, table), capture(cli, BOTH, *both([0])))


def test_two_streams_with_the_same_names_are_refused(cli):
    script, refused = sends(BOTH, *both([0])), pytest.raises(ecsim.InputError, match=r"streams both have A\.V\.mag")
    with device(script) as (one, _), device(script) as (other, _), refused:
        follow(grid(cli), [one, other], 1)
