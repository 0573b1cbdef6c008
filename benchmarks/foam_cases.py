"""Foams whose energies are known, and the tools to relax them."""

from itertools import product

import firedrake as fd
import numpy as np

import lemopt

HONEYCOMB = 12**0.25  # the length for each cell of unit area
DOUBLE_BUBBLE = {2: 6.359129, 3: 9.139422}  # of two unit volumes
# A cell's area over its volume^⅔, by Surface Evolver, and the seeds in a periodic cube of side 2.
KELVIN, WEAIRE_PHELAN = 5.30632, 5.28835
KELVIN_SEEDS = [np.add(corner, shift) for corner in product((0, 1), repeat=3) for shift in (0, 0.5)]
WEAIRE_PHELAN_SEEDS = [(0, 0, 0), (1, 1, 1)]
WEAIRE_PHELAN_SEEDS += [np.roll((x, 0, 1), turn) for x in (0.5, 1.5) for turn in range(3)]


def fixed(volumes):
    """None leaves a phase free."""
    return [
        lemopt.Constraint(lemopt.Volume(phase), equals=volume)
        for phase, volume in enumerate(volumes)
        if volume is not None
    ]


def optimizer(start, volumes, **options):
    return lemopt.LBFGS(lemopt.Perimeter(), start, constraints=fixed(volumes), **options)


def relaxed(start, volumes, **options):
    steps = optimizer(start, volumes, **options)
    steps.run()
    return steps


def angles(phases):
    return np.degrees([junction.angles for junction in phases.junctions()])


def disturbed_honeycomb(columns, rows, cells_across, seed=0):
    """Cells of unit area. `rows` must be even."""
    pitch = np.array([1, np.sqrt(3) / 2]) * (2 / np.sqrt(3)) ** 0.5
    places = np.array([(i + j % 2 / 2, j) for i in range(columns) for j in range(rows)])
    places += np.random.default_rng(seed).uniform(-0.2, 0.2, places.shape)
    sizes = pitch * [columns, rows]
    mesh = fd.PeriodicRectangleMesh(*np.round(sizes * cells_across).astype(int), *sizes)
    return lemopt.Envelope.from_seeds(mesh, places * pitch)


def two_bubbles(dim, cells):
    """Two boxes side by side in a free phase 0. Their volume is also returned."""
    mesh = fd.UnitSquareMesh(cells, cells) if dim == 2 else fd.UnitCubeMesh(cells, cells, cells)
    x, *others = fd.SpatialCoordinate(mesh)
    radius = fd.sqrt((x - 0.5) ** 2 / 1.8 + sum((y - 0.5) ** 2 for y in others)) - 0.3
    start = lemopt.Envelope.from_shapes(mesh, [radius, fd.max_value(radius, x - 0.503)])
    return start, {2: 0.19, 3: 0.075}[dim]
