"""What lemopt uses of Firedrake, PyOP2 and pyadjoint beyond their public interfaces.

Any release may change these. To use another one, wrap it in a function under `@internal()`, which
names the Firedrake to use if it is missing. If it is replaced or set, its absence could go
unnoticed, so list it in `support.NAMES` instead.

`taping` and `patches` import internals as they load. They are left out here, so that
`require_supported` can run before them.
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
    allow_cell_tags,
    allow_facet_tags,
    attach,
    attached,
    boundary_of,
    facet_neighbours,
    facet_tags,
    mark_as_owned,
    node_numbers,
    parent_of,
    parent_vertices,
    plex_boundary,
    plex_cells,
    plex_on_first_rank,
    plex_sides,
    plex_vertices,
    points_before_halo,
    tagged_cells,
)
from lemopt.core.internals.support import internal, require_supported
