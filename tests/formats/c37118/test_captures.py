"""The decoder, on captures: real ones, what `serve` sends, and frames that are packed by hand."""

import contextlib
import math
import socket
import struct
import threading

import dpkt
import pytest
from devices import (
    HOME,
    START,
    assert_same,
    block,
    cfg2,
    data,
    datagram,
    frame,
    needs_tshark,
    rows,
    stamp,
    station,
    tshark,
    write_pcap,
)
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples
from support import DATA, needs_data

import ecsim
from ecsim.formats.c37118.captures import read_capture
from ecsim.formats.c37118.decoder import Tally
from ecsim.formats.c37118.frames import Splitter
from ecsim.formats.c37118.phases import PhaseSets
from ecsim.formats.c37118.server import Server
from ecsim.pmu.playing import Player, Programme

ONE = cfg2(station("A", ["V"]))
FRAMES = [data(tick, block(100 + tick)) for tick in range(6)]


def record(cli, *frames, name="in.c37"):
    if frames:
        (cli.folder / name).write_bytes(b"".join(frames))
    done = cli("record", name, "-o", "out.csv")
    assert done.status == 0, done.err
    return rows(cli.folder / "out.csv"), done.err


def numbers(row):
    return {key: float(cell) if cell else None for key, cell in row.items() if key != "time"}


@needs_data
@needs_tshark
@pytest.mark.parametrize("name, count", [("1PMU_TCP", 252), ("1PMU_UDP", 356), ("2PMUsInSync_TCP", 3002)])
def test_every_value_of_a_real_capture_is_tsharks(cli, name, count):
    path = DATA / "c37118" / f"C37.118_{name}.pcap"
    recorded, _ = record(cli, name=path)
    assert len(recorded) == count
    assert_same(recorded, tshark(path))


def sent_by_serve(command, **form):
    """What comes to a socket that asks for a header, a configuration and data."""
    player = Player(ecsim.load("ieee14"), Programme(rate=500, frames=3, frequency=57, scada=True, **form))
    server = Server(player.configurations, "A header", "127.0.0.1", 0)
    with contextlib.closing(server), socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(30)
        client.connect(("127.0.0.1", server.port))
        for each in (3, command, START):
            client.send(frame(4, bytes([0, each]), idcode=1))
        player.play(server, threading.Event(), print)
        return [client.recv(2**16) for _ in range(5)]


@needs_tshark
def test_tshark_reads_every_form_that_serve_sends(cli):
    forms = [{"integer": a, "rectangular": b} for a in (False, True) for b in (False, True)]
    sent = [sent_by_serve(command, **form) for command in (5, 6) for form in forms]
    write_pcap(cli.folder / "in.pcap", [datagram(f, 40000 + k) for k, frames in enumerate(sent) for f in frames])
    recorded, _ = record(cli, name="in.pcap")
    assert_same(recorded, tshark(cli.folder / "in.pcap"))
    assert len(recorded) == 24
    for row in recorded:  # the published solution, played at 100 kV
        assert float(row["PMU1.V.mag"]) == pytest.approx(1.06e5 / math.sqrt(3), rel=5e-4)
        assert float(row["PMU2.V.ang"]) - float(row["PMU1.V.ang"]) == pytest.approx(-4.98, abs=0.04)
        assert float(row["PMU1.freq"]) == 57


MIXED = [
    cfg2(
        station("Polar", ["V", "I"], 0x1, 915_527, ["P"], ["Breaker", "", "Earth"]),
        station("Rect", ["V"], 0x0, 200_000, idcode=2),
        station("Float", ["V"], 0xE, 200_000, ["Q"], idcode=3),
        base=16_777_215,
    ),
    data(
        12,
        struct.pack(">HHhHhhhhH", 0, 50_000, -20_944, 1, 31_416, -250, 12, -7, 0b101),
        struct.pack(">Hhhhh", 0, -3, 4, 2500, 0),
        struct.pack(">Hfffff", 0, 0, -2, 49.5, 0.25, 1.5),
        base=16_777_215,
    ),
]


