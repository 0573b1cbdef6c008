"""What every layer uses: the mesh as arrays, fields, and MPI helpers."""
