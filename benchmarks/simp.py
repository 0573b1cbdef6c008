"""SIMP by pyMOTO, on the grid of a lemopt case: p = 3, a filter of two cells, 100 iterations."""

from unittest.mock import patch

import numpy as np
from scipy import ndimage

from lemopt.core.simplices import Simplices
from lemopt.physics.elasticity.compliance import forces, held

with patch("matplotlib.use"):  # pyMOTO asks for a window
    import pymoto as pym


def densities(study, share):
    """The filtered densities, with row 0 on top, for a study of a solid and a void."""
    (columns, rows), grid = study.case["mesh"]["cells"], Simplices.of(study.mesh)
    side = grid.bounds[1, 0] / columns
    domain = pym.VoxelDomain(columns, rows)
    nodes = domain.get_nodenumber(*np.round(grid.points / side).astype(int).T)
    unknowns, load = 2 * nodes[:, None] + [0, 1], np.zeros(2 * domain.nnodes)
    (load[unknowns],) = forces(study.problem)
    design = pym.Signal("design", np.full(domain.nel, share))
    with pym.Network() as network:
        filtered = pym.DensityFilter(domain, radius=2)(design)
        moduli = pym.MathExpression("1e-4 + (1 - 1e-4) * inp0^3")(filtered)
        stiffness = pym.AssembleStiffness(domain, bc=unknowns[held(study.problem)])(moduli)
        compliance = pym.EinSum("i,i->")(pym.LinSolve()(stiffness, load), load)
    pym.minimize_oc(design, compliance, network, maxit=100, tolx=0, tolf=0, verbosity=0)
    return filtered.state.reshape(rows, columns)[::-1]


def labels(study, share):
    """Those densities on pixels six times finer, cut where that share is solid."""
    fine = ndimage.zoom(densities(study, share), 6, order=1, mode="nearest", grid_mode=True)
    return (fine < np.quantile(fine, 1 - share)).astype(int)
