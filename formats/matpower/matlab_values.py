"""MATLAB's operators, functions and indexing on numpy matrices: the subset that case files use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ecsim.netlist import limits

Matrix = Any  # always two-dimensional, of floats or booleans
ALL = slice(None)


class Unevaluable(Exception):
    """Something outside the subset. `offset` is set when the cause lies in an earlier statement or a single row."""

    def __init__(self, reason: str, offset: int | None = None) -> None:
        super().__init__(reason)
        self.reason, self.offset = reason, offset


def matrix(value: Any) -> Matrix:
    if isinstance(value, str | list | dict | slice):
        raise Unevaluable("a number is needed here")
    return np.atleast_2d(value)


def numeric(value: Any) -> Matrix:
    return matrix(value).astype(float, copy=False)


def scalar(value: Any) -> float:
    if matrix(value).size != 1:
        raise Unevaluable("a single number is needed here")
    return float(matrix(value)[0, 0])


def truth(value: Any) -> bool:
    if np.isnan(numeric(value)).any():
        raise Unevaluable("NaN is neither true nor false")
    return bool(matrix(value).size and matrix(value).all())


def check_size(*shape: float) -> None:
    if not max(math.prod(shape), *shape) <= limits.MATRIX_CELLS:
        raise Unevaluable(f"the matrix is over the limit of {limits.MATRIX_CELLS:,} cells")


def _real(function: Callable[..., Matrix]) -> Callable[..., Matrix]:
    """Where numpy answers NaN, MATLAB would go on with a complex number."""

    def checked(*arguments: Matrix) -> Matrix:
        result = function(*arguments)
        if (np.isnan(result) & np.isfinite(sum(arguments))).any():
            raise Unevaluable("the result is not a real number")
        return result

    return checked


_ELEMENTWISE: dict[str, Callable[..., Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": _real(np.power),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
}


def binary(symbol: str, left: Any, right: Any) -> Matrix:
    a, b = numeric(left), numeric(right)
    if symbol == "*" and a.size != 1 and b.size != 1:
        check_size(a.shape[0] * b.shape[1])
        return a @ b
    if (symbol == "/" and b.size != 1) or (symbol == "^" and (a.size, b.size) != (1, 1)):
        raise Unevaluable(f"the matrix form of {symbol} is not supported")
    check_size(*np.broadcast_shapes(a.shape, b.shape))
    return _ELEMENTWISE["." + symbol if symbol in "*/^" else symbol](a, b)


def span(start: float, step: float, stop: float) -> Matrix:
    count = max(0, math.floor((stop - start) / step + 1e-10) + 1) if step else 0
    check_size(count)
    return matrix(start + step * np.arange(count))


def _reducing(function: Callable[..., Matrix]) -> Callable[..., Matrix]:
    def reduce(a: Matrix, dimension: Matrix | None = None) -> Matrix:
        axis = int(a.shape[0] == 1) if dimension is None else {1: 0, 2: 1}[int(scalar(dimension))]
        return function(a, axis=axis, keepdims=True)

    return reduce


def _extreme(function: Any) -> Callable[..., Matrix]:
    def pick(a: Matrix, b: Matrix | None = None) -> Matrix:
        if b is None:
            return _reducing(function.reduce)(a)
        check_size(*np.broadcast_shapes(a.shape, b.shape))
        return function(a, b)

    return pick


def _filled(value: float) -> Callable[..., Matrix]:
    def fill(*sizes: Matrix) -> Matrix:
        shape = [max(0, int(size)) for part in sizes for size in part.ravel()[:3]] or [1]
        rows, columns = shape * 2 if len(shape) == 1 else shape
        check_size(rows, columns)
        return np.full((rows, columns), value)

    return fill


def _find(a: Matrix) -> Matrix:
    found = np.flatnonzero(a.ravel(order="F")) + 1.0
    return found[None, :] if a.shape[0] == 1 else found[:, None]


def _size(a: Matrix, dimension: Matrix | None = None) -> Matrix:
    return a.shape if dimension is None else {1: a.shape[0], 2: a.shape[1]}[int(scalar(dimension))]


def _unary(function: Callable[[Matrix], Matrix]) -> Callable[[Matrix], Matrix]:
    return lambda a: _real(function)(a)  # numpy would take a second argument as the place for its output


FUNCTIONS: dict[str, Callable[..., Matrix]] = {
    **{name: _unary(getattr(np, name)) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "abs", "sign")},
    **{name: _unary(getattr(np, name)) for name in ("floor", "ceil", "isinf", "isnan", "deg2rad", "rad2deg")},
    **{name: _unary(getattr(np, "arc" + name[1:])) for name in ("asin", "acos", "atan")},
    **{name: _reducing(getattr(np, name)) for name in ("sum", "any", "all")},
    **{name: _filled(value) for name, value in (("zeros", 0.0), ("ones", 1.0), ("true", True), ("false", False))},
    **{name: _filled(float(name)) for name in ("Inf", "inf", "NaN", "nan")},
    "pi": lambda: math.pi,
    "eps": lambda: 2.0**-52,
    "round": lambda a: np.sign(a) * np.floor(np.abs(a) + 0.5),
    "min": _extreme(np.fmin),
    "max": _extreme(np.fmax),
    "find": _find,
    "size": _size,
    "numel": lambda a: a.size,
    "length": lambda a: max(a.shape) if a.size else 0,
    "isempty": lambda a: a.size == 0,
}


def _positions(index: Any, length: int) -> Any:
    if index is ALL:
        return np.arange(length)
    flat = matrix(index).ravel(order="F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat <= limits.MATRIX_CELLS) & (flat == np.floor(flat))).all():
        raise Unevaluable("an index must be a positive whole number")
    return flat.astype(int) - 1


def take(value: Any, indices: list[Any]) -> Matrix:
    a = matrix(value)
    if len(indices) == 2:
        rows, columns = map(_positions, indices, a.shape)
        check_size(len(rows), len(columns))
        return a[np.ix_(rows, columns)]
    (index,) = indices
    picked = a.ravel(order="F")[_positions(index, a.size)]
    if index is ALL:
        return picked[:, None]
    if 1 in a.shape and a.size > 1 and 1 in matrix(index).shape:
        return picked[None, :] if a.shape[0] == 1 else picked[:, None]
    if matrix(index).dtype == bool:
        return picked[None, :] if matrix(index).shape[0] == 1 else picked[:, None]
    return picked.reshape(matrix(index).shape, order="F")


def delete(value: Any, indices: list[Any]) -> Matrix:
    a = matrix(value)
    if len(indices) != 2 or not any(index is ALL for index in indices):
        raise Unevaluable("only whole rows or columns can be deleted")
    axis = 0 if indices[1] is ALL else 1
    return np.delete(a, _positions(indices[axis], a.shape[axis]), axis)


def put(value: Any, indices: list[Any], new: Any) -> Matrix:
    """A copy with `new` at `indices`, grown with zeros where they lie outside."""
    a, b = matrix(value), matrix(new)
    a = a.astype(bool if a.dtype == b.dtype == bool else float)
    if len(indices) == 1:
        flat = a.flatten(order="F")
        flat[_positions(indices[0], a.size)] = b.ravel(order="F")
        return flat.reshape(a.shape, order="F")
    first, second = indices
    rows, columns = map(_positions, (first, second), a.shape if a.size else b.shape)
    if b.size != 1 and [n for n in b.shape if n != 1] != [n for n in (len(rows), len(columns)) if n != 1]:
        raise Unevaluable("the two sides differ in size")
    shape = [max(size, where.max(initial=-1) + 1) for size, where in zip(a.shape, (rows, columns))]
    check_size(*shape)
    check_size(len(rows), len(columns))
    a = np.pad(a, [(0, wanted - size) for wanted, size in zip(shape, a.shape)])
    a[np.ix_(rows, columns)] = b if b.size == 1 else b.reshape(len(rows), len(columns))
    return a
