"""Functions with eigenvalues. As a script, it prints figures that any number of ranks must give."""

import json

import firedrake as fd
import numpy as np

import lemopt

from helpers import applied, ball, unit_mesh


def laplacian(mesh, degree=1, dx=fd.dx):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return fd.inner(fd.grad(u), fd.grad(v)) * dx, u * v * dx, space


def membrane(phases, count=2):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = phases.mix([1, 3]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    mass = phases.mix([2, 1]) * u * v * fd.dx
    return lemopt.eigenvalues(stiffness, mass, count, fd.DirichletBC(space, 0, "on_boundary"))


def free_body(phases):
    """The first elastic eigenvalue, after those of the rigid motions."""
    space = fd.VectorFunctionSpace(phases.mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    strains = fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
    stiffness, mass = phases.mix([1, 5]) * strains, phases.mix([1, 2]) * fd.inner(u, v)
    rigid = 3 if phases.mesh.geometric_dimension == 2 else 6
    return lemopt.eigenvalues(stiffness * fd.dx, mass * fd.dx, rigid + 1)[-1]


def drum(phases, count=1):
    """The Dirichlet eigenvalues of phase 1, on the fitted mesh."""
    stiffness, mass, space = laplacian(fd.Submesh(phases.mesh, subdomain_id=2), degree=2)
    wall = fd.DirichletBC(space, 0, phases.interface_tag(0, 1))
    return lemopt.eigenvalues(stiffness, mass, count, wall)


def mostly_negative(phases):
    """The lowest positive eigenvalue, where negative ones are far closer to zero."""
    stiffness, mass, space = laplacian(phases.mesh)
    (v, u), x = mass.arguments(), fd.SpatialCoordinate(phases.mesh)
    weight = x[0] - phases.mix([0.85 if len(x) == 2 else 0.65, 1.5])
    wall = fd.DirichletBC(space, 0, "on_boundary")
    return lemopt.eigenvalues(stiffness, weight * u * v * fd.dx, 1, wall)[0]


def mixed_space(mesh):
    """Two coupled fields with an indefinite stiffness. The eigenvalues are λ ± 50."""
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = scalars * scalars
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = fd.inner(fd.grad(u), fd.grad(v)) + 50 * (u[0] * v[1] + u[1] * v[0])
    walls = [fd.DirichletBC(part, 0, "on_boundary") for part in space]
    return lemopt.eigenvalues(stiffness * fd.dx, fd.inner(u, v) * fd.dx, 2, walls)


def inclusion(dim, cells):
    mesh = unit_mesh(dim, cells)
    return lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.47, 0.55, 0.5][:dim], 0.31)])


def figures():
    phases = inclusion(2, 8)
    x, y = fd.SpatialCoordinate(phases.mesh)
    found = mixed_space(phases.mesh)
    for problem in (
        lemopt.TapedProblem(free_body),
        lemopt.TapedProblem(mostly_negative),
        lemopt.TapedProblem(lambda phases: sum(drum(phases, 3)), fitted=True),
    ):
        slope = applied(problem.cut_cell_derivative(phases), fd.as_vector([x * y, y]))
        found += [problem.value(phases), slope]
    return np.array(found).tolist()


if __name__ == "__main__":
    fd.PETSc.Sys.Print(json.dumps(figures()))
