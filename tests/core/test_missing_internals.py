"""Without an internal, lemopt gives the same results or refuses the feature that needs it.

Firedrake keeps its names; they are hidden where lemopt looks them up. As a script, this checks the
public ways on any number of ranks.
"""

import re
import sys
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from types import SimpleNamespace
from unittest.mock import Mock, patch

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt.core import cones
from lemopt.core.boxes import box_mesh
from lemopt.core.internals import on_each_compilation, patches, support
from lemopt.core.simplices import Simplices
from lemopt.errors import Caveat, SetupError
from lemopt.linear import cholesky
from lemopt.problems.sharp import tried_sharp_value

import idioms
from commands import launch
from fitted_cases import check_fitted, in_one_phase
from helpers import ROOT, ball

GONE_WITH_PYOP2 = ("_Facets", "plex_renumbering", "get_entity_classes", "dof_dset")
NUMBERING = ("validate_mesh", "complete_facet_labels", "closure_ordering", *GONE_WITH_PYOP2[1:3])
FOR_SPEED = (*NUMBERING, "get_assembler", "_solve_varproblem")


@contextmanager
def hidden(*words):
    """Hide the names that have one of these parts. Yield the set of all that are asked for."""
    asked = set()

    def resolve(name):
        asked.add(name)
        if set(words) & {name, *re.split("[:.]", name)}:
            raise AttributeError(name)
        return resolve_name(name)

    with patch.object(support, "resolve_name", resolve):
        yield asked


@contextmanager
def without_shortcuts():
    with ExitStack() as stack:
        stack.enter_context(hidden(*FOR_SPEED))
        stack.enter_context(patch.object(cones, "ctypes", SimpleNamespace(CDLL=lambda _: object())))
        stack.enter_context(patch.object(cholesky, "cython_lapack", object()))
        stack.callback(cholesky._lapack.cache_clear)
        cholesky._lapack.cache_clear()
        yield


def disc(dim=2):
    """On a new mesh, which has kept nothing."""
    mesh = box_mesh([6 if dim == 2 else 3] * dim, [1] * dim)
    return lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.57, 0.21, 0.4)[:dim], 0.36)])


def slope(derivative):
    """Along a velocity that does not depend on the numbering."""
    grid = Simplices.of(derivative.function_space().mesh())
    return grid.dot(derivative.dat.data_ro, np.sin(1 + 3 * grid.points))


def built_in():
    phases = disc()
    sink = lemopt.HeatSink(phases.mesh, [1, 100], [1, 1], [1])
    limit = lemopt.Constraint(lemopt.Volume(1), at_most=0.4)
    steps = lemopt.Multilevel(sink, phases, constraints=[limit], iterations=3)
    sharp = sink.sharp_value(phases), slope(sink.sharp_derivative(phases))
    return [*sharp, *(step.objective for step in steps), check_fitted(disc(3))]


def taped(function, fitted=False):
    problem, phases = lemopt.TapedProblem(function, fitted=fitted), disc()
    return [problem.value(phases), slope(problem.cut_cell_derivative(phases))]


def solved(phases):
    return idioms.energy(idioms.Plate(phases).state())


def projected(phases):
    plate = idioms.Plate(phases)
    return idioms.energy(idioms.PROJECTIONS["with_a_degree"](plate, plate.kappa * plate.x**4))


def by_a_solver(phases):
    plate = idioms.Plate(phases)
    idioms.linear_solver(plate, fd.DirichletBC(plate.space, 0, 1))()
    return idioms.energy(plate.u)


def figures():
    return [*built_in(), *taped(solved), *taped(in_one_phase, fitted=True)]


@pytest.fixture(scope="module")
def expected():
    return figures()


