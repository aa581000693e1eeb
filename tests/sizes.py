"""How large a test's sample is: quick under `make test`, and at full size under `make survey`, which sets SURVEY."""

import os

from hypothesis import settings

SURVEY = bool(os.environ.get("SURVEY"))


def sized(quick, full):
    return full if SURVEY else quick


def examples(quick, full):
    """Of a property test."""
    return settings(max_examples=sized(quick, full))
