"""Tables of voltages, and perhaps currents, at points on the boundary."""

import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
from scipy import sparse

from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.errors import InputError, warn
from lemopt.formats.tables import Table
from lemopt.formats.units import UNITS
from lemopt.physics.conduction.measurements import Measurements, sampling_matrix
from lemopt.sides import AXES

_INDEX = "[1-9][0-9]*"


def read_boundary_data(
    path: str | Path, mesh: fd.MeshGeometry
) -> tuple[Measurements, list[fd.Function]]:
    """Read a table of voltages, and perhaps currents, at points on the boundary.

    Parameters
    ----------
    path
        A text table with the columns x, y (and z), and the voltages h1, h2, … of each experiment.
        It may have their current densities g1, g2, … too. Columns that state their units are
        converted to volts, amperes and the mesh's unit of length.
    mesh
        The mesh on whose boundary the points lie.

    Returns
    -------
    measurements : Measurements
        The points and the voltages.
    currents : list of Function
        The current densities, or an empty list if the table has none.

    Raises
    ------
    InputError
        If the file cannot be read, a column or number is missing, or a point is off the boundary.
    """
    grid, path = Simplices.of(mesh), Path(path)
    required = [*AXES[: grid.dim], "h1"]
    table = Table(path, [required], used="|".join([*required, f"[gh]{_INDEX}"]))
    axes = table.columns_named(required)[: grid.dim]
    voltages, currents = _numbered(table, "h"), _numbered(table, "g")
    if currents and len(currents) != len(voltages):
        raise InputError(
            f"{path} has {len(voltages)} voltages h but {len(currents)} currents g. Give a g for "
            "each h."
        )
    surface = Surface.of(grid)
    points, sampling, mesh_unit = _located(table, axes, surface)
    volts = _factors(table, voltages, UNITS["voltage"])
    data = Measurements(points, table.complete(voltages) * volts)
    if np.any(volts != 1) and not any(table.units[column] for column in currents):
        warn(
            f"The voltages in {path} were converted to volts, but their currents have no unit. "
            "Give the currents and conductivities in amperes and siemens, or delete the units."
        )
    if not currents:
        return data, []
    amperes = _factors(table, currents, _density_units(mesh_unit))
    densities = surface.scatter(surface.fit(sampling, table.complete(currents) * amperes))
    return data, [grid.function(g) for g in densities.T]


def _located(
    table: Table, axes: Sequence[int], surface: Surface
) -> tuple[np.ndarray, sparse.csr_array, float | None]:
    """Return the points, their sampling matrix, and the mesh's unit in metres if the table tells.

    A mesh has no unit of its own: it is in the points' unit if they then fit, or else in metres.
    """
    metres = _factors(table, axes, UNITS["length"])
    has_unit = table.units[axes[0]].casefold() in UNITS["length"]
    failures = []
    for unit in dict.fromkeys([*metres.tolist(), 1.0]):
        points = table.complete(axes) * (metres / unit)
        try:
            sampling = sampling_matrix(points, surface, [f"line {line}" for line in table.lines])
        except InputError as error:
            failures.append(error)
        else:
            return points, sampling, unit if has_unit else None
    raise InputError(f"{table.path}: {failures[0]}")


def _density_units(mesh_unit: float | None) -> dict[str, float]:
    """Factors to amperes for each unit of the mesh's length or area."""
    factors = dict(UNITS["current"])
    for (current, amperes), (length, metres) in product(
        UNITS["current"].items(), UNITS["length"].items()
    ):
        for suffix, power in (("", 1), ("2", 2), ("^2", 2)):
            per_mesh_unit = ((mesh_unit or metres) / metres) ** power
            factors[f"{current}/{length}{suffix}"] = amperes * per_mesh_unit
    return factors


def _factors(table: Table, columns: Sequence[int], known: dict[str, float]) -> np.ndarray:
    """Convert columns of one kind. If all share another unit, such as K, they stand as they are."""
    units = [table.units[column].casefold().replace(" ", "") for column in columns]
    if all(unit in known for unit in units):
        return np.array([known[unit] for unit in units])
    if len({known.get(unit, unit or 1.0) for unit in units}) > 1:
        listed = ", ".join(f"{table.names[c]} ({table.units[c] or 'none'})" for c in columns)
        raise InputError(f"{table.path}: the units differ in {listed}. Give them all one unit.")
    if units[0] and units[0] not in known:
        warn(
            f"{table.path}: the unit {table.units[columns[0]]!r} of column "
            f"{table.label(columns[0])} is not known, so its numbers are used as they stand. Give "
            "the case in matching units."
        )
    return np.ones(len(columns))


def _numbered(table: Table, letter: str) -> list[int]:
    """The columns h1, h2, … or g1, g2, …, in that order."""
    numbers = sorted({int(name[1:]) for name in table.names if re.fullmatch(letter + _INDEX, name)})
    for expected, number in enumerate(numbers, start=1):
        if number != expected:
            raise InputError(
                f"{table.path} has a column {letter}{numbers[-1]} but no {letter}{expected}. "
                "Number them with no gap."
            )
    return table.columns_named([f"{letter}{number}" for number in numbers])
