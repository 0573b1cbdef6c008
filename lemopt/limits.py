"""The largest inputs that lemopt accepts. This module loads without Firedrake."""

MAX_PHASES = 32_000  # their numbers fit the 16 bits of a label image, and their pairs a mesh's tags
MAX_COLUMNS = 256  # of a stack, for which the kernels have room
MAX_CELLS = 200_000_000
MAX_CASE_BYTES = 2**20
MAX_TABLE_BYTES = 2**28
MAX_MESH_BYTES = 2**33
MAX_EXPRESSION_LENGTH = 10_000
MAX_EXPRESSION_DEPTH = 200
