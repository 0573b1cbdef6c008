from functools import cache

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Electrodes, Envelope, InputError, Protocol
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.eit.report.score import challenge_score

from conduction_cases import curved_phases
from helpers import ball, rate, unit_mesh
from tank_cases import ADJACENT, reconstruct, tank

CONTRASTS = [1, 0.01, 100]


def objects(mesh):
    return Envelope.from_shapes(
        mesh,
        [
            ball(mesh, (0.4, 0.2), 0.25),
            [ball(mesh, (-0.4, 0.35), 0.2), ball(mesh, (-0.1, -0.5), 0.2)],
        ],
    )


@cache
def recording(sigmas=(1, 0.01, 100), seed=0, protocol=ADJACENT, noise=0.002):
    return lemopt.simulate_readings(
        objects(tank(56).mesh), sigmas, tank(56), protocol, 0.02, noise=noise, seed=seed
    )


def spectral_resistance(count, width, impedance, inner_radius, inner_sigma, modes=600):
    """The same model for a concentric inclusion, by a Galerkin method in Fourier modes."""
    n = np.arange(-modes, modes + 1)
    reflection = (inner_sigma - 1) / (inner_sigma + 1) * inner_radius ** (2.0 * abs(n))
    centres = np.pi / 2 + 2 * np.pi * np.arange(count) / count

    def integrals(k):
        return (
            width
            * np.sinc(k[..., None] * width / (2 * np.pi))
            * np.exp(1j * k[..., None] * centres)
        )

    contact = integrals(np.arange(-2 * modes, 2 * modes + 1)).sum(axis=1)[
        n - n[:, None] + 2 * modes
    ]
    matrix = np.diag(2 * np.pi * abs(n) * (1 + reflection) / (1 - reflection)) + contact / impedance
    loads = integrals(-n) / impedance
    return np.linalg.pinv(
        np.eye(count) * width / impedance - (loads.conj().T @ np.linalg.solve(matrix, loads)).real,
        1e-9,
    )


def test_readings_converge_to_a_spectral_solution():
    protocol = Protocol.named("opposite", 8, driven=True)
    exact = protocol.readings(spectral_resistance(8, np.pi / 8, 0.1, 0.5, 0.2))
    sizes, errors = [16, 32, 64], []
    for cells in sizes:
        mesh = tank(cells, 8).mesh
        readings = lemopt.simulate_readings(
            Envelope(mesh, [0, ball(mesh, (0, 0), 0.5)]), [1, 0.2], tank(cells, 8), protocol, 0.1
        )
        errors.append(np.linalg.norm(readings - exact) / np.linalg.norm(exact))
    assert rate(sizes, errors) > 1.5 and errors[-1] < 0.004


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bar_between_two_plates_has_the_exact_resistance(dim):
    mesh = unit_mesh(dim, 4)
    plates, through = Electrodes(mesh, ["left", "right"]), Protocol([[2, -2]], [[1, -1]])
    assert lemopt.simulate_readings(
        Envelope(mesh, [0, 1]), [4, 1], plates, through, [0.1, 0.3]
    ) == pytest.approx([2 * 0.65])


@pytest.mark.parametrize("dim", [2, 3])
def test_reciprocity_and_conservation(dim):
    mesh, random = unit_mesh(dim, 4), np.random.default_rng(0)
    model = ElectrodeModel(Electrodes(mesh, range(1, 2 * dim + 1)))
    impedances = random.uniform(0.05, 0.5, 2 * dim)
    resistance = model.solve(random.uniform(0.1, 10, mesh.num_cells()), impedances)
    currents = np.array([[2, -1, 0, -1, 0, 0], [0, 1, -3, 2, 0, 0]])[:, : 2 * dim]
    fields = [model.grid.function(model.potentials @ pattern) for pattern in currents]
    means = [
        np.array([fd.assemble(u * fd.ds(tag)) for tag in range(1, 2 * dim + 1)]) for u in fields
    ]
    for pattern, mean in zip(currents, means):
        assert (resistance @ pattern - mean) / impedances == pytest.approx(pattern, abs=1e-11)
    voltages = [mean + impedances * pattern for pattern, mean in zip(currents, means)]
    assert currents[0] @ voltages[1] == pytest.approx(currents[1] @ voltages[0])


@pytest.mark.parametrize(
    "dim, unknown", [(2, ()), (2, (1, 2)), pytest.param(3, (), marks=pytest.mark.slow)]
)
def test_the_derivatives_match_the_tape(dim, unknown):
    mesh = unit_mesh(dim, 8 if dim == 2 else 4)
    electrodes, protocol = (
        Electrodes(mesh, range(1, 2 * dim + 1)),
        Protocol.named("adjacent", 2 * dim, driven=True),
    )
    data, reference = (
        lemopt.simulate_readings(curved_phases(mesh, 3, seed=1), sigmas, electrodes, protocol, 0.1)
        for sigmas in ([1, 0.3, 6], [1, 1, 1])
    )
    data[3] = np.nan
    problem = lemopt.ElectrodeFit(
        electrodes, protocol, data, reference, contrasts=[0.6, 3], unknown=unknown
    )
    phases = curved_phases(mesh, 3)
    lemopt.check_derivative(problem, phases).assert_correct()
    if not unknown:
        by_jacobian = lemopt.LeastSquares.fraction_derivative(problem, phases)
        assert by_jacobian == pytest.approx(
            problem.fraction_derivative(phases), abs=1e-6 * np.abs(by_jacobian).max()
        )


