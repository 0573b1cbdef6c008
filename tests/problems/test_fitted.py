import weakref

import firedrake as fd
import numpy as np
import pytest
from pyop2 import compilation

import lemopt
from lemopt import Constraint, Envelope, TapedProblem, Volume
from lemopt.derivatives.last_fitting import sharp_phases
from lemopt.geometry import fitting

from fitted_cases import in_one_phase, rigidity
from helpers import applied, ball, unit_mesh


def disc(cells, regular=False):
    mesh = unit_mesh(2, cells, regular)
    return Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.48), 0.3)])


def l_shape(cells):
    mesh = unit_mesh(2, cells, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    square = fd.max_value(abs(x - 0.5), abs(y - 0.5)) - 0.3
    return Envelope.from_shapes(mesh, [fd.max_value(square, fd.min_value(x, y) - 0.5)])


def test_the_derivative_of_a_discs_rigidity_is_hadamards():
    phases, problem = disc(32), TapedProblem(rigidity, fitted=True)
    swell = fd.SpatialCoordinate(phases.mesh) - fd.Constant((0.5, 0.48))
    assert problem.value(phases) == pytest.approx(np.pi * 0.3**4 / 8, rel=5e-3)
    for derivative in (problem.cut_cell_derivative, problem.distributed_derivative):
        assert applied(derivative(phases), swell) == pytest.approx(np.pi * 0.3**4 / 2, rel=1e-2)


def test_a_sum_with_fixed_terms_passes_the_check():
    problem = 0.001 * lemopt.Perimeter() - TapedProblem(rigidity, fitted=True) + 0.01 * Volume(1)
    lemopt.check_derivative(problem, disc(8)).assert_correct()


def test_a_submesh_and_formulas_of_x_follow_the_cut_points():
    mesh = unit_mesh(2, 8)
    shapes = [ball(mesh, (0.1, 0.5), 0.3), ball(mesh, (0.4, 0.6), 0.2)]
    problem = TapedProblem(in_one_phase, fitted=True)
    lemopt.check_derivative(problem, Envelope.from_shapes(mesh, shapes)).assert_correct()


@pytest.mark.parametrize("dim", [2, 3])
def test_an_interfaces_measure_has_the_derivative_of_the_perimeter(dim):
    def measure(phases):
        tags = tuple(phases.interface_tag(*pair) for pair in [(0, 1), (0, 2), (1, 2), (2, 3)])
        return fd.assemble(1 * fd.dS(tags, domain=phases.mesh))

    mesh = unit_mesh(dim, 4)
    shapes = [ball(mesh, centre[:dim], 0.4) for centre in [(0.2, 0.4, 0.3), (0.6, 0.6, 0.5)]]
    phases = Envelope.from_shapes(mesh, [*shapes, None])
    ours, known = TapedProblem(measure, fitted=True), lemopt.Perimeter()
    for name in ("cut_cell_derivative", "distributed_derivative"):
        found, expected = (getattr(p, name)(phases).dat.data_ro for p in (ours, known))
        assert found == pytest.approx(expected, abs=1e-7)


def test_a_formula_on_the_fitted_mesh_is_checked():
    def formula(phases, sign=1):
        mesh = phases.fitted_mesh()
        inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        inside.dat.data[mesh.cell_subset(2).indices] = 1
        return lemopt.Tensors(S1=sign * inside * fd.Identity(2))

    area = TapedProblem(lambda p: fd.assemble(1 * fd.dx(2, domain=p.mesh)), fitted=True)
    lemopt.check_derivative(area, disc(8), formula).assert_correct()
    assert "wrong sign" in str(lemopt.check_derivative(area, disc(8), lambda p: formula(p, -1)))


def test_the_stiffest_section_is_a_disc_and_the_run_resumes(tmp_path):
    def optimizer(iterations):
        area = Constraint(Volume(1), equals=0.27)
        problem = -TapedProblem(rigidity, fitted=True)
        return lemopt.LBFGS(problem, l_shape(20), constraints=[area], iterations=iterations)

    lemopt.run(optimizer(12), tmp_path)
    summary = lemopt.run(optimizer(22), tmp_path, resume=True)
    assert 0.985 < -summary["objective"] / (summary["volumes"][1] ** 2 / (8 * np.pi)) < 1
    assert summary["sharp_objective"] == summary["objective"] and not summary["warnings"]


def test_new_meshes_compile_nothing_and_are_freed(monkeypatch):
    meshes = []

    def watched(phases):
        meshes.append(weakref.ref(phases.mesh))
        return rigidity(phases)

    problem, phases = TapedProblem(watched, fitted=True), disc(8)
    problem.cut_cell_derivative(phases)
    meshes.clear()  # Firedrake's caches may hold the meshes that it compiled for
    drift = phases._stack.grid.function(np.full(phases._stack.grid.points.shape, 0.02))
    monkeypatch.setattr(fitting, "LITTER", 0)
    monkeypatch.setattr(compilation, "make_so", lambda *_, **__: pytest.fail("compiled again"))
    for _ in range(4):
        problem.cut_cell_derivative(phases := phases.transported(drift))
    # The last mesh is in use, and the one before it was when the garbage was last collected.
    alive = [mesh() is not None for mesh in meshes]
    assert alive[:2] == [False, False] and alive[3:] == [True]


def test_what_the_tape_misses_is_refused():
    def leaky(phases):
        area = fd.assemble(1 * fd.dx(2, domain=phases.mesh))
        return area * float(area)

    with pytest.raises(lemopt.InputError, match="has left the tape"):
        TapedProblem(leaky, fitted=True).cut_cell_derivative(disc(8))
    with pytest.raises(lemopt.InputError, match="fitted=True"):
        TapedProblem(rigidity).value(disc(8))


def test_a_function_that_only_mixes_needs_no_start():
    def moment(phases):
        x = fd.SpatialCoordinate(phases.mesh)
        return fd.assemble(phases.mix([0, fd.dot(x, x) - 0.49]) * fd.dx)

    empty = Envelope.from_shapes(unit_mesh(2, 12), [None])
    found = lemopt.Multilevel(TapedProblem(moment, fitted=True), empty, iterations=8).run().phases
    assert found.volumes()[1] == pytest.approx(np.pi * 0.49 / 4, rel=0.01)


def test_a_phase_may_be_absent():
    empty = Envelope.from_shapes(unit_mesh(2, 8), [None])
    assert TapedProblem(rigidity, fitted=True).value(empty) == 0
    with pytest.raises(lemopt.SolveError, match="absent"):  # so a trial step is shortened
        TapedProblem(in_one_phase, fitted=True).value(Envelope(empty.mesh, [0, -1]))


def test_the_wrong_measure_on_an_interface_is_refused():
    def length(phases):
        return fd.assemble(1 * fd.ds(phases.interface_tag(0, 1), domain=phases.mesh))

    with pytest.raises(lemopt.InputError, match=r"with dS\("):
        TapedProblem(length, fitted=True).value(disc(8))


def test_the_wrong_measure_is_refused_before_a_solve_on_a_submesh():
    def robin(phases):
        mesh = fd.Submesh(phases.mesh, subdomain_id=2)
        space = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        loss = fd.avg(u * v) * fd.dS((phases.interface_tag(0, 1), 1))
        fd.solve((fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx + loss == 0, u)

    with pytest.raises(lemopt.InputError, match=r"lies around this mesh.* with ds\("):
        TapedProblem(robin, fitted=True).value(disc(8))


def test_an_absent_interface_is_empty_on_a_submesh_too():
    # Firedrake gives a Submesh's new boundary the tag after the largest that it knows.
    def lengths(phases):
        mesh = fd.Submesh(phases.mesh, subdomain_id=2)
        present, absent = (fd.ds(phases.interface_tag(0, k), domain=mesh) for k in (1, 2))
        return fd.assemble(1 * present) + fd.assemble(1 * absent)

    mesh = unit_mesh(2, 8)
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.48), 0.3), None])
    found = TapedProblem(lengths, fitted=True).value(phases)
    assert found == pytest.approx(phases.interface_measure(0, 1), rel=1e-3)


