"""The page of a series, from a file and live."""

import contextlib
import json
import queue
import socket
import threading
import time
from http.client import HTTPConnection

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import ecsim
from ecsim.formats.c37118.server import Server
from ecsim.pmu.playing import Player, Programme
from ecsim.studies.live.watch import Listener

GRID = """<b>Lane</b>
.bus a kv=20
.bus b kv=20 vmin=0.99
V1 a
L1 a b r=1ohm x=1ohm imax=100A
D1 b
R1 a vm=20kV
R2 b p=?MW q=0MVAr+-0.01MVAr p.tag="</script><img src=x>"
"""


def find(page, selector):
    return page.find_elements(By.CSS_SELECTOR, selector)


def texts(page, selector):
    return page.execute_script("return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector)


@pytest.fixture
def days(show, cli):
    """2 MW by the hour, but for 4 MW, or 117 A, at noon on the second day."""
    rows = [f"2026-03-0{2 + k // 24} {k % 24:02}:00,{4 if k == 36 else 2}" for k in range(96)]
    return show(cli.write("grid.ecn", GRID), "--series", cli.write("days.csv", "\n".join(["time,R2.p [MW]", *rows])))


def test_the_slider_and_the_worst_case(days):
    assert "L1 is overloaded for 1 h" in texts(days, ".concerns button")[0]
    assert "117%" in texts(days, ".branch.violation title")[0]
    (slider,) = find(days, "[type=range]")
    slider.send_keys(Keys.RIGHT * 35)
    assert texts(days, ".time output") == ["2026-03-03 11:00"]
    assert not find(days, ".branch.violation") and "58%" in texts(days, ".branch title")[0]
    slider.send_keys(Keys.RIGHT)
    assert len(find(days, ".branch.violation, .bus.violation")) == 2
    slider.send_keys(Keys.END)
    find(days, ".time [type=checkbox]")[0].click()
    assert "117%" in texts(days, ".branch.violation title")[0]


def test_a_click_plots_a_bus_with_its_interval_its_limit_and_its_meters(days):
    assert texts(days, ".plots figcaption") == ["Voltage over time", "Highest loading over time"]
    ActionChains(days).click(find(days, ".bus[data-bus=b] path")[0]).perform()
    assert texts(days, ".plots figcaption") == ["Voltage at bus b", "R2.p (</script><img src=x>)", "R2.q"]
    first, second, _ = find(days, ".plots svg")
    assert [len(find(first, kind)) for kind in (".band", ".trace", ".limit")] == [1, 1, 1]
    assert len(find(second, ".trace")) == 2
    assert [tick.text for tick in find(first, ".tick")] == ["Mon 2 Mar", "Tue 3 Mar", "Wed 4 Mar", "Thu 5 Mar"]
    find(days, "[data-name=meters] td a")[0].click()
    assert texts(days, ".plots figcaption")[0].startswith("R")
    assert not find(days, "img, h1 b")


class Enough(Exception):
    pass


@contextlib.contextmanager
def running(cli, programme):
    """The page's port, what the player says, and what stops it."""
    player, said, told = Player(ecsim.load("ieee14"), programme), queue.Queue(), queue.Queue()
    circuit = ecsim.load("ieee14").with_readings(cli.write("table.csv", player.stations.table()))
    stop, done = threading.Event(), threading.Event()

    def show(_):
        if done.is_set():
            raise Enough

    def follow():
        with contextlib.suppress(Enough):
            address = f"c37118://127.0.0.1:{server.port}/1"
            ecsim.run_series(circuit, address, cli.folder / "a.jsonl", web=0, listener=Listener(told.put, show))

    with contextlib.closing(Server(player.configurations, "", "127.0.0.1", 0)) as server:
        threads = [threading.Thread(target=player.play, args=(server, stop, said.put)), threading.Thread(target=follow)]
        for thread in threads:
            thread.start()
        try:
            yield int(told.get(timeout=60).rstrip("/").rpartition(":")[2]), said, stop
        finally:
            stop.set()
            done.set()
            for thread in threads:
                thread.join()


def test_an_opened_line_shows_live_and_so_does_the_end_of_the_stream(browser, cli):
    with running(cli, Programme(rate=10, opens="L11", after=6.0)) as (port, said, stop):
        browser.get(f"http://127.0.0.1:{port}/")
        wait = WebDriverWait(browser, 30, 0.05)
        wait.until(lambda _: "".join(texts(browser, ".age")).startswith("Live"))
        is_early = said.empty()
        assert "L11" in said.get(timeout=30)
        opened = time.monotonic()
        wait.until(lambda _: find(browser, ".branch.model-error[data-branch=L11]"))
        assert time.monotonic() - opened < 2 or not is_early
        assert any("L11 open" in text for text in texts(browser, ".alarms button"))
        stop.set()
        wait.until(lambda _: texts(browser, ".stopped .age") and "no new data" in texts(browser, ".age")[0])
    wait.until(lambda _: "does not answer" in texts(browser, ".age")[0])
    browser.get("about:blank")
    assert all(entry["source"] == "network" for entry in browser.get_log("browser"))


def ask(port, path, method="GET", **headers):
    with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def test_the_server_only_reads_and_bounds_its_clients(cli, monkeypatch):
    monkeypatch.setattr("ecsim.studies.web.server.MOST_CLIENTS", 4)
    with running(cli, Programme(rate=25)) as (port, _, _), contextlib.ExitStack() as stuck:
        while (answer := ask(port, "/state.json"))[0] == 503:
            time.sleep(0.05)
        entry = json.loads(answer[1])
        assert entry["status"] == "solved" and entry["buses"][0]["vm"] == pytest.approx(1.06, abs=0.01)
        assert ask(port, "/state.json", Host="grid.example")[0] == 403
        assert ask(port, "/", Host=f"localhost:{port}")[0] == 200
        assert (ask(port, "/", "POST")[0], ask(port, "/table.csv")[0], ask(port, "/page.css")[0]) == (405, 404, 404)
        for _ in range(4):
            stuck.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"GET / HTTP/1.1\r\n")
        with pytest.raises(OSError):
            ask(port, "/live.json")
        lines = cli.folder / "a.jsonl"
        size = lines.stat().st_size
        WebDriverWait(None, 30, 0.05).until(lambda _: lines.stat().st_size > size)


def test_a_port_that_cannot_serve(cli):
    series = cli.write("day.csv", "time,RTU2.vm\n1,0.99\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address, words in (taken.getsockname()[1], "cannot serve on 127.0.0.1"), ("http", "a port or HOST:PORT"):
            done = cli("run", "tutorial", "--series", series, "--web", address, "-o", "states.csv")
            assert done.status == 2 and words in done.err
    assert "give one with --series" in cli("run", "tutorial", "--web", "0").err
