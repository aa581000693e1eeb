import contextlib
import signal

import casadi as ca
import numpy as np
import pytest

import ecsim
from ecsim.engine.solvers.ipopt import Ipopt


class Hook(ca.Callback):
    """x², with a side effect on each call."""

    def __init__(self, effect):
        ca.Callback.__init__(self)
        self.effect = effect
        self.construct("hook", {"enable_fd": True})

    def eval(self, arguments):
        self.effect()
        return [arguments[0] ** 2]


def minimise(effect):
    x, hook = ca.MX.sym("x"), Hook(effect)
    return Ipopt({"x": x, "f": hook(x), "g": x - 1}, 5, hessian_approximation="limited-memory")(x0=3)


def test_an_options_file_in_the_working_folder_is_not_read(tmp_path):
    (tmp_path / "grid.ecn").write_text("precious")
    (tmp_path / "ipopt.opt").write_text("output_file grid.ecn\nmax_iter 1\n")
    with contextlib.chdir(tmp_path):
        assert ecsim.estimate(ecsim.load("ieee14"), "ecf").status == "solved"
    assert (tmp_path / "grid.ecn").read_text() == "precious"


@pytest.mark.parametrize("options", [{"method": "ecf"}, {"method": "wls", "solver": "ipopt"}])
def test_tol_reaches_ipopt(options):
    loose, tight = (ecsim.estimate(ecsim.load("ieee14"), tol=tol, **options).iterations for tol in (1e-1, 1e-14))
    assert loose < tight


def test_ctrl_c_inside_casadi_comes_out():
    with pytest.raises(KeyboardInterrupt):
        minimise(lambda: signal.raise_signal(signal.SIGINT))


def test_another_exception_is_a_failure_not_ctrl_c():
    answer = minimise(lambda: 1 / 0)
    assert (answer.optimal, answer.iterations) == (False, 0)


def test_too_few_degrees_of_freedom_is_no_iteration():
    x = ca.MX.sym("x")
    answer = Ipopt({"x": x, "f": x * x, "g": ca.vertcat(x - 1, x - 2)}, 5)(x0=np.zeros(1))
    assert not answer.optimal
    assert answer.iterations <= 5
