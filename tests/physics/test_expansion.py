"""Thermal expansion, against exact solutions and the tape."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope, Structure

from commands import run_case
from helpers import unit_mesh

WARM = [{"temperature": 50}]
TIP = {"boundary": 2, "direction": (1, 0)}


def rollers(*tags):
    return [{"boundary": tag, "axes": ["xy"[tag > 2]]} for tag in tags]


@pytest.mark.parametrize("plane_stress, stretch", [(True, 1), (False, 1.3)])
def test_a_free_block_stretches_and_a_held_one_is_stressed(plane_stress, stretch):
    mesh = unit_mesh(2, 4, True)
    whole, options = Envelope(mesh, [0, 1]), {"expansion": [1e-3, 0], "plane_stress": plane_stress}
    free = Structure(mesh, [7, 1], 0.3, WARM, supports=rollers(1, 3), **options)
    assert free.displacement(TIP).value(whole) == pytest.approx(0.05 * stretch)

    held = Structure(mesh, [7, 1], 0.3, WARM, supports=rollers(1, 2, 3), **options)
    fields = held.compliance().result_fields(whole)
    (mises,) = (field for name, field in fields.items() if name.startswith("von_mises"))
    assert mises.dat.data_ro == pytest.approx(0.35 if plane_stress else 0.35 / 0.7)


def test_the_derivatives_allow_for_the_expansion():
    mesh = unit_mesh(2, 6)
    phases = Envelope.from_seeds(mesh, [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
    part = Structure(mesh, [3, 2, 1], 0.3, WARM, 1, expansion=[0.01, 0.03, 0], plane_stress=True)
    assert lemopt.check_derivative(part.compliance() + part.displacement(TIP), phases)


@pytest.mark.slow
def test_a_thermal_stress_has_its_exact_peak_and_its_derivative():
    mesh = unit_mesh(2, 6)
    options = {"expansion": [1e-3, 2e-3], "plane_stress": True}
    held = Structure(mesh, [7, 1], 0.3, WARM, supports=rollers(1, 2, 3), **options)
    peak = held.stress(0, margin=0).sharp_value(Envelope(mesh, [0, 1]))
    assert peak == pytest.approx(0.35, rel=2e-3)  # the allowance for slivers takes 0.18 %
    phases = Envelope.from_seeds(mesh, [[0.2, 0.3], [0.8, 0.4]])
    assert lemopt.check_derivative(
        Structure(mesh, [7, 1], 0.3, WARM, 1, **options).stress(0), phases
    )


@pytest.mark.slow
def test_a_bimetal_strip_from_a_case_file_bends_as_timoshenko_says(tmp_path):
    """For equal layers the curvature is 1.5 Δα ΔT / thickness."""
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "rectangle", size = [4, 0.5], cells = [192, 25] }
        phases = [{ young = 1, poisson = 0, expansion = 2e-4 },
                  { young = 1, poisson = 0, start = "0.25 - y" }]
        optimizer = { iterations = 0 }
        [problem]
        kind = "compliance"
        objective = "displacement"
        plane = "stress"
        clamped = "left"
        loads = [{ temperature = 10 }]
        port = { boundary = "right", direction = [0, 1] }
    """)
    summary = run_case(tmp_path / "case.toml", tmp_path / "out")
    assert summary["displacement"] == pytest.approx(1.5 * 2e-3 / 0.5 * 4**2 / 2, rel=0.03)


@pytest.mark.parametrize(
    "loads, expansion, message",
    [
        (WARM, None, "no phase expands"),
        (WARM, [1], "expansion for each of the 2 phases"),
        ([{"temperature": np.nan}], [1, 0], "must be a number"),
    ],
)
def test_a_temperature_that_cannot_act_is_refused(loads, expansion, message):
    with pytest.raises(lemopt.InputError, match=message):
        Structure(fd.UnitSquareMesh(2, 2), [2, 1], 0.3, loads, 1, expansion=expansion)
