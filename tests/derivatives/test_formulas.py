"""The paper's theorem against the tape, and proof that the comparison would catch a slip."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest

import lemopt
from lemopt import Tensors
from lemopt.derivatives.causes import Mismatch
from lemopt.derivatives.tape import Recording
from lemopt.envelope import stack_of
from lemopt.physics.diffusion import diffusion_terms, energy

from conduction_cases import curved_phases, small_problem
from helpers import unit_mesh


def distance_to_tape(problem, phases):
    """Return a function from a Cofunction to its relative error, away from the boundary."""
    grid = stack_of(phases).grid
    inside = ~grid.on_boundary[:, None]
    tape = Recording(problem.functional, phases).by_shift(phases) * inside
    return lambda formula: (
        np.linalg.norm(formula.dat.data_ro * inside - tape) / np.linalg.norm(tape)
    )


# Each combination compiles kernels of its own. Other tests need those of the first two anyway.
@pytest.mark.parametrize(
    "dim, anisotropic, sources, count",
    [
        (2, True, True, 2),
        (2, False, False, 3),
        pytest.param(2, False, True, 2, marks=pytest.mark.slow),
        pytest.param(2, True, False, 3, marks=pytest.mark.slow),
        pytest.param(2, True, True, 5, marks=pytest.mark.slow),
        pytest.param(3, True, False, 2, marks=pytest.mark.slow),
        (3, False, True, 3),
        pytest.param(3, False, False, 5, marks=pytest.mark.slow),
    ],
)
def test_the_theorem_matches_the_tape(dim, anisotropic, sources, count):
    problem, phases = small_problem(dim, count, anisotropic, sources)
    assert len(phases.junctions()) > 0 or count <= dim
    lemopt.check_derivative(problem, phases, tolerance=1e-10).assert_correct()


def test_every_slip_in_a_single_term_is_caught(monkeypatch):
    problem, phases = small_problem(2, 2, anisotropic=True, sources=True)
    problem.tensors(phases)
    s1, s0 = problem._s1_terms(), problem._s0_terms()
    assert (len(s1), len(s0)) == (8, 6)
    # One kernel serves all slips: each term has a weight, and so has each wrong transposition.
    u, v, p, q = problem.fields(phases)
    sigma = problem._medium.sigma
    flipped = [term for pair in ((u, p), (v, q)) for term in diffusion_terms(sigma.T, *pair)]
    wrong = [(k, s1[k].T) for k in (2, 3, 5, 6)] + list(enumerate(flipped, start=1))
    wrong += [
        (
            8 + 2 * side + k,
            chi * fd.as_vector([energy(s.dx(axis).T, *pair) for axis in (0, 1)]),
        )
        for side, pair in enumerate(((u, p), (v, q)))
        for k, (chi, s) in enumerate(zip(problem._medium.fractions, problem._medium.conductivities))
    ]
    terms = s1 + s0 + [term for _, term in wrong]
    weights = fd.Constant(np.zeros(len(terms)))
    weighted = [weights[k] * term for k, term in enumerate(terms)]
    vectors, matrices = (
        [term for term in weighted if len(term.ufl_shape) == rank] for rank in (1, 2)
    )
    formula = Tensors(S0=sum(vectors[1:], vectors[0]), S1=sum(matrices[1:], matrices[0]), degree=4)
    error = distance_to_tape(problem, phases)

    def error_with(changes):
        values = 1.0 * (np.arange(len(terms)) < 14)
        values[list(changes)] = list(changes.values())
        weights.assign(values)
        return error(formula.distributed(phases))

    assert error_with({}) < 1e-10
    slips = [{k: factor} for k in range(14) for factor in (0, -1)]
    slips += [{k: 0, 14 + index: 1} for index, (k, _) in enumerate(wrong)]
    assert min(map(error_with, slips)) > 1e-5
    # Naming the cause, which test_causes.py covers, would compile this long formula twice more.
    monkeypatch.setattr(Mismatch, "causes", lambda mismatch: ([], mismatch._difference))
    report = lemopt.check_derivative(problem, phases, formula)
    assert not report and report.error > 1e-5


def test_a_mismatch_says_how_large_and_where():
    mesh = unit_mesh(2, 8)
    phases = lemopt.Envelope(mesh, [0, fd.SpatialCoordinate(mesh)[0] - 0.43])
    offset = fd.SpatialCoordinate(mesh) - fd.Constant([0.75, 0.25])
    theta = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))
    right = phases.fractions[1] * fd.div(theta) * fd.dx
    assert lemopt.check_derivative(lemopt.Volume(1), phases, right)
    report = lemopt.check_derivative(
        lemopt.Volume(1), phases, right + fd.exp(-200 * offset**2) * theta[0] * fd.dx
    )
    assert report.location == pytest.approx([0.75, 0.25], abs=0.06)
    assert report.phases_at_location == (0,) and 1e-3 < report.error < 0.1
    assert report.taylor_rate < 1.1
    with pytest.raises(AssertionError, match="largest at .* inside phase 0"):
        report.assert_correct()
    with pytest.raises(lemopt.InputError, match="formula must be"):
        lemopt.check_derivative(lemopt.Volume(1), phases, phases.fractions[1] * fd.dx)


def test_a_wrong_cut_cell_derivative_is_caught():
    class Careless(lemopt.Volume):
        def fraction_derivative(self, phases):
            return 1.01 * super().fraction_derivative(phases)

    report = lemopt.check_derivative(Careless(1), curved_phases(unit_mesh(2, 8), 3))
    assert report.error < 1e-12 and report.cut_cell_rate < 1.5 and not report


def test_coefficients_given_as_functions_stay_put_when_the_mesh_moves():
    mesh = unit_mesh(2, 8)
    x = fd.SpatialCoordinate(mesh)
    sigmas = [fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[0] ** 2), 3]
    data = lemopt.simulate_measurements(
        curved_phases(mesh, 2, seed=1), sigmas, [{1: 1, 2: -1}], mesh
    )
    problem = lemopt.KohnVogelius(mesh, sigmas, [{1: 1, 2: -1}], data)
    lemopt.check_derivative(problem, curved_phases(mesh, 2)).assert_correct()


@pytest.mark.parametrize("anisotropic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_voltage_fit_matches_the_tape(anisotropic):
    problem, phases = small_problem(
        2, 2 if anisotropic else 3, anisotropic, anisotropic, lemopt.VoltageFit
    )
    lemopt.check_derivative(problem, phases, tolerance=1e-10).assert_correct()


@pytest.mark.parametrize("dim, count", [(2, 16), (3, 5)])
def test_volumes_and_tensions_match_the_tape(dim, count):
    phases = curved_phases(unit_mesh(dim, 8 if dim == 2 else 4), count)
    problem = 2 * lemopt.Perimeter({(0, 1): 1.7, (1, 2): 0.4}) - lemopt.Volume(2) / 3
    lemopt.check_derivative(problem, phases, tolerance=1e-10).assert_correct()


def test_the_users_tape_and_mesh_are_left_alone():
    import firedrake.adjoint  # noqa: F401

    mesh = unit_mesh(2, 8)
    before = mesh.coordinates.dat.data_ro.copy()
    assert not pyadjoint.annotate_tape()
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            problem, phases = small_problem(2, 3)
            assert lemopt.check_derivative(problem, phases)
            lemopt.Multilevel(
                problem + 1e-6 * lemopt.Perimeter(), phases.redistanced(), iterations=4
            ).run()
            lemopt.Metric().descent(problem.tensors(phases).boundary(phases))
            assert pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    assert tape.get_blocks() == []
    assert np.array_equal(mesh.coordinates.dat.data_ro, before)
