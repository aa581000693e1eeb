"""The HTML page of a large grid: its size, what it adds to a run, and how long Chromium takes to open it.

python benchmarks/page.py [CASE]
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from harness import QUICK, banner, heading, row, sized, timed

import ecsim

CHROMIUM, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")


def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1500,1100", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))


def opening_time(path):
    """Until the diagram and the tables have been painted, three times over."""
    if QUICK or not (CHROMIUM and DRIVER):
        return "not measured"
    painted = "requestAnimationFrame(() => requestAnimationFrame(() => arguments[0](performance.now())))"
    times = []
    with browser() as chrome:
        for _ in range(3):  # the first competes with the browser's own start
            chrome.get("about:blank")
            chrome.get(path.as_uri())
            times.append(chrome.execute_async_script(painted) / 1000)
    return ", ".join(f"{seconds:.2f}" for seconds in times)


def main(case="case13659pegase"):
    banner()
    circuit = ecsim.parse(ecsim.write(ecsim.convert(sized(case), "scada")))
    result = ecsim.estimate(circuit, "wls")
    heading("Buses", "Estimate's statistics (s)", "Output", "Size (MB)", "Written in (s)", "Opened in (s)")
    assessed = timed(lambda: dict(result.tables))[0]
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("json", "html"):
            path = Path(folder, f"result.{kind}")
            written = timed(result.save, path)[0]
            opened = opening_time(path) if kind == "html" else ""
            row(len(circuit.buses), assessed, kind, path.stat().st_size / 1e6, written, opened)


if __name__ == "__main__":
    main(*sys.argv[1:])
