import csv
import json
import os
import shutil
import sys
from xml.etree import ElementTree

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from support import THREE_BUS

import ecsim

HOSTILE = """<script>document.title="ran"</script>$x^$
L1 <img/src/onerror> @SUM x=0.1
L2 @SUM </script><b> x=0.1
D1 </script><b>
R<i>1 <img/src/onerror> vm=1 p=-0.5 q=-0.1 ; </script><script>document.title="ran"</script>
""".replace("<img/src/onerror>", "x<img/src/onerror>").replace(" </script><b>", " -2+3</script><b>")
NAMES = ["x<img/src/onerror>", "@SUM", "-2+3</script><b>"]


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "window-size=1200,1600"]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def show(browser, cli):
    """Opens a run's page. Afterwards, it must have logged nothing and fetched nothing."""
    url = (cli.folder / "report.html").as_uri()

    def open_page(*arguments):
        assert cli("run", *arguments, "-o", "report.html").status < 2
        browser.get_log("performance")
        browser.get(url)
        return browser

    yield open_page
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    assert {request["request"]["url"] for request in requests if request["documentURL"] == url} <= {url, "data:,"}


def column(page, table, number):
    script = "return [...document.querySelectorAll(arguments[0])].map(cell => cell.textContent)"
    return page.execute_script(script, f"[data-name={table}] td:nth-child({number})")


def test_sorting_and_search(show):
    page, result = show("ieee118", "--method", "wls"), ecsim.estimate(ecsim.load("ieee118"), "wls")
    heading = page.find_element(By.CSS_SELECTOR, "[data-name=buses] th:nth-child(2)")
    heading.click()
    assert list(map(float, column(page, "buses", 2))) == pytest.approx(sorted(result.vm), abs=1e-5)
    heading.click()
    assert column(page, "buses", 1)[0] == result.bus_names[result.vm.argmax()]
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] .next").click()
    assert page.find_element(By.CSS_SELECTOR, "[data-name=readings] .count").text.startswith("201–400")
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] input").send_keys("rtu117.VM")
    assert column(page, "readings", 1) == ["RTU117"]
    assert len(page.find_elements(By.CSS_SELECTOR, ".bus.pmu")) == 10


def test_a_suspect_comes_first_and_links_to_its_line(show):
    page = show("demo_baddata")
    assert "1 reading looks wrong: R23.p" in page.find_element(By.CSS_SELECTOR, ".verdict p").text
    assert page.find_element(By.CSS_SELECTOR, ".bus.suspect").get_attribute("data-bus") == "2"
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] a").click()
    assert page.find_element(By.CSS_SELECTOR, "#netlist mark").text.split()[:2] == ["10", "R23"]


def test_a_large_grid_shows_the_neighbourhood_of_its_trouble(show, cli):
    text = ecsim.write(ecsim.convert("case1354pegase", "scada")).replace(
        ".se\n", "Rbad 3 vm=1.3\nLx 3 far x=1\nDx far\nDy 3\n.bus lost\n.se\n"
    )
    page = show(cli.write("x.ecn", text))
    assert 10 < len(page.find_elements(By.CSS_SELECTOR, ".bus")) <= 120
    assert "3" in [bus.get_attribute("data-bus") for bus in page.find_elements(By.CSS_SELECTOR, ".bus.suspect")]
    assert "lost" in [bus.get_attribute("data-bus") for bus in page.find_elements(By.CSS_SELECTOR, ".bus.unobservable")]


@pytest.mark.parametrize(
    ("name", "caption"),
    [("demo_mc", "Distribution of sum_sq"), ("demo_step", "vm(2) by step"), ("tutorial", "Voltage over time")],
)
def test_studies_add_their_plots(show, cli, name, caption):
    series = ["--series", cli.write("in.csv", "t,RTU2.vm\n<b>a,0.99\nb,x\nc,1.2\n")] * (name == "tutorial")
    page = show(name, "--option", "runs=10", *series, "-o", "plot.png")
    assert caption in [element.text for element in page.find_elements(By.TAG_NAME, "figcaption")]
    assert (cli.folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_users_text_stays_text_on_the_page(show, cli):
    page = show(cli.write("x.ecn", HOSTILE))
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] a").click()
    assert page.title == page.find_element(By.TAG_NAME, "h1").text == HOSTILE.splitlines()[0]
    assert column(page, "buses", 1) == NAMES
    assert (len(page.find_elements(By.TAG_NAME, "script")), page.find_elements(By.TAG_NAME, "img")) == (2, [])


def test_users_text_stays_text_in_the_other_outputs(cli):
    assert (
        cli("run", cli.write("x.ecn", HOSTILE), *(f"-ox.{kind}" for kind in ("csv", "svg", "json", "raw"))).status == 0
    )
    assert [row[0] for row in csv.reader((cli.folder / "x.csv").open())][1:] == [
        NAMES[0],
        "'" + NAMES[1],
        "'" + NAMES[2],
    ]
    assert [bus["name"] for bus in cli.json("x.json")["analyses"][0]["buses"]] == NAMES
    texts = list(ElementTree.parse(cli.folder / "x.svg").getroot().itertext())
    assert {HOSTILE.splitlines()[0], *NAMES} <= set(texts)
    shown = ecsim.run(ecsim.parse(HOSTILE))._repr_html_()
    assert "<script" not in shown
    assert "x&lt;img" in shown
    assert "\x1b" not in cli("run", cli.write("y.ecn", "\x1b[2J" + THREE_BUS)).out


def test_a_failed_run_still_gets_every_report(cli):
    cli.write("x.ecn", THREE_BUS + "D9 3 p=9 q=9")
    assert cli("run", "x.ecn", *(f"-ox.{kind}" for kind in ("csv", "png", "json", "raw", "html"))).status == 1
    assert "No solution" in (cli.folder / "x.html").read_text()
    assert (cli.folder / "x.csv").read_text().splitlines()[1] == "1,,,,,,"


def test_dataframes():
    result = ecsim.estimate(ecsim.load("tutorial"), "wls")
    assert result.to_dataframe().loc["3", "vm"] == result.vm[2]
    assert result.to_dataframe("readings")["measured"][0] == 1.0201


def test_a_missing_extra_gives_the_command_that_installs_it(cli, monkeypatch):
    for module in ("matplotlib", "pandas", "distributed", "powerio"):
        monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[plot]"' in cli("run", "tutorial", "-o", "x.png").err
    assert 'pip install ".[cluster]"' in cli("run", "demo_mc", "--scheduler", "tcp://127.0.0.1:1").err
    assert 'pip install ".[formats]"' in cli("convert", "grid.raw").err
    with pytest.raises(ecsim.EcsimError, match=r"\[tables\]"):
        ecsim.run(ecsim.load("tutorial")).to_dataframe()
