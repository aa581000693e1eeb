"""Streams that were once misread: their flags, their three phases, and their configurations."""

import cmath
import math
import struct

import dpkt
import pytest
from devices import CFG2, HOME, START, STOP, block, cfg2, data, datagram, device, frame, rows, sends, station
from test_connections import AMPERES, BOTH, I1, TABLE, V1, V2, VOLTS, A, B, at_a, at_b, both, capture, follow, grid

import ecsim
from ecsim.formats.c37118 import connection, sources

TURN = cmath.exp(-2j * math.pi / 3)
PHASE_TABLE = TABLE.replace(".V.", ".VA.").replace(".I.", ".IA.")


def run(cli, *frames, table=TABLE, name="in.c37"):
    """The last row, and the summary."""
    grid(cli, table)
    path = capture(cli, *frames, name=name)
    done = cli("run", "grid.ecn", "--readings", "table.csv", "--series", path, "-o", "out.csv")
    assert done.status < 2, done.err
    return rows(cli.folder / "out.csv")[-1], done.both


def assert_true_state(row):
    assert (row["status"], row["suspects"]) == ("solved", "")
    assert cmath.rect(float(row["2.vm"]), math.radians(float(row["2.va"]))) == pytest.approx(V2, abs=1e-6)


def cfg3(*stations):
    """Each is its name and its phasors' names and components. A name that starts with I is a current's."""

    def text(name):
        return bytes([len(name)]) + name.encode()

    body = struct.pack(">HIH", 0, 1_000_000, len(stations))
    for number, (name, phasors) in enumerate(stations, 1):
        body += text(name) + struct.pack(">H16x4H", number, 0xF, len(phasors), 0, 0) + b"".join(map(text, phasors))
        body += b"".join(struct.pack(">2xBxff", 8 * key.startswith("I") | kind, 1, 0) for key, kind in phasors.items())
        body += bytes(21) + struct.pack(">HH", 1, 0)
    return frame(5, body + struct.pack(">h", 50))


def three(*phasors, turn=TURN):
    return [phasor * turn**k for phasor in phasors for k in range(3)]


NAMES = [f"{kind}{phase}" for kind in "VI" for phase in "ABC"]
BY_NAME = cfg2(station("A", NAMES), station("B", NAMES[:3], idcode=2))
BY_COMPONENT = cfg3(
    *((name, {key: 4 + k % 3 for k, key in enumerate(keys)}) for name, keys in (("A", NAMES), ("B", NAMES[:3])))
)


def test_a_phasor_of_zero_is_missing_as_a_whole(cli):
    row, said = run(cli, BOTH, *both(range(3)), data(3, at_a(), block(0j)))
    assert_true_state(row)
    assert row["reason"] == "missing PMUs: B"
    assert "B.V.mag (1), B.V.ang (1)" in said


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_series_also_loses_the_angle_of_a_lost_magnitude(cli, layout):
    values = {
        "A.V.mag": V1 * VOLTS,
        "A.V.ang": 0,
        "A.I.mag": abs(I1) * AMPERES,
        "A.I.ang": math.degrees(cmath.phase(I1)),
    }
    values |= {"B.V.mag": 0, "B.V.ang": 0}
    text = f"time,{','.join(values)}\n1,{','.join(map(str, values.values()))}\n"
    if layout == "long":
        text = "time,tag,value\n" + "".join(f"1,{tag},{value}\n" for tag, value in values.items())
    found = ecsim.run_series(grid(cli), cli.write("in.csv", text))
    assert (found["2.vm"].iloc[0], found["suspects"].iloc[0]) == (pytest.approx(abs(V2)), "")


