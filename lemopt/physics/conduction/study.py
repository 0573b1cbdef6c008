"""From a case to measured or simulated boundary data, and their misfit."""

from typing import Any

import firedrake as fd

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import KeyedError, at
from lemopt.core.meshes import refined
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.physics.conduction.boundary_data import read_boundary_data
from lemopt.physics.conduction.currents import paper_currents
from lemopt.physics.conduction.inverse import InverseProblem
from lemopt.physics.conduction.kind import DATA_FINENESS
from lemopt.physics.conduction.kohn_vogelius import KohnVogelius, gamma_tags
from lemopt.physics.conduction.measurements import report_gaps, simulate_measurements
from lemopt.physics.conduction.report import ConductionReport
from lemopt.physics.conduction.voltage_fit import VoltageFit
from lemopt.physics.synthetic import fits_the_truth


def build(case: Case) -> Study:
    study = Study(case, domain.case_mesh(case))
    study.problem = problem = _inverse_problem(study)
    sigmas = domain.per_phase(case, "conductivity", study.mesh)
    study.description.report = ConductionReport(study, problem, sigmas, bool(_unknown(case)))
    return study


def _inverse_problem(study: Study) -> InverseProblem:
    case, start = study.case, study.start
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
        drive, fine = currents(mesh), finer_mesh(case, mesh)
        truth = domain.shaped(case, "truth", fine)
        data = simulate_measurements(
            truth,
            currents=currents(fine),
            at=mesh,
            noise=settings["noise"],
            seed=settings["seed"],
            fitted=fits_the_truth(case, study.description.identity),
            **medium(fine),
        )
    arguments = medium(mesh)
    arguments.update(currents=drive, measurements=data, unknown=_unknown(case))
    with at("problem"):
        if not kohn_vogelius:
            return VoltageFit(mesh, **arguments)
        sides = {key: settings[key] for key in ("boundary_a", "boundary_b")}
        return KohnVogelius(mesh, normalize_at=start, **sides, **arguments)


def _unknown(case: Case) -> list[int]:
    return [index for index, phase in enumerate(case["phases"]) if phase["fit"]]


def finer_mesh(case: Case, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh for synthetic data, which must not be the reconstruction's own."""
    return (
        refined(mesh)
        if case["mesh"]["file"]
        else domain.built_in(case, DATA_FINENESS[mesh.geometric_dimension])
    )