@pytest.mark.filterwarnings("ignore:With no reference")
@pytest.mark.parametrize("absolute", [False, True])
def test_objects_are_found_with_no_start_despite_drift_and_gaps(absolute):
    data = 1.07 * recording()
    data[::17] = np.nan
    problem, phases = reconstruct(data, None if absolute else recording((1, 1, 1), seed=1))
    labels, truth = (lemopt.label_image(p) for p in (phases, objects(phases.mesh)))
    assert challenge_score(labels, truth) > 0.85 and problem.explained(phases) > 0.97
    assert len(lemopt.motion.topology.components(phases._stack)) == 4


def test_a_class_that_the_data_do_not_support_is_absent():
    assert reconstruct(recording((1, 1, 100)), recording((1, 1, 1), seed=1))[1].volumes()[1] == 0


@pytest.mark.parametrize("seed, scale", [(1, 1), (2, 1.05)], ids=["equal", "noise-and-drift"])
def test_no_change_gives_an_empty_tank(seed, scale):
    phases = reconstruct(scale * recording((1, 1, 1), seed), recording((1, 1, 1), seed=1))[1]
    assert not phases.volumes()[1:].any()


def test_unknown_conductivities_are_fitted():
    data, reference = recording((2, 0.8, 6), noise=0), recording((2, 2, 2), noise=0)
    problem = lemopt.ElectrodeFit(
        tank(32), ADJACENT, data, reference, contrasts=[0.05, 20], unknown=[1, 2]
    )
    assert problem.conductivities(objects(tank(32).mesh)) == pytest.approx([2, 0.8, 6], rel=0.08)


def test_named_protocols():
    def pairs(protocol, row):
        return [
            int(f(p[row]))
            for p in (protocol.drives, protocol.senses)
            for f in (np.argmax, np.argmin)
        ]

    assert [len(Protocol.named(name, 16)) for name in ("adjacent", "opposite", "skip-4")] == [
        208,
        192,
        208,
    ]
    assert pairs(ADJACENT, 0) == [0, 1, 2, 3] and pairs(ADJACENT, 26) == [2, 3, 0, 1]
    assert pairs(Protocol.named("adjacent", 16, ordering="rotating"), 26) == [2, 3, 4, 5]
    assert pairs(Protocol.named("skip-2", 16), 0) == [0, 3, 1, 4]
    assert pairs(Protocol.named("skip-2", 16, ordering="pyeit"), 0) == [0, 3, 2, 1]


DRIVEN = Protocol.named("adjacent", 16, driven=True)
OPPOSITE = Protocol.named("opposite", 16)


def deep(readings):
    return np.sign(readings) * np.abs(readings) ** 1.5


@pytest.mark.parametrize(
    "protocol, recorded, spoil, message",
    [
        (ADJACENT, DRIVEN, None, "256 readings, but the protocol has 208"),
        (
            ADJACENT,
            Protocol.named("adjacent", 16, ordering="rotating"),
            None,
            "ordering = 'rotating'",
        ),
        (OPPOSITE, Protocol.named("opposite", 16, ordering="pyeit"), None, "sign = -1"),
        (ADJACENT, Protocol.named("adjacent", 16, ordering="rotating"), np.abs, "rotating"),
        (ADJACENT, Protocol.named("adjacent", 16, ordering="rotating"), deep, "rotating"),
        (ADJACENT, ADJACENT, lambda v: np.random.default_rng(0).normal(size=208), "does not match"),
        (ADJACENT, Protocol.named("skip-3", 16), None, "protocol = 'skip-3'"),
        (
            DRIVEN,
            Protocol(DRIVEN.drives, np.roll(DRIVEN.senses, 1, axis=1)),
            None,
            "numbered from 0",
        ),
    ],
)
def test_common_mistakes_are_named(protocol, recorded, spoil, message):
    data, reference = (
        (spoil or np.array)(recording(sigmas, 0, recorded))
        for sigmas in [(1, 0.01, 100), (1, 1, 1)]
    )
    with pytest.raises(InputError, match=message):
        lemopt.ElectrodeFit(tank(32), protocol, data, reference)


def test_the_opposite_sign_is_named_though_the_reference_passes_for_magnitudes():
    data, reference = -recording(), -recording((1, 1, 1))
    data[0] *= -0.01  # a strong object can turn the sign of a reading
    assert reference.min() > 0 > data.min()
    with pytest.raises(InputError, match="sign = -1"):
        lemopt.ElectrodeFit(tank(32), ADJACENT, data, reference)


def test_millivolts_beside_volts_are_named():
    with pytest.raises(InputError, match="mV for V"):
        lemopt.ElectrodeFit(tank(32), ADJACENT, 1000 * recording(), recording((1, 1, 1)))


def test_the_challenge_score_punishes_a_speck_of_an_absent_class():
    truth = np.zeros((256, 256), dtype=int)
    truth[100:160, 60:120] = 1
    speck = truth.copy()
    speck[150:170, 150:170] = 2
    assert challenge_score(truth, truth) == pytest.approx(1)
    assert 0.5 < challenge_score(speck, truth) < 0.75
