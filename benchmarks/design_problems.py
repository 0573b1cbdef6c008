"""The designs of designs.py. Each function makes its task on a mesh that is `finer` times finer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import firedrake as fd

import lemopt
from lemopt import Constraint, TapedProblem, Volume
from lemopt.case.reader import read_case
from lemopt.case.study import build_study
from lemopt.kinds import kinds

DEMOS = Path(__file__).resolve().parents[1] / "demos"
GRID = "mesh.cells=[160, 80]"
VOID = 1e-4


@dataclass
class Task:
    mesh: fd.MeshGeometry
    problem: lemopt.Problem
    constraints: Sequence[Constraint]
    known: float | None = None  # an exact optimum, or the value of a design made by hand
    solid: int = 0  # the phase whose share SIMP penalizes
    powers: Sequence[float] = (1, 1.5, 2, 3)  # SIMP's
    count: int = 2  # of the phases
    options: dict = field(default_factory=dict)  # for Multilevel


def case_file(demo, *settings, finer=1, solid=0):
    case = read_case(DEMOS / demo, kinds(), settings)
    cells = case["mesh"]["cells"]
    cells = [finer * n for n in cells] if isinstance(cells, list) else finer * cells
    study = build_study(read_case(DEMOS / demo, kinds(), [*settings, f"mesh.cells={cells}"]))
    options = {"coarse_meshes": study.coarse_meshes()} if finer == 1 else {}
    constraints, count = study.constraints, len(study.start)
    return Task(study.mesh, study.problem, constraints, solid=solid, count=count, options=options)


def heat_tree(contrast, finer=1):
    metal = f"phases.1.conductivity={contrast}", 'phases.1.max_volume="0.25 * total"'
    return case_file("heat_sink.toml", *metal, finer=finer, solid=1)


def strain(u):
    return fd.sym(fd.grad(u))


def plane_stress(e):
    return (0.7 * e + 0.3 * fd.tr(e) * fd.Identity(2)) / 0.91


def plane_strain(e):
    return (e + 0.75 * fd.tr(e) * fd.Identity(2)) / 1.3


def elastic(phases, law):
    """A Function for the displacement, a test function, and the stiffness form."""
    space = fd.VectorFunctionSpace(phases.mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = phases.mix([1, VOID]) * fd.inner(law(strain(u)), strain(v)) * fd.dx
    return fd.Function(space), v, stiffness


def taped_cantilever(finer=1):
    def compliance(phases):
        w, v, stiffness = elastic(phases, plane_strain)
        y = fd.SpatialCoordinate(phases.mesh)[1]
        load = fd.conditional(abs(y - 0.5) < 0.05, -2.0, 0.0) * v[1] * fd.ds(2)
        fd.solve(stiffness == load, w, bcs=fd.DirichletBC(w.function_space(), 0, 1))
        return fd.assemble(fd.action(load, w))

    mesh = fd.RectangleMesh(160 * finer, 80 * finer, 2, 1)
    return Task(mesh, TapedProblem(compliance), [Constraint(Volume(0), equals=1)])


def taped_mbb_beam(finer=1):
    def compliance(phases):
        w, v, stiffness = elastic(phases, plane_strain)
        u, x = fd.TrialFunction(w.function_space()), fd.SpatialCoordinate(phases.mesh)[0]
        roller = fd.conditional(x > 2.9, 1e6, 0) * u[1] * v[1] * fd.ds(3)
        load = fd.conditional(x < 0.1, -1.0, 0.0) * v[1] * fd.ds(4)
        fd.solve(stiffness + roller == load, w, bcs=fd.DirichletBC(w.function_space().sub(0), 0, 1))
        return fd.assemble(fd.action(load, w))

    mesh = fd.RectangleMesh(240 * finer, 80 * finer, 3, 1)
    return Task(mesh, TapedProblem(compliance), [Constraint(Volume(0), equals=1.5)])


def least_volume(finer=1):
    mesh = fd.RectangleMesh(48 * finer, 24 * finer, 2, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    pull = fd.as_vector([0, fd.conditional(abs(y - 0.5) < 1 / 12, -1, 0)])
    compliance = lemopt.Compliance(mesh, [1, VOID], 0.3, [{2: pull}], [1])
    return Task(mesh, Volume(0), [Constraint(compliance, at_most=1.8)])


def bulk_modulus(finer=1):
    """Of a quarter of a square cell, negated. The optimum is Hashin and Shtrikman's bound."""

    def modulus(phases):
        w, v, stiffness = elastic(phases, plane_stress)
        space, swelling = w.function_space(), fd.Identity(2)
        rollers = [fd.DirichletBC(space.sub(0), 0, (1, 2)), fd.DirichletBC(space.sub(1), 0, (3, 4))]

        def energy(first, second):
            return phases.mix([1, VOID]) * fd.inner(plane_stress(first), second) * fd.dx

        fd.solve(stiffness == -energy(swelling, strain(v)), w, bcs=rollers)
        return fd.assemble(energy(swelling + strain(w), swelling + strain(w))) / 4

    bulk, shear = 1 / 1.4, 1 / 2.6
    bound = 0.5 * bulk * shear / (0.5 * bulk + shear)
    mesh = fd.UnitSquareMesh(20 * finer, 20 * finer)
    return Task(mesh, -TapedProblem(modulus), [Constraint(Volume(0), equals=0.5)], -bound)


