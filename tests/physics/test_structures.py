"""Mass, stress, vibration and mechanisms of an elastic part."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, InputError, Multilevel, Structure
from lemopt.cli import main
from lemopt.motion.fairing import faired
from lemopt.physics.elasticity.stress import MOST_QUADRATIC_CELLS
from lemopt.strategy.multilevel import course_of

from commands import LEMOPT, launch, run_case, summary_of
from helpers import DEMOS, applied, ball, inspection, rate, unit_mesh

VOID = 1e-4
ROLLERS = [{"boundary": 1, "axes": "x"}, {"boundary": 3, "axes": "y"}]


def solid(mesh):
    return Envelope.from_shapes(mesh, [None])


def busy_part(dim):
    """It has every kind of load, spring and mass."""
    mesh, down = unit_mesh(dim, 12 if dim == 2 else 5), -np.eye(dim)[1]
    loads = [[{2: down}, {"gravity": down}], {"point": [0.8] * dim, "force": np.ones(dim)}]
    springs = [{"point": [0.3] * dim, "stiffness": 0.3}, {"boundary": 4, "stiffness": -0.2 * down}]
    masses = [{"point": [0.7] * dim, "mass": 0.2}]
    part = Structure(
        mesh, [1, 0.1], 0.3, loads, 1, springs=springs, masses=masses, density=[1, 0.3]
    )
    return part, Envelope.from_shapes(mesh, [ball(mesh, (0.51, 0.47, 0.5)[:dim], 0.27)])


RESPONSES = {
    "compliance": lambda part, dim: part.compliance(),
    "displacement": lambda part, dim: part.displacement({"boundary": 2, "direction": [1] * dim}),
    "stress": lambda part, dim: part.stress(0),
    "frequency": lambda part, dim: part.frequency(),
}


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", RESPONSES)
def test_each_derivative_is_the_tapes(name, dim):
    part, phases = busy_part(dim)
    report = lemopt.check_derivative(RESPONSES[name](part, dim), phases)
    assert "ok    formula against tape" in str(report) and "WRONG" not in str(report)


@pytest.mark.parametrize("name", ["stress", "frequency"])
def test_the_sharp_derivative_is_that_of_the_smoothed_sharp_value(name):
    mesh = unit_mesh(2, 12)
    problem = RESPONSES[name](Structure(mesh, [1, VOID], 0.3, [{2: (0, -1)}], 1), 2).smoothed()
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.43, 0.47), 0.27)])
    x, y = fd.SpatialCoordinate(mesh)
    velocity = fd.as_vector([fd.sin(3 * y), x]) * x * (1 - x) * y * (1 - y)
    above, below = (problem.sharp_value(phases.transported(velocity, t)) for t in (1e-5, -1e-5))
    slope = applied(problem.sharp_derivative(phases), velocity)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4)


def test_the_peak_at_a_hole_is_kirschs():
    """Under an even pull, a small hole has twice the stress. Lamé's ring gives the correction."""
    mesh = fd.UnitSquareMesh(48, 48)
    x, y = fd.SpatialCoordinate(mesh)
    square = x**2 + y**2
    radial, hoop = 1 - 0.09 / square, 1 + 0.09 / square
    outward, around = fd.as_vector([x, y]), fd.as_vector([-y, x])
    stress = (radial * fd.outer(outward, outward) + hoop * fd.outer(around, around)) / square
    loads = [{2: stress[:, 0], 4: stress[:, 1]}]
    part = Structure(mesh, [1, 1e-6], 0.3, loads, supports=ROLLERS, plane_stress=True)
    plate = Envelope.from_shapes(mesh, [ball(mesh, (0, 0), 0.3)])
    assert part.stress(0).sharp_value(plate) == pytest.approx(2, rel=0.03)


