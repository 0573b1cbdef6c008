import gc
import os
import sys

import quick_kernels

quick_kernels.set_environment()
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each child would compile lemopt anew
gc.set_threshold(100_000, 5, 5)
del sys.argv[1:]  # pytest has read them, and PETSc would take them for its own options


def pytest_collection_finish():
    quick_kernels.speed_up_loopy()
    quick_kernels.remember_answers()
    gc.freeze()


def pytest_runtest_logfinish():
    # What outlives a test is mostly Firedrake's caches, which each collection would scan again.
    gc.collect()
    gc.freeze()
