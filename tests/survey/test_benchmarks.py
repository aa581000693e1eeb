"""The benchmarks that the manual's own commands do not run still run, on tiny inputs."""

import os
import subprocess
import sys

import pytest
from sizes import SURVEY
from support import ROOT

SCRIPTS = [
    "calibration",
    "editing",
    "feeders",
    "field",
    "growth",
    "historian",
    "model_errors",
    "rules",
    "saving",
    "scaling",
]


@pytest.mark.survey
@pytest.mark.skipif(not SURVEY or sys.platform == "win32", reason="it is part of make survey, and needs POSIX")
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_benchmark_prints_its_table(script, tmp_path):
    line = [sys.executable, ROOT / "benchmarks" / f"{script}.py"]
    done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, env=os.environ | {"BENCH_QUICK": "1"})
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("\n| ") > 2
