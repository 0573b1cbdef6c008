"""What speed.py compares with, each printed as JSON: baselines.py NAME [ARGUMENT ...]"""

import json
import sys
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from petsc4py import PETSc

import lemopt
from lemopt.case import domain
from lemopt.case.reader import read_case
from lemopt.core.process import one_thread
from lemopt.kinds import kinds
from lemopt.physics.conduction.study import finer_mesh


def seconds(task, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def conductivity(mesh):
    _, y = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(y < 0.5, 3, 1))


def floor():
    """Two refactorizations and four solves of 11 columns, by each direct solver and ordering."""
    mesh = fd.UnitSquareMesh(255, 255)
    space = fd.FunctionSpace(mesh, "CG", 1)
    form = (
        conductivity(mesh)
        * fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space)))
        * fd.dx
    )
    matrices = [
        fd.assemble(form, bcs=fd.DirichletBC(space, 0, sides)).petscmat
        for sides in [(1, 2), (3, 4)]
    ]
    loads = PETSc.Mat().createDense(
        (space.dim(), 11), array=np.random.default_rng(0).normal(size=11 * space.dim())
    )
    solution, found = loads.duplicate(), {}
    for package, ordering in [
        ("mumps", None),
        ("cholmod", None),
        ("cholmod", "nd"),
        ("cholmod", "metisnd"),
        ("petsc", "nd"),
    ]:
        solvers = [PETSc.KSP().create() for _ in matrices]
        for solver, matrix in zip(solvers, matrices):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            solver.setType("preonly")
            solver.pc.setType("cholesky")
            solver.pc.setFactorSolverType(package)
            solver.setOperators(matrix)
            if ordering:
                solver.pc.setFactorOrdering(ordering)

        def iteration(solvers=solvers):
            for solver, matrix in zip(solvers, matrices):
                matrix.stateIncrease()
                solver.setUp()
            for solver in 2 * solvers:
                solver.matSolve(loads, solution)

        with one_thread():
            found[f"{package} {ordering or 'default'}"] = seconds(iteration, 7)
    return found


def plain():
    """One iteration as a plain script writes it: 44 calls of solve, and 11 assemblies of S1."""

    def iteration(cells):
        mesh = fd.UnitSquareMesh(cells, cells)
        space, sigma = fd.FunctionSpace(mesh, "CG", 1), conductivity(mesh)
        w, theta = fd.TestFunction(space), fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))
        form = sigma * fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(w)) * fd.dx
        data = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)[0] - 0.5)
        began = time.perf_counter()
        for _ in range(11 if cells > 4 else 1):
            u, v, p, q = (fd.Function(space) for _ in range(4))
            for state, sides in ((u, (1, 2)), (v, (3, 4))):
                fd.solve(form == data * w * fd.ds, state, bcs=fd.DirichletBC(space, data, sides))
            for adjoint, gap, sides in ((p, v - u, (1, 2)), (q, u - v, (3, 4))):
                fd.solve(form == gap * w * fd.dx, adjoint, bcs=fd.DirichletBC(space, 0, sides))
            products = sigma * (fd.outer(fd.grad(u), fd.grad(p)) + fd.outer(fd.grad(v), fd.grad(q)))
            tensor = ((u - v) ** 2 / 2 + fd.tr(products)) * fd.Identity(2) - 2 * fd.sym(products)
            fd.assemble(fd.inner(tensor, fd.grad(theta)) * fd.dx)
        return time.perf_counter() - began

    iteration(4)
    return iteration(255)


def voltages(case, table, noise):
    """Write a case's voltages as a table."""
    case = read_case(Path(case), kinds())
    mesh = domain.case_mesh(case)
    fine = finer_mesh(case, mesh) if mesh.geometric_dimension == 2 else mesh
    sigmas = domain.per_phase(case, "conductivity", fine)
    data = lemopt.simulate_measurements(
        domain.shaped(case, "truth", fine),
        sigmas,
        lemopt.paper_currents(fine),
        mesh,
        noise=float(noise),
    )
    names = [*"xyz"[: data.points.shape[1]], *(f"h{k + 1}" for k in range(data.voltages.shape[1]))]
    np.savetxt(
        table,
        np.hstack([data.points, data.voltages]),
        "%.9g",
        ",",
        header=",".join(names),
        comments="",
    )


def band():
    mesh = fd.UnitSquareMesh(512, 512)
    x, y = fd.SpatialCoordinate(mesh)
    phases = lemopt.Envelope(mesh, [0, y - x, 1 - x - y])
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.as_vector([fd.sin(3 * y), fd.cos(3 * x)])
    )
    return [
        seconds(lambda flag=flag: phases.transported(velocity, 10 / 512, narrow_band=flag), 3)
        for flag in (False, True)
    ]


if __name__ == "__main__":
    print(
        json.dumps(
            {f.__name__: f for f in (floor, plain, voltages, band)}[sys.argv[1]](*sys.argv[2:])
        )
    )
