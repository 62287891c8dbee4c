import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# the tests run in several processes, one a core
os.environ.setdefault("OMP_NUM_THREADS", "1")
# test_first_call.py tries the paths that run before anything is compiled
os.environ.setdefault("QUIMB_GBP_COMPILE", "always")

import pytest  # noqa: E402


@pytest.fixture
def approximate():
    """The default, with exact and planar contraction ruled out."""
    from quimb_gbp._auto.settings import ruling_out

    with ruling_out("exact", "planar"):
        yield


@pytest.fixture
def inexact():
    """The default, with exact contraction ruled out."""
    from quimb_gbp._auto.settings import ruling_out

    with ruling_out("exact"):
        yield
