"""The command line's arguments and exit statuses. The work, and the slow imports, are in the other modules."""

import atexit
import codecs
import errno
import gc
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ecsim.version import VERSION

app = typer.Typer(
    help="A circuit simulator for power-grid state estimation. Try: ecsim run ieee14",
    epilog="Exit status: 0 solved; 1 no solution, or only part of the grid solved; 2 bad input or usage; "
    "130 interrupted; 141 the reader of the output has closed it.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_STREAM = "c37118://HOST:PORT/IDCODE, c37118+udp://HOST:PORT/IDCODE, or a .pcap or .c37 capture"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

File = Annotated[str, Argument(metavar="FILE", help="A netlist, its name in the library, or a case to convert.")]
Readings = Annotated[
    list[Path] | None,
    Option(metavar="TABLE", help="Add the meters in a CSV, Excel or Parquet table, a row to a reading. Repeatable."),
]
Method = Annotated[str | None, Option(metavar="M", help="auto, ecf, wls, linear or robust.")]
Settings = Annotated[
    list[str] | None, Option("--option", metavar="KEY=VALUE", help="Set an option; `ecsim cards options` lists them.")
]


Verbose = Annotated[
    int,
    Option(
        "-v", "--verbose", count=True, show_default=False, help="Show each fit and the search; -vv each iteration too."
    ),
]


@contextmanager
def _logging(verbosity: int) -> Iterator[None]:
    logger, handler = logging.getLogger("ecsim"), logging.StreamHandler()
    level = logger.level
    if verbosity:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _choose_encodings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A file or a pipe would get Windows's code page. ASCII on a terminal is an unset locale, not a choice.
            as_utf8 = not stream.isatty() or codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if as_utf8 else None, errors="backslashreplace")


def _imported(*names: str) -> list[Any]:
    """Imports make many objects and no garbage, so the collector is spared them."""
    gc.disable()
    try:
        return [resolve_name(f"ecsim.cli.{name}") for name in names]
    finally:
        if not gc.get_freeze_count():
            gc.freeze()
        gc.enable()


def _do(command: str, *arguments: Any, **keywords: Any) -> None:
    try:
        guarded, function = _imported("commands:guarded", command)
        status = guarded(function, *arguments, **keywords)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        status = 130
    except OSError as error:
        status = _refused(error)
    raise typer.Exit(status)


def _refused(error: OSError) -> int:
    """The status for a refusal by the system that nothing else has reported, as when standard output is full."""
    with suppress(OSError):  # Python would try the unwritten text again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has all that it wants
        return 141
    what = error.filename or ("cannot write to standard output" if error.errno in _FULL else "the system refused")
    with suppress(OSError):
        print(f"error: {what}: {error.strerror or error}", file=sys.stderr)
    return 2


def _version(asked: bool) -> None:
    if asked:
        print(f"ecsim {VERSION}", flush=True)
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    file: File,
    readings: Readings = None,
    method: Method = None,
    option: Settings = None,
    output: Annotated[
        list[Path] | None,
        Option(
            "-o",
            "--output",
            metavar="OUT",
            help="Write .json, .csv, .xlsx, .html, .raw, .png, .svg; of a series also .parquet, .jsonl. Repeatable.",
        ),
    ] = None,
    table: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The table that a .csv output holds: buses (default), branches, readings, parameters or violations; "
            "in three phases also nodes (default) and conductors. "
            "With no such output, it is printed.",
        ),
    ] = None,
    save_case: Annotated[
        list[Path] | None,
        Option(
            metavar="OUT",
            help="Write a case whose power flow is the result: .ecn or .m, or FILE itself brought up to date as .raw, "
            ".json or .dss. Repeatable.",
        ),
    ] = None,
    series: Annotated[
        list[str] | None,
        Option(
            metavar="SOURCE",
            help=f"Estimate each snapshot of a CSV, Excel or Parquet file, or of a PMU stream: {_STREAM}. Repeatable.",
        ),
    ] = None,
    frames: Annotated[int | None, Option(metavar="N", min=1, help="End a PMU stream after N time stamps.")] = None,
    web: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve the page of a series while it runs, on 127.0.0.1.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume/--restart", help="Go on with an interrupted series, or discard it.")
    ] = True,
    jobs: Annotated[int, Option(metavar="N", help="Local processes for .mc, .step and --series.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    timing: Annotated[bool, Option("--timing", help="Show where the time went, on standard error.")] = False,
    verbose: Verbose = 0,
) -> None:
    """Run a netlist's analyses and print a report."""
    given = readings or [], method, option or [], output or [], table, series or [], frames, resume, timing, web
    with _logging(verbose):
        _do("run:run", file, *given, save_case or [], jobs=jobs, scheduler=scheduler)


@app.command()
def calibrate(
    file: File,
    series: Annotated[
        list[str], Option(metavar="FILE", help="A day or more of readings: CSV, Excel or Parquet. Repeatable.")
    ],
    readings: Readings = None,
    option: Settings = None,
    output: Annotated[
        list[Path] | None,
        Option(
            "-o", "--output", metavar="OUT", help="Write the netlist as .ecn, a page as .html, or .json. Repeatable."
        ),
    ] = None,
    jobs: Annotated[int, Option(metavar="N", help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    verbose: Verbose = 0,
) -> None:
    """Find the errors of meters and of the model that last through a series."""
    with _logging(verbose):
        _do(
            "calibrate:calibrate",
            file,
            readings or [],
            series,
            option or [],
            output or [],
            jobs=jobs,
            scheduler=scheduler,
        )


@app.command()
def convert(
    case: Annotated[
        str,
        Argument(
            metavar="CASE",
            help="A MATPOWER .m, .mat or case name; PSS/E .raw or .rawx; pandapower .json or .xlsx; "
            "power-grid-model .json; CGMES as a zip or folder; UCTE; XIIDM; OpenDSS .dss.",
        ),
    ],
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="OUT", help="A .ecn or a .m. Else a netlist on standard output.")
    ] = None,
    readings: Readings = None,
    measure: Annotated[str | None, Option(metavar="paper|scada|feeder", help="Add meters and the true state.")] = None,
    pmus: Annotated[int | None, Option(metavar="N", help="How many PMUs. [default: as in the paper]")] = None,
    placement: Annotated[str | None, Option(metavar="degree|random", help="Where they go. [default: degree]")] = None,
    noise: Annotated[str | None, Option(metavar="uniform|gaussian|none", help="[default: uniform]")] = None,
    pf_noise: Annotated[str | None, Option(metavar="value|angle", help="On pf, or on phi. [default: value]")] = None,
    vm_share: Annotated[
        float | None, Option(metavar="SHARE", help="feeder: the share of loads whose voltage is read. [default: 0.2]")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="[default: 0]")] = None,
    phases: Annotated[int | None, Option(metavar="1|3", help="power-grid-model, pandapower: balanced or not.")] = None,
    hz: Annotated[float | None, Option(metavar="F", help="power-grid-model: the frequency. [default: 50]")] = None,
) -> None:
    """Turn another program's case into a netlist, or any balanced grid into a MATPOWER case."""
    meters = {"pmus": pmus, "placement": placement, "noise": noise, "pf_noise": pf_noise, "seed": seed}
    grid = {"phases": phases, "hz": hz}
    _do("commands:convert", case, readings or [], output, measure, grid, vm_share=vm_share, **meters)


