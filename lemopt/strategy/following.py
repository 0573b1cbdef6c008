"""Following phases from one problem to a slightly different one, as in a time series."""

from lemopt.envelope import Envelope
from lemopt.strategy.course import Course
from lemopt.strategy.search import Search

MOST_STEPS = 4  # in windows; phases that need more are better found afresh


def followed(course: Course, enough: float) -> Envelope:
    """Descend to an objective that is low `enough`, or to a stall. Pieces may come and go."""
    optimizer = course.optimizer
    for _ in range(MOST_STEPS * optimizer.window):
        before = optimizer.objective
        gain = before - optimizer.objective if next(optimizer, None) else 0.0
        reweighed = course.lower_weight()
        least = course.settings.least_gain * course.penalties.interface_cost
        stalled = gain < least and not reweighed
        if optimizer.objective < enough or stalled:
            search = Search(course)
            wants_more = optimizer.objective >= enough
            if not (search.take(search.removal) or (wants_more and search.take(search.birth))):
                break
    return optimizer.phases
