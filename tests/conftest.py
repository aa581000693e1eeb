import contextlib
import json
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings
from sizes import sized
from typer.testing import CliRunner

from ecsim.cli import app

settings.register_profile(
    "seeded", max_examples=sized(100, 500), derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Finished:
    status: int
    out: str
    err: str
    both: str


class Shell:
    """Runs ecsim's command line in this process, in a scratch folder."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, *arguments):
        with contextlib.chdir(self.folder):
            done = CliRunner().invoke(app, list(map(str, arguments)), prog_name="ecsim", catch_exceptions=False)
        return Finished(done.exit_code, done.stdout, done.stderr, done.output)

    def write(self, name, text, encoding="utf-8"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    def json(self, name):
        return json.loads((self.folder / name).read_text())


@pytest.fixture
def cli(tmp_path):
    return Shell(tmp_path)
