import os

# The matrices here are small, and threads only slow them down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

os.environ["MPLBACKEND"] = "agg"

import signal
import sys
from collections import Counter

import pytest
from helpers import BLACK_BOX_METHODS, without_findings

# Otherwise each process that a test starts would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# A shell ignores Ctrl-C for a job in the background, and the tests that send it would then wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test of all methods keeps its cases for `auto`. For each other method, two cases in three count as slow.

    Those go without the gap, which all methods work out alike, unless the test's module sets `NEEDS_FINDINGS`.
    """
    seen = Counter()
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        if (method := params.get("method") or params.get("general_method")) in BLACK_BOX_METHODS and method != "auto":
            seen[method] += 1
            if (seen[method] + BLACK_BOX_METHODS.index(method)) % 3:
                item.add_marker(pytest.mark.slow)
                if not getattr(item.module, "NEEDS_FINDINGS", False):
                    item.fixturenames = [*item.fixturenames, "no_gap"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def no_gap():
    with without_findings():
        yield


@pytest.fixture(params=BLACK_BOX_METHODS)
def method(request):
    return request.param


@pytest.fixture(params=[name for name in BLACK_BOX_METHODS if name != "nelder-mead"])
def general_method(request):
    """Those that take nonlinear constraints, and variables that no simulation reads."""
    return request.param


@pytest.fixture
def slack(request):
    """The baselines come less close to an optimum in the same runs."""
    return 2.5 if any(request.node.callspec.id.count(name) for name in ("spsa", "nelder-mead")) else 1
