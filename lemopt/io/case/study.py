"""From a checked case to a problem, a start and an optimizer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import firedrake as fd

from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.core.tags import boundary_tags
from lemopt.envelope import Envelope
from lemopt.errors import noting_warnings
from lemopt.io.boundary_data import read_boundary_data
from lemopt.io.case import domain, tanks
from lemopt.io.case.consistency import has_truth
from lemopt.io.case.reader import Case, blamed_on
from lemopt.io.case.values import KeyedError, at
from lemopt.io.results import Description
from lemopt.optimize.base import Optimizer
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.metric import DEFAULT_METRIC
from lemopt.optimize.multilevel import Multilevel
from lemopt.optimize.steepest import SteepestDescent
from lemopt.problems.base import Problem
from lemopt.problems.compliance import Compliance
from lemopt.problems.conduction import paper_currents
from lemopt.problems.kohn_vogelius import KohnVogelius, gamma_tags
from lemopt.problems.measurements import report_gaps, simulate_measurements
from lemopt.problems.measures import Perimeter
from lemopt.problems.voltage_fit import VoltageFit

METHODS: dict[str, Callable] = {
    "lbfgs": LBFGS,
    "gauss-newton": GaussNewton,
    "steepest-descent": partial(SteepestDescent, metric=DEFAULT_METRIC, derivative="cut-cell"),
}


@dataclass
class Study:
    case: Case
    problem: Problem
    start: Envelope
    description: Description
    restrictions: dict[str, Any] = field(default_factory=dict)

    def optimizer(self) -> Optimizer:
        settings = self.case["optimizer"]
        options = {
            key: settings[key] for key in ("iterations", "tolerance") if settings[key] is not None
        }
        options |= self.restrictions
        with blamed_on(self.case.source), noting_warnings(self.description.warnings):
            if settings["method"] == "paper":
                return SteepestDescent(self.problem, self.start, **options)
            return Multilevel(
                self.problem,
                self.start,
                perimeter=settings["perimeter"],
                nucleation=settings["nucleation"],
                coarse_meshes=domain.coarse_meshes(self.case, self.start.mesh),
                method=METHODS[settings["method"]],
                **options,
            )


def build_study(case: Case) -> Study:
    kind = case["problem"]["kind"]
    noted = list(case.warnings)
    with blamed_on(case.source), noting_warnings(noted):
        electrodes = tanks.case_electrodes(case) if kind == "electrodes" else None
        mesh = electrodes.mesh if electrodes else domain.case_mesh(case)
        frozen = {
            k: shape for k, shape in enumerate(domain.per_phase(case, "frozen", mesh)) if shape
        }
        constraints = domain.volume_constraints(case, mesh)
        start = domain.start_phases(case, mesh)
        description = Description(
            names=[phase["name"] for phase in case["phases"]],
            truth=domain.shaped(case, "truth", mesh) if has_truth(case.settings) else None,
            settings=case.plain(),
            identity=case.identity(),
            constraints=constraints,
            penalty_in_objective=kind in ("kohn-vogelius", "electrodes"),
            warnings=noted,
        )
        problem: Problem
        if electrodes:
            problem = tanks.electrode_fit(case, electrodes, description)
            start = start if domain.has_start(case) else problem.start()
        elif kind == "kohn-vogelius":
            description.values = domain.per_phase(case, "conductivity", mesh)
            problem = _inverse_problem(case, start)
        elif kind == "compliance":
            problem = _compliance(case, mesh)
        else:
            problem = Perimeter(
                {tuple(t["phases"]): t["tension"] for t in case["problem"]["tensions"] or []}
            )
    return Study(case, problem, start, description, {"constraints": constraints, "frozen": frozen})


def _inverse_problem(case: Case, start: Envelope) -> Problem:
    settings, mesh, options = case["problem"], start.mesh, case["solver"]

    def medium(on: fd.MeshGeometry) -> dict[str, Any]:
        sources = domain.per_phase(case, "source", on)
        given = any(source is not None for source in sources)
        return {
            "conductivities": domain.per_phase(case, "conductivity", on),
            "sources": [0.0 if source is None else source for source in sources] if given else None,
            "solver_options": options,
        }

    def currents(on: fd.MeshGeometry) -> list:
        with at("problem", "currents"):
            return (
                paper_currents(on)
                if settings["currents"] == "paper"
                else domain.fields(settings["currents"], on)
            )

    kohn_vogelius = settings["misfit"] == "kohn-vogelius"
    if kohn_vogelius or settings["boundary_b"] or settings["boundary_a"] != [1, 2]:
        with at("problem", "boundary_a"):
            gamma_tags(mesh, settings["boundary_a"], settings["boundary_b"])
    if settings["measurements"]:
        with at("problem", "measurements"):
            data, sampled = read_boundary_data(settings["measurements"], mesh)
            report_gaps(data.points, Surface.of(Simplices.of(mesh)))
        if settings["currents"] == "file" and not sampled:
            raise KeyedError(
                ("problem", "currents"),
                f"{settings['measurements']} has no columns g1, g2, … Add them, or set currents "
                "here.",
            )
        drive = sampled if settings["currents"] == "file" else currents(mesh)
    else:
        drive, fine = currents(mesh), domain.finer_mesh(case, mesh)
        truth = domain.shaped(case, "truth", fine)
        data = simulate_measurements(
            truth,
            currents=currents(fine),
            at=mesh,
            noise=settings["noise"],
            seed=settings["seed"],
            **medium(fine),
        )
    with at("problem"):
        if not kohn_vogelius:
            return VoltageFit(mesh, currents=drive, measurements=data, **medium(mesh))
        sides = {key: settings[key] for key in ("boundary_a", "boundary_b")}
        return KohnVogelius(
            mesh, currents=drive, measurements=data, normalize_at=start, **sides, **medium(mesh)
        )


def _compliance(case: Case, mesh: fd.MeshGeometry) -> Problem:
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
    with at("problem"):
        return Compliance(
            mesh,
            young,
            poisson,
            list(cases.values()),
            settings["clamped"],
            plane_stress=settings["plane"] == "stress",
            solver_options=case["solver"],
        )
