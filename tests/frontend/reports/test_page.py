import time

import pytest
from hostile import HOSTILE, NAMES
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

import ecsim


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
    assert len(page.find_elements(By.CSS_SELECTOR, ".bus .pmu")) == 10


def test_a_suspect_comes_first_and_links_to_its_line(show):
    page = show("demo_baddata")
    assert "Needs attention: suspect (1)." in page.find_element(By.CSS_SELECTOR, ".verdict").text
    assert page.find_element(By.CSS_SELECTOR, ".concerns button").text.startswith("R23.p reads")
    assert page.find_element(By.CSS_SELECTOR, ".bus.suspect").get_attribute("data-bus") == "2"
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] td:last-child a").click()
    assert page.find_element(By.CSS_SELECTOR, "#netlist mark").text.split()[:2] == ["10", "R23"]


def one(page, selector):
    return page.find_element(By.CSS_SELECTOR, selector)


def selected(page):
    """The name of what is selected, which must lie in the diagram's view, and that in the window."""
    element, script = one(page, ".diagram .selected"), "return arguments[0].getBoundingClientRect()"
    box, view = (page.execute_script(script, shape) for shape in (element, one(page, ".diagram")))
    assert view["left"] < box["left"] <= box["right"] < view["right"]
    assert -1 <= view["top"] < box["top"] <= box["bottom"] < view["bottom"]
    return element.get_attribute("data-bus") or element.get_attribute("data-branch")


def test_zoom_pan_and_a_click_on_the_diagram(show):
    page = show("ieee14")

    def bar():
        time.sleep(0.2)  # the drawing follows the hand a little later
        return one(page, "[data-bus='4'] path").rect

    whole = bar()
    one(page, ".zoom-in").click()
    assert bar()["width"] == pytest.approx(1.6 * whole["width"], rel=0.05)
    one(page, ".fit").click()
    ActionChains(page).drag_and_drop_by_offset(one(page, ".diagram"), 40, 25).perform()
    assert (bar()["x"], bar()["y"]) == pytest.approx((whole["x"] + 40, whole["y"] + 25), abs=1)
    ActionChains(page).scroll_from_origin(ScrollOrigin.from_element(one(page, ".diagram")), 0, -100).perform()
    assert bar()["width"] > 1.1 * whole["width"]
    ActionChains(page).move_to_element(one(page, "[data-bus='4'] path")).click().perform()
    assert selected(page) == "4"
    assert f"{ecsim.run(ecsim.load('ieee14')).vm[3]:.5f}" in one(page, ".selection").text


def test_what_needs_attention_comes_first_and_leads_to_its_place(show):
    page = show("demo_town")
    overload, suspect = page.find_elements(By.CSS_SELECTOR, ".concerns button")
    assert suspect.text.startswith("RL5.im reads 126 A")
    assert overload.text.startswith("L2 is loaded to 101.5% ± ")
    suspect.click()
    assert selected(page) == "L5"
    one(page, "[data-name=violations] a").click()
    assert selected(page) == "L2"
    one(page, "[data-name=branches] td:nth-child(3) a").click()
    assert selected(page) == "barA"
    colours = []
    for colouring in ("voltage", "loading", "uncertainty", "level"):
        Select(one(page, ".network select")).select_by_value(colouring)
        assert one(page, f"[data-colouring={colouring}]").is_displayed()
        colours.append(one(page, "[data-branch=L2]").get_attribute("color"))
    assert colours[0] != colours[1] == "#a50026"  # its voltage is normal, and its loading is not
    drawn = {use.get_attribute("class") for use in page.find_elements(By.CSS_SELECTOR, ".diagram use")}
    assert drawn == {"slack-source", "generator", "load", "shunt", "transformer", "open-switch", "flow-of-p", "rtu"}


def test_a_model_error_is_listed_once_after_the_limits(browser, tmp_path):
    result = ecsim.run(ecsim.load("demo_town"))[0]
    rest = {"alternatives": ["L1"], "fixed": False, "cards": []}
    result.summary["model_errors"] = [
        {"kind": "status", "element": "Scoupler", "finding": "Scoupler looks closed", **rest},
        {"kind": "injection", "element": "barB", "finding": "bus barB draws power", **rest},
    ]
    result.save(tmp_path / "x.html")
    browser.get((tmp_path / "x.html").as_uri())
    for button, name in zip(browser.find_elements(By.CSS_SELECTOR, ".concerns button"), ("L2", "Scoupler", "barB")):
        button.click()
        assert selected(browser) == name
    assert one(browser, "body").text.count("Scoupler looks closed") == 1
    assert one(browser, ".verdict .alternatives").text.splitlines()[1:3] == ["Scoupler L1", "barB L1"]


def test_a_large_grid_is_shown_whole_and_by_neighbourhood(show, cli):
    text = ecsim.write(ecsim.convert("case1354pegase", "scada")).replace(".se\n", "Dlost lost\n.se\n")
    page = show(cli.write("x.ecn", text))
    assert one(page, ".network [role=status]").text == "1,355 buses"
    assert sum(path.get_attribute("d").count("M") for path in page.find_elements(By.CSS_SELECTOR, ".bars")) == 1355
    for wanted, name in (("4231", "4231"), ("rtu9241", "9241"), ("L17", "L17")):
        one(page, ".network input").clear()
        one(page, ".network input").send_keys(wanted + "\n")
        assert selected(page) == name
        assert len(page.find_elements(By.CSS_SELECTOR, ".bus")) < 400
    one(page, ".concerns details:last-child button").click()
    assert "unobservable" in one(page, ".selected").get_attribute("class")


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
    page.find_element(By.CSS_SELECTOR, "[data-name=readings] td:last-child a").click()
    assert page.title == page.find_element(By.TAG_NAME, "h1").text == HOSTILE.splitlines()[0]
    assert column(page, "buses", 1) == NAMES
    assert (len(page.find_elements(By.TAG_NAME, "script")), page.find_elements(By.TAG_NAME, "img")) == (2, [])
