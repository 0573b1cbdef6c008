"""Borrvall and Petersson's channels of least dissipation: stokes_flow.py [bend|diffuser] [CELLS]

There is no start, and only the forward problem is written here. The function builds its spaces
from phases.mesh, so lemopt can run it on coarser meshes first.
"""

import sys

import firedrake as fd

import lemopt

name = sys.argv[1] if sys.argv[1:] else "bend"
cells = int(sys.argv[2]) if sys.argv[2:] else 100
fluid_area = {"bend": 0.08 * fd.pi, "diffuser": 0.5}[name]


def friction(fluid):
    """Brinkman's, by their interpolation. A linear one would make every cut cell a wall."""
    return 2.5e4 + (2.5e-4 - 2.5e4) * fluid * 1.1 / (fluid + 0.1)


def parabola(position, centre, width):
    return fd.max_value(1 - (2 * (position - centre) / width) ** 2, 0)


def rim_velocity(x, y):
    if name == "bend":
        inflow = fd.conditional(x < 1e-9, parabola(y, 0.8, 0.2), 0)
        return inflow, fd.conditional(y < 1e-9, -parabola(x, 0.8, 0.2), 0)
    return fd.conditional(x < 1e-9, parabola(y, 0.5, 1), 3 * parabola(y, 0.5, 1 / 3)), 0


def dissipation(phases):
    mesh = phases.mesh
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    rim = fd.Function(space.sub(0).collapse())
    rim.interpolate(fd.as_vector(rim_velocity(*fd.SpatialCoordinate(mesh))))

    def power(u, v):
        drag = friction(phases.fractions[0]) * fd.dot(u, v)
        return (fd.inner(fd.grad(u), fd.grad(v)) + drag) * fd.dx

    stokes = power(u, v) - (p * fd.div(v) + q * fd.div(u) + 1e-8 * p * q) * fd.dx
    flow = fd.Function(space)
    fd.solve(
        stokes == fd.Constant(0) * q * fd.dx,
        flow,
        bcs=fd.DirichletBC(space.sub(0), rim, "on_boundary"),
        solver_parameters={"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    )
    velocity = fd.split(flow)[0]
    return fd.assemble(power(velocity, velocity)) / 2


all_fluid = lemopt.Envelope.from_shapes(fd.UnitSquareMesh(cells, cells), [None])
optimizer = lemopt.Multilevel(
    lemopt.TapedProblem(dissipation),
    all_fluid,
    constraints=[lemopt.Constraint(lemopt.Volume(0), at_most=fluid_area)],
)
summary = lemopt.run(optimizer, f"results/stokes_{name}", names=["fluid", "solid"], void=0)
print(f"dissipated power: {summary['plain_objective']:.3f}")
