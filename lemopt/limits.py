"""The largest inputs that lemopt accepts. This module loads without Firedrake."""

MAX_PHASES = 256
MAX_CELLS = 200_000_000
MAX_CASE_BYTES = 2**20
MAX_TABLE_BYTES = 2**28
MAX_MESH_BYTES = 2**33
MAX_EXPRESSION_LENGTH = 10_000
MAX_EXPRESSION_DEPTH = 200
