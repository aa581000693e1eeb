import gzip
import pickle
import zipfile
from pkgutil import resolve_name

import openpyxl
import pytest
from mutation import CASE

import ecsim
from ecsim.formats import is_case
from ecsim.formats.kinds import KINDS, recognise

NETLIST = "0, a title\nV1 1\nL1 1 2 x=0.1\nD2 2 p=1\n"


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("net.p", pickle.dumps({"bus": 1}), "a pickle, which runs code"),
        ("net.json", pickle.dumps({"bus": 1}), "a pickle"),
        ("case.sav", b"FuP_pHySPCD%\0\0", "PSS/E"),
        ("case.raw.gz", gzip.compress(b"0,100,33", mtime=0), "an archive"),
        ("case.epc", b"title\n!\n", "PSLF"),
        ("case.txt", b" 08/19/93 ARCHIVE 100.0\r\nBUS DATA FOLLOWS 14 ITEMS\r\n", "IEEE Common Format"),
        ("case.m", b"<!DOCTYPE html>\n<html>", "a web page"),
        ("case.raw", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("case.json", b'{"baseMVA": 100, "per_unit": true}', "PowerModels"),
        ("notes.txt", b"x = 1;\n", "no kind of case"),
        ("grid.ecn", NETLIST.encode(), "a netlist already"),
    ],
)
def test_a_kind_that_is_not_read_is_named(cli, name, content, said):
    (cli.folder / name).write_bytes(content)
    done = cli("convert", name)
    assert done.status == 2
    assert said in done.err


@pytest.mark.parametrize(("name", "said"), [("out.json", "a result of ecsim"), ("out.raw", "SPICE rawfile")])
def test_our_own_results_are_not_taken_for_cases(cli, name, said):
    ecsim.power_flow(ecsim.parse(NETLIST)).save(cli.folder / name)
    assert said in cli("convert", name).err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [CASE, "0, 100.0, 33\n\n\n1,'A',1,3\n2\n3\nQ\n"], ids=["matpower", "raw"])
def test_content_counts_for_more_than_the_name(cli, text, encoding):
    path = cli.write("export.txt", text, encoding)
    assert is_case(path)
    assert len(ecsim.convert(path).buses) == 3


def test_a_netlist_is_no_case_under_any_name(cli):
    assert not any(is_case(cli.write(name, NETLIST)) for name in ("a.ecn", "a.cir", "a.txt", "case9"))
    assert not any(map(is_case, ["ieee14", cli.folder / "absent.ecn", cli.folder]))
    assert is_case("case9")


def test_a_zip_that_holds_a_workbook_is_not_one(tmp_path):
    openpyxl.Workbook().save(tmp_path / "book")
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.write(tmp_path / "book", "notes.xlsx")
    assert [recognise(tmp_path / name).name for name in ("book", "model")] == ["a workbook", "CGMES"]


def test_every_reader_is_there():
    assert all(callable(resolve_name(f"ecsim.formats.{kind.reader}")) for kind in KINDS if kind.reader)
