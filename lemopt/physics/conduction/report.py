"""What the outputs say and show about boundary data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lemopt.case.study import Study
from lemopt.core.aliases import Field
from lemopt.core.digits import to_error
from lemopt.core.raster import Raster
from lemopt.envelope import Envelope
from lemopt.physics.conduction.inverse import InverseProblem
from lemopt.physics.conduction.voltage_fit import as_voltage_fit
from lemopt.physics.relaxed_picture import write_image
from lemopt.relaxation.imaging import image_of
from lemopt.results.plots import Panel
from lemopt.results.summary import Report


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
        if "conductivities" not in summary:
            return []
        sigmas = summary["conductivities"]
        contrast = min((abs(a - b) for a in sigmas for b in sigmas if a != b), default=0)
        return ["Conductivities: " + ", ".join(to_error(s, contrast, least=4) for s in sigmas)]

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        image = self._study.start_image()
        if image is None:
            like = phases.transferred(self._study.coarsest_mesh())
            image = image_of(as_voltage_fit(self._problem, like.mesh, phases), like)
        return write_image(folder, image)