@pytest.mark.parametrize("configuration", [BY_NAME, BY_COMPONENT], ids=["CFG-2", "CFG-3"])
@pytest.mark.parametrize(("lost", "share"), [(2, 0.0), (1, 0.5), (4, 0.0), (2, math.nan)])
def test_a_lost_phase_leaves_the_tagged_one(cli, configuration, lost, share):
    phasors, at_far_end = three(V1 * VOLTS, I1 * AMPERES), block(*three(V2 * VOLTS))
    whole = data(0, block(*phasors), at_far_end)
    phasors[lost] *= share
    row, said = run(cli, configuration, whole, data(1, block(*phasors), at_far_end), table=PHASE_TABLE)
    assert_true_state(row)
    assert row["reason"] == f"uneven phases: A.{NAMES[lost // 3 * 3]}"
    assert "the tagged one was taken alone" in said


@pytest.mark.parametrize("configuration", [BY_NAME, BY_COMPONENT], ids=["CFG-2", "CFG-3"])
@pytest.mark.parametrize("tagged", "AB")
def test_phases_may_turn_the_other_way(cli, configuration, tagged):
    blocks = block(*three(V1 * VOLTS, I1 * AMPERES, turn=1 / TURN)), block(*three(V2 * VOLTS, turn=1 / TURN))
    row, said = run(cli, configuration, data(0, *blocks), table=PHASE_TABLE.replace("B.VA", f"B.V{tagged}"))
    assert_true_state(row)
    assert "Its phases turn A, C, B" in said


@pytest.mark.parametrize("phase", [1, 2])
def test_a_lone_phase_is_turned_to_the_first(cli, phase):
    row, said = run(cli, cfg3(("A", {"V": 1, "I": 1}), ("B", {"V": 4 + phase})), data(0, at_a(), at_b(TURN**phase)))
    assert_true_state(row)
    assert "turned to phase A: B.V" in said


def stamped(clock, *blocks):
    return frame(0, b"".join(blocks), fracsec=clock << 24)


@pytest.mark.parametrize(
    ("stat", "words"),
    {
        0x01F0: "a time error unknown or above 10 ms",
        0x0100: "a time error of up to 0.1 ms",
        0x0010: "an unlocked clock",
        0x1000: "data sorted by arrival",
        0x2000: "no synchronisation",
    }.items(),
)
def test_an_angle_with_a_poor_clock_is_left_out_and_the_flag_named(cli, stat, words):
    row, said = run(cli, BOTH, data(0, at_a(), at_b(cmath.exp(0.1j), stat)))
    assert_true_state(row)
    assert row["reason"] == f"angles left out for {words}: B"
    assert f"Frames that flag {words}: B (1); their angles are left out." in said


@pytest.mark.parametrize(("clock", "words"), [(0x07, "a time error of up to 1 ms"), (0x0F, "a failed clock")])
def test_the_clock_of_a_whole_frame(cli, clock, words):
    row, _ = run(cli, BOTH, stamped(clock, at_a(), at_b(1j)))
    assert f"angles left out for {words}: A, B" in row["reason"]
    assert row["suspects"] == ""


def test_a_time_error_counts_against_the_angles_own_deviation(cli):
    """10 µs are 0.18° at 50 Hz."""
    frames = BOTH, data(0, at_a(), at_b(stat=0x00C0))
    assert run(cli, *frames)[0]["reason"] == "left out for its time error: B.V.ang"
    assert run(cli, *frames, table=TABLE.replace("0.05", "0.1"))[0]["reason"] == ""


@pytest.mark.parametrize(
    ("stat", "clock", "words"),
    [
        (0x0400, 0, "notice of a new configuration"),
        (0x0803, 0, "a trigger"),
        (0x0200, 0, "modified data"),
        (0x0090, 0, "an unlocked clock"),
        (0, 0x10, "a leap second to come"),
        (0, 0x60, "a leap second just past"),
    ],
)
def test_a_flag_that_costs_nothing_is_named(cli, stat, clock, words):
    row, said = run(cli, BOTH, stamped(clock, at_a(stat=stat), at_b(stat=stat)))
    assert_true_state(row)
    assert row["reason"] == ""
    assert f"Frames that flag {words}: A (1), B (1); their values are used" in said


