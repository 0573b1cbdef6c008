import re

import pytest

import lemopt
from lemopt import Envelope, Guidance, Volume
from lemopt.core.simplices import Simplices
from lemopt.kinds import kinds
from lemopt.linear.metric import RieszMap

from helpers import ROOT, ball, unit_mesh


def guided(**fields):
    class Guided(Volume):
        def guidance(self, phases):
            return Guidance(**fields)

    return Guided(1)


def test_a_users_price_of_pieces_removes_one_that_gains_less():
    mesh = unit_mesh(2, 24)
    start = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.1)])
    for cost, survives in ((0, True), (1000, False)):
        problem = -guided(perimeter_weight=-1e-3, piece_cost=cost)
        result = lemopt.Multilevel(problem, start, iterations=4, method=slow).run()
        assert (result.phases.volumes()[1] > 0) == survives


def test_a_user_can_charge_a_doubtful_piece_more():
    mesh = unit_mesh(2, 24)
    small, large = ball(mesh, (0.25, 0.3), 0.1), ball(mesh, (0.7, 0.65), 0.14)

    def with_the_large_one(proposed, present):
        return 1e6 * (proposed.volumes()[1] > 0.05)

    problem = -guided(perimeter_weight=-1e-3, piece_cost=1, extra_pieces=with_the_large_one)
    start = Envelope.from_shapes(mesh, [[small, large]])
    result = lemopt.Multilevel(problem, start, iterations=4, method=slow).run()
    assert result.phases.volumes()[1] == pytest.approx(0.031, abs=0.005)


def slow(*arguments, **keywords):
    return lemopt.LBFGS(*arguments, max_step=0.002, **keywords)


def test_a_users_frozen_region_holds_and_gives_way_to_the_callers():
    mesh = unit_mesh(2, 24)
    problem = guided(frozen={1: ball(mesh, (0.5, 0.5), 0.3)})
    start, hole = Envelope(mesh, [0, -1]), {0: ball(mesh, (0.5, 0.5), 0.05)}
    volume = lemopt.Multilevel(problem, start, frozen=hole, iterations=8).run().phases.volumes()[1]
    assert 0.17 < volume < 0.45


def test_the_guidance_of_a_sum_weighs_its_terms():
    phases = Envelope(unit_mesh(2, 4), [0, 1])
    first, second = guided(perimeter_weight=1, piece_cost=4), guided(perimeter_weight=2)
    whole = (2 * first + 3 * second + guided(materials=[1, 2])).guidance(phases)
    assert (whole.perimeter_weight, whole.piece_cost, whole.materials) == (8, 1, [1, 2])


@pytest.mark.parametrize("fields", [{"piece_cost": -1}, {"half_mix": 1}, {"materials": [1, 0]}])
def test_impossible_guidance_is_refused(fields):
    with pytest.raises(lemopt.InputError):
        Guidance(**fields)


def test_a_mesh_has_one_riesz_map_for_each_metric():
    grid = Simplices.of(unit_mesh(2, 4))
    one, same, other = (RieszMap.of(lemopt.Metric(alpha), grid) for alpha in (0.3, 0.3, 0.4))
    assert one is same and one is not other


def test_the_shared_layers_name_no_kind():
    sources = [ROOT / "lemopt" / "cli.py"]
    for layer in ("case", "formats", "results"):
        sources += (ROOT / "lemopt" / layer).glob("*.py")
    assert len(sources) > 10
    quoted = re.compile("|".join(f'"{name}"' for name in kinds()))
    assert [path.name for path in sources if quoted.search(path.read_text())] == []
