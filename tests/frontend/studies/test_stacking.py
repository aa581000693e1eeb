"""Snapshots and records come back from their stacks as they were."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecsim.engine.notes import Note
from ecsim.netlist.switching import Topology
from ecsim.results.record import Record
from ecsim.studies import journal
from ecsim.studies.stacking import Batch

ARRAYS = st.builds(
    np.array, st.lists(st.floats(width=32), max_size=3), st.sampled_from([np.float64, np.float32, np.bool_])
)
TABLES = st.dictionaries(st.sampled_from(["vm", "va", "loading"]), ARRAYS)
RECORDS = st.builds(
    Record,
    time=st.text(max_size=3),
    status=st.sampled_from(["solved", "invalid"]),
    objective=st.floats(),
    columns=TABLES,
    state=TABLES,
    values=st.none() | ARRAYS,
    suspects=st.sampled_from([(), (3, 1)]),
    notes=st.sampled_from([(), (Note("vague", ("a",), (0.05,)),)]),
    indices=st.sampled_from([None, {"xi": 0.5}]),
    topology=st.just(Topology()),
)


def exactly(value):
    if isinstance(value, dict):
        return {key: exactly(each) for key, each in value.items()}
    return (value.dtype, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


@given(st.lists(RECORDS, max_size=6))
def test_records_come_back_from_a_pickle_and_from_the_journal(records):
    pickled = pickle.loads(pickle.dumps(Batch(records)))
    kept = journal._decode(b"".join(journal._encode(records)))
    for found in (pickled, kept):
        assert [exactly(vars(each)) for each in found] == [exactly(vars(each)) for each in records]
