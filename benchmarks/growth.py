"""Time and memory at the usual size and at ten times that: of every reader, a series, a stream and the pages.

    python benchmarks/growth.py [PART ...]

The parts are grids, tables, series, streams and pages. Each figure is from a process of its own, which has first done
the same to a tiny input, so that imports do not count: the time is a median, and the memory what the work adds to
the peak. A ratio is flagged if it is over a quarter more than that of the inputs' bytes.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import dpkt
import numpy as np
import pandas as pd
from feeders import street
from harness import QUICK, banner, heading, isolated, peak, row, snapshots, timed
from historian import ALIGNED, write_export
from series import write_series

import ecsim
from ecsim.formats import locate_case
from ecsim.formats.c37118.captures import read_capture
from ecsim.formats.c37118.decoder import Tally
from ecsim.formats.matpower.case import read_m_file
from ecsim.formats.tables.recording import Recording

CASES = ("case9", "case14", "case30") if QUICK else ("case9", "case1354pegase", "case13659pegase")
SLACK = 1.25
SEGMENT = 1460  # bytes
LEAST_MB = 10  # less than this is lost in what the allocator had spare


def counts(usual):
    return (2, 3, 4) if QUICK else (2, usual, 10 * usual)


@cache
def metered(case, measure="scada"):
    return ecsim.convert(case, measure)


def _memory(work, tiny, path):
    warnings.simplefilter("ignore")
    work(tiny)
    before = peak()
    work(path)
    return peak() - before


def _times(work, paths):
    """The machine's speed drifts, so the usual input is timed before and after each turn of the large one."""
    warnings.simplefilter("ignore")
    work(paths[0])
    small, large = [timed(work, paths[1])[0] for _ in range(3)][1:], []
    while not large or (not QUICK and len(large) < 5 and sum(large) < 10):
        large.append(timed(work, paths[2])[0])
        small += [timed(work, paths[1])[0] for _ in range(2)]
    return float(np.median(small)), float(np.median(large))


def compare(label, work, paths):
    """`paths` are a tiny input, the usual one, and one ten times as large."""
    low, high = (isolated(_memory, work, paths[0], path)[0] for path in paths[1:])
    small, large = isolated(_times, work, paths)[0]
    growth, slower, larger = paths[2].stat().st_size / paths[1].stat().st_size, large / small, high / max(low, LEAST_MB)
    flags = ["time"] * (slower > SLACK * growth) + ["memory"] * (larger > SLACK * growth)
    row(label, growth, small, large, slower, low, high, larger, " and ".join(flags))


def tables_of(case):
    tables = dict(read_m_file(locate_case(case)).tables)
    tables["gen"] = np.pad(np.nan_to_num(tables["gen"], posinf=9999, neginf=-9999), ((0, 0), (0, 21)))[:, :21]
    tables["bus"][:, 9] += 100 * (tables["bus"][:, 9] == 0)
    return tables | {"version": "2", "baseMVA": 100.0}


def as_mat(case, path):
    from scipy.io import savemat

    savemat(path, {"mpc": tables_of(case)})


def by_powsybl(kind, parameters, case, path):
    import pypowsybl.network

    as_mat(case, mat := path.with_suffix(".mat"))
    grid = pypowsybl.network.load(str(mat))
    if kind == "CGMES":
        path.write_bytes(grid.save_to_binary_buffer(kind).getvalue())
    else:
        grid.save(str(path), kind, parameters)


def by_pandapower(case, path):
    import pandapower
    from pandapower.converter.pypower import from_ppc

    (pandapower.to_json if path.suffix == ".json" else pandapower.to_excel)(from_ppc(tables_of(case)), str(path))


def as_pgm(case, path):
    from peers import PowerGridModel
    from power_grid_model.utils import json_serialize_to_file

    peer = PowerGridModel(circuit := metered(case))
    json_serialize_to_file(path, peer.grid | peer.sensors(circuit.readings.values))


