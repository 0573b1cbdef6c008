"""The fitted mesh against exact solutions, and what it costs.

./run python benchmarks/sharp.py [inclusion] [torsion] [bernoulli] [cost] [memory]
"""

import argparse
import resource
import time

import firedrake as fd
import numpy as np
from scipy.optimize import brentq
from scipy.spatial import Delaunay

import lemopt
from lemopt.core.meshes import MeshArrays
from lemopt.core.simplices import Simplices


def distance(mesh, centre=0.0):
    offset = fd.SpatialCoordinate(mesh) - fd.Constant([centre] * mesh.geometric_dimension)
    return fd.sqrt(fd.dot(offset, offset))


def inclusion(sigma=15, radius=0.4):
    """The current x flows through a round body. Its power is given over that with no inclusion."""
    for dim, make, levels in (
        (2, fd.UnitDiskMesh, (3, 4, 5, 6)),
        (3, fd.UnitBallMesh, (2, 3, 4, 5)),
    ):
        dipole = (sigma - 1) / (sigma + dim - 1) * radius**dim
        exact, errors = (1 - dipole) / (1 + (dim - 1) * dipole), {True: [], False: []}
        for mesh in map(make, levels):
            truth = lemopt.Envelope.from_shapes(mesh, [distance(mesh) - radius])
            current = [fd.FacetNormal(mesh)[0]]
            for fitted, found in errors.items():
                data = lemopt.simulate_measurements(truth, [1, sigma], current, mesh, fitted=fitted)
                x = data.points[:, 0]
                found.append(abs(x @ data.voltages[:, 0] / (x @ x) - exact) / (1 - exact))
        for fitted, found in errors.items():
            print(
                f"{dim}D, {'fitted' if fitted else 'mixed'}: errors in % of the signal",
                np.round(100 * np.array(found), 3),
                "orders",
                np.round(-np.diff(np.log2(found)), 2),
            )


def rigidity(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 2)
    u, v = fd.Function(space), fd.TestFunction(space)
    wall = fd.DirichletBC(space, 0, [phases.interface_tag(0, 1), 1, 2, 3, 4])
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx(2) == 0, u, bcs=wall)
    return fd.assemble(u * fd.dx(2))


def twisting(iterations=300):
    mesh = fd.UnitSquareMesh(40, 40)
    x, y = fd.SpatialCoordinate(mesh)
    square = fd.max_value(abs(x - 0.5), abs(y - 0.5)) - 0.3
    start = lemopt.Envelope.from_shapes(mesh, [fd.max_value(square, fd.min_value(x, y) - 0.5)])
    area = lemopt.Constraint(lemopt.Volume(1), equals=0.27)
    problem = -lemopt.TapedProblem(rigidity, fitted=True)
    return lemopt.LBFGS(problem, start, constraints=[area], iterations=iterations)


def torsion():
    optimizer = twisting()
    shares = [-s.objective / (s.phases.volumes()[1] ** 2 / (8 * np.pi)) for s in optimizer]
    print(
        f"torsion: from {shares[0]:.4f} to {shares[-1]:.5f} of A² / 8π, at most {max(shares):.5f}, "
        f"in {optimizer.iteration} iterations; {optimizer.stop_reason}"
    )


def ring(inner, outer=0.5, around=96):
    """Its inner rim has the tag 1, and its outer one 2."""
    turns, layers = np.arange(around), round(around * np.log(outer / inner) / 5.4)
    radii = inner * (outer / inner) ** np.linspace(0, 1, layers + 1)
    z = np.ravel([r * np.exp(2j * np.pi * (turns + k / 2) / around) for k, r in enumerate(radii)])
    points, rim = np.column_stack([z.real, z.imag]), np.column_stack([turns, np.roll(turns, 1)])
    cells = Delaunay(points).simplices
    cells = cells[cells.max(axis=1) >= around]
    return MeshArrays(points, cells, {1: rim, 2: rim + layers * around}).build()


def bernoulli(inner=0.15, slope=4.0):
    """u = 1 on a fixed disc, and u = 0 and |∇u| = slope on the free boundary around it."""

    def energy(phases):
        space = fd.FunctionSpace(phases.mesh, "CG", 2)
        u, v = fd.Function(space), fd.TestFunction(space)
        conditions = [
            fd.DirichletBC(space, 0, [phases.interface_tag(0, 1), 2]),
            fd.DirichletBC(space, 1, 1),
        ]
        fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, bcs=conditions)
        return fd.assemble((fd.inner(fd.grad(u), fd.grad(u)) + slope**2) * fd.dx(2))

    mesh = ring(inner)
    x, y = fd.SpatialCoordinate(mesh)
    start = lemopt.Envelope.from_shapes(mesh, [fd.max_value(abs(x - 0.03) - 0.38, abs(y) - 0.26)])
    optimizer = lemopt.LBFGS(lemopt.TapedProblem(energy, fitted=True), start)
    found = optimizer.run().phases
    exact = brentq(lambda r: slope * r * np.log(r / inner) - 1, inner, 1)
    radii = np.linalg.norm(found.interface(0, 1).points, axis=2) / exact - 1
    print(
        f"Bernoulli: the radius is off by {100 * radii.min():+.3f} to {100 * radii.max():+.3f} % "
        f"after {optimizer.iteration} iterations; {optimizer.stop_reason}"
    )


def cost():
    def seconds(make):
        times = []
        for _ in range(3):
            began = time.perf_counter()
            fd.FunctionSpace(make(), "CG", 1).cell_node_map()
            times.append(time.perf_counter() - began)
        return min(times)

    for dim, make, sizes in ((2, fd.UnitSquareMesh, (160, 506)), (3, fd.UnitCubeMesh, (20, 43))):
        times = []
        for cells in sizes:
            mesh = make(*[cells] * dim)
            shapes = [distance(mesh, 0.4) - 0.3, distance(mesh, 0.6) - 0.2]
            stack = lemopt.Envelope.from_shapes(mesh, shapes).functions
            times.append(seconds(lambda m=mesh, s=stack: lemopt.Envelope(m, s).fitted_mesh()))
            plain = seconds(lambda count=cells, make=make, dim=dim: make(*[count] * dim))
            print(
                f"{dim}D, {Simplices.of(mesh).cell_count:,} cells: fitting {times[-1]:.2f} s, "
                f"{times[-1] / plain:.2f} of a plain mesh"
            )
        print(f"{dim}D, 10 × the cells: {times[1] / times[0]:.1f} ×")


def memory():
    optimizer, peaks = twisting(), []
    phases, drift = optimizer.start, fd.Constant((2e-4, 1e-4))
    for _ in range(4):
        for _ in range(50):
            optimizer.problem.cut_cell_derivative(phases := phases.transported(drift))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    print("peak MB after each 50 derivatives:", peaks)


def main():
    parts = {part.__name__: part for part in (memory, inclusion, torsion, bernoulli, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    fd.PETSc.Options()["options_left"] = 0
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
