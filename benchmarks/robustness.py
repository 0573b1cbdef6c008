"""Designs of several materials, each posed in six ways that should not matter.

./run python benchmarks/robustness.py [--pictures DIR] [--jobs N] [NAME ...]

Each result is judged by its sharp value on a mesh three times as fine.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from pathlib import Path

import firedrake as fd
import numpy as np
from design_problems import plane_stress, strain
from matplotlib.figure import Figure

import lemopt
from lemopt import Constraint, Volume
from lemopt.core.meshes import MeshArrays

FINER = 3


@dataclass(frozen=True)
class Pose:
    """A way to state a problem. The problems below are written in unit values."""

    length: float = 1
    modulus: float = 1
    signs: tuple[int, int] = (1, 1)
    reverse: bool = False
    more_cells: int = 0
    finer: int = 1

    def rectangle(self, cells, size):
        # A mirrored problem keeps the direction of the diagonals, as it does for a user.
        counts = [self.finer * (count + self.more_cells) for count in cells]
        diagonal = "left" if np.prod(self.signs) > 0 else "right"
        mesh = fd.RectangleMesh(*counts, *size, diagonal=diagonal)
        mesh.coordinates.dat.data[:] *= self.vector(1, 1, self.length)
        return mesh

    def coordinates(self, mesh):
        return [x * sign / self.length for x, sign in zip(fd.SpatialCoordinate(mesh), self.signs)]

    def vector(self, x, y, unit=1):
        return unit * x * self.signs[0], unit * y * self.signs[1]

    def ordered(self, values):
        return list(values)[:: -1 if self.reverse else 1]

    def number(self, phase, count):
        return count - 1 - phase if self.reverse else phase

    def budgets(self, *areas):
        return [
            Constraint(Volume(self.number(k, len(areas))), at_most=area * self.length**2)
            for k, area in enumerate(areas)
            if area
        ]


POSES = {
    "plain": Pose(),
    "units": Pose(length=100, modulus=140_000),
    "mirrored in x": Pose(signs=(-1, 1)),
    "mirrored in y": Pose(signs=(1, -1)),
    "phases reversed": Pose(reverse=True),
    "a cell more": Pose(more_cells=1),
}


@dataclass
class Task:
    """`figure` turns the sharp value of the problem into one in unit values."""

    mesh: fd.MeshGeometry
    problem: lemopt.Problem
    constraints: Sequence[Constraint]
    figure: Callable[[float], float]
    count: int = 3
    frozen: dict = field(default_factory=dict)


def bimorph(pose):
    """How far the tip of a warmed part of two metals rises against a spring."""
    warming = 1 / pose.modulus**0.5

    def tip(phases):
        space = fd.VectorFunctionSpace(phases.mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        young, expansion = pose.modulus * np.array([1e-4, 1, 0.5]), np.array([0, 0.1, 1]) * warming
        stress = phases.mix(pose.ordered(young)) * plane_stress(strain(u))
        stress -= phases.mix(pose.ordered(young * expansion)) / 0.7 * fd.Identity(2)
        spring = 0.002 * pose.modulus / pose.length * u[1] * v[1] * fd.ds(2)
        balance = fd.inner(stress, strain(v)) * fd.dx + spring
        fd.solve(balance == 0, u, bcs=fd.DirichletBC(space, 0, 1))
        return fd.assemble(pose.signs[1] * u[1] * fd.ds(2)) / pose.length

    mesh, problem = pose.rectangle((48, 24), (2, 1)), -lemopt.TapedProblem(tip)
    return Task(mesh, problem, pose.budgets(0, 0.4, 0.4), lambda j: -j / warming / pose.length)


def gripper(pose):
    """How far the jaw of half a gripper of two materials closes. The top is its mirror plane."""
    mesh, stiffness = pose.rectangle((60, 30), (2, 1)), 0.1 * pose.modulus
    x, y = pose.coordinates(mesh)
    handle = {"boundary": 1, "where": 0.9 - y}
    jaw = {"point": pose.vector(1.93, 0.72, pose.length), "radius": 0.05 * pose.length}
    part = lemopt.Structure(
        mesh,
        pose.ordered(pose.modulus * np.array([1e-4, 1, 0.3])),
        0.3,
        [handle | {"force": pose.vector(1, 0, pose.modulus)}],
        supports=[{"boundary": 4, "axes": ["y"]}, {"boundary": 1, "where": y - 0.105}],
        springs=[handle | {"stiffness": (stiffness, 0)}, jaw | {"stiffness": (0, stiffness / 5)}],
        plane_stress=True,
    )
    closing = part.displacement(jaw | {"direction": pose.vector(0, 1)})
    mouth = {pose.number(0, 3): fd.max_value(1.5 - x, 0.81 - y)}
    return Task(mesh, -closing, pose.budgets(0, 0.3, 0.3), lambda j: -j, frozen=mouth)


def cloak(pose):
    """The share of an insulator's trace in a steel plate that copper and rubber hide."""
    conductivities = pose.ordered(pose.modulus * np.array([67, 398, 0.27, 1e-4]))

    def misfit(phases):
        space, (x, y) = fd.FunctionSpace(phases.mesh, "CG", 1), pose.coordinates(phases.mesh)
        t, v = fd.Function(space), fd.TestFunction(space)
        ends = [fd.DirichletBC(space, 0, 1), fd.DirichletBC(space, 14, 2)]
        flux = phases.mix(conductivities) * fd.grad(t)
        fd.solve(fd.inner(flux, fd.grad(v)) * fd.dx == 0, t, bcs=ends)
        outside = fd.conditional((x - 7) ** 2 + (y - 7) ** 2 > 25, 1, 0)
        return fd.assemble(outside * (t - x) ** 2 * fd.dx(degree=2))

    mesh, problem = pose.rectangle((56, 56), (14, 14)), lemopt.TapedProblem(misfit)
    x, y = pose.coordinates(mesh)
    r = fd.sqrt((x - 7) ** 2 + (y - 7) ** 2)
    frozen = {pose.number(0, 4): 5 - r, pose.number(3, 4): r - 2}

    def hidden(value):
        bare = lemopt.Envelope(mesh, pose.ordered([0, 10, 11, r - 2]))
        return 1 - value / problem.sharp_value(bare)

    return Task(mesh, problem, pose.budgets(0, 0, 0, 13), hidden, 4, frozen)