def test_only_integers_are_scaled_and_their_frequency_is_a_deviation(cli):
    (row,), _ = record(cli, *MIXED)
    wanted = {"Polar.V.mag": 457_763.5, "Polar.V.ang": -120.0003, "Polar.I.mag": 9.15527, "Polar.I.ang": 180.0004}
    wanted |= {"Polar.freq": 49.75, "Polar.rocof": 0.12, "Polar.P": -7, "Polar.digital1": 5, "Polar.stat": 0}
    wanted |= {"Polar.Breaker": 1, "Polar.Earth": 1, "Rect.V.mag": 10, "Rect.V.ang": 126.8699, "Rect.freq": 52.5}
    wanted |= {"Rect.rocof": 0, "Rect.stat": 0, "Float.V.mag": 2, "Float.V.ang": -90, "Float.freq": 49.5}
    wanted |= {"Float.rocof": 0.25, "Float.Q": 1.5, "Float.stat": 0}
    assert (row["time"], numbers(row)) == (stamp(12), pytest.approx(wanted, abs=1e-4))


def named(text):
    return bytes([len(text.encode())]) + text.encode()


CFG3_BODY = b"".join(
    [
        struct.pack(">IH", 1_000_000, 1) + named("Umspannwerk Süd, Feld 12") + struct.pack(">H16x4H", 1, 1, 1, 1, 0),
        named("V") + named("P") + struct.pack(">HBBff", 0, 1, 0, 2.5, math.radians(30)) + struct.pack(">ff", 0.5, 10),
        struct.pack(">fffciiHHh", 48, 11, 500, b"M", 0, 0, 0, 0, 50),
    ]
)
CFG3_DATA = data(0, struct.pack(">HHhhhh", 0, 1000, 10_000, 5, 0, -4))


@pytest.mark.parametrize("parts", [{0: slice(None)}, {1: slice(30), 2: slice(30, 60), 0xFFFF: slice(60, None)}])
def test_cfg3_has_long_names_offsets_and_fragments(cli, parts):
    (row,), _ = record(cli, *(frame(5, k.to_bytes(2) + CFG3_BODY[part]) for k, part in parts.items()), CFG3_DATA)
    found = {key.removeprefix("Umspannwerk Süd, Feld 12."): value for key, value in numbers(row).items()}
    assert found == pytest.approx({"V.mag": 2500, "V.ang": 27.29578, "freq": 60.005, "rocof": 0, "P": 8, "stat": 0})


@needs_tshark
def test_tshark_agrees_on_the_frames_made_by_hand(cli):
    third = frame(5, bytes(2) + CFG3_BODY.replace("ü".encode(), b"ue"))
    write_pcap(cli.folder / "in.pcap", [*map(datagram, MIXED), datagram(third, 40001), datagram(CFG3_DATA, 40001)])
    assert_same(record(cli, name="in.pcap")[0], tshark(cli.folder / "in.pcap"))


def test_absent_values_are_empty(cli):
    absent = struct.pack(">HHhhh", 0, 0, -32768, -32768, 0), struct.pack(">H4f", 0, math.nan, 0, math.inf, 0)
    (row,), _ = record(cli, cfg2(station("A", ["V"], 0x1), station("B", ["V"])), data(0, *absent))
    assert [key for key in row if not row[key]] == [f"{s}.{key}" for s in "AB" for key in ("V.mag", "V.ang", "freq")]


def test_names_stay_text_and_apart(cli):
    stations = station("=1+1", ["V", "v", ""]), station("=1+1", ['a"\n\x1b,\xe9'], idcode=2)
    (row,), _ = record(cli, cfg2(*stations), data(0, block(1, 2, 3), block(4)))
    found = {key: row[key] for key in row if key.endswith(".mag")}
    assert found == {"'=1+1.V.mag": "1", "'=1+1.v#2.mag": "2", "'=1+1.phasor3.mag": "3", "'=1+1#2.a\"  ,é.mag": "4"}


@given(st.lists(st.integers(0, 260), max_size=12))
def test_frames_are_found_wherever_the_bytes_are_cut(cuts):
    whole, splitter = b"".join([ONE, *FRAMES]), Splitter()
    edges = [0, *sorted(cuts), len(whole)]
    found = [each for a, b in zip(edges, edges[1:]) for each in splitter.feed(whole[a:b])]  # noqa: RUF007
    assert ([each.body for each in found], splitter.counts["damaged"]) == ([f[14:-2] for f in [ONE, *FRAMES]], 0)


