"""The ways in and out for a pandapower network. pandapower is imported only when one of them is taken."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ecsim.formats.changes import Solve, Written
from ecsim.formats.fields import Omissions
from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require


def from_json(path: Path, phases: int | None = None) -> Circuit:
    with _pandapower(at := Position(str(path))) as omissions:
        from ecsim.formats.pandapower import conversion, files

        return conversion.convert(files.read_json(path, omissions), omissions, at, phases)


def from_excel(path: Path, phases: int | None = None) -> Circuit:
    with _pandapower(at := Position(str(path))) as omissions:
        from ecsim.formats.pandapower import conversion, files

        return conversion.convert(files.read_excel(path, omissions), omissions, at, phases)


def from_net(net: Any, phases: int | None = None) -> Circuit:
    """The `net` is left as it is."""
    if type(net).__name__ != "pandapowerNet":
        raise InputError.of(f"cannot convert a {type(net).__name__}", hint="give a file name or a pandapower net")
    with _pandapower(at := Position("<pandapower net>")) as omissions:
        from ecsim.formats.pandapower import conversion

        return conversion.convert(copy.deepcopy(net), omissions, at, phases)


def to_net(circuit: Circuit, net: Any, solve: Solve, estimate: Any = None) -> tuple[Any, tuple[Diagnostic, ...]]:
    """A copy of the `net` that has this circuit's power flow and the tables of an `estimate`, and warnings."""
    if type(net).__name__ != "pandapowerNet":
        raise InputError.of(f"cannot update a {type(net).__name__}", hint="give the net that the grid came from")
    with _pandapower(at := Position("<pandapower net>")):
        from ecsim.formats.pandapower import estimates, writer

        net, said = writer.updated(net, circuit, solve, at)
        if estimate:
            estimates.fill(net, circuit, estimate)
        return net, said


def write_json(circuit: Circuit, source: Path, solve: Solve, estimate: Any = None) -> Written:
    """The file `source`, brought up to date."""
    with _pandapower(Position(str(source))) as omissions:
        from ecsim.formats.pandapower import files

        is_json = source.read_bytes()[:2] != b"PK"
        old = (files.read_json if is_json else files.read_excel)(source, omissions)
        net, said = to_net(circuit, old, solve, estimate)
        text, lost = files.as_json(net, old, source if is_json else None)
        return Written(text.encode(), said + lost)


@contextmanager
def _pandapower(at: Position) -> Iterator[Omissions]:
    """Keeps pandapower quiet, and turns its many kinds of error into ours."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            require("pandapower", "formats", "reading a pandapower network")
            yield Omissions(at)
    except InputError:
        raise
    except RecursionError:
        raise InputError.of("this nests too deeply", at) from None
    except Exception as error:
        raise InputError.of(f"pandapower cannot use this network: {type(error).__name__}: {error}", at) from None
    finally:
        logger.setLevel(level)