def test_a_problem_of_ones_own_sees_the_same_shapes_on_the_fitted_mesh_or_may_fail(tmp_path):
    class Length(lemopt.Problem):
        def value(self, phases):
            return phases.interface_measure(0, 1)

        def on(self, mesh):
            return self

    class Stubborn(Length):
        def on(self, mesh):
            raise NotImplementedError

    summary = lemopt.run(lemopt.LBFGS(Length(), disc(8), iterations=0), tmp_path / "a")
    assert summary["sharp_objective"] == pytest.approx(summary["objective"], rel=1e-9)
    with pytest.warns(UserWarning, match="could not be checked"):
        lemopt.run(lemopt.LBFGS(Stubborn(), disc(8), iterations=0), tmp_path / "b")


def test_a_function_that_uses_tags_is_told_that_it_needs_a_start():
    area = TapedProblem(lambda phases: fd.assemble(1 * fd.dx(2, domain=phases.mesh)), fitted=True)
    with pytest.warns(UserWarning, match="No start can be found.* Give a start"):
        lemopt.Multilevel(-area, Envelope.from_shapes(unit_mesh(2, 8), [None])).run()


@pytest.mark.slow
def test_in_3d_and_from_a_coarser_mesh_a_robin_condition_gives_a_ball():
    def heat(phases):
        mesh = fd.Submesh(phases.mesh, subdomain_id=2)
        space = fd.FunctionSpace(mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        fd.solve((fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx + u * v * fd.ds == 0, u)
        return fd.assemble(u * fd.dx)

    mesh, problem = unit_mesh(3, 12, regular=True), -TapedProblem(heat, fitted=True)
    x, y, z = fd.SpatialCoordinate(mesh) - fd.Constant([0.5, 0.49, 0.51])
    start = Envelope.from_shapes(mesh, [fd.sqrt(x**2 / 2 + y**2 + 2 * z**2) - 0.28])
    lemopt.check_derivative(problem, start).assert_correct()
    volume, coarse = Constraint(Volume(1), equals=4 * np.pi * 0.3**3 / 3), [unit_mesh(3, 8, True)]
    found = lemopt.Multilevel(
        problem, start, constraints=[volume], coarse_meshes=coarse, tolerance=1e-2
    )
    exact = 4 * np.pi * (0.3**4 / 9 + 0.3**5 / 45)
    assert -found.run().objective == pytest.approx(exact, rel=0.02) and len(found.meshes) == 2


def test_a_built_in_problem_shares_the_fitted_mesh_though_a_tape_has_moved_it():
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    first, second = (
        lemopt.Envelope.from_shapes(mesh, [fd.sqrt((x - 0.5) ** 2 + (y - 0.47) ** 2) - radius])
        for radius in (0.21, 0.3)
    )
    sink, seen = lemopt.HeatSink(mesh, [1, 100], [1, 1], [1]), []
    expected = sink.sharp_derivative(first).dat.data_ro.copy()
    assert sink.sharp_value(second) != pytest.approx(sink.sharp_value(first))

    def area(phases):
        seen.append(phases.mesh)
        return fd.assemble(phases.fractions[1] * fd.dx)

    lemopt.TapedProblem(area, fitted=True).value(first)
    assert seen[0] is sharp_phases(first).mesh
    seen[0].coordinates.dat.data[:] *= 2
    assert sink.sharp_derivative(first).dat.data_ro == pytest.approx(expected)
