"""SIMP by pyMOTO, with a filter of two cells.

`design` takes any problem of two phases, with continuation and MMA. `densities` is pyMOTO's own
compliance: p = 3, 100 iterations. As a script this designs the cantilever with it on 160 × 80
cells, and has no Firedrake to load; so lemopt is imported only within functions.
"""

from unittest.mock import patch

import numpy as np
from scipy import sparse

with patch("matplotlib.use"):  # pyMOTO asks for a window
    import pymoto as pym

STEPS = 40  # at each power
RADIUS = 2  # of the filter, in cells
SCALE = 100  # of the objective and the constraints; near 1, MMA's own damping slows it down


def densities(shape, nodes, held, forces, share):
    """The filtered densities, indexed by x, y and z. `held` and `forces` have a row a node."""
    domain, dim = pym.VoxelDomain(*shape), len(shape)
    unknowns = dim * domain.get_nodenumber(*nodes.T)[:, None] + np.arange(dim)
    load, design = np.zeros(dim * domain.nnodes), pym.Signal("design", np.full(domain.nel, share))
    load[unknowns] = forces
    with pym.Network() as network:
        filtered = pym.DensityFilter(domain, radius=RADIUS)(design)
        moduli = pym.MathExpression("1e-4 + (1 - 1e-4) * inp0^3")(filtered)
        stiffness = pym.AssembleStiffness(domain, bc=unknowns[held])(moduli)
        solve = pym.LinSolve(solver=quickest_solver(domain), hermitian=True)
        compliance = pym.EinSum("i,i->")(solve(stiffness, load), load)
    pym.minimize_oc(design, compliance, network, maxit=100, tolx=0, tolf=0, verbosity=0)
    return filtered.state.reshape(shape[::-1]).T


def quickest_solver(domain):
    """CHOLMOD in 2D. In 3D, CG to a loose tolerance with geometric multigrid on three levels."""
    direct = pym.solvers.SolverSparseCholeskyScikit()
    if domain.dim == 2:
        return direct
    fine = pym.solvers.GeometricMultigrid(domain, smooth_steps=2)
    fine.inner_level = pym.solvers.GeometricMultigrid(
        fine.sub_domain, smooth_steps=2, inner_level=direct
    )
    return pym.solvers.CG(preconditioner=fine, tol=1e-5)


def design(problem, constraints, mesh, solid=0, powers=(1, 1.5, 2, 3), frozen=None):
    """An Envelope of two phases, cut where it keeps the grey volume within any bounds on volume.

    Equations see the share of the phase `solid` raised to each power in turn. For a problem with
    an interpolation of its own, as Brinkman flow has, give `powers=(1, 1, 1, 1)`. One rank only.
    """
    from scipy.optimize import brentq

    import lemopt
    from lemopt.core.simplices import Simplices
    from lemopt.relaxation.mixing import mixed
    from lemopt.strategy.levels import Level

    grid = Simplices.of(mesh)
    # What a problem freezes, such as the cells under a load, holds for SIMP as it does for lemopt.
    asked = Level(mesh, problem, constraints, {}).guidance(
        mixed(grid, np.full((len(grid.cells), 2), 0.5))
    )
    regions = Level(mesh, problem, constraints, frozen or {}, asked.frozen).restrictions
    least, most = volume_bounds(constraints, solid, grid.volume)
    share = most if most < 1 else least or 0.5
    start = regions.filled(np.full(len(grid.points), share), np.arange(2) == solid)
    nodal, grey = optimum(problem, constraints, grid, solid, powers, start, regions.inner)
    goal = np.clip(grey @ grid.volumes, least * grid.volume, most * grid.volume)
    level = cone(grid, grid.points, grid.vertex_sizes) @ nodal

    def cut(threshold):
        phi = grid.function((level - threshold) * grid.spacing * (-1 if solid else 1))
        return regions.imposed(lemopt.Envelope(mesh, [0, phi]))

    return cut(brentq(lambda threshold: cut(threshold).volumes()[solid] - goal, -0.01, 1.01))


