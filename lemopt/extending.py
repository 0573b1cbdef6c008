"""What an application may use of the search, beyond the public names.

An application, such as `lemopt.eit`, imports nothing else from `strategy`, `relaxation` or
`optimize`. It gives the recipes its own costs, nuclei and moves through `Guidance`.
docs/architecture.md describes these names. They may change with any release.
"""

from lemopt.envelope import Envelope
from lemopt.optimize.base import Optimizer
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.base import Problem
from lemopt.relaxation.imaging import Image, image_of
from lemopt.strategy import following
from lemopt.strategy.course import Options
from lemopt.strategy.fit import Fit
from lemopt.strategy.levels import Level
from lemopt.strategy.multilevel import course_of
from lemopt.strategy.penalties import Penalties

__all__ = ["Image", "Outcome", "StopReason", "first_guess", "followed", "image_of", "score"]


def first_guess(problem: Problem, empty: Envelope) -> tuple[Envelope, Image | None]:
    """The most promising start of a misfit, and the image that it was rounded from."""
    fit = Fit([Level(empty.mesh, problem, (), {})], empty, Options())
    start = fit.new_start()
    return empty if start is None else start, fit.image


def followed(optimizer: Optimizer, enough: float) -> Envelope | None:
    """Take a Multilevel's phases a few steps on, or to an objective that is low `enough`.

    Pieces may come and go. Any other optimizer gives None.
    """
    course = course_of(optimizer)
    return following.followed(course, enough) if course else None


def score(problem: Problem, phases: Envelope, near: Envelope) -> float:
    """What a fit minimizes, with the costs that the problem's guidance asks for `near`."""
    penalties = Penalties.of(problem.guidance(near), near)
    return penalties.regularized(problem).value(phases) + penalties.of_pieces(phases)
