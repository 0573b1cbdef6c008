"""Tables of voltages, and perhaps currents, at points on the boundary."""

from pathlib import Path

import firedrake as fd
import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.errors import InputError
from lemopt.io.expressions import COORDINATES
from lemopt.io.tables import Table, read_table
from lemopt.problems.measurements import Measurements, sampling_matrix


def read_boundary_data(
    path: str | Path, mesh: fd.MeshGeometry
) -> tuple[Measurements, list[fd.Function]]:
    """Read the columns x, y (z) and h1, h2, … Columns g1, g2, … become a list of currents."""
    grid, path = Simplices.of(mesh), Path(path)
    axes = COORDINATES[: grid.dim]
    table = read_table(path, [*axes, "h1"], "[gh][1-9][0-9]*")
    points, voltages, currents = table.complete(axes), _numbered(table, "h"), _numbered(table, "g")
    surface = Surface.of(grid)
    try:
        sampling = sampling_matrix(points, surface, [f"line {line}" for line in table.lines])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not currents:
        return Measurements(points, table.complete(voltages)), []
    if len(currents) != len(voltages):
        raise InputError(
            f"{path} has {len(voltages)} voltages h but {len(currents)} currents g. Give a g for "
            "each h."
        )
    densities = surface.scatter(surface.fit(sampling, table.complete(currents)))
    return Measurements(points, table.complete(voltages)), [grid.function(g) for g in densities.T]


def _numbered(table: Table, letter: str) -> list[str]:
    numbers = sorted(int(name[1:]) for name in table.columns if name[0] == letter)
    for missing in np.setdiff1d(np.arange(1, len(numbers) + 1), numbers)[:1]:
        raise InputError(
            f"{table.path} has a column {letter}{numbers[-1]} but no {letter}{missing}. Number "
            "them with no gap."
        )
    return [f"{letter}{number}" for number in numbers]
