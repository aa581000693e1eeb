"""Saving a solved case, beside converting the file that it came from.

    python benchmarks/saving.py [CASE]

Saving is all of `save_case`: the solved circuit, and the file. The RAW file is pypowsybl's of the same case.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pypowsybl.network
from harness import QUICK, banner, heading, row, sized, timed
from scipy.io import savemat

import ecsim
from ecsim.formats import locate_case
from ecsim.formats.matpower.case import read_m_file


def as_raw(case, folder):
    tables = dict(read_m_file(locate_case(case)).tables)
    tables["gen"] = np.pad(np.nan_to_num(tables["gen"], posinf=9999, neginf=-9999), ((0, 0), (0, 21)))[:, :21]
    savemat(folder / "case.mat", {"mpc": tables | {"version": "2"}})
    pypowsybl.network.load(str(folder / "case.mat")).save(str(folder / "case.raw"), "PSS/E")
    return folder / "case.raw"


def main(case="case13659pegase"):
    banner()
    case = sized(case)
    heading(case, "Converting (s)", "Saving (s)", "Ratio")
    with tempfile.TemporaryDirectory() as name:
        for source in (locate_case(case), as_raw(case, Path(name))):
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
