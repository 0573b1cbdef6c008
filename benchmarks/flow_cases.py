"""Motions in time whose exact solutions are known. Each returns its error and its flow."""

import firedrake as fd
import numpy as np

import lemopt
from lemopt.core.boxes import box_mesh
from lemopt.geometry.faces import neighbours

from foam_cases import fixed


def ball(mesh, centre, radius):
    return fd.sqrt(sum((x - c) ** 2 for x, c in zip(fd.SpatialCoordinate(mesh), centre))) - radius


def shrinking_ball(dim, cells, **options):
    """The error in the loss of R², which goes at the rate 2 (d − 1), until R has halved."""
    mesh, radius = box_mesh([cells] * dim, [1] * dim), 0.4
    start = lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.503, 0.498, 0.501], radius)])
    time = 0.75 * radius**2 / (2 * dim - 2)
    flow = lemopt.GradientFlow(lemopt.Perimeter(), start, time, **options)
    volumes = np.array([start.volumes()[1], flow.run().phases.volumes()[1]])
    squares = (volumes / (np.pi * (1 if dim == 2 else 4 / 3))) ** (2 / dim)
    return -np.diff(squares)[0] / (2 * dim - 2) / time - 1, flow


class Reaper:
    """Phases 1 and 2 lie side by side below phase 0, on a strip of width ½ with free walls.

    The tensions and mobilities are those of the interfaces 0|1 and 0|2; those of 1|2 are 1. The
    junction lies where both arcs travel at one speed.
    """

    WIDTH, HEIGHT, TOP = 0.5, 1.0, 0.85

    def __init__(self, tensions=(1, 1), mobilities=(1, 1)):
        (left, right), rates = tensions, np.multiply(tensions, mobilities)
        cosines = [(a**2 + 1 - b**2) / (2 * a) for a, b in ((left, right), (right, left))]
        slopes = np.arcsin(cosines)  # the angles of the arcs at the junction
        self.speed = rates @ slopes / self.WIDTH
        self.bends, self.middle = self.speed / rates, rates[0] * slopes[0] / self.speed
        self.drops = np.log(np.cos(slopes)) / self.bends
        self.tensions = {(0, 1): left, (0, 2): right}
        self.mobilities = {(0, 1): mobilities[0], (0, 2): mobilities[1]}
        self.time = 0.3 / self.speed

    def heights(self, x):
        """Of the arcs, at the start."""
        side = (x > self.middle).astype(int)
        bends, from_wall = self.bends[side], np.where(side, self.WIDTH - x, x)
        return (
            self.TOP
            + self.drops.min()
            + np.log(np.cos(bends * from_wall)) / bends
            - self.drops[side]
        )

    def error(self, cells, **options):
        """In the speed, from the area that phase 0 gains."""
        mesh = box_mesh([cells, 2 * cells], [self.WIDTH, self.HEIGHT])
        x, y = fd.SpatialCoordinate(mesh)
        top = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x)
        top.dat.data[:] = self.heights(top.dat.data_ro)
        start = lemopt.Envelope.from_shapes(mesh, [y - top, fd.max_value(y - top, self.middle - x)])
        energy = lemopt.Perimeter(self.tensions)
        flow = lemopt.GradientFlow(energy, start, self.time, mobility=self.mobilities, **options)
        gain = flow.run().phases.volumes()[0] - start.volumes()[0]
        return gain / (self.WIDTH * self.speed * self.time) - 1, flow


REAPERS = {
    "120°": Reaper(),
    "90°": Reaper([0.5**0.5] * 2),
    "unequal tensions": Reaper([0.8, 1.1]),
    "unequal tensions and mobilities": Reaper([0.8, 1.1], [2, 0.5]),
}


def grains(count, cells, seed=0, **options):
    """Fit the rates of growth to the numbers of sides, until half of the grains have gone.

    A grain counts in a step in which it keeps its sides. Return the fitted slope over π/3, less 1.
    """
    mesh = box_mesh([cells] * 2, [1, 1], [], range(2))
    start = lemopt.Envelope.from_seeds(mesh, np.random.default_rng(seed).uniform(size=(count, 2)))
    flow, rows, before = (
        lemopt.GradientFlow(lemopt.Perimeter(), start, 10 / count, **options),
        [],
        None,
    )
    for step in flow:
        areas, sides = step.phases.volumes(), np.array([*map(len, neighbours(step.phases._stack))])
        if before:
            kept = (sides == before[2]) & (areas > 0)
            spans = np.full(count, step.time - before[0])
            rows.append(np.column_stack([sides, areas - before[1], spans])[kept])
        before = step.time, areas, sides
        if 2 * np.count_nonzero(areas) <= count:
            break
    sides, growth, spans = np.concatenate(rows).T
    flow.rates = {n: growth[sides == n].sum() / spans[sides == n].sum() for n in np.unique(sides)}
    return (sides - 6) @ growth / ((sides - 6) ** 2 @ spans) / (np.pi / 3) - 1, flow


def drop(cells, degrees, dim=2, **options):
    """A half ball on a wetted wall comes to rest. The error is that of its angle, in degrees.

    The angle is that of the cap with the same volume and wetted area.
    """
    mesh = box_mesh([cells] * (dim - 1) + [cells // 2], [1] * (dim - 1) + [0.5])
    radius, floor = 0.19 + 0.0006 * degrees, lemopt.WettedArea(1, "bottom")
    start = lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.503] * (dim - 1) + [0], radius)])
    energy, volume = lemopt.Perimeter() - np.cos(np.radians(degrees)) * floor, start.volumes()[1]
    flow = lemopt.GradientFlow(energy, start, 1.0, constraints=fixed([None, volume]), **options)
    wetted, angles = floor.value(flow.run().phases), np.radians(np.linspace(1, 179, 2000))
    sine, cosine = np.sin(angles), np.cos(angles)
    if dim == 2:
        caps = (angles - sine * cosine) / (2 * sine) ** 2
    else:
        caps = np.pi / 3 * (2 + cosine) * (1 - cosine) ** 2 / (np.pi * sine**2) ** 1.5
    return np.degrees(np.interp(volume / wetted ** (dim / (dim - 1)), caps, angles)) - degrees, flow


def heavy_disc(cells, **options):
    """A disc of radius R and density g keeps its shape, and falls at g R."""
    mesh, radius, gravity, fall = box_mesh([cells] * 2, [1, 1]), 0.2, 30, 0.4
    start = lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.503, 0.7], radius)])
    y, area = fd.SpatialCoordinate(mesh)[1], start.volumes()[1]
    height = lemopt.TapedProblem(lambda phases: fd.assemble(phases.fractions[1] * y * fd.dx) / area)
    energy = lemopt.Perimeter() + gravity * area * height
    constraints, time = fixed([None, area]), fall / (gravity * radius)
    flow = lemopt.GradientFlow(energy, start, time, constraints=constraints, **options)
    return (height.value(start) - height.value(flow.run().phases)) / fall - 1, flow