def test_a_bit_that_is_no_valid_input_opens_no_line(cli):
    for valid, status in ((0xFFFE, "solved"), (0x0001, "partial")):
        frames = cfg2(station("A", ["V", "I"], labels=["BRK"], valid=valid)), data(0, at_a() + bytes(2))
        row, said = run(cli, *frames, table=TABLE + "state,,L1,,,A.BRK\n")
        assert (row["status"], "no valid input: A.BRK" in said) == (status, status == "solved")


def test_frames_before_a_captures_configuration_are_read(cli):
    assert len(follow(grid(cli), capture(cli, *both(range(700)), BOTH, *both([700])), every="1s")) == 15


def test_a_captured_change_holds_from_the_first_frame_without_its_notice(cli):
    swapped = data(2, block(I1 * AMPERES, V1 * VOLTS), at_b())
    frames = BOTH, *both([0]), data(1, at_a(stat=0x0400), at_b()), swapped
    results = follow(grid(cli), capture(cli, *frames, cfg2(station("A", ["I", "V"]), B)))
    assert [result.voltage[1] for result in results] == pytest.approx([V2] * 3, abs=1e-6)
    assert "notice of a new configuration, but none came" in run(cli, *frames[:3], *both([2]))[1]


@pytest.mark.parametrize("order", "<>")
def test_each_interface_of_a_pcapng_has_its_own_link_type(cli, order):
    def part(kind, body):
        size = struct.pack(f"{order}I", 12 + len(body) + -len(body) % 4)
        return struct.pack(f"{order}I", kind) + size + body + bytes(-len(body) % 4) + size

    def packet(interface, payload):
        ip = dpkt.ip.IP(src=HOME, dst=HOME, p=17, data=datagram(payload))
        sent = bytes(dpkt.ethernet.Ethernet(data=ip) if interface == 1 else ip)
        return part(6, struct.pack(f"{order}5I", interface, 0, 0, len(sent), len(sent)) + sent)

    head = part(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    links = (part(1, struct.pack(f"{order}HHI", link, 0, 0)) for link in (189, 1, 101))  # USB, Ethernet, bare IP
    assert_true_state(
        run(cli, head, *links, packet(0, b"x"), packet(1, BOTH), packet(2, *both([0])), name="in.pcapng")[0]
    )


def test_a_slow_stream_is_waited_for(cli, monkeypatch):
    """Its first frame comes only once the time for an ordinary stream's has passed."""
    monkeypatch.setattr(sources, "FIRST_FRAME", 1000.0)
    clock, real = [0.0], sources.monotonic
    monkeypatch.setattr(sources, "monotonic", lambda: real() + clock[0])
    monkeypatch.setattr(connection, "SILENCE", 1e6)
    polls = []

    def script(link):
        link.greet(cfg2(A, B, rate=-15))
        clock[0], seen = 1010.0, len(polls)
        while len(polls) < seen + 3:
            link.connection.send(b"")
        link.send(data(0, at_a(), at_b()))

    watch = sources.Sources._watch
    monkeypatch.setattr(sources.Sources, "_watch", lambda self: (polls.append(0), watch(self))[1])
    with device(script) as (address, _):
        assert len(follow(grid(cli), address, 1)) == 1


@pytest.mark.parametrize(("query", "last"), [("", START), ("?stop", STOP)])
def test_a_device_is_left_sending_unless_it_is_to_stop(cli, query, last):
    with device(sends(BOTH, *both([0]))) as (address, commands):
        follow(grid(cli), address + query, 1)
    assert commands[-1] == last


def test_a_device_that_gave_no_configuration_is_started_again(cli, monkeypatch):
    monkeypatch.setattr(sources, "FIRST_FRAME", 0.3)
    with device(lambda link: link.until(CFG2)) as (address, commands), pytest.raises(ecsim.InputError):
        follow(grid(cli), address, 1)
    assert (commands[0], commands[-1]) == (STOP, START)
