"""The summary and the page of a long series, and the live page under load.

    python benchmarks/summary.py [year] [cost] [live]

The grid is pandapower's mv_oberrhein with SCADA meters, and its loads follow a daily and a yearly curve.
"""

import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from threading import Thread
from unittest import mock

import numpy as np
import pandas as pd
from field import _scaled
from harness import QUICK, banner, heading, isolated, row
from page import browser, opening_time
from stream import follow, served

import ecsim
from ecsim.engine.simulation.noise import true_readings
from ecsim.netlist.table import Spread

DAY, LEVELS = 96, np.linspace(0.2, 1.5, 27)


def town():
    from pandapower import networks

    circuit = ecsim.convert(networks.mv_oberrhein(), "scada", noise="none")
    table = circuit.tables["R"]
    spreads = {key: Spread.blank(len(table), sd=np.full(len(table), 0.02 / circuit.base_mva)) for key in "pq"}
    return replace(circuit, tables=circuit.tables | {"R": replace(table, spreads=table.spreads | spreads)})


def write_days(circuit, days, path):
    """Only time and memory are measured, so ecsim's own power flow serves."""
    flows = (ecsim.power_flow(_scaled(circuit, {("D", key): level for key in "pq"})).solution for level in LEVELS)
    true = np.array([true_readings(circuit, each.voltage, each.network.currents(each.state))[1] for each in flows])
    random = np.random.default_rng(0)
    for day in range(days):
        steps = day * DAY + np.arange(DAY)
        level = (0.8 - 0.4 * np.cos(2 * np.pi * steps / DAY - 0.8)) * (1 + 0.2 * np.cos(2 * np.pi * day / 365))
        values = true[np.abs(level[:, None] - LEVELS).argmin(axis=1)]
        values = values + circuit.readings.deviations(values) * random.standard_normal(values.shape)
        times = pd.Timestamp("2026-01-05") + pd.to_timedelta(15 * steps, "min")
        frame = pd.DataFrame(values, times.rename("time"), circuit.readings.names)
        frame.to_csv(path, mode="a" if day else "w", header=not day, float_format="%.6g")


def _run(folder):
    started = time.perf_counter()
    ecsim.run_series(ecsim.load(folder / "grid.ecn"), folder / "days.csv", folder / "states.csv").save(
        folder / "page.html"
    )
    return time.perf_counter() - started


def year(folder, circuit):
    heading("Buses", "Snapshots", "Time (s)", "Peak (MB)", "Page (MB)", "Opened in (s)")
    for days in (1,) if QUICK else (37, 365):
        write_days(circuit, days, folder / "days.csv")
        (seconds, peak), page = isolated(_run, folder), folder / "page.html"
        row(len(circuit.buses), days * DAY, seconds, peak, page.stat().st_size / 1e6, opening_time(page))


def cost(folder, circuit):
    """Without the summary, no record has a state, and nothing is summed."""
    heading("Snapshots", "Without the summary (s)", "With it", "Added")
    write_days(circuit, days := 1 if QUICK else 7, folder / "days.csv")
    bare = {
        "results.record.operating_state": lambda *_: {},
        "studies.sinks.statistics.StatisticsSink.add": lambda *_: None,
    }
    times = np.zeros((1 if QUICK else 5, 2))
    for place in np.ndindex(times.shape):
        with ExitStack() as stack:
            for name, stand_in in () if place[1] else bare.items():
                stack.enter_context(mock.patch(f"ecsim.{name}", stand_in))
            started = time.process_time()
            ecsim.run_series(circuit, folder / "days.csv", folder / "states.csv")
            times[place] = time.process_time() - started
    without, whole = times.min(axis=0).tolist()
    row(days * DAY, without, whole, f"{whole / without - 1:.0%}")


def live(folder, seconds=30, port=8471):
    """Five windows of Chromium open the page during the first half. The figures are of the second."""
    heading("Buses", "Browsers that are live", "Frames", "Skipped", "Delay: median (ms)", "99th percentile")
    circuit, ages = ecsim.convert("case1354pegase", "paper"), []

    def watch(chrome):
        time.sleep(4)
        for _ in range(5):
            chrome.switch_to.new_window("window")
            chrome.get(f"http://127.0.0.1:{port}/")
        time.sleep(max(started + 2 * seconds - 3 - time.time(), 0))
        for window in chrome.window_handles[1:]:
            chrome.switch_to.window(window)
            ages.append(chrome.execute_script("return document.querySelector('.age').textContent"))

    with browser() as chrome, served(folder, circuit) as (tagged, addresses, _):
        started, watcher = time.time(), Thread(target=watch, args=(chrome,))
        watcher.start()
        seen = follow(tagged, addresses, folder / "states.csv", 2 * seconds, web=port)
        watcher.join()
    _, _, delays, skipped = np.transpose([each[:4] for each in seen if each[0] >= seen[0][0] + seconds])
    figures = (1e3 * np.quantile(delays, [0.5, 0.99])).tolist()
    row(len(circuit.buses), sum(age.startswith("Live") for age in ages), len(delays), int(np.ptp(skipped)), *figures)


def main(*parts):
    banner()
    with tempfile.TemporaryDirectory() as name:
        ecsim.write(circuit := town(), (folder := Path(name)) / "grid.ecn")
        for part in (year, cost):
            if part.__name__ in parts or not parts:
                part(folder, circuit)
                print()
        if ("live" in parts or not parts) and not QUICK:
            live(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
