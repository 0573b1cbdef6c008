"""Ways to write a function of the phases. Each builds all it uses from `phases.mesh`."""

import firedrake as fd
import numpy as np
from checkpoint_schedules import Revolve
from firedrake.adjoint import get_working_tape
from pyadjoint import annotate_tape

import lemopt

TIGHT = {"ksp_rtol": 1e-13}
KRYLOV = TIGHT | {"ksp_type": "gmres", "pc_type": "jacobi", "mat_type": "matfree"}
WALL = 3  # the interface meets it, so some of its vertices move


class Plate:
    """The usual parts of a heat equation."""

    def __init__(self, phases, space=None):
        self.mesh, self.kappa = phases.mesh, phases.mix([1, 5])
        self.space = space or self.functions("CG", 1)
        self.x, self.y = fd.SpatialCoordinate(self.mesh)
        self.trial, self.test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        self.u, self.old = fd.Function(self.space), fd.Function(self.space)
        flux = self.kappa * fd.inner(fd.grad(self.trial), fd.grad(self.test))
        self.a = (fd.inner(self.trial, self.test) + flux) * fd.dx
        ones = fd.Constant(np.ones(self.test.ufl_shape))
        self.load = fd.inner(self.old + ones, self.test) * fd.dx

    def functions(self, family, degree):
        return fd.FunctionSpace(self.mesh, family, degree)

    def state(self):
        u = fd.Function(self.space)
        fd.solve(self.a == self.load, u, bcs=fd.DirichletBC(self.space, 0, 1))
        return u

    def march(self, change, solve):
        for step in (1, 2, 3):
            change(step)
            solve()
            self.old.assign(self.u)
        return energy(self.u)


def energy(u):
    return fd.assemble(fd.inner(u, u) * fd.dx)


# Dirichlet data that change. Each gives the conditions, and what to do before a step.


def a_constant(p):
    t = fd.Constant(0)
    return fd.DirichletBC(p.space, t, WALL), lambda step: t.assign(-step)


def a_formula(p):
    t = fd.Constant(0)
    return fd.DirichletBC(p.space, t * p.x**2, WALL), t.assign


def a_real(p):
    t = fd.Function(p.functions("R", 0))
    return fd.DirichletBC(p.space, t, WALL), lambda step: t.assign(-1.0 * step)


def a_real_in_a_formula(p):
    t = fd.Function(p.functions("R", 0))
    wall = fd.DirichletBC(p.space, 10 * t * p.x, WALL)
    return wall, lambda step: t.assign(step + energy(p.old))


def a_function(p):
    data = fd.Function(p.space)
    return fd.DirichletBC(p.space, data, WALL), lambda step: data.interpolate(step * p.x**2)


def the_last_state(p):
    return fd.DirichletBC(p.space, 2 * p.old + p.x, WALL), lambda step: None


def the_solution_itself(p):
    return fd.DirichletBC(p.space, p.u, WALL), lambda step: p.u.assign(p.state() + p.old)


def set_value(p):
    wall = fd.DirichletBC(p.space, 0, WALL)
    values = {1: 2.0, 2: p.x**2 + p.old, 3: p.state()}
    return wall, lambda step: wall.set_value(values[step])


def function_arg(p):
    wall = fd.DirichletBC(p.space, 0, WALL)
    values = {1: 2.0, 2: p.state(), 3: p.x**2 + p.old}
    return wall, lambda step: setattr(wall, "function_arg", values[step])


def homogenize_and_restore(p):
    t = fd.Constant(0)
    wall = fd.DirichletBC(p.space, t * p.x**2, WALL)
    return wall, lambda step: (t.assign(step), wall.homogenize() if step == 2 else wall.restore())


def two_that_meet(p):
    (first, change), (second, also) = a_formula(p), a_real(p)
    walls = [first, second.reconstruct(sub_domain=2)]
    return walls, lambda step: (change(step), also(-step))


CHANGES = [
    *(a_constant, a_formula, a_real, a_real_in_a_formula, a_function, the_last_state),
    *(the_solution_itself, set_value, function_arg, homogenize_and_restore, two_that_meet),
]


# Ways to solve. Each gives what makes one step.


def linear(p, bcs):
    return lambda: fd.solve(p.a == p.load, p.u, bcs=bcs)


def residual(p, bcs):
    return lambda: fd.solve(fd.action(p.a, p.u) - p.load == 0, p.u, bcs=bcs)


def matrix_free(p, bcs):
    return lambda: fd.solve(p.a == p.load, p.u, bcs=bcs, solver_parameters=KRYLOV)


def linear_solver(p, bcs):
    problem = fd.LinearVariationalProblem(p.a, p.load, p.u, bcs, constant_jacobian=True)
    return fd.LinearVariationalSolver(problem).solve