@app.command()
def check(file: File, readings: Readings = None) -> None:
    """Report a netlist's errors and warnings without solving it."""
    _do("commands:check", file, readings or [])


@app.command()
def export(
    file: File,
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.cir", help="The deck, or a .raw file of results.")],
    readings: Readings = None,
    method: Method = None,
    option: Settings = None,
) -> None:
    """Solve, and write the real and imaginary circuits as a SPICE deck."""
    _do("commands:export", file, readings or [], output, method, option or [])


@app.command()
def place(file: File, readings: Readings = None) -> None:
    """Propose the fewest PMUs that make every bus observable."""
    _do("commands:place", file, readings or [])


@app.command()
def record(
    source: Annotated[str, Argument(metavar="SOURCE", help=f"{_STREAM}.")],
    output: Annotated[Path, Option("-o", "--output", metavar="FILE.csv", help="A row for each data frame.")],
    frames: Annotated[int | None, Option(metavar="N", min=1, help="End after N frames, not at Ctrl-C.")] = None,
) -> None:
    """Write the values of a PMU stream to a CSV file."""
    _do("stream:record", source, output, frames)


@app.command()
def serve(
    file: File,
    readings: Readings = None,
    port: Annotated[int, Option(metavar="P", min=0, max=65535, help="For TCP and UDP; 0 is any free one.")] = 4712,
    rate: Annotated[int | None, Option(metavar="R", help="Frames a second. [default: the nominal hertz]")] = None,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    frames: Annotated[int | None, Option(metavar="N", min=1, help="End after N time stamps.")] = None,
    frequency: Annotated[float | None, Option(metavar="HZ", help="The grid's. [default: 0.03 above nominal]")] = None,
    drop: Annotated[float, Option(metavar="SHARE", help="Leave out this share of the frames, such as 0.05.")] = 0.0,
    opens: Annotated[str | None, Option("--open", metavar="BRANCH", help="Open this branch in mid-run.")] = None,
    after: Annotated[float, Option(metavar="SECONDS", help="When it opens, from the first frame.")] = 5.0,
    scada: Annotated[
        bool | None, Option("--scada/--no-scada", help="Send the RTUs too, as analogs. [default: with --open]")
    ] = None,
    integer: Annotated[bool, Option("--integer", help="Send phasors and frequency as 16-bit integers.")] = False,
    rectangular: Annotated[bool, Option("--rectangular", help="Send real and imaginary parts.")] = False,
    option: Annotated[list[str] | None, Option("--option", metavar="KEY=VALUE", help="Set noise or seed.")] = None,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE.c37", help="Write the --frames to a capture instead.")
    ] = None,
) -> None:
    """Play a netlist's PMUs as a C37.118 stream, and print the table of readings that matches it."""
    programme = rate, frequency, frames, drop, opens, after, scada, integer, rectangular
    _do("stream:serve", file, readings or [], option or [], host, port, output, *programme)


@app.command()
def examples(name: Annotated[str | None, Argument(metavar="[NAME]", help="Print this one.")] = None) -> None:
    """List the netlists of the standard library."""
    _do("commands:examples", name)


@app.command()
def cards(letter: Annotated[str | None, Argument(metavar="[LETTER]", help="One card, or `options`.")] = None) -> None:
    """Print the reference of cards and options."""
    _do("commands:cards", letter)


def main() -> None:
    atexit.register(gc.freeze)  # spares the collector its last pass
    _choose_encodings()
    try:
        app(prog_name="ecsim")
    except OSError as error:  # in writing the help or the version
        sys.exit(_refused(error))
