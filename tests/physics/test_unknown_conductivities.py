import accuracy
import firedrake as fd
import pytest

import lemopt

from commands import run_case
from conduction_cases import curved_phases
from helpers import unit_mesh


def wrongly_guessed(kind, unknown, guesses=(1, 4, 0.3), **options):
    mesh = unit_mesh(2, 8)
    truth, currents = curved_phases(mesh, 3), [{"left": 1, "right": -1}, {3: 1, 4: -1}]
    data = lemopt.simulate_measurements(truth, [1, 3, 0.5], currents, mesh, fitted=False)
    return kind(mesh, guesses, currents, data, unknown=unknown, **options), truth


@pytest.mark.parametrize("unknown, guesses", [([1, 2], (1, 4, 0.3)), ([0, 1, 2], (1.4, 2, 0.7))])
def test_exact_data_give_the_true_conductivities(unknown, guesses):
    problem, truth = wrongly_guessed(lemopt.KohnVogelius, unknown, guesses)
    assert problem.conductivities(truth) == pytest.approx([1, 3, 0.5], rel=0.01)


@pytest.mark.parametrize(
    "kind", [pytest.param(lemopt.KohnVogelius, marks=pytest.mark.slow), lemopt.VoltageFit]
)
def test_the_derivative_allows_for_the_fit(kind):
    problem, truth = wrongly_guessed(kind, [0, 2])
    lemopt.check_derivative(problem, curved_phases(truth.mesh, 3, seed=1)).assert_correct()


@pytest.mark.slow
def test_with_low_guesses_no_phase_takes_the_place_of_another():
    _, error = accuracy.reconstruct(accuracy.reference(0), 255, 0.0203, seed=201, mode="fit")
    assert error < 8  # it was 71 with the layer in the inclusions' phase


def test_only_numbers_can_be_fitted():
    x = fd.SpatialCoordinate(unit_mesh(2, 8))[0]
    with pytest.raises(lemopt.InputError, match="phase 1 is a formula"):
        wrongly_guessed(lemopt.VoltageFit, [1], (1, 2 + x, 1))
    with pytest.raises(lemopt.InputError, match="phases 0 to 2"):
        wrongly_guessed(lemopt.VoltageFit, [3])


def test_a_wrong_conductivity_is_warned_of_and_the_key_mends_it(tmp_path):
    mesh, fine = unit_mesh(2, 32, True), unit_mesh(2, 96, True)
    layer = lemopt.Envelope(fine, [0, fd.SpatialCoordinate(fine)[1] - 0.4])
    data = lemopt.simulate_measurements(
        layer, [1, 3], lemopt.paper_currents(fine), mesh, noise=0.02
    )
    rows = [",".join(map(str, [*p, *h])) for p, h in zip(data.points, data.voltages)]
    header = "x,y," + ",".join(f"h{n}" for n in range(1, 12))
    (tmp_path / "data.csv").write_text("\n".join([header, *rows]))
    case = tmp_path / "case.toml"
    case.write_text("""
        mesh = { shape = "square", cells = 32 }
        phases = [{ conductivity = 1 }, { conductivity = 2 }]
        problem = { kind = "kohn-vogelius", currents = "paper", measurements = "data.csv" }
        optimizer.iterations = 20
    """)
    (warning,) = run_case(case, tmp_path / "given")["warnings"]
    assert "times the noise" in warning and "fit = true" in warning
    summary = run_case(case, tmp_path / "fitted", "phases.1.fit=true")
    assert summary["warnings"] == [] and summary["volumes"][1] == pytest.approx(0.4, rel=0.03)
    assert summary["conductivities"] == pytest.approx([1, 3], rel=0.03)
