"""Elastic tasks with no useful answer are refused, and a part that does not work is named."""

import firedrake as fd
import pytest

from lemopt import LBFGS, Constraint, Envelope, InputError, Multilevel, Structure, Volume
from lemopt.cli import main
from lemopt.errors import Caveat
from lemopt.optimize.stopping import StopReason

from helpers import unit_mesh

VOID = 1e-4
PULL = {2: (1, 0)}


class Square:
    def __init__(self, dim=2):
        self.mesh = unit_mesh(dim, 12 if dim == 2 else 6, regular=True)
        self.x, self.y = fd.SpatialCoordinate(self.mesh)[0], fd.SpatialCoordinate(self.mesh)[1]
        self.gap = abs(self.x - 0.5) - 0.06
        self.solid, self.severed = (Envelope.from_shapes(self.mesh, [s]) for s in (None, self.gap))

    def part(self, loads=(PULL,), clamped=1, young=(1, VOID), **keywords):
        return Structure(self.mesh, young, 0, loads, clamped, **keywords)

    def begin(self, problem, *constraints, frozen=None):
        iter(LBFGS(problem, self.solid, constraints=constraints, frozen=frozen))


@pytest.fixture(scope="module")
def square():
    return Square()


TIP = {"point": (0.9, 0.5)}
MIRROR = [{"boundary": 2, "axes": "x"}]
CUT_OFF = {
    "traction": (lambda s: s.part().compliance(), "load of case 0"),
    "second case": (lambda s: s.part([{1: (1, 0)}, PULL]).compliance(), "load of case 1"),
    "beside a larger load": (
        lambda s: s.part([[PULL, {"point": (0.2, 0.5), "force": (20, 0)}]]).compliance(),
        "load of case 0",
    ),
    "along a roller": (lambda s: s.part([{2: (0, -1)}], supports=MIRROR).compliance(), "load"),
    "mass": (lambda s: s.part(masses=[TIP | {"mass": 1}]).frequency(), "point mass"),
    "port": (
        lambda s: s.part([{"point": (0.2, 0.5), "force": (1, 0)}]).displacement(
            {"boundary": 2, "direction": (1, 0)}
        ),
        "port",
    ),
}


@pytest.mark.parametrize("name", CUT_OFF)
def test_a_gap_is_refused_if_frozen_and_named_in_a_result(square, name):
    problem, what = CUT_OFF[name][0](square), CUT_OFF[name][1]
    square.begin(problem, frozen={1: fd.max_value(square.gap, 0.5 - square.y)})
    assert not problem.result_warnings(square.solid)
    with pytest.raises(InputError, match=f"no solid joins the {what}"):
        square.begin(-problem, frozen={1: square.gap})
    assert f"no solid joins the {what}" in problem.result_warnings(square.severed)[0]


@pytest.mark.slow
def test_a_gap_in_3d():
    cube = Square(3)
    problem = cube.part([{2: (0, 0, 1)}]).compliance()
    cube.begin(problem, frozen={1: fd.max_value(cube.gap, 0.6 - cube.y)})
    with pytest.raises(InputError, match="no solid joins"):
        cube.begin(problem, frozen={1: cube.gap})
    assert problem.result_warnings(cube.severed) and not problem.result_warnings(cube.solid)


@pytest.mark.parametrize(
    "keywords",
    [
        {"springs": [{"boundary": 2, "stiffness": (1, 0)}]},
        {"density": [1, 0.1]},  # rubber
        {"loads": [[TIP | {"force": (1, 0)}, {"point": (0.8, 0.5), "force": (-1, 0)}]]},
    ],
)
def test_a_spring_a_soft_material_or_a_counterforce_carries_a_load(square, keywords):
    problem = square.part(**keywords).compliance()
    square.begin(problem, frozen={1: square.gap})
    assert not problem.result_warnings(square.severed)


def test_a_load_partly_on_void_and_a_weight_that_floats(square):
    half = Envelope.from_shapes(square.mesh, [0.6 - square.y])
    assert " % of the load" in square.part().compliance().result_warnings(half)[0]
    heavy = square.part([{"gravity": (0, -1)}]).compliance()
    assert "% of the part's weight" in heavy.result_warnings(square.severed)[0]
    assert "empty" in heavy.result_warnings(Envelope.from_shapes(square.mesh, [-1.0]))[0]
    with pytest.raises(InputError, match="no solid joins the part's weight"):
        square.begin(heavy, frozen={0: 0.95 - square.x, 1: square.gap})


