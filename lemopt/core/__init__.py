"""What every layer uses: the mesh as arrays, linear solvers and MPI helpers."""