def optimum(problem, constraints, grid, solid, powers, start, pinned):
    """The variables, which are at the vertices, and the filtered densities of the cells."""
    free, held = ~pinned, pinned[grid.cells].all(axis=1)
    smooth = cone(grid, grid.cell_means(grid.points), grid.cell_means(grid.vertex_sizes))
    smooth = sparse.diags_array(1.0 * ~held) @ smooth
    fixed, smooth = smooth @ (start * pinned) + held * grid.cell_means(start), smooth[:, free]
    functionals = [problem, *(c.functional for c in constraints)]

    def responses(x, power):
        return penalized(functionals, grid, np.clip(smooth @ x + fixed, 0, 1), solid, power)

    x = start[free]
    slopes = responses(x, powers[0])[1] / grid.volumes
    if np.all(np.ptp(slopes, axis=1) <= 1e-6 * np.abs(slopes).max(axis=1)):
        # An even start would stay even, as in a periodic cell. So the middle becomes a hole.
        radii = np.linalg.norm(grid.points[free] - grid.bounds.mean(axis=0), axis=1)
        x = 1.0 * (radii > grid.ball_radius((1 - x.mean()) * grid.volume))
        powers = [max(powers)] * len(powers)  # a low power would make it even again
    count = 1 + sum(b is not None for c in constraints for b in (c.equals, c.at_least, c.at_most))
    signals = [pym.Signal(f"g{row}", 0.0) for row in range(count)]
    for power in powers:
        mma = pym.MMA(pym.Signal("x", x), signals, pym.Network(), move=0.2, epsimin=1e-9)
        for _ in range(STEPS):
            values, slopes = responses(x, power)
            x = mma.step(x, *rows(constraints, values, slopes @ smooth))[0]
    nodal = start.copy()
    nodal[free] = x
    return nodal, smooth @ x + fixed


def rows(constraints, values, slopes):
    """The objective and the rows g ≤ 0 for MMA, and their slopes."""
    # Sizes come from the slopes, since a value or a bound may be zero.
    sizes = np.maximum(np.abs(slopes).sum(axis=1), 1e-300)
    g, dg = [0.0], [slopes[0] / sizes[0]]
    for k, c in enumerate(constraints, start=1):
        sides = [(1, c.at_most), (-1, c.at_least)]
        if c.equals is not None:
            # With both sides at once MMA hardly moves. So take the one that is clearly violated,
            # or else the one that the objective pushes against.
            gap = (values[k] - c.equals) / sizes[k]
            side = gap if abs(gap) > 0.005 else -slopes[0] @ slopes[k]
            sides = [(1 if side >= 0 else -1, c.equals)]
        for sign, bound in sides:
            if bound is not None:
                g.append(sign * (values[k] - bound) / sizes[k])
                dg.append(sign * slopes[k] / sizes[k])
    return SCALE * np.array(g), SCALE * np.array(dg)


def penalized(functionals, grid, grey, solid, power):
    """Values, and slopes by the cells' densities. Measures such as Volume see no power."""
    from lemopt.problems.base import as_sum
    from lemopt.relaxation.mixing import mixed

    phases = {
        p: mixed(grid, np.where(np.arange(2) == solid, grey[:, None] ** p, 1 - grey[:, None] ** p))
        for p in {1, power}
    }
    values, slopes = np.zeros(len(functionals)), np.zeros((len(functionals), len(grey)))
    for row, functional in enumerate(functionals):
        for weight, term in as_sum(functional).terms:
            p = 1 if term.is_geometric else power
            values[row] += weight * term.value(phases[p])
            both = term.fraction_derivative(phases[p])
            slopes[row] += weight * p * grey ** (p - 1) * (both[:, solid] - both[:, 1 - solid])
    return values, slopes


def cone(grid, points, sizes):
    """The density filter, as a matrix from the vertices to points where cells have these sizes."""
    from scipy.spatial import KDTree

    near = KDTree(grid.points).query_ball_point(points, RADIUS * sizes)
    rows, columns = np.repeat(np.arange(len(points)), list(map(len, near))), np.concatenate(near)
    distances = np.linalg.norm(points[rows] - grid.points[columns], axis=1)
    weights = (RADIUS * sizes[rows] - distances) * grid.vertex_volumes[columns]
    weights /= np.bincount(rows, weights)[rows]
    return sparse.csr_array((weights, (rows, columns)), (len(points), len(grid.points)))


def volume_bounds(constraints, solid, whole):
    """The least and the largest share of the domain that the constraints allow the solid."""
    import lemopt

    least, most = 0.0, 1.0
    for c in constraints:
        if isinstance(c.functional, lemopt.Volume):
            low, high = (c.at_least, c.at_most) if c.equals is None else (c.equals, c.equals)
            low, high = (low or 0) / whole, 1 if high is None else high / whole
            if c.functional.phase != solid:
                low, high = 1 - high, 1 - low
            least, most = max(least, low), min(most, high)
    return least, most


if __name__ == "__main__":
    nodes = np.indices((161, 81)).reshape(2, -1).T
    loaded = (nodes[:, 0] == 160) & (abs(nodes[:, 1] - 40) <= 4)
    densities(
        (160, 80), nodes, np.outer(nodes[:, 0] == 0, [True] * 2), np.outer(loaded, [0, -1]), 0.5
    )
