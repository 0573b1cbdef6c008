"""What the outputs say and show about boundary data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lemopt.core.aliases import Field
from lemopt.envelope import Envelope
from lemopt.io.case.study import Study
from lemopt.io.images import Raster
from lemopt.io.plots import Panel
from lemopt.io.results import Report
from lemopt.physics.conduction.inverse import InverseProblem
from lemopt.physics.conduction.voltage_fit import as_voltage_fit
from lemopt.physics.relaxed_picture import write_image
from lemopt.problems.base import Problem
from lemopt.strategy.start import relaxed_image


class ConductionReport(Report):
    def __init__(
        self, study: Study, problem: InverseProblem, sigmas: Sequence[Field], fitted: bool
    ) -> None:
        super().__init__(sigmas, penalty_in_objective=True)
        self._study, self._problem, self._fitted = study, problem, fitted

    def findings(self, phases: Envelope) -> dict[str, Any]:
        if not self._fitted:
            return {}
        return {"conductivities": self._problem.conductivities(phases).tolist()}

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        fitted = ", ".join(f"{sigma:.4g}" for sigma in summary.get("conductivities", []))
        return [f"Conductivities: {fitted}"] * self._fitted

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        def stand_in() -> tuple[Problem, Envelope]:
            like = phases.transferred(self._study.coarsest_mesh())
            return as_voltage_fit(self._problem, like.mesh, phases), like

        return write_image(folder, relaxed_image(self._problem, stand_in))