def isotropic_cell(sign, finer=1):
    """The least conductivity of an isotropic cell, or with the sign −1 the greatest."""

    def conductivity(axis, phases):
        space, k = fd.FunctionSpace(phases.mesh, "CG", 1), phases.mix([1, 10])
        u, v = fd.Function(space), fd.TestFunction(space)
        ends = [fd.DirichletBC(space, end, 2 * axis + 1 + end) for end in (0, 1)]
        fd.solve(k * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, bcs=ends)
        return fd.assemble(k * fd.inner(fd.grad(u), fd.grad(u)) * fd.dx)

    along_x, along_y = (TapedProblem(partial(conductivity, axis)) for axis in (0, 1))
    host, guest = (1, 10) if sign > 0 else (10, 1)
    bound = host + 0.5 / (1 / (guest - host) + 0.5 / (2 * host))
    rules = [Constraint(Volume(1), equals=0.5), Constraint(along_x - along_y, equals=0)]
    mesh = fd.UnitSquareMesh(24 * finer, 24 * finer)
    return Task(mesh, sign * (along_x + along_y) / 2, rules, sign * bound, solid=1)


def inverter(finer=1):
    """Half of a force inverter, with a spring at each port."""

    def output(phases):
        w, v, stiffness = elastic(phases, plane_stress)
        u, y = fd.TrialFunction(w.function_space()), fd.SpatialCoordinate(phases.mesh)[1]
        port, foot = fd.conditional(y > 0.95, 20, 0), fd.conditional(y < 0.05, 1e4, 0)
        springs = 0.1 * port * u[0] * v[0] * fd.ds((1, 2)) + foot * fd.dot(u, v) * fd.ds(1)
        symmetry = fd.DirichletBC(w.function_space().sub(1), 0, 4)
        fd.solve(stiffness + springs == port * v[0] * fd.ds(1), w, bcs=symmetry)
        return fd.assemble(port * w[0] * fd.ds(2))

    mesh = fd.RectangleMesh(80 * finer, 40 * finer, 2, 1)
    return Task(mesh, TapedProblem(output), [Constraint(Volume(0), at_most=0.6)])


