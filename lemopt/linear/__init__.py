"""Linear solvers, with their options, their checks and their kernels."""
