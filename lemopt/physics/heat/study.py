"""From a case to a heated body, and what the outputs say about it."""

from typing import Any

import numpy as np

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import at
from lemopt.core.parallel import largest
from lemopt.envelope import Envelope
from lemopt.physics.heat.heat_sink import HeatSink
from lemopt.results.summary import Report


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    mesh, settings = study.mesh, case["problem"]
    materials = [domain.per_phase(case, key, mesh) for key in ("conductivity", "source")]
    with at("problem"):
        cooled = [
            part | {key: domain.fields(part[key], mesh) for key in ("where", "temperature")}
            for part in settings["cooled"]
        ]
        study.problem = problem = HeatSink(
            mesh,
            materials[0],
            materials[1],
            cooled,
            objective=settings["objective"],
            solver_options=case["solver"],
        )
    study.add_bond_costs()
    study.description.report = HeatReport(problem)
    return study


class HeatReport(Report):
    def __init__(self, problem: HeatSink) -> None:
        super().__init__()
        self._problem = problem

    def findings(self, phases: Envelope) -> dict[str, Any]:
        values = self._problem.temperature(phases).dat.data_ro
        return {"max_temperature": largest(phases.mesh.comm, values, -np.inf)}

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        return [f"Highest temperature: {summary['max_temperature']:.6g}"]
