"""What lemopt uses of Firedrake, PyOP2 and pyadjoint beyond their public interfaces.

Any release may change these, so nothing here imports an internal as it loads.

- Get a name through `lookup`, when it is needed, and read an object's attributes under
  `@internal()`. If one is missing, a SetupError then refuses the feature in use, and no other.
- What is there for speed alone asks `has`, and otherwise takes the public way. It stays only if it
  saves a tenth of some typical run.
- A patch that a result depends on is never just left out: whatever needs it is refused.
- A patch that mends a fault has a test in `tests/core/test_upstream_faults.py`, which fails once
  the fault is gone.
"""

# ruff: noqa: F401
from lemopt.core.internals.compiling import (
    compiled_library,
    matrix_assembler,
    on_each_compilation,
    reusable_assembly,
    vector_assembly,
)
from lemopt.core.internals.meshes import (
    allow_facet_tags,
    attach,
    attached,
    explaining_invalid_tags,
    labelled,
    parent_of,
    parent_vertices,
    plex_boundary,
    plex_cells,
    plex_sides,
    plex_vertices,
    points_before_halo,
    vertex_space,
)
from lemopt.core.internals.support import internal, require_supported
