import os

# Most of the suite's time goes into compiling kernels that then run on a few hundred cells.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("MPLBACKEND", "agg")
