"""What an importer passes over in silence is changed, and the answer of the format's own program must not move.

OpenDSS has a test of its own.
"""

import copy
import io
import re
import zipfile
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pytest

import ecsim
from ecsim.formats.fields import Fields
from ecsim.formats.psse.layout import FIELDS, record_layouts

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def samples(monkeypatch):
    for folder in ("pandapower", "pgm", "cgmes"):
        monkeypatch.syspath_prepend(Path(__file__).parent / folder)


def is_harmless(name, *lists):
    applied = any(Fields(fields.applied).loss(name) is None or name in fields.left_out for fields in lists)
    return not applied and any(fields.loss(name) is None for fields in lists)


def spelt_out(patterns):
    return [name for name in patterns.split() if not re.search(r"[*?[]", name)]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True, "enforce_p_lims": True}])
def test_pandapower(seed, options):
    pp = pytest.importorskip("pandapower")
    from sample_nets import random_net, solved

    from ecsim.formats.pandapower import schema

    net = random_net(seed)
    pp.set_user_pf_options(net, overwrite=True, **options)
    net.trafo["shift_degree"] = net.trafo3w["shift_mv_degree"] = net.trafo3w["shift_lv_degree"] = 0.0
    changed, count = copy.deepcopy(net), 0
    for key, fields in schema.TABLES.items():
        names = {*net[key].columns, *spelt_out(fields.harmless)} if key in net and len(net[key]) else ()
        for name in (name for name in names if is_harmless(name, fields, schema.COMMON)):
            column, count = net[key].get(name), count + 1
            changed[key][name] = ~column if column is not None and column.dtype == bool else 0.37
    assert count > 40
    before, after = (solved(each).res_bus[["vm_pu", "va_degree"]].to_numpy() for each in (net, changed))
    assert after == pytest.approx(before, abs=1e-7, nan_ok=True)
    assert changed.res_line.loading_percent.to_numpy() == pytest.approx(
        net.res_line.loading_percent, abs=1e-5, nan_ok=True
    )


def test_power_grid_model():
    """Its harmless attributes are so in a balanced grid. In three phases they are applied."""
    from test_pgm import every_kind, model_of

    from ecsim.formats.pgm.dataset import FIELDS

    data = every_kind(0)
    changed = copy.deepcopy(data)
    sides = ("from", "to", "1", "2", "3")
    patterned = [f"{part}_grounding_{side}" for part in "rx" for side in sides] + [
        "i0_zero_sequence",
        "p0_zero_sequence",
    ]
    for name, records in changed.items():
        for record in records:
            for key in {*spelt_out(FIELDS[name].harmless), *patterned}:
                is_winding = key.startswith("winding")
                own = not key[-1].isdigit() or name != "transformer"
                if (
                    is_harmless(key, FIELDS[name])
                    and not is_winding
                    and own
                    and not (name.startswith("three") and key[-1] in "mo")
                ):
                    record[key] = 0.37e-6 if key[0] == "c" else 0.37
            # A winding's kind must suit the clock number, so a star's grounding is what can change.
            record |= {key: 1 - value for key, value in record.items() if key.startswith("winding") and value in (0, 1)}
    before, after = (model_of(each).calculate_power_flow()["node"] for each in (data, changed))
    assert changed != data
    assert after["u_pu"] == pytest.approx(before["u_pu"], abs=1e-9)
    assert after["u_angle"] == pytest.approx(before["u_angle"], abs=1e-9)


def load_flow(files):
    pp = pytest.importorskip("pypowsybl")
    from test_cgmes import solved

    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    buses = solved(pp.network.load_from_binary_buffer(io.BytesIO(buffer.getvalue()))).get_buses().sort_index()
    return buses[["v_mag", "v_angle"]].to_numpy()


