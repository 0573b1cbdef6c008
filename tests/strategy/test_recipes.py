"""Which recipe a run gets, and what a problem may hand to it."""

import gc
import weakref

import firedrake as fd
import pytest

import lemopt
from lemopt import Envelope, Guidance, Multilevel, Perimeter
from lemopt.motion.topology import components
from lemopt.problems.thickness import Thickness

from commands import run_case
from helpers import DEMOS, ROOT, ball, unit_mesh


class Overlap(lemopt.Problem):
    """The area in which phase 1 differs from a target, with a cost on interfaces."""

    is_misfit = True

    def __init__(self, target, **advice):
        self.wanted, self.advice = target.fractions[1].dat.data_ro, advice
        self.areas = target._stack.grid.volumes

    def value(self, phases):
        return float(self.areas @ (phases.fractions[1].dat.data_ro - self.wanted) ** 2)

    def fraction_derivative(self, phases):
        slopes = 2 * self.areas * (phases.fractions[1].dat.data_ro - self.wanted)
        return slopes[:, None] * [0, 1]

    def guidance(self, phases):
        return Guidance(perimeter_weight=1e-3, **self.advice)


def test_the_summary_names_the_recipe(tmp_path):
    mesh = unit_mesh(2, 8)
    start = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)])
    optimizers = {
        "design": Multilevel(Perimeter(), start, iterations=1),
        "fit": Multilevel(Perimeter() + Overlap(start), start, iterations=1),
        None: lemopt.LBFGS(Perimeter(), start, iterations=1),
    }
    for name, optimizer in optimizers.items():
        assert lemopt.run(optimizer, tmp_path, overwrite=True)["recipe"] == name


@pytest.mark.parametrize("with_move", [False, True])
def test_a_problems_own_move_finds_a_piece_that_no_nucleus_offers(with_move):
    mesh = unit_mesh(2, 24)
    near, far = ball(mesh, (0.3, 0.3), 0.2), ball(mesh, (0.75, 0.75), 0.15)
    both = Envelope.from_shapes(mesh, [[near, far]])
    roughly = Envelope.from_shapes(mesh, [[near, ball(mesh, (0.7, 0.7), 0.1)]])
    moves = (lambda phases: [roughly]) if with_move else None
    problem = 1.0 * Overlap(both, nuclei=lambda adapted: [], moves=moves)
    result = Multilevel(problem, Envelope(mesh, [0, near])).run().phases
    assert sum(piece.phase for piece in components(result._stack)) == 1 + with_move
    if with_move:
        assert result.volumes() == pytest.approx(both.volumes(), abs=0.005)


@pytest.mark.filterwarnings("ignore:The fit ends far below the noise")
@pytest.mark.parametrize("width", [0.25, 0.55])
def test_a_fit_removes_a_large_piece_that_the_data_do_not_see(width):
    """Its straight interface gives a descent no reason to move."""
    mesh = unit_mesh(2, 16, regular=True)
    disc, band = ball(mesh, (0.8, 0.5), 0.15), fd.SpatialCoordinate(mesh)[0] - width
    truth = Envelope.from_shapes(mesh, [disc, None])

    def mean_square(phases):
        return fd.assemble((phases.fractions[1] - truth.fractions[1]) ** 2 * fd.dx)

    problem = lemopt.Misfit(mean_square, noise=0.01, readings=300)
    result = Multilevel(problem, Envelope.from_shapes(mesh, [disc, band])).run().phases
    assert result.volumes() == pytest.approx(truth.volumes(), abs=0.003)


def test_a_fit_keeps_a_least_thickness():
    mesh = unit_mesh(2, 32)
    y = fd.SpatialCoordinate(mesh)[1]
    thin, thick = (Envelope(mesh, [0, abs(y - 0.51) - half]) for half in (0.05, 0.1))
    result = Multilevel(Overlap(thin), thick, min_thickness={1: 0.14}).run().phases
    assert not Thickness({1: 0.14}).violation(result)
    assert result.volumes()[1] == pytest.approx(0.14, rel=0.06)


def test_a_problem_on_the_fitted_mesh_goes_with_that_mesh_or_with_its_original():
    class Moving(lemopt.Volume):
        is_geometric = False

        def on(self, mesh):
            made.append(weakref.ref(moved := lemopt.Volume(1)))
            return moved

    made, mesh, problem = [], unit_mesh(2, 4), Moving(1)
    first, second = (Envelope(mesh, [0, ball(mesh, (0.5, 0.5), r)]) for r in (0.3, 0.4))
    for phases in (first, first, second):
        assert problem.sharp_value(phases) == pytest.approx(phases.volumes()[1])
    gc.collect()
    assert [moved() is None for moved in made] == [True, False]
    del problem
    gc.collect()
    assert made[1]() is None


@pytest.mark.slow
def test_a_hinge_that_mixed_cells_would_let_crack_stays_whole(tmp_path):
    limits = ["mesh.cells=[40, 20]", "phases.0.max_volume=0.7", "phases.0.min_thickness=0.15"]
    summary = run_case(DEMOS / "inverter.toml", tmp_path, *limits)
    assert summary["stop_reason"].startswith("converged") and summary["sharp_objective"] < -1.25


def test_each_switch_of_the_ablation_finds_its_part(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from ablation_switches import SWITCHES, watching

    for switch in SWITCHES.values():
        with switch.off():
            pass
    with watching(acting := set()):
        mesh = unit_mesh(2, 8)
        half = lemopt.Constraint(lemopt.Volume(1), equals=0.5)
        start = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.2)])
        Multilevel(Perimeter(), start, constraints=[half], iterations=1).run()
    assert acting == {"approach", "newton steps", "adapting frictions", "even slopes"}