def double_pipe(density, finer=1):
    """Borrvall and Petersson's. The known value is that of two straight pipes."""

    def power(phases):
        mesh, fluid = phases.mesh, phases.fractions[0]
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        flow, y = fd.Function(space), fd.SpatialCoordinate(mesh)[1]
        (u, p), (v, q) = fd.split(flow), fd.TestFunctions(space)
        jets = sum(fd.max_value(1 - 144 * (y - centre) ** 2, 0) for centre in (0.25, 0.75))
        rim = fd.Function(space.sub(0).collapse()).interpolate(fd.as_vector([jets, 0]))
        friction = 2.5e4 * (1 - 1.1 * fluid / (fluid + 0.1))

        def loss(u, v):
            return (fd.inner(fd.grad(u), fd.grad(v)) + friction * fd.dot(u, v)) * fd.dx

        balance = loss(u, v) - (p * fd.div(v) + q * fd.div(u) + 1e-8 * p * q) * fd.dx
        if density:
            balance += density * fd.dot(fd.grad(u) * u, v) * fd.dx
        fd.solve(balance == 0, flow, bcs=fd.DirichletBC(space.sub(0), rim, "on_boundary"))
        return fd.assemble(loss(u, u)) / 2

    mesh = fd.RectangleMesh(36 * finer, 24 * finer, 1.5, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    straight = lemopt.Envelope.from_shapes(mesh, [1 / 12 - abs(abs(y - 0.5) - 0.25)])
    known = TapedProblem(power, fitted=True).value(straight)
    return Task(
        mesh, TapedProblem(power), [Constraint(Volume(0), at_most=0.5)], known, powers=[1] * 4
    )


def acoustic_lens(finer=1):
    """Focus a plane wave on a spot, with a slow material and no limit on its amount."""

    def intensity(phases):
        space = fd.VectorFunctionSpace(phases.mesh, "CG", 2, dim=2)  # real and imaginary parts
        u, v, wave = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
        (x, y), k = fd.SpatialCoordinate(phases.mesh), 5 * fd.pi
        inside = fd.inner(fd.grad(u), fd.grad(v)) - phases.mix([1, 1.5]) * k**2 * fd.dot(u, v)
        outgoing = k * (u[1] * v[0] - u[0] * v[1]) * fd.ds((1, 2))
        fd.solve(inside * fd.dx + outgoing == 2 * k * v[1] * fd.ds(1), wave)
        spot = 200 / fd.pi * fd.exp(-200 * ((x - 1.2) ** 2 + (y - 0.5) ** 2))
        return fd.assemble(spot * fd.dot(wave, wave) * fd.dx(degree=6))

    mesh = fd.RectangleMesh(60 * finer, 40 * finer, 1.5, 1)
    frozen = {0: 0.91 - fd.SpatialCoordinate(mesh)[0]}
    return Task(mesh, -TapedProblem(intensity), [], solid=1, options={"frozen": frozen})


def thermal_actuator(finer=1):
    """A clamped frame that pushes against a spring when it is warmed evenly."""

    def stroke(phases):
        w, v, stiffness = elastic(phases, plane_stress)
        u, y = fd.TrialFunction(w.function_space()), fd.SpatialCoordinate(phases.mesh)[1]
        port = fd.conditional(abs(y - 0.5) < 0.05, 10, 0)
        warming = phases.mix([1, 0]) * fd.inner(plane_stress(fd.Identity(2)), strain(v)) * fd.dx
        spring = 0.05 * port * u[0] * v[0] * fd.ds(2)
        fd.solve(stiffness + spring == warming, w, bcs=fd.DirichletBC(w.function_space(), 0, 1))
        return fd.assemble(port * w[0] * fd.ds(2))

    mesh = fd.UnitSquareMesh(60 * finer, 60 * finer)
    return Task(mesh, -TapedProblem(stroke), [Constraint(Volume(0), at_most=0.3)])


def catalyst(finer=1):
    """Pores bring a reactant into a catalyst, which consumes it at a saturating rate."""

    def conversion(phases):
        space = fd.FunctionSpace(phases.mesh, "CG", 1)
        c, v = fd.Function(space), fd.TestFunction(space)
        rate = phases.mix([0, 1]) * c / fd.sqrt(1 + c**2)
        flux = phases.mix([1, 0.02]) * fd.inner(fd.grad(c), fd.grad(v))
        fd.solve((flux + rate * v) * fd.dx(degree=2) == 0, c, bcs=fd.DirichletBC(space, 1, 1))
        return fd.assemble(rate * fd.dx(degree=2))

    return Task(fd.UnitSquareMesh(64 * finer, 64 * finer), -TapedProblem(conversion), [])


THREE_LOADS = (
    "mesh.size=[2, 1]",
    "mesh.cells=[80, 40]",
    "phases.0.young=1.6667",
    'phases.0.volume="0.3 * total"',
    'problem.plane="stress"',
    'problem.supports=[{boundary="bottom", where=["x - 0.1", "1.9 - x"]}]',
    "problem.loads=["
    + ", ".join(
        f'{{boundary="bottom", where="abs(x - {x}) - 0.05", traction=[0, -10], case={case}}}'
        for case, x in enumerate((0.5, 1, 1.5))
    )
    + "]",
)
CORNER_LOAD = (
    GRID,
    'phases.0.volume="0.3 * total"',
    'problem.loads=[{boundary="right", where="y - 0.1", traction=[0, -2]}]',
)
BRIDGE = (
    "mesh.size=[2, 1]",
    GRID,
    'phases.0.volume="0.25 * total"',
    'problem.supports=[{boundary="bottom", where=["x - 0.1", "1.9 - x"], axes="y"},'
    ' {boundary="bottom", where="x - 0.1"}]',
    'problem.loads=[{boundary="bottom", where="abs(x - 1) - 0.05", traction=[0, -2]}]',
)

TASKS = {
    "cantilever": partial(case_file, "cantilever.toml", GRID),
    "taped-cantilever": taped_cantilever,
    "mbb-beam": partial(case_file, "mbb_beam.toml"),
    "taped-mbb-beam": taped_mbb_beam,
    "corner-load": partial(case_file, "cantilever.toml", *CORNER_LOAD),
    "bridge": partial(case_file, "mbb_beam.toml", *BRIDGE),
    "three-loads": partial(case_file, "mbb_beam.toml", *THREE_LOADS),
    "two-materials": partial(case_file, "two_materials.toml"),
    "least-volume": least_volume,
    "heat-20": partial(heat_tree, 20),
    "heat-100": partial(heat_tree, 100),
    "heat-500": partial(heat_tree, 500),
    "heat-1000": partial(heat_tree, 1000),
    "bulk-modulus": bulk_modulus,
    "least-conductivity": partial(isotropic_cell, 1),
    "greatest-conductivity": partial(isotropic_cell, -1),
    "inverter": inverter,
    "stokes-pipes": partial(double_pipe, 0),
    "navier-stokes-pipes": partial(double_pipe, 20),
    "cantilever-3d": partial(case_file, "cantilever_3d.toml"),
    # These three are of other physics than the defaults were chosen on.
    "acoustic-lens": acoustic_lens,
    "thermal-actuator": thermal_actuator,
    "catalyst": catalyst,
}
