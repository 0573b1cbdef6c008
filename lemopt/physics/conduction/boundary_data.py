"""Tables of voltages, and perhaps currents, at points on the boundary."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
from scipy import sparse

from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.errors import InputError, warn
from lemopt.io.expressions import COORDINATES
from lemopt.io.tables import Table, read_table
from lemopt.io.units import UNITS
from lemopt.physics.conduction.measurements import Measurements, sampling_matrix


def read_boundary_data(
    path: str | Path, mesh: fd.MeshGeometry
) -> tuple[Measurements, list[fd.Function]]:
    """Read the columns x, y (z) and h1, h2, … Columns g1, g2, … become a list of currents.

    Columns that state their units are converted to volts, amperes and the mesh's length.
    """
    grid, path = Simplices.of(mesh), Path(path)
    axes = COORDINATES[: grid.dim]
    table = read_table(path, [*axes, "h1"], "[gh][1-9][0-9]*")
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
    if np.any(volts != 1) and not any(table.units[name] for name in currents):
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
    table: Table, axes: Sequence[str], surface: Surface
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


def _factors(table: Table, names: Sequence[str], known: dict[str, float]) -> np.ndarray:
    """Convert columns of one kind. If all share another unit, such as K, they stand as they are."""
    units = [table.units[name].casefold().replace(" ", "") for name in names]
    if all(unit in known for unit in units):
        return np.array([known[unit] for unit in units])
    if len({known.get(unit, unit or 1.0) for unit in units}) > 1:
        listed = ", ".join(f"{name} ({table.units[name] or 'none'})" for name in names)
        raise InputError(f"{table.path}: the units differ in {listed}. Give them all one unit.")
    if units[0] and units[0] not in known:
        warn(
            f"{table.path}: the unit {table.units[names[0]]!r} of column '{names[0]}' is not "
            "known, so its numbers are used as they stand. Give the case in matching units."
        )
    return np.ones(len(names))


def _numbered(table: Table, letter: str) -> list[str]:
    numbers = sorted(int(name[1:]) for name in table.columns if name[0] == letter)
    for missing in np.setdiff1d(np.arange(1, len(numbers) + 1), numbers)[:1]:
        raise InputError(
            f"{table.path} has a column {letter}{numbers[-1]} but no {letter}{missing}. Number "
            "them with no gap."
        )
    return [f"{letter}{number}" for number in numbers]