def test_the_tested_firedrake_has_every_name():
    """Or a slower way would be taken unnoticed."""
    text = "".join(path.read_text() for path in (ROOT / "lemopt/core/internals").glob("*.py"))
    names = re.findall(r'"((?:firedrake|pyop2|pyadjoint)[\w.]*:[\w.]+)"', text)
    assert set(FOR_SPEED) <= {name.partition(":")[2] for name in names}
    assert [name for name in names if not support.has(name)] == []
    assert len(cholesky._lapack()) == 3
    with patch.object(cones, "_one_by_one", side_effect=AssertionError):
        assert cones.Cones(fd.UnitSquareMesh(1, 1).topology_dm).dim == 2


def test_nothing_needs_the_names_that_leave_with_pyop2(expected):
    with hidden(*GONE_WITH_PYOP2):
        assert figures() == pytest.approx(expected, rel=1e-8)


def test_only_an_absent_interface_needs_the_sets_of_facets():
    def length(phases):
        return fd.assemble(1 * fd.dS(phases.interface_tag(0, 1), domain=phases.mesh))

    def misplaced(phases):
        return fd.assemble(1 * fd.ds(phases.interface_tag(0, 1), domain=phases.mesh))

    empty = lemopt.Envelope.from_shapes(disc().mesh, [None])
    with hidden("_Facets"):
        with pytest.raises(lemopt.InputError, match=r"with dS\("):
            taped(misplaced, fitted=True)
        with pytest.raises(SetupError, match="_Facets is missing"):
            lemopt.TapedProblem(length, fitted=True).value(empty)


def test_the_public_ways_give_the_same_results(expected):
    with without_shortcuts():
        assert figures() == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_the_public_ways_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr


def test_built_in_problems_need_nothing_of_the_tape(expected):
    with hidden("adjoint_utils", "projection", "solving", "pyadjoint", "Mesh"):
        found = built_in()
        with pytest.raises(SetupError, match=r"is missing. Use Firedrake 2026\.10"):
            taped(solved)
    assert found == pytest.approx(expected[: len(found)], rel=1e-8)


@pytest.mark.parametrize("function, fitted", [(projected, False), (in_one_phase, True)])
def test_no_patch_that_a_result_needs_is_left_out(function, fitted):
    taped(function, fitted)  # which loads the kernels, once and for all
    with hidden() as asked:
        taped(function, fitted)
    unused = patches.PROJECTION_SWITCHES if fitted else patches.SOLVE_BLOCKS
    needed = {
        n for n in asked - {*unused} if n.partition(":")[2] not in ("", "_Facets", *FOR_SPEED)
    }
    assert len(needed) > 20
    for name in needed:
        message = re.escape(f"{name.replace(':', '.')} is missing. Use Firedrake 2026.10")
        with hidden(name), pytest.raises(SetupError, match=message):
            taped(function, fitted)


@pytest.mark.parametrize(
    "name, refused, spared",
    [("SolveVarFormBlock", solved, by_a_solver), ("annotate_tape", projected, solved)],
)
def test_only_the_calls_that_cannot_be_taped_are_refused(name, refused, spared):
    known = taped(spared)
    with hidden(name):
        assert taped(spared) == pytest.approx(known, rel=1e-10)
        with pytest.raises(SetupError, match=f"{name} is missing"):
            taped(refused)
    with hidden(name, "GenericSolveBlock"), pytest.raises(SetupError, match="is missing"):
        taped(spared)


def test_a_sharp_value_that_is_refused_gives_a_warning():
    with hidden("Mesh"), pytest.warns(Caveat, match="could not be checked.*Mesh is missing"):
        assert tried_sharp_value(lemopt.TapedProblem(solved), disc(), needed=False) is None


def test_the_note_on_compiling_can_be_done_without():
    with hidden("op2"), patch.object(fd, "op2") as op2:
        on_each_compilation(Mock())
    assert not op2.mock_calls


if __name__ == "__main__":
    quickly = figures()
    with without_shortcuts():
        assert figures() == pytest.approx(quickly, rel=1e-8)
