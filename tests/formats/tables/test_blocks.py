"""Numbers that are read all at once are what they are one by one."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from ecsim.formats.tables import parquet as reader
from ecsim.formats.tables.blocks import LineBlock
from ecsim.formats.tables.cells import read_number, read_numbers
from ecsim.models.errors import InputError

ODD = [
    "",
    " ",
    " 1 ",
    "1 000",
    "+1",
    ".5",
    "5.",
    "007",
    "-",
    "1e",
    "1e999",
    "1E-400",
    "nan",
    "null",
    "true",
    "[1]",
    "é",
]
CELLS = st.floats().map(repr) | st.integers(-(10**30), 10**30).map(str) | st.sampled_from([*ODD, "1,5", "1.234,5", ""])


@given(
    st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1, max_size=3), st.sampled_from(",;\t"), st.booleans()
)
def test_the_numbers_in_lines_of_text(rows, delimiter, comma):
    rows = [[cell.replace(delimiter, "") for cell in row] for row in rows]
    block = LineBlock(np.arange(len(rows)), [delimiter.join(["12:00", *row]) for row in rows], delimiter)
    for places in ([1, 2, 3], [3, 1], [3]):
        values, unread = read_numbers(block.values(np.array(places), comma), comma)
        wanted = [[read_number(row[place - 1], comma) for place in places] for row in rows]
        np.testing.assert_array_equal(values, np.array(wanted, float))
        assert unread.tolist() == [[number is None for number in row] for row in wanted]


@pytest.mark.parametrize("group", [1000, 23])
def test_a_parquet_file_of_many_columns(tmp_path, monkeypatch, group):
    monkeypatch.setattr(reader, "BLOCK_CELLS", 4 * 7 * 1300)
    numbers = np.random.default_rng(0).standard_normal((50, 1300))
    numbers[::7, ::5], numbers[:, 600] = np.nan, 0.25
    columns = {f"R{k}.p": pa.array(column, from_pandas=True) for k, column in enumerate(numbers.T)}
    columns["R600.p"], columns["R9.p"] = pa.array([0.25] * 50, pa.float32()), pa.array(range(50))
    numbers[:, 9], times = range(50), [f"t{k}" for k in range(50)]
    parquet.write_table(pa.table({"time": times} | columns), path := tmp_path / "in.parquet", row_group_size=group)
    blocks = list(reader.ParquetSheet(path, 100).blocks())
    assert len(blocks) > 6
    assert [time for block in blocks for time in block.texts(0)] == times
    assert np.concatenate([block.lines for block in blocks]).tolist() == list(range(1, 51))
    for places in (np.arange(1, 1301), np.arange(1300, 10, -1)):
        np.testing.assert_array_equal(np.vstack([block.take(places) for block in blocks]), numbers[:, places - 1])


def test_a_parquet_file_that_claims_more_rows_than_it_has(tmp_path):
    columns = {f"R{k}.p": np.arange(37.0) for k in range(300)}
    parquet.write_table(pa.table(columns), path := tmp_path / "in.parquet", store_schema=False)
    data = path.read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    place = data.rindex(b"\x16\x4a", footer)  # the row group's count, in Thrift's compact form: 37, and then 39
    path.write_bytes(data[:place] + b"\x16\x4e" + data[place + 2 :])
    assert parquet.read_metadata(path).row_group(0).num_rows == 39
    with pytest.raises(InputError, match="does not have as many rows"):
        list(reader.ParquetSheet(path, 100).blocks())
