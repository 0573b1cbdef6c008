"""The cases of ablation.py. Each is a function of a variant's number, and returns a Trial.

Variant 1 has a cell more, and variant 2 two more and other units. Each has its own noise.
"""

import pipes as flows
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import accuracy
import bodies
import design_problems
import firedrake as fd
import inspection
import numpy as np
import partitions
import robustness
import tanks
from design_problems import DEMOS

import lemopt
from lemopt.case.reader import checked_case
from lemopt.case.study import build_study
from lemopt.core.boxes import box_mesh
from lemopt.core.meshes import disc_mesh
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.eit.report.score import challenge_score
from lemopt.kinds import kinds
from lemopt.optimize.constraints import Bounds
from lemopt.strategy.multilevel import course_of

import foam_cases


@dataclass
class Trial:
    """`search` is what is timed. `loss` scores its phases, and alone may know a truth."""

    search: Callable[[], lemopt.Envelope]
    loss: Callable[[lemopt.Envelope], float]


def multilevel(*arguments, **options):
    return lemopt.Multilevel(*arguments, **options).run().phases


# Fits to data on the boundary. The loss is the paper's error E, in percent.


def shell(_):
    """A core within a shell of the middle conductivity. The layer lies below the square."""
    shapes = [(1, (0.48, 0.52), (0.3, 0.26), 0.3), (2, (0.45, 0.5), (0.13, 0.12), 0)]
    return [1, 3, 15], (-1, 0, 0, 0), shapes, []


FIXED = {"reference": accuracy.reference, "shell": shell}


def fit(family, seed, start, variant, levels=1, noise=0.005):
    case = FIXED[family](seed) if family in FIXED else accuracy.varied(family, seed)
    cells = 44 + variant
    problem, first, truth = accuracy.posed(case, levels * cells, noise, seed + variant, start)
    coarse = [accuracy.square(cells)] * (levels - 1)
    return Trial(
        partial(multilevel, problem, first, coarse_meshes=coarse),
        lambda phases: lemopt.error_percent(phases, truth, case[0]),
    )


def low_guesses(variant):
    """These seeds make both guesses nearly 1.5 times too low, which can mislead a coarse mesh."""
    case, seed = accuracy.reference(0), (201, 233, 461)[variant % 3]
    problem, first, truth = accuracy.posed(case, 255, 0.0203, seed, "fit")
    return Trial(
        partial(multilevel, problem, first, coarse_meshes=[accuracy.square(64)]),
        lambda phases: lemopt.error_percent(phases, truth, case[0]),
    )


# Electrodes. The loss is 100 × (1 − the score of the Kuopio Tomography Challenge).


def electrode_trial(electrodes, protocol, data, reference, image):
    def search():
        problem = lemopt.ElectrodeFit(electrodes, protocol, data, reference)
        return multilevel(problem, problem.start(), method=lemopt.GaussNewton, coarse_meshes=[])

    def loss(phases):
        return 100 * (1 - challenge_score(np.maximum(lemopt.label_image(phases, 256), 0), image))

    return Trial(search, loss)


def ellipses(*shapes):
    """A label image of the unit disc. A shape is a centre, two semi-axes and a conductivity."""
    x, y = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(1, -1, 256))
    image = np.zeros((256, 256), dtype=int)
    for centre_x, centre_y, width, height, sigma in shapes:
        image[np.hypot((x - centre_x) / width, (y - centre_y) / height) < 1] = 1 + (sigma > 1)
    return image


@cache
def disc(radius, count, width, cells):
    return lemopt.Electrodes.on_disc(radius, count, width, cells=cells)


@cache
def tank_data(objects, level, variant, rough):
    if isinstance(objects, int):
        image = tanks.random_objects(np.random.default_rng(objects))
    else:
        image = ellipses(*objects)
    return *tanks.simulated(image, np.random.default_rng([level, variant]), level, rough), image


def tank(objects, level, variant, rough=False):
    """`objects` are ellipses or a seed. Levels 6 and 7 lack 10 and 12 of the 32 electrodes."""
    electrodes = disc(tanks.RADIUS, 32, tanks.WIDTH, 44 + variant)
    protocol = tanks.challenge_protocol()
    return electrode_trial(electrodes, protocol, *tank_data(objects, level, variant, rough))


@cache
def body_data(kind, seed):
    model = ElectrodeModel(disc(1, 16, bodies.WIDTH, 110))
    data, reference, truth = kind(model, np.random.default_rng(seed))
    return data, reference, ellipses(*truth)


