"""A taped value and derivative over one plain call of the function: taped.py [NAME ...]

Times are this process's, so a busy second core does not count. Each is the mean over some designs.
"""

import sys
import time

import firedrake as fd
import numpy as np

import lemopt

DESIGNS = 14


def elasticity(phases):
    space = fd.VectorFunctionSpace(phases.mesh, "CG", 1)
    u, v, w = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    y = fd.SpatialCoordinate(phases.mesh)[1]
    load = fd.conditional(abs(y - 0.5) < 0.05, -2.0, 0.0) * v[1] * fd.ds(2)
    law = 0.8 * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + 0.6 * fd.div(u) * fd.div(v)
    fd.solve(phases.mix([1, 1e-4]) * law * fd.dx == load, w, bcs=fd.DirichletBC(space, 0, 1))
    return fd.assemble(fd.action(load, w))


def stokes(phases):
    mesh = phases.mesh
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow, y = fd.Function(space), fd.SpatialCoordinate(mesh)[1]
    (u, p), (v, q) = fd.split(flow), fd.TestFunctions(space)

    def power(u, v):
        return (fd.inner(fd.grad(u), fd.grad(v)) + phases.mix([0, 2.5e4]) * fd.dot(u, v)) * fd.dx

    rim = fd.Function(space.sub(0).collapse()).interpolate(fd.as_vector([y * (1 - y), 0]))
    balance = power(u, v) - (p * fd.div(v) + q * fd.div(u)) * fd.dx
    fd.solve(balance == 0, flow, bcs=fd.DirichletBC(space.sub(0), rim, (1, 3, 4)))
    return fd.assemble(power(u, u))


def nonlinear(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    t, w = fd.Function(space), fd.TestFunction(space)
    flux = phases.mix([1, 50]) * (1 + 4 * t**2) * fd.grad(t)
    fd.solve((fd.dot(flux, fd.grad(w)) - w) * fd.dx == 0, t, bcs=fd.DirichletBC(space, 0, 1))
    return fd.assemble(t * fd.dx)


def time_loop(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    new, old, wall = fd.Function(space), fd.Function(space), fd.DirichletBC(space, 0, 1)
    step = (20 * u * v + phases.mix([1, 50]) * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx
    problem = fd.LinearVariationalProblem(step, (20 * old + 1) * v * fd.dx, new, wall)
    solver = fd.LinearVariationalSolver(problem)
    for _ in range(20):
        solver.solve()
        old.assign(new)
    return fd.assemble(new**2 * fd.dx)


def loop_of_solves(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    new, old, wall = fd.Function(space), fd.Function(space), fd.DirichletBC(space, 0, 1)
    step = (20 * u * v + phases.mix([1, 50]) * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx
    for _ in range(20):
        fd.solve(step == (20 * old + 1) * v * fd.dx, new, bcs=wall)
        old.assign(new)
    return fd.assemble(new**2 * fd.dx)


CASES = {
    "elasticity": (elasticity, 80),
    "small_elasticity": (elasticity, 20),
    "stokes": (stokes, 40),
    "nonlinear": (nonlinear, 80),
    "time_loop": (time_loop, 80),
    "loop_of_solves": (loop_of_solves, 80),
}


def designs(cells):
    """Plates of 1.5 × 1 with four holes, which grow from one to the next."""
    mesh = fd.RectangleMesh(3 * cells // 2, cells, 1.5, 1)
    x, y = fd.SpatialCoordinate(mesh)
    centres = [(0.41, 0.3), (0.43, 0.72), (0.98, 0.33), (1.03, 0.69)]
    for radius in np.linspace(0.1111, 0.1333, DESIGNS + 2):
        holes = [fd.sqrt((x - a) ** 2 + (y - b) ** 2) - radius for a, b in centres]
        yield lemopt.Envelope.from_shapes(mesh, [holes])


def seconds(function, cells):
    """Those of a plain call, and of a value and a derivative on the fixed and the fitted mesh."""
    problems = [lemopt.TapedProblem(function, fitted=fitted) for fitted in (False, True)]
    tasks = [function, *(problem.cut_cell_derivative for problem in problems)]
    times = []
    for phases in designs(cells):
        phases.fractions  # noqa: B018  (cutting the cells belongs to none of the three)
        for task in tasks:
            began = time.process_time()
            task(phases)
            times.append(time.process_time() - began)
    # The first two designs pay for compiling, and for the checks of the tape.
    return np.mean(np.reshape(times, (-1, len(tasks)))[2:], axis=0)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        plain, fixed, fitted = seconds(*CASES[name])
        ratios = f"taped {fixed / plain:.2f}, fitted {fitted / plain:.2f}"
        print(f"{name}: a plain call {plain:.3f} s; {ratios}", flush=True)
