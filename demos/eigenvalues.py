"""Three shapes with the least Dirichlet eigenvalues, and their modes: eigenvalues.py [CELLS]

For their area, a disc has the least first eigenvalue and two discs the least second. The best known
partition of a disc into three, by the sum of the first eigenvalues, is a Y.
"""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import lemopt

cells = int(sys.argv[1]) if sys.argv[1:] else 32


def spectrum(mesh, count=1, potential=0):
    space = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = (fd.inner(fd.grad(u), fd.grad(v)) + potential * u * v) * fd.dx
    wall = fd.DirichletBC(space, 0, "on_boundary")
    return lemopt.eigenvalues(stiffness, u * v * fd.dx, count=count, bcs=wall)


def drum(phases, phase, count=1):
    return spectrum(fd.Submesh(phases.mesh, subdomain_id=phase + 1), count)


def first_times_area(phases):
    return drum(phases, 1)[0] * phases.volumes()[1]


def second_times_area(phases):
    return drum(phases, 1, count=2)[1] * phases.volumes()[1]


def sum_with_walls(phases):
    return sum(drum(phases, phase)[0] for phase in range(3))


def sum_with_potentials(phases):
    """A potential in the other phases stands for the walls, so this needs no start."""
    return sum(spectrum(phases.mesh, potential=1e3 * (1 - part))[0] for part in phases.fractions)


def optimize(name, function, start, best, modes, axes):
    problem = lemopt.TapedProblem(function, fitted=True)
    optimizer = lemopt.Multilevel(problem, start)
    value = lemopt.run(optimizer, f"results/eigenvalues/{function.__name__}")["objective"]
    print(f"{name} = {value:.3f}, {value / best - 1:+.2%} from {best}")
    fields = problem.result_fields(optimizer.phases)
    height = sum(np.nan_to_num(fields[mode].dat.data_ro) for mode in modes)  # NaN outside its phase
    points = np.column_stack([start.mesh.coordinates.dat.data_ro, height])
    points = np.vstack(start.mesh.comm.allgather(points))
    lemopt.plot(optimizer.phases, axes).set_title(f"{name} = {value:.3f} (best known {best})")
    levels = np.abs(points[:, 2]).max() * np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 4.5
    axes.tricontour(*points.T, levels=levels, colors="black", linewidths=0.7)
    return value


figure, panels = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
square = fd.UnitSquareMesh(cells, cells, diagonal="crossed")
x, y = fd.SpatialCoordinate(square)
bar = lemopt.Envelope.from_shapes(square, [fd.max_value(abs(x - 0.5) - 0.4, abs(y - 0.5) - 0.16)])
disc = fd.UnitDiskMesh(round(np.log2(cells)) - 1)
whole = lemopt.Envelope.from_shapes(disc, [None, None])
parts = lemopt.Multilevel(lemopt.TapedProblem(sum_with_potentials), whole).run().phases
each_part = [f"mode_1_of_{call}" for call in (1, 2, 3)]
values = [
    optimize("λ₁ · area", first_times_area, bar, 18.168, ["mode_1"], panels[0]),
    optimize("λ₂ · area", second_times_area, bar, 36.337, ["mode_2"], panels[1]),
    optimize("Σ λ₁", sum_with_walls, parts, 60.572, each_part, panels[2]),
]
if square.comm.rank == 0:
    figure.savefig("results/eigenvalues/modes.png", dpi=90)