def body(kind, seed, variant):
    *recordings, image = body_data(kind, seed)
    random, volts = np.random.default_rng(variant), 1000 if variant == 2 else 1
    noisy = [volts * r * (1 + bodies.NOISE / 2 * random.normal(size=len(r))) for r in recordings]
    return electrode_trial(disc(1, 16, bodies.WIDTH, 40 + variant), bodies.ADJACENT, *noisy, image)


def without_reference(width, height, variant):
    """With no reference, an object that fills most of the tank passes for the background."""
    shapes = [(0, 0, width, height, 0.4)]
    model = ElectrodeModel(disc(1, 16, bodies.WIDTH, 110))
    data = bodies.recorded(model, shapes, np.random.default_rng(variant))
    electrodes = disc(1, 16, bodies.WIDTH, 40 + variant)
    return electrode_trial(electrodes, bodies.ADJACENT, data, None, ellipses(*shapes))


def pipe(name, seed, variant):
    """The loss is the largest error of a share, in percent."""

    def loss(phases):
        return 100 * np.abs(phases.volumes() / phases.volumes().sum() - shares).max()

    def search():
        with suppress(lemopt.InputError):  # without layers, many recordings are refused
            return flows.reconstruction(name, seed, 36 + variant)[1]
        return lemopt.Envelope.from_shapes(flows.pipe(36).mesh, [None] * (len(shares) - 1))

    shares = flows.true_shares(name, seed)
    return Trial(search, loss)


# Designs. The loss is the sharp value on a mesh twice as fine, plus what the limits lack there.


def design_loss(phases, problem, constraints, mesh, lacking=0.0):
    phases = phases.transferred(mesh)
    for constraint in constraints:
        value = constraint.functional.sharp_value(phases)
        bound = constraint.at_most if constraint.equals is None else constraint.equals
        lacking += max(value / bound - 1, 0) if bound else 0
    value = problem.sharp_value(phases)
    return value + lacking * abs(value)


def demo(name, cells, variant, levels=1, **changes):
    """A demo on fewer cells. The changes replace its phases, and keys of its problem."""
    raw, unit = tomllib.loads((DEMOS / f"{name}.toml").read_text()), 1000 if variant == 2 else 1
    raw["phases"] = changes.pop("phases", raw["phases"])
    raw["problem"] |= changes
    is_mass = raw["problem"].get("objective") == "mass"
    if is_mass or "springs" in raw["problem"]:  # whose other numbers would have to follow
        unit = 1
    materials = ("young", "conductivity")
    raw["phases"] = [p | {k: unit * p[k] for k in materials if k in p} for p in raw["phases"]]

    def study(factor):
        mesh = raw["mesh"] | {"cells": [factor * (count + variant) for count in cells]}
        return build_study(checked_case(raw | {"mesh": mesh}, kinds(), name, DEMOS))

    def search():
        options = {"constraints": own.constraints, "min_thickness": own.min_thickness}
        coarse = [study(1).mesh] if levels > 1 else []
        runs.append(lemopt.Multilevel(own.problem, own.start, coarse_meshes=coarse, **options))
        return runs[-1].run().phases

    def loss(phases):
        judge = study(2 * levels)
        lacking = course_of(runs[-1]).level.thickness.violation(phases)
        return unit * design_loss(phases, judge.problem, judge.constraints, judge.mesh, lacking)

    own, runs = study(levels), []
    return Trial(search, loss)


def taped(task_of, cells, variant):
    """A task on the unit square."""
    task, mesh = task_of(), accuracy.square(cells + variant)
    start, finer = lemopt.Envelope.from_shapes(mesh, [None]), accuracy.square(2 * (cells + variant))
    return Trial(
        partial(multilevel, task.problem, start, constraints=task.constraints),
        lambda phases: design_loss(phases, task.problem, task.constraints, finer),
    )


def pipes(variant):
    task = design_problems.double_pipe(0)
    mesh = fd.RectangleMesh(24 + variant, 18 + 6 * (variant == 2), 1.5, 1)
    start = lemopt.Envelope.from_shapes(mesh, [None])
    return Trial(
        partial(multilevel, task.problem, start, constraints=task.constraints),
        lambda phases: design_loss(phases, task.problem, task.constraints, task.mesh),
    )


def posed(task_of, variant, fewer=8):
    """A task of robustness.py, on fewer cells. A rise is a gain, so its sign is turned."""
    pose = robustness.Pose(more_cells=variant - fewer, modulus=1000 if variant == 2 else 1)
    return Trial(
        partial(robustness.optimized, task_of(pose)),
        lambda phases: -robustness.judged(task_of, replace(pose, finer=2), phases)[0],
    )


