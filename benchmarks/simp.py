"""SIMP by pyMOTO with CHOLMOD: p = 3, a filter of two cells, 100 iterations.

As a script it designs the cantilever on 160 × 80 cells, with no Firedrake to load.
"""

from unittest.mock import patch

import numpy as np
from scipy import ndimage

with patch("matplotlib.use"):  # pyMOTO asks for a window
    import pymoto as pym


def densities(shape, nodes, held, forces, share):
    """The filtered densities, with row 0 on top. `held` and `forces` have a row for each node."""
    domain = pym.VoxelDomain(*shape)
    unknowns = 2 * domain.get_nodenumber(*nodes.T)[:, None] + [0, 1]
    load, design = np.zeros(2 * domain.nnodes), pym.Signal("design", np.full(domain.nel, share))
    load[unknowns] = forces
    with pym.Network() as network:
        filtered = pym.DensityFilter(domain, radius=2)(design)
        moduli = pym.MathExpression("1e-4 + (1 - 1e-4) * inp0^3")(filtered)
        stiffness = pym.AssembleStiffness(domain, bc=unknowns[held])(moduli)
        solve = pym.LinSolve(solver=pym.solvers.SolverSparseCholeskyScikit(), hermitian=True)
        compliance = pym.EinSum("i,i->")(solve(stiffness, load), load)
    pym.minimize_oc(design, compliance, network, maxit=100, tolx=0, tolf=0, verbosity=0)
    return filtered.state.reshape(shape[::-1])[::-1]


def labels(study, share):
    """For a study of a solid and a void: pixels six times finer, cut where that share is solid."""
    from lemopt.core.simplices import Simplices
    from lemopt.physics.elasticity.compliance import forces, held

    shape, grid = study.case["mesh"]["cells"], Simplices.of(study.mesh)
    nodes = np.round(grid.points * shape[0] / grid.bounds[1, 0]).astype(int)
    coarse = densities(shape, nodes, held(study.problem), forces(study.problem)[0], share)
    fine = ndimage.zoom(coarse, 6, order=1, mode="nearest", grid_mode=True)
    return (fine < np.quantile(fine, 1 - share)).astype(int)


if __name__ == "__main__":
    nodes = np.indices((161, 81)).reshape(2, -1).T
    loaded = (nodes[:, 0] == 160) & (abs(nodes[:, 1] - 40) <= 4)
    densities(
        (160, 80), nodes, np.outer(nodes[:, 0] == 0, [True] * 2), np.outer(loaded, [0, -1]), 0.5
    )