def nonlinear_solver(p, bcs):
    problem = fd.NonlinearVariationalProblem(fd.action(p.a, p.u) - p.load, p.u, bcs)
    return fd.NonlinearVariationalSolver(problem, options_prefix="step").solve


def assembled(p, bcs):
    matrix = fd.assemble(p.a, bcs=bcs)
    return lambda: fd.solve(matrix, p.u, fd.assemble(p.load))


def assembled_solver(p, bcs):
    solver = fd.LinearSolver(fd.assemble(p.a, bcs=bcs))
    return lambda: solver.solve(p.u, fd.assemble(p.load))


def projector(p, bcs):
    return fd.Projector(p.kappa + p.old, p.u, bcs, TIGHT).project


SOLVERS = [
    *(linear, residual, matrix_free, linear_solver, nonlinear_solver),
    *(assembled, assembled_solver, projector),
]


def time_loop(changing, solving):
    def function(phases):
        plate = Plate(phases)
        bcs, change = changing(plate)
        return plate.march(change, solving(plate, bcs))

    function.__name__ = f"{changing.__name__}-{solving.__name__}"
    return function


def vector_data(phases):
    p, t = Plate(phases, fd.VectorFunctionSpace(phases.mesh, "CG", 1)), fd.Constant([0, 0])
    walls = [
        fd.DirichletBC(p.space, (t[0] * p.x**2, 1), WALL),
        fd.DirichletBC(p.space, t, 1),
        fd.DirichletBC(p.space.sub(1), t[1] * p.x**2 + p.old[0], 4),
    ]
    return p.march(lambda step: t.assign([step, -2 * step]), linear_solver(p, walls))


def data_on_subspaces(phases):
    space = fd.VectorFunctionSpace(phases.mesh, "CG", 1) * fd.FunctionSpace(phases.mesh, "CG", 1)
    p, t = Plate(phases, space), fd.Constant(0)
    walls = [
        fd.DirichletBC(space.sub(0).sub(1), t * p.x**2, WALL),
        fd.DirichletBC(space.sub(1), t * p.x + fd.split(p.old)[0][0], 4),
        fd.DirichletBC(space.sub(1), p.old.subfunctions[1], 1),
    ]
    return p.march(t.assign, linear(p, walls))


def fluxes_on_the_boundary(phases):
    space = fd.FunctionSpace(phases.mesh, "RT", 1) * fd.FunctionSpace(phases.mesh, "DG", 0)
    (u, p), (v, q), both = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    darcy = (phases.mix([1, 5]) * fd.inner(u, v) - p * fd.div(v) + q * fd.div(u)) * fd.dx
    fd.solve(darcy == q * fd.dx, both, fd.DirichletBC(space.sub(0), fd.Constant([0, 1]), WALL))
    return energy(both)


# Projections


def projecting(name, how):
    def function(phases):
        p = Plate(phases)
        return energy(how(p, p.kappa * p.x**4))

    function.__name__ = f"project_{name}"
    return function


def projected_in_place(p, source):
    p.u.project(source, solver_parameters=TIGHT)
    return p.u.project(p.u**2, solver_parameters=TIGHT)


def projected_aside(p, source):
    fd.project(source, p.space, annotate=False)
    p.u.project(source, annotate=False)
    return fd.project(p.state(), p.space)


ROUGH = {"solver_parameters": TIGHT, "form_compiler_parameters": {"quadrature_degree": 2}}
PROJECTIONS = {
    "with_a_degree": lambda p, f: fd.project(f, p.space, **ROUGH),
    "as_a_method": lambda p, f: p.u.project(f, **ROUGH),
    "by_a_projector": lambda p, f: fd.Projector(f, p.u, **ROUGH).project(),
    "by_position": lambda p, f: fd.project(f, p.u, fd.DirichletBC(p.space, p.x, WALL), TIGHT),
    "cell_by_cell": lambda p, f: fd.project(f, p.functions("DG", 1), **ROUGH),
    "a_step": lambda p, f: fd.project(
        p.kappa * fd.conditional(p.x < 0.13, 2, 1), p.space, solver_parameters=TIGHT
    ),
    "in_place": projected_in_place,
    "aside": projected_aside,
}


def project_onto_facets(phases):
    p = Plate(phases)
    trace = fd.project(p.state(), p.functions("DGT", 0), solver_parameters=TIGHT)
    return fd.assemble(trace**2 * fd.ds + trace("+") ** 2 * fd.dS)


# Interpolations


def interpolating(name, family, degree, formula):
    def function(phases):
        p = Plate(phases)
        return energy(p.kappa * fd.Function(p.functions(family, degree)).interpolate(formula(p)))

    function.__name__ = f"interpolate_{name}"
    return function


def field(p, family):
    return fd.Function(p.functions(family, 1)).interpolate(fd.as_vector([p.x * p.y, p.state()]))


def cubic(p):
    return fd.Function(p.functions("CG", 2)).interpolate(p.x**3 * p.y)


