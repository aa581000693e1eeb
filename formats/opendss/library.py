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

# The limits go by the size of the script's files, and not by what it expands to. Each is far above real use.
_SECONDS = 60.0, 5e-5, 1800.0  # the least, more for each byte, and the most
_MEMORY = 2 * 2**30, 200, 8 * 2**30
_OUT_OF_MEMORY = 3  # the worker's exit status


def settle(script: Script, path: Path) -> dict[str, Any]:
    """The circuit as `worker.describe` gives it."""
    if not (find_spec("dss") and find_spec("psutil")):
        raise missing("reading an OpenDSS script", "opendss")
    seconds, memory = (min(least + more * script.size, most) for least, more, most in (_SECONDS, _MEMORY))
    program = [sys.executable, str(Path(__file__).with_name("worker.py")), str(os.getpid()), str(int(memory))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, filter(None, sys.path)))}
    environment["OPENBLAS_NUM_THREADS"] = "1"  # it does no algebra, and each thread reserves memory
    with TemporaryDirectory() as folder:
        try:
            given = orjson.dumps(script.commands)
            done = subprocess.run(
                program, input=given, capture_output=True, cwd=folder, env=environment, timeout=seconds, check=False
            )
            output, failure = done.stdout, "OpenDSS's library crashed" if done.returncode else ""
            if done.returncode == _OUT_OF_MEMORY:
                failure = f"OpenDSS needs more than {memory / 2**30:.1f} GB"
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
