"""From a case to an elastic part, its objective and its limits."""

from functools import reduce
from typing import Any

import firedrake as fd

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import at
from lemopt.core.tags import boundary_tags
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.vetting import Task
from lemopt.physics.elasticity.loads import NumberedLoads
from lemopt.physics.elasticity.report import StructureReport
from lemopt.physics.elasticity.structure import Structure, body_of
from lemopt.problems.base import Problem


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    settings, part = case["problem"], _structure(case, study.mesh)
    objective = settings["objective"] or "compliance"
    responses: dict[str, Problem] = {}
    with at("problem"):
        if objective == "compliance" or settings["max_compliance"]:
            responses["compliance"] = part.compliance()
        if objective == "frequency" or settings["min_frequency"]:
            responses["frequency"] = part.frequency()
        if objective == "displacement":
            responses["displacement"] = part.displacement(_placed(settings["port"], study.mesh))
        if objective == "mass":
            responses["mass"] = part.mass()
    wants_more = objective in ("frequency", "displacement")
    study.problem = -responses[objective] if wants_more else responses[objective]
    study.add_bond_costs()
    if most := settings["max_compliance"]:
        limit = Constraint(responses["compliance"], at_most=most, name="compliance")
        study.constraints.append(limit)
    if least := settings["min_frequency"]:
        limit = Constraint(responses["frequency"], at_least=least, name="lowest frequency")
        study.constraints.append(limit)
    stresses = {}
    for index, phase in enumerate(case["phases"]):
        if phase["max_stress"]:
            stress = stresses[index] = part.stress(index, margin=settings["stress_margin"])
            name = f"stress in phase {phase['name']}"
            study.constraints.append(Constraint(stress, at_most=phase["max_stress"], name=name))
    kept = Restrictions(body_of(part).grid, study.frozen, study.mirrored_axes)
    Task(study.problem, study.constraints, study.start, kept).require_solvable()
    study.description.report = StructureReport(body_of(part), responses, stresses)
    study.description.report.prints_objective |= bool(settings["tensions"])
    return study


def _structure(case: Case, mesh: fd.MeshGeometry) -> Structure:
    settings = case["problem"]
    cases: dict[int, list] = {}
    for index, load in enumerate(settings["loads"] or []):
        with at("problem", "loads", index):
            cases.setdefault(load["case"], NumberedLoads(load["case"])).append(_load(load, mesh))
    young, poisson, density = (
        [phase[key] for phase in case["phases"]] for key in ("young", "poisson", "density")
    )
    placed = {}
    for key in ("supports", "springs", "masses"):
        with at("problem", key):
            placed[key] = [_placed(entry, mesh) for entry in settings[key] or []]
    with at("problem"):
        return Structure(
            mesh,
            young,
            poisson,
            list(cases.values()),
            settings["clamped"],
            supports=placed["supports"],
            springs=placed["springs"],
            masses=placed["masses"],
            density=density,
            expansion=[phase["expansion"] or 0 for phase in case["phases"]],
            plane_stress=settings["plane"] == "stress",
            solver_options=case["solver"],
        )


def _load(load: dict[str, Any], mesh: fd.MeshGeometry) -> dict:
    if load["traction"] is None:
        return _placed(load | {"case": None}, mesh)
    traction = fd.as_vector(domain.fields(load["traction"], mesh))
    if load["where"]:
        level = reduce(fd.min_value, domain.fields(load["where"], mesh))
        traction *= fd.conditional(fd.lt(level, 0), 1.0, 0.0)
    return {boundary_tags(mesh, load["boundary"]): traction}


def _placed(entry: dict[str, Any], mesh: fd.MeshGeometry) -> dict[str, Any]:
    """The keys that were given, with the shape built on the mesh."""
    built = entry | {"where": domain.fields(entry["where"], mesh)}
    return {key: value for key, value in built.items() if value is not None}