def test_cgmes(tmp_path):
    pytest.importorskip("pypowsybl")
    from test_cgmes import model, zipped

    from ecsim.formats.cgmes.fields import ATTRIBUTES

    files, tried = model(SV=None), set()
    flags = "aggregate networkAnalysisEnabled retained locked grounded boundaryPoint earthing ikSecond discrete ltcFlag"
    words = "name mRID type operatingMode connectionKind tculControlMode measurementType shortCircuitRotorType"

    def altered(match):
        """One object, with each harmless number and flag of the classes that it has any attribute of."""
        text = match[0]
        for owner in set(re.findall(r"<cim:(\w+)\.", text)) & ATTRIBUTES.keys():
            names = {*spelt_out(ATTRIBUTES[owner].harmless), *re.findall(rf"<cim:{owner}\.(\w+)>", text)}
            names |= {"r0", "x0", "r2", "x2", "b0", "g0", "b0ch", "pfixed", "ratedPowerFactor", "b0PerSection"}
            for name in (
                n for n in names if n[0].islower() and n not in words.split() and is_harmless(n, ATTRIBUTES[owner])
            ):
                key = f"cim:{owner}.{name}"
                value = str(f"<{key}>true" not in text).lower() if name in flags.split() else "0.37"
                text = re.sub(rf"<{key}>[^<]*</{key}>", "", text)
                text = text.replace(">", f"><{key}>{value}</{key}>", 1)
                tried.add(key)
        return text

    changed = {
        name: re.sub(r"(?s)<cim:(\w+) rdf:(ID|about).*?</cim:\1>", altered, text) for name, text in files.items()
    }
    assert len(tried) > 40
    before, after = (np.unique(load_flow(each).round(6), axis=0) for each in (files, changed))
    assert after[~np.isnan(after[:, 0])] == pytest.approx(before[~np.isnan(before[:, 0])], abs=1e-5)
    (path := tmp_path / "model.zip").write_bytes(zipped(changed))
    said = [warning.message for warning in ecsim.convert(path).warnings]
    assert said == ["equipment Grid: no generator is named as its island's slack, so this one is"]


WINDING = "0.98,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0"
RAW = {
    "bus": [f"{bus},1,1,1,1.02,0,1.1,0.9,1.1,0.9" for bus in ("1,'ONE',230,3", "2,'TWO',230,2", "3,'THREE',115,1")],
    "load": ["3,'1',1,1,1,150,80,0,0,0,0,1,1,0"],
    "fixshunt": ["2,'1',1,0,5"],
    "generator": [f"{bus},'1',40,0,300,-300,1.02,0,100,0,1,0,0,1,1,100,999,0,1,1,0,1,0,1,0,1,0,1" for bus in (1, 2)],
    "acline": ["1,2,'1',0.01,0.03,0.02,250,0,0,0,0,0,0,1,1,0,1,1,0,1,0,1,0,1"],
    "transformer": [f"2,3,0,'1',1,1,1,0,0,2,'T',1,1,1,0,1,0,1,0,1,'YNd1'\n0,0.08,100\n{WINDING}\n1,0"],
    **dict.fromkeys(("area", "twotermdc", "vscdc", "impcor", "ntermdc", "msline", "zone", "iatrans", "owner"), ()),
    "facts": [],
    "swshunt": ["3,0,0,1,1.05,0.95,0,100,'',10,2,10"],
    **dict.fromkeys(("gne", "indmach"), ()),
}
WHOLE_NUMBERS = "area zone owner o? met nmet ntp? cont? n? swreg scale intrpt adjm"


def raw(change):
    text, layouts = "0,100,33,0,0,50\n\n\n", record_layouts(33)
    for kind, records in RAW.items():
        for record in records:
            for line, names in zip(record.split("\n"), layouts[kind]):
                text += ",".join(change(kind, name, cell) for name, cell in zip(names, line.split(","))) + "\n"
        text += "0\n"
    return text + "Q\n"


def test_psse():
    """PSS/E is not at hand, so this is pypowsybl's reading of it."""
    tried = set()

    def altered(kind, name, cell):
        if not is_harmless(name, FIELDS[kind]) or name in ("n1", "b1"):  # it rounds BINIT to a block; PSS/E does not
            return cell
        tried.add((kind, name))
        if any(fnmatchcase(name, pattern) for pattern in WHOLE_NUMBERS.split()):
            return "2" if cell == "1" and name not in ("scale", "intrpt") else "0" if cell == "1" else "1"
        return "'Z9'" if cell.startswith("'") else f"{float(cell) * 1.03 + 0.01:.5g}"

    before, after = (load_flow({"a.raw": raw(change)}) for change in (lambda kind, name, cell: cell, altered))
    assert len(tried) > 60
    assert after == pytest.approx(before, abs=1e-6)
