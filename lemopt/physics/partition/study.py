"""From a case to a partition problem."""

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.problems.measures import Perimeter


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    tensions = case["problem"]["tensions"] or []
    study.problem = Perimeter({tuple(entry["phases"]): entry["tension"] for entry in tensions})
    return study
