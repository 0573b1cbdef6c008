import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Perimeter, Volume
from lemopt.core.boxes import box_mesh
from lemopt.core.meshes import disc_mesh

from conduction_cases import reference_problem, reference_start, reference_truth
from helpers import ball, unit_mesh

SIGMAS = [1, 3, 15]


@pytest.mark.parametrize(
    "method, budget, error", [(lemopt.SteepestDescent, 100, 22), (lemopt.LBFGS, 50, 11)]
)
def test_each_gradient_method_keeps_its_budget_and_never_rises(method, budget, error):
    problem, start, truth = reference_problem(32, data_cells=32)
    optimizer = method(problem, start, iterations=budget)
    steps = list(optimizer)
    assert [step.iteration for step in steps] == list(range(budget + 1))
    assert np.all(np.diff([step.objective for step in steps]) < 0)
    assert lemopt.error_percent(steps[-1].phases, truth, SIGMAS) < error
    assert optimizer.evaluations < 1.6 * budget and "iteration limit" in optimizer.stop_reason
    assert problem.value(steps[10].phases) == steps[10].objective


class Moments(lemopt.LeastSquares):
    """Match the area and the centroid of phase 1."""

    def __init__(self, mesh, target):
        self._powers = np.column_stack(
            [
                np.ones(mesh.num_cells()),
                mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1),
            ]
        )
        self._powers *= fd.assemble(
            fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx
        ).dat.data_ro[:, None]
        self._target = target.fractions[1].dat.data_ro @ self._powers

    def residuals(self, phases):
        return phases.fractions[1].dat.data_ro @ self._powers - self._target

    def jacobian(self, phases, cells, changes):
        return changes[:, [1]] * self._powers[cells]


def test_gauss_newton_solves_a_users_least_squares_problem_within_its_budget():
    mesh = unit_mesh(2, 24)
    problem = Moments(mesh, Envelope(mesh, [0, ball(mesh, (0.6, 0.55), 0.25)]))
    start = Envelope(mesh, [0, ball(mesh, (0.45, 0.45), 0.2)])
    assert lemopt.GaussNewton(
        problem, start, iterations=15
    ).run().objective < 1e-12 * problem.value(start)
    with pytest.raises(lemopt.InputError, match="least-squares"):
        lemopt.GaussNewton(reference_problem(8)[0], reference_start(unit_mesh(2, 8, True))).run()


def test_an_interface_slides_along_the_boundary_until_it_is_shortest():
    mesh = unit_mesh(2, 24)
    x, y = fd.SpatialCoordinate(mesh)
    slanted = Envelope(mesh, [0, y - 0.3 - 0.4 * x])
    half = [Constraint(Volume(1), equals=0.5)]
    assert lemopt.LBFGS(Perimeter(), slanted, constraints=half).run().objective == pytest.approx(
        1, abs=1e-4
    )


@pytest.mark.parametrize("method", [lemopt.LBFGS, lemopt.SteepestDescent])
@pytest.mark.parametrize("bound", ["equals", "at_least"])
def test_the_isoperimetric_problem_from_an_infeasible_start(method, bound):
    mesh = unit_mesh(2, 32)
    x, y = fd.SpatialCoordinate(mesh)
    square = Envelope(mesh, [0, fd.max_value(abs(x - 0.5), 2 * abs(y - 0.5)) - 0.2])
    constraints = [
        Constraint(Volume(1), **{bound: 0.25}),
        Constraint(Volume(0), at_least=0.1, at_most=0.99),
    ]
    result = method(Perimeter(), square, constraints=constraints, iterations=80).run()
    assert result.phases.volumes()[1] == pytest.approx(0.25, rel=1e-3)
    assert result.objective == pytest.approx(np.sqrt(np.pi), rel=0.005)


def test_a_perimeter_can_be_the_constraint():
    mesh = unit_mesh(2, 32)
    small = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.1)])
    result = lemopt.LBFGS(-Volume(1), small, constraints=[Constraint(Perimeter(), at_most=2)]).run()
    assert -result.objective == pytest.approx(1 / np.pi, rel=0.004)


def test_constraints_that_cannot_be_met_are_reported():
    mesh = unit_mesh(2, 16)
    greedy = [Constraint(Volume(k), at_least=0.6, name=f"share {k}") for k in (0, 1)]
    optimizer = lemopt.LBFGS(
        Perimeter(), Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)]), constraints=greedy
    )
    optimizer.run()
    assert optimizer.stop_reason.startswith("the constraints cannot be met: share 0 is 0.5")


def test_unequal_tensions_give_youngs_angles():
    mesh = disc_mesh(40)
    start = Envelope.from_seeds(mesh, [[0.1, -0.1], [0.8, 0.3], [-0.2, 0.9]])
    thirds = [Constraint(Volume(k), equals=start.volumes().sum() / 3) for k in range(3)]
    (junction,) = (
        lemopt.Multilevel(Perimeter({(0, 1): 1.4, (0, 2): 1.2}), start, constraints=thirds)
        .run()
        .phases.junctions()
    )
    opposite = np.array([1, 1.2, 1.4])
    young = np.arccos((2 * opposite**2 - opposite @ opposite) * opposite / (2 * opposite.prod()))
    assert np.degrees(junction.angles) == pytest.approx(np.degrees(young), abs=2)


