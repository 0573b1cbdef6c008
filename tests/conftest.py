import os
import sys

# Most of the suite's time goes into compiling kernels that then run on a few hundred cells.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("MPLBACKEND", "agg")
del sys.argv[1:]  # pytest has read them, and PETSc would take them for its own options