def bracket(limit, variant):
    """The demo on a coarse mesh, where 50 is nearly the least limit. A finer one's peak counts."""
    raw, limit = tomllib.loads((DEMOS / "l_bracket.toml").read_text()), limit + variant
    raw["mesh"]["refine"], raw["phases"][0]["max_stress"] = 1, limit
    study = build_study(checked_case(raw, kinds(), "l_bracket", DEMOS))
    return Trial(
        lambda: study.optimizer().run().phases,
        lambda phases: phases.volumes()[0] * max(inspection.bracket_peak(phases, 20) / limit, 1),
    )


def lens(variant):
    def square(factor):
        return fd.RectangleMesh(factor * (30 + variant), factor * (20 + variant), 1.5, 1)

    problem, mesh = design_problems.acoustic_lens().problem, square(1)
    frozen = {0: 0.91 - fd.SpatialCoordinate(mesh)[0]}
    return Trial(
        partial(multilevel, problem, lemopt.Envelope.from_shapes(mesh, [None]), frozen=frozen),
        lambda phases: design_loss(phases, problem, [], square(2)),
    )


# Partitions into equal parts. The loss is the length.


BY_VELOCITIES = partial(lemopt.LBFGS, metric=lemopt.Metric(0.1, 1.001))


def partition(shape, count, seed, variant, **options):
    """The seed is a number, None for no start, or "grid". The variants share their start."""
    cells = 24 + variant
    mesh = disc_mesh(cells) if shape == "disc" else accuracy.square(cells)
    start = lemopt.Envelope.from_shapes(mesh, [None] * (count - 1))
    if seed == "grid":
        places = (np.arange(count**0.5) + 0.5) / count**0.5
        start = lemopt.Envelope.from_seeds(mesh, [(x, y) for x in places for y in places])
    elif seed is not None:
        start = lemopt.Envelope.from_seeds(mesh, partitions.random_points(shape, count, seed))
    rules = partitions.equal_parts(start)
    return Trial(
        partial(multilevel, lemopt.Perimeter(), start, constraints=rules, **options),
        lambda phases: lemopt.Perimeter().value(phases) * (1 + Bounds(rules).worst(phases)),
    )


def foam(count, cells, spread, variant):
    """From random seeds. The tensions and the areas differ by up to the spread, as a share."""
    random, mesh = np.random.default_rng(variant), box_mesh([cells] * 2, [1, 1], [], range(2))
    start = lemopt.Envelope.from_seeds(mesh, random.uniform(size=(count, 2)))
    areas, tensions = (1 + spread * random.uniform(-1, 1, size) for size in (count, (count, count)))
    rules, energy = (
        foam_cases.fixed(areas / areas.sum()),
        lemopt.Perimeter((tensions + tensions.T) / 2),
    )
    return Trial(
        lambda: lemopt.LBFGS(energy, start, constraints=rules).run().phases,
        lambda phases: energy.value(phases) * (1 + Bounds(rules).worst(phases)),
    )


SOLID, VOID = {"young": 1, "volume": 1}, {"young": 1e-4}
HOLES = VOID | {"start": "0.1 * (0.7 + cos(3 * pi * x) * cos(4 * pi * y))"}
PLATE = {"conductivity": 1, "source": 1}
TIP = [{"boundary": "right", "where": "abs(y - 0.5) - 0.1", "force": [0, -0.2]}]
CORNER = [{"boundary": "right", "where": "y - 0.15", "force": [0, -0.2]}]


def metal(conductivity, volume):
    return {"conductivity": conductivity, "source": 1, "max_volume": volume}


def beam(*phases, name="cantilever", **changes):
    changes = {"loads": TIP} | changes | ({"phases": list(phases)} if phases else {})
    return partial(demo, name, (40, 20), **changes)