def test_a_missing_inclusion_is_nucleated_a_false_one_removed_and_the_run_ends_by_itself():
    problem, _, truth = reference_problem(64, noise=0.01, kind=lemopt.VoltageFit)
    mesh = truth.mesh
    start = Envelope.from_shapes(
        mesh,
        [
            fd.SpatialCoordinate(mesh)[1] - 0.5,
            [ball(mesh, (0.4, 0.72), 0.08), ball(mesh, (0.15, 0.15), 0.04)],
        ],
    )
    optimizer = lemopt.Multilevel(problem, start, coarse_meshes=[unit_mesh(2, 40, True)])
    steps = list(optimizer)
    assert lemopt.error_percent(steps[-1].phases, truth, SIGMAS) < 5
    assert optimizer.iteration < 500 and optimizer.perimeter > 0
    for level in optimizer.meshes:
        objectives = [step.objective for step in steps if step.phases.mesh is level]
        assert len(objectives) > 5 and np.all(np.diff(objectives) <= 0)


def test_the_users_weight_and_tolerance_override_the_estimates():
    problem, start, _ = reference_problem(16, noise=0.02)
    optimizer = lemopt.Multilevel(problem, start, perimeter=1e-7, tolerance=0.5, nucleation=False)
    step = optimizer.run()
    assert (
        optimizer.perimeter == 1e-7
        and optimizer.stop_reason == "converged: the objective no longer falls"
    )
    assert step.objective == pytest.approx(
        problem.value(step.phases) + 1e-7 * Perimeter().value(step.phases)
    )


def test_a_mesh_with_no_hierarchy_is_coarsened():
    mesh = unit_mesh(2, 92)
    start = Envelope(
        mesh,
        [0, fd.SpatialCoordinate(mesh)[0] - 0.2 - 0.1 * fd.sin(5 * fd.SpatialCoordinate(mesh)[1])],
    )
    optimizer = lemopt.Multilevel(
        Perimeter(), start, constraints=[Constraint(Volume(1), equals=0.45)]
    )
    result = optimizer.run()
    assert len(optimizer.meshes) == 2 and result.phases.mesh is mesh
    assert result.objective == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("kind", [lemopt.KohnVogelius, lemopt.VoltageFit])
def test_shapes_do_not_depend_on_units(kind):
    def volumes(length, sigma, current):
        mesh, unit = box_mesh([21, 21], [length, length]), unit_mesh(2, 21, True)
        truth, start = (
            Envelope(
                mesh,
                [
                    fd.Function(fd.FunctionSpace(mesh, "CG", 1), val=length * phi.dat.data_ro)
                    for phi in make(unit).functions
                ],
            )
            for make in (reference_truth, reference_start)
        )
        currents = [
            {side: current * g for side, g in pattern.items()}
            for pattern in lemopt.paper_currents(mesh)
        ]
        sigmas = np.multiply(SIGMAS, sigma)
        data = lemopt.simulate_measurements(truth, sigmas, currents, mesh, noise=0.01)
        return (
            lemopt.Multilevel(kind(mesh, sigmas, currents, data), start, iterations=15)
            .run()
            .phases.volumes()
            / length**2
        )

    assert volumes(1000, 1e-3, 1000) == pytest.approx(volumes(1, 1, 1), rel=1e-5)


def test_a_users_optimizer_needs_only_advance():
    class Shrink(lemopt.Optimizer):
        def advance(self):
            if self.objective < 0.2:
                return self.stop("small enough")
            return self.phases.transported(
                lemopt.Metric().descent(self.problem.cut_cell_derivative(self.phases)), 0.02
            )

    mesh = unit_mesh(2, 16)
    optimizer = Shrink(Volume(1), Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)]))
    assert 0.18 < optimizer.run().objective < 0.2 and optimizer.stop_reason == "small enough"


def test_the_metric_is_the_papers_bilinear_form():
    mesh = unit_mesh(2, 8)
    derivative = Volume(1).distributed_derivative(Envelope(mesh, [0, ball(mesh, (0.4, 0.5), 0.3)]))
    theta = lemopt.Metric(0.2, 0.8, 1e5).descent(derivative)
    xi = fd.TestFunction(theta.function_space())
    form = (
        0.2 * fd.inner(fd.grad(theta), fd.grad(xi)) + 0.8 * fd.dot(theta, xi)
    ) * fd.dx + 1e5 * fd.dot(theta, xi) * fd.ds
    assert fd.assemble(form).dat.data_ro == pytest.approx(-derivative.dat.data_ro, abs=1e-12)