def as_rawx(case, path):
    """The buses, loads and lines of a chain."""
    numbers = range(1, len(metered(case).buses) + 1)
    tables = {
        "bus": (["ibus", "baskv", "ide"], [[k, 110.0, 3 if k == 1 else 1] for k in numbers]),
        "load": (["ibus", "loadid", "pl", "ql"], [[k, "1", 1e-4, 1e-5] for k in numbers]),
        "generator": (["ibus", "machid"], [[1, "1"]]),
        "acline": (["ibus", "jbus", "ckt", "rpu", "xpu"], [[k // 2, k, "1", 0.01, 0.1] for k in numbers[1:]]),
    }
    network = {"caseid": {"fields": ["ic", "sbase", "rev"], "data": [0, 100.0, 35]}}
    network |= {name: {"fields": fields, "data": data} for name, (fields, data) in tables.items()}
    path.write_text(json.dumps({"network": network}, indent=1))


def as_ucte(case, path):
    codes = [f"F{k:05d}1 " for k in range(len(metered(case).buses))]
    nodes = [f"{code} {'':12} 0 {3 * (not k)} 400.00 0.01000 0.00100 0.00000 0.00000" for k, code in enumerate(codes)]
    lines = [f"{codes[k // 2]} {code} 1 0 0.1000 1.0000 0.000000   1000" for k, code in enumerate(codes) if k]
    path.write_text("\n".join(["##C 2007.05.01", "##N", "##ZFR", *nodes, "##L", *lines, ""]))


GRIDS = {
    "MATPOWER .m": (".m", lambda case, path: path.write_bytes(locate_case(case).read_bytes())),
    "MATPOWER .mat": (".mat", as_mat),
    "PSS/E RAW": (".raw", partial(by_powsybl, "PSS/E", {})),
    "PSS/E RAWX": (".rawx", as_rawx),
    "pandapower JSON": (".json", by_pandapower),
    "pandapower workbook": (".xlsx", by_pandapower),
    "power-grid-model": (".json", as_pgm),
    "CGMES": (".zip", partial(by_powsybl, "CGMES", {})),
    "XIIDM": (".xiidm", partial(by_powsybl, "XIIDM", {})),
    "UCTE": (".uct", as_ucte),
    "OpenDSS": (".dss", lambda case, path: path.write_text(street(len(metered(case).buses)))),
}


def written(folder, suffix, write, sizes=CASES):
    paths = [folder / f"{k}{suffix}" for k in range(len(sizes))]
    for size, path in zip(sizes, paths):
        write(size, path)
    return paths


def netlist(case, path):
    ecsim.write(metered(case), path)


def grids(folder):
    compare("Netlist", ecsim.load, written(folder, ".ecn", netlist))
    for label, (suffix, write) in GRIDS.items():
        compare(label, ecsim.convert, written(folder, suffix, write))


def table_of_readings(case, path):
    circuit = metered(case)
    readings, branches = circuit.readings, np.array([*circuit.branches.names, ""])
    columns = {"type": readings.quantities, "bus": np.array(circuit.buses.names)[readings.bus]}
    frame = pd.DataFrame(columns | {"branch": branches[readings.branch], "value": readings.values, "unit": "pu"})
    getattr(frame, "to_csv" if path.suffix == ".csv" else "to_excel")(path, index=False)
    ecsim.write(ecsim.convert(case), path.with_suffix(".ecn"))


@cache
def grid_of(path):
    return ecsim.load(path.with_suffix(".ecn"))


def with_readings(path):
    grid_of(path).with_readings(path)


def recorded(case, count, path):
    circuit = metered(case)
    netlist(case, path.with_suffix(".ecn"))
    values = np.array(list(snapshots(circuit, count)))
    if path.suffix == ".xlsx":
        times = pd.date_range("2026-01-01", periods=count, freq="15min", name="time")
        pd.DataFrame(values, times, circuit.readings.names).to_excel(path)
    elif path.suffix == ".txt":
        write_export(path, circuit, count)
    else:
        write_series(path, circuit, values)


def read_series(path, source=None):
    circuit = grid_of(path)
    options = circuit.options.updated(ALIGNED if path.suffix == ".txt" else {})
    return sum(len(block.times) for block in Recording(circuit, [path if source is None else source], options).blocks())


def read_frame(path):
    """Its memory includes the DataFrame."""
    return read_series(path, frame_of(path))


@cache
def frame_of(path):
    return pd.read_parquet(path)


def tables(folder):
    for label, suffix in (("CSV", ".csv"), ("workbook", ".xlsx")):
        compare(f"Table of readings, {label}", with_readings, written(folder, suffix, table_of_readings))
    for label, suffix, usual in (
        ("CSV", ".csv", 960),
        ("Parquet", ".parquet", 960),
        ("workbook", ".xlsx", 96),
        ("long CSV", ".txt", 192),
    ):
        paths = written(folder, suffix, partial(recorded, "case118"), counts(usual))
        compare(f"Reading a series, {label}", read_series, paths)
        if suffix == ".parquet":
            compare("Reading a series, DataFrame", read_frame, paths)


def run_series(path):
    return ecsim.run_series(grid_of(path), path, path.with_name("out.csv"))


def series(folder):
    compare("A series: days", run_series, written(folder, ".csv", partial(recorded, "case118"), counts(960)))
    paths = written(folder, ".csv", lambda case, path: recorded(case, 3 if QUICK else 96, path))
    compare("A series: buses", run_series, paths)


def captured(case, count, path):
    ecsim.write(circuit := metered(case, "paper"), grid := path.with_suffix(".ecn"))
    line = [sys.executable, "-m", "ecsim", "serve", grid, "--frames", str(count), "-o", path]
    path.with_suffix(".csv").write_bytes(subprocess.run(line, capture_output=True, check=True).stdout)
    ecsim.write(circuit.with_readings(path.with_suffix(".csv")), grid)


def as_packets(writer, raw, path):
    """The frames of a capture, sent by TCP."""
    data, home = raw.read_bytes(), bytes([127, 0, 0, 1])
    with path.open("wb") as file:
        capture = writer(file)
        for start in range(0, len(data), SEGMENT):
            segment = dpkt.tcp.TCP(sport=4712, dport=40000, seq=start, flags=dpkt.tcp.TH_ACK)
            segment.data = data[start : start + SEGMENT]
            packet = dpkt.ip.IP(src=home, dst=home, p=dpkt.ip.IP_PROTO_TCP, data=segment)
            capture.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), ts=0)


def read_frames(path):
    assert sum(1 for _ in read_capture(path, Tally(), {}))


def streams(folder):
    paths = written(folder, ".c37", partial(captured, "case118"), counts(500))
    compare("A capture: frames", run_series, paths)
    for suffix, writer in ((".pcap", dpkt.pcap.Writer), (".pcapng", dpkt.pcapng.Writer)):
        compare(
            f"Reading a capture, {suffix}", read_frames, written(folder, suffix, partial(as_packets, writer), paths)
        )
    paths = written(folder, ".c37", lambda case, path: captured(case, 3 if QUICK else 100, path))
    compare("A capture: buses", run_series, paths)


def page(path):
    ecsim.estimate(ecsim.load(path), "wls").save(path.with_suffix(".html"))


def page_of_series(path):
    run_series(path).save(path.with_suffix(".html"))


def pages(folder):
    compare("An estimate and its page", page, written(folder, ".ecn", netlist))
    compare("A series and its page", page_of_series, written(folder, ".csv", partial(recorded, "case30"), counts(960)))


def main(*parts):
    banner()
    warnings.simplefilter("ignore")
    heading("", "Input ×", "Time (s)", "Large", "×", "Memory (MB)", "Large", "×", "Grows faster")
    for part in (grids, tables, series, streams, pages):
        if part.__name__ in parts or not parts:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