CASES = {
    "fit": {
        "reference": partial(fit, "reference", 0, "given"),
        "reference, two meshes": partial(fit, "reference", 0, "given", levels=2),
        "exact, two meshes": partial(fit, "reference", 0, "given", levels=2, noise=0),
        "across, two meshes": partial(fit, "across", 902, "given", levels=2),
        "across": partial(fit, "across", 900, "given"),
        "missing": partial(fit, "missing", 900, "given"),
        "four phases": partial(fit, "four-phases", 900, "given"),
        "across, no start": partial(fit, "across", 901, "none"),
        "small, no start": partial(fit, "across", 703, "none"),
        "beside, no start": partial(fit, "missing", 901, "none"),
        "three, no start": partial(fit, "missing", 903, "none"),
        "dent, no start": partial(fit, "four-phases", 701, "none"),
        "shell, no start": partial(fit, "shell", 0, "none"),
        "four phases, no start": partial(fit, "four-phases", 901, "none"),
        "low guesses": low_guesses,
    },
    "tank": {
        **{f"tank {seed}": partial(tank, seed, 1) for seed in (900, 901)},
        **{f"gap {seed}": partial(tank, seed, 6 + seed % 2) for seed in range(902, 908)},
        "rough gap": partial(tank, 208, 6, rough=True),
        "pair": partial(tank, ((-0.22, -0.1, 0.17, 0.17, 0), (0.22, -0.1, 0.17, 0.17, 0)), 4),
        "large pair": partial(tank, ((-0.3, -0.1, 0.26, 0.4, 9), (0.3, -0.1, 0.26, 0.4, 9)), 5),
        "pair in the gap": partial(tank, ((-0.1, 0.5, 0.2, 0.2, 9), (-0.5, 0.1, 0.2, 0.2, 9)), 7),
        "no reference": partial(without_reference, 0.8, 0.8),
        "no reference, oval": partial(without_reference, 0.88, 0.62),
        "faint": partial(body, bodies.faint, 900),
        "faint, with a rod": partial(body, bodies.mixed, 900),
        **{f"chest {seed}": partial(body, bodies.chest, seed) for seed in range(900, 903)},
    },
    "pipe": {
        f"{name} {seed}": partial(pipe, name, seed)
        for name, seed in [
            ("bed", 601),
            ("gas_on_oil", 608),
            ("gas_on_oil", 609),
            ("film", 606),
            ("core", 603),
            ("bubbles", 604),
        ]
    },
    "design": {
        "cantilever": beam(),
        "from holes": beam(SOLID, HOLES),
        "from a bar": beam(SOLID, VOID | {"start": "0.25 - abs(y - 0.5)"}),
        "slender": beam(SOLID | {"volume": 0.5}, VOID, loads=CORNER),
        "two solids": beam(name="two_materials"),
        "least area": beam({"young": 1}, VOID, objective="mass", max_compliance=2.5),
        "stress": beam({"young": 1, "max_stress": 5}, VOID, objective="mass"),
        "bracket": partial(bracket, 50),
        "light bracket": partial(bracket, 65),
        "thick": beam(SOLID | {"volume": 0.8, "min_thickness": 0.18}, VOID),
        "inverter": partial(demo, "inverter", (40, 20), phases=[SOLID | {"volume": 0.6}, VOID]),
        "thick inverter": partial(
            demo,
            "inverter",
            (40, 20),
            phases=[SOLID | {"volume": 0.7, "min_thickness": 0.15}, VOID],
        ),
        "two metals": partial(
            demo, "heat_sink", (32, 32), phases=[PLATE, metal(10, 0.15), metal(50, 0.1)]
        ),
        "heat, two meshes": partial(
            demo, "heat_sink", (20, 20), levels=2, phases=[PLATE, metal(200, 0.25)]
        ),
        "bimorph": partial(posed, robustness.bimorph),
        "gripper": partial(posed, robustness.gripper),
        "cloak": partial(posed, robustness.cloak, fewer=24),
        "cell": partial(taped, design_problems.bulk_modulus, 14),
        "catalyst": partial(taped, design_problems.catalyst, 20),
        "pipes": pipes,
        "lens": lens,
    },
    "partition": {
        "square in 5": partial(partition, "square", 5, 900),
        "disc in 7": partial(partition, "disc", 7, 901),
        "square in 8": partial(partition, "square", 8, 902),
        "square in 7": partial(partition, "square", 7, 114),
        "disc in 8": partial(partition, "disc", 8, 117),
        "disc in 9": partial(partition, "disc", 9, 107),
        "square in 4, from a grid": partial(partition, "square", 4, "grid"),
        "square in 9, from a grid": partial(partition, "square", 9, "grid"),
        "square in 7, no start": partial(partition, "square", 7, None),
        "disc in 6, no start": partial(partition, "disc", 6, None),
    },
    "foam": {
        "12 cells, fine": partial(foam, 12, 128, 0.3),
        "50 cells": partial(foam, 50, 96, 0.3),
        "100 equal cells": partial(foam, 100, 128, 0),
    },
    # A partition takes these steps if it has a frozen region, a symmetry or its own metric.
    "velocities": {
        "square in 7": partial(partition, "square", 7, 114, method=BY_VELOCITIES),
        "disc in 9": partial(partition, "disc", 9, 107, method=BY_VELOCITIES),
        "square in 9, from a grid": partial(partition, "square", 9, "grid", method=BY_VELOCITIES),
    },
}
RELATIVE = {"design", "partition", "foam", "velocities"}  # their losses are compared in percent
