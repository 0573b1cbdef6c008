"""What a recorded function solved for, at the vertices of the fixed mesh."""

import re

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from lemopt.core.forms import cg1
from lemopt.core.internals import parent_of, parent_vertices
from lemopt.core.simplices import Simplices
from lemopt.derivatives.replay import Replay
from lemopt.geometry.fitting import fitted_stack, split_vertices


@no_annotations
def solved_fields(replay: Replay) -> dict[str, np.ndarray]:
    """Vertex arrays by the Functions' names. They are NaN outside a state's own mesh."""
    found, recording = {}, replay.recording
    for number, (name, state) in enumerate(recording.solutions() + recording.modes()):
        name = f"state_{number}" if re.fullmatch(r"function_\d+", name) else name
        for index, part in enumerate(parts := state.subfunctions):
            if (values := _at_vertices(part, recording.grid)) is not None:
                found[f"{name}_{index}" if len(parts) > 1 else name] = values
    return found


def _at_vertices(state: fd.Function, grid: Simplices) -> np.ndarray | None:
    mesh, shape = state.function_space().mesh(), state.ufl_shape
    parent = parent_of(mesh) or mesh
    foreign = parent is not grid.mesh and fitted_stack(parent) is None
    if foreign or state.ufl_element().family() in ("Real", "HDiv Trace"):
        return None
    values = grid.interpolated(state, cg1(mesh, shape)).dat.data_ro
    rows = np.arange(len(values)) if parent is mesh else parent_vertices(mesh)
    if parent is not grid.mesh:
        # The fitted mesh's other vertices get a row beyond the fixed mesh's.
        vertices = split_vertices(parent)
        rows = np.append(vertices, len(grid.points))[np.minimum(rows, len(vertices))]
    known, width = rows < len(grid.points), int(np.prod(shape))
    counts, sums = np.zeros((len(grid.points), 1)), np.zeros((len(grid.points), width))
    counts[rows[known]] = 1
    sums[rows[known]] = values[known].reshape(-1, width)
    counts, sums = grid.halo.combine(counts), grid.halo.combine(sums)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(-1, *shape)
