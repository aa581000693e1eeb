"""Names for the column types used throughout.

The element types are for the reader: numpy's stubs infer them wrongly for `bincount` and complex arithmetic.
"""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Texts = NDArray[Any]  # of Python strings
Mask = Any  # an array of booleans
Sparse = Any  # a scipy sparse array
Expr = Any  # a CasADi expression holding one entry per element of a table
