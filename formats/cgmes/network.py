"""Checks a model's files, and has pypowsybl load them."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.cgmes.archive import Document, packed, read_documents
from ecsim.formats.cgmes.cim import Cim, in_plain_form
from ecsim.formats.cgmes.fields import review_cim, review_xiidm
from ecsim.formats.fields import Omissions
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.netlist.syntax.source import check_readable, printable, read_source

_CGMES_PARAMETERS = {
    # As separate networks, all but one of the parts of an assembled model would lose its SV profile.
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
    "iidm.import.cgmes.create-fictitious-switches-for-disconnected-terminals-mode": "ALWAYS_EXCEPT_SWITCHES",
}


def from_cgmes(path: Path) -> Circuit:
    """From a folder or a zip with all the profiles of a model, and its boundary."""
    at, cim = Position(str(path)), Cim()
    documents = [document for document in map(in_plain_form, read_documents(path)) if cim.read(document)]
    if "Terminal.ConductingEquipment" not in cim.columns:
        hint = "give a zip or a folder with the EQ, TP and SSH files, the boundary, and SV if there is one"
        raise InputError.of("there is no CGMES equipment (EQ) file here", at, hint)
    omissions = Omissions(at)
    review_cim(cim, omissions, at)
    return _convert(path, documents, ".xml", _CGMES_PARAMETERS, cim, omissions)


def from_powsybl(path: Path) -> Circuit:
    """From a UCTE or an XIIDM file."""
    check_readable(path)
    omissions, document = Omissions(Position(str(path))), Document(str(path), path.read_bytes())
    if path.suffix.lower() in (".xiidm", ".iidm", ".xml") or document.data.lstrip(b"\xef\xbb\xbf \r\n")[:1] == b"<":
        review_xiidm(document, omissions)
        return _convert(path, [document], ".xiidm", {}, Cim(), omissions)
    return _convert(path, [_checked_ucte(path, omissions)], ".uct", {}, Cim(), omissions)


def _checked_ucte(path: Path, omissions: Omissions) -> Document:
    """The format has no end mark, so a file that was cut between two records cannot always be told."""
    source = read_source(path)
    blocks = {
        block.split("\n")[0].strip(): block.partition("\n")[2].strip() for block in f"\n{source.text}".split("\n##")
    }
    if "L" not in blocks and "T" not in blocks:
        raise InputError.of("this UCTE file has no ##L or ##T block, and may be cut short", Position(str(path)))
    if not source.text.endswith("\n"):
        omissions.note("line", [len(source.lines)], "has no line end, so the file may be cut short")
    for name, records in blocks.items():
        if records and not (name in ("N", "L", "T", "R", "E") or name.startswith(("C", "Z"))):
            omissions.note("block", [f"##{printable(name)}"], "not modelled, and left out")
    return Document(str(path), source.text.encode())


@contextmanager
def _quiet_library() -> Iterator[Any]:
    logger = logging.getLogger("powsybl")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield require("pypowsybl", "cgmes", "reading CGMES, UCTE or XIIDM")
    finally:
        logger.setLevel(level)


def _convert(
    path: Path, documents: list[Document], suffix: str, parameters: dict[str, str], cim: Cim, omissions: Omissions
) -> Circuit:
    at = Position(str(path))
    with _quiet_library() as library:
        from ecsim.formats.cgmes.grid import to_circuit  # it needs pandas, which comes with the library

        try:
            network = library.network.load_from_binary_buffer(packed(documents, suffix), parameters)
            return to_circuit(network, cim, path.resolve().stem, omissions, at)
        except library.PyPowsyblError as error:
            hint = "a CGMES model needs all its files, and those of its boundary" if cim.classes else ""
            refusal = InputError.of(f"pypowsybl cannot read this model: {printable(str(error))}", at, hint)
            raise InputError([*refusal.diagnostics, *omissions.warnings]) from None
