"""Steps of a 3D cantilever on two ranks over one, built in and taped. Keep the machine idle.

    ./run python benchmarks/design_ranks.py [CELLS]    # along the beam; by default 56

Both solve by CG with multigrid. A sharp value includes making the fitted mesh.
"""

import json
import sys
import time
from itertools import combinations

import numpy as np
from speed import launch

STEPS = 3
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9}


def compliance(phases):
    import firedrake as fd  # late, here and below: a process that has started MPI cannot launch it

    space, x = fd.VectorFunctionSpace(phases.mesh, "CG", 1), fd.SpatialCoordinate(phases.mesh)
    u, v, w = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    units = [fd.unit_vector(axis, 3) for axis in range(3)]
    turns = [x[a] * units[b] - x[b] * units[a] for a, b in combinations(range(3), 2)]
    with fd.adjoint.stop_annotating():
        modes = fd.VectorSpaceBasis([fd.Function(space).interpolate(m) for m in units + turns])
        modes.orthonormalize()
    law = (fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + 0.75 * fd.div(u) * fd.div(v)) / 1.3
    load, clamp = -v[2] * fd.ds(2), fd.DirichletBC(space, 0, 1)
    balance = phases.mix([1, 1e-4]) * law * fd.dx == load
    fd.solve(balance, w, bcs=clamp, solver_parameters=MULTIGRID, near_nullspace=modes)
    return fd.assemble(fd.action(load, w))


def seconds(cells):
    """Of a step and of a sharp value, after the first of each, which also checks the tape."""
    import firedrake as fd
    import firedrake.adjoint

    import lemopt
    from lemopt.core.boxes import box_mesh

    def timed(task):
        mesh.comm.barrier()
        began = time.perf_counter()
        task()
        return time.perf_counter() - began

    mesh = box_mesh([cells, cells // 4, cells // 2], [2, 0.5, 1])
    x, y, z = fd.SpatialCoordinate(mesh)
    holes = [fd.sqrt((x - a) ** 2 + (y - 0.1) ** 2 + (z - 0.51) ** 2) - 0.33 for a in (0.55, 1.4)]
    start, found = lemopt.Envelope.from_shapes(mesh, [holes]), {}
    volume = lemopt.Constraint(lemopt.Volume(0), equals=start.volumes()[0])
    for name, problem in [
        ("built-in", lemopt.Compliance(mesh, [1, 1e-4], 0.3, [{2: (0, 0, -1)}], clamped=1)),
        ("taped", lemopt.TapedProblem(compliance)),
    ]:
        optimizer = lemopt.LBFGS(problem, start, constraints=[volume])
        optimizer.expect_step(1 / cells)
        steps = [timed(optimizer.__next__) for _ in range(2 + STEPS)]
        found[f"{name} step"] = np.median(steps[2:])
        problem.sharp_value(start)
        found[f"{name} sharp value"] = timed(lambda p=problem, o=optimizer: p.sharp_value(o.phases))
    if mesh.comm.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        seconds(int(sys.argv[2]))
    else:
        cells = sys.argv[1] if sys.argv[1:] else 56
        launch(__file__, "measure", 8)  # compiles the kernels
        one, two = (json.loads(launch(__file__, "measure", cells, ranks=n)[0]) for n in (1, 2))
        for name in one:
            print(f"{name}: {two[name]:.2f} / {one[name]:.2f} s = {two[name] / one[name]:.2f}")