def l_mesh(pose):
    """The unit square less its corner beyond 0.4. Tag 1 is the top, and tag 2 the right end."""
    arm, rest = (pose.finer * (count + pose.more_cells) for count in (24, 36))
    lines = np.append(np.linspace(0, 0.4, arm + 1), np.linspace(0.4, 1, rest + 1)[1:])
    numbers = np.arange(len(lines) ** 2).reshape(len(lines), -1)
    a, b, c, d = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    kept = np.minimum.outer(*[np.arange(arm + rest)] * 2) < arm
    halves = ([a, b, d], [b, c, d]) if np.prod(pose.signs) > 0 else ([a, b, c], [a, c, d])
    cells = np.concatenate([np.stack(half, axis=-1)[kept] for half in halves])
    ends = {1: numbers[: arm + 1, -1], 2: numbers[-1, : arm + 1]}
    used, cells = np.unique(cells, return_inverse=True)
    facets = {tag: np.searchsorted(used, np.c_[end[:-1], end[1:]]) for tag, end in ends.items()}
    points = np.stack(np.meshgrid(lines, lines, indexing="ij"), axis=-1).reshape(-1, 2)[used]
    return MeshArrays(points * pose.vector(1, 1, pose.length), cells.reshape(-1, 3), facets).build()


def l_bracket(pose):
    """The least area under a limit on the stress."""
    mesh, solid = l_mesh(pose), pose.number(0, 2)
    tip = {"boundary": 2, "where": 0.35 - pose.coordinates(mesh)[1]}
    load = tip | {"force": pose.vector(0, -1, pose.modulus * pose.length)}
    young = pose.ordered([pose.modulus, 1e-4 * pose.modulus])
    part = lemopt.Structure(mesh, young, 0.3, [load], 1, plane_stress=True)
    limit = Constraint(part.stress(solid, margin=0.05 * pose.length), at_most=60 * pose.modulus)
    return Task(mesh, part.mass(), [limit], lambda mass: mass / pose.length**2, 2)


def beam(pose):
    """The compliance of a cantilever of steel and aluminium."""
    mesh = pose.rectangle((60, 30), (2, 1))
    tip = {"boundary": 2, "where": abs(pose.coordinates(mesh)[1] - 0.5) - 0.1}
    young = pose.ordered(pose.modulus * np.array([1e-4, 3, 1]))
    part = lemopt.Structure(mesh, young, 0.3, [tip | {"force": pose.vector(0, -1)}], 1)
    return Task(mesh, part.compliance(), pose.budgets(0, 0.25, 0.5), lambda j: j * pose.modulus)


TASKS = {each.__name__: each for each in (bimorph, gripper, cloak, l_bracket, beam)}


def optimized(task):
    start = lemopt.Envelope.from_shapes(task.mesh, [None] * (task.count - 1))
    options = {"constraints": task.constraints, "frozen": task.frozen}
    return lemopt.Multilevel(task.problem, start, **options).run().phases


def judged(task_of, pose, phases):
    task = task_of(pose)
    phases = phases.transferred(task.mesh)
    shares = [c.functional.sharp_value(phases) / c.at_most for c in task.constraints]
    return task.figure(task.problem.sharp_value(phases)), max(shares)


def run(name, label, pictures):
    fd.PETSc.Options()["options_left"] = 0
    pose, began = POSES[label], time.process_time()
    phases = optimized(task := TASKS[name](pose))
    seconds = time.process_time() - began
    own = [task.figure(value(phases)) for value in (task.problem.value, task.problem.sharp_value)]
    finer, use = judged(TASKS[name], replace(pose, finer=FINER), phases)
    figures = f"mixed {own[0]:.4g}, sharp {own[1]:.4g}, finer {finer:.4g}"
    print(f"{name}, {label}: {figures} at {use:.3f} of the limits, in {seconds:.0f} s", flush=True)
    if pictures:
        pictures.mkdir(parents=True, exist_ok=True)
        lemopt.plot(phases, (figure := Figure((6, 4), dpi=100)).add_subplot())
        figure.savefig(pictures / f"{name}, {label}.png", bbox_inches="tight")
    return finer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS), metavar="NAME")
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        runs = {
            name: [pool.submit(run, name, label, arguments.pictures) for label in POSES]
            for name in arguments.names
        }
        figures = {name: [each.result() for each in own] for name, own in runs.items()}
    for name, own in figures.items():
        spread = np.ptp(own) / np.abs(own).max()
        print(f"{name}: from {min(own):.4g} to {max(own):.4g}, a spread of {spread:.1%}")


if __name__ == "__main__":
    main()
