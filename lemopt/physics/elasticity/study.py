"""From a case to an elastic body."""

from functools import reduce

import firedrake as fd

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import at
from lemopt.core.tags import boundary_tags
from lemopt.physics.elasticity.compliance import Compliance
from lemopt.physics.elasticity.report import StructureReport


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    study.problem = problem = _compliance(case, study.mesh)
    moduli = [phase["young"] for phase in case["phases"]]
    study.description.report = StructureReport(problem, study.mesh, moduli)
    return study


def _compliance(case: Case, mesh: fd.MeshGeometry) -> Compliance:
    settings = case["problem"]
    cases: dict[int, dict] = {}
    for index, load in enumerate(settings["loads"]):
        with at("problem", "loads", index):
            traction = fd.as_vector(domain.fields(load["traction"], mesh))
            if load["where"]:
                traction *= fd.conditional(
                    fd.lt(reduce(fd.min_value, domain.fields(load["where"], mesh)), 0), 1.0, 0.0
                )
            tractions = cases.setdefault(load["case"], {})
            tags = boundary_tags(mesh, load["boundary"])
            tractions[tags] = tractions[tags] + traction if tags in tractions else traction
    young, poisson = ([phase[key] for phase in case["phases"]] for key in ("young", "poisson"))
    with at("problem", "supports"):
        supports = [
            part | {"where": domain.fields(part["where"], mesh)}
            for part in settings["supports"] or []
        ]
    with at("problem"):
        return Compliance(
            mesh,
            young,
            poisson,
            list(cases.values()),
            settings["clamped"],
            supports=supports,
            plane_stress=settings["plane"] == "stress",
            solver_options=case["solver"],
        )
