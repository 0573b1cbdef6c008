"""From a case to a partition problem."""

from lemopt.case import domain
from lemopt.case.designs import given_tensions
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import at
from lemopt.problems.measures import Perimeter
from lemopt.problems.wetting import WettedArea


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    study.problem = Perimeter(given_tensions(case.settings))
    for index, wall in enumerate(case["problem"]["walls"] or []):
        with at("problem", "walls", index):
            wetted = WettedArea(wall["phase"], wall["boundary"])
            wetted.value(study.start)  # which checks its tags
        study.problem += wall["tension"] * wetted
    return study
