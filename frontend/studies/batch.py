"""A worker's estimator, which solves snapshots in batches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ecsim.engine.estimator import StateEstimator
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options

_BATCH, _BATCH_VALUES = 100, 3_000_000  # the most snapshots in a batch, and values in all of them


@dataclass
class BatchJob:
    """Within a batch each solve starts from the one before. Every batch starts afresh, and its size depends on the
    circuit alone, so results are the same to the last bit however the batches are shared out or resumed."""

    circuit: Circuit
    options: Options

    @cached_property
    def estimator(self) -> StateEstimator:
        return StateEstimator(self.circuit, self.options)

    @cached_property
    def size(self) -> int:
        if self.estimator.prefers_ecf:
            return 4  # IPOPT gains nothing from its predecessor
        return max(4, min(_BATCH, _BATCH_VALUES // len(self.circuit.readings)))

    def begin(self) -> StateEstimator:
        self.estimator.forget()
        return self.estimator

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "estimator"}
