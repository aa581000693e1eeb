"""Has OpenDSS's library work through a script, in another process and an empty folder."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson

from ecsim.formats.opendss.script import Script
from ecsim.models.errors import InputError, Position
from ecsim.netlist.extras import missing
from ecsim.netlist.syntax.source import printable

_SECONDS, _SECONDS_A_COMMAND = 60.0, 0.005  # a hundred times what a command takes


def settle(script: Script, path: Path) -> dict[str, Any]:
    """The circuit as `worker.describe` gives it."""
    if not find_spec("dss"):
        raise missing("reading an OpenDSS script", "opendss")
    program = [sys.executable, str(Path(__file__).with_name("worker.py"))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, filter(None, sys.path)))}
    environment["OPENBLAS_NUM_THREADS"] = "1"  # it does no algebra, and each thread reserves memory
    seconds = _SECONDS + _SECONDS_A_COMMAND * len(script.commands)
    with TemporaryDirectory() as folder:
        try:
            given = orjson.dumps(script.commands)
            done = subprocess.run(
                program, input=given, capture_output=True, cwd=folder, env=environment, timeout=seconds, check=False
            )
            output, failure = done.stdout, "OpenDSS's library crashed" if done.returncode else ""
        except subprocess.TimeoutExpired as late:
            output, failure = late.stdout or b"", f"OpenDSS did not finish in {seconds:.0f} s"
    answer = output.lstrip(b".")
    found = {} if failure else orjson.loads(answer)
    if failure or "error" in found:
        reached = len(output) - len(answer) - 1
        source, line = script.places[reached] if 0 <= reached < len(script.places) else (None, 0)
        message = failure or "OpenDSS says: " + _gist(found["error"])
        raise InputError.of(message, source.position(line) if source else Position(str(path)))
    return found


def _gist(error: str) -> str:
    """Without the frame around it, and the rewritten command that it quotes."""
    described = re.search(r"(?s)Error Description:(.*?)Probable Cause:", error)
    return " ".join(printable(described[1] if described else error).split())
