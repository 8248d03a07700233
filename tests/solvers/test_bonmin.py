"""Bonmin installs a handler of its own for Ctrl-C, which Python does not know of."""

import signal

import casadi as ca
import numpy as np
import pytest

from pyrsm.solvers.bonmin import Bonmin
from pyrsm.solvers.programs import Deadline


def test_ctrl_c_is_pythons_again_after_a_search():
    x = ca.MX.sym("x", 2)
    solver = Bonmin({"x": x, "f": ca.sumsqr(x - [1.4, 2.7]), "g": ca.sum1(x)}, np.ones(2, bool), Deadline(60))
    found = solver(x0=0, lbx=0, ubx=5, ubg=10)
    assert found["x"].full().ravel() == pytest.approx([1, 3])
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