def test_fairing_keeps_a_circle_and_takes_out_its_ripples():
    mesh = unit_mesh(2, 32)
    stack = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.2)])._stack
    noise = np.random.default_rng(0).normal(0, 0.1 / 32, stack.values.shape)

    def misses(each):
        return np.linalg.norm(each.pieces.points - 0.5, axis=2) - 0.2

    def tilt(each):
        pieces = each.pieces
        around = (pieces.points.mean(axis=1) - 0.5)[:, ::-1] * [1, -1]
        return pieces.measures @ np.abs(np.sum(pieces.normals * around, axis=1))

    rough = stack.with_values(stack.values + noise)
    assert np.abs(misses(faired(stack))).max() < 0.05 / 32
    assert tilt(faired(rough)) < 0.6 * tilt(rough)


@pytest.mark.parametrize("plane_stress, factor", [(True, 1), (False, np.sqrt(1 - 0.25 + 0.25**2))])
def test_each_material_has_its_own_stress_in_the_worst_case(plane_stress, factor):
    """Two bars side by side, with the same strain."""
    mesh = unit_mesh(2, 8, regular=True)
    y = fd.SpatialCoordinate(mesh)[1]
    pull = fd.as_vector([fd.conditional(y < 0.5, 1, 3), 0])
    loads = [{2: pull}, {2: -2 * pull}]
    part = Structure(mesh, [1, 3], 0.25, loads, supports=ROLLERS, plane_stress=plane_stress)
    bars = Envelope.from_shapes(mesh, [0.5 - y])
    peaks = [part.stress(phase).sharp_value(bars) for phase in (0, 1)]
    assert peaks == pytest.approx([2 * factor, 6 * factor], rel=0.01)


def test_a_part_that_has_let_go_of_its_load_has_no_low_stress():
    mesh = unit_mesh(2, 16, regular=True)
    stress = Structure(mesh, [1, VOID], 0.3, [{2: (0, -1)}], 1).stress(0)
    severed = Envelope.from_shapes(mesh, [abs(fd.SpatialCoordinate(mesh)[0] - 0.5) - 0.2])
    assert stress.sharp_value(severed) > 10 * stress.sharp_value(solid(mesh))
    assert stress.value(severed) > 10 * stress.value(solid(mesh))


def bar(cells, **keywords):
    """A rod of length 1 and width 0.2 that can move only along itself, in a void."""
    mesh = fd.RectangleMesh(cells, 2, 1.3, 0.2)
    supports = [{"boundary": (3, 4), "axes": "y"}]
    part = Structure(mesh, [4, 4e-7], 0, clamped=1, supports=supports, **keywords)
    return part, Envelope.from_shapes(mesh, [1 - fd.SpatialCoordinate(mesh)[0]])


def test_the_frequency_of_a_rod_converges_with_no_mode_of_the_void():
    cells, exact = [6, 12, 24], np.sqrt(4 / 9) / 4
    found = [p.frequency().sharp_value(rod) for p, rod in (bar(n, density=[9, 0]) for n in cells)]
    assert rate(cells, np.array(found) - exact) > 1.8 and found[-1] == pytest.approx(exact, 1e-3)


def test_a_mass_on_a_rod_and_a_spring():
    end = {"boundary": 2}
    part, rod = bar(4, density=[0, 0], masses=[end | {"mass": 5}], springs=[end | {"stiffness": 2}])
    exact = np.sqrt((4 * 0.2 / 1.3 + 2) / 5) / (2 * np.pi)
    assert part.frequency().sharp_value(solid(rod.mesh)) == pytest.approx(exact, rel=1e-3)


def test_a_start_that_is_all_void_has_a_frequency():
    part, rod = bar(6)
    empty = Envelope.from_shapes(rod.mesh, [-1.0])
    assert part.frequency().value(empty) > 100 * part.frequency().value(rod)


def test_a_heavy_void_gets_a_warning():
    part, rod = bar(12, density=[1, 1])
    assert "density 0" in part.frequency().result_warnings(rod)[0]
    part, rod = bar(12)
    assert not part.frequency().result_warnings(rod)


def test_a_rod_under_its_own_weight():
    part, rod = bar(40, density=[3, 0], loads=[{"gravity": (2, 0)}])
    assert part.compliance().sharp_value(rod) == pytest.approx(0.2 * 6**2 / (3 * 4), rel=1e-3)
    assert part.mass().value(rod) == pytest.approx(0.6)


