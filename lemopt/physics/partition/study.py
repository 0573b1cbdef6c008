"""From a case to a partition problem."""

from lemopt.case import domain
from lemopt.case.designs import given_tensions
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.problems.measures import Perimeter


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    study.problem = Perimeter(given_tensions(case.settings))
    return study