def test_a_wrong_size_does_not_hold_up_the_frames_after_it():
    splitter = Splitter()
    assert len(splitter.feed(FRAMES[0] + FRAMES[1][:2] + b"\xff" + FRAMES[1][3:] + FRAMES[2])) == 2
    assert splitter.counts["damaged"] == 1


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_tcp_segments_may_come_twice_out_of_order_or_never(cli, writer):
    whole = b"".join([ONE, *FRAMES])
    spans = [(0, 50), (90, 130), (50, 90), (40, 100), (130, len(whole) - 60), (len(whole) - 50, len(whole))]
    parts = [dpkt.tcp.TCP(sport=4712, dport=9, flags=16, seq=(a - 70) % 2**32, data=whole[a:b]) for a, b in spans]
    write_pcap(cli.folder / "in.pcap", [datagram(b"other \xaa\x01 traffic"), *parts], writer)
    recorded, said = record(cli, name="in.pcap")
    assert [row["A.V.mag"] for row in recorded] == ["100", "101", "102", "103", "105"]
    assert "Damaged frames: 1." in said


def test_a_datagram_may_be_in_fragments_and_the_file_cut_short(cli):
    whole, parts = bytes(datagram(ONE)), []
    for start, end in ((40, None), (0, 40)):
        parts.append(ip := dpkt.ip.IP(src=HOME, dst=HOME, p=17, id=5, data=whole[start:end]))
        ip.offset, ip.mf = start // 8, end is not None
    write_pcap(path := cli.folder / "in.pcap", [*parts, *map(datagram, FRAMES)])
    path.write_bytes(path.read_bytes()[:-85])
    recorded, said = record(cli, name="in.pcap")
    assert (len(recorded), "cut short" in said) == (5, True)


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "no C37.118 data frames"),
        (b"\xd4\xc3\xb2\xa1", "no C37.118 data frames"),
        (FRAMES[0], "no configuration in this file"),
        (cfg2(station("A", ["V"]), base=0) + FRAMES[0], "TIME_BASE is 0"),
        (frame(3, struct.pack(">IH16s5H", 1, 1, b"A", 1, 0, 65535, 65535, 65535)) + FRAMES[0], "ends before"),
    ],
)
def test_a_capture_with_nothing_to_read_leaves_the_output_alone(cli, content, message):
    (cli.folder / "in.c37").write_bytes(content)
    old = cli.write("out.csv", "kept")
    done = cli("record", "in.c37", "-o", "out.csv")
    assert (done.status, message in done.err, old.read_text()) == (2, True, "kept")


EDITS = st.lists(st.tuples(st.integers(0, 2000), st.sampled_from([0, 1, 2, 15, 16, 127, 128, 255])), max_size=6)


def edited(content, edits):
    content = bytearray(content)
    for place, byte in edits:
        content[place % len(content)] = byte
    return bytes(content)


@examples(150, 1500)
@given(st.booleans(), EDITS, EDITS, EDITS)
@pytest.mark.filterwarnings("error")
def test_no_edit_crashes_the_decoder(tmp_path, third, of_configuration, of_data, of_file):
    """The checksums are made right again, or hardly any edit would get past them."""
    first, second = (frame(5, bytes(2) + CFG3_BODY), CFG3_DATA) if third else MIXED
    frames = frame(first[1] >> 4, edited(first[14:-2], of_configuration)), frame(0, edited(second[14:-2], of_data))
    write_pcap(path := tmp_path / "in.pcap", map(datagram, frames), dpkt.pcapng.Writer if third else dpkt.pcap.Writer)
    path.write_bytes(edited(path.read_bytes(), of_file[:2]))
    with contextlib.suppress(ecsim.InputError):
        for sample in read_capture(path, Tally(), {}):
            assert len(PhaseSets(sample.layout, sample.layout.magnitudes).balanced(sample.values)) == len(
                set(sample.layout.names)
            )
            assert abs(sample.tick - sample.time) <= 500_000
