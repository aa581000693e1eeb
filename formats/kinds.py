"""Tells what kind of file something is: by its content where that is plain, and otherwise by its name."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from ecsim.netlist.syntax.source import check_readable, detect_encoding

_HEAD = 2**20  # the bytes that are looked at
_OFFICE = rb"PK\x03\x04(?s:.{26}(?=\[Content_Types|_rels/|docProps/|xl/|word/).*?)"  # a zip, told by its first entry


@dataclass(frozen=True)
class Kind:
    """`reader` is a module of this package and its function from a path to a circuit. A kind that has none is
    refused with its `advice`. `mark` matches the start of its text, or as bytes the start of the file."""

    name: str
    suffixes: str
    mark: str | bytes = ""
    reader: str = ""
    advice: str = "export the grid as MATPOWER, PSS/E RAW or CGMES"


def _json_with(key: str) -> str:
    return rf'\s*["{{](?s:.*?)"(?:{key})\\?"\s*:'


NETLIST = Kind("a netlist already", ".ecn", advice="use `ecsim run`")
CGMES = Kind("CGMES", ".zip .rdf", b"PK\x03\x04", "cgmes.network.from_cgmes")
PGM = Kind("power-grid-model's JSON", "", _json_with("is_batch|u_rated|from_node|measured_object"), "pgm.grid.from_pgm")

# The first whose mark matches wins, and failing that the first with the file's suffix.
KINDS = (
    Kind(
        "a pickle, which runs code when it is opened",
        ".p .pkl .pickle",
        b"\x80[\x02-\x05]",
        advice="if you trust it, open it with pandapower.from_pickle and save it with pandapower.to_json",
    ),
    Kind("a MATLAB file", ".mat", rb"MATLAB \d\.\d MAT-file", "matpower.cards.from_mat_file"),
    Kind("a workbook", ".xlsx", _OFFICE + b"xl/work", "pandapower.net.from_excel"),
    Kind("a document", ".docx .pdf", b"%PDF-|" + _OFFICE + b"word/document"),
    CGMES,
    Kind("an old Excel workbook", ".xls", b"\xd0\xcf\x11\xe0", advice="save it as .xlsx"),
    Kind(
        "an archive", ".gz .tgz .bz2 .xz .7z .rar .tar", b"\x1f\x8b|BZh\\d1AY|\xfd7zXZ|7z\xbc\xaf", advice="unpack it"
    ),
    Kind("an SQLite database", ".db .sqlite", b"SQLite format 3\0"),
    Kind("an HDF5 or NetCDF file, such as PyPSA's", ".h5 .hdf5 .nc", b"\x89HDF|CDF[\x01\x02]"),
    Kind("a binary file of PSS/E or PSLF", ".sav", b"FuP_pHySPCD", advice="save the case as .raw"),
    Kind("a result of ecsim", "", r'\s*\{\s*"format"\s*:\s*\d+\s*,', advice="give the grid that it came from"),
    Kind("pandapower's JSON", ".json", _json_with("_class"), "pandapower.net.from_json"),
    Kind("PSS/E RAWX", ".rawx", _json_with("caseid"), "psse.rawx.from_rawx"),
    PGM,
    Kind("PowSyBl's JSON or binary form", ".jiidm .biidm", _json_with("voltageLevels"), advice="save it as XIIDM"),
    Kind("PowerModels' JSON", "", _json_with("per_unit|br_status")),
    Kind("XIIDM", ".xiidm .iidm", r"\s*<(?s:.*?)(powsybl\.org|project\.eu)/schema/iidm", "cgmes.network.from_powsybl"),
    Kind("CGMES", "", r"\s*<(?s:.*?)<rdf:RDF", CGMES.reader),
    Kind("UCTE", ".uct .ucte", r"\s*##C", "cgmes.network.from_powsybl"),
    Kind("XML, but neither CGMES nor XIIDM", ".xml", r"\s*<\?xml"),
    Kind("a web page", ".html .htm", r"(?i:\s*<(!doctype )?html)", advice="download the file itself"),
    Kind("only a Git LFS pointer", "", r"version https://git-lfs", advice="fetch the file with `git lfs pull`"),
    Kind("a SPICE rawfile of results", "", r"Title:.*\n(.*\n)?Plotname:", advice="give the grid that it came from"),
    Kind("PSS/E RAW", ".raw", r"@!IC\b|\s*[01][ ,]+[\d.]+ *(,\s*[23]\d\s*[,/\n]|/ *PSS)", "psse.raw.from_raw"),
    Kind("a MATPOWER case", ".m", r"(?ms:.*?^[ \t]*(\w+\.)?baseMVA\s*=)", "matpower.cards.from_m_file"),
    Kind("an OpenDSS script", ".dss", r"(?ims:.*?^[ \t]*new\s+(object\s*=\s*)?\"?circuit\.)", "opendss.grid.from_dss"),
    Kind("an IEEE Common Format file", ".cdf .cf", r".*\nBUS DATA FOLLOWS", advice="MATPOWER's cdf2mpc converts it"),
    Kind("a PSLF case", ".epc"),
    Kind("a PowerWorld file", ".pwb .pwd .aux"),
    Kind("a PowerFactory file", ".pfd .dgs .dz", r"(?ms:.*?^\$\$General;)"),
    Kind("a GridLAB-D model", ".glm"),
    Kind("PSS/E's dynamics or sequence data", ".dyr .seq", advice="give the .raw file of the same case"),
    Kind("a Python program, which is never run", ".py", advice="run it yourself, and save the case that it makes"),
    Kind("a table", ".csv .tsv .parquet", advice="readings go with a grid: ecsim run GRID --readings TABLE"),
    NETLIST,
)


def kind_by_name(path: Path) -> Kind | None:
    return next((kind for kind in KINDS if path.suffix.lower() in kind.suffixes.split()), None)


def recognise(path: Path) -> Kind | None:
    """A folder of XML can only be CGMES. A netlist's first line is a free title, so its name alone counts."""
    if path.is_dir():
        return CGMES if any(file.suffix.lower() in (".xml", ".zip", ".rdf") for file in path.glob("*")) else None
    check_readable(path)
    if (named := kind_by_name(path)) is NETLIST:
        return named
    with path.open("rb") as file:
        head = file.read(_HEAD)
    text = head.decode(detect_encoding(head), "replace").replace("\r\n", "\n").replace("\r", "\n")
    for kind in KINDS:
        if kind.mark and re.match(kind.mark, head if isinstance(kind.mark, bytes) else text):  # type: ignore[arg-type]
            return kind
    return named
