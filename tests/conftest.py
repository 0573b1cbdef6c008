import gc
import os
import sys

# Most of the suite's time goes into generating kernels that then run on a few hundred cells.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake keeps the finished kernels itself
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000, 5, 5)
del sys.argv[1:]  # pytest has read them, and PETSc would take them for its own options


def pytest_collection_finish():
    gc.freeze()