INTERPOLATIONS = {
    "a_formula": ("CG", 1, lambda p: fd.sin(3 * p.x) * p.y),
    "a_gradient": ("DG", 0, lambda p: (p.x * p.state()).dx(0)),
    "a_laplacian": ("DG", 0, lambda p: fd.div(fd.grad(cubic(p)))),
    "a_divergence": ("DG", 0, lambda p: fd.div(field(p, "RT"))),
    "fluxes": ("DG", 0, lambda p: field(p, "RT")[0]),
    "circulations": ("DG", 0, lambda p: field(p, "N1curl")[0]),
}


# The rest


def updates(phases):
    p = Plate(phases)
    mean, u = p.old, p.state()
    mean += u
    mean += 1.0
    mean -= 0.5 * u
    mean *= fd.Constant(2)
    mean /= 3
    load = fd.assemble(p.load)
    load += fd.assemble(u * p.test * fd.dx)
    load -= fd.assemble(p.x * p.test * fd.dx)
    load *= 2
    fd.solve(p.a == load, p.u)
    return energy(p.u)


def updates_of_a_part(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    both, u = fd.Function(space * space), Plate(phases).state()
    first, second = both.subfunctions
    first += u
    second.assign(2 * u)
    second += first
    return energy(both)


def constants(phases):
    p, t, dt = Plate(phases), fd.Constant(0), fd.Constant(0.5)
    total = 0
    for _ in range(2):
        t.assign(t + dt)
        p.old.interpolate(t * p.x)
        p.u.assign(t * p.state() + t)
        total += float(t) * energy(t * p.u)
    return total


def a_matrix_with_a_degree(phases):
    p = Plate(phases)
    mass = 50 * p.x**4 * p.trial * p.test * fd.dx
    matrix = fd.assemble(p.a + mass, form_compiler_parameters={"quadrature_degree": 2})
    fd.solve(matrix, p.u, fd.assemble(p.load))
    return energy(p.u)


def the_coordinates(phases):
    p, points = Plate(phases), phases.mesh.coordinates
    fd.solve(p.a == points[1] * p.test * fd.dx, p.u, fd.DirichletBC(p.space, points[0], WALL))
    return energy(points[0] * p.u)


def branches(phases):
    first, second = phases.volumes()
    return max(first, second) * np.exp(energy(Plate(phases).state()))


def eigenvalue(phases):
    p = Plate(phases)
    wall = fd.DirichletBC(p.space, p.x, WALL)
    wall.homogenize()
    (lowest,) = lemopt.eigenvalues(p.a, p.trial * p.test * fd.dx, bcs=wall)
    wall.restore()
    return lowest


def checkpoint_schedule(phases):
    tape, steps = get_working_tape(), iter(range(4))
    if annotate_tape():
        tape.enable_checkpointing(Revolve(4, 2))
        steps = tape.timestepper(steps)
    p = Plate(phases)
    for _ in steps:
        p.old.assign(p.state())
    return energy(p.old)


# For the fitted mesh alone


def gradient_on_an_interface(phases):
    line = fd.Submesh(
        phases.mesh, phases.mesh.topological_dimension - 1, phases.interface_tag(0, 1)
    )
    x = fd.SpatialCoordinate(line)
    f = fd.Function(fd.FunctionSpace(line, "CG", 1)).interpolate(x[0] + x[1] ** 2)
    square = fd.Function(fd.FunctionSpace(line, "DG", 0)).interpolate(fd.grad(f) ** 2 + f.dx(0))
    return fd.assemble(square * fd.dx(line))


def data_on_an_interface(phases):
    p, t = Plate(phases), fd.Constant(0)
    wall = fd.DirichletBC(p.space, t * p.x * p.y, phases.interface_tag(0, 1))
    return p.march(t.assign, linear(p, wall))


def data_on_a_submesh(phases):
    part = fd.Submesh(phases.mesh, subdomain_id=2)
    p = Plate(type("Part", (), {"mesh": part, "mix": staticmethod(max)}))
    bcs, change = a_real_in_a_formula(p)
    return p.march(change, linear_solver(p, bcs))


ON_BOTH_MESHES = [
    *(time_loop(changing, linear) for changing in CHANGES),
    *(time_loop(c, solving) for c in (a_formula, function_arg) for solving in SOLVERS[1:]),
    *(vector_data, data_on_subspaces, fluxes_on_the_boundary, project_onto_facets),
    *(projecting(*item) for item in PROJECTIONS.items()),
    *(interpolating(name, *rest) for name, rest in INTERPOLATIONS.items()),
    *(updates, updates_of_a_part, constants, a_matrix_with_a_degree),
    *(the_coordinates, branches, eigenvalue, checkpoint_schedule),
]
ON_THE_FITTED_MESH = [gradient_on_an_interface, data_on_an_interface, data_on_a_submesh]