def test_a_point_load_converges_and_is_reciprocal():
    here, there = {"point": (0.7, 0.4), "radius": 0.2}, {"point": (0.4, 0.8), "radius": 0.15}

    def motion(cells, source, force, target, direction):
        mesh = unit_mesh(2, cells, regular=True)
        part = Structure(mesh, [1, VOID], 0.3, [source | {"force": force}], 1)
        return part.displacement(target | {"direction": direction}).value(solid(mesh))

    assert motion(12, here, (0, 1), there, (3, 0)) == pytest.approx(
        motion(12, there, (1, 0), here, (0, 1))
    )
    own = np.diff([motion(cells, here, (0, 1), here, (0, 1)) for cells in (12, 24, 48)])
    assert 0 < own[1] < 0.45 * own[0]  # at a true point the differences would not fall


@pytest.mark.parametrize(
    "keywords, complaint",
    [
        ({"loads": [{"point": (2, 2), "force": (0, 1)}]}, "outside the mesh"),
        ({"loads": [{"point": (1, 1), "force": (0, 1, 0)}]}, "must be 2 numbers"),
        ({"loads": [{"point": (1, 1), "forse": (0, 1)}]}, "no key 'forse'"),
        ({"loads": [{"gravity": 9.81}]}, "2 components"),
        ({"springs": [{"stiffness": 1}]}, "either by a point"),
        ({"springs": [{"boundary": 2, "stiffness": -1}]}, "cannot be negative"),
        ({"masses": [{"boundary": 2, "where": 1.0, "mass": 1}]}, "no part of the mesh"),
        ({"density": [1]}, "for each of the 2 phases"),
    ],
)
def test_bad_input_is_named(keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        Structure(unit_mesh(2, 8, regular=True), [1, VOID], 0.3, clamped=1, **keywords)


def test_the_lightest_tie_has_the_section_that_its_stress_allows():
    mesh = fd.RectangleMesh(24, 16, 1.5, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    loads = [{2: fd.as_vector([fd.conditional(y < 0.375, 1, 0), 0])}]
    part = Structure(mesh, [1, VOID], 0.3, loads, supports=ROLLERS, plane_stress=True)
    limit = Constraint(part.stress(0), at_most=1.25)
    optimizer = Multilevel(part.mass(), Envelope.from_shapes(mesh, [0.6 - y]), constraints=[limit])
    tie = optimizer.run().phases
    assert optimizer.stop_reason.startswith("converged")
    assert part.stress(0).sharp_value(tie) < 1.252
    assert 1 < part.mass().value(tie) / (1.5 * 0.375 / 1.25) < 1.2


def test_a_part_under_a_stress_limit_is_judged_without_its_crack():
    mesh = fd.RectangleMesh(24, 16, 1.5, 1)
    x, y = fd.SpatialCoordinate(mesh)
    part = Structure(mesh, [1, VOID], 0.3, [{2: (1, 0)}], supports=ROLLERS, plane_stress=True)
    crack = fd.max_value(abs(x - 0.75) - 0.005, abs(y - 0.53) - 0.06)
    cracked, stress = Envelope.from_shapes(mesh, [crack]), part.stress(0)
    course = course_of(
        Multilevel(part.mass(), cracked, constraints=[Constraint(stress, at_most=5)])
    )
    assert stress.sharp_value(cracked) > 2
    assert course.judge.verdict(cracked, course.penalties).phases.volumes()[1] == 0


@pytest.mark.slow
def test_the_l_bracket_is_rounded_and_holds_on_a_finer_mesh(tmp_path):
    case, coarse = DEMOS / "l_bracket.toml", ["mesh.refine=1", "phases.0.max_stress=50"]
    summary = run_case(case, tmp_path, *coarse)
    bracket = lemopt.load(tmp_path)
    assert summary["peak_stresses"][0] < 50.05
    assert summary["mass"] < 0.39  # from 0.64; rounding decides where it ends, from 0.33 to 0.38
    assert inspection.bracket_peak(bracket, 20) == pytest.approx(50, rel=0.1)
    assert np.load(tmp_path / "labels.npy")[154:157, 99:102].min() == 1  # the corner is void
    assert b"von_mises" in (tmp_path / "phases_0.vtu").read_bytes()


@pytest.mark.slow
def test_a_run_with_all_limits_resumes_on_the_fitted_mesh_and_on_two_ranks(tmp_path):
    case = DEMOS / "cantilever.toml"
    settings = [
        "mesh.cells=[40, 20]",
        "phases.0={young=1, max_stress=3, min_thickness=0.2}",
        'problem.objective="mass"',
        "problem.min_frequency=0.03",
    ]
    whole = run_case(case, tmp_path / "whole", *settings)
    assert whole["peak_stresses"][0] < 3.003 and whole["frequencies"][0] > 0.02997
    assert whole["thicknesses"][0] > 0.19 and whole["mass"] < 1.3
    out, early = tmp_path / "parts", f"optimizer.iterations={whole['iterations'] - 8}"
    run_case(case, out, *settings, early)
    command = [*LEMOPT, "run", case, "--out", out, "--resume", "--set", *settings]
    assert (result := launch(command, ranks=2)).returncode == 0, result.stderr
    assert summary_of(out)["mass"] == pytest.approx(whole["mass"], rel=0.02)


@pytest.mark.slow
def test_a_part_in_3d_with_a_least_thickness(tmp_path):
    settings = ["mesh.cells=24", 'phases.0.volume="0.4 * total"', "phases.0.min_thickness=0.25"]
    summary = run_case(DEMOS / "cantilever_3d.toml", tmp_path, *settings)
    assert summary["stop_reason"].startswith("converged")
    assert inspection.too_thin(lemopt.load(tmp_path), 0, 0.9 * 0.25) < 0.003


@pytest.mark.slow
def test_the_peak_of_a_bent_bar_in_3d_is_at_its_surface(monkeypatch):
    """Quadratic elements are exact for pure bending. Linear ones get a warning."""
    mesh = fd.BoxMesh(6, 3, 6, 2, 1, 1.3)
    z = fd.SpatialCoordinate(mesh)[2]
    moment = fd.as_vector([fd.conditional(z < 1.3 * 5 / 6, z / (1.3 * 5 / 12) - 1, 0), 0, 0])
    stress = Structure(mesh, [1, 1e-7], 0, [{2: moment}], 1).stress(0, margin=0)
    bar = Envelope.from_shapes(mesh, [1.3 * 5 / 6 - z])
    assert stress.sharp_value(bar) == pytest.approx(1, rel=0.02)
    assert not stress.result_warnings(bar)
    monkeypatch.setitem(MOST_QUADRATIC_CELLS, 3, 100)
    assert "linear" in stress.result_warnings(bar.redistanced().transported((0, 0, 1e-3)))[0]


@pytest.mark.slow
def test_limits_that_contradict_each_other_are_named(tmp_path):
    settings = ["mesh.refine=1", "phases.0.max_volume=0.2", "phases.0.max_stress=20"]
    assert main(["run", str(DEMOS / "l_bracket.toml"), "--out", str(tmp_path), "--set", *settings])
    summary = summary_of(tmp_path)
    assert "cannot be met: stress in phase solid is" in summary["stop_reason"]
    assert summary["mass"] < 0.2003 and summary["peak_stresses"][0] < 120


@pytest.mark.slow
def test_the_inverter_has_no_point_hinge(tmp_path):
    settings = ["mesh.cells=[80, 40]", "phases.0.min_thickness=0.08"]
    summary = run_case(DEMOS / "inverter.toml", tmp_path, *settings)
    assert summary["displacement"] > 1.15
    assert inspection.pieces(lemopt.load(tmp_path), 0, erosion=0.4 * 0.08) == 1


@pytest.mark.slow
def test_the_beam_with_half_the_material_is_nearly_as_high_in_pitch(tmp_path):
    summary = run_case(DEMOS / "vibration.toml", tmp_path, "mesh.cells=[80, 20]")
    assert summary["frequencies"][0] > 0.04 and summary["mass"] == pytest.approx(2, rel=1e-3)
