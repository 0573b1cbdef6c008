"""Shapes with extreme eigenvalues of the Laplacian, beside the exact or best known values.

./run python benchmarks/eigenvalues.py [--cells 32] [--only NAME ...]

Multilevel runs with its defaults. Each result is measured with quadratic elements on its fitted
mesh, and with true walls where the run had a potential.
"""

import argparse
import time
from functools import partial

import firedrake as fd
import numpy as np
from scipy.special import jn_zeros, jnp_zeros

import lemopt
from lemopt.core.meshes import disc_mesh

DISC = np.pi * jn_zeros(0, 1)[0] ** 2  # Faber and Krahn
THIRD = np.pi * jn_zeros(1, 1)[0] ** 2  # the disc's, which is double, and the best known
NEUMANN = np.pi * jnp_zeros(1, 1)[0] ** 2  # Szegő and Weinberger; it is double too
SECTORS = 3 * 4.493409458**2  # the first zero of the Bessel function of order 3/2


def spectrum(mesh, count, degree=2, potential=0, held=True):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = (fd.inner(fd.grad(u), fd.grad(v)) + potential * u * v) * fd.dx
    wall = fd.DirichletBC(space, 0, "on_boundary") if held else None
    return lemopt.eigenvalues(stiffness, u * v * fd.dx, count, wall)


def with_walls(phases, phase=1, count=1, held=True):
    return spectrum(fd.Submesh(phases.mesh, subdomain_id=phase + 1), count, held=held)[-1]


def with_potential(phases, phase=1, count=1):
    return spectrum(phases.mesh, count, 1, 1e4 * (1 - phases.fractions[phase]))[-1]


def scale_free(**options):
    def product(phases):
        area = phases.volumes()[1] ** (2 / phases.mesh.geometric_dimension)
        return with_walls(phases, **options) * area

    return lemopt.TapedProblem(product, fitted=True)


def ellipsoid(mesh, *radii):
    x = fd.SpatialCoordinate(mesh)
    distance = fd.sqrt(sum(((x[axis] - 0.5) / radius) ** 2 for axis, radius in enumerate(radii)))
    return lemopt.Envelope.from_shapes(mesh, [min(radii) * (distance - 1)])


def cases(cells):
    """By name: the problem, the start, the constraints, the measure and its best value."""
    square, disc = fd.UnitSquareMesh(cells, cells, diagonal="crossed"), disc_mesh(3 * cells // 2)
    oval, empty = ellipsoid(square, 0.4, 0.22), lemopt.Envelope.from_shapes(square, [None])
    egg = ellipsoid(fd.UnitCubeMesh(*[cells // 2] * 3), 0.44, 0.4, 0.3)
    seeds = lemopt.Envelope.from_seeds(disc, [[-0.5, 0.1], [0.3, 0.6], [0.2, -0.2]])
    whole = lemopt.Envelope.from_shapes(disc, [None, None])
    area = [lemopt.Constraint(lemopt.Volume(1), equals=0.25)]
    first, second, third = (scale_free(count=count) for count in (1, 2, 3))
    neumann = scale_free(count=2, held=False)
    soft_first, soft_second = (
        lemopt.TapedProblem(partial(with_potential, count=count)) for count in (1, 2)
    )
    parts = lemopt.TapedProblem(lambda p: sum(with_walls(p, k) for k in range(3)), fitted=True)
    soft_parts = lemopt.TapedProblem(lambda p: sum(with_potential(p, k) for k in range(3)))
    return {
        "first": (first, oval, [], first, DISC),
        "first-no-start": (soft_first, empty, area, first, DISC),
        "second": (second, oval, [], second, 2 * DISC),
        "second-no-start": (soft_second, empty, area, second, 2 * DISC),
        "third": (third, ellipsoid(square, 0.38, 0.3), [], third, THIRD),
        "neumann": (-neumann, oval, area, neumann, NEUMANN),
        "partition": (parts, seeds, [], parts, SECTORS),
        "partition-no-start": (soft_parts, whole, [], parts, SECTORS),
        "ball": (first, egg, [], first, np.pi**2 * (4 * np.pi / 3) ** (2 / 3)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    for name, (problem, start, constraints, measure, best) in cases(arguments.cells).items():
        if arguments.only and name not in arguments.only:
            continue
        began = time.process_time()
        optimizer = lemopt.Multilevel(problem, start, constraints=constraints)
        end = optimizer.run()
        seconds, value = time.process_time() - began, measure.value(end.phases)
        angles = "".join(f", {np.degrees(j.angles).round()}°" for j in end.phases.junctions())
        print(
            f"{name}: {value:.3f} against {best:.3f}, {value / best - 1:+.3%}{angles}; "
            f"{end.iteration} iterations, {seconds:.0f} s; {optimizer.stop_reason.split(':')[0]}",
            flush=True,
        )


if __name__ == "__main__":
    main()
