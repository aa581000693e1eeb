import operator

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ecsim import EcsimError
from ecsim.models import pmu, rtu
from ecsim.models.interval import Interval


@st.composite
def points_in_intervals(draw, low=-20.0, high=20.0):
    ends = sorted(draw(st.lists(st.floats(low, high), min_size=3, max_size=3)))
    return np.array(ends[1:2]), Interval(np.array(ends[:1]), np.array(ends[2:]))


def inside(value, interval):
    slack = 1e-12 * (1 + np.abs(value))
    return np.all((interval.low - slack <= value) & (value <= interval.high + slack))


@given(points_in_intervals(), points_in_intervals(), st.sampled_from([operator.add, operator.sub, operator.mul]))
def test_sum_difference_and_product(a, b, operation):
    assert inside(operation(a[0], b[0]), operation(a[1], b[1]))


@given(points_in_intervals(), points_in_intervals(1e-3, 20), st.sampled_from([1, -1]))
def test_quotient(a, b, sign):
    assert inside(a[0] / (sign * b[0]), a[1] / (b[1] if sign > 0 else -b[1]))


@given(points_in_intervals())
def test_sine_and_cosine(a):
    assert inside(np.sin(a[0]), a[1].sin())
    assert inside(np.cos(a[0]), a[1].cos())


@given(points_in_intervals(-1.2, 1.2))
def test_arccosine(a):
    assume(abs(a[0][0]) <= 1)
    assert inside(np.arccos(a[0]), a[1].acos())


@given(points_in_intervals(0.5, 1.5), points_in_intervals(0, 5), points_in_intervals(-7, 7))
def test_meter_conversions(vm, size, angle):
    phasor = size[0] * np.exp(1j * angle[0])
    for value, (re, im) in [
        (phasor, pmu.rectangular(size[1], angle[1])),
        (phasor / vm[0], rtu.admittance_of_current(vm[1], size[1], angle[1])),
        ((size[0] + 1j * angle[0]) / vm[0] ** 2, rtu.admittance_of_power(vm[1], size[1], angle[1])),
    ]:
        assert inside(value.real, re)
        assert inside(value.imag, im)


def test_bounds_are_tight():
    def ends(interval):
        return pytest.approx((float(interval.low), float(interval.high)))

    a, b = Interval(np.float64(1), np.float64(2)), Interval(np.float64(-0.5), np.float64(0.25))
    assert ends(a - b) == (0.75, 2.5)
    assert ends(a.sin()) == (np.sin(1), 1)
    assert ends(b.cos()) == (np.cos(0.5), 1)
    with pytest.raises(EcsimError, match="holds zero"):
        a / b
