import math
import random

import pytest

from lemopt import InputError
from lemopt.case.expressions import Expression
from lemopt.core.simplices import Simplices

from helpers import unit_mesh

FORMS = [
    ("({} + {})", lambda a, b: a + b),
    ("({} - {})", lambda a, b: a - b),
    ("({} * {})", lambda a, b: a * b),
    ("({} / (2 + cos({})))", lambda a, b: a / (2 + math.cos(b))),
    ("(-sin({})^2 + tanh({}))", lambda a, b: -(math.sin(a) ** 2) + math.tanh(b)),
    ("hypot({}, {})", math.hypot),
    ("max({}, {}, 0.2)", lambda a, b: max(a, b, 0.2)),
    ("(log(1 + abs({})) ** 2 * atan({}))", lambda a, b: math.log(1 + abs(a)) ** 2 * math.atan(b)),
    ("where({} < 0.123, {}, pi)", lambda a, b: b if a < 0.123 else math.pi),
]


def random_formula(generator, depth):
    if depth == 0:
        number = round(generator.uniform(0.1, 3), 2)
        return generator.choice(
            [("x", lambda p: p[0]), ("y", lambda p: p[1]), (str(number), lambda p: number)]
        )
    template, combine = generator.choice(FORMS)
    (first, f), (second, g) = (
        random_formula(generator, generator.randrange(depth)) for _ in range(2)
    )
    return template.format(first, second), lambda p: combine(f(p), g(p))


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_have_their_values_as_numbers_and_as_ufl(seed):
    text, function = random_formula(random.Random(seed), 4)
    point = (0.37, 0.81)
    assert Expression(text)(x=point[0], y=point[1]) == pytest.approx(function(point))
    built = Expression(text).at(unit_mesh(2, 3))
    if seed < 3:
        grid = Simplices.of(unit_mesh(2, 3))
        assert grid.nodal(built) == pytest.approx([function(p) for p in grid.points])


@pytest.mark.parametrize("seed", range(10))
def test_mangled_formulas_give_a_number_or_an_input_error(seed):
    generator, outcomes = random.Random(seed), set()
    for _ in range(300):
        text = list(random_formula(generator, 2)[0])
        text[generator.randrange(len(text))] = generator.choice(
            [*"()[]{}.,:;*/^<>=_'\"\\ 09e\0é", "**", "1e999", " if "]
        )
        try:
            outcomes.add(math.isfinite(Expression("".join(text))(x=0.3, y=0.0)))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "text, message",
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "something other than"),
        ("(lambda: 1)()", "something other than"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("2 x", "not a formula"),
        ("x < 0.5", "write a - b"),
        ("sin(x, y)", "wrong number"),
        ("9 ** 9 ** 9 ** 9", "no finite real value"),
        ("(-1) ** 0.5", "no finite real value"),
        ("1 / 0", "no finite real value"),
        ("z", "only x, y exist"),
        ("-" * 300 + "x", "nested more than"),
        ("(" * 300 + "x" + ")" * 300, "nested more than"),
        ("x+" * 6000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)(x=1.0, y=1.0)
