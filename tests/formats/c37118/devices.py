"""Frames packed by hand from the standard's tables, a PMU that follows a script on loopback, and tshark's reading."""

import cmath
import contextlib
import csv
import math
import re
import shutil
import socket
import struct
import subprocess
import threading
from datetime import UTC, datetime

import dpkt
import pytest

SOC = 1_700_000_000
STOP, START, CFG2, CFG3 = 1, 2, 5, 6
HOME = bytes([127, 0, 0, 1])
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def frame(kind, body, idcode=7, soc=SOC, fracsec=0):
    start = struct.pack(">BBHHII", 0xAA, kind << 4 | 2, len(body) + 16, idcode, soc, fracsec) + body
    crc = 0xFFFF
    for byte in start:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ 0x1021 * (crc >> 15)) & 0xFFFF
    return start + struct.pack(">H", crc)


def station(name, phasors, form=0xF, factor=100_000, analogs=(), labels=(), idcode=1, valid=0xFFFF):
    """In CFG-2. A phasor whose name starts with I is a current."""
    labels = [*labels, *[""] * (-len(labels) % 16)]
    counts = struct.pack(">5H", idcode, form, len(phasors), len(analogs), len(labels) // 16)
    names = b"".join(text.encode("latin-1").ljust(16) for text in (name, *phasors, *analogs, *labels))
    units = b"".join(struct.pack(">I", text.startswith("I") << 24 | factor) for text in phasors)
    masks = b"\0\0\0\1" * len(analogs) + struct.pack(">2xH", valid) * (len(labels) // 16)
    return names[:16] + counts + names[16:] + units + masks + b"\0\1\0\0"


def cfg2(*stations, idcode=7, base=1_000_000, rate=50):
    return frame(3, struct.pack(">IH", base, len(stations)) + b"".join(stations) + struct.pack(">h", rate), idcode)


def block(*phasors, stat=0):
    """Of a station in float polar form."""
    return struct.pack(f">H{2 * len(phasors) + 2}f", stat, *(x for p in phasors for x in cmath.polar(p)), 50, 0)


def data(tick, *blocks, idcode=7, base=1_000_000, rate=50):
    return frame(0, b"".join(blocks), idcode, SOC + tick // rate, round(tick % rate * base / rate))


def stamp(tick):
    return datetime.fromtimestamp(SOC + tick / 50, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class Link:
    def __init__(self, connection, commands):
        self.connection, self.commands, self.send = connection, commands, connection.sendall

    def until(self, wanted):
        while request := self.connection.recv(18, socket.MSG_WAITALL):
            self.commands.append(request[15])
            if request[15] == wanted:
                return

    def greet(self, configuration):
        self.until(CFG2)
        self.send(configuration)
        self.until(START)


@contextlib.contextmanager
def device(*scripts, idcode=7):
    """Each script serves one connection, and the last stays open. Gives the address, and the commands that came."""
    commands = []

    def serve():
        with contextlib.suppress(OSError):
            for script in scripts:
                with listener.accept()[0] as connection:
                    connection.settimeout(30)
                    script(link := Link(connection, commands))
                    if script is scripts[-1]:
                        link.until(None)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield f"c37118://127.0.0.1:{listener.getsockname()[1]}/{idcode}", commands
        thread.join(30)


def sends(configuration, *pieces):
    return lambda link: (link.greet(configuration), *map(link.send, pieces))


def write_pcap(path, parts, writer=dpkt.pcap.Writer):
    """`parts` are TCP or UDP packets, or IP packets."""
    with open(path, "wb") as file:
        capture = writer(file, snaplen=2**17)
        for part in parts:
            protocol = 6 if isinstance(part, dpkt.tcp.TCP) else 17
            ip = part if isinstance(part, dpkt.ip.IP) else dpkt.ip.IP(src=HOME, dst=HOME, p=protocol, data=part)
            capture.writepkt(bytes(dpkt.ethernet.Ethernet(data=ip)), ts=SOC)


def datagram(payload, port=40000):
    return dpkt.udp.UDP(sport=4713, dport=port, ulen=8 + len(payload), data=payload)


def tshark(path):
    """For each data frame, its time and its values under the names that `record` gives them."""
    line = ["tshark", "-n", "-r", path, "-Y", "synphasor", "-O", "synphasor"]
    text = subprocess.run(line, capture_output=True, encoding="utf-8", check=True).stdout
    assert not re.search("Malformed|incorrect|no configuration", text)
    found = []
    for part in text.split("Synchrophasor Protocol, Data Frame")[1:]:
        part = re.split("Synchrophasor Protocol|\nFrame ", part)[0]
        second = datetime.strptime(re.search(r"SOC time stamp: (.*)\.0+ UTC", part)[1], "%b %d, %Y %H:%M:%S")
        values = {"time": second.replace(tzinfo=UTC).timestamp() + float(re.search(r"second: (\S+)", part)[1]) / 1e3}
        for name, rest in re.findall(r'(?s)Station: "(.*?) *"(.*?)(?=Station: |$)', part):
            for channel, mag, ang in re.findall(r'Phasor #\d+: "(.*?) *", *(\S+?) ?[VA] ∠ *(\S+)°', rest):
                values |= {f"{name}.{channel}.mag": float(mag), f"{name}.{channel}.ang": float(ang)}
            for channel, value in re.findall(r'Analog value #\d+: "(.*?) *", *([-\d.]+)', rest):
                values[f"{name}.{channel}"] = float(value)
            for number, word in re.findall(r"Digital status word #(\d+): (\w+)", rest):
                values[f"{name}.digital{number}"] = int(word, 16)
            values[f"{name}.freq"] = float(re.search(r"[Aa]ctual frequency(?: value)?: ([\d.]+)", rest)[1])
            values[f"{name}.rocof"] = float(re.search(r"change of frequency: ([-\d.]+)", rest)[1])
            bits = re.findall(r"(?m)^ +([01. ]{19}) = ", rest)
            values[f"{name}.stat"] = sum(int(line.replace(" ", "").replace(".", "0"), 2) for line in bits)
        found.append(values)
    return found


def assert_same(recorded, decoded):
    """To the three decimals that tshark prints."""
    assert len(recorded) == len(decoded) > 0
    for row, values in zip(recorded, decoded):
        assert {key for key in row if row[key] and key.endswith((".mag", ".ang", ".freq"))} <= set(values)
        for key, value in values.items():
            ours = datetime.fromisoformat(row[key]).timestamp() if key == "time" else float(row[key])
            miss = math.remainder(ours - value, 360) if key.endswith(".ang") else ours - value
            assert abs(miss) <= (2e-6 if key == "time" else 5.1e-4 + 1e-8 * abs(value)), (key, ours, value)
