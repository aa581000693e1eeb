"""Every command, netlist and Python session in the README and docs is run."""

import contextlib
import doctest
import os
import re
import shlex
import shutil
import subprocess
import sysconfig

import pytest
from pages import PAGES, blocks, shows
from support import ROOT, needs_posix

import ecsim
from ecsim.netlist import limits

SCRIPTS = [block.text for page in PAGES for block in blocks(page) if block.language == "sh"]
PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def shell(script, folder, **variables):
    environment = {**os.environ, "PATH": PATH, **variables}
    return subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)


def run_command(cli, command):
    """The exit status, and what a terminal would show."""
    program, *arguments = shlex.split(command)
    if program == "ecsim":
        done = cli(*arguments)
        return done.status, done.out if done.status == 1 else done.both
    if not shutil.which(program, path=PATH) or os.name != "posix":
        pytest.skip(f"{program} is not installed, or there is no POSIX shell")
    done = shell(command, cli.folder)
    return done.returncode, done.stdout + done.stderr


def save(cli, block):
    """Source files go into a copy of the package, which `python -m ecsim` then finds in the working folder."""
    path = cli.folder / block.file
    if block.file.endswith(".py"):
        if not (package := cli.folder / "ecsim").exists():
            for part in ("frontend", "engine", "formats", "netlist", "models", "stdlib_netlists"):
                shutil.copytree(ROOT / part, package / part.replace("frontend", ""))
        path = package / block.file
    text = path.read_text() if block.action == "append" or block.language == "diff" else ""
    for old, new in re.findall(r"(?m)^-(.*)\n((?:\+.*\n)+)", block.text) if block.language == "diff" else ():
        assert old in text
        text = text.replace(old, re.sub(r"(?m)^\+", "", new).rstrip("\n"))
    path.write_text(text if block.language == "diff" else text + block.text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_does_what_it_shows(page, cli):
    names, unused = {}, set()
    for block in blocks(page):
        if block.file:
            save(cli, block)
            unused |= {block.file} if block.language == "spice" else set()
        elif block.language == "spice":
            done = cli("run", cli.write("example.ecn", block.text))
            assert (done.status, done.err) == (0, ""), block.text
        elif block.language == "console":
            for command, status, shown in block.commands():
                ended, printed = run_command(cli, command)
                assert ended == status, f"{command}\n{printed}"
                assert shows(shown, printed), f"{command}\n{printed}"
                unused -= set(command.split())
        elif block.language == "pycon":
            session = doctest.DocTestParser().get_doctest(block.text, names, page.name, page.name, 0)
            runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
            with contextlib.chdir(cli.folder):
                assert not runner.run(session, out=report.append, clear_globs=False).failed, "".join(report)
            names = session.globs
        else:
            assert block.language in ("sh", "powershell", "text"), block.text
    assert not unused


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.split("\n")[0][:32])
@needs_posix
def test_a_script_runs_in_a_copy_of_the_tree(script, tmp_path):
    """New environments borrow this one's libraries, benchmarks take small cases, and pytest runs one file.

    `make test` would run this test again, so it is left to CI.
    """
    assert "\nmake test\n" in (ROOT / ".ci" / "run").read_text()
    shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    small = {"BENCH_QUICK": "1", "PYTEST_ADDOPTS": "tests/test_architecture.py"}
    script = re.sub(r"(?m)^make test\b.*", "", script)
    done = shell(script, tmp_path / "copy", PYTHONPATH=sysconfig.get_path("purelib"), **offline, **small)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout


def test_the_comparison_notices_a_difference():
    assert shows("a 1.00\n...\nb", "a 1.01\nx\ny\nb")
    assert not shows("a 1.00\n...\nb", "a 1.02\nx\ny\nb")
    assert not shows("a\n...\nb", "a\nb\nc")
    assert not shows("a 1.5e-06", "a 2.5e-06")


def test_the_card_reference_is_current(cli):
    assert text_of("reference/cards.md").endswith(cli("cards").out)


def test_the_stated_limits_are_current():
    stated = {int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\d", text_of("limits.md"))}
    actual = {value for name, value in vars(limits).items() if name.isupper() and name != "FILE_BYTES"}
    assert actual | {limits.FILE_BYTES >> 20} <= stated


def test_every_json_field_and_public_name_is_described():
    fields = set()
    for name in ("tutorial", "demo_tap", "demo_step"):
        entry = ecsim.run(ecsim.load(name))[0].to_dict()
        fields |= {*entry, *(key for table in ("buses", "branches", "readings") for row in entry[table] for key in row)}
        fields |= {key for row in entry["parameters"] for key in row}
    assert fields <= set(re.findall(r"`(\w+)`", text_of("reference/results.md")))
    assert set(ecsim.__all__) <= set(re.findall(r"`(\w+)", text_of("reference/python.md")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], anchor
