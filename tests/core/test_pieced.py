import json
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake.cython import dmcommon

from lemopt.core.boxes import box_mesh
from lemopt.core.cones import Cones

from commands import launch
from conduction_cases import curved_phases


def differences(dim):
    """How many entries of a fitted mesh's tables differ from those that Firedrake would make."""
    mesh = curved_phases(box_mesh([4] * dim, [1] * dim), 3).fitted_mesh()
    plex, topology = mesh.topology_dm, mesh.topology
    counts = np.array([3, 3, 1] if dim == 2 else [4, 6, 4, 1], dtype=np.int32)
    vertices = topology._vertex_numbering.createGlobalSection(plex.getPointSF())
    closures = dmcommon.closure_ordering(plex, vertices, topology._cell_numbering, counts)
    names = "exterior_facets", "interior_facets"
    ours = [set(plex.getStratumIS(name, 1).indices) for name in names]
    dmcommon.validate_mesh(plex)
    dmcommon.label_facets(plex)
    dmcommon.complete_facet_labels(plex)
    theirs = [set(plex.getStratumIS(name, 1).indices) for name in names]
    wrong = np.count_nonzero(closures != mesh.cell_closure)
    return mesh.comm.allreduce(int(wrong) + sum(len(a ^ b) for a, b in zip(ours, theirs)))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tables_are_firedrakes(dim):
    assert differences(dim) == 0


@pytest.mark.slow
def test_the_tables_are_firedrakes_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == [0, 0]


@pytest.mark.parametrize("dim", [2, 3])
def test_facets_are_found_by_their_vertices_as_petsc_finds_them(dim):
    plex = (fd.UnitSquareMesh(2, 1) if dim == 2 else fd.UnitCubeMesh(1, 1, 1)).topology_dm
    vertices, random = np.arange(*plex.getDepthStratum(0)), np.random.default_rng(0)
    rows = np.array([random.choice(vertices, dim, replace=False) for _ in range(60)])
    joins = [plex.getFullJoin(row) for row in rows.tolist()]
    facets = range(*plex.getHeightStratum(1))
    expected = [found[0] if len(found) and found[0] in facets else -1 for found in joins]
    assert min(expected) == -1 < max(expected)
    assert Cones(plex).facets_with(rows).tolist() == expected


if __name__ == "__main__":
    found = [differences(dim) for dim in (2, 3)]
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
