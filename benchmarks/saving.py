"""Saving a solved case, beside converting the file that it came from.

    python benchmarks/saving.py [CASE]

Saving is all of `save_case`: the solved circuit, and the file. The RAW file is pypowsybl's of the same case.
"""

import sys
import tempfile
from pathlib import Path

from growth import by_powsybl
from harness import QUICK, banner, heading, row, sized, timed

import ecsim
from ecsim.formats import locate_case


def main(case="case13659pegase"):
    banner()
    case = sized(case)
    heading(case, "Converting (s)", "Saving (s)", "Ratio")
    with tempfile.TemporaryDirectory() as name:
        by_powsybl("PSS/E", {}, case, raw := Path(name, "case.raw"))
        for source in (locate_case(case), raw):
            result = ecsim.estimate(ecsim.convert(source, "scada", noise="gaussian"), "wls", baddata="remove")
            assert result.summary  # as for the report
            target = Path(name, f"solved{source.suffix}")
            rounds = [
                (timed(ecsim.convert, source)[0], timed(result.save_case, target)[0]) for _ in range(1 if QUICK else 5)
            ]
            converting, saving = map(min, zip(*rounds))
            row(source.suffix, converting, saving, saving / converting)


if __name__ == "__main__":
    main(*sys.argv[1:])