def test_a_severed_result_has_not_converged(square):
    problem = square.part().compliance()
    optimizer = LBFGS(problem, Envelope.from_shapes(square.mesh, [-1.0]))
    with pytest.warns(Caveat, match="no solid joins"):
        optimizer.run()
    assert optimizer.stop_reason.startswith("the result does not work: the part is empty")
    assert StopReason.parsed(str(optimizer.stop_reason)).infeasible


def test_a_limit_that_the_void_meets_gives_no_part(square):
    part = square.part()
    limit = Constraint(part.compliance(), at_most=1e5)
    optimizer = Multilevel(part.mass(), square.solid, constraints=[limit])
    with pytest.warns(Caveat, match="no solid joins"):
        optimizer.run()
    assert optimizer.stop_reason.startswith("the result does not work")


@pytest.mark.slow
def test_a_limit_that_fills_the_domain_does_not_blame_the_start(square):
    part = square.part([[PULL, {"gravity": (1e-4, 0)}]])
    limit = Constraint(part.compliance(), at_most=0.1)
    optimizer = Multilevel(part.mass(), square.solid, constraints=[limit])
    optimizer.run()
    assert optimizer.stop_reason.startswith("the constraints cannot be met")


@pytest.mark.parametrize("load", [{1: (0, 1)}, PULL, {"point": (0, 0.5), "force": (0, 1)}])
def test_loads_on_supports_leave_nothing_to_carry(square, load):
    with pytest.raises(InputError, match="Every load acts on a support"):
        square.begin(square.part([load], supports=MIRROR).compliance())
    square.begin(square.part([load, {2: (0, 1)}], supports=MIRROR).compliance())


@pytest.mark.parametrize(
    "bounded", ["compliance", pytest.param("frequency", marks=pytest.mark.slow)]
)
def test_a_part_with_only_its_own_mass_is_best_empty(square, bounded):
    part = square.part([{"gravity": (0, -1)}])
    bound = {"at_most": 5} if bounded == "compliance" else {"at_least": 0.05}
    limit = Constraint(getattr(part, bounded)(), **bound)
    with pytest.raises(InputError, match="The best part is empty"):
        square.begin(part.mass(), limit)
    square.begin(part.mass(), limit, frozen={0: 0.9 - square.x})
    square.begin(part.mass(), limit, Constraint(Volume(0), at_least=0.2))
    square.begin(-part.mass(), limit)


def test_a_limit_is_impossible_only_below_the_stiffest_bar(square):
    """Its compliance is 1 / E. A frozen band of the softer phase, two cells wide, adds to it."""
    part = square.part(young=[1, 4])
    stiffest, banded, frozen = (
        1 / 4,
        (2 / 12) / 1 + (10 / 12) / 4,
        {0: abs(square.x - 0.5) - 1 / 12},
    )
    for least, regions in [(stiffest, None), (banded, frozen)]:
        square.begin(part.mass(), Constraint(part.compliance(), at_most=least), frozen=regions)
        limit = Constraint(part.compliance(), at_most=0.99 * least)
        with pytest.raises(InputError, match=f"full solid misses .* is {least:.6g}"):
            square.begin(part.mass(), limit, frozen=regions)
    heavy = square.part([[PULL, {"gravity": (50, 0)}]])  # which less material relieves
    square.begin(heavy.mass(), Constraint(heavy.compliance(), at_most=100))


@pytest.mark.parametrize(
    "loads",
    [
        [TIP | {"force": (0, size)} for size in (0.1, 0.2, -0.3)],
        [PULL, {"boundary": 2, "force": (-1, 0)}],
        [{"gravity": (0, size)} for size in (1, -1)],
    ],
)
def test_forces_that_cancel_are_named(square, loads):
    with pytest.raises(InputError, match="The forces of case 1 cancel"):
        square.part([PULL, loads])


@pytest.mark.parametrize(
    "void, loads, complaint",
    [
        ('frozen = "0.8 - x"', [1], "no solid joins the load of case 3"),
        ("", [1, -1], "forces of case 3 cancel"),
    ],
)
def test_a_case_file_is_refused_by_its_own_numbers(tmp_path, capsys, void, loads, complaint):
    listed = ", ".join(f'{{boundary = "right", traction = [{f}, 0], case = 3}}' for f in loads)
    (case := tmp_path / "case.toml").write_text(
        f'mesh = {{shape = "square", cells = 8}}\n[[phases]]\nyoung = 1\n[[phases]]\nyoung = 1e-4\n'
        f'{void}\n[problem]\nkind = "compliance"\nclamped = "left"\nloads = [{listed}]'
    )
    assert main(["run", str(case), "--out", str(tmp_path / "out")]) == 2
    assert complaint in capsys.readouterr().err and not (tmp_path / "out").exists()
